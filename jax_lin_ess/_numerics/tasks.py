"""Many calls of a scalar function, a chunk at a time, each with its gradient.

Reverse mode through the loop would keep every intermediate of every call, or else make each call
twice. Here a call's gradient is taken as it passes, and only that is kept.

The loop is a primitive, and is traced only when it is lowered. A `custom_jvp` would be traced both
with and without the gradient, and again by each `vmap`. Here a `vmap` just adds tasks.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jax_lin_ess._numerics.arrays import Array, namespace, own_arithmetic, row, shared, take, where
from jax_lin_ess._numerics.loops import even_part, max_over_batch, scan, switch, varying_like
from jax_lin_ess._numerics.platforms import Platform

A = TypeVar("A")

CHUNK_POINTS = 2**15
"""Of all the tasks that a CPU works on together."""

COPIES = 6, 20
"""Of a point's numbers, that a task holds at once, without and with its gradient. A point has about
as many as the longest axis of its member."""

VECTOR = 8
"""A large chunk is a multiple of this, so that no kernel needs a second loop for what is left."""

ALONE_ON_CPU = 2**11
"""There a task of so many points is as quick alone, and is then traced without a `vmap`."""


class Tasks(NamedTuple, Generic[A]):
    """Part `i` of a member is `function(member, i)`: a vector, with a derivative in its first
    entry."""

    function: Callable[[A, Array], Array]  # it closes over no array
    length: int  # of that vector
    parts: int
    points: int  # that one call works on


class _Job(NamedTuple):
    tasks: Tasks[object]
    structure: jax.tree_util.PyTreeDef
    moving: tuple[int, ...]  # the leaves whose gradient is appended to the result
    skips: bool


def _members(leaves: list[jax.Array]) -> Callable[[jax.Array], list[jax.Array]]:
    """From some members' indices to their leaves. All but integers lie in one table, since each
    gather is a kernel."""
    flat = [leaf.reshape(len(leaf), -1) for leaf in leaves if leaf.dtype.kind in "bf"]
    table = jnp.concatenate(flat, 1, dtype=leaves[0].dtype)
    ends = np.cumsum([part.shape[1] for part in flat])[:-1]

    def at(index: jax.Array) -> list[jax.Array]:
        parts = iter(jnp.split(table.at[index].get(mode="clip"), ends, 1))
        return [
            next(parts).astype(leaf.dtype).reshape(len(index), *leaf.shape[1:])
            if leaf.dtype.kind in "bf"
            else leaf.at[index].get(mode="clip")
            for leaf in leaves
        ]

    return at


def _one(job: _Job, own: list[jax.Array], part: jax.Array) -> jax.Array:
    def value(moving: dict[int, jax.Array]) -> tuple[jax.Array, jax.Array]:
        given = jax.tree.unflatten(job.structure, [moving.get(i, a) for i, a in enumerate(own)])
        found = job.tasks.function(given, part)
        return found[0], found

    if not job.moving:
        return value({})[1]
    gradient, found = jax.grad(value, has_aux=True)({i: own[i] for i in job.moving})
    return jnp.concatenate([found, *(gradient[i].ravel() for i in job.moving)])


def _length(job: _Job, leaves: Sequence[jax.Array | jax.core.ShapedArray]) -> int:
    return job.tasks.length + sum(math.prod(leaves[i].shape[1:]) for i in job.moving)


def _result(
    wanted: jax.core.ShapedArray, *leaves: jax.core.ShapedArray, job: _Job
) -> jax.core.ShapedArray:
    return leaves[0].update(shape=(*wanted.shape, _length(job, leaves)), weak_type=False)


def _chunk_size(job: _Job, platform: Platform | None, leaves: Sequence[jax.Array]) -> int:
    members, points = len(leaves[0]), job.tasks.points
    if platform and not platform.is_cpu:
        width = max(max(leaf.shape[1:], default=1) for leaf in leaves)
        most = platform.fitting(COPIES[bool(job.moving)] * points * width, leaves[0].dtype)
        return even_part(members * job.tasks.parts, most)
    if points >= (ALONE_ON_CPU if platform else CHUNK_POINTS):
        return 1
    size = even_part(members, CHUNK_POINTS // points)
    return size + -size % VECTOR if size > 4 * VECTOR else size


@own_arithmetic
def _in_chunks(
    wanted: jax.Array, *leaves: jax.Array, job: _Job, platform: Platform | None = None
) -> jax.Array:
    """The `platform` is not yet known when a second derivative is traced."""
    members, length = len(wanted), _length(job, leaves)
    wanted, *arrays = map(jnp.asarray, (wanted, *leaves))
    if not members:
        return jnp.zeros((*wanted.shape, length), leaves[0].dtype)
    size = _chunk_size(job, platform, leaves)
    spare, sorts = -wanted.size % size, job.skips and size > 1
    places = order = shared(np.arange(wanted.size + spare, dtype=np.int32))
    if sorts:
        places = varying_like(places, lambda: wanted)
        order = jax.lax.sort_key_val(~jnp.pad(wanted.ravel(), (0, spare)), places)[1]

    one, at = functools.partial(_one, job), _members(arrays) if size > 1 else None

    def run(chunk: jax.Array) -> jax.Array:
        member, part = (f(chunk, np.int32(job.tasks.parts)) for f in (jax.lax.div, jax.lax.rem))
        if at:
            return jax.vmap(one)(at(member), part)
        return one([row(a, member[0]) if members > 1 else a[0] for a in arrays], part[0])[None]

    def step(_: None, chunk: jax.Array) -> tuple[None, jax.Array]:
        if not job.skips:
            return None, run(chunk)

        needed = max_over_batch(row(wanted.ravel(), chunk[0]).astype(np.int32))
        return None, switch(
            needed, [lambda: jnp.zeros((size, length), leaves[0].dtype), lambda: run(chunk)]
        )

    found = scan(step, None, order.reshape(-1, size))[1].reshape(-1, length)
    if sorts:
        found = jax.vmap(row, (None, 0))(found, jax.lax.sort_key_val(order, places)[1])
    found = where(wanted.reshape(-1, 1), found[: wanted.size], 0)
    return found.reshape(*wanted.shape, length)


@own_arithmetic
def _jvp(
    primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...], job: _Job
) -> tuple[jax.Array, jax.Array]:
    changes = {i: t for i, t in enumerate(tangents[1:]) if not isinstance(t, ad.Zero)}
    if job.moving:

        def whole(moving: dict[int, jax.Array]) -> jax.Array:
            return _in_chunks(
                primals[0], *(moving.get(i, a) for i, a in enumerate(primals[1:])), job=job
            )

        return jax.jvp(whole, ({i: primals[1 + i] for i in changes},), (changes,))
    found, length = _TASKS.bind(*primals, job=job._replace(moving=tuple(changes))), job.tasks.length
    change = jnp.concatenate([t.reshape(len(t), 1, -1) for t in changes.values()], -1)
    return found[..., :length], jnp.pad(
        (found[..., length:] * change).sum(-1, keepdims=True), ((0, 0), (0, 0), (0, length - 1))
    )


def _batched(
    given: tuple[jax.Array, ...], axes: tuple[int | None, ...], job: _Job
) -> tuple[jax.Array, int]:
    count = next(a.shape[axis] for a, axis in zip(given, axes, strict=True) if axis is not None)
    given = tuple(
        batching.bdim_at_front(a, axis, count) for a, axis in zip(given, axes, strict=True)
    )
    found = _TASKS.bind(
        *(
            jnp.broadcast_to(a, (count, *a.shape[1:])).reshape(count * a.shape[1], *a.shape[2:])
            for a in given
        ),
        job=job,
    )
    return found.reshape(count, given[0].shape[1], *found.shape[1:]), 0


def _lowered(name: str, *given: jax.Array, job: _Job) -> jax.Array:
    return _in_chunks(*given, job=job, platform=Platform.named(name))


_TASKS = Primitive("jax_lin_ess_tasks")
_TASKS.def_impl(jax.jit(_in_chunks, static_argnames="job"))
_TASKS.def_abstract_eval(_result)
mlir.register_lowering(_TASKS, mlir.lower_fun(functools.partial(_lowered, "other"), False))
mlir.register_lowering(_TASKS, mlir.lower_fun(functools.partial(_lowered, "cpu"), False), "cpu")
ad.primitive_jvps[_TASKS] = _jvp
batching.primitive_batchers[_TASKS] = _batched


def run_tasks(tasks: Tasks[A], members: A, wanted: Array | None = None) -> Array:
    """Of shape `(members, parts, length)`, and zero unless `wanted`. The first leaf of `members`
    has the result's type."""
    leaves, structure = jax.tree.flatten(members)
    skips, shape = wanted is not None, (len(leaves[0]), tasks.parts)
    wanted = shared(np.ones(shape, bool)) if wanted is None else wanted
    if any(namespace(leaf) is jnp for leaf in (wanted, *leaves)):
        given = varying_like([wanted, *leaves], lambda: ())
        return _TASKS.bind(*given, job=_Job(tasks, structure, (), skips))  # type: ignore[arg-type]
    found = np.zeros((*shape, tasks.length), leaves[0].dtype)
    for member, part in np.argwhere(wanted):
        found[member, part] = tasks.function(
            take(members, member), shared(np.array(part, np.int32))
        )
    return shared(found)
