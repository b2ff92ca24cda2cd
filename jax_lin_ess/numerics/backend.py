"""One spelling for NumPy on the host and JAX on the device.

Preparation is written once against these helpers. On the host, arrays may carry leading batch
axes; on the device, `vmap` supplies them.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy

Array: TypeAlias = Any
"""A NumPy or JAX array."""

T = TypeVar("T")
P = ParamSpec("P")


def namespace(array: Array) -> Any:
    return jnp if isinstance(array, jax.Array) else np


def is_concrete(*trees: Any) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Trace `function` with exact float32 products; accelerators default to TF32 or bfloat16."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def epsilon(array: Array) -> float:
    return float(jnp.finfo(array.dtype).eps)


def matvec(matrix: Array, vector: Array) -> Array:
    return namespace(matrix).einsum("...ij,...j->...i", matrix, vector)


def vecmat(vector: Array, matrix: Array) -> Array:
    return namespace(matrix).einsum("...i,...ij->...j", vector, matrix)


def norm(rows: Array) -> Array:
    xp = namespace(rows)
    return xp.sqrt(xp.einsum("...i,...i->...", rows, rows))


def reciprocal(x: Array, keep: Array = True) -> Array:
    """`1 / x`, and zero where `x` is zero or `keep` is false."""
    xp = namespace(x)
    keep = keep & (x != 0)
    return xp.where(keep, 1 / xp.where(keep, x, 1), 0)


def identity(like: Array) -> Array:
    """Identity matrices as wide as the matrices `like`, with the same batch axes."""
    xp, size = namespace(like), like.shape[-1]
    return xp.broadcast_to(xp.eye(size, dtype=like.dtype), (*like.shape[:-2], size, size))


def select(condition: Array, if_true: T, if_false: T) -> T:
    """Choose between two pytrees by a condition on their leading axes."""

    def pick(a: Array, b: Array) -> Array:
        xp = namespace(a)
        mask = xp.reshape(condition, np.shape(condition) + (1,) * (a.ndim - np.ndim(condition)))
        return xp.where(mask, a, b)

    return jax.tree.map(pick, if_true, if_false)


def put(array: Array, index: Any, value: Array) -> Array:
    """Set one row. A NumPy array is changed in place, so it must be the caller's own."""
    if namespace(array) is jnp:
        return jax.lax.dynamic_update_index_in_dim(array, value, index, 0)
    array[index] = value
    return array


def stage(x: Array) -> Array:
    """`x`, computed once. XLA repeats a cheap formula in every kernel that uses it, but never a
    division; JAX 0.10 drops an optimization barrier too early to have that effect on CPUs."""
    return x / jnp.where(x == x, 1, 2).astype(x.dtype) if namespace(x) is jnp else x


FEW = 12
"""Up to this many rows are combined one by one, which fuses; a reduction does not."""


def least(rows: Array) -> Array:
    """The minimum over the first axis."""
    if len(rows) > FEW:
        return rows.min(0)
    return functools.reduce(lambda a, b: jnp.where(a < b, a, b), list(rows))


def loop(xp: Any, count: int, body: Callable[[Any, T], T], state: T) -> T:
    if xp is jnp:
        return jax.lax.fori_loop(0, count, body, state)
    for index in range(count):
        state = body(index, state)
    return state


def iterate(unfinished: Callable[[T], Array], body: Callable[[T], T], state: T, limit: int) -> T:
    """Apply `body` to each problem until it is finished, at most `limit` times.

    All that `body` reads must be in `state`: the host drops finished problems from the batch.
    """
    busy = unfinished(state)
    if namespace(busy) is jnp:
        return jax.lax.while_loop(
            lambda carry: (carry[0] < limit) & unfinished(carry[1]),
            lambda carry: (carry[0] + 1, body(carry[1])),
            (0, state),
        )[1]
    for done in range(limit):
        if not busy.any():
            break
        if busy.mean() < 0.7:
            rest = iterate(unfinished, body, take(state, busy), limit - done)
            return jax.tree.map(lambda whole, part: put(whole.copy(), busy, part), state, rest)  # noqa: B023
        state = body(state) if busy.all() else select(busy, body(state), state)
        busy = unfinished(state)
    return state


def take(tree: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _invert_lower(lower: Array) -> Array:
    """By blocks, in NumPy: SciPy has its own BLAS threads, and the two pools stall each other."""
    half = len(lower) // 2
    if half < 32:
        return np.linalg.inv(lower.T).T
    top, bottom = _invert_lower(lower[:half, :half]), _invert_lower(lower[half:, half:])
    corner = -bottom @ lower[half:, :half] @ top
    return np.block([[top, np.zeros_like(corner.T)], [corner, bottom]])


def inverse_cholesky(matrix: Array) -> Array:
    """The inverse of the lower Cholesky factor, with enough jitter to survive rounding."""
    xp, eye = namespace(matrix), identity(matrix)
    matrix = matrix * (1 + 4 * (matrix.shape[-1] + 4) ** 0.5 * epsilon(matrix) * eye)
    if xp is jnp:
        return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(matrix), eye, lower=True)
    if matrix.ndim == 2:
        try:
            return _invert_lower(np.linalg.cholesky(matrix))
        except np.linalg.LinAlgError:
            return matrix * np.nan
    # NumPy's batched routine would raise for the whole batch at one bad matrix.
    work = np.moveaxis(np.concatenate([matrix, eye], -1), 0, -1).copy()
    size = len(work)
    for j in range(size):
        work[j] /= np.sqrt(work[j, j])
        work[j + 1 :] -= work[j, j + 1 : size, None] * work[j]
    return np.moveaxis(work[:, size:], -1, 0).copy()


def pivot_order(rows: Array) -> Array:
    """Indices of a basis among `rows`, each the longest once the earlier ones are projected out."""
    xp, size = namespace(rows), rows.shape[-1]
    if xp is np and rows.ndim == 2:
        return scipy.linalg.qr(rows.T, mode="r", pivoting=True, check_finite=False)[1][:size]

    # JAX's pivoted QR does not lower for accelerators, and SciPy's takes no batch.
    def deflate(j: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, order = state
        best = xp.argmax(norm(rest), -1).astype(np.int32)
        row = xp.take_along_axis(rest, best[..., None, None], -2)
        row = row * reciprocal(norm(row))[..., None]
        return rest - (rest @ row.mT) * row, put(order, j, best)

    order = xp.zeros((size, *rows.shape[:-2]), np.int32)
    return xp.moveaxis(loop(xp, size, deflate, (rows, order))[1], 0, -1)


def on_host(tree: Any) -> Any:
    """NumPy arrays, with floats in float64."""
    floating = functools.partial(jnp.issubdtype, arg2=jnp.floating)
    return jax.tree.map(lambda a: np.asarray(a, float if floating(a.dtype) else None), tree)


def cast(tree: Any, dtype: Any) -> Any:
    """Device arrays, with floats in `dtype`. Concrete leaves stay concrete inside `jit`."""

    def convert(leaf: Array) -> Array:
        floating = jnp.issubdtype(leaf.dtype, jnp.floating)
        if not is_concrete(leaf):
            return leaf.astype(dtype) if floating else leaf
        with jax.core.eval_context(), np.errstate(over="ignore"):
            return jax.device_put(np.array(leaf, dtype if floating else None, order="C"))

    return jax.tree.map(convert, tree)
