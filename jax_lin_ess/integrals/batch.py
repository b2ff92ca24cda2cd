"""Many integrals, a few at a time, each with its own gradient.

Reverse mode through the whole batch would store every draw of every box. Here a chunk's draws are
used at once, and only the gradients are kept.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.integrals.box import Box
from jax_lin_ess.integrals.weights import Mean
from jax_lin_ess.numerics.arrays import Array, namespace, own_arithmetic, shared, take
from jax_lin_ess.numerics.batching import max_over_batch
from jax_lin_ess.numerics.loops import scan, switch

T = TypeVar("T")
Integrator: TypeAlias = Callable[[Box, jax.Array, jax.Array], Mean]
"""Of a box, the number of one of its parts, and the words of a key."""

CHUNK_POINTS = 2**15
"""Draws, or nodes of quadrature, of all the integrals that are worked on together."""


def _own_words(words: Array, task: Array) -> Array:
    return words + task * (np.arange(len(words)) == len(words) - 1)


def _in_chunks(
    function: Callable[[Box, jax.Array, jax.Array], T],
    points: int,
    boxes: Box,
    wanted: jax.Array,
    words: jax.Array,
) -> T:
    count, parts = wanted.shape
    size = -(-count // -(-count // max(CHUNK_POINTS // points, 1)))
    order = jnp.argsort(~wanted.ravel()).astype(np.int32)
    tasks = jnp.pad(order, (0, -len(order) % size), constant_values=len(order)).reshape(-1, size)

    @jax.jit
    def run(tasks: jax.Array) -> T:
        member, part = jax.lax.div(tasks, np.int32(parts)), jax.lax.rem(tasks, np.int32(parts))
        keys = _own_words(words, tasks.astype(np.uint32)[:, None])
        return jax.vmap(function)(take(boxes, member), part, keys)

    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), run.eval_shape(tasks[0]))

    def chunk(_: None, given: tuple[jax.Array, jax.Array]) -> tuple[None, T]:
        return None, switch(given[0], [lambda: blank, lambda: run(given[1])])

    needed = np.arange(0, len(order), size, dtype=np.int32) < max_over_batch(
        wanted.sum(dtype=np.int32)
    )
    rank = jnp.zeros_like(order).at[order].set(np.arange(len(order), dtype=np.int32))

    def placed(leaf: jax.Array) -> jax.Array:
        leaf = leaf.reshape(-1, *leaf.shape[2:])[rank.reshape(count, parts)]
        return jnp.where(wanted.reshape(count, parts, *[1] * (leaf.ndim - 2)), leaf, 0)

    return jax.tree.map(placed, scan(chunk, None, (shared(needed), tasks))[1])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _integrate_each(
    integrator: Integrator, points: int, boxes: Box, wanted: jax.Array, words: jax.Array
) -> Mean:
    return _in_chunks(integrator, points, boxes, wanted, words)


@_integrate_each.defjvp
@own_arithmetic
def _integrate_each_jvp(
    integrator: Integrator,
    points: int,
    primals: tuple[Box, jax.Array, jax.Array],
    tangents: tuple[Box, jax.Array, jax.Array],
) -> tuple[Mean, Mean]:
    def value(box: Box, part: jax.Array, words: jax.Array) -> tuple[jax.Array, Mean]:
        found = integrator(box, part, words)
        return found.log_value, found

    gradient, found = _in_chunks(jax.grad(value, has_aux=True), points, *primals)
    terms = jax.tree.map(
        lambda g, t: (g * t[:, None]).reshape(*g.shape[:2], -1).sum(2), gradient, tangents[0]
    )
    zero = jnp.zeros_like(found.error)
    return found, Mean(sum(jax.tree.leaves(terms), zero), zero, zero)


def integrate_each(
    integrator: Integrator, points: int, boxes: Box, wanted: Array, words: Array
) -> Mean:
    """The `wanted` parts, `(boxes, parts)`, each with random numbers of its own. The others are
    zero. One integral takes about so many `points`."""
    if namespace(wanted) is jnp:
        return _integrate_each(integrator, points, boxes, wanted, words)
    found = np.zeros((len(Mean._fields), *wanted.shape), boxes.low.dtype)
    for task in np.flatnonzero(wanted):
        member, part = divmod(int(task), wanted.shape[1])
        own = _own_words(words, shared(np.array(task, np.uint32)))
        found[:, member, part] = integrator(
            take(boxes, member), shared(np.array(part, np.int32)), own
        )
    return Mean(*found)
