"""The censored variables of a row given its measured ones.

Let `R` be the correlation matrix, `o` the measured variables, `c` the censored ones, and `x` the
values in standard deviations from the mean. With `X X'` for the inverse of `R_oo`,

    gain = R_co X X',   E[x_c | x_o] = gain x_o,   Cov[x_c | x_o] = Cov[x_c - gain x_o].

The last form is used because an error in the gain changes it only to second order.

Every row has the same shapes. A variable that takes no part has the place of an independent
standard normal.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from jax_lin_ess.formulas.arrays import Array, diagonal, identity, namespace, vecmat
from jax_lin_ess.formulas.smooth import constant, inverse_root, with_value
from jax_lin_ess.formulas.truncated import LOG_ROOT_TWO_PI
from jax_lin_ess.probability.correlation import (
    ROUNDINGS,
    Correlation,
    Factor,
    correlation_of,
    factorise,
)
from jax_lin_ess.probability.doubts import ZERO, Doubts, Roundings, doubts_of
from jax_lin_ess.probability.lengths import Intervals, Length

MOST_ROUNDING = 0.1
ROUNDING_A_VALUE = 1e-3
"""The relative errors of the measured values' conditional variances may add up to the first, or in
a long row to the second for each value. The log density errs by about as much, or less."""


class Pattern(NamedTuple):
    """The first axis runs over rows. No row has more than `width` censored values."""

    is_measured: Array  # (rows, n)
    censored: Array  # (rows, width), the numbers of those variables, and then `n`


class Regression(NamedTuple):
    """All that does not depend on the values. The first axis runs over rows, or over their
    kinds."""

    sd: Array  # (rows, n)
    root: Array  # (rows, n, n), X, with zeros for the variables that are not measured
    gain: Array  # (rows, n, width), transposed
    log_constant: Array  # of the measured values' normal density
    is_regular: Array  # the covariance is valid, and that density has its digits
    correlation: Correlation  # of the censored values, given the measured ones
    factor: Factor
    doubts: Doubts


def regression(given: Correlation, pattern: Pattern, roundings: Roundings) -> Regression:
    xp, (sd, is_certain, rho, is_valid), is_measured = (
        namespace(given, pattern),
        given,
        pattern.is_measured,
    )
    both = is_measured[:, None] & is_measured[..., None]
    root = xp.where(both, inverse_root(xp.where(both, rho, identity(rho))), 0)
    logs = xp.log(xp.where(is_measured, diagonal(root), 1) / sd) - LOG_ROOT_TWO_PI

    # The inverse has the reciprocals of the conditional variances on its diagonal.
    allowed = xp.maximum(MOST_ROUNDING, ROUNDING_A_VALUE * is_measured.sum(1).astype(rho.dtype))
    fixed = constant(root)
    has_digits = roundings.of_variances() * (fixed**2).sum((1, 2)) < allowed
    # The factorisation adds a ridge, so a singular block shows as a small diagonal entry here.
    is_inverse = diagonal(fixed.mT @ constant(rho) @ fixed) > 0.5
    is_regular = is_valid & has_digits & (~is_measured | (is_inverse & ~is_certain)).all(1)

    picks = (np.arange(sd.shape[1], dtype=np.int32)[:, None] == pattern.censored[:, None]).astype(
        rho.dtype
    )
    loadings = root.mT @ rho @ picks
    gain = root @ loadings
    rest = (picks - gain).mT @ rho @ (picks - gain)
    eye = identity(rest)
    rest = (rest + rest.mT) / 2 + eye * ~picks.any(1)[:, None]
    # These stand for |w|^2. The loadings replace its term of one, so that a variable that is
    # independent of the measured ones has no error.
    sizes = constant(gain**2 + loadings**2).sum(1)
    is_zero = diagonal(constant(rest)) < ZERO * roundings.cov * sizes
    is_regular = is_regular & (
        diagonal(constant(rest)) >= -ROUNDINGS * roundings.cov * (1 + sizes)
    ).all(1)
    doubts = doubts_of(constant(rest), sizes, is_zero, roundings)

    is_zero = is_zero | (picks * is_certain[..., None]).any(1)
    rest = rest + eye * (roundings.cov * sizes)[:, None]  # one rounding keeps it semi-definite
    correlation = correlation_of(
        xp.where(is_zero[:, None] | is_zero[..., None], 0, rest), roundings.result
    )
    factor = factorise(correlation.matrix, roundings.result)
    log_constant = xp.where(is_measured, logs, 0).sum(1)
    return Regression(sd, root, gain, log_constant, is_regular, correlation, factor, doubts)


class Conditioned(NamedTuple):
    """Lengths are in standard deviations times `exp(log_unit)`, so that no square overflows."""

    square: Array  # of the measured values' Mahalanobis distance
    log_unit: Array  # zero unless a measured value is huge
    intervals: Intervals  # (rows, width), of the censored values, from their conditional means
    is_valid: Array  # no limit or mean is NaN


def censored_part(array: Array, pattern: Pattern) -> Array:
    """From `(rows, n)` to `(rows, width)`, with zeros after the censored variables."""
    xp = namespace(array, pattern)
    return xp.take_along_axis(xp.pad(array, [(0, 0), (0, 1)]), pattern.censored, 1)


def _times(vectors: Array, matrices: Array) -> Array:
    """`vecmat`, where one matrix may serve all rows."""
    return vectors @ matrices[0] if len(matrices) == 1 else vecmat(vectors, matrices)


def conditioned(
    fit: Regression, intervals: Intervals, pattern: Pattern, upper_is_finer: bool, largest: float
) -> Conditioned:
    """A measured value is read from the limit of the finer float type, and half of its derivative
    goes to each. If it is above `largest`, all lengths of its row are scaled down."""
    xp, is_valid = namespace(fit, intervals), ~namespace(intervals).any(intervals.is_nan(), 1)
    intervals = intervals.times(1 / fit.sd, -xp.log(fit.sd))

    def measured_part(low: Array, high: Array) -> Array:
        low, high = (xp.where(pattern.is_measured, end, 0) for end in (low, high))
        middle, finer = low / 2 + high / 2, high if upper_is_finer else low
        return with_value(xp.where(xp.isfinite(middle), middle, 0), finer)

    measured: Length = jax.tree.map(measured_part, intervals.low, intervals.high)
    log_unit = (constant(measured.log_size).max(1, keepdims=True) - math.log(largest)).clip(0)
    values = measured.times(xp.exp(-log_unit), -log_unit).value

    own: Intervals = jax.tree.map(lambda array: censored_part(array, pattern), intervals)
    own = own.times(xp.exp(-log_unit), -log_unit).minus(_times(values, fit.gain))
    square = (_times(values, fit.root) ** 2).sum(1)
    return Conditioned(
        square, log_unit[:, 0], own.opened(pattern.censored == fit.sd.shape[1]), is_valid
    )
