"""Which kernel `auto` takes: the least predicted cost of an independent draw."""

import functools
from collections.abc import Callable, Sequence
from typing import Literal, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import HUGE, Array, namespace, shared
from jax_lin_ess._numerics.loops import max_over_batch, sum_over_batch, switch
from jax_lin_ess._numerics.platforms import Platform
from jax_lin_ess._numerics.tracing import fetched, is_concrete
from jax_lin_ess.approximation.autocorrelation import SMALL
from jax_lin_ess.approximation.region import Region
from jax_lin_ess.mcmc.gibbs import GIBBS
from jax_lin_ess.mcmc.guided import GUIDED
from jax_lin_ess.mcmc.hmc import HMC
from jax_lin_ess.mcmc.kernel import Kernel
from jax_lin_ess.mcmc.lin_ess import LIN_ESS
from jax_lin_ess.mcmc.plan import Plan
from jax_lin_ess.mcmc.rejection import REJECTION
from jax_lin_ess.mcmc.unconstrained import UNCONSTRAINED
from jax_lin_ess.prepare.prepared import Dense, Prepared, Target

T = TypeVar("T")

METHODS = {kernel.method: kernel for kernel in (LIN_ESS, GIBBS, HMC, GUIDED, REJECTION)}

LONGEST_WARMUP = 10_000

TRUSTED, DOUBT = 4, 3
"""Sweeps. A shorter forecast for Gibbs says that the constraints hardly slow a chain, and is
believed. A longer one is measured. If its values are traced it cannot be, and its excess counts so
many times more."""

FEW_CHAINS = 8
"""Up to this many chains get the kernel of the default four, and so its compiled block."""

SHORT_SWEEP = 64
"""Dimensions. A thousand such sweeps are 400,000 launches, or two seconds at an assumed five
microseconds each. So up to here a second kernel could save no more than it takes to compile."""

Method: TypeAlias = Literal["auto", "gibbs", "guided", "hmc", "independent", "lin_ess"]


@functools.singledispatch
def candidates(region: Target) -> tuple[Kernel, ...]:
    """The kernels worth compiling, from static facts alone."""
    assert isinstance(region, Region)
    if not region.num_constraints:
        return (UNCONSTRAINED,)
    if region.mixing.guided_time is None:
        return (GIBBS,)
    chains = (GIBBS, GUIDED) if region.centre.size <= SMALL else (GIBBS, GUIDED, HMC)
    return (*chains, REJECTION) if region.tilt else chains


def _mixing_fetched(region: Region) -> Region:
    tilt = region.tilt and region.tilt._replace(acceptance=fetched(region.tilt.acceptance))
    return region._replace(mixing=fetched(region.mixing), tilt=tilt)


def _settling(steps: Array) -> Array:
    """Ten autocorrelation times, and ten steps more in case a short one was underestimated."""
    return 10 + 10 * steps


def _costs(
    kernels: Sequence[Kernel], region: Region, chains: int, platform: Platform, single: bool
) -> Array:
    """A `single` draw from each chain costs its warm-up."""
    region, chains = _mixing_fetched(region), min(chains, 4) if chains <= FEW_CHAINS else chains
    xp = namespace(region.mixing.gibbs_time)

    def cost(kernel: Kernel) -> Array:
        assert kernel.cost
        steps = kernel.cost.steps(region)
        steps = (
            _settling(steps)
            if single and not kernel.is_exact
            else kernel.cost.in_equilibrium(steps)
        )
        return steps * kernel.cost.per_step(region, chains, platform)

    with np.errstate(over="ignore"):
        costs = xp.stack([cost(kernel) for kernel in kernels])
    return xp.where(costs < HUGE, costs, HUGE)


def best_kernel(
    region: Target, chains: int, platform: Platform, single: bool = False
) -> Kernel | None:
    """The kernel that "auto" takes, or None if that depends on traced values."""
    kernels = candidates(region)
    if len(kernels) == 1:
        return kernels[0]
    assert isinstance(region, Region)
    known = is_concrete(region.mixing, region.tilt)
    return kernels[_costs(kernels, region, chains, platform, single).argmin()] if known else None


def contenders(region: Target, chains: int, platform: Platform, single: bool) -> tuple[Kernel, ...]:
    """The kernel that "auto" takes. If that depends on traced values, those that it may take. All
    are compiled, so an accelerator does without HMC, which seldom wins there."""
    if best := best_kernel(region, chains, platform, single):
        return (best,)
    if platform.is_cpu:
        return candidates(region)
    return (GIBBS,) if region.width <= SHORT_SWEEP else (GIBBS, GUIDED)


def with_best_kernel(plan: Plan, dist: Prepared, run: Callable[[Kernel], T]) -> T:
    """`run(kernel)` for the best of the plan's contenders, each of which is compiled.

    A batch takes one kernel for all: a `switch` on a batched index would run each.
    """
    kernels = plan.contenders.on(plan.platform)
    if len(kernels) == 1:
        return run(*kernels)
    fixed = jax.lax.stop_gradient(dist.region)
    assert isinstance(fixed, Region)
    costs = _costs(kernels, fixed, plan.num_chains, plan.platform, plan.single)
    costs = sum_over_batch(jnp.where(dist.ok, costs, 0))
    return switch(jnp.argmin(costs), [functools.partial(run, kernel) for kernel in kernels])


def guided_unless_moved(dist: Prepared, run: Callable[[Kernel], T]) -> T:
    """For a program that expects an unmoved mean, and has no refit. Guided draws would miss a move,
    and Gibbs is exact after one."""
    assert isinstance(dist, Dense)
    moved = max_over_batch(dist.needs_refit.astype(np.int32))
    return switch(moved, [lambda: run(GUIDED), lambda: run(GIBBS)])


def default_warmup(kernel: Kernel, region: Target, piloted: bool = True) -> Array:
    if kernel.is_exact:
        return shared(np.zeros((), np.int32))
    if kernel.settling:
        return kernel.settling(region)
    assert kernel.cost and isinstance(region, Region)
    steps = kernel.cost.steps(_mixing_fetched(region))
    if kernel is GIBBS and not piloted:
        steps = steps + DOUBT * (steps - TRUSTED).clip(0)
    steps = _settling(steps)
    return namespace(steps).where(steps < LONGEST_WARMUP, steps, LONGEST_WARMUP).astype(np.int32)
