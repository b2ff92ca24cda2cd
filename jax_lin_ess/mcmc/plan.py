"""The static shape of a run, and how it is cut into blocks."""

from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from jax_lin_ess._numerics.arrays import Array, shared
from jax_lin_ess.mcmc.kernel import Kernel
from jax_lin_ess.prepare.prepared import Target

CHUNK_NUMBERS, LEAST_CHUNK_ROWS, LONGEST_CHUNK = 2**21, 256, 1024
"""Noise is drawn for so many steps of all chains at a time, that it stays in the cache."""

BLOCK_NUMBERS, BLOCK_ROWS, LONGEST_BLOCK = 2**19, (1024, 32_768), 1024
"""A block keeps so many draws of all chains, that Python's time between blocks hardly counts."""

LEAST_SHARE = 16
"""Chains that are worth a core of their own, whatever the kernel."""


class Plan(NamedTuple):
    """The static arguments of a run."""

    num_chains: int
    num_draws: int
    thin: int | None  # None: as much as a pilot run finds needed
    warmup: int | None  # None: the default of the best kernel
    kernel: Kernel | None  # None: the best
    best: Kernel | None  # None: not known before tracing
    mesh: Mesh | None
    elsewhere: Kernel | None = None  # the best on an accelerator, if `best` is only on a CPU
    fitted: bool = True  # whether the approximation is known to suit the mean
    measured: bool = True  # whether a long forecast for Gibbs could be checked by a pilot
    eager: bool = False  # Python calls the block, and not a `lax.scan`
    cores: int = 1  # over which Python spreads those calls
    progress: bool = False
    diagnose: bool = False
    measure: bool = False  # the effective size too
    single: bool = False  # one draw is asked of each chain
    keep_draws: bool = False


class Sizes(NamedTuple):
    group_size: int  # chains that one call of the block moves
    groups: int  # calls that it takes to move all, perhaps with places to spare
    chunk: int  # steps whose noise is drawn together
    keep: int  # draws of each chain in a block


def choose_sizes(plan: Plan, kernel: Kernel, region: Target) -> Sizes:
    """An eager run's layout ignores its length, so that other runs find its block compiled."""
    group_size = chains = plan.num_chains
    if plan.eager and plan.mesh is None:
        shares = max(min(plan.cores, chains // LEAST_SHARE), 1)
        group_size = kernel.group_size(chains) if shares == 1 else -(-chains // shares)
    local = group_size // (plan.mesh.size if plan.mesh else 1)

    def steps(numbers: int, rows: tuple[int, int], most: int) -> int:
        wanted = np.clip(numbers // (region.size + region.reference.size), *rows) // local
        return 2 ** int(np.log2(np.clip(wanted, 1, most)))

    rows = LEAST_CHUNK_ROWS, kernel.batched_rows // (2 if group_size < chains else 1)
    chunk = steps(CHUNK_NUMBERS, rows, LONGEST_CHUNK) if kernel.batched_rows else 1
    if plan.eager:
        keep = max(steps(BLOCK_NUMBERS, BLOCK_ROWS, LONGEST_BLOCK), chunk)
    else:  # there may be a large batch, and there is no Python to keep busy
        keep = min(max(steps(0, BLOCK_ROWS, LONGEST_BLOCK), chunk), plan.num_draws)
        chunk = min(chunk, plan.num_draws * (plan.thin or chunk))
    keep = min(keep, max(kernel.block_numbers // (local * region.reference.size), 1))
    chunk = min(chunk, keep) if kernel.is_exact else chunk
    return Sizes(group_size=group_size, groups=-(-chains // group_size), chunk=chunk, keep=keep)


class Block(NamedTuple):
    """Draws `first` to `first + size` of each chain."""

    first: Array
    size: Array


def blocks(num_draws: int, keep: int) -> Block:
    """All blocks of a run. The short one comes first, so the next overwrites its unused part."""
    ends = np.arange(num_draws, 0, -keep, dtype=np.int32)[::-1]
    counts = np.minimum(ends, keep)
    return Block(shared(ends - counts), shared(counts))
