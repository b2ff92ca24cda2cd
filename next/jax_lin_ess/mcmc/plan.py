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

BLOCK_NUMBERS = 2**19
LONGEST_BLOCK = 512
"""The draws of a block hold about this many numbers. Python's time between blocks then hardly
counts, and Ctrl-C is still heard."""

MOST_BLOCK_NUMBERS = 2**24
"""Past this, even the shortest chunk is cut down."""


class Plan(NamedTuple):
    num_chains: int
    num_draws: int
    method: Method
    warmup: int | None  # None: for as long as a check finds it needed
    thin: int | None  # None: by as much as a pilot run finds it needed
    mesh: Mesh | None
    measures_size: bool  # whether the effective sample size is wanted
    progress: bool
    is_eager: bool  # whether Python loops over the blocks, and not `lax.scan`
    auto_kernel: Kernel | None = None  # the one that "auto" takes, once that is known


class Sizes(NamedTuple):
    """Powers of two, so that a full block is a whole number of chunks."""

    block: int  # draws of each chain
    chunk: int  # steps


def _power_of_two_below(count: float) -> int:
    return 1 << max(int(count), 1).bit_length() - 1


def num_groups(plan: Plan, platform: str) -> int:
    """One for each core, if Python runs the loop on a CPU and the chains divide evenly."""
    if not plan.is_eager or platform != "cpu":
        return 1
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    return max(count for count in range(1, cores + 1) if plan.num_chains % count == 0)


def choose_sizes(plan: Plan, kernel: Kernel, width: int, groups: int) -> Sizes:
    """`width` is the number of variables or of coordinates, whichever is greater."""
    numbers = plan.num_chains * width
    shortest = min(SHORTEST_CHUNK, _power_of_two_below(MOST_BLOCK_NUMBERS / numbers))
    longest = min(_power_of_two_below(BLOCK_NUMBERS / numbers), LONGEST_BLOCK)
    needed = _power_of_two_below(2 * plan.num_draws - 1)
    if plan.is_eager:  # a block this small costs nothing, and so many numbers of draws share it
        needed = max(needed, _power_of_two_below(BLOCK_NUMBERS / 8 / numbers))
    block = max(min(longest, needed), shortest)

    chunk = max(SHORTEST_CHUNK, _power_of_two_below(kernel.chunk_draws * groups / plan.num_chains))
    return Sizes(block, min(chunk, block))
