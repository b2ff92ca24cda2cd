"""A maximum of two limits whose corner is rounded off, so that a mean over draws is smooth.

Where two constraints meet, the weight of a draw has a kink. Rounding it over a very narrow band
makes the gradient continuous, as a line search needs. The second derivative of the integral lies
partly in those kinks, and too few draws fall into that band to show it. So it takes a kernel
estimate of their density, over a wider one.
"""

import jax
import jax.numpy as jnp

from jax_lin_ess.formulas.arrays import Array, namespace
from jax_lin_ess.formulas.smooth import constant
from jax_lin_ess.formulas.truncated import FAR

NARROW_BAND = 1e-3
"""In standard deviations of the coordinate that is drawn."""


def wide_band(num_draws: int) -> float:
    """In standard deviations of the gap between the two limits. More draws afford less bias."""
    return min(1.5 * num_draws ** (-1 / 3), 0.15)


def _across(gap: Array) -> Array:
    """How far a `gap` is across the narrow band, from 0 to 1."""
    return (gap * (1 / NARROW_BAND)).clip(0, 1)


def _maximum(first: Array, second: Array) -> Array:
    """`first + gap t (2 - t)`, where `gap = second - first` is a share `t` of the band."""
    t = _across(second - first)
    return namespace(t).where(t < 1, first + (second - first) * t * (2 - t), second)


def _kernel(band: float, gap: jax.Array) -> jax.Array:
    """`12 s (1 - s) (3 - 5 s)` on `0 < s < 1`, which has a mass of one and a mean of zero.

    It is one-sided, since a draw on the other side may have no weight. A gap that is the same for
    all draws is a true kink of the integral, and gets nothing.
    """
    gap = jnp.where(abs(gap) < FAR**0.5, gap, 0)
    width = band * gap.std(-1, keepdims=True) + 1 / FAR
    s = (gap / width).clip(0, 1)
    return 12 * s * (1 - s) * (3 - 5 * s) / width


_maximum_in_jax = jax.custom_jvp(lambda _, *limits: _maximum(*limits), nondiff_argnums=(0,))


@_maximum_in_jax.defjvp
def _maximum_jvp(
    band: float, primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[Array, Array]:
    gap = primals[1] - primals[0]
    fixed, t = constant(gap), _across(constant(gap))
    # The second term is zero. It gives the slope its derivative.
    slope = t * (4 - 3 * t) + _kernel(band, fixed) * (gap - fixed)
    return _maximum_in_jax(band, *primals), tangents[0] + slope * (tangents[1] - tangents[0])


def rounded_maximum(band: float, first: Array, second: Array) -> Array:
    """The last axis runs over the draws."""
    if namespace(first, second) is jnp:
        return _maximum_in_jax(band, first, second)
    return _maximum(first, second)
