"""Maxima with their corners rounded off.

Where two faces meet, the weight of a draw has a kink. The mean weight's second derivative is partly
in those kinks, where autodiff would miss it, and an optimiser would stall on them. So each is
spread over a narrow band of the draws. The curve lies as much above the maximum as below it, so
the mean moves only by the cube of the band.
"""

from jax_lin_ess.numerics.arrays import Array, namespace
from jax_lin_ess.numerics.truncated import FAR

BIAS = 0.003
"""Of the mean weight, in cubed bands."""


def band_for(num_draws: int) -> float:
    """Its width, in standard deviations over the draws."""
    return min(4 * num_draws ** (-1 / 3), 0.15)


def soft_maximum(a: Array, b: Array, band: float) -> Array:
    """The draws are on the last axis. A gap that is the same for all is a true kink, and stays."""
    xp = namespace(a)
    finite = abs(a - b) < FAR**0.5
    gap = xp.where(finite, a - b, 0)
    width = band * xp.sqrt(gap.var(-1, keepdims=True) + 1 / FAR)
    near = (gap > 0) & (gap < width)
    t = xp.where(near, gap, 0) / width
    curve = t**3 * (20 - t * (50 - t * (45 - 14 * t)))
    return xp.where(near, b + width * curve, xp.where(a > b, a, b))


def soft_greatest(rows: Array, band: float) -> Array:
    while half := len(rows) // 2:
        pairs = soft_maximum(rows[:half], rows[half : 2 * half], band)
        rows = namespace(rows).concatenate([pairs, rows[2 * half :]])
    return rows[0]
