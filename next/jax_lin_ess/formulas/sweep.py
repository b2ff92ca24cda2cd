"""Draw coordinates in turn, each from a truncated normal that depends on the earlier ones.

Coordinate `j` has the density of `truncated.TruncatedNormal`, with

    slope_j = intercept_j + sum over i < j of coupling_ji u_i,   on   low_j <= u_j <= high_j.

Constraints may outnumber the coordinates. Some of the others then *close*, each at the last
coordinate that it involves: given the earlier ones, it narrows the interval of that one.

This is the sequential sampler of Geweke, Hajivassiliou and Keane (GHK) if the conditionals are
those of the normal itself. Guided draws (`proposal.py`) and minimax tilting (`tilting.py`) choose
other intercepts and curvatures.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jax_lin_ess._tuned.fusion import stage
from jax_lin_ess.formulas import truncated
from jax_lin_ess.formulas.arrays import Array, epsilon, namespace
from jax_lin_ess.formulas.loops import repeat, set_item
from jax_lin_ess.formulas.truncated import TruncatedNormal

LARGEST_BLOCK = 32
"""Coordinates are drawn in blocks, so that most of the coupling is one matrix product a block."""


SHORTEST_INTERVAL = 64
"""In roundings of a standard deviation. The mass of a shorter interval has no digits."""


class Closing(NamedTuple):
    """`k` constraints `u[place] >= limit - rows u`, and then `k` with `<=`. `k` may be zero."""

    place: Array  # (2, k), integers
    rows: Array  # (2, k, r), zero from `place` on
    limit: Array  # (2, k)

    def first(self, count: int) -> "Closing":
        return Closing(self.place[..., :count], self.rows[..., :count, :], self.limit[..., :count])


class Conditionals(NamedTuple):
    intercept: Array  # (r,)
    coupling: Array  # (r, r), zero on and above the diagonal
    curvature: Array  # (r,)
    low: Array  # (r,)
    high: Array  # (r,)
    closing: Closing


def _narrowed(law: TruncatedNormal, ends: Array, applies: Array) -> TruncatedNormal:
    """Narrow the interval by `ends = limit - rows u`, wherever a closing constraint `applies`.

    Both have the leading axes `(2, k)`. If nothing is left, a short interval is kept, and the
    caller finds those draws outside.
    """
    xp = namespace(law, ends)
    floor = functools.reduce(xp.maximum, xp.where(applies[0], ends[0], -np.inf), law.low)
    ceiling = functools.reduce(xp.minimum, xp.where(applies[1], ends[1], np.inf), law.high)
    shortest = SHORTEST_INTERVAL * epsilon(ends) * law.curvature**-0.5
    low = stage(xp.minimum(floor, law.high - shortest))
    return law._replace(low=low, high=stage(xp.maximum(ceiling, low + shortest)))


def log_density(conditionals: Conditionals, u: Array) -> Array:
    """The log density, per unit of `u`, with which `sweep` draws each column of `u`."""
    xp, (intercept, coupling, curvature, low, high, closing) = namespace(u), conditionals
    slope = intercept[:, None] + coupling @ u
    law = TruncatedNormal(slope, curvature[:, None], low[:, None], high[:, None])
    if closing.limit.size:
        ends = closing.limit[..., None] - closing.rows @ u
        applies = closing.place[..., None] == xp.arange(len(u), dtype=np.int32)
        law = _narrowed(law, ends[:, :, None, :], applies[..., None])
    return truncated.log_density(law, u).sum(0) + xp.log(curvature).sum() / 2


class _Drawn(NamedTuple):
    u: Array  # so far; within a block, only that block's
    log_q: Array
    ends: Array  # `limit - rows u` of the closing constraints


def sweep(
    conditionals: Conditionals, uniforms: Callable[[int], Array], two_sided: bool
) -> tuple[Array, Array]:
    """Return draws `u` of shape `(r, draws)`, and the log density of each.

    `uniforms(j)` gives the uniform numbers of coordinate `j`, of shape `(draws,)`. Pass
    `two_sided=False` if every `high` is infinite.
    """
    xp, r, zeros = namespace(conditionals), len(conditionals.low), 0 * uniforms(0)
    num_blocks = -(-r // LARGEST_BLOCK)
    size = -(-r // num_blocks)

    has_closing = conditionals.closing.limit.size > 0

    # The last block is filled up with coordinates that nothing depends on.
    spare = num_blocks * size - r
    coupling = xp.pad(conditionals.coupling, (0, spare)).reshape(num_blocks, size, -1)
    parts = [slice(first, first + size) for first in range(0, r, size)]
    within = xp.concatenate([block[:, part] for block, part in zip(coupling, parts, strict=True)])
    intercept, _, curvature, low, high, closing = conditionals
    table = xp.pad(xp.stack([intercept, curvature, low, high], 1), [(0, spare), (0, 0)], "edge")
    columns = xp.pad(xp.moveaxis(closing.rows, -1, 0), [(0, spare), (0, 0), (0, 0)])[..., None]

    def draw_block(block: int, state: _Drawn) -> _Drawn:
        from_earlier = xp.zeros_like(state.u[0])
        if num_blocks > 1:
            from_earlier = coupling[block] @ state.u.reshape(num_blocks * size, -1)

        def draw(i: int, old: _Drawn) -> _Drawn:
            j = block * size + i
            intercept, curvature, low, high = stage(table[j])
            slope = stage(intercept + from_earlier[i] + within[j] @ old.u)
            law = TruncatedNormal(slope, curvature, low, high)
            if has_closing:
                law = _narrowed(law, old.ends, (closing.place == j)[..., None])
            p = stage(uniforms(xp.minimum(j, r - 1)))
            value, log_density = truncated.quantile(law, p, two_sided or has_closing)
            return _Drawn(
                u=set_item(old.u, i, value),
                log_q=old.log_q + xp.where(j < r, log_density, 0),
                ends=old.ends - columns[j] * value,
            )

        in_block = repeat(size, draw, state._replace(u=xp.zeros_like(from_earlier)))
        return in_block._replace(u=set_item(state.u, block, in_block.u))

    blank = xp.zeros((num_blocks, size, len(zeros)), zeros.dtype)
    first = _Drawn(blank, zeros, closing.limit[..., None] + zeros)
    u, log_q, _ = repeat(num_blocks, draw_block, first)
    return u.reshape(num_blocks * size, -1)[:r], log_q + xp.log(curvature).sum() / 2
