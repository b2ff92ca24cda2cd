"""Steer which operations XLA's CPU backend fuses into one kernel.

The choice is made by the platform that the code is lowered for, so no other is affected.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jax_lin_ess._numerics.arrays import Array, namespace

T = TypeVar("T")
Elementwise: TypeAlias = Callable[..., jax.Array]


def elementwise(name: str, on_cpu: Elementwise, elsewhere: Elementwise) -> Primitive:
    """A function with two formulas, and no derivative yet. `lax.platform_dependent` would trace
    both at each of a kernel's many uses."""
    primitive = Primitive(f"jax_lin_ess_{name}")
    primitive.def_impl(elsewhere)
    primitive.def_abstract_eval(lambda x, **_: x)
    batching.defvectorized(primitive)
    mlir.register_lowering(primitive, mlir.lower_fun(elsewhere, multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results=False), "cpu")
    return primitive


def identity_primitive(name: str, on_cpu: Elementwise) -> Primitive:
    primitive = elementwise(name, on_cpu, lambda x: x)
    ad.deflinear2(primitive, lambda cotangent, _: [primitive.bind(cotangent)])
    return primitive


FEW = 12
"""Up to this many rows are combined one by one, which fuses; a reduction does not."""


_STAGE = identity_primitive("stage", lambda x: x / jnp.where(x == x, 1, 2).astype(x.dtype))


def stage(x: Array) -> Array:
    """`x`, computed once. XLA repeats a cheap formula in every kernel that uses it, but never a
    division; JAX 0.10 drops an optimization barrier too early to have that effect on CPUs."""
    return _STAGE.bind(x) if namespace(x) is jnp else x


def staged(tree: T) -> T:
    """`stage` for the floats and flags of a pytree. It keeps a long test out of all that
    follows."""

    def one(leaf: Array) -> Array:
        if namespace(leaf) is not jnp or leaf.dtype.kind not in "bf":
            return leaf
        return stage(leaf.astype(np.float32)) > 0 if leaf.dtype == bool else stage(leaf)

    return jax.tree.map(one, tree)


def _least_by_slices(rows: jax.Array) -> jax.Array:
    """XLA's reductions are slow on CPUs, and minima over slices fuse with what makes the rows. Each
    pass leaves an eighth of them."""
    count = len(rows)
    size = 1 if count <= FEW else -(-count // 8)
    parts = (rows[min(i, count - size) : i + size] for i in range(0, count, size))
    fewer = functools.reduce(lambda a, b: jnp.where(a < b, a, b), parts)
    return fewer[0] if size == 1 else _least_by_slices(stage(fewer))


def least(rows: jax.Array) -> jax.Array:
    """The minimum over the first axis."""
    if len(rows) <= FEW:
        return _least_by_slices(rows)
    return jax.lax.platform_dependent(rows, cpu=_least_by_slices, default=lambda rows: rows.min(0))


def index_of_least(values: jax.Array) -> jax.Array:
    """`argmin` of a vector. Slices that are compared first vectorise, and XLA's own does not. The
    index is unsigned, so that indexing need not wrap it."""
    count = len(values)
    if count <= 2 * FEW:
        return jax.lax.argmin(values, 0, np.uint32)
    size = -(-count // 8)
    fewer, starts = values[:size], jnp.zeros(size, np.uint32)
    for start in (min(i, count - size) for i in range(size, count, size)):
        part = values[start : start + size]
        less = part < fewer
        fewer, starts = jnp.where(less, part, fewer), jnp.where(less, np.uint32(start), starts)
    place = jax.lax.argmin(stage(fewer), 0, np.uint32)
    return starts[place] + place


def total(rows: Array) -> Array:
    """The sum over the first axis."""
    return rows.sum(0) if len(rows) > FEW else sum(rows[1:], rows[0])
