"""A maximum of two limits whose corner is rounded off, so that a mean over draws is smooth.

Where two constraints meet, the weight of a draw has a kink. Rounding it over a very narrow band
makes the gradient continuous, as a line search needs. The second derivative of the integral lies
partly in those kinks, and too few draws fall into that band to show it. So it takes a kernel
estimate of their density, over a wider one.

Both bands are measured by how much the gap between the two limits varies over the draws. A gap that
is the same for all, as between parallel rows, is a true kink of the integral and is left alone.
"""

import jax
import jax.numpy as jnp

from jax_lin_ess._tuned.fusion import stage
from jax_lin_ess.formulas.arrays import Array, namespace
from jax_lin_ess.formulas.smooth import constant
from jax_lin_ess.formulas.truncated import FAR

NARROW_BAND = 1e-3

SAMPLE = 32
"""About so many of the draws measure the spread of a gap."""


def wide_band(num_draws: int) -> float:
    """More draws afford less bias."""
    return min(1.5 * num_draws ** (-1 / 3), 0.15)


def _per_spread(gap: Array) -> Array:
    """One over the standard deviation of the gap. That to a missing limit has none."""
    some = constant(gap[..., :: max(gap.shape[-1] // SAMPLE, 1) | 1])
    some = namespace(gap).where(abs(some) < FAR**0.5, some, 0)
    return stage(1 / (some.std(-1, keepdims=True) + FAR**-2))


def _maximum(first: Array, second: Array) -> Array:
    """`first + gap t (2 - t)`, where `gap = second - first` is a share `t` of the narrow band."""
    gap = second - first
    t = (gap * (_per_spread(gap) / NARROW_BAND)).clip(0, 1)
    return namespace(t).where(t < 1, first + gap * t * (2 - t), second)


_maximum_in_jax = jax.custom_jvp(lambda _, *limits: _maximum(*limits), nondiff_argnums=(0,))


@_maximum_in_jax.defjvp
def _maximum_jvp(
    band: float, primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[Array, Array]:
    """The kernel is `12 s (1 - s) (3 - 5 s)` on `0 < s < 1`, with a mass of one and a mean of zero.

    It is one-sided, since a draw on the other side may have no weight.
    """
    gap = primals[1] - primals[0]
    fixed, per_spread = constant(gap), _per_spread(gap)
    t, s = ((fixed * (per_spread / width)).clip(0, 1) for width in (NARROW_BAND, band))
    kernel = 12 * s * (1 - s) * (3 - 5 * s) * (per_spread / band)
    # The second term is zero. It gives the slope its derivative.
    slope = t * (4 - 3 * t) + kernel * (gap - fixed)
    return _maximum_in_jax(band, *primals), tangents[0] + slope * (tangents[1] - tangents[0])


def rounded_maximum(band: float, first: Array, second: Array) -> Array:
    """`band` is the wide one. The last axis runs over the draws."""
    if namespace(first, second) is jnp:
        return _maximum_in_jax(band, first, second)
    return _maximum(first, second)
