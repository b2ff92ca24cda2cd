"""The static shape of a run, and how it is cut into pieces.

The steps of a run come in *blocks*, after each of which the kept draws are passed on. A block is a
loop over *chunks* of steps, and a chunk is one call of a sampler. The chains are divided into
*groups*, one for each thread, and on a CPU a group is worked through in *tiles* that fit the cache.
"""

import os
from typing import NamedTuple

from jax.sharding import Mesh

from jax_lin_ess.mcmc.choice import Method
from jax_lin_ess.mcmc.kernel import Kernel

SHORTEST_CHUNK = 8
"""In steps. An accelerator waits for the host once after each chunk."""

LONGEST_BLOCK = 2048
BLOCK_NUMBERS = 2**19
"""The draws of a block hold about this many numbers. Python's time between blocks then hardly
counts, and Ctrl-C is still heard. Under `jit` a quarter of that will do."""

MOST_BLOCK_NUMBERS = 2**24
"""Past this, even the shortest chunk is cut down."""


class Plan(NamedTuple):
    num_chains: int
    num_draws: int
    method: Method
    warmup: int | None  # None: for as long as a check finds it needed
    thin: int | None  # None: by as much as a trial run finds it needed
    mesh: Mesh | None
    measures_ess: bool  # whether the user wants the diagnostics, and so the effective sample size
    progress: bool
    is_eager: bool  # whether Python loops over the blocks, and not JAX; never with a `mesh`
    auto_kernel: Kernel | None = None  # the one that "auto" takes, once that is known


class Sizes(NamedTuple):
    """Powers of two, so that a full block is a whole number of chunks."""

    block: int  # draws of each chain
    chunk: int  # steps


def _power_of_two_below(count: float) -> int:
    return 2 ** (max(int(count), 1).bit_length() - 1)


def _power_of_two_above(count: int) -> int:
    return 2 ** (count - 1).bit_length()


def count_groups(plan: Plan, platform: str) -> int:
    """One for each core, if Python runs the loop on a CPU and the chains divide evenly."""
    if not plan.is_eager or platform != "cpu":
        return 1
    cores = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    return max(count for count in range(1, cores + 1) if plan.num_chains % count == 0)


def choose_sizes(plan: Plan, kernel: Kernel, width: int, groups: int) -> Sizes:
    """`width` is how many numbers a draw counts for."""
    numbers = plan.num_chains * width
    shortest = min(SHORTEST_CHUNK, _power_of_two_below(MOST_BLOCK_NUMBERS / numbers))
    most_numbers = BLOCK_NUMBERS if plan.is_eager else BLOCK_NUMBERS / 4
    longest = min(_power_of_two_below(most_numbers / numbers), LONGEST_BLOCK)
    needed = _power_of_two_above(plan.num_draws)
    if plan.is_eager:  # a block this small costs nothing, and spares short runs a program each
        needed = max(needed, _power_of_two_below(BLOCK_NUMBERS / 8 / numbers))
    block = max(min(longest, needed), shortest)

    chunk = max(SHORTEST_CHUNK, _power_of_two_below(kernel.chunk_draws * groups / plan.num_chains))
    return Sizes(block, min(chunk, block))
