"""Steer which operations XLA's CPU backend fuses into one kernel. No value is changed."""

import functools
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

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

    Without it, draws take 1.3 to 3.6 times as long, and Gibbs with hundreds of chains far longer.
    """
    if not isinstance(x, jax.Array):
        return x
    return x / jnp.where(x == x, 1, 2).astype(x.dtype)  # type: ignore[return-value]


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
    slices do. Without it, Gibbs with hundreds of chains takes 1.75 times as long. It does not pay
    if the rows lie along the last axis in memory, as they do under `vmap`.
    """
    if len(rows) <= FEW_ROWS:
        return _least_by_slices(rows)
    return jax.lax.platform_dependent(rows, cpu=_least_by_slices, default=lambda rows: rows.min(0))
