"""A whole run: choose the sampler, start the chains, warm them up, and record their draws."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.formulas.arrays import Array
from jax_lin_ess.formulas.loops import vary_together
from jax_lin_ess.formulas.tilting import Tilt
from jax_lin_ess.mcmc.block import Chains, Schedule
from jax_lin_ess.mcmc.choice import KERNELS, gibbs_time, guided_time, prefers_guided
from jax_lin_ess.mcmc.driver import Block, Sampler, take_steps
from jax_lin_ess.mcmc.gibbs import GIBBS
from jax_lin_ess.mcmc.guided import GUIDED
from jax_lin_ess.mcmc.info import SampleInfo, diagnose
from jax_lin_ess.mcmc.kernel import Kernel, Target, pulled_inside
from jax_lin_ess.mcmc.plan import Plan, choose_sizes, count_groups
from jax_lin_ess.mcmc.random import START_STEP, Keys, chain_keys, uniform
from jax_lin_ess.mcmc.unconstrained import UNCONSTRAINED
from jax_lin_ess.mcmc.warm_up import choose_thin, warm_up
from jax_lin_ess.prepare.prepared import Prepared
from jax_lin_ess.prepare.tracing import (
    compiled,
    is_known,
    max_over_batch,
    on_host,
    without_tangents,
)

Record = TypeVar("Record")


class Inputs(NamedTuple):
    """The arrays of a run."""

    key: jax.Array
    dist: Prepared
    tilt: Tilt | None  # for method="independent"
    init: Array | None  # (chains, n), or (1, n) for all
    is_good: Array  # (chains,) or (1,): the problem is sound, and the chain's `init` is inside


def _in_groups(
    kernel: Kernel,
    num_groups: int,
    target: Target,
    keys: jax.Array,
    position: jax.Array,
    is_arbitrary: bool,
) -> list[Chains]:
    start_keys = Keys(keys, jnp.array([START_STEP], np.uint32))
    chains = Chains(keys, kernel.init(target, position, start_keys, is_arbitrary))
    size = len(keys) // num_groups
    parts = [slice(first, first + size) for first in range(0, len(keys), size)]
    return [jax.tree.map(lambda leaf, part=part: leaf[part], chains) for part in parts]


@compiled(num_static=3)
def scatter(
    kernel: Kernel, num_chains: int, num_groups: int, target: Target, key: jax.Array
) -> list[Chains]:
    """Start with the spread of the approximation, so that slow directions have theirs at once.

    A point that falls outside is pulled in along its ray from the origin. The guided sampler and
    the independent ones need no such start, since their proposals do not depend on it.
    """
    frame, keys = target.frame, chain_keys(key, num_chains)
    r, dtype = len(frame.gradient), frame.gradient.dtype
    position = jnp.zeros((num_chains, r), dtype)
    if not kernel.is_independent and kernel is not GUIDED:
        assert target.fit
        uniforms = uniform(Keys(keys, jnp.array([START_STEP], np.uint32)), r, dtype)[0]
        of_unit_variance = 12**0.5 * (uniforms - 0.5)
        position = jnp.asarray(target.fit.whitened.convert(of_unit_variance, frame))
        position = position / jnp.maximum(1.05 * frame.gauge(position).max(1, keepdims=True), 1)
    return _in_groups(kernel, num_groups, target, keys, position, is_arbitrary=True)


@compiled(num_static=3)
def start_at(
    kernel: Kernel,
    num_chains: int,
    num_groups: int,
    target: Target,
    inputs: Inputs,
) -> list[Chains]:
    """A chain whose `init` is outside starts at the origin, so that it cannot spoil the checks that
    all chains share. Its draws are made NaN later."""
    assert inputs.init is not None
    dist, keys = inputs.dist, chain_keys(inputs.key, num_chains)
    offsets = jnp.where(inputs.is_good[:, None], inputs.init - dist.point, 0)
    position = pulled_inside(target.frame, dist.standard.coordinates(target.frame, offsets))
    position = jnp.broadcast_to(position, (num_chains, position.shape[1]))
    return _in_groups(kernel, num_groups, target, keys, position, is_arbitrary=False)


@compiled(num_static=1)
def hand_over(kernel: Kernel, target: Target, old: Target, groups: list[Chains]) -> list[Chains]:
    """Start `kernel` where the chains of another have stopped."""
    keys = jnp.concatenate([chains.keys for chains in groups])
    position = jnp.concatenate([chains.state.position for chains in groups])
    position = pulled_inside(target.frame, old.frame.convert(position, target.frame))
    return _in_groups(kernel, len(groups), target, keys, position, is_arbitrary=False)


class _Warmed(NamedTuple):
    groups: list[Chains]
    next_step: int
    is_warm: Array  # false if the warm-up was given up


def _warm_chains(inputs: Inputs, sampler: Sampler, num_groups: int) -> _Warmed:
    """A `warmup` of the user's is taken by the sampler itself. The default one is taken by Gibbs if
    a method was named, since that one may mix too slowly to forget its start."""
    plan, kernel, _, dist, target, pool = sampler
    first = sampler
    if plan.warmup is None and plan.method != "auto" and not kernel.is_independent:
        first = _sampler(plan, GIBBS, inputs, num_groups, pool)
    shape = first.kernel, plan.num_chains, num_groups
    if inputs.init is None or kernel.is_independent:
        groups = scatter(*shape, first.target.without_variables(), inputs.key)
    else:
        groups = start_at(*shape, first.target, inputs)

    if kernel.is_independent or plan.warmup == 0:
        return _Warmed(groups, 0, np.array(True))
    if plan.warmup is not None:
        schedule = Schedule.of(first_step=0, num_draws=plan.warmup, thin=1)
        return _Warmed(take_steps(sampler, groups, schedule)[0], plan.warmup, np.array(True))
    assert dist.fit
    forecast = guided_time(dist.fit) if first.kernel is GUIDED else gibbs_time(dist.fit)
    groups, is_warm = warm_up(first, groups, forecast)
    if first.kernel is not kernel:
        targets = target.without_variables(), first.target.without_variables()
        groups = hand_over(kernel, *targets, groups)
    return _Warmed(groups, 0, is_warm)


def _sampler(
    plan: Plan, kernel: Kernel, inputs: Inputs, num_groups: int, pool: ThreadPoolExecutor
) -> Sampler:
    dist = inputs.dist
    target = Target(kernel.frame(dist), dist.fit, inputs.tilt)
    # A variable that is only read off the coordinates is much cheaper than one that is drawn.
    n = len(dist.point)
    width = max(n if dist.layout.has_free_part else n // 8, len(target.frame.gradient), 1)
    return Sampler(plan, kernel, choose_sizes(plan, kernel, width, num_groups), dist, target, pool)


def _run_kernel(
    kernel: Kernel,
    plan: Plan,
    inputs: Inputs,
    record: Record,
    add: Callable[[Record, Block], Record],
) -> tuple[Record, SampleInfo]:
    num_groups = count_groups(plan, jax.default_backend())
    with ThreadPoolExecutor(num_groups) as pool:
        sampler = _sampler(plan, kernel, inputs, num_groups, pool)
        groups, first_step, is_warm = _warm_chains(inputs, sampler, num_groups)
        thin: Array | int = 1 if kernel.is_independent else plan.thin or 1
        if plan.thin is None and not kernel.is_independent:
            groups, thin = choose_thin(sampler, groups)
        schedule = Schedule.of(first_step, plan.num_draws, thin)
        measures_ess = plan.measures_ess and not kernel.is_independent
        _, tally, record = take_steps(sampler, groups, schedule, record, add, measures_ess)
    return record, diagnose(plan, kernel, tally, schedule.thin, is_warm, inputs.is_good)


def _takes_guided(plan: Plan, dist: Prepared) -> Array:
    """Proposals that were fitted to another mean may be useless. Gibbs hardly minds a stale fit."""
    assert dist.fit
    is_preferred = prefers_guided(dist.fit, plan.num_chains)
    if is_known(is_preferred) and not is_preferred:  # even if `is_stale` is traced
        return is_preferred
    return is_preferred & ~on_host(dist.is_stale)


def settle_method(plan: Plan, inputs: Inputs) -> Plan:
    """Make the choice of "auto" now if its figures are known, so that one sampler is compiled."""
    if plan.method != "auto" or plan.auto_kernel or inputs.dist.fit is None:
        return plan
    is_guided = _takes_guided(plan, inputs.dist)
    if not is_known(is_guided):
        return plan
    return plan._replace(auto_kernel=GUIDED if is_guided else GIBBS)


def run(
    plan: Plan, inputs: Inputs, record: Record, add: Callable[[Record, Block], Record]
) -> tuple[Record, SampleInfo]:
    """Run the chains, and `add` each block of their draws to the `record`.

    The chains have no derivative. `add` may give the record one.
    """
    inputs = without_tangents(inputs)
    plan = settle_method(plan, inputs)
    if not plan.is_eager:
        inputs, record = vary_together((inputs, record))
    with_kernel = functools.partial(_run_kernel, plan=plan, inputs=inputs, record=record, add=add)
    if inputs.dist.fit is None:
        return with_kernel(UNCONSTRAINED)
    if plan.method != "auto":
        return with_kernel(KERNELS[plan.method])
    if plan.auto_kernel:
        return with_kernel(plan.auto_kernel)
    is_guided = _takes_guided(plan, inputs.dist)
    # A batch takes one sampler for all, since a branch on a batched value would run both.
    any_gibbs = max_over_batch((~is_guided & inputs.dist.ok).astype(np.int32))
    branches = [
        lambda kernel=kernel: vary_together(with_kernel(kernel)) for kernel in (GUIDED, GIBBS)
    ]
    return jax.lax.switch(any_gibbs, branches)
