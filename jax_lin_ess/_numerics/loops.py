"""Control flow that works inside a caller's `shard_map` and `vmap`, and loops for both backends.

Inside `shard_map` a value's type says over which devices it varies, and a loop's state must keep
its type. A state that starts as a constant would not, so it first takes the type of its successor.

Under `vmap`, control flow on a batched value runs every branch and masks every step. On the result
of `sum_over_batch` or `max_over_batch` it does not. Without a `vmap` those do nothing.
"""

import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, namespace, put, select, take
from jax_lin_ess._numerics.fusion import elementwise
from jax_lin_ess._numerics.tracing import is_concrete, without_tangents

T = TypeVar("T")
X = TypeVar("X")
Y = TypeVar("Y")

WORTH_COMPACTING = 0.7
"""Once less than this share of a batch is unfinished, copying it out costs less than masking."""


def varying_like(tree: T, other: Callable[[], object]) -> T:
    """`tree`, typed as varying wherever `other()` does. XLA removes the computation of that."""
    if not jax.sharding.get_abstract_mesh().manual_axes or not jax.tree.leaves(tree):
        return tree
    leaves = jax.lax.stop_gradient(jax.tree.leaves((tree, other())))
    probe = jnp.stack([jnp.any(leaf) for leaf in leaves]).any()
    return jax.tree.map(
        lambda leaf: jnp.where(True, leaf, probe.astype(jnp.result_type(leaf))), tree
    )


def while_loop(unfinished: Callable[[T], jax.Array], body: Callable[[T], T], state: T) -> T:
    start = varying_like(state, lambda: (unfinished(state), body(state)))
    return jax.lax.while_loop(unfinished, lambda s: varying_like(body(s), lambda: s), start)


def fori_loop(first: int | jax.Array, end: int | jax.Array, body: Callable[..., T], state: T) -> T:
    start = varying_like(state, lambda: (end, body(jnp.asarray(first), state)))
    return jax.lax.fori_loop(
        first, end, lambda i, s: varying_like(body(jnp.asarray(i), s), lambda: s), start
    )


def scan(
    body: Callable[[T, X], tuple[T, Y]], state: T, inputs: X, reverse: bool = False
) -> tuple[T, Y]:
    def step(state: T, given: X) -> tuple[T, Y]:
        new, output = body(state, given)
        return varying_like(new, lambda: state), output

    return jax.lax.scan(
        step, varying_like(state, lambda: body(state, take(inputs, 0))), inputs, reverse=reverse
    )


def _typed_alike(branches: Sequence[Callable[[], T]], *others: object) -> list[Callable[[], T]]:
    def typed(branch: Callable[[], T]) -> T:
        return varying_like(branch(), lambda: (others, [other() for other in branches]))

    return [functools.partial(typed, branch) for branch in branches]


def switch(index: jax.Array, branches: Sequence[Callable[[], T]]) -> T:
    return jax.lax.switch(index.astype(jnp.int32), _typed_alike(branches, index))


_ELSEWHERE_ONE = elementwise("elsewhere_one", lambda x: x, jnp.ones_like)


def only_if(wanted: jax.Array, compute: Callable[[], T], otherwise: T, brief: bool = False) -> T:
    """`compute()` where `wanted`. It is not run unless some member of a batch wants it, and not
    even traced if that is known. An accelerator runs a `brief` one anyway, as that takes less than
    to wait for the host."""
    wanted = without_tangents(wanted)
    if is_concrete(wanted):
        return compute() if wanted else otherwise
    blank = jax.tree.map(jnp.zeros_like, otherwise)
    index = max_over_batch(wanted.astype(jnp.int32))
    found = switch(_ELSEWHERE_ONE.bind(index) if brief else index, [lambda: blank, compute])
    return jax.tree.map(lambda new, old: jnp.where(wanted, new, old), found, otherwise)


def even_part(count: int, most: int) -> int:
    """The size of the fewest equal parts, of at `most` that size, that cover `count`."""
    return -(-count // -(-count // most))


def loop(xp: ModuleType, count: int, body: Callable[[int, T], T], state: T) -> T:
    if xp is jnp:
        return fori_loop(0, count, body, state)
    for index in range(count):
        state = body(index, state)
    return state


def iterate(unfinished: Callable[[T], Array], body: Callable[[T], T], state: T, limit: int) -> T:
    """Apply `body` to each problem until it is finished, at most `limit` times.

    All that `body` reads must be in `state`: the host drops finished problems from the batch.
    """
    busy = unfinished(state)
    if namespace(busy) is jnp:
        return while_loop(
            lambda carry: (carry[0] < limit) & unfinished(carry[1]),
            lambda carry: (carry[0] + 1, body(carry[1])),
            (np.int32(0), state),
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


def _over_batch(combine: Callable[[jax.Array, int], jax.Array]) -> Callable[[jax.Array], jax.Array]:
    function = jax.custom_batching.custom_vmap(lambda value: value)
    function.def_vmap(lambda size, batched, value: (function(combine(value, 0)), False))
    return function


sum_over_batch = _over_batch(jnp.sum)
max_over_batch = _over_batch(lambda value, axis: jnp.max(value, axis, initial=0))


def anywhere(busy: Array) -> Array:
    """Whether any member of a batch is. A loop on this needs no masks."""
    return busy if namespace(busy) is not jnp else max_over_batch(busy.astype(jnp.int32)) > 0
