"""Loops that run in Python on NumPy arrays, and in XLA on JAX's."""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp

from jax_lin_ess.numerics.arrays import Array, namespace, put, select, take

T = TypeVar("T")

WORTH_COMPACTING = 0.7
"""Once less than this share of a batch is unfinished, copying it out costs less than masking."""


def loop(xp: ModuleType, count: int, body: Callable[[int, T], T], state: T) -> T:
    if xp is jnp:
        return jax.lax.fori_loop(0, count, body, state)
    for index in range(count):
        state = body(index, state)
    return state


def iterate(unfinished: Callable[[T], Array], body: Callable[[T], T], state: T, limit: int) -> T:
    """Apply `body` to each problem until it is finished, at most `limit` times.

    All that `body` reads must be in `state`: the host drops finished problems from the batch.
    """
    busy = unfinished(state)
    if namespace(busy) is jnp:
        return jax.lax.while_loop(
            lambda carry: (carry[0] < limit) & unfinished(carry[1]),
            lambda carry: (carry[0] + 1, body(carry[1])),
            (0, state),
        )[1]
    for done in range(limit):
        if not busy.any():
            break
        if busy.mean() < WORTH_COMPACTING:
            rest = iterate(unfinished, body, take(state, busy), limit - done)
            return jax.tree.map(lambda whole, part: put(whole.copy(), busy, part), state, rest)  # noqa: B023
        state = body(state) if busy.all() else select(busy, body(state), state)
        busy = unfinished(state)
    return state
