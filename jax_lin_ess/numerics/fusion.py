"""Steer which operations XLA fuses into one kernel."""

import functools

import jax
import jax.numpy as jnp

from jax_lin_ess.numerics.arrays import Array, namespace

FEW = 12
"""Up to this many rows are combined one by one, which fuses; a reduction does not."""


def stage(x: Array) -> Array:
    """`x`, computed once. XLA repeats a cheap formula in every kernel that uses it, but never a
    division; JAX 0.10 drops an optimization barrier too early to have that effect on CPUs."""
    return x / jnp.where(x == x, 1, 2).astype(x.dtype) if namespace(x) is jnp else x


def least(rows: jax.Array) -> jax.Array:
    """The minimum over the first axis. XLA's reductions are slow on CPUs, and minima over slices
    fuse with what makes the rows, so each pass leaves an eighth of them."""
    count = len(rows)
    size = 1 if count <= FEW else -(-count // 8)
    parts = (rows[min(i, count - size) : i + size] for i in range(0, count, size))
    fewer = functools.reduce(lambda a, b: jnp.where(a < b, a, b), parts)
    return fewer[0] if size == 1 else least(stage(fewer))


def total(rows: Array) -> Array:
    """The sum over the first axis."""
    return rows.sum(0) if len(rows) > FEW else sum(rows[1:], rows[0])
