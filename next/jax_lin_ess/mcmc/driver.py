"""The one loop over blocks. Under `jit` it is a `lax.fori_loop`. Otherwise it is Python's, so that
Ctrl-C works, progress can be shown, and groups of chains can run in threads."""

import math
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.formulas.arrays import Array, namespace
from jax_lin_ess.formulas.check import variable_sd
from jax_lin_ess.formulas.loops import vary_together
from jax_lin_ess.formulas.mixing import Sums, stretch_length
from jax_lin_ess.mcmc.block import Advanced, Chains, Schedule, advance
from jax_lin_ess.mcmc.kernel import Kernel, Target
from jax_lin_ess.mcmc.plan import Plan, Sizes
from jax_lin_ess.mcmc.random import FREE_PART, Keys, normal
from jax_lin_ess.prepare.prepared import Prepared
from jax_lin_ess.prepare.tracing import compiled, own_arithmetic, without_tangents

Record = TypeVar("Record")

STRETCHES = 1024
"""The effective sample size comes from sums over about so many stretches, of all chains."""

MOST_THINNED_STEPS = 8
"""Outside `jit`, a block takes at most this many steps for each draw that it has room for."""


class Sampler(NamedTuple):
    """A kernel with all that it needs to run."""

    plan: Plan
    kernel: Kernel
    sizes: Sizes
    dist: Prepared
    target: Target


class Block(NamedTuple):
    """Some draws in a row of all chains, as offsets from `dist.point`."""

    offsets: jax.Array  # (chains, block, n); only the first `num_draws` of each chain are draws
    first_draw: Array  # the index in its chain of the first
    num_draws: Array
    keys: Keys  # with the indices of the draws as steps


class Tally(NamedTuple):
    """What the diagnostics need."""

    sums: Sums
    num_moves: Array  # (chains,)


def _blank_tally(sampler: Sampler, measures_ess: bool) -> Tally:
    chains, n = sampler.plan.num_chains, len(sampler.dist.point)
    num_stretches = 2 * max(STRETCHES // (2 * chains), 1) if measures_ess else 0
    zeros = np.zeros if sampler.plan.is_eager else jnp.zeros
    sums = Sums(*(zeros((parts, chains, n), sampler.dist.dtype) for parts in (2, 2, num_stretches)))
    return Tally(sums, zeros(chains, np.int32))


def free_draws(dist: Prepared, keys: Keys) -> jax.Array:
    """The free part of each draw, of shape `(steps, chains, n)`."""
    y = normal(keys, len(dist.root.is_flat), dist.dtype, first=FREE_PART)
    x = dist.standard.free_part(dist.root.colour(jax.lax.collapse(y, 0, 2)))
    return jnp.reshape(x, (*y.shape[:2], -1))


class _Place(NamedTuple):
    """Of a block in its run."""

    first_draw: Array
    num_draws: Array
    num_tallied: Array  # the draws of the whole run that count in the sums


def _add_to_sums(sums: Sums, values: jax.Array, place: _Place) -> Sums:
    """`values` has shape `(chains, block, n)`."""
    in_block = jnp.arange(values.shape[1], dtype=np.int32)
    length = jnp.asarray(place.num_tallied)
    index = place.first_draw + in_block
    counts = (in_block < place.num_draws) & (index < length)
    in_half = jnp.stack([index < length // 2, index >= length - length // 2])
    weights = (counts & in_half).astype(values.dtype)
    stretches = jnp.asarray(sums.stretches)
    if num_stretches := len(stretches):
        stretch = jnp.where(counts, index // stretch_length(length, num_stretches), num_stretches)
        stretches = stretches.at[stretch].add(values.swapaxes(0, 1), mode="drop")
    return Sums(
        halves=sums.halves + jnp.einsum("hb,cbn->hcn", weights, values),
        half_squares=sums.half_squares + jnp.einsum("hb,cbn->hcn", weights, values**2),
        stretches=stretches,
    )


@compiled()
def _read_block(
    basis: jax.Array,
    with_free_part: Prepared | None,
    groups: list[Advanced],
    place: _Place,
    tally: Tally,
) -> tuple[Block, Tally]:
    """Turn positions into offsets, and add those to the tally."""
    chains, positions, num_moves = jax.tree.map(lambda *parts: jnp.concatenate(parts), *groups)
    index = place.first_draw + jnp.arange(positions.shape[1], dtype=np.int32)
    offsets, keys = positions @ basis.T, Keys(chains.keys, index.astype(np.uint32))
    scale: Array = abs(basis).max(1, initial=0)
    if (dist := with_free_part) is not None:
        offsets = offsets + free_draws(dist, keys).swapaxes(0, 1)
        scale = variable_sd(dist.root, dist.standard, dist.geometry.whitened)

    # Scaling each variable to a size near one keeps its square within the range of float32.
    sums = _add_to_sums(tally.sums, offsets / jnp.where(scale > 0, scale, 1), place)
    block = Block(offsets, place.first_draw, place.num_draws, keys)
    return block, Tally(sums, tally.num_moves + num_moves)


def _advance_groups(sampler: Sampler, groups: list[Chains], schedule: Schedule) -> list[Advanced]:
    """XLA runs a loop of small kernels on one core, so each group gets a thread."""
    static = sampler.kernel, sampler.sizes, sampler.plan.mesh
    target = sampler.target.without_variables()
    if len(groups) == 1:
        return [advance(*static, target, schedule, *groups)]
    has_float64 = jnp.result_type(float) == np.float64

    @own_arithmetic
    def run(chains: Chains) -> Advanced:
        with jax.enable_x64(has_float64):  # JAX's settings belong to a thread
            return jax.block_until_ready(advance(*static, target, schedule, chains))

    first = advance(*static, target, schedule, groups[0])  # it returns once it has been compiled
    with ThreadPoolExecutor(len(groups) - 1) as pool:
        return [first, *pool.map(run, groups[1:])]


def _show_progress(label: str, share: float) -> None:
    bar = "#" * int(30 * share)
    end = "\n" if share == 1 else ""
    print(f"\r{label:8}[{bar:30}] {share:4.0%}", end=end, file=sys.stderr, flush=True)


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
    plan, dist, (first_step, length, thin) = sampler.plan, sampler.dist, schedule
    has_free_part = add is not None and dist.layout.has_free_part
    stride = sampler.sizes.block  # the draws of one call
    if plan.is_eager:
        stride = max(stride // math.ceil(int(thin) / MOST_THINNED_STEPS), 1)

    def run_block(
        index: Array | int, carry: tuple[list[Chains], Tally, Record]
    ) -> tuple[list[Chains], Tally, Record]:
        (groups, tally, record), xp = carry, namespace(index, length, thin, first_step)
        first_draw = xp.asarray(index * stride, np.int32)
        num_draws = xp.asarray(xp.minimum(length - first_draw, stride), np.int32)
        step = first_step + (first_draw * thin).astype(np.uint32)
        advanced = _advance_groups(sampler, groups, Schedule(step, num_draws, thin))
        tallied = xp.asarray(length if num_tallied is None else num_tallied, np.int32)
        place, basis = _Place(first_draw, num_draws, tallied), sampler.target.frame.basis
        block, tally = _read_block(basis, dist if has_free_part else None, advanced, place, tally)
        return [each.chains for each in advanced], tally, add(record, block) if add else record

    carry = groups, _blank_tally(sampler, measures_ess), record
    num_blocks = (length + (stride - 1)) // stride
    if not plan.is_eager:
        return jax.lax.fori_loop(np.int32(0), num_blocks, run_block, vary_together(carry))
    for index in range(num_blocks):
        jax.block_until_ready(without_tangents(carry))
        carry = run_block(index, carry)
        if plan.progress:
            _show_progress("Draws" if add else "Warm-up", (index + 1) / int(num_blocks))
    return carry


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
