"""The random scale of Student's t.

A t with `df` degrees of freedom is `z / s`, for a normal `z` and `s = sqrt(chi^2 / df)`. So its
probability of a box is the mean over `s` of the normal's probability of that box times `s`.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
import scipy

from jax_lin_ess.formulas.arrays import Array, epsilon, namespace
from jax_lin_ess.formulas.truncated import FAR, LOG_ROOT_TWO_PI, quantile

FEW_DF = 1.7
"""With fewer degrees of freedom, a draw of the scale needs a second uniform number.
With so many, its gamma has a shape of at least 0.85. The estimate has a step here."""

STIRLING_SERIES = 1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156


def normal_df(like: Array) -> float:
    """From so many degrees of freedom on, the float type cannot tell a t from a normal.

    The log densities differ by `x^4 / (4 df)`, which is under one rounding up to `x = eps^(-1/8)`.
    """
    return float(2.0 ** round(-1.5 * math.log2(epsilon(like))))


def _power_series(x: Array, coefficients: list[float]) -> Array:
    total = 0 * x
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total


def stirling_error(a: Array) -> Array:
    """`log Gamma(a)` less Stirling's formula. It keeps its digits for a large `a`."""
    xp, is_large = namespace(a), a > (10 if a.dtype == np.float64 else 2.5)
    small, inverse = xp.where(is_large, 1, a), 1 / xp.where(is_large, a, 1)
    log_gamma = scipy.special.gammaln(small) if xp is np else jax.lax.lgamma(small)
    direct = log_gamma - (small - 0.5) * xp.log(small) + small - LOG_ROOT_TWO_PI
    return xp.where(is_large, inverse * _power_series(inverse**2, list(STIRLING_SERIES)), direct)


def exp_past_tangent(x: Array) -> Array:
    """`exp(x) - 1 - x`, with its digits near zero."""
    xp, is_small = namespace(x), namespace(x).abs(x) < 0.5
    small = xp.where(is_small, x, 0)
    series = small**2 * _power_series(small, [1 / math.factorial(i) for i in range(2, 16)])
    return xp.where(is_small, series, xp.exp(x) - 1 - x)


def log_density(log_s: Array, df: Array) -> Array:
    """Of `log s`. It is `df log s - df s^2 / 2` plus a constant, and has its peak at zero."""
    peak = namespace(df).log(2 * df) / 2 - LOG_ROOT_TWO_PI - stirling_error(df / 2)
    return peak - df / 2 * exp_past_tangent(2 * log_s)


def log_scale_to_reach(log_depth: Array, df: Array) -> Array:
    """`log s` for `s^2 = df / (df + depth^2)`, which is likeliest for a t at that depth."""
    xp = namespace(log_depth, df)
    return -xp.logaddexp(0, (2 * log_depth - xp.log(df)).clip(-200, 1e30)) / 2


class Student(NamedTuple):
    """It says that the limits of an integral are those at one scale, and must be mixed over all."""

    df: Array
    log_s: Array  # that scale
    log_excess: Array  # (2, m); a true limit is the stored one, under `FAR`, times `exp` of this

    def limits_at(self, limits: Array, log_ratio: Array) -> Array:
        """The `limits`, of shape `(2, m)`, at `exp(log_ratio)` times their scale, on a last
        axis."""
        xp = namespace(self, limits)
        factor = xp.exp((self.log_excess[..., None] + log_ratio).clip(max=math.log(FAR)))
        ends = limits[..., None]
        return xp.where(xp.abs(ends) < FAR, (ends * factor).clip(-FAR, FAR), ends)


class Tilted(NamedTuple):
    """A proposal for `s`. For its ratio `t` to `exp(centre)`, the density of `log t` is in
    proportion to `t^growth exp(-growth t^power / power)`, whose peak is at `t = 1`."""

    centre: Array
    growth: Array
    power: Array


def draw(tilted: Tilted, df: Array, uniforms: Array) -> tuple[Array, Array]:
    """Return `log t` and its log importance weight, from two uniform numbers for each.

    With `a = growth / power`, the variate `a t^power` is Gamma(a). Marsaglia and Tsang (2000) write
    that as `G = d v`, with `d = a - 1/3` and `v = (1 + z / sqrt(9 d))^3`, where `z` is nearly
    standard normal. Here it is drawn so, and the weight corrects for that. Few degrees of freedom
    make `a` too small for this. The variate is then `G U^(1/a)`, for `G` of shape `a + 1` and a
    uniform `U`.
    """
    xp, a, is_boosted = namespace(uniforms), tilted.growth / tilted.power, df < FEW_DF
    above_a = xp.where(is_boosted, 2 / 3, -1 / 3).astype(a.dtype)
    d, zeros, log_u = a + above_a, 0 * uniforms[0], xp.where(is_boosted, xp.log(uniforms[1]), 0)
    lowest = -xp.sqrt(9 * d)
    # This leaves out `v < 1e-12`, where the slope below is infinite.
    z, log_q = quantile(zeros, zeros + xp.maximum(0.9999 * lowest, -40), zeros + FAR, uniforms[0])
    log_v = 3 * xp.log1p(-z / lowest)
    log_t = (xp.log1p(above_a / a) + log_v + log_u / a) / tilted.power

    # The density of `log t`, in the weight, is that of `z` over the slope of `log t` in `z`. With
    # `U`, the ratio of the two gamma densities enters too, whose gamma functions cancel.
    log_slope = -log_v / 3 - xp.log(xp.sqrt(d) * tilted.power)
    of_boost = xp.log(d / a) + log_v - log_u + d * xp.exp(log_v) * xp.expm1(log_u / a)
    log_weight = log_density(tilted.centre + log_t, df) + log_slope - log_q
    return log_t, log_weight + xp.where(is_boosted, of_boost, 0)
