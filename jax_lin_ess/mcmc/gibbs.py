"""Gibbs sampling along axes that the approximation has whitened and aligned with the constraints.

Along each axis the target is a truncated normal, which takes one overrelaxed slice step. Its ends
come from the slacks and its slope from the gradient, and both are updated in place. Chains lie on
the last axis, so that each operation is a vector over chains.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, put, row
from jax_lin_ess._numerics.fusion import least, stage
from jax_lin_ess._numerics.loops import fori_loop
from jax_lin_ess._numerics.platforms import Platform
from jax_lin_ess._numerics.random import Keys, uniform
from jax_lin_ess._numerics.special import log
from jax_lin_ess.approximation.region import Region
from jax_lin_ess.mcmc.kernel import Cost, Kernel, Noise, State, Transition
from jax_lin_ess.mcmc.slices import Room

GROUP_SIZE, MOST_GROUPS = 4, 2
"""Two to eight chains run four at a time, and so share one compiled block."""

NOISE = 0.55
"""Of overrelaxation. Less would carry a mean further, but leave squared deviations where they were,
and on a symmetric axis every second draw too."""

GROUP, LARGE_REGION = 128, 400
"""Chains swept together on a CPU. Larger groups leave the cache, and XLA splits each of their small
operations over threads, at a cost greater than the operation's. A large region repays the split."""

LEAST_CURVATURE = 1e-24
"""Along an axis with a flat prior. It keeps a slice's ends finite in float32."""


def sweeper(
    region: Region, precision: jax.Array, gradient: jax.Array, backward: bool = False
) -> Callable[[jax.Array, jax.Array], jax.Array]:
    """A sweep over `a`, `(r, chains)`, under `exp(-gradient @ a - a @ precision @ a / 2)`.

    It goes from the first axis to the last, or `backward` from the last to the first.
    """
    G, (m, r) = region.axes.G, region.axes.G.shape
    # The levels are the slacks, and then the slopes.
    rows, offsets = jnp.concatenate([G, precision]), jnp.concatenate([region.slack, gradient])
    # A point that rounding left outside must not go any further out.
    floor = np.repeat([jnp.finfo(G.dtype).tiny, -np.inf], [m, r]).astype(G.dtype)[:, None]
    columns, curvatures = rows.T[..., None], jnp.maximum(jnp.diag(precision), LEAST_CURVATURE)
    sides = np.array([1, -1], G.dtype)[:, None, None]

    def sweep(a: jax.Array, uniforms: jax.Array) -> jax.Array:
        noise = stage(jnp.stack([-log(uniforms[:r]), NOISE * (2 * uniforms[r:] - 1)], 1))

        def update(i: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            j = r - 1 - i if backward else i
            (steps, levels), column, (exponential, nudge) = (
                state,
                stage(row(columns, j)),
                row(noise, j),
            )
            rates = sides * column[:m]
            distances = stage(jnp.where(rates > 0, 1 / rates, np.inf))
            room = Room(*(least(levels[:m] * side) for side in distances))
            room = room.sliced(row(levels, m + j), row(curvatures, j), exponential)
            step = stage(room.mirrored(nudge))
            moved = levels + column * step
            return put(steps, j, step), jnp.where(moved < floor, floor, moved)

        levels = jnp.maximum(offsets[:, None] + rows @ a, floor)
        return a + fori_loop(0, r, update, (jnp.zeros_like(a), levels))[0]

    return sweep


def sweep_noise(keys: Keys, region: Region) -> jax.Array:
    return uniform(keys, 2 * region.width, region.centre.dtype, chains_last=True)


def _in_groups(run: Callable[..., jax.Array], count: int, *arrays: jax.Array) -> jax.Array:
    if count < 2:
        return run(*arrays)
    chains = arrays[0].shape[1]
    padded = (jnp.pad(array, [(0, 0), (0, -chains % count)], "edge") for array in arrays)
    groups = [array.reshape(len(array), count, -1).swapaxes(0, 1) for array in padded]
    result = jax.lax.map(lambda group: run(*group), groups)
    return result.swapaxes(0, 1).reshape(len(arrays[0]), -1)[:, :chains]


def bind(region: Region, platform: Platform, backward: bool = False) -> Transition:
    sweep = sweeper(region, region.precision, region.centre @ region.axes.directions, backward)
    size = GROUP if region.size < LARGE_REGION else 4 * GROUP

    def move(state: State, noise: Noise) -> tuple[State, jax.Array]:
        groups = round(len(state.a) / size) if platform.is_cpu else 1
        a = _in_groups(sweep, groups, state.a.T, *noise)
        return State(a.T), (a != state.a.T).any(0)

    return Transition(lambda keys: (sweep_noise(keys, region),), move)


def _work(region: Region, chains: int) -> dict[str, Array | float]:
    m, r = region.axes.G.shape
    return {
        "coordinates": r,
        "constraints": r * m,
        "products": r * r,
        "operations": r / min(chains, GROUP),
    }


GIBBS = Kernel(
    "gibbs",
    lambda region: region.axes,
    bind,
    bind_backward=functools.partial(bind, backward=True),
    group_size=lambda chains: GROUP_SIZE if 1 < chains <= GROUP_SIZE * MOST_GROUPS else chains,
    cost=Cost(
        lambda region: region.mixing.gibbs_time,
        _work,
        {"coordinates": 23, "constraints": 0.48, "products": 0.21, "operations": 1300},
        lambda region: 6 + 6 * region.width,
        lambda sweeps: 1 + sweeps / 3,  # what overrelaxation leaves
    ),
)
