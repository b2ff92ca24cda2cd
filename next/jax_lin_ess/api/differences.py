"""Subtract limits and means with all the digits that the arguments had.

A Unix time in float32 is rounded to two minutes, though its distance from the mean may be known to
a microsecond. So nothing is rounded before it is subtracted. Two known arrays are subtracted by
NumPy in float64. Beside a traced array, a known one is written as the sum of two floats.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jax_lin_ess.api.arrays import Numbers, as_array
from jax_lin_ess.formulas.arrays import Array, namespace
from jax_lin_ess.prepare.tracing import is_float, is_known
from jax_lin_ess.probability.lengths import Intervals, Length, log_size

INTEGER_TAIL = 2**11
"""Less its remainder by this, an integer fits into the float of the same size."""


def as_exact_array(name: str, value: Numbers) -> Array:
    """`as_array`, but integers stay integers."""
    floats = as_array(name, value)
    given = np.asarray(value) if is_known(value) and not hasattr(value, "n_dense") else value
    return (
        namespace(floats).array(given)
        if np.issubdtype(getattr(given, "dtype", float), np.integer)
        else floats
    )


class _Sum(NamedTuple):
    """A number as `head + tail`, in one float type."""

    head: Array
    tail: Array


def _as_sum(x: Array, dtype: np.dtype) -> _Sum:
    """It is exact, but that a known number keeps only 48 bits in float32."""
    xp, exact_type = namespace(x), np.dtype(np.float64) if is_known(x) else dtype
    tail = xp.zeros_like(x) if is_float(x) or x.itemsize < 4 else xp.fmod(x, INTEGER_TAIL)
    head, tail = (x - tail).astype(exact_type), tail.astype(exact_type)
    if exact_type == dtype:
        return _Sum(head, tail)
    rounded = np.asarray(head + tail, dtype)
    return _Sum(rounded, np.where(np.isfinite(rounded), (head - rounded) + tail, 0).astype(dtype))


def difference(first: Array, second: Array, dtype: np.dtype) -> Length:
    """`first - second`. It is in float64 if both are known, and otherwise in `dtype` or in the
    wider type of a traced one."""
    traced = [x for x in (first, second) if not is_known(x)]
    if not traced or any(x.itemsize == 8 for x in traced):
        dtype = np.dtype(np.float64)
    xp, left, right = jnp if traced else np, _as_sum(first, dtype), _as_sum(second, dtype)
    heads = left.head - right.head
    # Without the `where`, XLA would add a constant tail to a constant head first.
    value = xp.where(xp.isnan(heads), np.nan, heads) + (left.tail - right.tail)
    size = log_size(value)
    for given, own, other in (first, left, right), (second, right, left):
        if is_known(given) and (has_overflowed := np.isinf(own.head) & np.isfinite(given)).any():
            exact = log_size(given).astype(dtype)  # the other number is negligible beside it
            size = xp.where(has_overflowed & xp.isfinite(other.head), exact, size)
    return Length(value, size)


def intervals_around(mean: Array, lower: Array, upper: Array, dtype: np.dtype) -> Intervals:
    if not is_known(mean) and is_float(mean):
        mean = jnp.where(jnp.isfinite(mean), mean, np.nan)
    width = difference(upper, lower, dtype)
    xp, is_positive = namespace(width), width.value > 0
    width = Length(
        xp.where(is_positive, width.value, 0), xp.where(is_positive, width.log_size, -np.inf)
    )
    return Intervals(difference(lower, mean, dtype), difference(upper, mean, dtype), width)
