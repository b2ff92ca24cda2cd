"""The chance of crossing any of some constraints (Owen, Maximov and Chertkov, 2019).

Each draw is made beyond one constraint, and shares its weight with the other constraints that it
crosses. No weight exceeds the sum of the constraints' own chances, so a rare event keeps a bounded
relative error. The shares are smooth, so a derivative is that of the value.
"""

import numpy as np

from jax_lin_ess._numerics.arrays import Array, namespace
from jax_lin_ess._numerics.special import normal_quantile
from jax_lin_ess._numerics.tracing import without_tangents
from jax_lin_ess._numerics.truncated import FAR, NO_DENSITY, draw_between
from jax_lin_ess.probability.box import log_tail
from jax_lin_ess.probability.lattice import Mean, mean_weight

MOST_STRATA = 128
"""Up to so many constraints take equal turns. More are picked by their chances, which is not
smooth."""

SHARPNESS = 4
"""A constraint has half of a full share once it is crossed by the typical excess over this."""

LEAST_EXCESS = 1e-3
"""Past its own constraint, so that a draw's share of its weight is never zero over zero."""


def chance_beyond(normals: Array, depths: Array, key_data: Array, num_draws: int) -> Mean:
    """Of `(normals @ z > depths).any()`, for unit `normals` and a standard normal `z`."""
    xp = namespace(depths)
    (count, r), dtype = normals.shape, depths.dtype
    depths = xp.where(depths < NO_DENSITY, xp.maximum(depths, -1), NO_DENSITY)
    chances, even = log_tail(depths), count <= MOST_STRATA
    picks = xp.ones(count, dtype) if even else xp.exp(chances - chances.max())
    picks = picks / picks.sum()
    picks = without_tangents(picks)

    def weigh(uniforms: Array) -> Array:
        constraint = np.arange(uniforms.shape[1]) % count
        if not even:
            ends = xp.cumsum(picks)
            constraint = xp.searchsorted(ends, uniforms[-1] * ends[-1])
        depth, own, z = (
            depths[constraint],
            normals[constraint].T,
            normal_quantile(uniforms[1 : r + 1]),
        )
        beyond = draw_between(depth, xp.full_like(depth, FAR), uniforms[0])[0]
        z = z + own * (beyond - (own * z).sum(0))
        rates = SHARPNESS * (2 + depths[:, None])
        excess = xp.maximum((normals @ z - depths[:, None]) * rates, 0) ** 3
        is_own = np.arange(count)[:, None] == constraint
        mine = xp.maximum((beyond - depth) * rates[constraint, 0], LEAST_EXCESS) ** 3
        others = xp.where(is_own, 0, excess / (1 + excess)).sum(0)
        return chances[constraint] - xp.log(picks[constraint]) - xp.log1p(others * (1 + 1 / mine))

    found = mean_weight(weigh, key_data, r + 2, num_draws, dtype, count if even else 1)
    # Two constraints may be crossed together so seldom that no draw shows it.
    return found._replace(error=xp.hypot(found.error, 1 / num_draws))
