"""Start the sweeps at the mode, since the mean put inside the bounds may be far from it.

The search is projected gradient descent with Nesterov's momentum, restarted when that points
uphill (O'Donoghue and Candes, 2015). It knows only the bounds. So under rows the chains start at
the graph's point, and its distance from that mode lengthens the warm-up.
"""

import dataclasses
from typing import NamedTuple

from jax_lin_ess._numerics.arrays import MARGIN, Array, epsilon, jit, namespace
from jax_lin_ess._numerics.linalg import norm
from jax_lin_ess._numerics.loops import iterate
from jax_lin_ess._numerics.tracing import cast, fetched, or_numpy, without_tangents
from jax_lin_ess.sparse.problem import Sparse

MOST_STEPS = 10_000


class _Search(NamedTuple):
    """In each variable's standard deviation given the others, from the reference point."""

    point: Array
    ahead: Array
    unfinished: Array


@or_numpy
@jit
def _toward_the_mode(dist: Sparse) -> tuple[Array, Array]:
    """The mode, to a standard deviation in all; and the most by which a variable had to move."""
    assert dist.graph
    xp, sd, coupling = namespace(dist.reference), dist.variances() ** 0.5, dist.graph.coupling
    mean, low, high = (offset / sd for offset in dist.from_reference())
    if coupling is None:
        return dist.reference, abs(xp.clip(mean, low, high)).max()
    slope = -mean - dist.pull(dist.reference) / sd
    steepest = 1 + (sd * (abs(coupling) @ sd)).max()
    rate = xp.sqrt(dist.graph.gap / steepest)

    def step(old: _Search) -> _Search:
        gradient = slope + old.ahead + sd * (coupling @ (sd * old.ahead))
        point = xp.clip(old.ahead - gradient / steepest, low, high)
        back, change = old.ahead - point, point - old.point
        momentum = xp.where(back @ change > 0, 0, (1 - rate) / (1 + rate))
        enough = rate / steepest**0.5 + MARGIN * epsilon(point) * norm(point)
        return _Search(point, point + momentum * change, norm(back) > enough)

    first = _Search(0 * sd, 0 * sd, xp.ones((), bool))
    point = iterate(lambda search: search.unfinished, step, first, MOST_STEPS).point
    return xp.clip(dist.reference + sd * point, *dist.problem.bounds()), abs(point).max()


def near_the_mode(dist: Sparse) -> Sparse:
    if not dist.graph:
        return dist
    mode, distance = cast(_toward_the_mode(fetched(without_tangents(dist))), dist.dtype)
    if dist.graph.point is None:
        return dataclasses.replace(dist, reference=mode)
    return dataclasses.replace(dist, graph=dist.graph._replace(distance=distance))
