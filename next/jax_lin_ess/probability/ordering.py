"""The order in which the sweep meets the rows. Only its rotation has a derivative.

Gram-Schmidt on some of the rows gives an orthonormal basis in which all of them are lower
trapezoidal. A row is *spent* at the first coordinate after which nothing is left of it.

As a rule that coordinate is a *pivot*, and is truncated by the rows that it spends. But a row may
all but depend on earlier ones. Truncating its own small part would then put a step into the weight.
So that part is a *free* coordinate, which is drawn without limits, and the row truncates the pivot
before it. A singular covariance is the limit of this.

The estimate jumps by about its standard error where the order changes. So the rows keep their own
order unless another is clearly better.
"""

from typing import NamedTuple

import numpy as np

from jax_lin_ess.formulas.arrays import (
    Array,
    diagonal,
    epsilon,
    identity,
    namespace,
    norm,
    reciprocal,
    select,
)
from jax_lin_ess.formulas.linalg import cholesky_upper, invert_upper, qr
from jax_lin_ess.formulas.loops import scan
from jax_lin_ess.formulas.smooth import constant, inverse_root, with_value
from jax_lin_ess.probability.control import only_if

NONE = -1

INDEPENDENT = 0.2
"""Rows keep their own order if the earlier ones leave each this share of its length."""

NEARLY_DEPENDENT = 0.15
"""What is left of such a row, as a share of its part along the last pivot."""

IDLE_CURVATURE = 1e-3
GOOD_ENOUGH = 0.85
"""A row's merit as a pivot is what is left of it, times the root of its site's curvature plus the
first of these. The first row is taken whose merit is the second's share of the best."""


class Order(NamedTuple):
    basis: Array  # (r,), the row that gives each coordinate, or `NONE` if all were spent before
    is_pivot: Array  # (r,)
    spent_at: Array  # (m,), a coordinate; `r` for a row that is not used


def own_order(like: Array) -> Order:
    """For as many independent rows as coordinates."""
    index = namespace(like).arange(len(like), dtype=np.int32)
    return Order(index, index >= 0, index)


class _Rows(NamedTuple):
    residuals: Array  # (m, r); zero once a row is spent
    along_pivot: Array  # the size of each row's part along the last pivot
    drift: Array  # what Gram-Schmidt has made of an error of one, of random sign, in each row
    spent_at: Array


def _search(normals: Array, curvature: Array, keeps_order: Array) -> Order:
    xp, (m, r) = namespace(normals), normals.shape
    # Dropping a residual changes the result by about its square. Keeping it costs digits.
    negligible, index = epsilon(normals) ** 0.4, xp.arange(m, dtype=np.int32)

    def add_coordinate(old: _Rows, j: Array) -> tuple[_Rows, tuple[Array, Array]]:
        left = norm(old.residuals)
        merit = left * xp.sqrt(curvature + IDLE_CURVATURE)
        # A chain of short residuals, as a smooth process has, would lose all digits.
        has_digits = left > negligible * abs(old.drift)
        is_urgent = has_digits & (left < NEARLY_DEPENDENT * old.along_pivot)
        is_good = has_digits & (keeps_order | (merit >= GOOD_ENOUGH * merit.max()))
        taken = xp.where(is_urgent, 3, xp.where(is_good, 2, left)).argmax()

        direction = old.residuals[taken] * reciprocal(left[taken])
        part = old.residuals @ direction
        residuals = old.residuals - part[:, None] * direction
        is_spent = (left > 0) & ((norm(residuals) < negligible) | (j == r - 1))
        # A row that has a real part here could not truncate the pivot before instead.
        real_part = xp.where(
            is_spent & (abs(part) >= NEARLY_DEPENDENT * old.along_pivot), abs(part), 0
        )
        is_pivot = real_part.max() > 0
        row = xp.where(is_pivot, real_part.argmax(), taken).astype(np.int32)
        new = _Rows(
            residuals=xp.where(is_spent[:, None], 0, residuals),
            along_pivot=xp.where(is_pivot, abs(part), old.along_pivot),
            drift=old.drift - part * old.drift[taken] * reciprocal(left[taken]),
            spent_at=xp.where(is_spent, j, old.spent_at),
        )
        return new, (xp.where(left.max() > 0, row, NONE), is_pivot)

    signs = xp.asarray(np.random.default_rng(0).choice([-1, 1], m), normals.dtype)
    first = _Rows(normals, 0 * signs, signs, xp.full_like(index, r))
    coordinates: Array = xp.arange(r, dtype=np.int32)
    last, found = scan(add_coordinate, first, coordinates)
    return Order(*found, last.spent_at)


def find_order(normals: Array, is_used: Array, curvature: Array) -> Order:
    """For rows of unit length in coordinates that whiten the approximation.

    `curvature` is that of their sites. Only rows that are used need a place in the order.
    """
    xp, (m, r) = namespace(normals), normals.shape

    used = xp.where(is_used[:, None], normals, 0)
    if m > r:
        return _search(used, curvature, xp.asarray(False))
    # A row that is not used counts as independent of the others.
    gram = used @ used.T + xp.diag(~is_used).astype(used.dtype)
    keeps_order = diagonal(cholesky_upper(gram)).min() > INDEPENDENT
    if m < r:
        return _search(used, curvature, keeps_order)
    is_regular = diagonal(cholesky_upper(normals @ normals.T)).min() > INDEPENDENT
    own = own_order(normals)
    return select(
        is_regular, own, only_if(~is_regular, lambda: _search(used, curvature, keeps_order), own)
    )


def rotation_for(normals: Array, order: Order) -> Array:
    """The orthogonal `Q` of Gram-Schmidt on the rows of `order.basis`.

    Householder's method gives its value, with `rows = R' Q'`. The rows of `R'^-1 rows` are then
    orthonormal, and orthonormalising them again gives the derivatives.
    """
    xp, has_row = namespace(normals), order.basis != NONE
    rows = xp.where(has_row[:, None], normals[order.basis], 0)
    Q, R = qr(constant(rows).T)
    signs = xp.where(diagonal(R) < 0, -1, 1).astype(R.dtype)
    R = xp.where(has_row, signs[:, None] * R, identity(R))
    orthonormal = with_value(rows.T @ invert_upper(R), Q * signs)
    return orthonormal @ inverse_root(orthonormal.T @ orthonormal)


def trapezoidal(normals: Array, may_close: bool) -> Array:
    """The rows after Gram-Schmidt in their own order, which does not depend on their
    coordinates."""
    fixed = constant(normals)
    keeps_order = namespace(normals).asarray(True)
    order = _search(fixed, 0 * fixed[:, 0], keeps_order) if may_close else own_order(fixed)
    return normals @ rotation_for(normals, order)
