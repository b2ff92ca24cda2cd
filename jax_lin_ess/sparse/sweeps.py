"""Kernels of a sparse problem: exact draws, or overrelaxed sweeps over a graph's colours.

Overrelaxation takes a variable to its mirror image in a slice of its conditional, plus a little
noise. That is exact under any bounds, and carries a smooth field along where Gibbs would diffuse.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, jit
from jax_lin_ess._numerics.fusion import least, stage, total
from jax_lin_ess._numerics.loops import scan
from jax_lin_ess._numerics.platforms import Platform
from jax_lin_ess._numerics.random import (
    Keys,
    Stream,
    chain_keys,
    raw_key,
    threefry,
    uniform,
    unit_interval,
)
from jax_lin_ess._numerics.special import log
from jax_lin_ess._numerics.tracing import fetched
from jax_lin_ess._numerics.truncated import FAR
from jax_lin_ess.mcmc.choice import candidates
from jax_lin_ess.mcmc.kernel import Coordinates, Kernel, Noise, State, Transition, position
from jax_lin_ess.mcmc.slices import Room
from jax_lin_ess.sparse.graph import Groups, Pairs
from jax_lin_ess.sparse.problem import Sparse, Structured

NOISE = 1.0
"""The noise's half-width is this times the fourth root of the graph's gap, which damps the slowest
mode of a normal about critically (Adler, 1981)."""

PAIR_NOISE = 0.5
"""A pair's mirror image about swaps two residuals, which carries no mode along. Pairs diffuse."""


def _exact(dist: Sparse, platform: Platform) -> Transition:
    each, reference = dist.conditionals(dist.reference), dist.reference

    def move(state: State, noise: Noise) -> tuple[State, jax.Array]:
        return State(each.offset_at(noise[0])), jnp.ones(len(state.a), bool)

    return Transition(lambda keys: (stage(uniform(keys, reference.size, reference.dtype)),), move)


def _gather(a: jax.Array, places: jax.Array) -> jax.Array:
    return a.at[:, places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _product(a: jax.Array, places: jax.Array, weights: jax.Array) -> jax.Array:
    return total((_gather(a, places) * weights).swapaxes(0, 1))


def _along_pairs(a: jax.Array, table: jax.Array, pairs: Pairs) -> tuple[jax.Array, ...]:
    """The members' values; and for each move its own slope, its curvature, and its room."""
    members, steps, between = pairs
    (mode, curvature, low, high), old = (stage(_gather(array, members)) for array in (table, a))
    slope = total((steps * curvature * (old - mode)).swapaxes(0, 1))
    ends = (
        jnp.where(steps == 0, FAR, jnp.where(side * steps > 0, old - low, high - old) / abs(steps))
        for side in (1, -1)
    )
    down, up = (least(end.swapaxes(0, 1)) for end in ends)
    return old, slope, total(steps**2 * curvature) + between, down, up


def _sweeps(dist: Sparse, platform: Platform, backward: bool = False) -> Transition:
    """A sweep updates each group of each tier in turn, or `backward` in the opposite order."""
    graph, dtype, (mean, *bounds) = dist.graph, dist.dtype, dist.from_reference()
    assert graph
    low, high = (jnp.clip(bound, -FAR, FAR) for bound in bounds)
    # The rounding of a second division would change the least eigenvalues of a smooth field.
    curvature = 1 / dist.variances() if graph.diagonal is None else graph.diagonal
    mode = mean + dist.pull(dist.reference)
    table = dist.coordinates(jnp.stack([mode, curvature, low, high]))  # spare places get zeros
    half_width = PAIR_NOISE if graph.totals else jnp.minimum(NOISE * graph.gap**0.25, 1)

    def move(state: State, noise: Noise) -> tuple[State, jax.Array]:
        step, key = noise[0], (noise[1][:, :1], noise[1][:, 1:])
        nudge = stage(
            half_width * unit_interval(*threefry(key, step, ~jnp.zeros_like(step)), dtype)
        )

        def update(a: jax.Array, given: tuple[jax.Array, Groups]) -> tuple[jax.Array, None]:
            first, (neighbours, weights, incidence, pairs) = given
            size = weights.shape[-1]
            own = functools.partial(
                jax.lax.dynamic_slice_in_dim, start_index=first, slice_size=size, axis=1,
                allow_negative_indices=False,
            )  # fmt: skip
            if pairs:
                old, slope, curvature, down, up = _along_pairs(a, table, pairs)
            else:
                (mode, curvature, low, high), old = stage(own(table)), stage(own(a))
                slope, down, up = curvature * (old - mode), old - low, high - old
            slope = stage(slope + _product(a, neighbours, weights))
            if incidence and dist.rows:
                slack = dist.rows.slack[incidence.rows] + _product(
                    a, incidence.members, incidence.weights
                )
                reach = (slack.clip(0, FAR) * incidence.reach).swapaxes(0, 1)
                down = jnp.minimum(down, least(jnp.where(incidence.reach[:, None] > 0, reach, FAR)))
                up = jnp.minimum(up, least(jnp.where(incidence.reach[:, None] < 0, -reach, FAR)))
            place = (first + np.arange(size, dtype=np.int32)).astype(np.uint32)
            high_bits, low_bits = threefry(key, step, place)
            # XLA would run the generator once for each result, so the nudge's sign rides along.
            u = unit_interval(high_bits, low_bits, dtype)
            u = stage(jnp.where(low_bits & 1 == 0, u, -u))
            room = Room(down.clip(0), up.clip(0))
            room = room.sliced(slope, jnp.where(curvature > 0, curvature, 1), -log(abs(u)))
            move = room.mirrored(jnp.where(u > 0, nudge, -nudge))
            if pairs:
                new, at = old + stage(move)[:, None] * pairs.steps, a.at[:, pairs.members]
                return at.set(new, mode="promise_in_bounds", wrap_negative_indices=False), None
            return jax.lax.dynamic_update_slice_in_dim(
                a, stage(old + move), first, 1, allow_negative_indices=False
            ), None

        tiers, first = [], 0
        for groups in graph.tiers:
            count, _, size = groups.weights.shape
            tiers.append((first + size * jnp.arange(count, dtype=np.int32), groups))
            first += count * size
        a = state.a
        for tier in reversed(tiers) if backward else tiers:
            a = scan(update, a, tier, reverse=backward)[0]
        return State(graph.totals.restored(a) if graph.totals else a), jnp.ones(len(a), bool)

    def noise(keys: Keys) -> Noise:
        """Only the keys: a group's numbers are made where they are used, in the cache."""
        return keys.step, jnp.broadcast_to(keys.chain, (len(keys.step), *keys.chain.shape))

    return Transition(noise, move)


def _warm_up(dist: Sparse) -> Array:
    assert dist.graph and dist.graph.warm_up is not None
    return fetched(dist.graph.warm_up)


INVERSION = Kernel("inversion", lambda dist: dist, _exact)
SWEEPS = Kernel(
    "sweeps",
    lambda dist: dist,
    _sweeps,
    settling=_warm_up,
    bind_backward=functools.partial(_sweeps, backward=True),
)


@candidates.register
def _candidates(dist: Sparse) -> tuple[Kernel, ...]:
    return (SWEEPS if dist.graph else INVERSION,)


@position.register
def _position(dist: Structured, affine: Coordinates, offsets: Array) -> Array:
    return dist.coordinates(offsets)


@functools.partial(jit, static_argnums=0)
def exact_draws(shape: tuple[int, int], dist: Sparse, key: jax.Array, good: Array) -> jax.Array:
    """Those that chains of `INVERSION` would give, in one pass."""
    each, chains = (
        dist.conditionals(dist.reference),
        chain_keys(raw_key(key), shape[0], Stream.STEPS),
    )
    keys = Keys(chains, jnp.arange(shape[1], dtype=jnp.uint32))
    x = each.mode + each.offset_at(stage(uniform(keys, dist.width, dist.dtype).swapaxes(0, 1)))
    x = x + jax.lax.stop_gradient(dist.problem.clip(x) - x)
    return jnp.where(good.reshape(-1, 1, 1), x, jnp.nan)
