"""A whole run: choose the kernel, spread the chains, warm them up, draw, and sum up."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.chains import loop
from jax_lin_ess.chains.loop import Carry, Plan, Span
from jax_lin_ess.chains.progress import stretches
from jax_lin_ess.chains.records import Batches, SampleInfo
from jax_lin_ess.distribution.prepared import Prepared
from jax_lin_ess.fitting.region import Region
from jax_lin_ess.kernels.base import Kernel
from jax_lin_ess.kernels.choice import KERNELS, with_best_kernel, with_host_forecast
from jax_lin_ess.numerics.arrays import full_precision, namespace
from jax_lin_ess.numerics.fusion import stage
from jax_lin_ess.numerics.random import Keys, chain_keys, uniform
from jax_lin_ess.numerics.tracing import is_concrete

LONGEST_WARMUP = 10_000


class Options(NamedTuple):
    """The static arguments of a run."""

    plan: Plan
    kernel: Kernel | None  # None stands for "auto"
    best: Kernel | None  # what "auto" takes, if that is known before tracing
    warmup: int | None
    progress: bool


class Result(NamedTuple):
    draws: jax.Array | None
    batches: Batches | None
    info: SampleInfo | None


@functools.partial(jax.jit, static_argnums=0)
@full_precision
def _starts(
    chains: int, region: Region, key: jax.Array, init: jax.Array | None
) -> tuple[jax.Array, ...]:
    """Keys for two phases, and `init` or points with the approximation's spread, pulled inside."""
    keys = jax.vmap(lambda purpose: chain_keys(key, chains, purpose))(jnp.arange(3, dtype="uint32"))
    if init is not None:
        return keys[0], keys[1], jnp.broadcast_to(init - region.anchor, (chains, init.shape[-1]))
    mean, frame = region.proposal.mean, region.whitened
    u = stage(uniform(Keys(keys[2], jnp.zeros(1, jnp.uint32)), mean.size, mean.dtype)[0])
    a = mean + 12**0.5 * (u - 0.5)
    gauge = region.gauge(frame, a).max(-1, keepdims=True, initial=0)
    return keys[0], keys[1], a / jnp.maximum(gauge * 1.05, 1) @ frame.basis.T


def _default_warmup(kernel: Kernel, region: Region) -> jax.Array:
    """Ten autocorrelation times, and a margin for the forecast of a short one."""
    region = with_host_forecast(region) if is_concrete(region.forecast) else region
    xp, steps = namespace(region.forecast.sweeps), 10 + 10 * kernel.forget(region)
    return xp.where(steps < LONGEST_WARMUP, steps, LONGEST_WARMUP).astype(np.int32)


def _chains(
    kernel: Kernel,
    plan: Plan,
    options: Options,
    dist: Prepared,
    parameters: Any,
    keys: jax.Array,
    offsets: jax.Array,
    warmup: Any,
) -> Carry:
    """Warm up, and then run the blocks of `plan` if it records anything."""
    region = dist.region
    carry = loop.begin(kernel, plan, warmup is None, region, parameters, keys, offsets)
    warmup = _default_warmup(kernel, region) if warmup is None else warmup
    # The clock sets the stretches, and processes that share a mesh must run the same ones.
    eager = is_concrete(carry, warmup, region, parameters) and (
        jax.process_count() == 1 or plan.mesh is None
    )
    if eager:
        warmup = int(warmup)
    else:
        # A bad problem must not prolong the warm-up of a batch.
        warmup = warmup if isinstance(warmup, int) else jnp.where(dist.ok, warmup, 0)

    def advance(carry: Carry, *bounds: Any) -> Carry:
        xp: Any = np if is_concrete(bounds) else jnp
        span = Span(*map(xp.int32, bounds[:3]), *map(xp.uint32, bounds[3:]))
        shared = region, dist.problem.bounds(), parameters, span
        compiled = loop.advance_in_place if eager else loop.advance
        carry = compiled(kernel, plan, *shared, carry._replace(draws=None), carry.draws)
        return jax.block_until_ready(carry) if eager else carry

    def parts(label: str, count: Any) -> Any:
        return stretches(label, count, options.progress) if eager else [(0, count)]

    if not (isinstance(warmup, int) and warmup == 0):
        for first, last in parts("warm-up", -(-warmup // plan.steps)):
            carry = advance(carry, -1, 0, last - first, first * plan.steps, warmup)
    if plan.keep_draws or plan.total:
        size, end = plan.keep * plan.thin, warmup + plan.num_draws * plan.thin
        for first, last in parts("sampling", plan.blocks):
            carry = advance(carry, first, last, size // plan.steps, warmup + first * size, end)
    return carry


@functools.partial(jax.jit, static_argnums=0)
@full_precision
def _offsets(kernel: Kernel, region: Region, a: jax.Array) -> jax.Array:
    return a @ kernel.bind(region).frame.basis.T


@functools.partial(jax.jit, static_argnums=(0, 1), donate_argnames="draws")
def _finish(
    kernel: Kernel, plan: Plan, carry: Carry, draws: jax.Array | None, good: jax.Array
) -> Result:
    """Sum up, with NaN for whatever rests on a bad problem or a bad start."""
    good = jnp.broadcast_to(good, carry.moves.shape)

    def spoil(leaf: jax.Array) -> jax.Array:
        return jnp.where(good.all(), leaf, jnp.nan)

    info = None
    if carry.halves is not None:
        moved = carry.moves.astype(carry.state.a.dtype).mean() / (plan.num_draws * plan.thin * 1.0)
        r_hat = carry.halves.r_hat(plan.num_draws)
        info = SampleInfo(spoil(r_hat), spoil(moved), jnp.int32(KERNELS.index(kernel)))
    if draws is not None:
        draws = jnp.where(good[:, None, None], draws, jnp.nan)
    return Result(draws, jax.tree.map(spoil, carry.batches), info)


def run(
    options: Options,
    dist: Prepared,
    key: jax.Array,
    init: jax.Array | None,
    good: jax.Array,
    parameters: Any = (),
) -> Result:
    """`good` says, for each chain or for all, whether the problem and the start are sound."""
    plan, region, warmup = options.plan, dist.region, options.warmup
    keys, starter_keys, offsets = _starts(plan.num_chains, region, key, init)

    def with_best(function: Any) -> Any:
        if options.best:
            return function(options.best)
        return with_best_kernel(region, dist.ok, plan.num_chains, function)

    def warm(kernel: Kernel) -> jax.Array:
        quiet = Plan(plan.num_chains, 1, 8, plan.size, mesh=plan.mesh)
        carry = _chains(kernel, quiet, options, dist, (), starter_keys, offsets, None)
        return _offsets(kernel, region, carry.state.a)

    def draw(kernel: Kernel) -> Result:
        carry = _chains(kernel, plan, options, dist, parameters, keys, offsets, warmup)
        return _finish(kernel, plan, carry._replace(draws=None), carry.draws, good)

    if options.kernel is None:
        return with_best(draw)
    if warmup is None:
        # No warm-up that one could afford would do for a kernel that mixes slowly.
        offsets, warmup = with_best(warm), 0
    return draw(options.kernel)
