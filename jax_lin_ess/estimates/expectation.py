"""`expectation` and `moments`: averages summed as the draws pass, with batch-means errors."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jax_lin_ess.chains.records import Batches
from jax_lin_ess.chains.request import Request, check_memory, read_request
from jax_lin_ess.chains.run import Options, run
from jax_lin_ess.derivatives.jumps import jump_terms
from jax_lin_ess.derivatives.refusal import first_order_only
from jax_lin_ess.derivatives.variation import (
    Tangent,
    dense,
    effect_at,
    linearise,
    no_tangent,
    read_tangent,
)
from jax_lin_ess.distribution.normal import ConstrainedNormal
from jax_lin_ess.distribution.prepared import Prepared
from jax_lin_ess.estimates.estimate import Estimate
from jax_lin_ess.numerics.arrays import full_precision


class Moments(NamedTuple):
    mean: Estimate[jax.Array]
    cov: Estimate[jax.Array]


class _Closure(NamedTuple):
    """The arrays that a `_Function` needs. Only `constants` have a derivative."""

    constants: list[jax.Array]
    anchor: jax.Array
    bounds: tuple[jax.Array, jax.Array]
    baseline: list[jax.Array]  # subtracted before summing, so that float32 keeps its digits


@dataclasses.dataclass(frozen=True)
class _Function:
    """The user's `f` without its closure: hashable, so a second call does not compile again."""

    jaxpr: Any

    def at(self, closure: _Closure, offset: jax.Array) -> list[jax.Array]:
        x = closure.anchor + offset
        x = x + jax.lax.stop_gradient(jnp.clip(x, *closure.bounds) - x)
        values = jax.core.eval_jaxpr(self.jaxpr, closure.constants, x)
        return [jnp.asarray(value).astype(jnp.result_type(value, x)) for value in values]

    def __call__(
        self, closure: _Closure, offsets: jax.Array, weights: jax.Array
    ) -> list[jax.Array]:
        values = jax.vmap(self.at, (None, 0))(closure, offsets)
        return [
            jnp.tensordot(weights, value - baseline, 1)
            for value, baseline in zip(values, closure.baseline, strict=True)
        ]


def _two_moments(
    parameters: Any, offsets: jax.Array, weights: jax.Array
) -> tuple[jax.Array, jax.Array]:
    return weights @ offsets, (weights[:, None] * offsets).T @ offsets


@jax.jit
def _pooled(batches: Batches) -> Any:
    return jax.tree.map(lambda total: total.sum((0, 1)) / batches.counts.sum(), batches.totals)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _average(options: Options, *arguments: Any) -> Any:
    result = run(options, *arguments)
    return _pooled(result.batches), result.batches, result.info


@functools.partial(jax.jit, static_argnums=0)
@full_precision
def _average_tangent(
    total: Any,
    dist: Prepared,
    tangent: Tangent,
    key: jax.Array,
    draws: jax.Array,
    parameters: Any,
    d_constants: list[jax.Array],
) -> Any:
    offsets = (draws - dist.region.anchor).reshape(-1, draws.shape[-1])
    effect, count = effect_at(dist, linearise(dist, tangent), offsets), len(offsets)
    velocity, even = effect.velocity(offsets), jnp.full(count, 1 / count, offsets.dtype)
    general = isinstance(total, _Function)

    def average(constants: list[jax.Array], moved: jax.Array | None) -> Any:
        closure = parameters._replace(constants=constants) if general else parameters
        return total(closure, offsets if moved is None else moved, even)

    primals = parameters.constants if general else [], None if velocity is None else offsets
    terms = [
        jax.jvp(average, primals, (d_constants, velocity))[1],
        total(parameters, offsets, (effect.score - effect.score.mean()) / (count - 1.0)),
    ]
    if general:
        terms += jump_terms(functools.partial(total.at, parameters), dist, key, offsets, effect)
    return jax.tree.map(lambda first, *rest: sum(rest, first), *terms)


def _average_jvp(options: Options, primals: Any, tangents: Any) -> Any:
    primals = first_order_only(primals)
    dist, key, parameters = primals[0], primals[1], primals[-1]
    plan = options.plan._replace(keep_draws=True)
    check_memory(dist, plan)
    draws, batches, info = run(options._replace(plan=plan), *primals)
    d_constants = dense(tangents[-1].constants) if parameters else []
    tangent = read_tangent(dist, tangents[0])
    change = _average_tangent(plan.total, dist, tangent, key, draws, parameters, d_constants)
    return (_pooled(batches), batches, info), (change, *no_tangent((batches, info)))


_average.defjvp(_average_jvp, symbolic_zeros=True)


def _run(request: Request, total: Any, parameters: Any = ()) -> Any:
    return _average(request.recording(total=total), *request[1:], parameters)


@jax.jit
def _standard_error(totals: jax.Array, counts: jax.Array) -> jax.Array:
    """Of the pooled mean, taking the batches as independent."""
    totals, counts = jax.lax.stop_gradient((totals, counts))
    counts = counts.reshape(counts.shape + (1,) * (totals.ndim - 2))
    residuals = (totals - counts * (totals.sum((0, 1)) / counts.sum())) / counts.sum()
    freedom = 1 - ((counts / counts.sum()) ** 2).sum()
    return jnp.sqrt((abs(residuals) ** 2).sum((0, 1)) / freedom)


def expectation(
    key: jax.Array,
    dist: ConstrainedNormal,
    f: Callable[[jax.Array], Any],
    num_draws: int,
    **sample_options: Any,
) -> Any:
    """`Estimate(value, standard_error)` of `E[f(x)]`, from `num_draws` draws of each chain.

    `f` maps one point to a pytree. The options are those of `sample`. The value is differentiable
    with respect to the distribution's arguments, also where `f` jumps in `x`, and with respect to
    parameters that `f` closes over and is continuous in.
    """
    request = read_request(key, dist, num_draws, **sample_options)
    if not callable(f):
        raise ValueError(f"`f` must be a function of one point; got {type(f).__name__}.")
    problem, anchor = jax.lax.stop_gradient((request.dist.problem, request.dist.region.anchor))
    like = jax.ShapeDtypeStruct(anchor.shape, anchor.dtype)
    closed, shape = jax.make_jaxpr(f, return_shape=True)(like)
    function, bounds = _Function(closed.jaxpr), problem.bounds()
    closure = _Closure([jnp.asarray(c) for c in closed.consts], anchor, bounds, [])
    baseline = function.at(jax.lax.stop_gradient(closure), 0 * anchor)
    baseline = [jnp.where(jnp.isfinite(value), value, 0) for value in baseline]

    means, batches, info = _run(request, function, closure._replace(baseline=baseline))
    values = [mean + value for mean, value in zip(means, baseline, strict=True)]
    errors = [_standard_error(total, batches.counts) for total in batches.totals]
    structure = jax.tree.structure(shape)
    estimate = Estimate(*(jax.tree.unflatten(structure, x) for x in (values, errors)))
    return request.deliver(estimate, info, sample_options.get("return_info", False))


@jax.jit
def _central_moments(
    anchor: jax.Array, means: tuple[jax.Array, jax.Array], batches: Batches
) -> Moments:
    (first, second), (firsts, seconds), counts = means, batches.totals, batches.counts
    cov = (second + second.T) / 2 - first[:, None] * first[None]
    cross = firsts[..., None] * first[None, None, None]
    return Moments(
        Estimate(jax.lax.stop_gradient(anchor) + first, _standard_error(firsts, counts)),
        Estimate(
            cov * (counts.sum() / (counts.sum() - 1)),
            _standard_error(seconds - cross - cross.mT, counts),
        ),
    )


def moments(key: jax.Array, dist: ConstrainedNormal, num_draws: int, **sample_options: Any) -> Any:
    """`Moments(mean, cov)`, each a differentiable `Estimate`. The options are those of `sample`."""
    request = read_request(key, dist, num_draws, **sample_options)
    means, batches, info = _run(request, _two_moments)
    result = _central_moments(request.dist.region.anchor, means, batches)
    return request.deliver(result, info, sample_options.get("return_info", False))
