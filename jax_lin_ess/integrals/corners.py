"""Maxima with their corners rounded off.

Where two faces meet, the weight of a draw has a kink. The mean weight's second derivative is partly
in those kinks, where autodiff would miss it, and an optimiser would stall on them. So each is
spread over a narrow band of the draws. That moves the mean by about one part in their number.
"""

import jax
import jax.numpy as jnp

from jax_lin_ess.numerics.truncated import FAR


def band_for(num_draws: int) -> float:
    """Half its width, in standard deviations over the draws."""
    return min(2.5 * num_draws**-0.5, 0.2)


def soft_maximum(a: jax.Array, b: jax.Array, band: float) -> jax.Array:
    """The draws are on the last axis. A gap that is the same for all is a true kink, and stays."""
    finite = abs(a - b) < FAR**0.5
    gap = jnp.where(finite, a - b, 0)
    width = band * jnp.sqrt(gap.var(-1, keepdims=True) + 1 / FAR)
    near = finite & (abs(gap) < width)
    t = jnp.where(near, gap, 0) / width
    return jnp.where(near, b + width * (1 + t) ** 3 * (3 - t) / 16, jnp.where(a > b, a, b))


def soft_greatest(rows: jax.Array, band: float) -> jax.Array:
    while half := len(rows) // 2:
        pairs = soft_maximum(rows[:half], rows[half : 2 * half], band)
        rows = jnp.concatenate([pairs, rows[2 * half :]])
    return rows[0]
