"""The log probabilities of boxes or polytopes, by whichever integrator suits them.

Points inside a box that is seldom left would never see it left. There the chance of leaving is
computed instead: the sum, over the bounds, of the chance that this is the last one broken.

A batch is integrated a chunk at a time, each box with its own gradient. Reverse mode through the
whole batch would store every draw of every box.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import (
    Array,
    epsilon,
    jit,
    namespace,
    own_arithmetic,
    shared,
    take,
)
from jax_lin_ess._numerics.linalg import cholesky
from jax_lin_ess._numerics.loops import max_over_batch, scan, switch
from jax_lin_ess._numerics.tracing import without_tangents
from jax_lin_ess._numerics.truncated import FAR, NO_DENSITY, log_between
from jax_lin_ess.probability.box import Box, log_tail, widened
from jax_lin_ess.probability.ghk import chance_inside
from jax_lin_ess.probability.lattice import Mean
from jax_lin_ess.probability.quadrature import MOST_DIMENSIONS, NODES, TOLERANCE, log_small_box
from jax_lin_ess.probability.union import chance_beyond

T = TypeVar("T")
Integrator: TypeAlias = Callable[[Box, jax.Array, jax.Array], Mean]
"""Of a box, the number of one of its parts, and the words of a key."""

CHUNK_POINTS = 2**15
"""Draws, or nodes of quadrature, of all the integrals that are worked on together."""


def _own_key(key_data: Array, task: Array) -> Array:
    return key_data + task * (np.arange(len(key_data)) == len(key_data) - 1)


def _in_chunks(
    function: Callable[[Box, jax.Array, jax.Array], T],
    points: int,
    boxes: Box,
    wanted: jax.Array,
    key_data: jax.Array,
) -> T:
    count, parts = wanted.shape
    size = -(-count // -(-count // max(CHUNK_POINTS // points, 1)))
    order = jnp.argsort(~wanted.ravel()).astype(np.int32)
    tasks = jnp.pad(order, (0, -len(order) % size), constant_values=len(order)).reshape(-1, size)

    @jax.jit
    def run(tasks: jax.Array) -> T:
        member, part = jax.lax.div(tasks, np.int32(parts)), jax.lax.rem(tasks, np.int32(parts))
        keys = _own_key(key_data, tasks.astype(np.uint32)[:, None])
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
    integrator: Integrator, points: int, boxes: Box, wanted: jax.Array, key_data: jax.Array
) -> Mean:
    return _in_chunks(integrator, points, boxes, wanted, key_data)


@_integrate_each.defjvp
@own_arithmetic
def _integrate_each_jvp(
    integrator: Integrator,
    points: int,
    primals: tuple[Box, jax.Array, jax.Array],
    tangents: tuple[Box, jax.Array, jax.Array],
) -> tuple[Mean, Mean]:
    def value(box: Box, part: jax.Array, key_data: jax.Array) -> tuple[jax.Array, Mean]:
        found = integrator(box, part, key_data)
        return found.log_value, found

    gradient, found = _in_chunks(jax.grad(value, has_aux=True), points, *primals)
    terms = jax.tree.map(
        lambda g, t: (g * t[:, None]).reshape(*g.shape[:2], -1).sum(2), gradient, tangents[0]
    )
    zero = jnp.zeros_like(found.error)
    return found, Mean(sum(jax.tree.leaves(terms), zero), zero, zero)


def integrate_each(
    integrator: Integrator, points: int, boxes: Box, wanted: Array, key_data: Array
) -> Mean:
    """The `wanted` parts, `(boxes, parts)`, each with random numbers of its own. The others are
    zero. One integral takes about so many `points`."""
    if namespace(wanted) is jnp:
        return _integrate_each(integrator, points, boxes, wanted, key_data)
    found = np.zeros((len(Mean._fields), *wanted.shape), boxes.low.dtype)
    for task in np.flatnonzero(wanted):
        member, part = divmod(int(task), wanted.shape[1])
        own = _own_key(key_data, shared(np.array(task, np.uint32)))
        found[:, member, part] = integrator(
            take(boxes, member), shared(np.array(part, np.int32)), own
        )
    return Mean(*found)


SELDOM = 0.1
"""If the chances of breaking each bound add up to less, the chance of leaving is what is estimated.
Up to twice this the two estimates are blended, so that the value has no step."""

RARE = {"float32": 1e-2, "float64": 1e-5}
"""The same for quadrature, which is accurate enough to go further."""

MOST_PARTS = 32
"""Each part has a fit of its own, at a cubic cost. More bounds are sampled as one union."""

DRAWS_A_BOUND, ENOUGH_DRAWS = 1024, 2**15
"""The least effort for that union, which keeps its chance within 2%."""

ROUNDINGS = 8
"""Of the value, which are added to its error."""


def _part(box: Box, part: Array) -> Box:
    """Part 0 is the box. The others start with the broken variable, and free those before it."""
    xp = namespace(box.low)
    n, upper, index = len(box.low), part & 1 == 0, np.arange(len(box.low), dtype=np.int32)
    first = xp.maximum(part - 1, 0) >> 1
    free = first + index >= n
    turn = (index == xp.where(free, index - n, index)[:, None] + first).astype(box.low.dtype)
    low, high, broken = turn @ box.low, turn @ box.high, (part > 0) & (index == 0)
    return Box(
        xp.where(broken & upper, high, xp.where(broken | free, -FAR, low)),
        xp.where(broken & ~upper, low, xp.where(broken | free, FAR, high)),
        turn @ box.correlation @ turn.T,
    )


@jit
def _by_quadrature(box: Box, part: Array, key_data: Array) -> Mean:
    value = log_small_box(_part(box, part))
    return Mean(value, jnp.full_like(value, TOLERANCE[value.dtype.name] / 10), jnp.ones_like(value))


def _by_draws(num_draws: int, box: Box, part: Array, key_data: Array) -> Mean:
    return chance_inside(box if box.extra else _part(box, part), key_data, num_draws)


def _as_union(num_draws: int, box: Box, part: Array, key_data: Array) -> Mean:
    normals = box.intervals().rows @ cholesky(box.correlation)
    normals = namespace(key_data).stack([-normals, normals], 1).reshape(-1, len(box.low))
    return chance_beyond(normals, box.depths(), key_data, num_draws)


def _fading(t: Array) -> Array:
    """From one at zero to zero at one, with three continuous derivatives."""
    xp = namespace(t)
    t = xp.where(t > 0, xp.where(t < 1, t, 1), 0)
    return 1 - t**4 * (35 - t * (84 - t * (70 - 20 * t)))


def _blended(boxes: Box, key_data: Array, num_draws: int) -> Mean:
    xp = namespace(boxes.low)
    n, depths = boxes.low.shape[1], boxes.depths()
    bound, exact = xp.exp(log_tail(depths)).sum(1), n <= MOST_DIMENSIONS and not boxes.extra
    integrator: Integrator
    if exact:
        share = (bound < RARE[bound.dtype.name]).astype(bound.dtype)
        integrator, points = _by_quadrature, (2 * NODES) ** (n - 1)
    else:
        share = _fading(bound / SELDOM - 1)
        integrator, points = functools.partial(_by_draws, num_draws), num_draws
    whole, parts = share[:, None] < 1, (share[:, None] > 0) & (depths < NO_DENSITY)
    if boxes.extra or 2 * n > MOST_PARTS:
        parts = parts.any(1, keepdims=True)
        effort = max(num_draws, min(DRAWS_A_BOUND * depths.shape[1], ENOUGH_DRAWS))
        inside = integrate_each(integrator, points, boxes, whole, key_data)
        outside = integrate_each(
            functools.partial(_as_union, effort), effort, boxes, parts, ~key_data
        )
    else:
        inside = integrate_each(integrator, points, boxes, xp.hstack([whole, parts]), key_data)
        outside = jax.tree.map(lambda leaf: leaf[:, 1:], inside)
    chances = xp.where(parts, xp.exp(outside.log_value), 0)
    value = (1 - share) * inside.log_value[:, 0] + share * xp.log1p(-chances.sum(1))
    outside_error = without_tangents(chances * outside.error)
    most = outside_error.max(1, keepdims=True) + xp.finfo(outside_error.dtype).tiny
    outside_error = xp.linalg.norm(outside_error / most, axis=1) * most[:, 0] / (1 - chances.sum(1))
    # A chance comes from its logarithm, which is half a square, and has the rounding of that.
    logs = xp.where(chances > 0, abs(outside.log_value), 0)
    outside_error = outside_error + 2 * epsilon(logs) * without_tangents((chances * logs).sum(1))
    error = xp.hypot((1 - share) * inside.error[:, 0], share * outside_error)
    efficiency = xp.where(whole, inside.efficiency[:, :1], 1)[:, 0]
    return Mean(xp.where(value > 0, 0, value), error, efficiency)


def log_probabilities(boxes: Box, widths: Array, key_data: Array, num_draws: int) -> Mean:
    """Along the first axis. `widths` are `high - low`, to more digits than those have."""
    xp = namespace(widths)
    boxes, log_thinness = widened(boxes, widths)
    if widths.shape[1] == 1 and not boxes.extra:
        value = log_between(boxes.low[:, 0], boxes.high[:, 0])
        found = Mean(value, xp.zeros_like(value), xp.ones_like(value))
    else:
        found = _blended(boxes, key_data, num_draws)
    value = found.log_value + log_thinness
    error = found.error + ROUNDINGS * epsilon(value) * abs(value)
    return Mean(value, *without_tangents((error, found.efficiency)))
