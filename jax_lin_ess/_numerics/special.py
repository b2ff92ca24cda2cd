"""Special functions as short branch-free formulas, which XLA vectorises and compiles quickly.

JAX's versions evaluate several rational branches, and call scalar routines on CPUs. With them,
guided draws and LIN-ESS lose about a tenth of their speed in float32, and up to a fifth in float64.
They also have no NumPy form, which preparation needs, and invert no tail past the least float.

Each is one Chebyshev interpolant, accurate to the float type. The values interpolated come from
Python's own library, since importing SciPy's would add a tenth to the wait for the first draws.
"""

import functools
import math
import statistics
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad

from jax_lin_ess._numerics.arrays import Array, namespace
from jax_lin_ess._numerics.fusion import elementwise

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)

SMALLEST_TAIL = 1e-37
"""The least tail probability that `tail_depth` inverts: about the least normal float32."""

DEPTH_DOMAIN = 1 / 15.1, 1 / 3.177
"""Of `1 / (2 + sqrt(-2 log(tail)))`, for tails from `SMALLEST_TAIL` to a half."""

SHORTFALL_DOMAIN = 0.16, 10.0
"""Of `log(s)`. Past it `depth_shortfall` is `log(s)` plus a constant, to 1e-7."""


def _horner(x: Array, coefficients: Sequence[float]) -> Array | float:
    total: Array | float = coefficients[-1]
    for term in coefficients[-2::-1]:
        total = total * x + term
    return total


def _even_and_odd(x: Array, coefficients: Sequence[float]) -> Array:
    """Horner's rule on the two parts halves the latency."""
    square = x * x
    even, odd = (_horner(square, part) for part in (coefficients[::2], coefficients[1::2]))
    return even + x * odd


def _polynomial_jvp(tangent: Array, x: Array, coefficients: Sequence[float]) -> Array:
    slopes = [power * term for power, term in enumerate(coefficients)][1:]
    return tangent * (polynomial(x, slopes) if len(slopes) > 1 else slopes[0])


_POLYNOMIAL = elementwise("polynomial", _even_and_odd, _even_and_odd)
ad.defjvp(_POLYNOMIAL, _polynomial_jvp)


def polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """Constant term first. It is one equation, since each transformation of a loop goes over all
    of them several times."""
    if namespace(x) is np:
        return _even_and_odd(x, coefficients)
    return _POLYNOMIAL.bind(x, coefficients=tuple(coefficients))


@functools.cache
def _coefficients(
    function: Callable[[float], float], low: float, high: float, degree: int
) -> list[float]:
    fit = np.polynomial.Chebyshev.interpolate(np.vectorize(function), degree, (low, high))
    return np.polynomial.chebyshev.cheb2poly(fit.coef).tolist()


def _interpolate(
    function: Callable[[float], float],
    low: float,
    high: float,
    degrees: tuple[int, int],
    x: Array,
) -> Array:
    """`function(x)` on `[low, high]`, with one degree for float32 and one for float64."""
    coefficients = _coefficients(function, low, high, degrees[x.dtype == np.float64])
    return polynomial(x * (2 / (high - low)) - (high + low) / (high - low), coefficients)


def _log_by_bits(x: jax.Array) -> jax.Array:
    """XLA calls a scalar routine for float64 on CPUs. A TPU has no 64-bit bitcast."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(0.5**0.5).view(np.int64)) >> 52
    mantissa = x * jax.lax.bitcast_convert_type((1023 - exponent) << 52, jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    series = polynomial(s * s, [2 / (2 * i + 1) for i in range(10)])
    return exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + s * series


_LOG = elementwise("log", _log_by_bits, jax.lax.log)
ad.defjvp(_LOG, lambda tangent, x: tangent / x)


def log(x: Array) -> Array:
    """Logarithm of positive normal numbers."""
    xp = namespace(x)
    return xp.log(x) if xp is np or x.dtype != jnp.float64 else _LOG.bind(x)


def _scaled_tail(v: float) -> float:
    x = 1 / v - 4
    if x < 3:
        return math.exp(x * x / 2) * math.erfc(x / 2**0.5) / (2 * v)
    fraction = x
    for term in range(200, 0, -1):  # Laplace's continued fraction
        fraction = x + term / fraction
    return math.exp(-LOG_ROOT_TWO_PI) / (fraction * v)


def scaled_tail(x: Array) -> Array:
    """`P(Z > x) exp(x^2 / 2)` for a standard normal `Z` and `x >= 0`."""
    v = 1 / (x + 4)
    return v * _interpolate(_scaled_tail, 0.0, 0.25, (10, 22), v)


def upper_tail(x: Array) -> Array:
    """`P(Z > x)`."""
    xp = namespace(x)
    tail = xp.exp(-0.5 * x * x) * scaled_tail(abs(x))
    return xp.where(x < 0, 1 - tail, tail)


def _depth_correction(v: float) -> float:
    s = 1 / v - 2
    return s + statistics.NormalDist().inv_cdf(math.exp(-0.5 * s * s))


def tail_depth(log_tail: Array) -> Array:
    """The `x >= 0` with `log P(Z > x) = log_tail`, down to `SMALLEST_TAIL`."""
    s = namespace(log_tail).sqrt(-2 * log_tail)
    return s - _interpolate(_depth_correction, *DEPTH_DOMAIN, (9, 22), 1 / (s + 2))


def _depth_shortfall(log_s: float) -> float:
    s, shortfall = math.exp(log_s), log_s + 1
    for _ in range(12):  # Newton's method on `shortfall = s (s - x)`
        v = 1 / (s - shortfall / s + 4)
        scaled = v * _scaled_tail(v)
        miss = shortfall - (shortfall / s) ** 2 / 2 + math.log(scaled)
        shortfall -= miss * s * scaled * math.exp(LOG_ROOT_TWO_PI)
    return shortfall - log_s


def depth_shortfall(s: Array) -> Array:
    """`s (s - x)`, where `P(Z > x) = exp(-s^2 / 2) <= 1/2`. Unlike `tail_depth` it has no limit."""
    log_s = log(s)
    within = namespace(s).minimum(log_s, SHORTFALL_DOMAIN[1])
    return log_s + _interpolate(_depth_shortfall, *SHORTFALL_DOMAIN, (15, 27), within)


def normal_quantile(p: Array) -> Array:
    xp = namespace(p)
    depth = tail_depth(log(xp.where(p < 0.5, p, 1 - p)))
    return xp.where(p < 0.5, -depth, depth)


def _arctan_ratio(square: float) -> float:
    return math.atan(square**0.5) / square**0.5


def arccot(x: jax.Array) -> jax.Array:
    """The inverse cotangent, in `[0, pi]`, with full relative accuracy near zero."""
    small = abs(x) < 1
    t = jnp.where(small, x, 1) / jnp.where(small, 1, x)
    angle = t * _interpolate(_arctan_ratio, 0.0, 1.0, (9, 19), t * t)
    return jnp.where(small, math.pi / 2 - angle, jnp.where(x < 0, math.pi + angle, angle))


def _sine_ratio(square: float) -> float:
    return math.sin(square**0.5) / square**0.5


def sine(x: jax.Array) -> jax.Array:
    """`sin(x)` for `|x| <= 3 pi / 2`."""
    x = jnp.where(abs(x) > math.pi / 2, jnp.where(x > 0, math.pi, -math.pi) - x, x)
    return x * _interpolate(_sine_ratio, 0.0, math.pi**2 / 4, (4, 8), x * x)
