"""A proposal as a chain of truncated normals: draws from it, and its density at given points.

Coordinate `j` has the density of `truncated.TruncatedNormal`, with

    slope_j = intercept_j + sum over i < j of coupling_ji u_i,   on   low_j <= u_j <= high_j.

A few further constraints may *close*, each at the last coordinate that it involves. Given the
earlier ones, it narrows the interval of that one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jax_lin_ess.formulas import truncated
from jax_lin_ess.formulas.arrays import Array, epsilon, namespace
from jax_lin_ess.formulas.sweep import SHORTEST_INTERVAL, Steps, sweep


class Closing(NamedTuple):
    """`k` constraints `low <= u[place] + rows u <= high`. `k` may be zero."""

    place: Array  # (k,), integers
    rows: Array  # (k, r), zero from `place` on
    low: Array  # (k,)
    high: Array  # (k,)

    def first(self, count: int) -> "Closing":
        ends = self.low[..., :count], self.high[..., :count]
        return Closing(self.place[..., :count], self.rows[..., :count, :], *ends)


class Conditionals(NamedTuple):
    intercept: Array  # (r,)
    coupling: Array  # (r, r), zero on and above the diagonal
    curvature: Array  # (r,)
    low: Array  # (r,)
    high: Array  # (r,)
    closing: Closing


def log_density(conditionals: Conditionals, u: Array) -> Array:
    """The log density, per unit of `u`, with which `draw` gives each column of `u`."""
    xp, (intercept, coupling, curvature, low, high, closing) = namespace(u), conditionals
    low, high, curvature = low[:, None], high[:, None], curvature[:, None]
    if closing.place.size:
        applies = (closing.place[:, None] == xp.arange(len(u), dtype=np.int32))[..., None]
        floors, ceilings = ((end[:, None] - closing.rows @ u)[:, None] for end in closing[2:])
        low = xp.maximum(low, xp.where(applies, floors, -np.inf).max(0))
        high = xp.minimum(high, xp.where(applies, ceilings, np.inf).min(0))
        # In a corner of the region the interval has no length, and its density no digits.
        high = xp.maximum(high, low + SHORTEST_INTERVAL * epsilon(u) * curvature**-0.5)
    law = truncated.TruncatedNormal(intercept[:, None] + coupling @ u, curvature, low, high)
    return (truncated.log_density(law, u) + xp.log(curvature) / 2).sum(0)


def draw(
    conditionals: Conditionals, uniforms: Callable[[Array], Array], two_sided: bool
) -> tuple[Array, Array]:
    """Return draws `u` of shape `(r, draws)`, and the log density of each, as `sweep` does.

    `uniforms(j)` gives the uniform numbers of coordinate `j`, of shape `(draws,)`. Pass
    `two_sided=False` if every `high` is infinite.
    """
    xp, (intercept, coupling, curvature, low, high, closing) = namespace(conditionals), conditionals
    r, k = len(low), len(closing.place)

    # The sweep draws `scale * u`, whose conditionals have a curvature of one.
    scale = xp.sqrt(curvature)
    columns = (part[:, None] for part in (intercept / scale, low * scale, high * scale))
    intercept, low, high = columns
    steps = Steps(intercept, coupling / scale[:, None] / scale, low, high, is_closing=None)
    if not k:
        u, log_q = sweep(steps, uniforms, two_sided, xp.maximum)
        return u / scale[:, None], log_q + xp.log(scale).sum()

    # Each closing step goes just before its coordinate.
    places = xp.concatenate([closing.place, xp.arange(r, dtype=np.int32)])
    order, at_place = xp.argsort(places, stable=True), scale[closing.place]
    rows = xp.concatenate([closing.rows * at_place[:, None] / scale, steps.coupling])
    steps = Steps(
        intercept=xp.pad(intercept, [(k, 0), (0, 0)])[order],
        coupling=xp.pad(rows, [(0, 0), (k, 0)])[order][:, order],
        low=xp.concatenate([(closing.low * at_place)[:, None], low])[order],
        high=xp.concatenate([(closing.high * at_place)[:, None], high])[order],
        is_closing=order < k,
    )
    coordinates = places[order]
    u, log_q = sweep(steps, lambda j: uniforms(coordinates[j]), two_sided, xp.maximum)
    return u[xp.argsort(order)[k:]] / scale[:, None], log_q + xp.log(scale).sum()
