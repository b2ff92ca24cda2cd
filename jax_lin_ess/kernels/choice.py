"""Which kernel `auto` takes: the least predicted cost of an independent draw."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jax_lin_ess.fitting.region import Region
from jax_lin_ess.kernels.base import Kernel
from jax_lin_ess.kernels.gibbs import GIBBS
from jax_lin_ess.kernels.guided import GUIDED
from jax_lin_ess.kernels.hmc import HMC
from jax_lin_ess.kernels.independent import INDEPENDENT
from jax_lin_ess.kernels.lin_ess import LIN_ESS
from jax_lin_ess.numerics.arrays import namespace
from jax_lin_ess.numerics.tracing import is_concrete

T = TypeVar("T")

METHODS = {kernel.name: kernel for kernel in (LIN_ESS, GIBBS, HMC, GUIDED)}
KERNELS = (*METHODS.values(), INDEPENDENT)

SMALL = 16
"""Up to this dimension HMC never wins, and a traced problem skips the pilot and gets Gibbs."""


def _candidates(region: Region) -> tuple[Kernel, ...]:
    """The kernels worth compiling, from static facts alone."""
    if not region.num_faces:
        return (INDEPENDENT,)
    if region.forecast.proposals is None:
        return (GIBBS,)
    return (GIBBS, GUIDED) if region.centre.size <= SMALL else (GIBBS, GUIDED, HMC)


@jax.custom_batching.custom_vmap
def _cheapest(costs: jax.Array) -> jax.Array:
    return jnp.argmin(costs)


@_cheapest.def_vmap
def _cheapest_for_all(size: int, batched: Any, costs: jax.Array) -> tuple[jax.Array, bool]:
    """One kernel for the whole batch: a `switch` on a batched index would run them all."""
    return _cheapest(costs.sum(0)), False


def with_host_forecast(region: Region) -> Region:
    """For a concrete region: arithmetic on its forecast then compiles nothing."""
    return region._replace(forecast=jax.device_get(region.forecast))


def _costs(region: Region, chains: int) -> jax.Array:
    xp = namespace(region.forecast.sweeps)
    costs = xp.stack([k.forget(region) * k.cost(region, chains) for k in _candidates(region)])
    return xp.where(costs < 1e30, costs, 1e30)


def with_best_kernel(region: Region, ok: jax.Array, chains: int, run: Callable[[Kernel], T]) -> T:
    """`run(kernel)` for the best kernel. Only that one is compiled if the region is concrete."""
    candidates = _candidates(region)
    if len(candidates) == 1:
        return run(candidates[0])
    if is_concrete(region.forecast):
        return run(candidates[_costs(with_host_forecast(region), chains).argmin()])
    index = _cheapest(jnp.where(ok, jax.lax.stop_gradient(_costs(region, chains)), 0))
    return jax.lax.switch(index, [functools.partial(run, kernel) for kernel in candidates])


def describe_choice(region: Region) -> str:
    few, many = (with_best_kernel(region, True, chains, lambda k: k.name) for chains in (4, 1024))
    return few if few == many else f"{few} (4 chains), {many} (1024 chains)"
