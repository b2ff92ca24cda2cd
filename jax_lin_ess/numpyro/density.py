"""The log density of a batch. A model wants it at every gradient, so it avoids preparing."""

import dataclasses
import functools
import math

import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, jit, shared
from jax_lin_ess._numerics.loops import only_if
from jax_lin_ess._numerics.tracing import fetched, is_concrete, possibly, surely, without_tangents
from jax_lin_ess.distribution import from_problem, unwrap
from jax_lin_ess.numpyro.batch import Batch, at_points, over
from jax_lin_ess.numpyro.unprepared import (
    blank_mean,
    constraints_only,
    is_definite,
    is_separable,
    meets,
    typed,
    unconstrained,
)
from jax_lin_ess.prepare.membership import point_error
from jax_lin_ess.prepare.prepared import Dense
from jax_lin_ess.prepare.problem import Problem, rounding_of
from jax_lin_ess.prepare.routes import prepare
from jax_lin_ess.probability.cdf import LEAST_DRAWS
from jax_lin_ess.probability.direct import density_error_bound, direct_density
from jax_lin_ess.probability.estimators import NEVER, guarded, or_fallback, smooth_mass
from jax_lin_ess.probability.importance_density import Normaliser, density_at, normalised
from jax_lin_ess.sparse.independent import separable

KEYS_APART = 2**10
"""Of two members: more than the parts of one integral."""


def _normaliser(num_draws: int, problem: Problem, key_data: Array) -> tuple[Array, Array]:
    """The log mass, and whether the direct formulas hold."""
    error_bound = density_error_bound(fetched(without_tangents(problem)))
    mass, good = 0 * error_bound.energy, error_bound.allows(0 * error_bound.energy)
    if problem.b.size or problem.lower.size or problem.upper.size:
        (mass, _), good, rigid = smooth_mass(key_data, problem, num_draws, good)
        good = good if is_concrete(problem.A, problem.C) else good & ~rigid
    return mass, good & error_bound.allows(without_tangents(mass)) if possibly(good) else NEVER


def _prepared_cheaply(problem: Problem, start: Array | None, dtype: np.dtype) -> Dense:
    """If only the mean is traced, the rest is prepared once, while tracing."""
    rest = dataclasses.replace(problem, mean=blank_mean(problem))
    if start is not None or is_concrete(problem) or not is_concrete(rest):
        return unwrap(from_problem(problem, dtype, start))
    if surely(is_definite(unconstrained(rest), dtype)):
        start = fetched(from_problem(constraints_only(rest), dtype, None).start)
    return prepare(problem, rounding_of(problem), dtype, start)


@jit
def _separable_density(problem: Problem, x: Array, error: float) -> Array:
    each = separable(problem.mean, problem.cov.array, *problem.bounds())
    inside = (
        meets(problem, x, error) & (~each.pinned | (abs(x - each.mode) <= error * abs(x))).all()
    )
    value = jnp.where(inside, each.log_density(jnp.where(inside, x, each.mode)), -np.inf)
    return jnp.where((each.feasible & (x == x)).all(), value, np.nan)


def log_density(batch: Batch, dtype: np.dtype, num_draws: int, x: Array) -> Array:
    """The members share the effort. Their errors are independent, so the sum's stays the same."""
    count, rank, error = math.prod(batch.shape), batch.rank, point_error(x, dtype)
    effort = max(num_draws // max(count, 1), min(num_draws, LEAST_DRAWS))
    apart = KEYS_APART * np.arange(count, dtype=np.uint32).reshape(*batch.shape, 1)
    batch, x = batch._replace(key_data=batch.key_data + apart), x.astype(dtype)
    problem = typed(batch.problem, dtype)
    if is_separable(problem):
        return at_points(functools.partial(_separable_density, error=error), rank, problem, x)
    mass, good = over(functools.partial(_normaliser, effort), rank, problem, batch.key_data)

    def direct(given: tuple[Problem, Array], x: Array) -> Array:
        inside = meets(*without_tangents((given[0], x)), error)
        value = direct_density(given[0], jnp.where(inside, x, 0)) - given[1]
        return jnp.where(inside, value, jnp.where(jnp.isnan(x).any(), np.nan, -np.inf))

    def normalise(member: Batch) -> tuple[Dense, Array]:
        dist = _prepared_cheaply(member.problem, member.start, dtype)
        dist, found = normalised(member.key_data, dist, effort)
        return dist, found.value

    def fallback(batch: Batch, x: Array) -> Array:
        def at(given: tuple[Dense, Array], x: Array) -> Array:
            return density_at(given[0], x, Normaliser(given[1], relative=True), error)

        return at_points(at, rank, over(normalise, rank, batch), x)

    good, blank = (
        good.all(),
        shared(np.zeros(np.broadcast_shapes(batch.shape, x.shape[:-1]), dtype)),
    )
    value = only_if(
        good, lambda: at_points(direct, rank, *guarded(good, ((problem, mass), x))), blank
    )
    return or_fallback(value, good, fallback, batch, x)
