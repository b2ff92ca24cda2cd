"""Gibbs sampling along axes that the approximation has whitened and aligned with the faces.

Along each axis the target is a truncated normal. Its ends come from the slacks, which are updated
in place. Chains lie on the last axis, so that each operation is a vector over chains.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jax_lin_ess.fitting.region import Region
from jax_lin_ess.kernels.base import Cost, Kernel, Noise, State, Transition
from jax_lin_ess.numerics.arrays import Array, put, reciprocal, row
from jax_lin_ess.numerics.fusion import FEW, stage
from jax_lin_ess.numerics.loops import fori_loop
from jax_lin_ess.numerics.random import Keys, uniform
from jax_lin_ess.numerics.truncated import FAR, truncated

LANES = 8
"""Two to eight chains run as eight: a sweep's time is then the cost per operation either way."""

GROUP, LARGE_REGION = 128, 400
"""Chains swept together on a CPU. Larger groups leave the cache, and XLA splits each of their small
operations over threads, at a cost greater than the operation's. A large region repays the split."""

WORTH_SLICING = 2**15
"""Products of this many entries leave the first-level cache."""


def _nearest(slack: jax.Array, distance: jax.Array) -> jax.Array:
    """The least `slack * distance` over the faces with a positive `distance`.

    XLA stores the products and then reduces them. Minima over slices fuse with the products, so
    a few faces need no reduction, and many need one an eighth the size.
    """
    m, chains = slack.shape
    size = 1 if m <= FEW else -(-m // 8) if m * chains >= WORTH_SLICING else m
    parts = (slice(min(i, m - size), i + size) for i in range(0, m, size))
    reaches = (jnp.where(distance[p] > 0, slack[p] * distance[p], FAR) for p in parts)
    return functools.reduce(lambda a, b: jnp.where(a < b, a, b), reaches).min(0)


def sweep(
    region: Region, precision: jax.Array, gradient: jax.Array, a: jax.Array, uniforms: jax.Array
) -> jax.Array:
    """Update each row of `a`, `(r, chains)`, under `exp(-gradient @ a - a @ precision @ a / 2)`."""
    faces, r = region.axes.faces, len(a)
    columns = faces.T[:, :, None]
    distances = -reciprocal(columns, abs(columns) * FAR > region.slack[:, None])
    curvatures = jnp.maximum(jnp.diag(precision), 1e-24)
    table = jnp.stack([gradient, -1 / curvatures, jnp.sqrt(curvatures)], 1)

    def update(j: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        a, slack = state
        column, distance = stage(row(columns, j)), stage(row(distances, j))
        slope, minus_variance, root = stage(row(table, j))
        # Clamping keeps a point that rounding left outside from going any further out.
        low, high = (side * jnp.maximum(_nearest(slack, side * distance), 0) for side in (-1, 1))
        law = truncated((slope + row(precision, j) @ a) * minus_variance, root, low, high)
        step = stage(law.quantile(stage(row(uniforms, j))))
        odds = jnp.exp(law.log_mismatch(step) - law.log_mismatch(0 * step))
        step = stage(jnp.where(stage(row(uniforms, r + j)) < odds, step, 0))
        return put(a, j, row(a, j) + step), slack + column * step

    return fori_loop(0, r, update, (a, region.slack[:, None] + faces @ a))[0]


def sweep_noise(keys: Keys, like: jax.Array) -> jax.Array:
    return uniform(keys, 2 * like.size, like.dtype, chains_last=True)


def _group_size(region: Region) -> int:
    return GROUP if region.size < LARGE_REGION else 4 * GROUP


def _in_groups(run: Callable[..., jax.Array], size: int, *arrays: jax.Array) -> jax.Array:
    chains = arrays[0].shape[1]
    count = round(chains / size)
    if count < 2 or jax.default_backend() != "cpu":
        return run(*arrays)
    groups = [
        jnp.pad(array, [(0, 0), (0, -chains % count)], "edge")
        .reshape(len(array), count, -1)
        .swapaxes(0, 1)
        for array in arrays
    ]
    result = jax.lax.map(lambda group: run(*group), groups)
    return result.swapaxes(0, 1).reshape(len(arrays[0]), -1)[:, :chains]


def bind(region: Region) -> Transition:
    gradient = region.centre @ region.axes.directions

    def move(state: State, noise: Noise) -> tuple[State, jax.Array]:
        run = functools.partial(sweep, region, region.precision, gradient)
        a = _in_groups(run, _group_size(region), state.a.T, *noise)
        return State(a.T), (a != state.a.T).any(0)

    return Transition(lambda keys: (sweep_noise(keys, gradient),), move)


def _work(region: Region, chains: int) -> dict[str, Array | float]:
    m, r = region.axes.faces.shape
    return {
        "coordinates": r,
        "faces": r * m,
        "products": r * r,
        "operations": r / min(chains, GROUP),
    }


GIBBS = Kernel(
    "gibbs",
    lambda region: region.axes,
    bind,
    lanes=lambda chains: LANES if 1 < chains < LANES else chains,
    cost=Cost(
        lambda region: region.forecast.sweeps,
        _work,
        {"coordinates": 50, "faces": 0.5, "products": 0.15, "operations": 3000},
    ),
)
