"""What can be told of a batch from its arguments, with preparation only as the last resort."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, jit, on_host, shared
from jax_lin_ess._numerics.loops import only_if
from jax_lin_ess._numerics.tracing import (
    NEVER,
    cast,
    fetched,
    is_concrete,
    surely,
    without_tangents,
)
from jax_lin_ess.distribution import (
    ConstrainedNormal,
    constrained_normal,
    from_prepared,
    from_problem,
    unwrap,
)
from jax_lin_ess.numpyro.batch import Batch, at_points, fetch_each, over
from jax_lin_ess.numpyro.fields import field_of
from jax_lin_ess.prepare.arguments import check_entries
from jax_lin_ess.prepare.covariance import Variances, whitened
from jax_lin_ess.prepare.membership import contains, point_error, satisfies
from jax_lin_ess.prepare.problem import CONSTRAINTS, Problem, rounding_of
from jax_lin_ess.sparse.recognise import LEAST_INDEPENDENT

DEFINITE = 1e-4
"""A covariance is plainly regular if rounding puts less than this share into a squared distance."""


def typed(problem: Problem, dtype: np.dtype) -> Problem:
    return jax.tree.map(lambda leaf: leaf.astype(dtype), fetch_each(problem))


def only_bounds(problem: Problem) -> bool:
    return not problem.b.shape[-1] and not problem.d.shape[-1]


def is_separable(problem: Problem) -> bool:
    return problem.cov.is_diagonal and only_bounds(problem)


def blank_mean(problem: Problem) -> Array:
    """Zeros like the mean, shared by the whole batch."""
    *batch, n = problem.mean.shape
    return shared(np.zeros((1,) * len(batch) + (n,), problem.mean.dtype))


def constraints_only(problem: Problem) -> Problem:
    """The constraints on a standard normal."""
    zeros = blank_mean(problem)
    return dataclasses.replace(problem, mean=zeros, cov=Variances(zeros + 1))


def unconstrained(problem: Problem) -> Problem:
    zeros = blank_mean(problem)
    empty = {
        name: zeros[..., None, :][..., :0, :] if name in "AC" else zeros[..., :0]
        for name in CONSTRAINTS
    }
    return problem.replacing(empty | {"mean": zeros})


def prepared(batch: Batch, dtype: np.dtype) -> ConstrainedNormal:
    def one(problem: Problem, start: Array | None) -> ConstrainedNormal:
        if not is_separable(problem) or problem.mean.size < LEAST_INDEPENDENT:
            return from_problem(problem, dtype, start)
        given = cast(problem, dtype)
        lower, upper = given.bounds()
        return constrained_normal(
            given.mean, given.cov.array, lower=lower, upper=upper, start=start
        )

    if batch.fields:
        return over(lambda member: from_prepared(field_of(member), None), batch.rank, batch)
    return over(one, batch.rank, batch.problem, batch.start)


def is_definite(problem: Problem, dtype: np.dtype) -> Array:
    return whitened(typed(without_tangents(problem), dtype).cov)[2] < DEFINITE


def is_singular(batch: Batch, dtype: np.dtype) -> Array:
    """Whether a covariance is, so that the support moves with it and with the mean."""

    @np.errstate(all="ignore")
    def one(problem: Problem) -> Array:
        def decide() -> Array:
            rounding = rounding_of(problem)
            if is_concrete(problem):
                return on_host(problem.cov).factorise(problem.C, rounding).singular
            arrays = jax.tree.map(jnp.asarray, typed(problem, dtype))
            return arrays.cov.factorise(arrays.C, rounding.after_cast(dtype)).singular

        return only_if(~is_definite(problem, dtype), decide, NEVER)

    if batch.problem.cov.can_be_improper:
        return NEVER
    if batch.problem.cov.is_diagonal:
        return (fetched(without_tangents(batch.problem.cov.array)) == 0).any()
    return over(one, batch.rank, without_tangents(unconstrained(batch.problem))).any()


def check(batch: Batch, dtype: np.dtype) -> None:
    """Raise what `constrained_normal` would for some member, as far as the arguments are known."""
    if batch.fields:  # they have been prepared
        return
    check_entries(batch.problem.arguments())
    if not is_concrete(batch):
        batch = Batch(constraints_only(batch.problem), None, batch.key_data)
    if not is_concrete(batch):
        return
    if only_bounds(batch.problem) and batch.start is None:
        lower, upper = batch.problem.bounds()
        definite = batch.problem.cov.array > 0
        if not is_separable(batch.problem):
            definite = over(
                lambda p: is_definite(p, dtype), batch.rank, unconstrained(batch.problem)
            )
        if (lower < upper).all() and definite.all():
            return
    with jax.core.eval_context():
        failed = np.argwhere(~np.asarray(prepared(batch, dtype).ok))
        for index in failed[:1]:
            at = functools.partial(_member, tuple(index))
            try:
                from_problem(jax.tree.map(at, batch.problem), dtype, jax.tree.map(at, batch.start))
            except ValueError as error:
                error.add_note(f"This is member {index.tolist()} of the batch.")
                raise


def _member(index: tuple[int, ...], leaf: Array) -> Array:
    return leaf[tuple(min(i, size - 1) for i, size in zip(index, leaf.shape, strict=False))]


@jit
def meets(problem: Problem, x: Array, error: float) -> Array:
    """With no reference point, the scale of a row's terms is taken from `x` and the prior."""
    scale = abs(x).mean()
    if not only_bounds(problem):
        scale = scale + jnp.fmin(jnp.sqrt(jnp.diag(problem.cov.matrix())), 1)
    return satisfies(problem, problem.A, x[None], error, error * scale)[0]


def in_support(batch: Batch, dtype: np.dtype, x: Array) -> Array:
    error, x = point_error(x, dtype), x.astype(dtype)
    if batch.fields:
        return at_points(lambda b, x: contains(field_of(b), x, error), batch.rank, batch, x)
    if surely(is_singular(batch, dtype)):
        dist = prepared(batch, dtype)
        return at_points(lambda d, x: contains(unwrap(d), x, error), batch.rank, dist, x)
    return at_points(lambda p, x: meets(p, x, error), batch.rank, typed(batch.problem, dtype), x)
