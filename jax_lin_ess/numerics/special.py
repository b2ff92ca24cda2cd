"""Special functions, in forms that XLA vectorises."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jax_lin_ess.numerics.backend import Array, namespace

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def log(x: Array) -> Array:
    """Logarithm of positive normal numbers. XLA's float64 version is a scalar call on CPUs."""
    xp = namespace(x)
    if xp is np or x.dtype != jnp.float64:
        return xp.log(x)
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(0.5**0.5).view(np.int64)) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s = (mantissa - 1) * (1 / (mantissa + 1))
    series = polynomial(s * s, [2 / (2 * i + 1) for i in range(10)])
    return exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + s * series


def polynomial(x: Array, coefficients: list[float]) -> Array:
    """Horner's rule, constant term first."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def upper_tail(x: Array) -> Array:
    """`P(Z > x)` for a standard normal `Z`."""
    if namespace(x) is np:
        return scipy.special.ndtr(-x)
    return 0.5 * jax.lax.erfc(x * 0.5**0.5)


def normal_quantile(p: Array) -> Array:
    if namespace(p) is np:
        return scipy.special.ndtri(p)
    return jax.scipy.special.ndtri(p)


def arccot(x: Array) -> Array:
    """The inverse cotangent, in `[0, pi]`, with full relative accuracy near zero."""
    return jnp.arctan2(1, x)
