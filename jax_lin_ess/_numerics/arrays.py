"""One spelling for NumPy on the host and JAX on the device.

Preparation is written once against these helpers. On the host, arrays may carry leading batch
axes; on the device, `vmap` supplies them.
"""

import functools
import math
import typing
from collections.abc import Callable
from types import ModuleType
from typing import ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

Array: TypeAlias = jax.Array
"""An array of a formula that runs on both backends. On the host it is a NumPy array, but it is
type-checked as JAX's, whose interface is the narrower. Code for one backend names its own type."""

EitherArray: TypeAlias = jax.Array | np.ndarray
Index: TypeAlias = int | slice | EitherArray

T = TypeVar("T")
P = ParamSpec("P")


FEW_ROUNDINGS, MANY_ROUNDINGS = 16, 64
"""The error allowed to a sum of products, and to the result of a solve, in units of `epsilon`."""

MARGIN = 4
"""A bound on a rounding error counts the leading term alone, and is widened by this factor."""

HUGE = 1e30
"""Stands for infinity where that would give a NaN. float32 holds it and its reciprocal."""

ALIGNMENT = 64
"""Bytes."""

_ON_HOST = np.ndarray, np.generic, float, int
"""These are ruled out first, since the test for a JAX array is slow."""


def namespace(array: EitherArray | float) -> ModuleType:
    return np if isinstance(array, _ON_HOST) or not isinstance(array, jax.Array) else jnp


def shared(array: EitherArray) -> Array:
    """Hand a NumPy array to a formula that runs on both backends. It converts nothing."""
    return array  # type: ignore[return-value]


def own_arithmetic(function: Callable[P, T]) -> Callable[P, T]:
    """Trace `function` under the rules that its formulas were written for, whatever the caller's.

    Those are exact float32 products, where accelerators default to TF32 or bfloat16, and NumPy's
    promotion of ranks and types, which a caller may forbid in their own code.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            return function(*args, **kwargs)

    return wrapped


def jit(function: Callable[P, T], static_argnums: int | tuple[int, ...] = ()) -> Callable[P, T]:
    """`jax.jit` under `own_arithmetic`."""
    compiled = jax.jit(own_arithmetic(function), static_argnums=static_argnums)
    return typing.cast(Callable[P, T], compiled)


@functools.cache
def _epsilon(dtype: np.dtype) -> float:
    return float(jnp.finfo(dtype).eps)


def epsilon(array: EitherArray) -> float:
    return _epsilon(array.dtype)


def is_floating(array: EitherArray) -> bool:
    return array.dtype.kind == "f" or jnp.issubdtype(array.dtype, jnp.floating)


def where(
    condition: EitherArray, if_true: EitherArray | float, if_false: EitherArray | float
) -> Array:
    """JAX's is a call of its own, which each transformation enters, and which takes several times
    as long to trace."""
    given = condition, if_true, if_false
    if jnp not in map(namespace, given):
        return shared(np.where(*given))
    shape, dtype = np.broadcast_shapes(*map(np.shape, given)), jnp.result_type(if_true, if_false)

    def full(array: EitherArray | float, dtype: DTypeLike) -> Array:
        typed = array.astype(dtype) if isinstance(array, jax.Array) else np.asarray(array, dtype)
        return jax.lax.broadcast_in_dim(typed, shape, range(len(shape) - typed.ndim, len(shape)))

    return jax.lax.select(full(condition, bool), full(if_true, dtype), full(if_false, dtype))


def reciprocal(x: Array, keep: Array | bool = True) -> Array:
    """`1 / x`, and zero where `x` is zero or `keep` is false."""
    xp = namespace(x)
    keep = keep & (x != 0)
    return xp.where(keep, 1 / xp.where(keep, x, 1), 0)


def rsqrt(x: Array) -> Array:
    return x**-0.5 if namespace(x) is np else jax.lax.rsqrt(x)


def select(condition: Array, if_true: T, if_false: T) -> T:
    """Choose between two pytrees by a condition on their leading axes."""

    def pick(a: Array, b: Array) -> Array:
        xp = namespace(a)
        mask = xp.reshape(condition, np.shape(condition) + (1,) * (a.ndim - np.ndim(condition)))
        return xp.where(mask, a, b)

    return jax.tree.map(pick, if_true, if_false)


def take(tree: T, index: Index) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def row(array: Array, index: int | Array) -> Array:
    """`array[index]` for an index that is not negative, which spares XLA a kernel to wrap it."""
    if isinstance(array, jax.Array):
        return jax.lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)
    return array[index]


def put(array: Array, index: Index, value: Array) -> Array:
    """Set one row. A NumPy array is changed in place, so it must be the caller's own."""
    if isinstance(array, jax.Array) and not isinstance(index, slice):
        return jax.lax.dynamic_update_index_in_dim(
            array, value, index, 0, allow_negative_indices=False
        )
    array[index] = value
    return array


def scattered(how: str, array: Array, index: Array | tuple[Array, ...], values: Array) -> Array:
    """`array`, with `values` combined into it at `index` by "add", "min" or "max"."""
    if any(isinstance(a, jax.Array) for a in (array, values)):
        return getattr(jnp.asarray(array).at[index], how)(values.astype(array.dtype))
    result = np.array(array, np.result_type(array, values))
    {"add": np.add, "min": np.minimum, "max": np.maximum}[how].at(result, index, values)
    return shared(result)


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An empty array that JAX's CPU backend can take over without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % ALIGNMENT :][:size].view(dtype).reshape(shape)


def on_host(tree: T) -> T:
    """NumPy arrays, with floats in float64."""
    return jax.tree.map(lambda a: np.asarray(a, float if is_floating(a) else None), tree)
