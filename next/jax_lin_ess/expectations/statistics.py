"""The two things that are averaged: a function of the user's, and the first two moments."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.expectations.average import Statistic, average
from jax_lin_ess.expectations.batches import Batching
from jax_lin_ess.formulas.arrays import Array
from jax_lin_ess.mcmc.info import SampleInfo
from jax_lin_ess.mcmc.plan import Plan
from jax_lin_ess.mcmc.run import Inputs
from jax_lin_ess.prepare.tracing import compiled, without_tangents
from jax_lin_ess.results import Estimate, Moments

Value = TypeVar("Value")


def _weighted_sums(values: list[jax.Array], weights: jax.Array) -> list[jax.Array]:
    return [jnp.tensordot(weights.astype(value.dtype), value, 1) for value in values]


@compiled
def _points(point: jax.Array, lower: jax.Array, upper: jax.Array, offsets: jax.Array) -> jax.Array:
    """The draws themselves. What rounding has pushed past a bound is put back on it."""
    x = point + offsets
    return jax.lax.stop_gradient(jnp.clip(x, lower, upper)) + (x - jax.lax.stop_gradient(x))


@compiled
def _less_baselines(values: list[jax.Array], baselines: list[jax.Array]) -> list[jax.Array]:
    return [value - baseline for value, baseline in zip(values, baselines, strict=True)]


@compiled
def _baselines(values: list[jax.Array], point: jax.Array) -> list[jax.Array]:
    """The values at the origin, as floats. Sums of differences from them keep more digits."""
    values = [value[0].astype(jnp.promote_types(value.dtype, point.dtype)) for value in values]
    return [jnp.where(jnp.isfinite(value), value, 0) for value in values]


def _estimate(
    batching: Batching,
    means: list[jax.Array],
    baselines: list[jax.Array],
    sums: list[jax.Array],
    is_good: Array,
) -> Estimate[list[jax.Array]]:
    values = [mean + baseline for mean, baseline in zip(means, baselines, strict=True)]
    return Estimate(
        values, [jnp.where(is_good.all(), batching.standard_error(each), np.nan) for each in sums]
    )


_compiled_estimate = compiled(_estimate, num_static=1)


def mean_of(
    f: Callable[[jax.Array], Value], plan: Plan, inputs: Inputs
) -> tuple[Estimate[Value], SampleInfo]:
    """`f` is traced once, and is then applied to each block of draws outside the chains' program."""
    dist = without_tangents(inputs.dist)
    # A new function each time, or JAX would answer from its cache after `f`'s settings had changed.
    converted, parameters = jax.closure_convert(
        lambda x: jax.tree.map(jnp.asarray, f(x)), dist.point
    )

    def at(offsets: jax.Array, parameters: list[jax.Array]) -> Value:
        x = _points(dist.point, dist.problem.lower, dist.problem.upper, offsets)
        return jax.vmap(lambda x: converted(x, *parameters))(x)

    origin = np.zeros((1, len(dist.point)), dist.dtype)
    at_origin, structure = jax.tree.flatten(at(origin, without_tangents(parameters)))  # type: ignore[arg-type]
    baselines = _baselines(at_origin, dist.point)

    def evaluate(offsets: jax.Array, parameters: list[jax.Array]) -> list[jax.Array]:
        return _less_baselines(jax.tree.leaves(at(offsets, parameters)), baselines)

    means, sums, info = average(
        plan, inputs, Statistic(evaluate, parameters, _weighted_sums, may_jump=True)
    )
    estimate = _compiled_estimate(Batching.of(plan), means, baselines, sums, inputs.is_good)
    return Estimate(*(jax.tree.unflatten(structure, part) for part in estimate)), info


def _sums_of_powers(values: list[jax.Array], weights: jax.Array) -> list[jax.Array]:
    (offsets,) = values
    return [weights @ offsets, (offsets.T * weights) @ offsets]


def _moments(
    batching: Batching,
    point: jax.Array,
    means: list[jax.Array],
    sums: list[jax.Array],
    is_good: Array,
) -> Moments:
    """The covariance is `mean(x x') - m m'`. Its standard error is that of the linearisation
    `mean(x x' - x m' - m x')`, by the delta method."""
    (mean, square), (first, second) = means, sums
    unbiased = batching.count / max(batching.count - 1, 1)
    cov = unbiased * (square - jnp.outer(mean, mean))
    cross = first[..., None] * jax.lax.stop_gradient(mean)
    errors = batching.standard_error(first), batching.standard_error(second - cross - cross.mT)
    mean_error, cov_error = (jnp.where(is_good.all(), error, np.nan) for error in errors)
    return Moments(Estimate(point + mean, mean_error), Estimate((cov + cov.T) / 2, cov_error))


_compiled_moments = compiled(_moments, num_static=1)


def mean_and_covariance(plan: Plan, inputs: Inputs) -> tuple[Moments, SampleInfo]:
    statistic = Statistic(lambda offsets, _: [offsets], [], _sums_of_powers, may_jump=False)
    means, sums, info = average(plan, inputs, statistic)
    point = without_tangents(inputs.dist.point)
    return _compiled_moments(Batching.of(plan), point, means, sums, inputs.is_good), info
