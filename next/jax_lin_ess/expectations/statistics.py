"""The two things that are averaged: a function of the user's, and the first two moments."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.expectations.average import Statistic, Sums, average, like_a_draw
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


def _error(batching: Batching, batches: jax.Array, is_good: Array) -> jax.Array:
    return jnp.where(is_good.all(), batching.standard_error(batches), np.nan)


@compiled(num_static=1)
def _estimate(
    batching: Batching, means: list[jax.Array], sums: Sums, is_good: Array
) -> Estimate[list[jax.Array]]:
    values = [mean + baseline for mean, baseline in zip(means, sums.baselines, strict=True)]
    return Estimate(values, [_error(batching, batches, is_good) for batches in sums.batches])


def mean_of(
    f: Callable[[jax.Array], Value], plan: Plan, inputs: Inputs
) -> tuple[Estimate[Value], SampleInfo]:
    """`f` is traced once, and applied to each block of draws outside the chains' program."""
    point = like_a_draw(inputs)

    def as_float(result: Array) -> jax.Array:
        return jnp.asarray(result, jnp.result_type(result, point.dtype))

    # The `parameters` are the traced values that `f` closes over. The function is a new one each
    # time, or JAX would answer from its cache after a global that `f` reads had changed.
    converted, parameters = jax.closure_convert(lambda x: jax.tree.map(as_float, f(x)), point)

    def function(points: jax.Array, parameters: list[jax.Array]) -> list[jax.Array]:
        return jax.tree.leaves(jax.vmap(lambda x: converted(x, *parameters))(points))

    means, sums, info = average(plan, inputs, Statistic(function, parameters, _weighted_sums))
    estimate = _estimate(Batching.of(plan), means, without_tangents(sums), inputs.is_good)
    structure = jax.tree.structure(jax.eval_shape(converted, point, *parameters))
    return Estimate(*(jax.tree.unflatten(structure, part) for part in estimate)), info


def _sums_of_powers(values: list[jax.Array], weights: jax.Array) -> list[jax.Array]:
    (x,) = values
    return [weights @ x, (x.T * weights) @ x]


@compiled(num_static=1)
def _moments(
    batching: Batching, point: Array, means: list[jax.Array], sums: Sums, is_good: Array
) -> Moments:
    """The covariance is `mean(x x') - m m'`. Its standard error is that of the linearisation
    `mean(x x' - x m' - m x')`, by the delta method."""
    (mean, square), (first, second), (baseline,) = means, sums.batches, sums.baselines
    cov = batching.bessel * (square - jnp.outer(mean, mean))
    cross = first[..., None] * jax.lax.stop_gradient(mean)
    return Moments(
        mean=Estimate((mean + baseline) + point, _error(batching, first, is_good)),
        cov=Estimate((cov + cov.T) / 2, _error(batching, second - cross - cross.mT, is_good)),
    )


def mean_and_covariance(plan: Plan, inputs: Inputs) -> tuple[Moments, SampleInfo]:
    means, sums, info = average(plan, inputs, Statistic(None, [], _sums_of_powers))
    point, sums = without_tangents((inputs.dist.point, sums))
    return _moments(Batching.of(plan), point, means, sums, inputs.is_good), info
