"""The chance of crossing any of some constraints (Owen, Maximov and Chertkov, 2019).

Each draw is made beyond one constraint, and shares its weight with the other constraints that it
crosses. No weight exceeds the sum of the constraints' own chances, so a rare event keeps a bounded
relative error. The shares are smooth, so a derivative is that of the value.
"""

import math

import numpy as np

from jax_lin_ess._numerics.arrays import Array, namespace, where
from jax_lin_ess._numerics.fusion import stage
from jax_lin_ess._numerics.special import log, normal_quantile
from jax_lin_ess._numerics.tracing import without_tangents
from jax_lin_ess._numerics.truncated import FAR, NO_DENSITY, draw_between, log_between
from jax_lin_ess.probability.lattice import Mean, log_mean_exp, mean_weight

MOST_STRATA = 128
"""Up to so many constraints take equal turns. More are picked by their chances."""

PICK_RATIO = 4
"""Those are rounded to powers of this, so that the estimate is smooth but for a few small steps."""

SHARPNESS = 4
"""A constraint has half of a full share once it is crossed by the typical excess over this."""

LEAST_EXCESS = 1e-5
"""Past its own constraint, so that a draw's share of its weight is never zero over zero."""


def _share(excess: Array) -> Array:
    return excess**3 / (1 + excess**3)


def _weigh(given: tuple[Array, Array, Array, Array], uniforms: Array) -> tuple[Array, Array]:
    (normals, depths, log_weights, ends), xp = given, namespace(uniforms)
    count, r = normals.shape
    turn = (xp.arange(uniforms.shape[1], dtype=np.int32) % count).astype(ends.dtype)
    turn = turn if count <= MOST_STRATA else uniforms[-1] * ends[-1]
    is_own = (ends[:-1, None] <= turn) & (turn < ends[1:, None])
    own = xp.concatenate([normals.T, xp.stack([depths, log_weights])]) @ is_own.astype(ends.dtype)
    own, depth, log_weight = own[:r], own[r], own[r + 1]
    z = stage(normal_quantile(uniforms[1 : r + 1]))
    beyond = stage(draw_between(depth, xp.full_like(depth, FAR), uniforms[0])[0])
    z = z + own * (beyond - (own * z).sum(0))
    rates = SHARPNESS * (2 + depths)
    excess = (normals * rates[:, None]) @ z - (depths * rates)[:, None]
    others = xp.ones_like(depths) @ _share(where(is_own | (excess < 0), 0, excess))
    mine = (beyond - depth) * SHARPNESS * (2 + depth)
    return log_mean_exp(
        log_weight - log(1 + others / _share(where(mine > LEAST_EXCESS, mine, LEAST_EXCESS)))
    )


def chance_beyond(normals: Array, depths: Array, key: Array, num_draws: int) -> Mean:
    """Of `(normals @ z > depths).any()`, for a standard normal `z`. The unit `normals` come in
    opposite pairs."""
    xp, (count, r) = namespace(depths), normals.shape
    depths = where(depths < NO_DENSITY, where(depths > -1, depths, -1), NO_DENSITY)
    chances, even = log_between(depths, xp.full_like(depths, FAR)), count <= MOST_STRATA
    present = (depths < NO_DENSITY).astype(depths.dtype).reshape(-1, 2)
    picks = (1 + present - present[:, ::-1]).ravel()  # a missing limit gives its turns to the other
    if not even:
        levels = without_tangents(chances - chances.max()) / math.log(PICK_RATIO)
        picks = PICK_RATIO ** xp.ceil(levels.clip(-math.log(count, PICK_RATIO) - 1))
    ends = xp.pad(picks.cumsum(), (1, 0))
    given = normals, depths, chances - xp.log(where(picks > 0, picks, 1) / ends[-1]), ends
    found = mean_weight(_weigh, given, key, r + 2, num_draws, count if even else 1, width=count)
    # Two constraints may be crossed together, or apart, so seldom that no draw shows it.
    greatest = xp.exp(without_tangents(chances - found.log_value)).sum()
    return found._replace(error=xp.hypot(found.error, greatest / num_draws))
