"""The compiled loop that takes chains through their steps and records the draws.

Steps run in chunks, whose random numbers are drawn together. A block is the chunks between two
recordings. The loop's bounds are arguments, so one compiled program serves for the warm-up, the
draws, and any split of them into stretches.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec

from jax_lin_ess.chains.records import BATCHES, Batches, Halves, Total, store
from jax_lin_ess.fitting.region import Region
from jax_lin_ess.kernels.base import Kernel, State, Transition
from jax_lin_ess.numerics.arrays import epsilon, full_precision, select
from jax_lin_ess.numerics.random import Keys

REFRESH = 64
"""Steps between two refreshes of what a kernel carries along."""


class Plan(NamedTuple):
    """The static shape of a run."""

    num_chains: int
    num_draws: int
    thin: int
    size: int  # faces plus dimensions
    keep_draws: bool = False
    diagnose: bool = False
    total: Total | None = None
    mesh: Mesh | None = None

    @property
    def stretches(self) -> int:
        return min(-(-BATCHES // self.num_chains), self.num_draws) if self.total else 1

    @property
    def most_steps(self) -> int:
        """Enough to spread the cost of an operation, and few enough to stay in the cache."""
        width = min(max(2**21 // (self.size + 1), 256), 1024)
        return min(max(width // self.num_chains, 1), 512)

    @property
    def keep(self) -> int:
        """Draws in a block."""
        return max(min(self.most_steps // self.thin, self.num_draws // self.stretches), 1)

    @property
    def steps(self) -> int:
        """Steps in a chunk: those of a block, or a divisor of them."""
        return max(
            size for size in range(1, self.most_steps + 1) if self.keep * self.thin % size == 0
        )

    @property
    def blocks(self) -> int:
        return -(-self.num_draws // self.keep)


class Carry(NamedTuple):
    """Every leaf has chains, or groups of them, on its first axis."""

    keys: jax.Array
    state: State
    moves: jax.Array
    draws: jax.Array | None
    halves: Halves | None
    batches: Batches | None


class Span(NamedTuple):
    """Blocks `first` to `last`, of `chunks` chunks each, running steps `begin` to `end`.

    The warm-up is block -1, which is not recorded.
    """

    first: Any
    last: Any
    chunks: Any
    begin: Any
    end: Any


def enter(region: Region, transition: Transition, offsets: jax.Array) -> State:
    """A state for each point. One that lies on a face moves a little way in, to be free of it."""
    a = offsets @ transition.frame.inverse.T
    gauge = region.gauge(transition.frame, a).max(-1, keepdims=True, initial=0)
    on_face = gauge > 1 - 16 * epsilon(a)
    return transition.enter(jnp.where(on_face, a * 0.999 / jnp.minimum(gauge, 1.01), a))


def _sharded(mesh: Mesh | None, function: Callable[..., Carry]) -> Callable[..., Carry]:
    """Split the second argument over the mesh, and share the first."""
    if mesh is None:
        return function
    split = PartitionSpec(mesh.axis_names)
    specs = PartitionSpec(), split
    return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
@full_precision
def begin(
    kernel: Kernel,
    plan: Plan,
    fresh: bool,
    region: Region,
    parameters: Any,
    keys: jax.Array,
    offsets: jax.Array,
) -> Carry:
    """`fresh` chains have a warm-up ahead, whose purpose is to forget `offsets`."""

    def local(shared: tuple[Region, Any], own: tuple[jax.Array, jax.Array]) -> Carry:
        (region, parameters), (keys, offsets) = shared, own
        (chains, n), dtype = offsets.shape, offsets.dtype
        transition, batches = kernel.bind(region), None
        if fresh and transition.restart:
            transition = transition._replace(enter=transition.restart)
        if plan.total:
            shape = min(chains, BATCHES), plan.stretches
            like = jax.eval_shape(plan.total, parameters, offsets, offsets[:, 0])
            totals = jax.tree.map(lambda leaf: jnp.zeros(shape + leaf.shape, leaf.dtype), like)
            batches = Batches(totals, jnp.zeros(shape, dtype))
        return Carry(
            keys,
            enter(region, transition, offsets),
            moves=jnp.zeros(chains, jnp.uint32),
            draws=jnp.zeros((chains, plan.num_draws, n), dtype) if plan.keep_draws else None,
            halves=Halves(*[jnp.zeros_like(offsets)] * 4) if plan.diagnose else None,
            batches=batches,
        )

    return _sharded(plan.mesh, local)((region, parameters), (keys, offsets))


def _run_blocks(kernel: Kernel, plan: Plan, shared: Any, carry: Carry) -> Carry:
    # Without the barrier XLA folds a closed-over problem's products at compile time, slowly.
    region, bounds, parameters, span = jax.lax.optimization_barrier(shared)
    transition, steps, keep = kernel.bind(region), plan.steps, plan.keep

    def step(
        carry: tuple[State, jax.Array], given: tuple[Any, jax.Array]
    ) -> tuple[Any, jax.Array | None]:
        (state, moves), (noise, wanted) = carry, given
        new, moved = transition.move(state, noise)
        state = select(wanted, new, state) if steps > 1 else new
        return (state, moves + (moved & wanted)), state.a if keep > 1 else None

    def run_block(block: jax.Array, carry: Carry) -> Carry:
        def run_chunk(
            chunk: jax.Array, inner: tuple[State, jax.Array, Any]
        ) -> tuple[State, jax.Array, Any]:
            state, moves, _ = inner
            done = ((block - span.first) * span.chunks + chunk).astype(jnp.uint32)
            index = span.begin + done * steps + jnp.arange(steps, dtype=jnp.uint32)
            if transition.refresh:
                due = index[0] % REFRESH < steps
                state = jax.lax.cond(due, transition.refresh, lambda state: state, state)
            noise = transition.noise(Keys(carry.keys, index))
            (state, moves), path = jax.lax.scan(step, (state, moves), (noise, index < span.end))
            return state, moves, None if path is None else path[plan.thin - 1 :: plan.thin]

        a = carry.state.a
        path = jnp.zeros((keep, *a.shape), a.dtype) if keep > 1 else None
        inner = carry.state, carry.moves, path
        state, moves, path = jax.lax.fori_loop(0 * span.chunks, span.chunks, run_chunk, inner)
        offsets = (state.a[None] if path is None else path) @ transition.frame.basis.T
        carry = carry._replace(state=state, moves=jnp.where(block < 0, 0, moves))
        return _record(plan, carry, region.anchor, bounds, parameters, offsets, block)

    return jax.lax.fori_loop(span.first, span.last, run_block, carry)


def _record(
    plan: Plan,
    carry: Carry,
    anchor: jax.Array,
    bounds: tuple[jax.Array, jax.Array],
    parameters: Any,
    offsets: jax.Array,
    block: jax.Array,
) -> Carry:
    first = block * plan.keep
    index = first + jnp.arange(plan.keep, dtype=first.dtype)
    valid = (index >= 0) & (index < plan.num_draws)
    if carry.draws is not None:
        carry = carry._replace(
            draws=store(carry.draws, jnp.clip(anchor + offsets, *bounds), first, valid)
        )
    if carry.halves is not None:
        carry = carry._replace(halves=carry.halves.add(offsets, index, plan.num_draws))
    if carry.batches is not None and plan.total:
        stretch = (jnp.maximum(block, 0) / plan.blocks * plan.stretches + 1e-5).astype(jnp.int32)
        stretch = jnp.minimum(stretch, plan.stretches - 1)
        batches = carry.batches.add(plan.total, parameters, offsets, valid, stretch)
        carry = carry._replace(batches=batches)
    return carry


@full_precision
def _advance(
    kernel: Kernel,
    plan: Plan,
    region: Region,
    bounds: tuple[jax.Array, jax.Array],
    parameters: Any,
    span: Span,
    carry: Carry,
    draws: jax.Array | None,
) -> Carry:
    """`draws` comes apart from the rest of `carry`, so that it can be filled in place."""
    carry = carry._replace(draws=draws)
    run = functools.partial(_run_blocks, kernel, plan)
    return _sharded(plan.mesh, run)((region, bounds, parameters, span), carry)


advance = jax.jit(_advance, static_argnums=(0, 1))
# For concrete arrays only: under `vmap` the buffer may change shape, and JAX would warn.
advance_in_place = jax.jit(_advance, static_argnums=(0, 1), donate_argnames="draws")
