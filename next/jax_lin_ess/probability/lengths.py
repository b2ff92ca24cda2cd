"""Intervals whose ends and widths keep their digits, and may be out of the float type's range."""

import math
from typing import NamedTuple

import numpy as np

from jax_lin_ess.formulas.arrays import Array, namespace


def log_size(x: Array) -> Array:
    """`log |x|`, with no derivative at zero and at infinity."""
    xp = namespace(x)
    is_ordinary = xp.isfinite(x) & (x != 0)
    extreme = xp.where(x == 0, -np.inf, xp.full_like(x, np.inf))
    return xp.where(is_ordinary, xp.log(abs(xp.where(is_ordinary, x, 1))), extreme)


class Length(NamedTuple):
    """A signed number, and the logarithm of its size.

    Where `value` has overflowed or underflowed, `log_size` still holds. Student's t needs that,
    since 1e308 is a possible value even when the scale is 0.01.
    """

    value: Array
    log_size: Array

    def times(self, factor: Array, log_factor: Array) -> "Length":
        """For a positive `factor`, which may have underflowed."""
        xp, new_log = namespace(self, factor), self.log_size + log_factor
        limits = np.finfo(self.value.dtype)
        is_direct = xp.isfinite(self.value) & (factor > limits.tiny)
        fits = ~is_direct & (new_log < math.log(limits.max) / 2)
        by_logs = xp.sign(self.value) * xp.where(fits, xp.exp(xp.where(fits, new_log, 0)), np.inf)
        return Length(
            xp.where(is_direct, xp.where(is_direct, self.value, 0) * factor, by_logs), new_log
        )

    def minus(self, shift: Array) -> "Length":
        """For a `shift` that is negligible beside a value that has overflowed."""
        xp, value = namespace(self, shift), self.value - shift
        return Length(value, xp.where(xp.isfinite(value), log_size(value), self.log_size))


class Intervals(NamedTuple):
    """As seen from the mean. An end is NaN if an argument was not valid."""

    low: Length  # lower - mean
    high: Length  # upper - mean
    width: Length  # upper - lower, or zero if that is negative

    def times(self, factor: Array, log_factor: Array) -> "Intervals":
        return Intervals(*(length.times(factor, log_factor) for length in self))

    def minus(self, shift: Array) -> "Intervals":
        """As seen from `mean + shift`."""
        return Intervals(self.low.minus(shift), self.high.minus(shift), self.width)

    def opened(self, where: Array) -> "Intervals":
        """With the whole line in place of some intervals."""
        xp = namespace(self, where)

        def to_infinity(length: Length, end: float) -> Length:
            return Length(
                xp.where(where, end, length.value), xp.where(where, np.inf, length.log_size)
            )

        return Intervals(*map(to_infinity, self, (-np.inf, np.inf, np.inf)))

    def is_nan(self) -> Array:
        xp = namespace(self)
        return xp.isnan(self.low.value) | xp.isnan(self.high.value)
