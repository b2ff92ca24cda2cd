"""The chance of crossing any of some faces (Owen, Maximov and Chertkov, 2019).

Each draw is made beyond one face, and shares its weight with the other faces that it crosses. No
weight exceeds the sum of the faces' own chances, so a rare event keeps a bounded relative error.
The shares are smooth, so a derivative is that of the value.
"""

import numpy as np

from jax_lin_ess._numerics.arrays import Array, namespace
from jax_lin_ess._numerics.special import normal_quantile
from jax_lin_ess._numerics.tracing import without_tangents
from jax_lin_ess._numerics.truncated import FAR, NO_DENSITY, draw_between
from jax_lin_ess.probability.box import log_tail
from jax_lin_ess.probability.lattice import Mean, mean_weight

MOST_STRATA = 128
"""Up to so many faces take equal turns. More are picked by their chances, which is not smooth."""

SHARPNESS = 4
"""A face has half of a full share once it is crossed by the typical excess over this."""


def chance_beyond(normals: Array, depths: Array, words: Array, num_draws: int) -> Mean:
    """Of `(normals @ z > depths).any()`, for unit `normals` and a standard normal `z`."""
    xp = namespace(depths)
    (faces, r), dtype = normals.shape, depths.dtype
    depths = xp.where(depths < NO_DENSITY, xp.maximum(depths, -1), NO_DENSITY)
    chances, even = log_tail(depths), faces <= MOST_STRATA
    picks = xp.ones(faces, dtype) if even else xp.exp(chances - chances.max())
    picks = picks / picks.sum()
    picks = without_tangents(picks)

    def weigh(uniforms: Array) -> Array:
        face = np.arange(uniforms.shape[1]) % faces
        if not even:
            ends = xp.cumsum(picks)
            face = xp.searchsorted(ends, uniforms[-1] * ends[-1])
        depth, own, z = depths[face], normals[face].T, normal_quantile(uniforms[1 : r + 1])
        beyond = draw_between(depth, xp.full_like(depth, FAR), uniforms[0])[0]
        z = z + own * (beyond - (own * z).sum(0))
        rates = SHARPNESS * (2 + depths[:, None])
        excess = xp.maximum((normals @ z - depths[:, None]) * rates, 0) ** 3
        is_own = np.arange(faces)[:, None] == face
        mine = xp.maximum((beyond - depth) * rates[face, 0], 1e-3) ** 3
        others = xp.where(is_own, 0, excess / (1 + excess)).sum(0)
        return chances[face] - xp.log(picks[face]) - xp.log1p(others * (1 + 1 / mine))

    found = mean_weight(weigh, words, r + 2, num_draws, dtype, faces if even else 1)
    # Two faces may be crossed together so seldom that no draw shows it.
    return found._replace(error=xp.hypot(found.error, 1 / num_draws))
