"""The chance of crossing any of some faces (Owen, Maximov and Chertkov, 2019).

Each draw is made beyond one face, and shares its weight with the other faces that it crosses. No
weight exceeds the sum of the faces' own chances, so a rare event keeps a bounded relative error.
The shares are smooth, so a derivative is that of the value.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.integrals.box import log_tail
from jax_lin_ess.integrals.points import Mean, mean_of, over_points
from jax_lin_ess.numerics.interval import NO_DENSITY, draw_between
from jax_lin_ess.numerics.special import normal_quantile
from jax_lin_ess.numerics.truncated import FAR

MOST_STRATA = 128
"""Up to so many faces take equal turns. More are picked by their chances, which is not smooth."""

SHARPNESS = 4
"""A face has half of a full share once it is crossed by the typical excess over this."""


def chance_beyond(normals: jax.Array, depths: jax.Array, words: jax.Array, num_draws: int) -> Mean:
    """Of `(normals @ z > depths).any()`, for unit `normals` and a standard normal `z`."""
    (faces, r), dtype = normals.shape, depths.dtype
    depths = jnp.where(depths < NO_DENSITY, jnp.maximum(depths, -1), NO_DENSITY)
    chances, even = log_tail(depths), faces <= MOST_STRATA
    picks = jnp.full(faces, 1 / faces, dtype) if even else jax.nn.softmax(chances)
    picks = jax.lax.stop_gradient(picks)

    def weigh(uniforms: jax.Array) -> jax.Array:
        face = np.arange(uniforms.shape[1]) % faces
        if not even:
            ends = jnp.cumsum(picks)
            face = jnp.searchsorted(ends, uniforms[-1] * ends[-1])
        depth, own, z = depths[face], normals[face].T, normal_quantile(uniforms[1 : r + 1])
        beyond = draw_between(depth, jnp.full_like(depth, FAR), uniforms[0]).z
        z = z + own * (beyond - (own * z).sum(0))
        rates = SHARPNESS * (2 + depths[:, None])
        excess = jnp.maximum((normals @ z - depths[:, None]) * rates, 0) ** 3
        is_own = np.arange(faces)[:, None] == face
        mine = jnp.maximum((beyond - depth) * rates[face, 0], 1e-3) ** 3
        others = jnp.where(is_own, 0, excess / (1 + excess)).sum(0)
        return chances[face] - jnp.log(picks[face]) - jnp.log1p(others * (1 + 1 / mine))

    found = mean_of(over_points(weigh, words, r + 2, num_draws, dtype, faces if even else 1))
    # Two faces may be crossed together so seldom that no draw shows it.
    return found._replace(error=jnp.hypot(found.error, 1 / num_draws))
