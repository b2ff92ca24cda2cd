"""Whether rounding decides the probability of a row's censored values.

A conditional variance is the variance of some combination `w' x` of the standardised variables.
Rounding the correlations by `eps` changes it by about `eps |w|^2`. In a smooth process that may be
all of it. A row is answered only if its likelihood does not depend on such a variance.
"""

import math
from typing import NamedTuple

import jax

from jax_lin_ess.formulas.arrays import Array, diagonal, identity, matvec, namespace
from jax_lin_ess.formulas.smooth import constant, inverse_root
from jax_lin_ess.formulas.truncated import FAR
from jax_lin_ess.probability.correlation import Correlation
from jax_lin_ess.probability.lengths import Intervals

DOUBTFUL = 0.03
"""A variance is in doubt if its rounding is over this share of it."""

ZERO = 4
"""A variance of under so many roundings is taken for zero."""

CLEAR = 8
"""A variance does not matter if the limits are so many standard deviations from the mean."""


class Roundings(NamedTuple):
    """Relative errors."""

    cov: float  # of its entries, as they are factorised
    data: float  # of the measured values, as they are whitened
    result: float  # of the float type in which the box is integrated

    def of_variances(self) -> float:
        """Rounded data put `data |w|` into a conditional mean. That is harmless beside a standard
        deviation ten times as large, so it counts like this rounding of the covariance."""
        return max(self.cov, (10 * self.data) ** 2)


class Doubts(NamedTuple):
    """Combinations of the censored variables, and what is known of their variances."""

    weights: Array  # (rows, combinations, width), which give each a variance of at most one
    is_doubtful: Array  # (rows, combinations)
    may_be_zero: Array
    is_exactly_zero: Array


def doubts_of(cov: Array, sizes: Array, is_zero: Array, roundings: Roundings) -> Doubts:
    """Of each censored variable, and of its residual on the earlier ones.

    `cov` is their conditional covariance, and `sizes` has about `|w|^2` for each. The residuals'
    weights are the columns of an inverse root of `cov`. So that this exists, twice the rounding is
    first added to the diagonal. A residual has no variance of its own if that noise is a large
    share of it.
    """
    xp, eye, variances = namespace(cov), identity(cov), diagonal(cov)
    errors = roundings.of_variances() * sizes
    sd = xp.sqrt(xp.where(is_zero, ZERO * errors, variances))
    own = Doubts(eye / sd[..., None], errors > DOUBTFUL * variances, is_zero, variances == 0)
    if cov.shape[-1] < 2:
        return own

    # The integrator rounds the conditional correlations once more, and so does a factorisation.
    floor = math.sqrt(cov.shape[-1]) * variances
    noise, errors = 2 * roundings.cov * (sizes + floor), errors + roundings.result * floor
    noisy = xp.where(is_zero[:, None] | is_zero[..., None], eye, cov) + eye * noise[..., None]
    weights = xp.where(is_zero[:, None], 0, inverse_root(noisy).mT)
    is_doubtful, share_of_noise = matvec(weights**2, errors) > DOUBTFUL, matvec(weights**2, noise)
    residuals = Doubts(weights, is_doubtful, ZERO * share_of_noise > 1, is_zero & False)
    return jax.tree.map(lambda *parts: xp.concatenate(parts, 1), own, residuals)


def verdicts(doubts: Doubts, intervals: Intervals, given: Correlation) -> tuple[Array, Array]:
    """For each row, whether its box is impossible, and whether it can be answered.

    Over the box, a combination ranges from `least` to `most`. Its variance does not matter if that
    range reaches well past zero on both sides. If the range lies well to one side of zero, a
    variance of zero makes the box impossible, but any other variance decides the probability.
    """
    xp = namespace(doubts, intervals)
    low, high = (constant(end.value).clip(-FAR, FAR) for end in intervals[:2])
    # A variable has no mass far from the point of its interval that is nearest to its mean. So a
    # tiny weight adds little to a range.
    nearest = xp.clip(0 * low, low, high)
    reach = xp.where(given.is_certain, FAR, 2 * CLEAR * constant(given.sd))
    low, high = xp.maximum(low, nearest - reach), xp.minimum(high, nearest + reach)
    ends = doubts.weights * low[:, None], doubts.weights * high[:, None]
    least, most = xp.minimum(*ends).sum(-1), xp.maximum(*ends).sum(-1)
    # A variable that is exactly determined, as a copy is, may lie exactly on its limit.
    below, above = ((end > CLEAR) | (doubts.is_exactly_zero & (end == 0)) for end in (-least, most))
    is_impossible = (doubts.may_be_zero & ((least > CLEAR) | (most < -CLEAR))).any(1)
    return is_impossible, is_impossible | (~doubts.is_doubtful | (below & above)).all(1)
