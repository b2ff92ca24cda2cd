"""A yardstick: how small the program for a box probability and its gradient can be.

GHK with Botev's tilt, as one scan. It has none of the library's care for tails, mass near one, or
rows that outnumber the variables.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, erfinv


def density(z):
    return jnp.exp(-z * z / 2) / np.sqrt(2 * np.pi)


@jax.custom_jvp
def truncated(low, high, u):
    """The u-quantile of a standard normal on [low, high], and the interval's log probability."""
    flip = low + high > 0
    near, far, u = (
        jnp.where(flip, -high, low),
        jnp.where(flip, -low, high),
        jnp.where(flip, 1 - u, u),
    )
    start, stop = erfc(-jnp.stack([near, far]) / np.sqrt(2)) / 2
    z = np.sqrt(2) * erfinv(2 * jnp.clip(start + u * (stop - start), 1e-15, 1 - 1e-15) - 1)
    return jnp.where(flip, -z, z), jnp.log(stop - start)


@truncated.defjvp
def _(primals, tangents):
    (low, high, u), (d_low, d_high, _) = primals, tangents
    z, log_p = truncated(low, high, u)
    d_start, d_stop = density(low) * d_low, density(high) * d_high
    return (z, log_p), (
        ((1 - u) * d_start + u * d_stop) / density(z),
        (d_stop - d_start) * jnp.exp(-log_p),
    )


def log_box(lower, upper, cov, uniforms):
    """log P(lower <= x <= upper) for finite limits (n,), from uniforms (n, draws)."""
    L = jnp.linalg.cholesky(cov)
    scale = jnp.diag(L)
    L, lower, upper = jnp.tril(L, -1) / scale[:, None], lower / scale, upper / scale

    def improve(state, _):
        x, tilt = state
        low, high = lower - L @ x - tilt, upper - L @ x - tilt
        pull = (density(low) - density(high)) * jnp.exp(
            -truncated(low, high, jnp.full_like(x, 0.5))[1]
        )
        return (x + 0.6 * (tilt + pull - x), tilt + 0.6 * (pull @ L - tilt)), None

    _, tilt = jax.lax.scan(improve, (jnp.zeros_like(lower),) * 2, length=14)[0]

    def draw(state, row):
        shifts, log_weight = state
        j, column, low, high, tilt, u = row
        z, log_p = truncated(low - shifts[j] - tilt, high - shifts[j] - tilt, u)
        return (
            shifts + column[:, None] * (z + tilt),
            log_weight + log_p - tilt * (z + tilt / 2),
        ), None

    rows = jnp.arange(len(L)), L.T, lower, upper, tilt, uniforms
    _, log_weight = jax.lax.scan(
        draw, (jnp.zeros_like(uniforms), jnp.zeros_like(uniforms[0])), rows
    )[0]
    return jax.nn.logsumexp(log_weight) - np.log(uniforms.shape[1])
