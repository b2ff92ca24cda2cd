"""Matrix factorisations with one interface for NumPy and JAX."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jax_lin_ess._tuned.factorisations import in_small_batches
from jax_lin_ess.formulas.arrays import (
    Array,
    diagonal,
    epsilon,
    identity,
    matvec,
    namespace,
    norm,
    reciprocal,
    take_rows,
)
from jax_lin_ess.formulas.loops import repeat, set_item

SMALL_MATRIX = 64
"""Up to this size, a blocked algorithm on the host costs more in Python than it saves."""

NUM_PROBES = 12

_cholesky_in_jax = in_small_batches(jnp.linalg.cholesky, 1)
_eigh_in_jax = in_small_batches(jnp.linalg.eigh, 20)
_svd_in_jax = in_small_batches(lambda matrix: tuple(jnp.linalg.svd(matrix, False)), 20)
_qr_in_jax = {
    "reduced": in_small_batches(jnp.linalg.qr, 4),
    "complete": in_small_batches(lambda matrix: jnp.linalg.qr(matrix, "complete"), 4),
}
_invert_upper_in_jax = in_small_batches(
    lambda upper: jax.lax.linalg.triangular_solve(upper, identity(upper), left_side=True), 1
)


def _finite(matrix: Array) -> Array:
    """The identity in place of a matrix that is not finite, for which NumPy would fail a whole
    batch. Callers test their input for NaN, and `check.py` tests their results."""
    return np.where(np.isfinite(matrix).all((-2, -1), keepdims=True), matrix, identity(matrix))


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of a symmetric matrix in descending order, and its eigenvectors."""
    if isinstance(matrix, jax.Array):
        values, vectors = _eigh_in_jax(matrix)
    else:
        values, vectors = np.linalg.eigh(_finite(matrix))
    return values[..., ::-1], vectors[..., ::-1].copy()


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """As `numpy.linalg.svd`, without the full matrices."""
    if isinstance(matrix, jax.Array):
        return _svd_in_jax(matrix)  # type: ignore[return-value]
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return left, values, right


def qr(matrix: Array, mode: str = "reduced") -> tuple[Array, Array]:
    """As `numpy.linalg.qr`, in the mode "reduced" or "complete"."""
    if isinstance(matrix, jax.Array):
        return _qr_in_jax[mode](matrix)
    return np.linalg.qr(matrix, mode)  # type: ignore[call-overload]


def invert_upper(upper: Array) -> Array:
    """The inverse of a regular upper triangular matrix. Of a singular one it means nothing.

    NumPy has no triangular solver. SciPy's has threads of its own, which fight NumPy's for the
    cores when the two alternate. So the host uses the formula for a matrix of two by two blocks.
    """
    if isinstance(upper, jax.Array):
        return _invert_upper_in_jax(upper)
    size = upper.shape[-1]
    if size <= SMALL_MATRIX:
        is_regular = (diagonal(upper) != 0).all(-1)[..., None, None]
        return np.linalg.inv(_finite(np.where(is_regular, upper, np.nan)))
    head, tail = slice(size // 2), slice(size // 2, None)
    inverse = np.zeros_like(upper)
    inverse[..., head, head] = invert_upper(upper[..., head, head])
    inverse[..., tail, tail] = invert_upper(upper[..., tail, tail])
    corner = inverse[..., head, head] @ upper[..., head, tail]
    inverse[..., head, tail] = -corner @ inverse[..., tail, tail]
    return inverse


def cholesky_upper(matrix: Array) -> Array:
    """An upper triangular `R` with `R' R = matrix`, which must be positive semi-definite.

    The diagonal is first raised by what rounding may have taken from an eigenvalue, so the factor
    always exists.
    """
    xp, size = namespace(matrix), matrix.shape[-1]
    ridge = (8 + size) * epsilon(matrix) * diagonal(matrix) + xp.finfo(matrix.dtype).tiny
    raised = matrix + ridge[..., None] * identity(matrix)
    if isinstance(raised, jax.Array):
        return _cholesky_in_jax(raised).mT
    return np.linalg.cholesky(_finite(raised)).mT


def probes(like: Array) -> Array:
    """A fixed random matrix for which `norm(row @ probes)` is about `norm(row)`.

    Only the length of a row and the float type are read from `like`.

    A few fixed random directions keep lengths and angles to within a small factor (Johnson and
    Lindenstrauss, 1984). That is enough to tell a rounding from a real entry, and it saves a
    product of two large matrices.
    """
    directions = np.random.default_rng(0).standard_normal((like.shape[-1], NUM_PROBES))
    return namespace(like).asarray(directions / NUM_PROBES**0.5, like.dtype)


class PivotedQR(NamedTuple):
    """`rows[order].T = Q R`, where `R` is upper triangular and `Q` has orthonormal columns.

    The size of each entry on the diagonal of `R` is the distance of that row from the span of those
    before it. Dependent rows come last.
    """

    order: Array
    Q: Array
    R: Array


def _pivot_by_gram_schmidt(rows: Array, count: int) -> Array:
    xp = namespace(rows)
    numbers = xp.arange(rows.shape[-2])

    def choose(step: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        residuals, is_taken, order = state
        lengths = xp.where(is_taken, -1, norm(residuals))
        pivot = lengths.argmax(-1)[..., None]
        direction = take_rows(residuals, pivot)[..., 0, :] * reciprocal(lengths.max(-1))[..., None]
        residuals = residuals - matvec(residuals, direction)[..., None] * direction[..., None, :]
        order = set_item(order, (..., step), pivot[..., 0].astype(np.int32))
        return residuals, is_taken | (numbers == pivot), order

    none_taken = xp.zeros(rows.shape[:-1], bool)
    order = xp.zeros((*rows.shape[:-2], count), np.int32)
    return repeat(count, choose, (rows, none_taken, order))[2]


def pivoted_qr(rows: Array, mode: str = "reduced") -> PivotedQR:
    """Take each time the row that is farthest from the span so far (Businger and Golub, 1965).

    `R` is square, of the lesser dimension of `rows`. In the mode "complete", `Q` is square too.
    LAPACK's routine takes neither batches nor an accelerator, so those find the order by a loop.
    """
    count = min(rows.shape[-2:])
    if _suits_lapack(rows):
        lapack_mode = "full" if mode == "complete" else "economic"
        Q, R, order = scipy.linalg.qr(rows.T, mode=lapack_mode, pivoting=True, check_finite=False)
        return PivotedQR(order[:count], Q, R[:count, :count])
    order = _pivot_by_gram_schmidt(rows, count) if count else namespace(rows).zeros(0, np.int32)
    Q, R = qr(take_rows(rows, order).mT, mode)
    return PivotedQR(order, Q, R[..., :count, :])


def _suits_lapack(rows: Array) -> bool:
    return isinstance(rows, np.ndarray) and rows.ndim == 2 and min(rows.shape) > 2 * SMALL_MATRIX


def _row_singletons(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns such that each row has one entry, in its column, beyond the columns before.

    That entry must not be far smaller than the rows are long.
    """
    row, column = np.nonzero(rows != 0)
    is_large = abs(rows[row, column]) > 1e-3 * norm(rows).max()
    found_rows, found_columns = np.zeros(0, int), np.zeros(0, int)
    while (is_alone := is_large & (np.bincount(row, minlength=len(rows))[row] == 1)).any():
        columns, first = np.unique(column[is_alone], return_index=True)
        found_rows = np.concatenate([found_rows, row[is_alone][first]])
        found_columns = np.concatenate([found_columns, columns])
        is_left = ~np.isin(column, columns)
        row, column, is_large = row[is_left], column[is_left], is_large[is_left]
    return found_rows, found_columns


def rank_revealing_qr(rows: Array, mode: str = "reduced") -> PivotedQR:
    """`pivoted_qr` for rows of like lengths, where only the rank matters and not the order.

    Row singletons are triangular already, so they come first and cost no arithmetic. They are a
    third of the equalities of a metabolic network. Past the rank, a column of `Q` may be zero in
    the mode "reduced".
    """
    if not _suits_lapack(rows):
        return pivoted_qr(rows, mode)
    rows = np.asarray(rows)
    count, size = min(rows.shape), rows.shape[1]
    singletons, columns = _row_singletons(rows)
    other_rows = np.setdiff1d(np.arange(len(rows)), singletons)
    other_columns = np.setdiff1d(np.arange(size), columns)
    block = rows[np.ix_(other_rows, other_columns)]
    is_zero = ~block.any(1)
    inner = pivoted_qr(block[~is_zero], mode)

    first, last = len(columns), len(columns) + len(inner.R)
    order = np.concatenate([singletons, other_rows[~is_zero][inner.order], other_rows[is_zero]])
    Q = np.zeros((size, size if mode == "complete" else count))
    Q[columns, np.arange(first)] = 1
    Q[other_columns, first : first + inner.Q.shape[1]] = inner.Q
    R = np.zeros((count, count))
    R[:first] = rows[np.ix_(order[:count], columns)].T
    R[first:last, first:last] = inner.R
    return PivotedQR(order[:count].astype(np.int32), Q, R)
