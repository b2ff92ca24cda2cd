"""The log probabilities of a batch of polytopes.

One compiled integrator serves each polytope, each part of its complement, and each of its faces.
They differ only in their limits.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jax_lin_ess._numerics.arrays import (
    MANY_ROUNDINGS,
    Array,
    epsilon,
    namespace,
    own_arithmetic,
    row,
    rsqrt,
    where,
)
from jax_lin_ess._numerics.fusion import stage
from jax_lin_ess._numerics.tasks import Tasks, run_tasks
from jax_lin_ess._numerics.tracing import nonzero_tangents, or_numpy, without_tangents
from jax_lin_ess._numerics.truncated import FAR, NO_DENSITY
from jax_lin_ess.prepare.perturbation import is_zero
from jax_lin_ess.probability.lattice import Mean, member_keys, task_key
from jax_lin_ess.probability.near_one import (
    SELDOM,
    blended,
    bounds_of_part,
    fading,
    is_seldom_left,
    with_rounding,
)
from jax_lin_ess.probability.polytope import Polytope, face
from jax_lin_ess.probability.sequential import Integrand, Method, integrate
from jax_lin_ess.probability.sites import Sites
from jax_lin_ess.probability.union import chance_beyond

A = TypeVar("A")

MOST_PARTS = 32
"""Each part of a complement has a fit of its own, at a cubic cost. More limits are sampled as one
union."""

DRAWS_A_LIMIT, ENOUGH_DRAWS = 1024, 2**15
"""The least effort for that union, which keeps its chance within 2%."""

IN_TAIL, MISSED = 0.05, 0.02
"""A limit is in a tail if the log probability's slope in it is under the first, for each standard
deviation. Its face is believed if that differs from the slope by the second. Each fades out or in
as far as twice its value."""

MOST_FACES, FACE_DRAWS = 128, 1024
"""With more limits than this their faces are not integrated. A face gets no more draws than
this."""


class Batch(NamedTuple):
    """Every array has a first axis for the members."""

    integrand: Integrand
    rows: Array  # the polytope's, where its Gaussian function is a standard normal
    log_whole: Array  # the integral without limits


def _of_part(method: Method, given: tuple[Integrand, Array], part: Array) -> Array:
    (polytope, sites, *flags), key = given
    bounds, crossed = bounds_of_part(polytope.bounds, part)
    sites = Sites(*(where(part == 0, site, 0) for site in sites))
    integrand = Integrand(polytope._replace(bounds=bounds), sites, *flags)
    return namespace(key).stack(integrate(method, integrand, crossed, task_key(key, part)))


def _of_union(num_draws: int, given: tuple[Array, Array, Array], _: Array) -> Array:
    (normals, depths, key), xp = given, namespace(given[1])
    normals = xp.stack([-normals, normals], 1).reshape(len(depths), -1)
    return xp.stack(chance_beyond(normals, depths, ~key, num_draws))


def _means(
    function: Callable[[A, Array], Array], num_draws: int, members: A, wanted: Array
) -> Mean:
    tasks = Tasks(function, len(Mean._fields), wanted.shape[1], num_draws)
    found = run_tasks(tasks, members, wanted)
    return Mean(found[..., 0], *without_tangents((found[..., 1], found[..., 2])))


@or_numpy
@functools.partial(jax.jit, static_argnums=0)
def _estimate(method: Method, batch: Batch, keys: Array) -> Mean:
    xp, polytope = namespace(keys), batch.integrand.polytope
    unit = rsqrt(where(polytope.bounded, (batch.rows[..., :-1] ** 2).sum(-1), 1))
    normals = batch.rows[..., :-1] * unit[..., None]
    depths = stage(polytope._replace(rows=batch.rows).room(unit).reshape(len(unit), -1))
    maybe, sure = is_seldom_left(*without_tangents((depths, normals)))
    whole, counted, limits = ~sure[:, None], maybe[:, None], depths.shape[1]
    of_part, members = functools.partial(_of_part, method), (batch.integrand, keys)

    if limits <= MOST_PARTS:
        parts = counted & (depths < NO_DENSITY)
        found = _means(of_part, method.num_draws, members, xp.concatenate([whole, parts], 1))
        outside = jax.tree.map(lambda leaf: leaf[:, 1:], found)
        outside = outside._replace(log_value=outside.log_value - batch.log_whole[:, None])
    else:
        found, parts = _means(of_part, method.num_draws, members, whole), counted
        effort = max(method.num_draws, min(DRAWS_A_LIMIT * limits, ENOUGH_DRAWS))
        outside = _means(
            functools.partial(_of_union, effort), effort, (normals, depths, keys), parts
        )
    inside = jax.tree.map(lambda leaf: leaf[:, 0], found)
    mass = inside.log_value - batch.log_whole
    share = stage(where(maybe, fading(where(sure, 0, -mass / SELDOM - 1)), 0))
    found = blended(
        inside if method.relative else inside._replace(log_value=mass), outside, parts, share
    )
    value = found.log_value + share * batch.log_whole if method.relative else found.log_value
    return with_rounding(found._replace(log_value=value))


def _of_face(method: Method, given: tuple[Integrand, Array], limit: Array) -> Array:
    (polytope, _, *flags), key = given

    bound = row(polytope.bounds.ravel(), limit)
    flat, constant = face(
        polytope, limit >> 1, where(bound < FAR, where(limit & 1 == 1, bound, -bound), 0)
    )
    integrand = Integrand(flat, Sites(*jnp.zeros_like(flat.bounds.T)), *flags)
    found = integrate(method, integrand, jnp.int32(-1), task_key(key ^ 0x55555555, limit))
    return jnp.stack(found._replace(log_value=found.log_value + constant))


def _missed_slopes(
    method: Method, batch: Batch, keys: Array, value: Array, slope: Polytope
) -> Array:
    """What `slope` lacks in each limit, if it is in a tail, where no draw comes near it.

    The true slope is the density at the limit, times the probability of the rest given it.
    """
    polytope, log_integral = (
        batch.integrand.polytope,
        value if method.relative else value + batch.log_whole,
    )
    slopes = slope.bounds.reshape(len(value), -1)
    size = abs(slopes) * jnp.repeat(
        jnp.sqrt((polytope.rows[..., :-1] ** 2).sum(-1) + 1 / FAR), 2, -1
    )
    wanted = (size < 2 * IN_TAIL) & (polytope.bounds.reshape(size.shape) < FAR)
    wanted &= (epsilon(value) * abs(log_integral) < MISSED / MANY_ROUNDINGS)[:, None]
    method = method._replace(num_draws=min(method.num_draws, FACE_DRAWS), turning=False)
    of_face = functools.partial(_of_face, method)
    logs = _means(of_face, method.num_draws, (batch.integrand, keys), wanted).log_value
    true = jnp.exp(jnp.where(wanted, logs - log_integral[:, None], 0))
    near = abs(slopes - true) < 2 * MISSED * true
    miss = jnp.where(near, abs(slopes / jnp.where(near, true, 1) - 1) / MISSED, 2)
    return jnp.where(
        wanted, fading(size / IN_TAIL - 1) * (1 - fading(miss - 1)) * (true - slopes), 0
    )


class Limits(NamedTuple):
    """The limits as the caller gave them, in the order of `depths_of`."""

    given: Array  # growing as the region does
    rates: Array  # at which they move the polytope's


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_faces(method: Method, batch: Batch, keys: Array, limits: Limits) -> Mean:
    return _estimate(method, batch, keys)


@own_arithmetic
def _with_faces_jvp(
    method: Method, primals: tuple[Batch, Array, Limits], tangents: tuple[Batch, Array, Limits]
) -> tuple[Mean, Mean]:
    (batch, keys, limits), (leaves, structure) = primals, jax.tree.flatten(primals[0])
    changes = nonzero_tangents(enumerate(jax.tree.leaves(tangents[0])))
    moving = {i: leaves[i] for i in changes}

    def whole(moving: dict[int, Array], others: list[Array]) -> Batch:
        return jax.tree.unflatten(structure, [moving.get(i, leaf) for i, leaf in enumerate(others)])

    def estimate(moving: dict[int, Array]) -> Mean:
        return _estimate(method, whole(moving, leaves), keys)

    if is_zero(tangents[2].given):
        return jax.jvp(estimate, (moving,), (changes,))
    found, pull_back = jax.vjp(estimate, moving)
    zero = jnp.zeros_like(found.log_value)
    (gradient,) = pull_back(Mean(zero + 1, zero, zero))
    slope = whole(gradient, [jnp.zeros_like(leaf) for leaf in leaves]).integrand.polytope
    missed = _missed_slopes(method, batch, keys, found.log_value, slope) * limits.rates
    terms = [missed * tangents[2].given, *(gradient[i] * changes[i] for i in changes)]
    return found, Mean(sum((t.reshape(len(t), -1).sum(1) for t in terms), zero), zero, zero)


_with_faces.defjvp(_with_faces_jvp, symbolic_zeros=True)


def log_probabilities(
    method: Method, batch: Batch, key: Array, limits: Limits | None = None
) -> Mean:
    """Each member has random numbers of its own. `key` is from `integral_key`. With `limits`, the
    slope in one of them is right in relative terms, however far in a tail it lies."""
    keys = member_keys(key, len(batch.log_whole))
    if limits is None or limits.given.shape[1] > MOST_FACES:
        return _estimate(method, batch, keys)
    return _with_faces(method, batch, keys, limits)
