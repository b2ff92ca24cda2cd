"""What a model needs of a batch at every gradient, with preparation only as the last resort."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.adapters.batches import Batch, at_points, fetch_each, over
from jax_lin_ess.adapters.bijection import Applied, Bijection
from jax_lin_ess.adapters.charts import onto_bounds, onto_region, plane_of, plane_of_rows
from jax_lin_ess.distribution.membership import contains, point_error
from jax_lin_ess.distribution.normal import ConstrainedNormal, from_problem, unwrap
from jax_lin_ess.distribution.prepared import Prepared
from jax_lin_ess.distribution.routes import prepare
from jax_lin_ess.estimates.cdf import LEAST_DRAWS
from jax_lin_ess.estimates.density import Normaliser, density_at, normalised
from jax_lin_ess.estimates.smooth import NEVER, guarded, has_no_cuts, or_anchored, smooth_mass
from jax_lin_ess.integrals.plain import covariance, density_doubt, plain_density
from jax_lin_ess.integrals.separable import separable
from jax_lin_ess.numerics.arrays import Array, namespace, own_arithmetic, shared
from jax_lin_ess.numerics.loops import only_if
from jax_lin_ess.numerics.tracing import (
    fetched,
    is_concrete,
    on_host_if_known,
    possibly,
    surely,
    without_tangents,
)
from jax_lin_ess.problem.arguments import CONSTRAINTS, Problem, rounding_of
from jax_lin_ess.problem.reading import check_entries
from jax_lin_ess.reduction.factor import factorise

KEYS_APART = 2**10
"""Of two members: more than the parts of one integral."""


def _typed(problem: Problem, dtype: np.dtype) -> Problem:
    return jax.tree.map(lambda leaf: leaf.astype(dtype), fetch_each(problem))


def _only_bounds(problem: Problem) -> bool:
    return not problem.b.shape[-1] and not problem.d.shape[-1]


def _is_separable(problem: Problem) -> bool:
    return problem.form == "variances" and _only_bounds(problem)


def _blank(problem: Problem) -> Array:
    """Zeros like the mean, shared by the whole batch."""
    *batch, n = problem.mean.shape
    return shared(np.zeros((1,) * len(batch) + (n,), problem.mean.dtype))


def stand_in(problem: Problem) -> Problem:
    """The constraints on a standard normal."""
    zeros = _blank(problem)
    return dataclasses.replace(problem, mean=zeros, spread=zeros + 1, form="variances")


def _unconstrained(problem: Problem) -> Problem:
    zeros = _blank(problem)
    empty = {
        name: zeros[..., None, :][..., :0, :] if name in "AC" else zeros[..., :0]
        for name in CONSTRAINTS
    }
    return problem.replacing(empty | {"mean": zeros})


def prepared(batch: Batch, dtype: np.dtype) -> ConstrainedNormal:
    return over(lambda p, s: from_problem(p, dtype, s), batch.rank, batch.problem, batch.start)


def _is_definite(problem: Problem, dtype: np.dtype) -> Array:
    doubt = on_host_if_known(density_doubt, _typed(without_tangents(problem), dtype))
    return doubt.relative < 1e-4


def is_singular(batch: Batch, dtype: np.dtype) -> Array:
    """Whether a covariance is, so that the support moves with it and with the mean."""

    @np.errstate(all="ignore")
    def one(problem: Problem) -> Array:
        def decide() -> Array:
            rounding = rounding_of(problem)
            if is_concrete(problem):
                return factorise(_typed(problem, np.dtype(float)), rounding).singular
            arrays = jax.tree.map(jnp.asarray, _typed(problem, dtype))
            return factorise(arrays, rounding.after_cast(dtype)).singular

        return only_if(~_is_definite(problem, dtype), decide, NEVER)

    if batch.problem.form == "precision":
        return NEVER
    if batch.problem.form == "variances":
        return (fetched(without_tangents(batch.problem.spread)) == 0).any()
    return over(one, batch.rank, without_tangents(_unconstrained(batch.problem))).any()


def check(batch: Batch, dtype: np.dtype) -> None:
    """Raise what `constrained_normal` would for some member, as far as the arguments are known."""
    check_entries(batch.problem.arguments())
    if not is_concrete(batch):
        batch = Batch(stand_in(batch.problem), None, batch.words)
    if not is_concrete(batch):
        return
    if _only_bounds(batch.problem) and batch.start is None:
        lower, upper = batch.problem.bounds()
        definite = batch.problem.spread > 0
        if not _is_separable(batch.problem):
            definite = over(
                lambda p: _is_definite(p, dtype), batch.rank, _unconstrained(batch.problem)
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


@jax.jit
@own_arithmetic
def _meets(problem: Problem, x: Array, error: float) -> Array:
    (lower, upper), size = problem.bounds(), abs(x)
    inside = jnp.isfinite(x) & (x + error * size >= lower) & (x - error * size <= upper)
    if _only_bounds(problem):
        return inside.all()
    size = error * (size + size.mean() + jnp.fmin(jnp.sqrt(jnp.diag(covariance(problem))), 1))
    faces = problem.A @ x + problem.b >= -abs(problem.A) @ size
    return (
        inside.all() & faces.all() & (abs(problem.C @ x + problem.d) <= abs(problem.C) @ size).all()
    )


def in_support(batch: Batch, dtype: np.dtype, x: Array) -> Array:
    error, x = point_error(x, dtype), x.astype(dtype)
    if surely(is_singular(batch, dtype)):
        dist = prepared(batch, dtype)
        return at_points(lambda d, x: contains(unwrap(d), x, error), batch.rank, dist, x)
    return at_points(lambda p, x: _meets(p, x, error), batch.rank, _typed(batch.problem, dtype), x)


def _normaliser(num_draws: int, problem: Problem, words: Array) -> tuple[Array, Array]:
    """The log mass, and whether the plain formulas hold."""
    doubt = on_host_if_known(density_doubt, without_tangents(problem))
    mass, good = 0 * doubt.energy, doubt.allows(0 * doubt.energy)
    if problem.b.size or problem.lower.size or problem.upper.size:
        (mass, _), good, rigid = smooth_mass(words, problem, num_draws, good)
        good = good if is_concrete(problem.A, problem.C) else good & ~rigid
    return mass, good & doubt.allows(without_tangents(mass)) if possibly(good) else NEVER


def _prepared_cheaply(problem: Problem, start: Array | None, dtype: np.dtype) -> Prepared:
    """If only the mean is traced, the rest is prepared once, while tracing."""
    rest = dataclasses.replace(problem, mean=_blank(problem))
    if start is not None or is_concrete(problem) or not is_concrete(rest):
        return unwrap(from_problem(problem, dtype, start))
    if surely(_is_definite(_unconstrained(rest), dtype)):
        start = fetched(from_problem(stand_in(rest), dtype, None).start)
    return prepare(problem, rounding_of(problem), dtype, start)


@jax.jit
@own_arithmetic
def _separable_density(problem: Problem, x: Array, error: float) -> Array:
    each = separable(problem.mean, problem.spread, *problem.bounds())
    inside = (
        _meets(problem, x, error) & (~each.pinned | (abs(x - each.mode) <= error * abs(x))).all()
    )
    value = jnp.where(inside, each.log_density(jnp.where(inside, x, each.mode)), -np.inf)
    return jnp.where((each.feasible & (x == x)).all(), value, np.nan)


def log_density(batch: Batch, dtype: np.dtype, num_draws: int, x: Array) -> Array:
    """The members share the effort. Their errors are independent, so the sum's stays the same."""
    count, rank, error = math.prod(batch.shape), batch.rank, point_error(x, dtype)
    effort = max(num_draws // max(count, 1), min(num_draws, LEAST_DRAWS))
    apart = KEYS_APART * np.arange(count, dtype=np.uint32).reshape(*batch.shape, 1)
    batch, x = batch._replace(words=batch.words + apart), x.astype(dtype)
    problem = _typed(batch.problem, dtype)
    if _is_separable(problem):
        return at_points(functools.partial(_separable_density, error=error), rank, problem, x)
    mass, good = over(functools.partial(_normaliser, effort), rank, problem, batch.words)

    def plain(given: tuple[Problem, Array], x: Array) -> Array:
        inside = _meets(*without_tangents((given[0], x)), error)
        value = plain_density(given[0], jnp.where(inside, x, 0)) - given[1]
        return jnp.where(inside, value, jnp.where(jnp.isnan(x).any(), np.nan, -np.inf))

    def normalise(member: Batch) -> tuple[Prepared, Array]:
        dist = _prepared_cheaply(member.problem, member.start, dtype)
        dist, found = normalised(member.words, dist, effort)
        return dist, found.value

    def anchored(batch: Batch, x: Array) -> Array:
        def at(given: tuple[Prepared, Array], x: Array) -> Array:
            return density_at(given[0], x, Normaliser(given[1], relative=True), error)

        return at_points(at, rank, over(normalise, rank, batch), x)

    good, blank = (
        good.all(),
        shared(np.zeros(np.broadcast_shapes(batch.shape, x.shape[:-1]), dtype)),
    )
    value = only_if(
        good, lambda: at_points(plain, rank, *guarded(good, ((problem, mass), x))), blank
    )
    return or_anchored(value, good, anchored, batch, x)


def _from_constraints(dtype: np.dtype, problem: Problem) -> tuple[Bijection, Array]:
    """Also whether it holds: traced rows may hide an equality, which takes preparing to find."""
    if _only_bounds(problem):
        bounds = (bound.astype(dtype) for bound in problem.bounds())
        return onto_bounds(*bounds), ~NEVER
    if is_concrete(problem):
        return onto_region(
            problem, plane_of(unwrap(from_problem(problem, dtype, None))), dtype
        ), ~NEVER
    problem = _typed(problem, dtype)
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
    if _is_separable(batch.problem) and possibly(singular):  # a certain variable is a bound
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
