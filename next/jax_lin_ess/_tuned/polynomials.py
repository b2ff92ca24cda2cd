"""Special functions as polynomials, which XLA vectorises. They run in NumPy too.

On a CPU, JAX's own functions evaluate several branches, or call a scalar routine for each entry.
Each function here is one Chebyshev interpolant of a smooth part, accurate to the float type. Its
coefficients are computed on first use, from Python's `math`.

GAIN_POLYNOMIALS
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
    float32_degree: int
    float64_degree: int

    def __call__(self, x: Array) -> Array:
        degree = self.float64_degree if x.dtype == np.float64 else self.float32_degree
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
    """The logarithm of a positive, finite, normal float. XLA's own is slow only in float64."""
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


_TAIL = _Interpolant(lambda v: _exact_scaled_tail(1 / v - 4) / v, 0.0, 0.25, 10, 22)


def scaled_tail(x: Array) -> Array:
    """`P(Z > x) exp(x^2 / 2)` for a standard normal `Z` and `x >= 0`. It never underflows.

    With `v = 1 / (x + 4)`, which runs from 1/4 to 0, this is `v` times a smooth function of `v`.
    """
    v = 1 / (x + 4)
    return v * _TAIL(v)


def _exact_tail_gap(log_s: float) -> float:
    """`s * tail_gap(s) - log s`, by Newton's method on `log P(Z > s - gap) = -s^2 / 2`."""
    s = math.exp(log_s)
    gap = (log_s + 1) / s
    for _ in range(12):
        scaled = _exact_scaled_tail(s - gap)
        gap -= (gap * (s - gap / 2) + math.log(scaled)) * scaled * ROOT_TWO_PI
    return s * gap - log_s


_GAP = _Interpolant(_exact_tail_gap, 0.16, 10.0, 15, 27)


def tail_gap(s: Array) -> Array:
    """`s - x`, where `x >= 0` is the normal quantile with `P(Z > x) = exp(-s^2 / 2)`.

    This inverts a tail that is too small for a float. As `s` grows, `s (s - x) - log s` tends to a
    constant, which it has reached to 1e-7 at the end of the interpolant's domain.
    """
    log_s = log(s)
    return (log_s + _GAP(log_s.clip(max=_GAP.high))) / s


def _exact_quantile_gap(v: float) -> float:
    s = 1 / v - 2
    return (_exact_tail_gap(math.log(s)) + math.log(s)) / s


_QUANTILE_GAP = _Interpolant(_exact_quantile_gap, 1 / 10.6, 1 / 3.177, 8, 20)


def normal_quantile(p: jax.Array) -> jax.Array:
    """The inverse of the standard normal distribution function, for `2^-53 <= p <= 1 - 2^-53`.

    In that range `tail_gap(s)` is a smooth function of `1 / (s + 2)`, which saves a logarithm.
    """
    s = jnp.sqrt(-2 * log(jnp.where(p < 0.5, p, 1 - p)))
    distance = s - _QUANTILE_GAP(1 / (s + 2))
    return jnp.where(p < 0.5, -distance, distance)


_ARCTAN = _Interpolant(lambda square: math.atan(square**0.5) / square**0.5, 0.0, 1.0, 9, 19)


def arccot(x: jax.Array) -> jax.Array:
    """The angle in `[0, pi]` whose cotangent is `x`. A small angle keeps all its digits."""
    is_small = abs(x) < 1
    tangent = jnp.where(is_small, x, 1) / jnp.where(is_small, 1, x)
    arctan = tangent * _ARCTAN(tangent * tangent)
    return jnp.where(is_small, math.pi / 2 - arctan, jnp.where(x < 0, math.pi + arctan, arctan))


_SINE = _Interpolant(lambda square: math.sin(square**0.5) / square**0.5, 0.0, math.pi**2 / 4, 5, 9)


def sine(x: jax.Array) -> jax.Array:
    """`sin(x)` for `|x| <= pi / 2`."""
    return x * _SINE(x * x)
