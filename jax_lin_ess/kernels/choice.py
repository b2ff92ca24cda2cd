"""Which kernel `auto` takes: the least predicted cost of an independent draw."""

import functools
from collections.abc import Callable
from typing import Literal, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.fitting.region import Region
from jax_lin_ess.kernels.base import AnyRegion, Kernel
from jax_lin_ess.kernels.coloured import EXACT, OVERRELAXED, settling_sweeps, structured_kernel
from jax_lin_ess.kernels.gibbs import GIBBS
from jax_lin_ess.kernels.guided import GUIDED
from jax_lin_ess.kernels.hmc import HMC
from jax_lin_ess.kernels.independent import INDEPENDENT
from jax_lin_ess.kernels.lin_ess import LIN_ESS
from jax_lin_ess.numerics.arrays import Array, namespace, shared
from jax_lin_ess.numerics.batching import sum_over_batch
from jax_lin_ess.numerics.loops import switch
from jax_lin_ess.numerics.tracing import fetched, is_concrete
from jax_lin_ess.structure.sites import Sites

T = TypeVar("T")

METHODS = {kernel.name: kernel for kernel in (LIN_ESS, GIBBS, HMC, GUIDED)}
KERNELS = (*METHODS.values(), INDEPENDENT, EXACT, OVERRELAXED)

LONGEST_WARMUP = 10_000

SMALL = 16
"""Up to this dimension HMC never wins, and a traced problem skips the pilot and gets Gibbs."""


FEW_CHAINS = 8
"""Up to this many chains get the kernel of the default four, and so its compiled block."""

Method: TypeAlias = Literal["auto", "gibbs", "guided", "hmc", "lin_ess"]


def _candidates(region: Region) -> tuple[Kernel, ...]:
    """The kernels worth compiling, from static facts alone."""
    if not region.num_faces:
        return (INDEPENDENT,)
    if region.forecast.proposals is None:
        return (GIBBS,)
    return (GIBBS, GUIDED) if region.centre.size <= SMALL else (GIBBS, GUIDED, HMC)


def _forecast_fetched(region: Region) -> Region:
    return region._replace(forecast=fetched(region.forecast))


def _costs(region: Region, chains: int) -> Array:
    region, chains = _forecast_fetched(region), min(chains, 4) if chains <= FEW_CHAINS else chains
    xp = namespace(region.forecast.sweeps)
    with np.errstate(over="ignore"):
        costs = xp.stack([k.cost.per_draw(region, chains) for k in _candidates(region) if k.cost])
    return xp.where(costs < 1e30, costs, 1e30)


def best_kernel(region: AnyRegion, chains: int) -> Kernel | None:
    """The kernel that "auto" takes, or None if that depends on traced values."""
    if isinstance(region, Sites):
        return structured_kernel(region)
    candidates = _candidates(region)
    if len(candidates) == 1:
        return candidates[0]
    return candidates[_costs(region, chains).argmin()] if is_concrete(region.forecast) else None


def with_best_kernel(
    region: AnyRegion, ok: jax.Array, chains: int, run: Callable[[Kernel], T]
) -> T:
    """`run(kernel)` for the best kernel of a traced region. Every candidate is compiled.

    A batch takes one kernel for all: a `switch` on a batched index would run each.
    """
    assert isinstance(region, Region)
    costs = sum_over_batch(jnp.where(ok, jax.lax.stop_gradient(_costs(region, chains)), 0))
    return switch(jnp.argmin(costs), [functools.partial(run, k) for k in _candidates(region)])


def default_warmup(kernel: Kernel, region: AnyRegion) -> Array:
    """Ten autocorrelation times, and ten steps more in case a short one was underestimated."""
    if isinstance(region, Sites):
        steps = settling_sweeps(region)
    else:
        steps = (
            10 + 10 * kernel.cost.steps(_forecast_fetched(region))
            if kernel.cost
            else shared(np.zeros(()))
        )
    return namespace(steps).where(steps < LONGEST_WARMUP, steps, LONGEST_WARMUP).astype(np.int32)
