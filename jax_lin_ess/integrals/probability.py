"""The log probability of a box or a polytope, by whichever integrator suits it."""

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.integrals.box import Box, log_tail, widened
from jax_lin_ess.integrals.inside import chance_inside
from jax_lin_ess.integrals.outside import chance_outside
from jax_lin_ess.integrals.points import Mean
from jax_lin_ess.integrals.small import MOST_DIMENSIONS, log_small_box
from jax_lin_ess.integrals.union import chance_beyond
from jax_lin_ess.numerics.arrays import epsilon
from jax_lin_ess.numerics.loops import only_if

SELDOM = 0.1
"""If the chances of breaking each bound add up to less, the chance of leaving is what is estimated.
Up to twice this the two estimates are blended, so that the value has no step."""

DRAWS_A_BOUND, ENOUGH_DRAWS = 256, 2**15
"""The least effort for that chance, which keeps it within 2%."""

ROUNDINGS = 4, 256
"""The error of one interval, and of quadrature."""


def is_exact(box: Box) -> bool:
    return len(box.low) <= MOST_DIMENSIONS and not box.extra


def share_outside(box: Box) -> jax.Array:
    """The weight of the estimate from outside: 1 where that is seldom, and 0 where it is not."""
    t = jnp.exp(log_tail(box.depths())).sum() / SELDOM - 1
    t = jnp.where(t > 0, jnp.where(t < 1, t, 1), 0)
    return 1 - t**4 * (35 - t * (84 - t * (70 - 20 * t)))


def _from_outside(box: Box, words: jax.Array, num_draws: int) -> Mean:
    depths = box.depths().ravel()
    num_draws = max(num_draws, min(DRAWS_A_BOUND * len(depths), ENOUGH_DRAWS))
    if box.extra:
        normals = box.intervals().rows @ jnp.linalg.cholesky(box.correlation)
        found = chance_beyond(jnp.concatenate([-normals, normals]), depths, words, num_draws)
    else:
        found = chance_outside(box, words, num_draws)
    return found.complement()


def _sampled(box: Box, words: jax.Array, num_draws: int) -> Mean:
    share, zero = share_outside(box), jnp.zeros_like(box.low[0])
    skipped = Mean(zero, zero, zero + 1)
    inside = only_if(share < 1, lambda: chance_inside(box, words, num_draws), skipped)
    outside = only_if(share > 0, lambda: _from_outside(box, words, num_draws), skipped)
    value = (1 - share) * inside.log_value + share * outside.log_value
    error = jnp.hypot((1 - share) * inside.error, share * outside.error)
    return Mean(jnp.where(value > 0, 0, value), error, inside.efficiency)


def log_probability(box: Box, width: jax.Array, words: jax.Array, num_draws: int) -> Mean:
    """`width` is `high - low`, to more digits than those have."""
    box, log_thinness = widened(box, width)
    if is_exact(box):
        value = log_small_box(box)
        found = Mean(value, 0 * value, jnp.ones_like(value))
    else:
        found = _sampled(box, words, num_draws)
    value = found.log_value + log_thinness
    rounding = ROUNDINGS[is_exact(box) and len(width) > 1] * epsilon(value) * abs(value)
    error = jax.lax.stop_gradient(found.error + rounding)
    return Mean(value, jnp.where(value > -np.inf, error, 0), found.efficiency)
