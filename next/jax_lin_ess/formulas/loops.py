"""Loops that are Python's for NumPy arrays, and `jax.lax`'s for JAX arrays."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.formulas.arrays import Array, namespace

State = TypeVar("State")
Item = TypeVar("Item")
Output = TypeVar("Output")


def vary_together(tree: State) -> State:
    """Return `tree`. Inside `shard_map`, each leaf gets typed as varying wherever any leaf does.

    There, the type of a value says over which devices it differs, and the state of a loop must keep
    its type. A part of the state that starts as a constant would not. `zeros_like` keeps that type
    and reads no value, and XLA removes the operations.
    """
    leaves = jax.tree.leaves(tree)
    if not jax.sharding.get_abstract_mesh().manual_axes or not leaves:
        return tree
    from_all = jnp.stack([jnp.zeros_like(leaf, bool, shape=()) for leaf in leaves]).any()
    return jax.tree.map(
        lambda leaf: jnp.where(True, leaf, from_all.astype(jnp.result_type(leaf))), tree
    )


def repeat(count: int, body: Callable[[int, State], State], state: State) -> State:
    """Apply `body(index, state)` for each index below `count`, as `lax.fori_loop` does."""
    if namespace(state) is jnp:
        return jax.lax.fori_loop(0, count, body, vary_together(state))
    for index in range(count):
        state = body(index, state)
    return state


def scan(
    body: Callable[[State, Item], tuple[State, Output]], state: State, items: Item
) -> tuple[State, Output]:
    """As `lax.scan`, over at least one item."""
    if namespace(state, items) is jnp:
        return jax.lax.scan(body, *vary_together((state, items)))
    leaves, structure = jax.tree.flatten(items)
    outputs = []
    for parts in zip(*leaves, strict=True):
        state, output = body(state, jax.tree.unflatten(structure, parts))
        outputs.append(output)
    return state, jax.tree.map(lambda *parts: namespace(parts).stack(parts), *outputs)


def iterate(
    unfinished: Callable[[State], Array], body: Callable[[State], State], state: State, limit: int
) -> State:
    """Apply `body` while `unfinished` holds, at most `limit` times.

    In a NumPy batch, `body` is given only the members that are unfinished. So everything that it
    reads must be a part of `state`.
    """
    if namespace(state) is jnp:
        return jax.lax.while_loop(
            lambda carry: (carry[0] < limit) & unfinished(carry[1]),
            lambda carry: vary_together((carry[0] + 1, body(carry[1]))),
            vary_together((np.int32(0), state)),
        )[1]
    for done in range(limit):
        busy = unfinished(state)
        if not busy.any():
            break
        if not busy.all():
            rest = jax.tree.map(lambda leaf, busy=busy: leaf[busy], state)
            return _with_members(state, busy, iterate(unfinished, body, rest, limit - done))
        state = body(state)
    return state


def _with_members(batch: State, which: Array, members: State) -> State:
    return jax.tree.map(lambda whole, part: set_item(whole.copy(), which, part), batch, members)


def set_item(array: Array, index: object, value: Array) -> Array:
    """`array.at[index].set(value)`. A NumPy array is changed in place, so pass one of your own."""
    if isinstance(array, jax.Array):
        return array.at[index].set(value)
    array[index] = value  # type: ignore[call-overload]
    return array
