"""The compiled block: it takes some chains through some steps, and keeps their latest draws.

It is the only large program of a run, and the only one that depends on the kernel. The numbers of
draws and of warm-up steps, and the thinning, are its arguments, so changing them compiles nothing.
`start` makes its first state.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jax_lin_ess._numerics.arrays import Array, jit, namespace, select, take
from jax_lin_ess._numerics.fusion import stage
from jax_lin_ess._numerics.loops import max_over_batch, scan, switch, while_loop
from jax_lin_ess._numerics.platforms import Platform
from jax_lin_ess._numerics.random import Keys, Stream, chain_keys, uniform
from jax_lin_ess._numerics.tracing import fetched_if_small, or_numpy
from jax_lin_ess.mcmc.kernel import Kernel, Noise, State
from jax_lin_ess.mcmc.plan import Sizes
from jax_lin_ess.prepare.prepared import Target

REFRESH = 64
"""Steps between two refreshes of what a kernel carries along. An accelerator has one a chunk."""


class Chains(NamedTuple):
    keys: jax.Array  # (chains, 2)
    state: State
    moves: jax.Array  # (chains,), steps after the warm-up that moved the chain
    path: jax.Array  # (keep, chains, r), the draws of the current block


class StepRange(NamedTuple):
    """Steps to take. They are numbered from the end of the warm-up, whose steps are negative."""

    begin: Array
    end: Array
    length: Array  # enough to reach the end; XLA knows the loop's turns if this is a constant
    first_kept: Array  # the first step toward the draw in `path[0]`
    thin: Array


def _advance(
    kernel: Kernel,
    platform: Platform,
    chunk: int,
    shared: tuple[Target, StepRange, jax.Array],
    chains: Chains,
) -> Chains:
    region, steps, warmup = shared
    # Without the barrier XLA folds a closed-over problem's products at compile time, slowly.
    transition = kernel.bind(jax.lax.optimization_barrier(region), platform)

    def step(chains: Chains, given: tuple[Noise, tuple[jax.Array, ...]]) -> tuple[Chains, None]:
        noise, (wanted, counted, slot) = given
        state, moved = transition.move(chains.state, noise)
        state = select(wanted > 0, state, chains.state)
        path = jax.lax.dynamic_update_index_in_dim(
            chains.path, state.a, slot, 0, allow_negative_indices=False
        )
        return Chains(chains.keys, state, chains.moves + jnp.where(moved, counted, 0), path), None

    def refreshed(first: jax.Array, state: State) -> State:
        if not (refresh := transition.refresh):
            return state
        if not platform.is_cpu:
            return refresh(state)
        due = max_over_batch((first % REFRESH < chunk).astype(np.int32))
        return switch(due, [lambda: state, lambda: refresh(state)])

    def run_chunk(first: jax.Array, chains: Chains) -> Chains:
        numbers = first + jnp.arange(chunk, dtype=np.int32)
        chains = chains._replace(state=refreshed(first, chains.state))
        noise = transition.noise(Keys(chains.keys, (numbers + warmup).astype(np.uint32)))
        wanted = ((numbers >= -warmup) & (numbers < steps.end)).astype(np.int32)
        counted = ((numbers >= 0) & (numbers < steps.end)).astype(np.int32)
        # Each step overwrites its slot, so thinning keeps the last. A slot past the end is clamped.
        slot = jax.lax.div(jnp.maximum(numbers - steps.first_kept, 0), steps.thin)
        if transition.run is None:
            return scan(step, chains, (noise, (wanted, counted, slot)))[0]
        state, a, moved = transition.run(chains.state, noise, wanted > 0)
        kept = (counted > 0) & (jax.lax.rem(numbers - steps.first_kept + 1, steps.thin) == 0)
        path = chains.path.at[jnp.where(kept, slot, len(chains.path))].set(a, mode="drop")
        moves = chains.moves + jnp.where(moved, counted[:, None], 0).sum(0, np.int32)
        return Chains(chains.keys, state, moves, path)

    return while_loop(
        lambda carry: carry[0] < steps.length,
        lambda carry: (carry[0] + chunk, run_chunk(steps.begin + carry[0], carry[1])),
        (jnp.int32(0), chains),
    )[1]


def chain_specs(mesh: Mesh) -> Chains:
    split = jax.P(mesh.axis_names)
    return Chains(split, split, split, jax.P(None, mesh.axis_names))  # type: ignore[arg-type]


@functools.partial(jit, static_argnums=(0, 1, 2, 3))
def advance(
    kernel: Kernel,
    platform: Platform,
    chunk: int,
    mesh: Mesh | None,
    region: Target,
    steps: StepRange,
    warmup: Array,
    chains: Chains,
) -> Chains:
    """Take `steps`, drawing the random numbers of `chunk` of them at a time."""
    run: Callable[..., Chains] = functools.partial(_advance, kernel, platform, chunk)
    if mesh is not None:
        specs = chain_specs(mesh)
        run = jax.shard_map(
            run, mesh=mesh, in_specs=(jax.P(), specs), out_specs=specs, check_vma=False
        )
    return run((region, steps, warmup), chains)


@or_numpy
@functools.partial(jit, static_argnums=(0, 1, 2, 3))
def _start(
    kernel: Kernel,
    sizes: Sizes,
    stream: Stream,
    forget: bool,
    region: Target,
    key_data: Array,
    offsets: Array | None,
) -> list[Chains]:
    xp, count, r = namespace(key_data), sizes.groups * sizes.group_size, region.width
    if kernel.is_exact:
        offsets = xp.zeros((1, region.reference.size), region.reference.dtype)
    elif offsets is None:
        keys = Keys(chain_keys(key_data, count, Stream.STARTS), xp.zeros(1, np.uint32))
        offsets = region.scatter(stage(uniform(keys, r, region.reference.dtype)[0]))
    offsets = xp.pad(offsets, [(0, count - len(offsets)), (0, 0)], "edge")
    each = chain_keys(key_data, count, stream), kernel.state_at(region, offsets, forget)
    moves, path = (
        xp.zeros(sizes.group_size, np.int32),
        xp.zeros((sizes.keep, sizes.group_size, r), offsets.dtype),
    )
    parts = (slice(i, i + sizes.group_size) for i in range(0, count, sizes.group_size))
    return [Chains(*take(each, part), moves, path) for part in parts]


def start(
    kernel: Kernel,
    sizes: Sizes,
    stream: Stream,
    forget: bool,
    region: Target,
    key_data: jax.Array,
    offsets: jax.Array | None,
) -> list[Chains]:
    """Each group of chains, at `offsets` from the reference point or else scattered around it.

    With `forget`, a warm-up is to erase those points, and no kernel need look at them closely.
    """
    size = 0 if kernel.is_exact else sizes.groups * sizes.group_size * region.size
    given = region, key_data, offsets
    given = fetched_if_small(size, given) if forget or kernel.is_exact else given
    return _start(kernel, sizes, stream, forget, *given)
