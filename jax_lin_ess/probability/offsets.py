"""The limits less the mean, and less each other, with all the digits that the arguments had.

A Unix time in float32 is rounded to two minutes, though its distance from the mean may be known to
a microsecond. So nothing is rounded before it is subtracted. Two known arrays are subtracted by
NumPy in float64. Beside a traced array, a known one is written as the sum of two floats, and the
larger is subtracted first.
"""

import functools
import math
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, is_floating, jit, namespace, where
from jax_lin_ess._numerics.tracing import is_concrete, or_numpy

T = TypeVar("T")

INTEGER_TAIL = 2**11
"""Less its remainder by this, an integer fits into the float of the same size."""


class Length(NamedTuple):
    """A signed number that may be too large or too small for its float type.

    Student's t needs that: 1e308 is a possible value, even when the scale is 0.01. Where `value`
    has overflowed or underflowed, `log_size = log |value|` still holds. It is None if not needed.
    """

    value: Array
    log_size: Array | None

    def logarithm(self) -> Array:
        """`log_size`, where it is known to be there."""
        assert self.log_size is not None
        return self.log_size

    def times(self, factor: Array, log_factor: Array) -> Self:
        """For a positive `factor`, which may have underflowed if there is a `log_size`."""
        xp = namespace(self.value)
        direct = xp.isfinite(self.value)
        if self.log_size is None:
            product = where(direct, self.value, 0) * factor
            return self._replace(value=where(direct, product, self.value))
        info, log_size = xp.finfo(self.value.dtype), self.log_size + log_factor
        direct = direct & (factor > info.tiny)
        fits = ~direct & (log_size < math.log(info.max) / 2)
        size = where(fits, xp.exp(where(fits, log_size, 0)), np.inf)
        product = where(direct, self.value, 0) * factor
        value = where(direct, product, xp.sign(self.value) * size)
        return self._replace(value=value, log_size=log_size)

    def minus(self, shift: Array) -> Self:
        """For a `shift` that is negligible beside a value that has overflowed."""
        value = self.value - shift
        if self.log_size is None:
            return self._replace(value=value)
        finite = namespace(value).isfinite(value)
        return self._replace(value=value, log_size=where(finite, _log_size(value), self.log_size))

    def unless(self, condition: Array, infinity: float) -> Self:
        """With `infinity`, which is `inf` or `-inf`, where the `condition` holds."""
        log_size = None if self.log_size is None else where(condition, np.inf, self.log_size)
        return self._replace(value=where(condition, infinity, self.value), log_size=log_size)


class Offsets(NamedTuple):
    """Intervals, as seen from the mean. An offset is NaN if an argument was not valid."""

    low: Length  # lower - mean
    high: Length  # upper - mean
    width: Length  # upper - lower; its `log_size` is always there, and -inf for an empty interval

    def times(self, factor: Array, log_factor: Array) -> "Offsets":
        return Offsets(*(length.times(factor, log_factor) for length in self))

    def minus(self, shift: Array) -> "Offsets":
        """As seen from `mean + shift`."""
        return Offsets(self.low.minus(shift), self.high.minus(shift), self.width)

    def unless(self, free: Array) -> "Offsets":
        """With the whole line for the intervals that are `free`."""
        low, high, width = self
        return Offsets(low.unless(free, -np.inf), *(a.unless(free, np.inf) for a in (high, width)))

    def is_nan(self) -> Array:
        xp = namespace(self.low.value)
        return xp.isnan(self.low.value) | xp.isnan(self.high.value)


def _log_size(x: Array) -> Array:
    """`log |x|`, with no derivative at zero and at infinity."""
    xp = namespace(x)
    ordinary = xp.isfinite(x) & (x != 0)
    log_size = xp.log(abs(where(ordinary, x, 1)))
    return where(ordinary, log_size, where(x == 0, -np.inf, xp.full_like(x, np.inf)))


class _Sum(NamedTuple):
    """A number as `head + tail`, in one float type."""

    head: Array
    tail: Array | None  # None if the head is exact
    log_size: Array | None  # of a known number, whose head may overflow


def _as_sum(x: Array, dtype: np.dtype) -> _Sum:
    """Exact for a traced `x`, and for a known one in float64."""
    if is_floating(x) or x.dtype.itemsize < 4:
        return _Sum(x.astype(dtype), None, None)
    tail = namespace(x).fmod(x, x.dtype.type(INTEGER_TAIL))
    return _Sum((x - tail).astype(dtype), tail.astype(dtype), None)


def _known_as_sum(x: Array, dtype: np.dtype) -> _Sum:
    """In float32 it keeps 48 bits."""
    exact = _as_sum(x, np.dtype(np.float64))
    tail = 0 if exact.tail is None else exact.tail
    head = (exact.head + tail).astype(dtype)
    rest = where(np.isfinite(head), (exact.head - head) + tail, 0).astype(dtype)
    return _Sum(head, rest, _log_size(exact.head + tail).astype(dtype))


def _subtract(first: _Sum, second: _Sum, with_log: bool) -> Length:
    xp, value = namespace(first.head), first.head - second.head
    if first.tail is not None or second.tail is not None:
        tails = [0 if term.tail is None else term.tail for term in (first, second)]
        # Without the `where`, XLA would add a constant tail to a constant head first.
        value = where(xp.isnan(value), np.nan, value) + (tails[0] - tails[1])
    if not with_log:
        return Length(value, None)
    # Where a known number has overflowed, the traced one is negligible beside it.
    log_size = _log_size(value)
    for known, other in (first, second), (second, first):
        if known.log_size is not None:
            overflowed = xp.isinf(known.head) & xp.isfinite(other.head)
            log_size = where(overflowed, known.log_size, log_size)
    return Length(value, log_size)


@functools.partial(jit, static_argnums=(2, 3))
def _traced_difference(
    first: _Sum | Array, second: _Sum | Array, dtype: np.dtype, with_log: bool
) -> Length:
    first, second = (a if isinstance(a, _Sum) else _as_sum(a, dtype) for a in (first, second))
    return _subtract(jax.tree.map(jnp.asarray, first), second, with_log)


@np.errstate(all="ignore")
def difference(first: Array, second: Array, dtype: np.dtype, with_log: bool = False) -> Length:
    """`first - second`, for floats or integers. It is in float64 if both are NumPy's, and
    otherwise in `dtype` or in the wider type of a traced one."""
    if is_concrete(first, second):
        double = np.dtype(np.float64)
        return _subtract(_as_sum(first, double), _as_sum(second, double), with_log)
    if any(a.dtype.itemsize == 8 for a in (first, second) if not is_concrete(a)):
        dtype = np.dtype(np.float64)
    left, right = (_known_as_sum(a, dtype) if is_concrete(a) else a for a in (first, second))
    return _traced_difference(left, right, dtype, with_log)


def offsets_of(lower: Array, upper: Array, mean: Array, dtype: np.dtype, far: bool) -> Offsets:
    """With `far`, the limits may lie further from the mean than `dtype` reaches."""
    if not is_concrete(mean):
        mean = _finite_or_nan(mean)
    width = difference(upper, lower, dtype, with_log=True)
    return Offsets(
        difference(lower, mean, dtype, far),
        difference(upper, mean, dtype, far),
        or_numpy(_if_positive)(width),
    )


@jit
def _finite_or_nan(x: Array) -> Array:
    return where(jnp.isfinite(x), x, np.nan) if is_floating(x) else x


@jit
def _if_positive(width: Length) -> Length:
    positive = width.value > 0
    return Length(where(positive, width.value, 0), where(positive, width.logarithm(), -np.inf))


@np.errstate(over="ignore")
def rounded(tree: T, dtype: np.dtype) -> T:
    """`tree` with its NumPy floats in `dtype`, as they are to enter a compiled program."""

    def convert(leaf: Array) -> Array:
        return leaf.astype(dtype) if namespace(leaf) is np and is_floating(leaf) else leaf

    return jax.tree.map(convert, tree)
