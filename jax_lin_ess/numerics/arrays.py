"""One spelling for NumPy on the host and JAX on the device.

Preparation is written once against these helpers. On the host, arrays may carry leading batch
axes; on the device, `vmap` supplies them.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Array: TypeAlias = jax.Array
"""An array of a formula that runs on both backends. On the host it is a NumPy array, but it is
type-checked as JAX's, whose interface is the narrower. Code for one backend names its own type."""

EitherArray: TypeAlias = jax.Array | np.ndarray
Index: TypeAlias = int | slice | EitherArray

T = TypeVar("T")
P = ParamSpec("P")


def namespace(array: EitherArray) -> ModuleType:
    return jnp if isinstance(array, jax.Array) else np


def shared(array: EitherArray) -> Array:
    """Hand a NumPy array to a formula that runs on both backends. It converts nothing."""
    return array  # type: ignore[return-value]


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Trace `function` with exact float32 products; accelerators default to TF32 or bfloat16."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def epsilon(array: EitherArray) -> float:
    return float(jnp.finfo(array.dtype).eps)


def is_floating(array: EitherArray) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def reciprocal(x: Array, keep: Array | bool = True) -> Array:
    """`1 / x`, and zero where `x` is zero or `keep` is false."""
    xp = namespace(x)
    keep = keep & (x != 0)
    return xp.where(keep, 1 / xp.where(keep, x, 1), 0)


def select(condition: Array, if_true: T, if_false: T) -> T:
    """Choose between two pytrees by a condition on their leading axes."""

    def pick(a: Array, b: Array) -> Array:
        xp = namespace(a)
        mask = xp.reshape(condition, np.shape(condition) + (1,) * (a.ndim - np.ndim(condition)))
        return xp.where(mask, a, b)

    return jax.tree.map(pick, if_true, if_false)


def take(tree: T, index: Index) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def put(array: Array, index: Index, value: Array) -> Array:
    """Set one row. A NumPy array is changed in place, so it must be the caller's own."""
    if isinstance(array, jax.Array):
        return jax.lax.dynamic_update_index_in_dim(array, value, index, 0)  # type: ignore[arg-type]
    array[index] = value
    return array


def on_host(tree: T) -> T:
    """NumPy arrays, with floats in float64."""
    return jax.tree.map(lambda a: np.asarray(a, float if is_floating(a) else None), tree)
