"""The mean of a statistic over a run, with its derivative.

No draw is kept, except by reverse-mode autodiff. The value comes from the sums over batches. The
derivative is accumulated beside them, in sums of terms that are zero and have the right tangents
(see `following.py`). With `N` draws and the sample covariance, the tangent of the mean of `f` is
that of

    mean(f(x + velocity) + jumps) + (sum(score f) - sum(score) mean(f)) / (N - 1).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.expectations.batches import Batching, Total
from jax_lin_ess.expectations.following import Followed, follow
from jax_lin_ess.expectations.jumps import jump_terms, segments
from jax_lin_ess.expectations.rules import tangent_only
from jax_lin_ess.expectations.thresholds import Function, moves_a_jump
from jax_lin_ess.formulas.arrays import Array
from jax_lin_ess.formulas.loops import vary_together
from jax_lin_ess.mcmc.driver import Block
from jax_lin_ess.mcmc.info import SampleInfo
from jax_lin_ess.mcmc.plan import Plan
from jax_lin_ess.mcmc.run import Inputs, run
from jax_lin_ess.prepare.prepared import Prepared
from jax_lin_ess.prepare.tracing import compiled, is_known, without_tangents


class Statistic(NamedTuple):
    """Without a `function`, the values are the offsets of the draws themselves."""

    function: Function | None  # its results are floats
    parameters: list[jax.Array]  # traced values that it closes over; they may have tangents
    total: Total


class Sums(NamedTuple):
    """The statistic is totalled over the values less their `baselines`, which keeps more digits."""

    baselines: list[jax.Array]  # the means of the values over the first block
    batches: list[jax.Array]  # with the leading axes `Batching.shape`
    terms: list[jax.Array]  # zeros with the tangent of sum(f + jumps + score f N / (N - 1))
    score: jax.Array  # zero with the tangent of sum(score)
    has_threshold: jax.Array  # for each parameter, whether it moves a jump


@compiled()
def _draws_of(block: Block) -> tuple[jax.Array, jax.Array]:
    """The offsets as one stack, and a weight of 1 or 0 for each. First draws fill empty places."""
    size, num_chains, _ = block.offsets.shape
    is_draw = jnp.arange(size, dtype=np.int32) < block.num_draws
    offsets = jnp.where(is_draw[:, None, None], block.offsets, block.offsets[0])
    return jax.lax.collapse(offsets, 0, 2), jnp.repeat(is_draw, num_chains).astype(offsets.dtype)


@compiled()
def _clipped(point: Array, lower: Array, upper: Array, offsets: jax.Array) -> jax.Array:
    x = point + offsets
    return jax.lax.stop_gradient(jnp.clip(x, lower, upper)) + (x - jax.lax.stop_gradient(x))


def _points(dist: Prepared, offsets: jax.Array) -> jax.Array:
    """What rounding has pushed past a bound is put back on it. The tangents are the offsets'."""
    return _clipped(
        *without_tangents((dist.point, dist.problem.lower, dist.problem.upper)), offsets
    )


def _centred(values: list[jax.Array], baselines: list[jax.Array]) -> list[jax.Array]:
    return [value - baseline for value, baseline in zip(values, baselines, strict=True)]


@compiled(num_static=2)
def _add_values(
    batching: Batching,
    total: Total,
    old: tuple[list[jax.Array], list[jax.Array]],
    values: list[jax.Array],
    block: Block,
) -> tuple[list[jax.Array], list[jax.Array]]:
    """Update the baselines and the batches."""

    def baseline(old: jax.Array, value: jax.Array) -> jax.Array:
        mean = value.mean(0)
        return jnp.where((block.first_draw == 0) & jnp.isfinite(mean), mean, old)

    baselines = jax.tree.map(baseline, old[0], values)
    return baselines, batching.add(total, old[1], _centred(values, baselines), block)


@compiled(num_static=2)
def _add_terms(
    batching: Batching,
    total: Total,
    sums: Sums,
    values: list[jax.Array],
    jumps: list[list[jax.Array]],
    score: jax.Array,
    weights: jax.Array,
) -> Sums:
    of_values = total(_centred(values, sums.baselines), weights * (1 + batching.bessel * score))
    parts = [of_values, *(total(each, weights) for each in jumps)]
    terms = [old + tangent_only(sum(new)) for old, *new in zip(sums.terms, *parts, strict=True)]
    return sums._replace(terms=terms, score=sums.score + tangent_only(weights @ score))


def _jumps(
    statistic: Statistic, dist: Prepared, block: Block, offsets: jax.Array, followed: Followed
) -> list[list[jax.Array]]:
    """The terms of `jumps.py`, for each way in which the draws may be moving."""
    function, parameters, _ = statistic
    if function is None:
        return []
    fixed = without_tangents(parameters)
    return [
        jump_terms(lambda x: function(x, fixed), _points(dist, offsets), each)
        for each in segments(without_tangents(dist), block, offsets, followed)
        if not is_known(each.speed)
    ]


def _add_block(
    batching: Batching, statistic: Statistic, dist: Prepared, sums: Sums, block: Block
) -> Sums:
    """Known values have no tangents, so the terms of a derivative are skipped for them."""
    function, parameters, total = statistic
    offsets, weights = _draws_of(block)
    followed = None if is_known(dist.problem) else follow(dist, offsets)
    moving = offsets if followed is None else followed.offsets
    values = function(_points(dist, moving), parameters) if function else [moving]
    old = sums.baselines, sums.batches
    baselines, batches = _add_values(batching, total, old, without_tangents(values), block)
    sums = sums._replace(baselines=baselines, batches=batches)

    if function and parameters:
        found = moves_a_jump(function, _points(dist, offsets), without_tangents(parameters))
        sums = sums._replace(has_threshold=sums.has_threshold | found)
    if followed is not None:
        jumps = _jumps(statistic, dist, block, offsets, followed)
        return _add_terms(batching, total, sums, values, jumps, followed.score, weights)
    if parameters:
        return _add_terms(batching, total, sums, values, [], jnp.zeros_like(weights), weights)
    return sums


@compiled(num_static=1)
def _means(
    batching: Batching, sums: Sums, parameters: list[jax.Array], is_good: Array
) -> list[jax.Array]:
    """They are NaN unless every chain `is_good`."""
    # Zero, with a tangent of NaN in each parameter that moves a jump.
    spoilt = sum(
        tangent_only(jnp.where(flag, np.nan, 0).astype(parameter.dtype) * parameter.sum())
        for flag, parameter in zip(sums.has_threshold, parameters, strict=True)
    )
    means = []
    for batches, terms in zip(sums.batches, sums.terms, strict=True):
        mean = batches.sum((0, 1)) / batching.total_draws
        centring = tangent_only(sums.score * mean) * (batching.bessel / batching.total_draws)
        mean = (
            mean + terms / batching.total_draws - centring + jnp.asarray(spoilt).astype(mean.dtype)
        )
        means.append(mean * jnp.where(is_good.all(), 1, np.nan).astype(mean.dtype))
    return means


def like_a_draw(inputs: Inputs) -> Array:
    """The origin, with the type that a draw has, also inside `shard_map`."""
    return vary_together(without_tangents(inputs)).dist.point


def _blank_sums(batching: Batching, statistic: Statistic, inputs: Inputs) -> Sums:
    function, parameters, total = statistic

    def of_one() -> tuple[list[jax.Array], list[jax.Array]]:
        x = jnp.asarray(like_a_draw(inputs))[None]
        values = function(x, parameters) if function else [x]
        return values, total(values, x[:, 0])

    values, totals = jax.eval_shape(of_one)
    return Sums(
        baselines=[jnp.zeros(like.shape[1:], like.dtype) for like in values],
        batches=[jnp.zeros(batching.shape + like.shape, like.dtype) for like in totals],
        terms=[jnp.zeros(like.shape, like.dtype) for like in totals],
        score=jnp.zeros((), inputs.dist.dtype),
        has_threshold=jnp.zeros(len(parameters), bool),
    )


def average(
    plan: Plan, inputs: Inputs, statistic: Statistic
) -> tuple[list[jax.Array], Sums, SampleInfo]:
    """Return the means of the statistic, the sums that they came of, and the diagnostics."""
    dist, batching = inputs.dist, Batching.of(plan)
    add = functools.partial(_add_block, batching, statistic, dist)
    sums, info = run(plan, inputs, _blank_sums(batching, statistic, inputs), add)
    if is_known(sums.has_threshold) and np.any(np.asarray(sums.has_threshold)):
        raise ValueError(
            "`f` jumps in a parameter that is being differentiated, as `x > t` does in `t`, and "
            "autodiff would miss that. Smooth the jump, as with `jax.nn.sigmoid((x - t) / width)`, "
            "or make `t` a constraint and differentiate `log_mass`."
        )
    return _means(batching, sums, statistic.parameters, inputs.is_good), sums, info
