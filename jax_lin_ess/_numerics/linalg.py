"""Dense linear algebra on both backends, over the last one or two axes."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jax_lin_ess._numerics.arrays import (
    MARGIN,
    Array,
    epsilon,
    namespace,
    own_arithmetic,
    put,
    reciprocal,
    shared,
)
from jax_lin_ess._numerics.autodiff import with_value
from jax_lin_ess._numerics.loops import loop, scan
from jax_lin_ess._numerics.platforms import Platform, by_platform
from jax_lin_ess._numerics.tracing import or_numpy

T = TypeVar("T")

MOST_WORK = 200_000
"""Operations of one call of LAPACK. jaxlib 0.10 shares out a greater batch among XLA's threads, and
blocks one of them to wait. So on two cores, two such calls at once never return."""

SMALLEST_BLOCK = 32
"""Below this size, splitting a triangular matrix costs more in Python than it saves."""

LARGE = 1000
"""From this many columns on, the host takes ways that save products of whole matrices."""

MOST_ITERATIONS = 30
"""Of a method that multiplies vectors. So many cost about as much as one product of matrices."""

MOST_WHITENINGS = 8
"""Each takes a factor of 1e7 off the condition number."""

WHITE = 1e-13
"""A Gram matrix this near the identity is as near as float64 brings it."""

ROUGH_SOLVE = 1e-3
"""The relative residual of a Newton step, which the next step corrects."""

DEPENDENT = 0.75
"""A unit row is taken to depend on others if less than `epsilon` to this power is left of it. That
is well over the rounding of a projection, and leaves a quarter of the digits to divide by."""


def _in_small_batches(routine: Callable[[Array], T], cubes: int) -> Callable[[Array], T]:
    """`routine`, which takes `cubes * n^3` operations a matrix, within `MOST_WORK` on a CPU. That
    holds under `vmap` too. It has no derivative."""

    def in_turn(turns: int, platform: Platform, matrices: Array) -> T:
        if not platform.is_cpu:
            return routine(matrices)
        *batch, n, _ = matrices.shape
        count = math.prod(batch)
        padded = jnp.pad(matrices.reshape(count, n, n), ((0, -count % turns), (0, 0), (0, 0)))
        found = scan(lambda _, a: (None, routine(a)), None, padded.reshape(turns, -1, n, n))[1]
        return jax.tree.map(
            lambda a: a.reshape(-1, *a.shape[2:])[:count].reshape(*batch, *a.shape[2:]), found
        )

    @jax.custom_batching.custom_vmap
    def wrapped(matrices: Array) -> T:
        *batch, n, _ = matrices.shape
        turns = -(-math.prod(batch) // max(MOST_WORK // max(cubes * n**3, 1), 1))
        if turns <= 1:
            return routine(matrices)
        return by_platform(functools.partial(in_turn, turns), matrices)

    def batched(_: int, __: list[bool], matrices: Array) -> tuple[T, T]:
        found = wrapped(matrices)
        return found, jax.tree.map(lambda _: True, found)

    wrapped.def_vmap(batched)
    return wrapped


def _solve_lower(lower: Array) -> Array:
    return jax.lax.linalg.triangular_solve(lower, identity(lower), left_side=True, lower=True)


_factorise = jax.lax.linalg.cholesky_p.bind  # it leaves the upper triangle as it was
_device_cholesky = _in_small_batches(jnp.linalg.cholesky, 1)
_device_inverse_lower = _in_small_batches(_solve_lower, 1)
_device_inverse_root = _in_small_batches(lambda matrix: _solve_lower(_factorise(matrix)), 1)
_device_qr = _in_small_batches(jnp.linalg.qr, 2)
_device_eigh = _in_small_batches(jnp.linalg.eigh, 20)


def is_large(matrix: Array) -> bool:
    return namespace(matrix) is np and matrix.ndim == 2 and matrix.shape[1] >= LARGE


def matvec(matrix: Array, vector: Array) -> Array:
    return matrix @ vector if vector.ndim == 1 else (matrix @ vector[..., None])[..., 0]


def vecmat(vector: Array, matrix: Array) -> Array:
    return vector @ matrix if vector.ndim == 1 else (vector[..., None, :] @ matrix)[..., 0, :]


def norm(rows: Array) -> Array:
    xp = namespace(rows)
    return xp.sqrt(xp.einsum("...i,...i->...", rows, rows))


def identity(like: Array) -> Array:
    """Identity matrices as wide as the matrices `like`, with the same batch axes."""
    xp, size = namespace(like), like.shape[-1]
    # XLA compiles a kernel to fill a matrix, and none for a constant.
    eye = (
        xp.asarray(np.eye(size, dtype=like.dtype))
        if size <= SMALLEST_BLOCK
        else xp.eye(size, dtype=like.dtype)
    )
    return eye if like.ndim == 2 else xp.broadcast_to(eye, (*like.shape[:-2], size, size))


def diagonal(matrix: Array) -> Array:
    """As a slice, which fuses with what is around it. JAX's is a gather, and its derivative a
    scatter."""
    *batch, size, _ = matrix.shape
    if namespace(matrix) is np:
        return shared(np.diagonal(matrix, 0, -2, -1))
    flat = matrix.reshape(*batch, size**2)
    return jax.lax.slice_in_dim(flat, 0, size**2, size + 1, -1)


def _invert_lower(lower: np.ndarray) -> np.ndarray:
    """By blocks, in NumPy: SciPy has its own BLAS threads, and the two pools stall each other."""
    half = len(lower) // 2
    if half < SMALLEST_BLOCK:
        return np.linalg.inv(lower.T).T
    found = np.zeros_like(lower)
    top = found[:half, :half] = _invert_lower(lower[:half, :half])
    bottom = found[half:, half:] = _invert_lower(lower[half:, half:])
    found[half:, :half] = -(bottom @ lower[half:, :half] @ top)
    return found


def cholesky(matrix: Array) -> Array:
    """The lower factor. NaN unless `matrix` is positive definite. It has no derivative."""
    try:
        return (
            _device_cholesky(matrix)
            if namespace(matrix) is jnp
            else shared(np.linalg.cholesky(matrix))
        )
    except np.linalg.LinAlgError:
        return matrix * np.nan


def eigh(matrix: Array) -> tuple[Array, Array]:
    """It has no derivative."""
    return (
        _device_eigh(matrix) if namespace(matrix) is jnp else namespace(matrix).linalg.eigh(matrix)
    )


def inverse(matrix: Array) -> Array:
    """Not finite if `matrix` is singular."""
    try:
        return namespace(matrix).linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return matrix * np.nan


def jitter_for(matrix: Array) -> float:
    """The share of its diagonal to add, so that a semi-definite matrix survives rounding."""
    return MARGIN * (matrix.shape[-1] + 4) ** 0.5 * epsilon(matrix)


def inverse_cholesky(matrix: Array) -> Array:
    """`inverse_root`, with enough jitter to survive rounding."""
    return inverse_root(matrix * (1 + jitter_for(matrix) * identity(matrix)))


@jax.custom_jvp
def _inverse_root(matrix: Array) -> Array:
    if namespace(matrix) is jnp:
        return _device_inverse_root(matrix)
    if matrix.ndim == 2:
        try:
            return shared(_invert_lower(np.linalg.cholesky(matrix)))
        except np.linalg.LinAlgError:
            return matrix * np.nan
    # NumPy's batched routine would raise for the whole batch at one bad matrix.
    work = np.moveaxis(np.concatenate([matrix, identity(matrix)], -1), 0, -1).copy()
    size = len(work)
    for j in range(size):
        work[j] /= np.sqrt(work[j, j])
        work[j + 1 :] -= work[j, j + 1 : size, None] * work[j]
    return shared(np.moveaxis(work[:, size:], -1, 0).copy())


@jax.custom_jvp
def inverse_root_of_identity(matrix: Array) -> Array:
    """`inverse_root`, of a matrix that only has a derivative. Nothing is factorised."""
    return with_value(_inverse_root(matrix), identity(matrix))


@own_arithmetic
def _inverse_root_jvp(
    function: Callable[[Array], Array], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    """By products alone, which XLA need not compile."""
    root = function(*primals)
    size, change = root.shape[-1], root @ tangents[0] @ root.mT
    below = jnp.tri(size, dtype=root.dtype) - jnp.eye(size, dtype=root.dtype) / 2
    return root, (-below * change) @ root


for _function in (_inverse_root, inverse_root_of_identity):
    _function.defjvp(functools.partial(_inverse_root_jvp, _function))

inverse_root = or_numpy(_inverse_root)
"""The inverse of the lower Cholesky factor of a symmetric matrix. NaN unless that is definite."""


@jax.custom_jvp
def _inverse_lower(matrix: Array) -> Array:
    if namespace(matrix) is np:
        return shared(_invert_lower(np.tril(matrix)))
    return _device_inverse_lower(matrix)


@_inverse_lower.defjvp
@own_arithmetic
def _inverse_lower_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    found = _inverse_lower(*primals)
    return found, found @ (tangents[0] * -np.tri(found.shape[-1], dtype=found.dtype)) @ found


inverse_lower = or_numpy(_inverse_lower)
"""Of the lower triangle of a matrix."""


@jax.custom_jvp
def _qr(matrix: Array) -> tuple[Array, Array]:
    xp = namespace(matrix)
    axes, triangle = _device_qr(matrix) if xp is jnp else xp.linalg.qr(matrix)
    return axes, triangle


@_qr.defjvp
@own_arithmetic
def _qr_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    axes, triangle = _qr(*primals)
    change = axes.T @ tangents[0] @ _inverse_lower(triangle.T).T
    below = change * np.tri(len(axes), k=-1, dtype=axes.dtype)
    turn = below - below.T
    return (axes, triangle), (axes @ turn, (change - turn) @ triangle)


qr = or_numpy(_qr)
"""Of a square matrix."""


def solve_upper(triangle: Array, right: Array) -> Array:
    if namespace(triangle) is jnp:
        return jax.scipy.linalg.solve_triangular(triangle, right)
    if is_large(triangle):
        return shared(_invert_lower(np.asarray(triangle.T)).T @ right)
    return shared(np.linalg.solve(triangle, right))


def pivot_order(rows: Array, merit: Callable[[int, Array], Array] | None = None) -> Array:
    """Indices of a basis among `rows`, chosen one by one as in a pivoted QR factorisation.

    The next is the longest once the earlier ones are projected out. Or it is the one of greatest
    `merit(j, lengths)`, for pivot `j` and those lengths.
    """
    xp, (count, size) = namespace(rows), rows.shape[-2:]
    if xp is np and rows.ndim == 2 and size > SMALLEST_BLOCK and not merit:
        return scipy.linalg.qr(rows.T, mode="r", pivoting=True, check_finite=False)[1][:size]

    # JAX's pivoted QR does not lower for accelerators, and SciPy's takes no batch, and
    # takes longer to import than a small matrix does to factor.
    def deflate(j: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, order = state
        best = xp.argmax(merit(j, norm(rest)) if merit else norm(rest), -1).astype(np.int32)
        row = xp.take_along_axis(rest, best[..., None, None], -2)
        row = row * reciprocal(norm(row))[..., None]
        others = np.arange(count, dtype=np.int32)[:, None] != best[..., None, None]
        return xp.where(others, rest - (rest @ row.mT) * row, 0), put(order, j, best)

    order = xp.zeros((size, *rows.shape[:-2]), np.int32)
    return xp.moveaxis(loop(xp, size, deflate, (rows, order))[1], 0, -1)


def whitening(matrix: Array) -> Array:
    """An upper triangle that makes the columns of `matrix` orthonormal. On the host.

    Cholesky's method, repeated, keeps zeros exact and is blind to the scale of each column.
    """
    change = identity(matrix)
    for _ in range(MOST_WHITENINGS):
        gram = matrix.T @ matrix
        if abs(gram - identity(gram)).max(initial=0) < WHITE:
            break
        step = inverse_cholesky(gram).T
        matrix, change = matrix @ step, change @ step
    return change


def solve_if_tame(first: Array, second: Array, weights: Array, right: Array) -> Array | None:
    """`(first' first + second' diag(weights) second)^-1 right` by conjugate gradients, or None if
    they do not soon converge."""

    def times(vector: Array) -> Array:
        return first @ vector @ first + (weights * (second @ vector)) @ second

    operator = scipy.sparse.linalg.LinearOperator((len(right),) * 2, times, dtype=float)
    solution, unfinished = scipy.sparse.linalg.cg(
        operator, right, rtol=ROUGH_SOLVE, maxiter=2 * MOST_ITERATIONS
    )
    return None if unfinished else solution


def largest_singular_value(matrix: Array) -> Array:
    """Of a large matrix, only roughly and from below."""
    xp = namespace(matrix)
    if is_large(matrix):
        vector = shared(np.random.default_rng(0).standard_normal(matrix.shape[1]))
        for _ in range(MOST_ITERATIONS):
            vector = matrix @ (vector * reciprocal(norm(vector))) @ matrix
        return norm(vector) ** 0.5
    return xp.sqrt(xp.linalg.eigvalsh(matrix.mT @ matrix)[..., -1])
