"""The censored variables of each row given its measured ones, and whether rounding allows that.

Let `R` be the correlation matrix, `o` the measured variables, `c` the censored ones, and `x` the
values in standard deviations from the mean. With `W` for the inverse Cholesky factor of `R_oo`,

    z = W x_o,    G = R_co W' W,    E[x_c | x_o] = G x_o,    Cov[x_c | x_o] = Cov[x_c - G x_o].

The last form is used because an error in `G` changes it only to second order.

A conditional variance is the variance of some combination `w'x`. Rounding the entries of `R` by
`eps` changes it by about `eps |w|^2`, which may be all of it, as in a smooth process. Such a
variance cannot be told from zero. A row is answered only if its likelihood does not depend on that.

The formulas run in JAX, or in NumPy's float64. Every row has the same shapes: a variable that takes
no part is given a standard normal's place.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from jax_lin_ess._numerics.arrays import Array, namespace, rsqrt, shared, where
from jax_lin_ess._numerics.autodiff import with_value
from jax_lin_ess._numerics.linalg import SMALLEST_BLOCK, diagonal, inverse_root, matvec
from jax_lin_ess._numerics.special import LOG_ROOT_TWO_PI
from jax_lin_ess._numerics.tracing import without_tangents
from jax_lin_ess._numerics.truncated import FAR, nearest
from jax_lin_ess.probability.box_arguments import as_rows, correlation_of
from jax_lin_ess.probability.offsets import Length, Offsets

MOST_ROUNDING, ROUNDING_A_VALUE = 0.1, 1e-3
"""The relative errors of the measured values' conditional variances may add up to the first, or in
a long row to the second for each value. The log density errs by about as much, or less."""

DOUBTFUL = 0.03
"""A censored variable's conditional variance is in doubt if its rounding is over this share."""

ZERO = 4
"""A conditional variance of under so many roundings is taken for zero."""

CLEAR = 8
"""A variance does not matter if the limits are so many standard deviations from the mean."""


class Pattern(NamedTuple):
    """Each is `(rows, n)`."""

    observed: Array
    censored: Array
    order: Array  # the censored variables come first


class Roundings(NamedTuple):
    """Relative errors."""

    cov: float  # of its entries, as they are factorised
    data: float  # of the measured values, as they are multiplied by `W`
    result: float  # of the integrator's float type

    def of_variances(self) -> float:
        """Rounded data put `data |w|` into a conditional mean. That is harmless beside a standard
        deviation ten times as large, so it counts like this rounding of the covariance."""
        return max(self.cov, (10 * self.data) ** 2)


class Doubts(NamedTuple):
    """Linear combinations of the censored variables, and what is known of their variances."""

    weights: Array  # (rows, combinations, width), which give each a variance of at most one
    doubtful: Array  # (rows, combinations): rounding is a large share of the variance
    zero: Array  # the variance may be zero
    exact: Array  # it came out as zero exactly


class Regression(NamedTuple):
    """All that does not depend on the values. The first axis is for the rows, and `width` is the
    most censored variables that a row has."""

    unit: Array  # (rows, n), one over each standard deviation
    whitener: Array  # (rows, n, n), W
    log_constant: Array  # of the measured values' normal density
    regular: Array  # `cov` is valid, and that density has its digits
    gain: Array  # (rows, width, n), G
    cov: Array  # (rows, width, width), with zeros for a variable that is determined
    doubts: Doubts


class Conditioned(NamedTuple):
    """Lengths are in standard deviations times `exp(log_unit)`, so that no square overflows."""

    square: Array  # |z|^2
    log_unit: Array  # zero unless a measured value is huge
    offsets: Offsets  # (rows, width), from the conditional means
    valid: Array  # no limit or mean is NaN


def whiteners(matrices: Array) -> Array:
    """`inverse_root` of a batch. NumPy takes large matrices quicker one by one."""
    if namespace(matrices) is np and matrices.shape[-1] > SMALLEST_BLOCK:
        return shared(np.stack([inverse_root(matrix) for matrix in matrices]))
    return inverse_root(matrices)


def _picks(pattern: Pattern, width: int) -> Array:
    """`(rows, width, n)`: which variable is a row's first censored one, its second, and so on."""
    variables = np.arange(pattern.order.shape[1], dtype=np.int32)
    return pattern.censored[:, None] & (pattern.order[:, :width, None] == variables)


def censored_part(array: Array, pattern: Pattern, width: int) -> Array:
    """From `(rows, n)` to `(rows, width)`, with zeros after the censored variables."""
    return where(_picks(pattern, width), array[:, None], 0).sum(-1)


def _doubts(cov: Array, sizes: Array, zero: Array, roundings: Roundings) -> Doubts:
    """Of each censored variable, and of its residual on the earlier ones. `cov` is their
    conditional covariance. `sizes` has `|w|^2` for each, less its conditional variance, which
    is negligible wherever there is any doubt.

    `errors` is what rounding may have done to each variance. The residuals' weights are the rows
    of the inverse Cholesky factor of `cov`, so each has a variance of one. That factor must exist,
    so twice the rounding of the covariance is first added to the diagonal, as `noise`. A residual
    has no variance of its own if that noise is a large share of it.
    """
    xp, width = namespace(cov), cov.shape[-1]
    eye, variances = np.eye(width, dtype=cov.dtype), diagonal(cov)
    errors = roundings.of_variances() * sizes
    own = Doubts(
        eye * rsqrt(where(zero, ZERO * errors, variances))[..., None],
        errors > DOUBTFUL * variances,
        zero,
        variances == 0,
    )
    if width < 2:
        return own
    # The integrator rounds the conditional correlations once more, and so does a factorisation.
    floor = math.sqrt(width) * variances
    noise = 2 * roundings.cov * (sizes + floor)
    errors += roundings.result * floor
    weights = whiteners(where(zero[:, None] | zero[..., None], eye, cov) + eye * noise[..., None])
    weights = where(zero[:, None], 0, weights)
    doubtful = matvec(weights**2, errors) > DOUBTFUL
    residuals = Doubts(weights, doubtful, ZERO * matvec(weights**2, noise) > 1, xp.zeros_like(zero))
    return jax.tree.map(lambda *parts: xp.concatenate(parts, 1), own, residuals)


def regression(
    cov: Array, shape: tuple[int, ...], pattern: Pattern, width: int, roundings: Roundings
) -> Regression:
    """For rows of the given `shape`, against which `cov` broadcasts."""
    xp, n, observed = namespace(cov), shape[-1], pattern.observed
    rho, unit, sound = correlation_of(cov, roundings.result)
    if cov.ndim > 2:
        rho = xp.broadcast_to(rho, (*shape, n)).reshape(-1, n, n)
    unit, sound, varies = as_rows((unit, sound[..., None], diagonal(cov) > 0), shape)

    both = observed[:, None] & observed[..., None]
    whitener = where(both, whiteners(where(both, rho, np.eye(n, dtype=cov.dtype))), 0)
    slopes = where(observed, diagonal(whitener), 1)
    log_constant = where(observed, xp.log(unit * slopes) - LOG_ROOT_TWO_PI, 0).sum(1)
    allowed = xp.maximum(MOST_ROUNDING, ROUNDING_A_VALUE * observed.sum(1, cov.dtype))
    has_digits = roundings.of_variances() * (whitener**2).sum((1, 2)) < allowed
    regular = has_digits & (sound & (varies | ~observed)).all(1)

    picks, eye = _picks(pattern, width), np.eye(width, dtype=cov.dtype)
    chosen, unused = picks.astype(cov.dtype), ~picks.any(-1)
    loadings = chosen @ rho @ whitener.mT
    gain = loadings @ whitener
    sizes, residuals = without_tangents(gain**2 + loadings**2).sum(2), chosen - gain
    rest = residuals @ rho @ residuals.mT
    rest = (rest + rest.mT) / 2 + eye * unused[..., None]
    zero = diagonal(without_tangents(rest)) < ZERO * roundings.cov * sizes
    doubts = _doubts(without_tangents(rest), sizes, zero, roundings)
    rest += eye * (roundings.cov * sizes)[..., None]  # one rounding keeps it semi-definite
    certain = zero | (picks & ~varies[:, None]).any(-1)
    rest = where(certain[:, None] | certain[..., None], 0, rest)
    return Regression(unit, whitener, log_constant, regular, gain, rest, doubts)


def conditioned(
    fit: Regression, offsets: Offsets, pattern: Pattern, upper_is_finer: bool, largest: float
) -> Conditioned:
    """`offsets` are `(rows, n)`. A measured value is read from the limit with the finer type, and
    half of its derivative goes to each. A t's values are scaled down to `largest`."""
    xp, width, valid = namespace(fit.unit), fit.cov.shape[-1], ~offsets.is_nan().any(1)
    offsets = offsets.times(fit.unit, xp.log(fit.unit))
    finer = without_tangents(offsets.high if upper_is_finer else offsets.low)
    middle: Length = jax.tree.map(lambda low, high: low / 2 + high / 2, offsets.low, offsets.high)
    measured = jax.tree.map(lambda a: where(pattern.observed, a, 0), with_value(middle, finer))

    log_unit = xp.zeros_like(fit.unit[:, :1])
    if measured.log_size is not None:
        excess = without_tangents(measured.log_size).max(1, keepdims=True) - math.log(largest)
        log_unit = xp.maximum(excess, 0)
        measured, offsets = (a.times(xp.exp(-log_unit), -log_unit) for a in (measured, offsets))

    white = matvec(fit.whitener, measured.value)
    own: Offsets = jax.tree.map(lambda a: censored_part(a, pattern, width), offsets)
    own = own.minus(matvec(fit.gain, measured.value)).unless(~_picks(pattern, width).any(-1))
    return Conditioned((white**2).sum(1), log_unit[:, 0], own, valid)


def verdicts(doubts: Doubts, offsets: Offsets, cov: Array) -> tuple[Array, Array]:
    """For each row, whether its box is impossible, and whether it can be answered. It can if it is
    impossible, or if its probability is free of the variances in doubt.

    Over the box, a combination ranges from `least` to `most`. Its variance does not matter if that
    range reaches well past zero on both sides. If the range lies well to one side of zero, a
    variance of zero makes the box impossible, but any other variance decides the probability.
    """
    xp, (low, high) = namespace(cov), without_tangents((offsets.low.value, offsets.high.value))
    # `FAR` stands for infinity. A variable has no mass far from the point of its interval that is
    # nearest to its mean. So a tiny weight adds little to a range.
    sd = xp.sqrt(diagonal(without_tangents(cov)))
    low, high = (end.clip(-FAR, FAR) for end in (low, high))
    place, reach = nearest(low, high), where(sd > 0, 2 * CLEAR * sd, FAR)
    low, high = xp.maximum(low, place - reach), xp.minimum(high, place + reach)
    ends = doubts.weights * low[:, None], doubts.weights * high[:, None]
    least, most = xp.minimum(*ends).sum(-1), xp.maximum(*ends).sum(-1)
    # A variable that is exactly determined, as a copy is, may lie exactly on its limit.
    below, above = ((end > CLEAR) | (doubts.exact & (end == 0)) for end in (-least, most))
    inside = below & above
    outside = (least > CLEAR) | (most < -CLEAR)
    impossible = (doubts.zero & outside).any(1)
    return impossible, impossible | (~doubts.doubtful | inside).all(1)
