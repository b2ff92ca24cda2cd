"""The compiled block, which takes a group of chains through some steps.

It is the only large program of a run. The numbers of its steps are arguments, so another warm-up
or thinning compiles nothing. Nor does another length, once a run has filled a block.

A sampler must not multiply by a large transposed matrix on the left, as in `G.T @ a`. With jaxlib
0.10.2 on a CPU, that product has wrong rows when two threads run such programs at once.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jax_lin_ess.formulas.arrays import Array, namespace
from jax_lin_ess.formulas.loops import vary_together
from jax_lin_ess.mcmc.kernel import Kernel, Run, State, Target
from jax_lin_ess.mcmc.plan import Sizes
from jax_lin_ess.mcmc.random import Keys
from jax_lin_ess.prepare.tracing import compiled, max_over_batch


class Chains(NamedTuple):
    """Every array has the chains on its first axis."""

    keys: jax.Array  # (chains, 2)
    state: State


class Schedule(NamedTuple):
    """Take `num_draws * thin` steps, and keep the position after every `thin`-th."""

    first_step: Array  # uint32
    num_draws: Array  # int32; for `advance`, at most the size of a block
    thin: Array  # int32

    @staticmethod
    def of(first_step: Array | int, num_draws: Array | int, thin: Array | int) -> "Schedule":
        xp = namespace(first_step, num_draws, thin)
        counts = xp.asarray(num_draws, np.int32), xp.asarray(thin, np.int32)
        return Schedule(xp.asarray(first_step, np.uint32), *counts)


class Advanced(NamedTuple):
    chains: Chains
    positions: jax.Array  # (block, chains, r); zero past the draws that were asked for
    num_moves: jax.Array  # (chains,)


def _advance_tile(run: Run, sizes: Sizes, schedule: Schedule, chains: Chains) -> Advanced:
    first_step, num_draws, thin = schedule
    num_steps = num_draws * thin

    def run_chunk(index: jax.Array, old: Advanced) -> Advanced:
        steps = index * sizes.chunk + jnp.arange(sizes.chunk, dtype=np.int32)
        is_active = steps < num_steps
        keys = Keys(chains.keys, first_step + steps.astype(np.uint32))
        state, path, moved = run(old.chains.state, keys, is_active)
        draw, remainder = jnp.divmod(steps + 1, thin)
        slots = jnp.where(is_active & (remainder == 0), draw - 1, sizes.block)
        return Advanced(
            Chains(chains.keys, state),
            old.positions.at[slots].set(path, mode="drop"),
            old.num_moves + (moved & is_active[:, None]).sum(0, np.int32),
        )

    position = chains.state.position
    blank = jnp.zeros((sizes.block, *position.shape), position.dtype)
    first = vary_together(Advanced(chains, blank, jnp.zeros(len(position), np.int32)))
    num_chunks = max_over_batch((num_steps + (sizes.chunk - 1)) // sizes.chunk)
    return jax.lax.fori_loop(np.int32(0), num_chunks, run_chunk, first)


def _advance_device(
    kernel: Kernel, sizes: Sizes, target: Target, schedule: Schedule, chains: Chains
) -> Advanced:
    # Without the barrier, XLA would compute the products of a closed-over problem while it
    # compiles.
    run = kernel.bind(jax.lax.optimization_barrier(target))
    together = functools.partial(_advance_tile, run, sizes, schedule)
    count = len(chains.keys)
    num_tiles = round(count / kernel.tile)
    if num_tiles <= 1:
        return together(chains)

    def split(leaf: jax.Array) -> jax.Array:
        spare = [(0, -count % num_tiles)] + [(0, 0)] * (leaf.ndim - 1)
        padded = jnp.pad(leaf, spare, "edge")
        return padded.reshape(num_tiles, len(padded) // num_tiles, *leaf.shape[1:])

    def join(leaf: jax.Array) -> jax.Array:
        return jax.lax.collapse(leaf, 0, 2)[:count]

    def in_tiles(chains: Chains) -> Advanced:
        chains, positions, num_moves = jax.lax.map(together, jax.tree.map(split, chains))
        positions = jax.vmap(join, in_axes=1)(positions)
        return Advanced(jax.tree.map(join, chains), positions, join(num_moves))

    return jax.lax.platform_dependent(chains, cpu=in_tiles, default=together)


@compiled(num_static=3)
def advance(
    kernel: Kernel,
    sizes: Sizes,
    mesh: Mesh | None,
    target: Target,
    schedule: Schedule,
    chains: Chains,
) -> Advanced:
    on_device = functools.partial(_advance_device, kernel, sizes)
    if mesh is None:
        return on_device(target, schedule, chains)
    split = jax.P(mesh.axis_names)
    in_specs, out_specs = (jax.P(), jax.P(), split), Advanced(split, jax.P(None, *split), split)  # type: ignore[arg-type]
    on_mesh = jax.shard_map(
        on_device, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False
    )
    return on_mesh(target, schedule, chains)
