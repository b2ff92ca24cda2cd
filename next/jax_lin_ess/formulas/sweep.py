"""Draw coordinates in turn, each from a truncated normal that depends on the earlier ones.

Coordinate `j` has the density of `truncated.TruncatedNormal`, with

    slope_j = intercept_j + sum over i < j of coupling_ji u_i,   on   low_j <= u_j <= high_j.

Constraints may outnumber the coordinates. Some of the others then *close* at the last coordinate:
given the earlier ones, they narrow its interval.

This is the sequential sampler of Geweke, Hajivassiliou and Keane (GHK) if the conditionals are
those of the normal itself. Guided draws (`proposal.py`) and minimax tilting (`tilting.py`) choose
other intercepts and curvatures.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax_lin_ess._tuned.fusion import get_row, set_row, stage
from jax_lin_ess.formulas import truncated
from jax_lin_ess.formulas.arrays import Array, epsilon, namespace
from jax_lin_ess.formulas.loops import repeat
from jax_lin_ess.formulas.truncated import TruncatedNormal

LARGEST_BLOCK = 32
"""Coordinates are drawn in blocks, so that most of the coupling is one matrix product a block."""


SHORTEST_INTERVAL = 64
"""In roundings of a standard deviation. The mass of a shorter interval has no digits."""


class Conditionals(NamedTuple):
    """The closing constraints are `limits[0] <= u_last + closing[0] u`, and
    `u_last + closing[1] u <= limits[1]`. There are `k` of each kind, and `k` may be zero."""

    intercept: Array  # (r,)
    coupling: Array  # (r, r), zero on and above the diagonal
    curvature: Array  # (r,)
    low: Array  # (r,)
    high: Array  # (r,)
    closing: Array  # (2, k, r), zero in the last column
    limits: Array  # (2, k)

    def without_closing(self) -> "Conditionals":
        return self._replace(closing=self.closing[:, :0], limits=self.limits[:, :0])


def _narrowed(law: TruncatedNormal, ends: Array, is_last: Array) -> TruncatedNormal:
    """Apply the `ends` that the closing constraints set, of shape `(2, k, draws)`.

    If they leave nothing, a short interval is kept. The caller finds those draws outside.
    """
    xp = namespace(law, ends)
    shortest = SHORTEST_INTERVAL * epsilon(ends) * law.curvature**-0.5
    low = xp.minimum(xp.maximum(law.low, ends[0].max(0)), law.high - shortest)
    high = xp.minimum(law.high, xp.maximum(ends[1].min(0), low + shortest))
    return law._replace(low=xp.where(is_last, low, law.low), high=xp.where(is_last, high, law.high))


def log_density(conditionals: Conditionals, u: Array) -> Array:
    """The log density, per unit of `u`, with which `sweep` draws each column of `u`."""
    xp, (intercept, coupling, curvature, low, high, closing, limits) = namespace(u), conditionals
    slope = intercept[:, None] + coupling @ u
    law = TruncatedNormal(slope, curvature[:, None], low[:, None], high[:, None])
    if limits.size:
        is_last = xp.arange(len(u))[:, None] == len(u) - 1
        law = _narrowed(law, limits[..., None] - closing @ u, is_last)
    return truncated.log_density(law, u).sum(0) + xp.log(curvature).sum() / 2


class _Drawn(NamedTuple):
    u: Array  # so far; within a block, only that block's
    log_q: Array
    ends: Array  # `limits - closing u`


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

    has_closing = conditionals.limits.size > 0

    # The last block is filled up with coordinates that nothing depends on.
    spare = num_blocks * size - r
    coupling = xp.pad(conditionals.coupling, (0, spare)).reshape(num_blocks, size, -1)
    parts = [slice(first, first + size) for first in range(0, r, size)]
    within = xp.concatenate([block[:, part] for block, part in zip(coupling, parts, strict=True)])
    intercept, _, curvature, low, high, closing, limits = conditionals
    table = xp.pad(xp.stack([intercept, curvature, low, high], 1), [(0, spare), (0, 0)], "edge")
    closing = xp.pad(xp.moveaxis(closing, -1, 0), [(0, spare), (0, 0), (0, 0)])[..., None]

    def draw_block(block: int, state: _Drawn) -> _Drawn:
        from_earlier = xp.zeros_like(state.u[0])
        if num_blocks > 1:
            from_earlier = get_row(coupling, block) @ state.u.reshape(num_blocks * size, -1)

        def draw(i: int, old: _Drawn) -> _Drawn:
            j = block * size + i
            intercept, curvature, low, high = stage(get_row(table, j))
            slope = stage(intercept + get_row(from_earlier, i) + get_row(within, j) @ old.u)
            law = TruncatedNormal(slope, curvature, low, high)
            if has_closing:
                law = _narrowed(law, old.ends, xp.asarray(j == r - 1))
            p = stage(uniforms(xp.minimum(j, r - 1)))
            value, log_density = truncated.quantile(law, p, two_sided or has_closing)
            return _Drawn(
                u=set_row(old.u, i, value),
                log_q=old.log_q + xp.where(j < r, log_density, 0),
                ends=old.ends - get_row(closing, j) * value,
            )

        in_block = repeat(size, draw, state._replace(u=xp.zeros_like(from_earlier)))
        return in_block._replace(u=set_row(state.u, block, in_block.u))

    blank = xp.zeros((num_blocks, size, len(zeros)), zeros.dtype)
    u, log_q, _ = repeat(num_blocks, draw_block, _Drawn(blank, zeros, limits[..., None] + zeros))
    return u.reshape(num_blocks * size, -1)[:r], log_q + xp.log(curvature).sum() / 2
