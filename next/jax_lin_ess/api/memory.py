"""Refuse a request that cannot fit in memory, before anything is allocated."""

import os

import jax

from jax_lin_ess.mcmc.plan import Plan
from jax_lin_ess.prepare.prepared import Prepared

SURELY_FITS = 2**24
"""In bytes."""


def _host_memory() -> float:
    if not hasattr(os, "sysconf"):
        return 2.0**40
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") * jax.process_count()


def _shortfall(plan: Plan, dist: Prepared, numbers: int) -> str | None:
    """Words for the user, if so many floats do not fit. Traced code may be run on any device, so it
    is allowed the host's memory too."""
    needed = numbers * dist.dtype.itemsize
    if needed <= SURELY_FITS:
        return None
    device = plan.mesh.local_devices[0] if plan.mesh else jax.local_devices()[0]
    num_devices = plan.mesh.size if plan.mesh else 1
    limit = num_devices * (device.memory_stats() or {}).get("bytes_limit", 0)
    if not limit or not (plan.is_eager or plan.mesh):
        limit = max(limit, _host_memory())
    if needed <= limit:
        return None
    return f"{needed / 2**30:,.1f} GiB, and the memory is {limit / 2**30:,.1f} GiB"


def check_chains(plan: Plan, dist: Prepared, keeps_draws: bool) -> None:
    """A chain works on about eight numbers for each variable and each interval."""
    n, m = dist.problem.num_variables, len(dist.standard.frame.G)
    numbers = plan.num_chains * (keeps_draws * plan.num_draws * n + 8 * (n + m))
    if shortfall := _shortfall(plan, dist, numbers):
        remedy = "Ask for fewer chains."
        if keeps_draws:
            remedy = (
                "Ask for fewer, with a larger `thin`, or use `moments` or `expectation`, which "
                "keep no draws."
            )
        raise ValueError(
            f"`num_chains`={plan.num_chains:,} with `num_draws`={plan.num_draws:,} of {n:,} "
            f"variables needs {shortfall}. {remedy}"
        )


def check_covariances(plan: Plan, dist: Prepared, num_batches: int) -> None:
    """`moments` sums a matrix for each batch of draws, and works on four copies of those."""
    n = dist.problem.num_variables
    if shortfall := _shortfall(plan, dist, 4 * num_batches * n**2):
        raise ValueError(
            f"For {n:,} variables, the covariance of `moments` and its standard error need "
            f"{shortfall}. For means and variances, use `expectation` of `x` and `x**2`; or "
            "take the covariance of draws."
        )
