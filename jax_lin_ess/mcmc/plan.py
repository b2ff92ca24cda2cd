"""The static shape of a run, and how it is cut into blocks."""

from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from jax_lin_ess._numerics.arrays import Array, shared
from jax_lin_ess._numerics.loops import even_part
from jax_lin_ess._numerics.platforms import CPU, Platform
from jax_lin_ess.mcmc.kernel import Kernel, widest
from jax_lin_ess.prepare.prepared import Target

CHUNK_NUMBERS, LEAST_CHUNK_ROWS, LONGEST_CHUNK = 2**21, 256, 1024
"""Noise is drawn for so many steps of all chains at a time, that it stays in a CPU's cache."""

BLOCK_NUMBERS, BLOCK_ROWS, LONGEST_BLOCK = 2**19, (1024, 32_768), 1024
"""A block keeps so many draws of all chains, that Python's time between blocks hardly counts."""

LEAST_SHARE = 16
"""Chains that are worth a core of their own, whatever the kernel."""


SHORT_CHUNK, LONG_CHUNK = 16, 256
"""Steps of a chunk on an accelerator, where memory allows. A loop of unknown length waits for the
host once a chunk, and the last chunk runs to its end. The longer is for kernels that draw the noise
of many steps for the price of one."""


class Contenders(NamedTuple):
    """The kernel that "auto" takes, or those that it may take if that depends on traced values."""

    on_cpu: tuple[Kernel, ...] = ()
    elsewhere: tuple[Kernel, ...] = ()

    def on(self, platform: Platform) -> tuple[Kernel, ...]:
        return self.on_cpu if platform.is_cpu else self.elsewhere


class Plan(NamedTuple):
    """The static arguments of a run."""

    num_chains: int
    num_draws: int
    thin: int | None  # None: as much as a pilot run finds needed
    warmup: int | None  # None: the default of the best kernel
    kernel: Kernel | None  # None: the best
    contenders: Contenders
    mesh: Mesh | None
    platform: Platform = CPU  # settled when the run starts, or is lowered
    fitted: bool = True  # whether the approximation is known to suit the mean
    piloted: bool = True  # whether a long forecast for Gibbs could be checked by a pilot
    compact: bool = False  # several kernels are compiled, so none gets a second loop to warm up in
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
    warmup_chunk: int  # the same, in a warm-up that is a loop of its own
    keep: int  # draws of each chain in a block


def _wide_sizes(plan: Plan, kernel: Kernel, region: Target) -> Sizes:
    """A traced run's blocks and chunks are even parts of it, as each is run to its full length."""
    local = plan.num_chains // (plan.mesh.size if plan.mesh else 1)
    keep = int(np.clip(widest(plan.platform, region) // local, 1, LONGEST_BLOCK))
    chunk = min(keep, LONG_CHUNK if kernel.batched_rows else SHORT_CHUNK)
    warmup_chunk = min(chunk, SHORT_CHUNK)
    if not plan.eager:
        keep = even_part(plan.num_draws, keep)
        chunk = even_part(keep * (plan.thin or 1), chunk)
    return Sizes(plan.num_chains, 1, chunk, warmup_chunk, keep)


def choose_sizes(plan: Plan, kernel: Kernel, region: Target) -> Sizes:
    """An eager run's layout ignores its length, so that other runs find its block compiled."""
    if not plan.platform.is_cpu:
        return _wide_sizes(plan, kernel, region)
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
    return Sizes(group_size, -(-chains // group_size), chunk, chunk, keep)


class Block(NamedTuple):
    """Draws `first` to `first + size` of each chain."""

    first: Array
    size: Array


def blocks(num_draws: int, keep: int) -> Block:
    """All blocks of a run. The short one comes first, so the next overwrites its unused part."""
    ends = np.arange(num_draws, 0, -keep, dtype=np.int32)[::-1]
    counts = np.minimum(ends, keep)
    return Block(shared(ends - counts), shared(counts))
