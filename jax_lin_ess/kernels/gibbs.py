"""Gibbs sampling along axes that the approximation has whitened and aligned with the faces.

Along each axis the target is a truncated normal. Its ends come from the slacks, which are updated
in place. Chains lie on the last axis, so that each operation is a vector over chains.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jax_lin_ess.geometry.region import Region
from jax_lin_ess.kernels.base import Kernel, State, Transition
from jax_lin_ess.numerics.backend import Array, put, reciprocal
from jax_lin_ess.numerics.random import Keys, uniform
from jax_lin_ess.numerics.special import log
from jax_lin_ess.numerics.truncated import FAR, truncated


def sweep(region: Region, precision: Array, gradient: Array, a: Array, uniforms: Array) -> Array:
    """Update each row of `a`, `(r, chains)`, under `exp(-gradient @ a - a @ precision @ a / 2)`."""
    faces, r = region.axes.faces, len(a)
    columns = faces.T[:, :, None]
    distances = reciprocal(columns, abs(columns) * FAR > region.slack[:, None])
    curvatures = jnp.maximum(jnp.diag(precision), 1e-24)

    def update(j: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        a, slack = state
        # Clamping keeps a point that rounding left outside from going any further out.
        reach = -jnp.maximum(slack, 0) * distances[j]
        low = jnp.where(distances[j] > 0, reach, -FAR).max(0)
        high = jnp.where(distances[j] < 0, reach, FAR).min(0)
        law = truncated(-(gradient[j] + precision[j] @ a), curvatures[j], low, high)
        step = law.quantile(uniforms[j])
        accept = log(uniforms[r + j]) < law.log_mismatch(step) - law.log_mismatch(0 * step)
        step = jnp.where(accept, step, 0)
        return put(a, j, a[j] + step), slack + columns[j] * step

    return jax.lax.fori_loop(0, r, update, (a, region.slack[:, None] + faces @ a))[0]


def sweep_noise(keys: Keys, like: Array) -> Array:
    return uniform(keys, 2 * like.size, like.dtype, chains_last=True)


def bind(region: Region) -> Transition:
    gradient = region.centre @ region.axes.directions

    def move(state: State, uniforms: Array) -> tuple[State, Array]:
        a = sweep(region, region.precision, gradient, state.a.T, uniforms)
        return State(a.T), (a != state.a.T).any(0)

    return Transition(region.axes, lambda keys: sweep_noise(keys, gradient), move)


def _cost(region: Region, chains: int) -> Any:
    m, r = region.axes.faces.shape
    return r * (40 + 0.8 * m + 0.2 * r + 1000 / chains)


GIBBS = Kernel("gibbs", bind, lambda region: region.forecast.sweeps, _cost)
