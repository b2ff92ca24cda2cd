"""The order in which the sequential integrator meets rows and draws coordinates.

Gram-Schmidt on some of the rows, the pivots, makes all of them lower trapezoidal. A coordinate is
truncated by every row that ends there (Genz and Kwong, 2000). A row that all but depends on the
earlier ones would be a step in the weight. So its own small coordinate is drawn first, freely, and
the row truncates the last pivot's coordinate. A singular covariance is the limit of that.

Nothing here has a derivative. The rows keep their own order unless that is far the worse, since the
estimate jumps by its standard error where the order changes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, epsilon, namespace, select, shared, take, where
from jax_lin_ess._numerics.linalg import identity
from jax_lin_ess._numerics.loops import fori_loop, loop, max_over_batch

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
"""The rows are sorted if their own order's `_Elimination.loss` is the first times as great plus the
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


class _Elimination(NamedTuple):
    rest: Array  # (m + r, r), the rows and the axes, less their parts along the basis so far
    along: Array  # (m + r,), their parts along the last pivot
    stage: Array  # (m + r,), after which vector of the basis nothing was left; `r` until then
    basis: Array  # (r,)
    is_pivot: Array  # (r,)
    drift: Array  # (m + r,), what has become of a unit error in each row
    loss: Array  # the sites' curvature that the truncations leave to chance


def _eliminate(
    rows: Array, curvature: Array, first: Array, by_sites: Array
) -> tuple[_Elimination, Callable[[int, _Elimination], _Elimination]]:
    """The first state, and the step of a loop over the basis."""
    xp, (m, r) = namespace(rows), rows.shape
    index, tiny = np.arange(m + r, dtype=np.int32), epsilon(rows) ** NEGLIGIBLE
    real, curvature = xp.append(rows.any(1), np.zeros(r, bool)), xp.pad(curvature, (0, r))
    weights = xp.sqrt(curvature + FAINT)
    earliness = where(index == first, 2, 1 - index.astype(rows.dtype) / (m + r))

    def step(j: int, old: _Elimination) -> _Elimination:
        length = xp.sqrt((old.rest**2).sum(1))
        left = where(real & (old.stage == r), length, 0)
        merit = where(by_sites, left * weights, earliness * (left > LEAST_PIVOT * left.max()))
        ahead = (left < NEARLY_DEPENDENT * old.along) | (index == first)
        sound = left > tiny * abs(old.drift)
        merit = where(
            sound,
            where(ahead, 5 + earliness, 3 + merit / 2),
            where(left > 0, 1 + left, (index >= m) * length),
        )
        best = merit.argmax().astype(np.int32)
        pick = where(index == best, 1 / length, 0)
        unit = pick @ old.rest @ old.rest[m:]  # projected again, since it may be very short
        part = old.rest @ unit
        rest = old.rest - part[:, None] * unit
        spent = (left > 0) & (((rest**2).sum(1) < tiny**2) | (j == r - 1))
        is_pivot = ~spent.any() | (spent & (abs(part) >= NEARLY_DEPENDENT * old.along)).any()
        along = where(is_pivot, abs(part), old.along)
        return _Elimination(
            rest=rest,
            along=along,
            stage=where(spent, j, old.stage),
            basis=where(index[:r] == j, best, old.basis),
            is_pivot=where(index[:r] == j, is_pivot, old.is_pivot),
            drift=old.drift - part * (pick @ old.drift),
            loss=old.loss + (spent * curvature * (1 - along) ** 2).sum(),
        )

    blank = _Elimination(
        rest=xp.concatenate([rows, identity(rows)]),
        along=0 * curvature,
        stage=xp.full(m + r, r, np.int32),
        basis=xp.zeros(r, np.int32),
        is_pivot=xp.ones(r, bool),
        drift=xp.asarray(np.random.default_rng(0).choice([-1, 1], m + r), rows.dtype),
        loss=0 * curvature[0],
    )
    return blank, step


def _is_worth_sorting(own: Array, by_sites: Array) -> Array:
    return (own > SORTED_RATIO * by_sites + LEAST_GAIN) | (own > by_sites + CLEAR_GAIN)


def schedule(rows: Array, curvature: Array, first: Array, wanted: Array) -> Schedule:
    """For `rows` that are zero or of unit variance under the approximation, whose sites have
    `curvature`. Row `first` goes first, if there is one. Unless `wanted`, nothing is searched."""
    xp, (m, r) = namespace(rows), rows.shape

    def eliminate(by_sites: Array) -> _Elimination:
        blank, step = _eliminate(rows, curvature, first, by_sites)
        if xp is np:
            return loop(xp, r, step, blank)
        return fori_loop(0, r * max_over_batch(wanted.astype(np.int32)), step, blank)

    if xp is np:
        found = eliminate(shared(np.array(False)))
        if found.loss > LEAST_GAIN:
            other = eliminate(shared(np.array(True)))
            found = other if _is_worth_sorting(found.loss, other.loss) else found
    else:
        both = jax.vmap(eliminate)(jnp.array([False, True]))
        better = _is_worth_sorting(*both.loss)
        found = select(better, take(both, 1), take(both, 0))

    # A pivot is drawn after the small coordinates that follow it.
    index, stage, is_pivot = np.arange(r, dtype=np.int32), found.stage[:m], found.is_pivot
    ends = where(is_pivot & (index > index[:, None]), index, r).min(1) - 1
    starts = where(is_pivot & (index <= index[:, None]), index, 0).max(1)
    rows = xp.argsort(stage, stable=True).astype(np.int32)
    stage = stage[rows]
    closing = where(index >= stage[:, None], ends, r).min(1)
    return Schedule(found.basis, where(ends == index, starts, index + 1), rows, stage, closing)
