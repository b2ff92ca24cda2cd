"""A whole run: choose the sampler, start the chains, warm them up, and record their draws."""

import functools
from collections.abc import Callable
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
from jax_lin_ess.mcmc.plan import Plan, choose_sizes, num_groups
from jax_lin_ess.mcmc.random import START_STEP, Keys, chain_keys, uniform
from jax_lin_ess.mcmc.unconstrained import UNCONSTRAINED
from jax_lin_ess.mcmc.warm_up import choose_thin, warm_up
from jax_lin_ess.prepare.prepared import Prepared
from jax_lin_ess.prepare.tracing import compiled, is_known, max_over_batch, without_tangents

Record = TypeVar("Record")


class Inputs(NamedTuple):
    """The arrays of a run."""

    key: jax.Array
    dist: Prepared
    tilt: Tilt | None  # for method="independent"
    init: jax.Array | None  # (chains, n), or (1, n) for all
    is_good: Array  # (chains,) or (1,): the problem is sound, and the chain's `init` is inside


def _in_groups(
    kernel: Kernel,
    count: int,
    target: Target,
    keys: jax.Array,
    position: jax.Array,
    is_arbitrary: bool,
) -> list[Chains]:
    start_keys = Keys(keys, jnp.array([START_STEP], np.uint32))
    chains = Chains(keys, kernel.init(target, position, start_keys, is_arbitrary))
    size = len(keys) // count
    parts = [slice(first, first + size) for first in range(0, len(keys), size)]
    return [jax.tree.map(lambda leaf, part=part: leaf[part], chains) for part in parts]


def _scatter(
    kernel: Kernel, num_chains: int, count: int, target: Target, key: jax.Array
) -> list[Chains]:
    """Start with the spread of the approximation, so that slow directions have theirs at once.

    A point that falls outside is pulled in along its ray from the origin. The guided sampler and the
    exact ones need no such start, since their first step does not depend on it.
    """
    frame, keys = target.frame, chain_keys(key, num_chains)
    r, dtype = len(frame.gradient), frame.gradient.dtype
    position = jnp.zeros((num_chains, r), dtype)
    if not kernel.is_exact and kernel is not GUIDED:
        assert target.fit
        uniforms = uniform(Keys(keys, jnp.array([START_STEP], np.uint32)), r, dtype)[0]
        position = 12**0.5 * (uniforms - 0.5) @ target.fit.whitened.directions.T @ frame.inverse.T
        position = position / jnp.maximum(1.05 * frame.gauge(position).max(1, keepdims=True), 1)
    return _in_groups(kernel, count, target, keys, position, is_arbitrary=True)


def _start_at(
    kernel: Kernel,
    num_chains: int,
    count: int,
    target: Target,
    dist: Prepared,
    key: jax.Array,
    init: jax.Array,
) -> list[Chains]:
    offsets = jnp.nan_to_num(init - dist.point)
    position = pulled_inside(
        target.frame, jnp.asarray(dist.standard.coordinates(target.frame, offsets))
    )
    position = jnp.broadcast_to(position, (num_chains, position.shape[1]))
    return _in_groups(
        kernel, count, target, chain_keys(key, num_chains), position, is_arbitrary=False
    )


def _hand_over(kernel: Kernel, target: Target, old: Target, groups: list[Chains]) -> list[Chains]:
    """Start `kernel` where the chains of another have stopped."""
    keys = jnp.concatenate([chains.keys for chains in groups])
    position = jnp.concatenate([chains.state.position for chains in groups])
    position = pulled_inside(
        target.frame, position @ old.frame.directions.T @ target.frame.inverse.T
    )
    return _in_groups(kernel, len(groups), target, keys, position, is_arbitrary=False)


scatter = compiled(_scatter, num_static=3)
start_at = compiled(_start_at, num_static=3)
hand_over = compiled(_hand_over, num_static=1)


def _warm_chains(inputs: Inputs, sampler: Sampler, count: int) -> tuple[list[Chains], int]:
    """The chains after their warm-up, and the number of the next step.

    A `warmup` of the user's is taken by the sampler itself. The default one is taken by Gibbs if a
    method was named, since that one may mix too slowly to forget its start.
    """
    plan, kernel, _, dist, target = sampler
    first = sampler
    if plan.warmup is None and plan.method != "auto" and not kernel.is_exact:
        first = _sampler(plan, GIBBS, inputs, count)
    shape = first.kernel, plan.num_chains, count
    if inputs.init is None or kernel.is_exact:
        groups = scatter(*shape, first.target.without_variables(), inputs.key)
    else:
        groups = start_at(*shape, first.target, dist, inputs.key, inputs.init)

    if kernel.is_exact or plan.warmup == 0:
        return groups, 0
    if plan.warmup is not None:
        schedule = Schedule(np.uint32(0), np.int32(plan.warmup), np.int32(1))  # type: ignore[arg-type]
        return take_steps(sampler, groups, schedule)[0], plan.warmup
    assert dist.fit
    groups = warm_up(
        first, groups, (guided_time if first.kernel is GUIDED else gibbs_time)(dist.fit)
    )
    if first.kernel is not kernel:
        groups = hand_over(
            kernel, target.without_variables(), first.target.without_variables(), groups
        )
    return groups, 0


def _sampler(plan: Plan, kernel: Kernel, inputs: Inputs, count: int) -> Sampler:
    dist = inputs.dist
    target = Target(kernel.frame(dist), dist.fit, inputs.tilt)
    width = max(len(dist.point) if dist.layout.has_free_part else 1, len(target.frame.gradient))
    return Sampler(plan, kernel, choose_sizes(plan, kernel, width, count), dist, target)


def _run_kernel(
    kernel: Kernel,
    plan: Plan,
    inputs: Inputs,
    record: Record,
    add: Callable[[Record, Block], Record],
) -> tuple[Record, SampleInfo]:
    count = num_groups(plan, jax.default_backend())
    sampler = _sampler(plan, kernel, inputs, count)
    groups, first_step = _warm_chains(inputs, sampler, count)
    thin: Array = np.array(1 if kernel.is_exact else plan.thin or 1, np.int32)
    if plan.thin is None and not kernel.is_exact:
        groups, thin = choose_thin(sampler, groups)
    schedule = Schedule(np.array(first_step, np.uint32), np.array(plan.num_draws, np.int32), thin)
    measures_size = plan.measures_size and not kernel.is_exact
    _, tally, record = take_steps(sampler, groups, schedule, record, add, measures_size)
    return record, diagnose(plan, kernel, tally, thin, inputs.is_good)


def settle_method(plan: Plan, inputs: Inputs) -> Plan:
    """Make the choice of "auto" now if its figures are known, so that one sampler is compiled."""
    if plan.method != "auto" or plan.auto_kernel or inputs.dist.fit is None:
        return plan
    is_guided = prefers_guided(inputs.dist.fit, plan.num_chains)
    return (
        plan._replace(auto_kernel=GUIDED if is_guided else GIBBS) if is_known(is_guided) else plan
    )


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
    if (fit := inputs.dist.fit) is None:
        return with_kernel(UNCONSTRAINED)
    if plan.method != "auto":
        return with_kernel(KERNELS[plan.method])
    if plan.auto_kernel:
        return with_kernel(plan.auto_kernel)
    is_guided = prefers_guided(fit, plan.num_chains)
    # A batch takes one sampler for all, since a branch on a batched value would run both.
    any_gibbs = max_over_batch((~is_guided & inputs.dist.ok).astype(np.int32))
    branches = [
        lambda kernel=kernel: vary_together(with_kernel(kernel)) for kernel in (GUIDED, GIBBS)
    ]
    return jax.lax.switch(any_gibbs, branches)
