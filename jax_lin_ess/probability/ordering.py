"""The order in which the sequential integrator meets rows and draws coordinates.

Gram-Schmidt on some of the rows, the pivots, makes all of them lower trapezoidal. A coordinate is
truncated by every row that ends there (Genz and Kwong, 2000). A row that all but depends on the
earlier ones would be a step in the weight. So its own small coordinate is drawn first, freely, and
the row truncates the last pivot's coordinate. A singular covariance is the limit of that.

Nothing here has a derivative. The rows keep their own order unless that is far the worse, since the
estimate jumps by its standard error where the order changes.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, epsilon, namespace, shared, where
from jax_lin_ess._numerics.linalg import identity, norm
from jax_lin_ess._numerics.loops import fori_loop, loop, max_over_batch, switch

NEARLY_DEPENDENT = 0.1
"""What is left of such a row, over its part along the last pivot."""

NEGLIGIBLE = 0.4
"""A row is dependent if less than `epsilon` to this power is left of it. It waits if less is left
than that times its `drift`: a chain of short rows, as a smooth process has, would lose all
digits."""

LEAST_PIVOT = 0.03
"""In the rows' own order, one waits if less is left of it than this share of the longest."""

FAINT = 1e-4
"""The weight of a row without a site, when rows are sorted by their sites."""

SORTED_RATIO, LEAST_GAIN, CLEAR_GAIN = 2.5, 0.2, 4.0
"""The rows are sorted if their own order's `_Table.loss` is the first times as great plus the
second, or is greater by the third. On random polytopes that cut the error by three times or
more."""


class Schedule(NamedTuple):
    """Step `i` meets the row `rows[i]`, and may then draw the coordinate `stage[i]`."""

    basis: Array  # (r,), in the order of Gram-Schmidt: a row, or `m` plus an axis
    draw_order: Array  # (r,), a permutation of those, in which coordinates are counted
    rows: Array  # (m,)
    stage: Array  # (m,), how many coordinates have been drawn; `r` for a row without limits
    closing: Array  # (m,), the coordinate that the row truncates


def own_order(m: int, first: Array) -> Schedule:
    """Of independent rows, as many as the dimensions: `first`, and then the others."""
    index = namespace(first).arange(m, dtype=np.int32)
    order = where(index == 0, first.clip(0), index - (index <= first).astype(np.int32))
    return Schedule(order, index, order, index, index)


class _Table(NamedTuple):
    """Of the rows and then the axes. The loop keeps these in one array, which takes one kernel."""

    along: Array  # their parts along the last pivot
    stage: Array  # after which vector of the basis nothing was left; `r` until then
    drift: Array  # what has become of a unit error in each
    loss: Array  # the site's curvature that the truncation leaves to chance
    basis: Array  # this and the next have an entry for each vector of the basis, and then zeros
    is_pivot: Array
    curvature: Array  # of the site; -1 for an axis, or a row that is zero
    earliness: Array  # in the rows' own order; 2 for the row that must be first


def _eliminate(
    rows: Array, curvature: Array, first: Array, wanted: Array, by_sites: Array
) -> Array:
    """Gram-Schmidt, which makes a `_Table`."""
    xp, (m, r) = namespace(rows), rows.shape
    index, tiny = np.arange(m + r, dtype=np.int32), epsilon(rows) ** NEGLIGIBLE

    def step(j: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, old = state[0], _Table(*state[1])
        length = norm(rest)
        left = where((old.curvature >= 0) & (old.stage == r), length, 0)
        curvature, earliness = abs(old.curvature), old.earliness
        weighted = left * xp.sqrt(curvature + FAINT)
        merit = where(by_sites, weighted, earliness * (left > LEAST_PIVOT * left.max()))
        ahead = (left < NEARLY_DEPENDENT * old.along) | (earliness == 2)
        merit = where(
            left > tiny * abs(old.drift),
            where(ahead, 5 + earliness, 3 + merit / 2),
            where(left > 0, 1 + left, (index >= m) * length),
        )
        best = merit.argmax().astype(np.int32)
        pick = where(index == best, 1 / length, 0)
        unit = pick @ rest @ rest[m:]  # projected again, since it may be very short
        part = rest @ unit
        rest = rest - part[:, None] * unit
        spent = (left > 0) & (((rest**2).sum(1) < tiny**2) | (j == r - 1))
        is_pivot = (spent * where(abs(part) >= NEARLY_DEPENDENT * old.along, 2, 1)).max() != 1
        along = where(is_pivot, abs(part), old.along)
        new = old._replace(
            along=along,
            stage=where(spent, j, old.stage),
            drift=old.drift - part * (pick @ old.drift),
            loss=where(spent, curvature * (1 - along) ** 2, old.loss),
            basis=where(index == j, best, old.basis),
            is_pivot=where(index == j, is_pivot, old.is_pivot),
        )
        return rest, xp.stack(new, dtype=rows.dtype)

    zero, errors = 0 * index, np.random.default_rng(0).choice([-1, 1], m + r)
    blank = np.array([zero, zero + r, errors, zero, zero, index < r], rows.dtype)
    sites = xp.pad(where(rows.any(1), abs(curvature), -1), (0, r), constant_values=-1)
    earliness = where(index == first, 2, (1 - index / (m + r)).astype(rows.dtype))
    table = xp.concatenate([blank, sites[None], earliness[None]])
    state = xp.concatenate([rows, identity(rows)]), table
    if xp is np:
        return loop(xp, r, step, state)[1]
    branches = lambda: table, lambda: fori_loop(0, r, jax.jit(step), state)[1]
    return switch(max_over_batch(wanted.astype(np.int32)), branches)


def _is_worth_sorting(own: Array, by_sites: Array) -> Array:
    return (own > SORTED_RATIO * by_sites + LEAST_GAIN) | (own > by_sites + CLEAR_GAIN)


def schedule(rows: Array, curvature: Array, first: Array, wanted: Array) -> Schedule:
    """For `rows` that are zero or of unit variance under the approximation, whose sites have
    `curvature`. Row `first` goes first, if there is one. Unless `wanted`, nothing is searched."""
    xp, (m, r) = namespace(rows), rows.shape

    eliminate = functools.partial(_eliminate, rows, curvature, first, wanted)
    if xp is np:
        found = _Table(*eliminate(shared(np.array(False))))
        if found.loss.sum() > LEAST_GAIN:
            other = _Table(*eliminate(shared(np.array(True))))
            found = other if _is_worth_sorting(found.loss.sum(), other.loss.sum()) else found
    else:
        both = jax.vmap(eliminate)(jnp.array([False, True]))
        better = _is_worth_sorting(*_Table(*both.swapaxes(0, 1)).loss.sum(1))
        found = _Table(*where(better, both[1], both[0]))

    # A pivot is drawn after the small coordinates that follow it.
    basis, stage = found.basis[:r].astype(np.int32), found.stage[:m].astype(np.int32)
    index, is_pivot = np.arange(r, dtype=np.int32), found.is_pivot[:r] > 0
    ends = where(is_pivot & (index > index[:, None]), index, r).min(1) - 1
    starts = where(is_pivot & (index <= index[:, None]), index, 0).max(1)
    order = xp.argsort(stage, stable=True).astype(np.int32)
    stage = xp.sort(stage)
    closing = where(index >= stage[:, None], ends, r).min(1)
    return Schedule(basis, where(ends == index, starts, index + 1), order, stage, closing)
