"""The chance of leaving a box that is seldom left, which draws inside it would never see.

It is the sum, over the bounds, of the chance that this is the first one broken. For each, that
variable is drawn beyond its bound, and then the earlier ones inside theirs. No weight exceeds the
answer times the number of bounds, so the relative error is bounded however rare the event.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.integrals.box import Box
from jax_lin_ess.integrals.points import Mean, mean_of, over_points
from jax_lin_ess.integrals.sequence import in_sequence
from jax_lin_ess.numerics.interval import NO_DENSITY, draw_between, nearest
from jax_lin_ess.numerics.truncated import FAR


def chance_outside(box: Box, words: jax.Array, num_draws: int) -> Mean:
    """With `y = L z`, knowing `y[j]` makes `z[i]` normal about a share of what is left of it."""
    n, L = len(box.low), jnp.linalg.cholesky(box.correlation)
    earlier = np.arange(n)[:, None] < np.arange(n)  # [i, j]
    left = jnp.cumsum(L.T[::-1] ** 2, 0)[::-1]  # the variance of y[j] that z[i:] carry
    before, after = jnp.where(earlier, left, 1), jnp.where(earlier, jnp.roll(left, -1, 0), 1)
    loading = jnp.where(earlier, L.T, 0)
    each = jnp.stack([loading, loading / before, jnp.sqrt(after / before), earlier], 1)
    depths = jnp.concatenate([-box.low, box.high])
    depths = jnp.where(depths < NO_DENSITY, depths, NO_DENSITY)
    signs = np.repeat(np.array([-1, 1], L.dtype), n)

    def weigh(uniforms: jax.Array) -> jax.Array:
        count = uniforms.shape[1]

        def draw(
            state: tuple[jax.Array, jax.Array], level: jax.Array, given: tuple[jax.Array, ...]
        ) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
            (log_weight, rest), (u, (low, high, diagonal), own) = state, given
            loading, share, sd, counts = jnp.tile(own, (1, count // n))
            low, high = (((end - level) / diagonal - share * rest) / sd for end in (low, high))
            low, high = jnp.where(counts > 0, low, -FAR), jnp.where(counts > 0, high, FAR)
            found = draw_between(low, high, u)
            z = share * rest + sd * found.z
            log_mass = found.relative_mass - nearest(low, high) ** 2 / 2
            return (log_weight + log_mass, rest - loading * z), z

        depth, sign = (jnp.tile(a, count // (2 * n)) for a in (depths, signs))
        broken = draw_between(depth, jnp.full_like(depth, FAR), uniforms[0])
        state = broken.relative_mass - jax.lax.stop_gradient(jnp.maximum(depth, 0)) ** 2 / 2
        table = jnp.stack([box.low, box.high, jnp.diag(L)], 1)
        given = uniforms[1:], table[:-1], each[:-1]
        return in_sequence(draw, L[:-1, :-1], (state, sign * broken.z), given, count)[0][0]

    log_weights = over_points(weigh, words, n, num_draws, L.dtype, strata=2 * n)
    return mean_of(log_weights + np.log(2 * n).astype(L.dtype))
