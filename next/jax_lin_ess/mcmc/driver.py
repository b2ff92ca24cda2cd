"""The one loop over blocks. Under `jit` or with a mesh it is a `lax.fori_loop`. Otherwise it is
Python's, so that Ctrl-C works, progress can be shown, and groups of chains can run in threads."""

import math
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.formulas.arrays import Array, namespace
from jax_lin_ess.formulas.check import variable_sd
from jax_lin_ess.formulas.loops import vary_together
from jax_lin_ess.mcmc.block import Advanced, Chains, Schedule, advance
from jax_lin_ess.mcmc.kernel import Kernel, Target
from jax_lin_ess.mcmc.plan import Plan, Sizes
from jax_lin_ess.mcmc.random import FREE_PART, Keys, normal
from jax_lin_ess.mcmc.tally import Place, Tally, add_to_tally, blank_tally, join_tallies
from jax_lin_ess.prepare.prepared import Prepared
from jax_lin_ess.prepare.tracing import compiled, own_arithmetic, without_tangents

Record = TypeVar("Record")

MOST_THINNED_STEPS = 8
"""Outside `jit`, a block is cut short so as to take about this many steps for each of its
places."""


class Sampler(NamedTuple):
    """A kernel with all that it needs to run."""

    plan: Plan
    kernel: Kernel
    sizes: Sizes
    dist: Prepared
    target: Target
    pool: ThreadPoolExecutor  # for the groups of chains


class Group(NamedTuple):
    """The chains of one thread."""

    chains: Chains
    tally: Tally


class Block(NamedTuple):
    """Some draws in a row of all chains, as offsets from `dist.point`."""

    group_offsets: list[jax.Array]  # for each group of chains
    group_keys: list[jax.Array]
    first_draw: Array  # the index in its chain of the first
    num_draws: Array

    @property
    def offsets(self) -> jax.Array:
        """Of shape `(block, chains, n)`. Only the first `num_draws` rows are draws."""
        return jnp.concatenate(self.group_offsets, 1)

    @property
    def keys(self) -> Keys:
        return _draw_keys(
            jnp.concatenate(self.group_keys), self.first_draw, len(self.group_offsets[0])
        )


def _draw_keys(chains: jax.Array, first_draw: Array, size: int) -> Keys:
    """The indices of the draws serve as steps."""
    return Keys(chains, (first_draw + jnp.arange(size, dtype=np.int32)).astype(np.uint32))


def free_draws(dist: Prepared, keys: Keys) -> jax.Array:
    """The free part of each draw, of shape `(steps, chains, n)`."""
    y = normal(keys, len(dist.root.is_flat), dist.dtype, first=FREE_PART)
    x = dist.standard.free_part(dist.root.colour(jax.lax.collapse(y, 0, 2)))
    return jnp.reshape(x, (*y.shape[:2], -1))


@compiled()
def _read_block(
    basis: jax.Array, with_free_part: Prepared | None, group: Advanced, place: Place, tally: Tally
) -> tuple[jax.Array, Tally]:
    """Turn the positions of a group into offsets, and add those to its tally.

    `with_free_part` is the distribution if its free part is to be drawn, and otherwise None.
    """
    offsets = group.positions @ basis.T
    scale: Array = abs(basis).max(1, initial=0)
    if (dist := with_free_part) is not None:
        keys = _draw_keys(group.chains.keys, place.first_draw, len(offsets))
        offsets = offsets + free_draws(dist, keys)
        scale = variable_sd(dist.root, dist.standard, dist.geometry.whitened)
    return offsets, add_to_tally(tally, offsets, scale, group.num_moves, place)


def _in_threads(
    pool: ThreadPoolExecutor, function: Callable[[Group], Record], groups: list[Group]
) -> list[Record]:
    """XLA runs a loop of small kernels on one core, so each group of chains gets a thread."""
    has_float64 = jnp.result_type(float) == np.float64

    @own_arithmetic
    def run(group: Group) -> Record:
        with jax.enable_x64(has_float64):  # JAX's settings belong to a thread
            return jax.block_until_ready(function(group))

    # Only this thread compiles. The call returns once that is done, and its program runs on.
    first = function(groups[0])
    return [first, *pool.map(run, groups[1:])]


def _show_progress(label: str, share: float) -> None:
    bar = "#" * int(30 * share)
    end = "\n" if share == 1 else ""
    print(f"\r{label:8}[{bar:30}] {share:4.0%}", end=end, file=sys.stderr, flush=True)


class _Carry(NamedTuple, Generic[Record]):
    groups: list[Group]
    record: Record


def take_steps(
    sampler: Sampler,
    groups: list[Chains],
    schedule: Schedule,
    record: Record = None,  # type: ignore[assignment]
    add: Callable[[Record, Block], Record] | None = None,
    measures_ess: bool = False,
    num_tallied: Array | None = None,
) -> tuple[list[Chains], Tally, Record]:
    """Follow a `schedule` of any length, and `add` each block of draws to the `record`.

    Without `add` the draws are only tallied, as in a warm-up, and need no free part. With
    `num_tallied`, only so many first draws count in the tally's sums.
    """
    plan, kernel, sizes, dist, target, pool = sampler
    first_step, length, thin = schedule
    basis, target = target.frame.basis, target.without_variables()
    with_free_part = dist if add and dist.layout.has_free_part else None
    stride = sizes.block  # the draws of one call
    if plan.is_eager:
        stride = max(stride // math.ceil(int(thin) / MOST_THINNED_STEPS), 1)

    def run_block(index: Array | int, old: _Carry[Record]) -> _Carry[Record]:
        xp = namespace(index, schedule)
        first_draw = xp.asarray(index * stride, np.int32)
        num_draws = xp.asarray(xp.minimum(length - first_draw, stride), np.int32)
        part = Schedule(first_step + (first_draw * thin).astype(np.uint32), num_draws, thin)
        place = Place(first_draw, num_draws, length if num_tallied is None else num_tallied)

        def run_group(group: Group) -> tuple[Group, jax.Array]:
            advanced = advance(kernel, sizes, plan.mesh, target, part, group.chains)
            offsets, tally = _read_block(basis, with_free_part, advanced, place, group.tally)
            return Group(advanced.chains, tally), offsets

        new, offsets = map(list, zip(*_in_threads(pool, run_group, old.groups), strict=True))
        block = Block(offsets, [group.chains.keys for group in new], first_draw, num_draws)
        return _Carry(new, add(old.record, block) if add else old.record)

    blank = blank_tally(plan, len(groups), dist, measures_ess)
    carry = _Carry([Group(chains, blank) for chains in groups], record)
    num_blocks = (length + (stride - 1)) // stride
    if plan.is_eager:
        for index in range(num_blocks):
            # Without waiting, Python would run far ahead of Ctrl-C and the progress bar.
            jax.block_until_ready(without_tangents(carry))
            carry = run_block(index, carry)
            if plan.progress:
                _show_progress("Draws" if add else "Warm-up", (index + 1) / int(num_blocks))
    else:
        carry = jax.lax.fori_loop(np.int32(0), num_blocks, run_block, vary_together(carry))
    tally = join_tallies([group.tally for group in carry.groups])
    return [group.chains for group in carry.groups], tally, carry.record


def repeat_while(
    plan: Plan,
    unfinished: Callable[[Record], Array],
    body: Callable[[Record], Record],
    state: Record,
) -> Record:
    """`lax.while_loop`, or Python's loop if the plan is eager."""
    if not plan.is_eager:
        state = vary_together(state)
        return jax.lax.while_loop(unfinished, lambda old: vary_together(body(old)), state)
    while unfinished(state):
        state = body(state)
    return state
