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
    """The minimum over the first axis."""
    if len(rows) > FEW:
        return rows.min(0)
    return functools.reduce(lambda a, b: jnp.where(a < b, a, b), list(rows))


def total(rows: Array) -> Array:
    """The sum over the first axis."""
    return rows.sum(0) if len(rows) > FEW else sum(rows[1:], rows[0])
