"""Loops that are Python's for NumPy arrays, and `jax.lax`'s for JAX arrays."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.formulas.arrays import Array, namespace

State = TypeVar("State")


def vary_together(tree: State) -> State:
    """Return `tree`. Inside `shard_map`, each leaf gets typed as varying wherever any leaf does.

    There, the type of a value says over which devices it differs, and the state of a loop must keep
    its type. A part of the state that starts as a constant would not. XLA removes the operations.
    """
    leaves = jax.tree.leaves(tree)
    if not jax.sharding.get_abstract_mesh().manual_axes or not leaves:
        return tree
    from_all = jnp.stack([jnp.any(jax.lax.stop_gradient(leaf)) for leaf in leaves]).any()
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
