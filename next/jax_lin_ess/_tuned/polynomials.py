"""Special functions as polynomials, which XLA vectorises.

On a CPU, JAX's own functions evaluate several branches, or call a scalar routine for each entry.
Here the logarithm is a short series, and each other function is one Chebyshev interpolant of a
smooth part, whose coefficients are computed on first use from Python's `math`.

The error is under 100 roundings of the result, or for `normal_quantile` of one. `tail_gap` is the
exception: in float64 it is good to 2e-9.
Functions that are annotated with `Array` run in NumPy too.

With JAX's own functions, draws take up to 2.1 times as long, and LIN-ESS steps 1.5 times.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

Array: TypeAlias = np.ndarray | jax.Array

ROOT_TWO_PI = math.sqrt(2 * math.pi)


def _polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """Horner's rule, constant term first. The even and the odd terms are summed side by side."""
    square = x * x

    def horner(terms: Sequence[float]) -> Array:
        total = terms[-1] * square + terms[-2]
        for term in terms[-3::-1]:
            total = total * square + term
        return total

    return horner(coefficients[::2]) + x * horner(coefficients[1::2])


class _Interpolant(NamedTuple):
    """The Chebyshev interpolant of `function` on `[low, high]`."""

    function: Callable[[float], float]
    low: float
    high: float
    degrees: tuple[int, int]  # for float32 and for float64

    def __call__(self, x: Array) -> Array:
        degree = self.degrees[x.dtype == np.float64]
        middle, half_width = (self.high + self.low) / 2, (self.high - self.low) / 2
        return _polynomial((x - middle) * (1 / half_width), _coefficients(self, degree))


@functools.cache
def _coefficients(interpolant: _Interpolant, degree: int) -> list[float]:
    domain = interpolant.low, interpolant.high
    series = np.polynomial.Chebyshev.interpolate(np.vectorize(interpolant.function), degree, domain)
    return np.polynomial.chebyshev.cheb2poly(series.coef).tolist()


def _log_from_bits(x: jax.Array) -> jax.Array:
    """Write `x = 2^e f` with `f` within a factor of `sqrt(2)` of one. Then
    `log x = e log 2 + 2 artanh(s)` for `s = (f - 1) / (f + 1)`, and the series of artanh is short.
    """
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(0.5**0.5).view(np.int64)) >> 52
    fraction = x * jax.lax.bitcast_convert_type((1023 - exponent) << 52, jnp.float64)
    s = (fraction - 1) / (fraction + 1)
    series = _polynomial(s * s, [2 / (2 * i + 1) for i in range(10)])
    return exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + s * series


def log(x: Array) -> Array:
    """The logarithm, for `1e-307 < x < 1e307`. XLA's own is slow only in float64.

    Outside that range the result means nothing, and need not be infinite or NaN.
    """
    if not isinstance(x, jax.Array):
        return np.log(x)
    if x.dtype == np.float32:
        return jnp.log(x)
    return jax.lax.platform_dependent(x, cpu=_log_from_bits, default=jnp.log)


def _exact_scaled_tail(x: float) -> float:
    if x < 3:
        return math.exp(x * x / 2) * math.erfc(x / math.sqrt(2)) / 2
    fraction = x
    for term in range(200, 0, -1):  # Laplace's continued fraction for Mills's ratio
        fraction = x + term / fraction
    return 1 / (fraction * ROOT_TWO_PI)


_TAIL = _Interpolant(lambda v: _exact_scaled_tail(1 / v - 4) / v, 0.0, 0.25, degrees=(10, 22))


def scaled_tail(x: Array) -> Array:
    """`P(Z > x) exp(x^2 / 2)` for a standard normal `Z` and `x >= 0`. It never underflows.

    With `v = 1 / (x + 4)`, which runs from 1/4 to 0, this is `v` times a smooth function of `v`.
    """
    v = 1 / (x + 4)
    return v * _TAIL(v)


def _exact_tail_gap(s: float) -> float:
    """By Newton's method on `log P(Z > s - gap) + s^2 / 2 = 0`."""
    gap = (math.log(s) + 1) / s
    for _ in range(12):
        scaled = _exact_scaled_tail(s - gap)
        residual = gap * (s - gap / 2) + math.log(scaled)
        slope = 1 / (scaled * ROOT_TWO_PI)
        gap -= residual / slope
    return gap


def _smooth_part_of_gap(log_s: float) -> float:
    return math.exp(log_s) * _exact_tail_gap(math.exp(log_s)) - log_s


S_AT_MEDIAN = 1.177
S_AT_LEAST_UNIFORM = 8.6
"""`s = sqrt(-2 log p)` for `p = 1/2`, rounded down, and for `p = 2^-53`, rounded up."""

_GAP = _Interpolant(_smooth_part_of_gap, math.log(S_AT_MEDIAN), 10.0, degrees=(15, 27))


def tail_gap(s: Array) -> Array:
    """`s - x`, where `x >= 0` is the normal quantile with `P(Z > x) = exp(-s^2 / 2)`.

    It needs `s >= S_AT_MEDIAN`. This inverts a tail that is too small for a float. As `s` grows,
    `s (s - x) - log s` tends to a constant, which it has reached to 1e-7 at the end of the
    interpolant's domain.
    """
    log_s = log(s)
    return (log_s + _GAP(log_s.clip(max=_GAP.high))) / s


_QUANTILE_GAP = _Interpolant(
    lambda v: _exact_tail_gap(1 / v - 2),
    low=1 / (S_AT_LEAST_UNIFORM + 2),
    high=1 / (S_AT_MEDIAN + 2),
    degrees=(8, 20),
)


def normal_quantile(p: Array) -> Array:
    """The inverse of the standard normal distribution function, for `2^-53 <= p <= 1 - 2^-53`.

    In that range `tail_gap(s)` is a smooth function of `1 / (s + 2)`, which saves a logarithm.
    """
    xp = jnp if isinstance(p, jax.Array) else np
    s = xp.sqrt(-2 * log(xp.where(p < 0.5, p, 1 - p)))
    distance = s - _QUANTILE_GAP(1 / (s + 2))
    return xp.where(p < 0.5, -distance, distance)


_ARCTAN = _Interpolant(lambda x2: math.atan(x2**0.5) / x2**0.5, 0.0, 1.0, degrees=(9, 19))


def arccot(x: jax.Array) -> jax.Array:
    """The angle in `[0, pi]` whose cotangent is `x`. A small angle keeps all its digits."""
    is_small = abs(x) < 1
    tangent = jnp.where(is_small, x, 1) / jnp.where(is_small, 1, x)
    arctan = tangent * _ARCTAN(tangent * tangent)
    return jnp.where(is_small, math.pi / 2 - arctan, jnp.where(x < 0, math.pi + arctan, arctan))


_SINE = _Interpolant(lambda x2: math.sin(x2**0.5) / x2**0.5, 0.0, math.pi**2 / 4, degrees=(5, 9))


def sine(x: jax.Array) -> jax.Array:
    """`sin(x)` for `|x| <= pi / 2`."""
    return x * _SINE(x * x)
