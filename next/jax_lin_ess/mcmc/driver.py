"""The one loop over blocks. Under `jit` it is a `lax.fori_loop`. Otherwise it is Python's, so that
Ctrl-C works, progress can be shown, and groups of chains can run in threads."""

import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.formulas.arrays import Array, namespace
from jax_lin_ess.formulas.check import spread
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
"""Of all chains together, for the effective sample size."""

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
    num_moves: jax.Array  # (chains,)


def _blank_tally(sampler: Sampler, measures_size: bool) -> Tally:
    chains, n = sampler.plan.num_chains, len(sampler.dist.point)
    count = 2 * max(STRETCHES // (2 * chains), 1) if measures_size else 0
    zeros, dtype = np.zeros if sampler.plan.is_eager else jnp.zeros, sampler.dist.dtype
    sums = Sums(
        zeros((2, chains, n), dtype), zeros((2, chains, n), dtype), zeros((count, chains, n), dtype)
    )
    return Tally(sums, zeros(chains, np.int32))


def free_draws(dist: Prepared, keys: Keys) -> jax.Array:
    """The free part of each draw, of shape `(steps, chains, n)`."""
    y = normal(keys, len(dist.root.is_flat), dist.dtype, first=FREE_PART)
    x = dist.standard.free_part(dist.root.colour(jax.lax.collapse(y, 0, 2)))
    return jnp.reshape(x, (*y.shape[:2], -1))


def _read_block(
    basis: jax.Array,
    with_free_part: Prepared | None,
    groups: list[Advanced],
    counts: tuple[jax.Array, jax.Array, jax.Array],
    tally: Tally,
) -> tuple[Block, Tally]:
    """Turn positions into offsets, and add those to the tally."""
    first_draw, num_draws, length = counts
    keys, positions, num_moves = (
        jnp.concatenate(parts)
        for parts in zip(*((g.chains.keys, g.positions, g.num_moves) for g in groups), strict=True)
    )
    place = jnp.arange(positions.shape[1], dtype=np.int32)
    index, is_draw = first_draw + place, place < num_draws
    offsets, draw_keys = positions @ basis.T, Keys(keys, index.astype(np.uint32))
    scale = abs(basis).max(1, initial=0)
    if (dist := with_free_part) is not None:
        offsets = offsets + free_draws(dist, draw_keys).swapaxes(0, 1)
        scale = spread(dist.root, dist.standard, dist.geometry.whitened)

    # Scaling each variable to a size near one keeps its square within the range of float32.
    values = offsets / jnp.where(scale > 0, scale, 1)
    halves, half_squares, stretches = tally.sums
    in_half = (
        is_draw & (index < length) & jnp.stack([index < length // 2, index >= length - length // 2])
    )
    in_half = in_half.astype(values.dtype)
    if count := len(stretches):
        stretch = jnp.where(is_draw, index // stretch_length(length, count), count)
        stretches = stretches.at[stretch].add(values.swapaxes(0, 1), mode="drop")
    sums = Sums(
        halves=halves + jnp.einsum("hb,cbn->hcn", in_half, values),
        half_squares=half_squares + jnp.einsum("hb,cbn->hcn", in_half, values**2),
        stretches=stretches,
    )
    return Block(offsets, first_draw, num_draws, draw_keys), Tally(
        sums, tally.num_moves + num_moves
    )


read_block = compiled(_read_block)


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
    print(
        f"\r{label:8}[{bar:30}] {share:4.0%}", end="\n" * (share == 1), file=sys.stderr, flush=True
    )


def take_steps(
    sampler: Sampler,
    groups: list[Chains],
    schedule: Schedule,
    record: Record = None,  # type: ignore[assignment]
    add: Callable[[Record, Block], Record] | None = None,
    measures_size: bool = False,
    num_tallied: Array | None = None,
) -> tuple[list[Chains], Tally, Record]:
    """Follow a `schedule` of any length, and `add` each block of draws to the `record`.

    Without `add` the draws are only tallied, as in a warm-up, and need no free part. With
    `num_tallied`, only so many first draws count in the tally's sums.
    """
    plan, dist, (first_step, length, thin) = sampler.plan, sampler.dist, schedule
    has_free_part = add is not None and dist.layout.has_free_part
    stride = sampler.sizes.block
    if plan.is_eager:
        stride = max(stride // -(-int(thin) // MOST_THINNED_STEPS), 1)

    def run_block(
        index: Array | int, carry: tuple[list[Chains], Tally, Record]
    ) -> tuple[list[Chains], Tally, Record]:
        (groups, tally, record), xp = carry, namespace(index, length, thin, first_step)
        first_draw = xp.asarray(index * stride, np.int32)
        num_draws = xp.asarray(xp.minimum(length - first_draw, stride), np.int32)
        step = first_step + (first_draw * thin).astype(np.uint32)
        advanced = _advance_groups(sampler, groups, Schedule(step, num_draws, thin))
        counts = (
            first_draw,
            num_draws,
            xp.asarray(length if num_tallied is None else num_tallied, np.int32),
        )
        basis = sampler.target.frame.basis
        block, tally = read_block(basis, dist if has_free_part else None, advanced, counts, tally)
        return [each.chains for each in advanced], tally, add(record, block) if add else record

    carry = groups, _blank_tally(sampler, measures_size), record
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
        return jax.lax.while_loop(
            unfinished, lambda s: vary_together(body(s)), vary_together(state)
        )
    while unfinished(state):
        state = body(state)
    return state
