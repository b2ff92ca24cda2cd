"""Draw coordinates in turn, each from a truncated normal that depends on the earlier ones.

Coordinate `j` has the density of `truncated.TruncatedNormal`, with

    slope_j = intercept_j + sum over i < j of coupling_ji u_i,   on   low_j <= u_j <= high_j.

This is the sequential sampler of Geweke, Hajivassiliou and Keane (GHK) if the conditionals are
those of the normal itself. Guided draws (`proposal.py`) and minimax tilting (`tilting.py`) choose
other intercepts and curvatures.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax_lin_ess._tuned.fusion import get_row, set_row, stage
from jax_lin_ess.formulas import truncated
from jax_lin_ess.formulas.arrays import Array, namespace
from jax_lin_ess.formulas.loops import repeat
from jax_lin_ess.formulas.truncated import TruncatedNormal

LARGEST_BLOCK = 32
"""Coordinates are drawn in blocks, so that most of the coupling is one matrix product a block."""


class Conditionals(NamedTuple):
    intercept: Array  # (r,)
    coupling: Array  # (r, r), zero on and above the diagonal
    curvature: Array  # (r,)
    low: Array  # (r,)
    high: Array  # (r,)


def log_density(conditionals: Conditionals, u: Array) -> Array:
    """The log density, per unit of `u`, with which `sweep` draws each column of `u`."""
    intercept, coupling, curvature, low, high = conditionals
    slope = intercept[:, None] + coupling @ u
    law = TruncatedNormal(slope, curvature[:, None], low[:, None], high[:, None])
    return truncated.log_density(law, u).sum(0) + namespace(u).log(curvature).sum() / 2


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

    # The last block is filled up with coordinates that nothing depends on.
    spare = num_blocks * size - r
    coupling = xp.pad(conditionals.coupling, (0, spare)).reshape(num_blocks, size, -1)
    parts = [slice(first, first + size) for first in range(0, r, size)]
    within = xp.concatenate([block[:, part] for block, part in zip(coupling, parts, strict=True)])
    intercept, _, curvature, low, high = conditionals
    table = xp.pad(xp.stack([intercept, curvature, low, high], 1), [(0, spare), (0, 0)], "edge")

    def draw_block(block: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        u, log_q = state
        from_earlier = xp.zeros_like(u[0])
        if num_blocks > 1:
            from_earlier = get_row(coupling, block) @ u.reshape(num_blocks * size, -1)

        def draw(i: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            u_block, log_q = state
            j = block * size + i
            intercept, curvature, low, high = stage(get_row(table, j))
            slope = stage(intercept + get_row(from_earlier, i) + get_row(within, j) @ u_block)
            law = TruncatedNormal(slope, curvature, low, high)
            p = stage(uniforms(xp.minimum(j, r - 1)))
            value, log_density = truncated.quantile(law, p, two_sided)
            return set_row(u_block, i, value), log_q + xp.where(j < r, log_density, 0)

        u_block, log_q = repeat(size, draw, (xp.zeros_like(from_earlier), log_q))
        return set_row(u, block, u_block), log_q

    blank = xp.zeros((num_blocks, size, len(zeros)), zeros.dtype)
    u, log_q = repeat(num_blocks, draw_block, (blank, zeros))
    return u.reshape(num_blocks * size, -1)[:r], log_q + xp.log(curvature).sum() / 2
