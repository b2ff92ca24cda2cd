"""Batches and branches, for code that runs in NumPy and in JAX."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jax_lin_ess.formulas.arrays import Array, Flag, namespace
from jax_lin_ess.formulas.loops import vary_together
from jax_lin_ess.prepare.tracing import is_float, max_over_batch, own_arithmetic

Item = TypeVar("Item")
Result = TypeVar("Result")


def map_chunks(function: Callable[[Item], Result], items: Item, size: int) -> Result:
    """Apply a `function` of a batch to at most `size` of the `items` at a time.

    All chunks have one shape, so JAX compiles the function once.
    """
    xp, count = namespace(items), len(jax.tree.leaves(items)[0])
    if count <= size:
        return function(items)
    num_chunks = -(-count // size)

    def split(leaf: Array) -> Array:
        spare = [(0, -count % num_chunks)] + [(0, 0)] * (leaf.ndim - 1)
        return xp.pad(leaf, spare, "edge").reshape(
            num_chunks, -(-count // num_chunks), *leaf.shape[1:]
        )

    results = map_items(function, jax.tree.map(split, items))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


def map_items(function: Callable[[Item], Result], items: Item, together: bool = False) -> Result:
    """Apply `function` to each item on the first axis. JAX takes them in turn, or `together`."""
    leaves, structure = jax.tree.flatten(items)
    if namespace(items) is np or len(leaves[0]) == 1:
        each = [function(jax.tree.unflatten(structure, item)) for item in zip(*leaves, strict=True)]
        return jax.tree.map(lambda *parts: namespace(parts).stack(parts), *each)
    return jax.vmap(function)(items) if together else jax.lax.map(function, items)


def only_if(condition: Flag, function: Callable[[], Result], otherwise: Result) -> Result:
    """`function()`, but `otherwise` if the `condition` is false, and under `vmap` false for all.

    It only saves work. The caller must be right with either result where the condition is false.
    """
    if not isinstance(condition, jax.Array):
        return function() if condition else otherwise
    is_wanted = max_over_batch(condition.astype(np.int32)) > 0

    def typed_alike(result: Result) -> Result:
        return vary_together((is_wanted, jax.tree.map(jnp.asarray, result)))[1]

    return jax.lax.cond(is_wanted, lambda: typed_alike(function()), lambda: typed_alike(otherwise))


def with_gradient_at_once(
    function: Callable[[Item], tuple[Array, Result]],
) -> Callable[[Item], tuple[Array, Result]]:
    """For a `function` that returns one number, and other floats that have no derivative.

    A derivative of the result takes the gradient straight after the value. A loop around it then
    stores that gradient alone, and not all that went into it, and nothing is computed twice.
    """

    def rule(
        primals: tuple[Item], tangents: tuple[Item]
    ) -> tuple[tuple[Array, Result], tuple[Array, Result]]:
        (leaves, structure), changes = jax.tree.flatten(primals[0]), jax.tree.leaves(tangents[0])
        moving = [
            i
            for i, change in enumerate(changes)
            if not isinstance(change, SymbolicZero) and is_float(leaves[i])
        ]

        def of_moving(values: list[Array]) -> tuple[Array, Result]:
            by_place = dict(enumerate(leaves)) | dict(zip(moving, values, strict=True))
            return function(jax.tree.unflatten(structure, by_place.values()))

        (value, others), gradient = jax.value_and_grad(of_moving, has_aux=True)(
            [leaves[i] for i in moving]
        )
        terms = (jnp.vdot(slope, changes[i]) for slope, i in zip(gradient, moving, strict=True))
        return (value, others), (
            sum(terms, jnp.zeros_like(value)),
            jax.tree.map(jnp.zeros_like, others),
        )

    in_jax = jax.custom_jvp(function)
    in_jax.defjvp(own_arithmetic(rule), symbolic_zeros=True)
    return lambda item: function(item) if namespace(item) is np else in_jax(vary_together(item))


def recomputed(function: Callable[[Item], Result]) -> Callable[[Item], Result]:
    """`jax.checkpoint`: a gradient stores only the argument, and computes the rest again."""

    def wrapped(item: Item) -> Result:
        if namespace(item) is np:
            return function(item)
        return jax.checkpoint(function, prevent_cse=False)(item)

    return wrapped
