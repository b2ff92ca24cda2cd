"""Many boxes, a few at a time, each with its own gradient.

Reverse mode through the whole batch would store every draw of every box. Here a chunk's draws are
used while they are in the cache, and only the gradients are kept.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.integrals.box import Box
from jax_lin_ess.integrals.probability import is_exact, log_probability, share_outside
from jax_lin_ess.numerics.arrays import own_arithmetic, take
from jax_lin_ess.numerics.loops import scan

T = TypeVar("T")
Member: TypeAlias = tuple[Box, jax.Array]
"""A box and its widths."""
_Found: TypeAlias = tuple[jax.Array, jax.Array]

CHUNK_POINTS = 4096
"""Draws, or nodes of quadrature, of all the boxes that are worked on together."""

NODES = 1, 48, 48**2
"""Of one round of quadrature, by dimension."""


def _in_chunks(function: Callable[[Member], T], members: Member, num_draws: int) -> T:
    (count, n), first = members[1].shape, take(members, 0)
    if count == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(first))
    exact = is_exact(first[0])
    chunks = -(-count // max(CHUNK_POINTS // (NODES[n - 1] if exact else num_draws), 1))
    if chunks == 1:
        return jax.vmap(function)(members)
    size = -(-count // chunks)
    places = np.minimum(np.arange(chunks * size), count - 1).reshape(chunks, size)
    # Boxes that need the same integrator go together, since a chunk runs all that any needs.
    need = jax.vmap(share_outside)(jax.lax.stop_gradient(members[0]))
    order = jnp.argsort(need, descending=True)
    results = scan(lambda _, i: (None, jax.vmap(function)(take(members, i))), None, order[places])
    rank = jnp.zeros_like(order).at[order].set(np.arange(count, dtype=order.dtype))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[rank], results[1])


def _one(num_draws: int, words: jax.Array, member: Member) -> _Found:
    return log_probability(*member, words, num_draws)[:2]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_probabilities(num_draws: int, words: jax.Array, members: Member) -> _Found:
    """Values and standard errors, along the first axis of `members`."""
    return _in_chunks(functools.partial(_one, num_draws, words), members, num_draws)


@log_probabilities.defjvp
@own_arithmetic
def _log_probabilities_jvp(
    num_draws: int, primals: tuple[jax.Array, Member], tangents: tuple[jax.Array, Member]
) -> tuple[_Found, _Found]:
    words, members = primals
    one = jax.value_and_grad(functools.partial(_one, num_draws, words), has_aux=True)
    (value, error), gradient = _in_chunks(one, members, num_draws)
    terms = jax.tree.map(lambda a, b: (a * b).reshape(len(a), -1).sum(1), gradient, tangents[1])
    return (value, error), (sum(jax.tree.leaves(terms)), jnp.zeros_like(error))
