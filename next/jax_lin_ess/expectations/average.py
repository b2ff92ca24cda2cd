"""The mean of a statistic over a run, with its derivative. No draw is kept unless that is taken.

The value comes from the sums over batches. The derivative is accumulated beside them, in sums of
terms that are zero and have the right tangents (see `following.py`). With `N` draws and the sample
covariance, the tangent of the mean of `f` is that of

    mean(f(x + velocity) + jumps) + (sum(score f) - sum(score) mean(f)) / (N - 1).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.expectations.batches import Batching, Total
from jax_lin_ess.expectations.following import follow
from jax_lin_ess.expectations.jumps import jump_terms, segments
from jax_lin_ess.expectations.rules import tangent_only
from jax_lin_ess.expectations.thresholds import Function, moves_a_jump
from jax_lin_ess.formulas.arrays import Array
from jax_lin_ess.mcmc.driver import Block
from jax_lin_ess.mcmc.info import SampleInfo
from jax_lin_ess.mcmc.plan import Plan
from jax_lin_ess.mcmc.run import Inputs, run
from jax_lin_ess.prepare.prepared import Prepared
from jax_lin_ess.prepare.tracing import compiled, is_known, without_tangents


class Statistic(NamedTuple):
    evaluate: Function
    parameters: list[jax.Array]  # in which the mean is differentiable too
    total: Total
    may_jump: bool


class Sums(NamedTuple):
    batches: list[jax.Array]  # of the statistic, with the leading axes `Batching.shape`
    terms: list[
        jax.Array
    ]  # zeros, with the tangent of the sum of `f + jumps + score f N / (N - 1)`
    score: jax.Array  # zero, with the tangent of the sum of the scores
    has_threshold: jax.Array  # for each parameter, whether it moves a jump


@compiled
def _draws_of(block: Block) -> tuple[jax.Array, jax.Array]:
    """The offsets as one stack, and a weight of 1 or 0 for each. The first draw fills empty places."""
    is_draw = jnp.arange(block.offsets.shape[1], dtype=np.int32) < block.num_draws
    offsets = jnp.where(is_draw[:, None], block.offsets, block.offsets[:, :1])
    return jax.lax.collapse(offsets, 0, 2), jnp.tile(is_draw, len(offsets)).astype(offsets.dtype)


_add_to_batches = compiled(Batching.add, num_static=2)


def _add_terms(
    batching: Batching,
    total: Total,
    sums: Sums,
    values: list[jax.Array],
    jumps: list[list[jax.Array]],
    score: jax.Array,
    weights: jax.Array,
) -> Sums:
    unbiased = batching.count / max(batching.count - 1, 1)
    terms = [
        total(values, weights * (1 + unbiased * score)),
        *(total(each, weights) for each in jumps),
    ]
    terms = [old + tangent_only(sum(new)) for old, *new in zip(sums.terms, *terms, strict=True)]
    return sums._replace(terms=terms, score=sums.score + tangent_only(weights @ score))


_compiled_add_terms = compiled(_add_terms, num_static=2)


def _add_block(
    batching: Batching, statistic: Statistic, dist: Prepared, sums: Sums, block: Block
) -> Sums:
    evaluate, parameters, total, may_jump = statistic
    offsets, weights = _draws_of(block)
    followed = None if is_known(dist.problem) else follow(dist, offsets)
    values = evaluate(offsets if followed is None else followed.offsets, parameters)
    batches = _add_to_batches(batching, total, sums.batches, without_tangents(values), block)
    sums = sums._replace(batches=batches)
    if followed is None and not parameters:
        return sums

    jumps, fixed = [], without_tangents(parameters)
    if may_jump and followed is not None:
        for each in segments(without_tangents(dist), block.keys, offsets, followed):
            if not is_known(each.rate):
                jumps.append(jump_terms(lambda points: evaluate(points, fixed), offsets, each))
    if parameters:
        sums = sums._replace(
            has_threshold=sums.has_threshold | moves_a_jump(evaluate, offsets, fixed)
        )
    score = jnp.zeros_like(weights) if followed is None else followed.score
    return _compiled_add_terms(batching, total, sums, values, jumps, score, weights)


def _means(
    batching: Batching, sums: Sums, parameters: list[jax.Array], is_good: Array
) -> list[jax.Array]:
    spoilt = sum(
        tangent_only(jnp.where(flag, np.nan, 0).astype(parameter.dtype) * parameter.sum())
        for flag, parameter in zip(sums.has_threshold, parameters, strict=True)
    )
    means = []
    for batches, terms in zip(sums.batches, sums.terms, strict=True):
        mean = batches.sum((0, 1)) / batching.count
        centring = tangent_only(sums.score * mean) / max(batching.count - 1, 1)
        mean = mean + terms / batching.count - centring + jnp.asarray(spoilt).astype(mean.dtype)
        means.append(mean * jnp.where(is_good.all(), 1, np.nan).astype(mean.dtype))
    return means


_compiled_means = compiled(_means, num_static=1)


def average(
    plan: Plan, inputs: Inputs, statistic: Statistic
) -> tuple[list[jax.Array], list[jax.Array], SampleInfo]:
    """Return the means, the sums over each batch, and the diagnostics."""
    dist, batching = inputs.dist, Batching.of(plan)

    def total_at(offsets: jax.Array) -> list[jax.Array]:
        return statistic.total(statistic.evaluate(offsets, statistic.parameters), offsets[:, 0])

    shapes = jax.eval_shape(total_at, jax.ShapeDtypeStruct((1, len(dist.point)), dist.dtype))
    blank = Sums(
        batches=[jnp.zeros(batching.shape + like.shape, like.dtype) for like in shapes],
        terms=[jnp.zeros(like.shape, like.dtype) for like in shapes],
        score=jnp.zeros((), dist.dtype),
        has_threshold=jnp.zeros(len(statistic.parameters), bool),
    )
    sums, info = run(plan, inputs, blank, functools.partial(_add_block, batching, statistic, dist))
    if is_known(sums.has_threshold) and np.any(np.asarray(sums.has_threshold)):
        raise ValueError(
            "`f` jumps in a parameter that is being differentiated, as `x > t` does in `t`, and "
            "autodiff would miss that. Smooth the jump, as with `jax.nn.sigmoid((x - t) / width)`, "
            "or make `t` a constraint and differentiate `log_mass`."
        )
    return _compiled_means(batching, sums, statistic.parameters, inputs.is_good), sums.batches, info
