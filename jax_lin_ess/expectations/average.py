"""The average of a statistic over a run, with its standard error and its derivative."""

import abc
import functools
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, namespace, own_arithmetic
from jax_lin_ess._numerics.autodiff import first_order_only
from jax_lin_ess._numerics.tracing import fetched_if_small, on_device, or_numpy
from jax_lin_ess.estimate import Estimate
from jax_lin_ess.mcmc.batch_means import BATCHES, Batches, Statistic
from jax_lin_ess.mcmc.diagnostics import SampleInfo
from jax_lin_ess.mcmc.options import check_memory
from jax_lin_ess.mcmc.plan import Plan
from jax_lin_ess.mcmc.run import Inputs, Result, run
from jax_lin_ess.prepare.perturbation import (
    Effect,
    Tangent,
    effect_of,
    no_tangent,
    read_tangent,
    with_zeros,
)


class Averaged(Statistic):
    """A statistic, and what is reported of its means."""

    @abc.abstractmethod
    def values(self, means: list[Array], batches: Batches) -> list[Array]:
        """On either backend. Only `means`, which are less the baselines, have a derivative."""

    @abc.abstractmethod
    def errors(self, batches: Batches) -> list[Array]: ...

    def jumps(self, inputs: Inputs, offsets: jax.Array, effect: Effect) -> list[list[jax.Array]]:
        """Terms of the derivative that come from discontinuities."""
        return []


_Average: TypeAlias = tuple[Estimate[list[jax.Array]], SampleInfo | None]


def _report(statistic: Averaged, batches: Batches, good: Array) -> Estimate[list[Array]]:
    estimate = Estimate(statistic.values(batches.means(), batches), statistic.errors(batches))
    return jax.tree.map(lambda leaf: namespace(leaf).where(good.all(), leaf, np.nan), estimate)


def _reported(statistic: Averaged, result: Result, good: jax.Array) -> _Average:
    size = sum(leaf.size for leaf in jax.tree.leaves(result.batches)) // BATCHES
    report = or_numpy(statistic.compiled(_report))
    return on_device(report(*fetched_if_small(size, (result.batches, good)))), result.info


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def average(plan: Plan, statistic: Averaged, inputs: Inputs) -> _Average:
    return _reported(statistic, run(plan, statistic, inputs), inputs.good)


def _tangent(
    statistic: Averaged,
    inputs: Inputs,
    result: Result,
    tangent: Tangent,
    d_constants: list[jax.Array],
) -> list[jax.Array]:
    dist, setting, draws, batches = inputs.dist, inputs.setting(), result.draws, result.batches
    assert draws is not None and batches is not None
    offsets = draws.reshape(-1, draws.shape[-1]) - setting.reference[None]
    effect = effect_of(dist, tangent, offsets)
    count = len(offsets)
    velocity, even = effect.velocity(offsets), jnp.full(count, 1 / count, offsets.dtype)

    def means(constants: list[jax.Array], moved: jax.Array | None) -> list[jax.Array]:
        given = setting._replace(constants=constants)
        return statistic.total(given, offsets if moved is None else moved, even)

    primals = setting.constants, None if velocity is None else offsets
    terms = [
        jax.jvp(means, primals, (d_constants, velocity))[1],
        statistic.total(setting, offsets, (effect.score - effect.score.mean()) / (count - 1.0)),
        *statistic.jumps(inputs, offsets, effect),
    ]
    d_means = [sum(rest, first) for first, *rest in zip(*terms, strict=True)]
    return jax.jvp(lambda m: statistic.values(m, batches), (batches.means(),), (d_means,))[1]


@own_arithmetic
def _average_jvp(
    plan: Plan, statistic: Averaged, primals: tuple[Inputs], tangents: tuple[Inputs]
) -> tuple[_Average, _Average]:
    (inputs,), (change,), plan = first_order_only(primals), tangents, plan._replace(keep_draws=True)
    check_memory(inputs.dist, plan)
    result = run(plan, statistic, inputs)
    estimate, info = _reported(statistic, result, inputs.good)
    tangent = read_tangent(inputs.dist, change.dist)
    d_values = statistic.compiled(_tangent)(
        inputs, result._replace(info=None), tangent, with_zeros(change.constants)
    )
    return (estimate, info), (
        Estimate(d_values, no_tangent(estimate.standard_error)),
        no_tangent(info),
    )


average.defjvp(_average_jvp, symbolic_zeros=True)
