"""The log density of a batch. A model wants it at every gradient, so it avoids preparing."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, jit, namespace, select
from jax_lin_ess._numerics.loops import only_if
from jax_lin_ess._numerics.tracing import (
    NEVER,
    fetched,
    is_concrete,
    possibly,
    surely,
    without_tangents,
)
from jax_lin_ess.distribution import from_problem, unwrap
from jax_lin_ess.numpyro.batch import Batch, at_points, over
from jax_lin_ess.numpyro.fields import field_of
from jax_lin_ess.numpyro.unprepared import (
    blank_mean,
    constraints_only,
    is_definite,
    is_separable,
    is_singular,
    meets,
    typed,
    unconstrained,
)
from jax_lin_ess.prepare.membership import contains, point_error
from jax_lin_ess.prepare.prepared import Dense
from jax_lin_ess.prepare.problem import Problem, rounding_of
from jax_lin_ess.prepare.routes import prepare, prepare_in_static_shapes
from jax_lin_ess.probability.cdf import LEAST_DRAWS
from jax_lin_ess.probability.density import density_at, log_normaliser
from jax_lin_ess.probability.frame import Frame, Moving, frame_of, moving_parts, stored_frame
from jax_lin_ess.probability.lattice import integral_key, member_keys
from jax_lin_ess.probability.plain import plain_frame
from jax_lin_ess.sparse.independent import deviations, separable


def _only_mean_moves(member: Batch) -> bool:
    problem = member.problem
    rest = dataclasses.replace(problem, mean=blank_mean(problem))
    return member.start is None and is_concrete(rest) and not is_concrete(problem)


def _is_full_rank(batch: Batch, dtype: np.dtype) -> bool:
    cov = batch.problem.cov
    return cov.can_be_improper or (is_concrete(cov) and not possibly(is_singular(batch, dtype)))


def _prepared_cheaply(member: Batch, dtype: np.dtype) -> Dense:
    """If only the mean is traced, the rest is prepared once, while tracing."""
    problem, start = member.problem, member.start
    rest = dataclasses.replace(problem, mean=blank_mean(problem))
    if not _only_mean_moves(member):
        return unwrap(from_problem(problem, dtype, start))
    if surely(is_definite(unconstrained(rest), dtype)):
        start = fetched(from_problem(constraints_only(rest), dtype, None).start)
    return prepare(problem, rounding_of(problem), dtype, start)


class _Normalised(NamedTuple):
    problem: Problem
    frame: Frame
    normaliser: Array  # NaN if the problem has no density
    dist: Dense | None  # unless the problem is known to be plain
    plain: Array


def _normalised(effort: int, dtype: np.dtype, moving: Moving, member: Batch) -> _Normalised:
    problem, rounding = typed(member.problem, dtype), rounding_of(member.problem)
    values, plain = without_tangents(problem), NEVER
    prepared = functools.partial(_prepared_cheaply, member, dtype)
    if problem.cov.array.shape[-1] == len(problem.mean) and not _only_mean_moves(member):
        frame, plain = plain_frame(fetched(values), rounding.after_cast(dtype))
    if surely(plain):
        dist, ok = None, plain
    elif not possibly(plain):
        dist = without_tangents(prepared())
        frame, ok = frame_of(dist), dist.ok
    else:
        given = without_tangents(member)

        def padded() -> Dense:
            return prepare_in_static_shapes(given.problem, rounding, dtype, given.start)

        blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(padded))
        dist = only_if(~plain, padded, blank)
        frame, ok = select(plain, frame, stored_frame(dist)), plain | dist.ok
    normaliser = log_normaliser(effort, problem, frame, moving, member.key_data, prepared)
    return _Normalised(
        problem, frame, namespace(normaliser).where(ok, normaliser, np.nan), dist, plain
    )


def _density(moving: Moving, error: float, member: _Normalised, x: Array) -> Array:
    (problem, frame, normaliser, dist, plain), point = member, without_tangents(x)
    inside = meets(without_tangents(problem), point, error)
    if dist is not None:
        inside = jnp.where(plain, inside, contains(dist, point, error))
    value = density_at(moving, True, problem, frame, normaliser, x, inside)
    return jnp.where(jnp.isnan(normaliser), np.nan, value)


@jit
def _separable_density(problem: Problem, x: Array, error: float) -> Array:
    each = separable(deviations(problem.cov.array), problem.mean, *problem.bounds())
    inside = (
        meets(problem, x, error) & (~each.pinned | (abs(x - each.mode) <= error * abs(x))).all()
    )
    value = jnp.where(inside, each.log_density(jnp.where(inside, x, each.mode)), -np.inf)
    return jnp.where((each.feasible & (x == x)).all(), value, np.nan)


def log_density(batch: Batch, dtype: np.dtype, num_draws: int, x: Array) -> Array:
    """The members share the effort. Their errors are independent, so the sum's stays the same."""
    count, rank, error = math.prod(batch.shape), batch.rank, point_error(x, dtype)
    effort = max(num_draws // max(count, 1), min(num_draws, LEAST_DRAWS))
    x = x.astype(dtype)
    if batch.fields:
        fields = over(field_of, rank, batch)
        return at_points(lambda field, x: field.log_density(x, error), rank, fields, x)
    problem = typed(batch.problem, dtype)
    if is_separable(problem):
        return at_points(functools.partial(_separable_density, error=error), rank, problem, x)
    keys = member_keys(integral_key(fetched(batch.key_data).ravel()), count)
    batch, moving = (
        batch._replace(key_data=keys.reshape(*batch.shape, 2)),
        moving_parts(problem, _is_full_rank(batch, dtype), True),
    )
    members = over(functools.partial(_normalised, effort, dtype, moving), rank, batch)
    return at_points(functools.partial(_density, moving, error), rank, members, x)
