"""Gibbs sampling along axes that the approximation has whitened and aligned with the faces.

Along each axis the target is a truncated normal. Its ends come from the slacks, which are updated
in place. Chains lie on the last axis, so that each operation is a vector over chains.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jax_lin_ess.fitting.region import Region
from jax_lin_ess.kernels.base import Kernel, State, Transition
from jax_lin_ess.numerics.arrays import put, reciprocal
from jax_lin_ess.numerics.fusion import FEW, stage
from jax_lin_ess.numerics.random import Keys, uniform
from jax_lin_ess.numerics.truncated import FAR, truncated


def _nearest(slack: jax.Array, distance: jax.Array) -> jax.Array:
    """The least `slack * distance` over the faces with a positive `distance`.

    XLA stores the products and then reduces them. Minima over slices fuse with the products, so
    a few faces need no reduction, and many need one an eighth the size.
    """
    m, chains = slack.shape
    size = 1 if m <= FEW else -(-m // 8) if m * chains >= 2**15 else m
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
        column, distance = stage(columns[j]), stage(distances[j])
        slope, minus_variance, root = stage(table[j])
        # Clamping keeps a point that rounding left outside from going any further out.
        low, high = (side * jnp.maximum(_nearest(slack, side * distance), 0) for side in (-1, 1))
        law = truncated((slope + precision[j] @ a) * minus_variance, root, low, high)
        step = stage(law.quantile(stage(uniforms[j])))
        odds = jnp.exp(law.log_mismatch(step) - law.log_mismatch(0 * step))
        step = stage(jnp.where(stage(uniforms[r + j]) < odds, step, 0))
        return put(a, j, a[j] + step), slack + column * step

    return jax.lax.fori_loop(0, r, update, (a, region.slack[:, None] + faces @ a))[0]


def sweep_noise(keys: Keys, like: jax.Array) -> jax.Array:
    return uniform(keys, 2 * like.size, like.dtype, chains_last=True)


def _group_size(region: Region) -> int:
    """Chains swept together on a CPU. Larger groups leave the cache, and XLA splits each of their
    small operations over threads, at a cost greater than the operation's."""
    return 128 if sum(region.axes.faces.shape) < 400 else 512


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

    def move(state: State, uniforms: jax.Array) -> tuple[State, jax.Array]:
        run = functools.partial(sweep, region, region.precision, gradient)
        a = _in_groups(run, _group_size(region), state.a.T, uniforms)
        return State(a.T), (a != state.a.T).any(0)

    return Transition(region.axes, lambda keys: sweep_noise(keys, gradient), move)


def _cost(region: Region, chains: int) -> Any:
    m, r = region.axes.faces.shape
    return r * (50 + 0.5 * m + 0.15 * r + 3000 / min(chains, 128))


GIBBS = Kernel("gibbs", bind, lambda region: region.forecast.sweeps, _cost)
