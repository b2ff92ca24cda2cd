"""Steer which operations XLA's CPU backend fuses into one kernel. No value is changed."""

import functools
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

AnyArray = TypeVar("AnyArray", bound=np.ndarray | jax.Array)

FEW_ROWS = 12
"""Up to this many rows are compared one by one, in a single fused kernel."""

SLICES = 8
"""A longer array is cut into this many slices, which are compared entry by entry."""


def stage(x: AnyArray) -> AnyArray:
    """Return the float array `x`, and make XLA compute it only once.

    XLA copies a formula into every fused kernel that reads its result, unless the formula ends in
    an operation that it thinks expensive. So `x` is divided by a one that XLA cannot foresee.
    `lax.optimization_barrier` is removed too early on a CPU to have this effect.

    GAIN_STAGE
    """
    if not isinstance(x, jax.Array):
        return x
    return x / jnp.where(x == x, 1, 2).astype(x.dtype)  # type: ignore[return-value]


def get_row(array: AnyArray, index: ArrayLike) -> AnyArray:
    """`array[index]`, for one `0 <= index < len(array)`. A NumPy result is a view.

    JAX's indexing would add kernels that wrap a negative index around.
    """
    if isinstance(array, np.ndarray) and not isinstance(index, jax.Array):
        return array[index]  # type: ignore[index, return-value]
    return jax.lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)


def set_row(array: AnyArray, index: ArrayLike, row: np.ndarray | jax.Array) -> AnyArray:
    """`array.at[index].set(row)`, for an index as in `get_row`. NumPy's changes in place."""
    if isinstance(array, np.ndarray):
        array[index] = row  # type: ignore[index]
        return array
    return jax.lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def _least_by_slices(rows: jax.Array) -> jax.Array:
    count = len(rows)
    size = 1 if count <= FEW_ROWS else -(-count // SLICES)
    # The last slice overlaps the one before it if `size` does not divide `count`.
    slices = [rows[min(first, count - size) : first + size] for first in range(0, count, size)]
    fewer = functools.reduce(lambda a, b: jnp.where(a < b, a, b), slices)
    return fewer[0] if size == 1 else _least_by_slices(stage(fewer))


def least(rows: jax.Array) -> jax.Array:
    """Compute `rows.min(0)`, for floats that are not NaN.

    On a CPU, XLA's reductions do not fuse with the formula that makes their input. Comparisons of
    slices do.

    GAIN_LEAST
    """
    if len(rows) <= FEW_ROWS:
        return _least_by_slices(rows)
    return jax.lax.platform_dependent(rows, cpu=_least_by_slices, default=lambda rows: rows.min(0))
