"""Choose the bijection onto each support of a batch, from its constraints alone if it can."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np

from jax_lin_ess.adapters.batches import Batch, at_points, over
from jax_lin_ess.adapters.bijection import Applied, Bijection
from jax_lin_ess.adapters.charts import onto_bounds, onto_region, plane_of, plane_of_rows
from jax_lin_ess.adapters.unprepared import is_separable, is_singular, only_bounds, stand_in, typed
from jax_lin_ess.distribution.normal import from_problem, unwrap
from jax_lin_ess.estimates.smooth import NEVER, guarded, has_no_cuts, or_anchored
from jax_lin_ess.numerics.arrays import Array, namespace
from jax_lin_ess.numerics.tracing import is_concrete, possibly
from jax_lin_ess.problem.arguments import Problem


def _from_constraints(dtype: np.dtype, problem: Problem) -> tuple[Bijection, Array]:
    """Also whether it holds: traced rows may hide an equality, which takes preparing to find."""
    if only_bounds(problem):
        bounds = (bound.astype(dtype) for bound in problem.bounds())
        return onto_bounds(*bounds), ~NEVER
    if is_concrete(problem):
        return onto_region(
            problem, plane_of(unwrap(from_problem(problem, dtype, None))), dtype
        ), ~NEVER
    problem = typed(problem, dtype)
    holds = has_no_cuts(problem)
    problem = guarded(holds, problem)
    return onto_region(problem, plane_of_rows(problem.C, problem.d), dtype), holds


def with_bijection(function: Applied, batch: Batch, dtype: np.dtype, x: Array) -> Array:
    """`function(bijection, point)` over the batch."""

    def from_prepared(member: Batch) -> Bijection:
        dist = unwrap(from_problem(member.problem, dtype, member.start))
        return onto_region(stand_in(member.problem), plane_of(dist), dtype)

    def applied(bijection: Bijection, x: Array) -> Array:
        return at_points(function, batch.rank, bijection, x)

    constraints, singular = stand_in(batch.problem), is_singular(batch, dtype)
    if is_separable(batch.problem) and possibly(singular):  # a certain variable is a bound
        problem, xp = batch.problem, np if is_concrete(batch) else jnp
        ends = (xp.where(problem.spread == 0, problem.mean, end) for end in problem.bounds())
        constraints = dataclasses.replace(
            constraints, **dict(zip(("lower", "upper"), ends, strict=True))
        )
        singular = NEVER
    own = over(functools.partial(_from_constraints, dtype), batch.rank, constraints)
    good = own[1].all() & ~singular
    x = namespace(x).broadcast_to(x, (*np.broadcast_shapes(batch.shape, x.shape[:-1]), x.shape[-1]))
    x = x.astype(dtype)
    found = applied(*guarded(good, (own[0], x))) if possibly(good) else x
    return or_anchored(
        found, good, lambda b, x: applied(over(from_prepared, b.rank, b), x), batch, x
    )
