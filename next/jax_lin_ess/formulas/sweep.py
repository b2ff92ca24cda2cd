"""Draw coordinates in turn, each from a truncated normal that depends on the earlier ones.

Step `j` of a sweep computes `level_j = sum over i < j of coupling_ji u_i`, and is of one of two
kinds. An ordinary step draws `u_j` from the density that is proportional to

    exp(-(intercept_j + level_j) u_j - u_j^2 / 2)   on   low_j <= u_j <= high_j.

Constraints may outnumber the coordinates. Each of the others then has a *closing* step, just before
the last coordinate `v` that it involves, and narrows the interval of that one (Genz and Kwong,
2000). It draws a standard normal `u_j`, which it and later steps may use or ignore, and asks for

    low_j <= v + level_j + coupling_jj u_j <= high_j.

This is the sequential sampler of Geweke, Hajivassiliou and Keane (GHK) if the conditionals are
those of the normal itself. Guided draws, minimax tilting and the integrals of `probability/` choose
other ones.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from jax_lin_ess._tuned.fusion import stage
from jax_lin_ess.formulas.arrays import Array, epsilon, namespace
from jax_lin_ess.formulas.loops import scan
from jax_lin_ess.formulas.truncated import FAR, quantile

USUAL_BLOCK = 8
"""Steps are taken in blocks, so that most of the coupling is one matrix product a block.
A block has up to this many, or the root of their number."""

SHORTEST_INTERVAL = 64
"""In roundings. The mass of a shorter interval has no digits, so it counts as empty."""

Maximum: TypeAlias = Callable[[Array, Array], Array]


class Steps(NamedTuple):
    """`k` is one, or the number of draws if each has a value of its own."""

    intercept: Array  # (steps, k)
    coupling: Array  # (steps, steps), lower triangular
    low: Array  # (steps, k)
    high: Array  # (steps, k)
    is_closing: Array | None  # (steps,), or None if no step is


class _Drawing(NamedTuple):
    """The last axis of each array is for the draws."""

    levels: Array  # of all steps; within a block, of that block's
    log_q: Array
    ends: Array | None  # (2, draws): the floor and minus the ceiling from closing steps so far


def _narrow(
    low: Array, high: Array, is_closing: Array, ends: Array, maximum: Maximum
) -> tuple[Array, Array, Array]:
    """The interval that one step draws from, and whether the closing steps have left it empty."""
    xp = namespace(ends)
    floor, minus_ceiling = maximum(xp.stack([low, -high]), ends)
    width = -minus_ceiling - floor
    kept_width = maximum(xp.zeros_like(width), width)
    # This changes only an interval that is empty, or that a rounded `maximum` finds nearly so.
    ceiling = -minus_ceiling + (kept_width - width)
    is_empty = ~is_closing & ~(kept_width > SHORTEST_INTERVAL * epsilon(ends))
    is_whole_line = is_closing | is_empty
    floor, ceiling = xp.where(is_whole_line, -FAR, floor), xp.where(is_whole_line, FAR, ceiling)
    return stage(floor), stage(ceiling), is_empty


def sweep(
    steps: Steps, uniforms: Callable[[Array], Array], two_sided: bool, maximum: Maximum
) -> tuple[Array, Array]:
    """Return `u`, of shape `(steps, draws)`, and the log density of its ordinary steps.

    That is `inf` for a draw that closing steps left no room, so that its importance weight is zero.
    `uniforms(j)` gives the uniform numbers of step `j`, of shape `(draws,)`. Pass `two_sided=False`
    if no draw has an upper limit. `maximum` combines two limits, and may round off their corner.
    """
    xp, count = namespace(steps), len(steps.low)
    num_blocks = -(-count // max(USUAL_BLOCK, math.isqrt(count)))
    size = -(-count // num_blocks)
    zeros = 0 * uniforms(xp.zeros((), np.int32))  # one for each draw
    no_ends = None if steps.is_closing is None else xp.stack([zeros, zeros]) - FAR

    def take_step(old: _Drawing, given: tuple[Array, ...]) -> tuple[_Drawing, Array]:
        j, column, table = given
        intercept, low, high, own, closing = stage(table)
        level, p = old.levels[j % size], stage(uniforms(xp.minimum(j, count - 1)))
        is_closing, ends = closing > 0, old.ends
        slope = stage(xp.where(is_closing, 0, intercept + level))
        if ends is None:
            value, log_density = quantile(slope, low, high, p, two_sided)
        else:
            signs = xp.asarray([[1], [-1]], level.dtype)
            floor, ceiling, is_empty = _narrow(low, high, is_closing, ends, maximum)
            value, log_density = quantile(slope, floor, ceiling, p, two_sided=True)
            log_density = xp.where(is_empty, np.inf, log_density)
            own_ends = xp.stack([low, -high]) - signs * (level + own * value)
            ends = xp.where(is_closing, maximum(ends, own_ends), -FAR)
        log_q = old.log_q + xp.where(is_closing, 0, log_density)
        return _Drawing(old.levels + column[:, None] * value, log_q, ends), value

    def take_block(old: _Drawing, given: tuple[Array, ...]) -> tuple[_Drawing, Array]:
        index, columns, table = given
        numbers = index * size + xp.arange(size, dtype=np.int32)
        within = old._replace(levels=old.levels[index])
        new, u = scan(take_step, within, (numbers, columns[index].T, table))
        return new._replace(levels=old.levels + columns @ u), u

    # The last block is filled up with closing steps that have no limits.
    spare = num_blocks * size - count
    is_closing = xp.zeros(count, bool) if steps.is_closing is None else steps.is_closing
    own = steps.coupling.diagonal()[:, None], is_closing[:, None].astype(zeros.dtype)
    table = xp.stack(xp.broadcast_arrays(steps.intercept, steps.low, steps.high, *own), 1)
    idle = xp.asarray([0, -FAR, FAR, 0, 1], zeros.dtype)[:, None]
    table = xp.concatenate([table, xp.broadcast_to(idle, (spare, *table.shape[1:]))])
    tables = table.reshape(num_blocks, size, *table.shape[1:])
    coupling = xp.pad(steps.coupling, (0, spare)).reshape(num_blocks, size, num_blocks, size)
    blocks = xp.arange(num_blocks, dtype=np.int32), xp.moveaxis(coupling, 2, 0), tables

    levels = xp.zeros((num_blocks, size, len(zeros)), zeros.dtype)
    last, u = scan(take_block, _Drawing(levels, zeros, no_ends), blocks)
    return u.reshape(num_blocks * size, -1)[:count], last.log_q
