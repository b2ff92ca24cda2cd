"""A normal on an interval: its quantiles, its density and its moments.

The normal is given by its natural parameters. Its density is proportional to

    exp(-slope u - curvature u^2 / 2)   for   low <= u <= high.

In a far tail or on a thin interval the curvature hardly matters, and a mean and a variance would be
huge numbers that cancel. So all lengths are measured from the mode, which lies in the interval.

For a standard normal `Z`, `scaled_tail(x)` is `P(Z > x) exp(x^2 / 2)`, and `s - tail_gap(s)` is the
`x` with `P(Z > x) = exp(-s^2 / 2)`.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from jax_lin_ess._tuned.fusion import stage
from jax_lin_ess._tuned.polynomials import log, scaled_tail, tail_gap
from jax_lin_ess.formulas.arrays import Array, namespace

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2

FAR = 1e9
"""In standard deviations. It stands for an infinite end, and float32 can hold its square."""

QUADRATURE_NODES = 32
QUADRATURE_DROP = 20
"""The moments are integrated over the range in which the log density is within this of its peak."""


class TruncatedNormal(NamedTuple):
    slope: Array
    curvature: Array  # positive
    low: Array
    high: Array

    def mode(self) -> Array:
        xp = namespace(self)
        return xp.minimum(xp.maximum(-self.slope / self.curvature, self.low), self.high)


class _Standardised(NamedTuple):
    """The same law as that of a standard normal `Z` on `[start - behind, start + ahead]`.

    `behind` and `ahead` are the distances from the mode to the ends, in standard deviations, and
    `Z = start + (u - mode) / step`. The sign of `step` makes `start >= 0`, so either the interval
    holds zero and `start = 0`, or it lies in the upper tail and `behind = 0`. The three
    probabilities are multiplied by `exp(start^2 / 2)`, so that they cannot underflow.
    """

    mode: Array
    step: Array
    start: Array
    holds_zero: Array
    near_tail: Array  # P(Z < -behind) if the interval holds zero, and otherwise P(Z > start)
    far_tail: Array  # P(Z > start + ahead)
    mass: Array  # of the interval

    def log_density(self, distance: Array) -> Array:
        """The log density of `Z` at `start + distance`."""
        return -distance * (self.start + distance / 2) - log(self.mass) - LOG_ROOT_TWO_PI


def _standardise(law: TruncatedNormal, two_sided: bool) -> _Standardised:
    xp, sd = namespace(law), law.curvature**-0.5
    unconstrained_mode = -law.slope * (1 / law.curvature)
    mode = stage(xp.minimum(xp.maximum(unconstrained_mode, law.low), law.high))
    start = abs(mode - unconstrained_mode) * (1 / sd)
    below = xp.minimum((mode - law.low) * (1 / sd), FAR)
    above = xp.minimum((law.high - mode) * (1 / sd), FAR)
    is_mirrored = unconstrained_mode > law.high
    behind, ahead = xp.where(is_mirrored, above, below), xp.where(is_mirrored, below, above)

    near_tail = stage(xp.exp(-behind * behind / 2) * scaled_tail(start + behind))
    far_tail = xp.zeros_like(near_tail)
    if two_sided:
        far_tail = stage(xp.exp(-ahead * (start + ahead / 2)) * scaled_tail(start + ahead))
    mass = xp.where(behind > 0, 1 - near_tail, near_tail) - far_tail
    step = xp.where(is_mirrored, -sd, sd)
    return _Standardised(mode, step, start, behind > 0, near_tail, far_tail, mass)


def log_density(law: TruncatedNormal, u: Array) -> Array:
    """The normalised log density at a point `u` of the interval.

    It is per standard deviation of the normal before truncation. Add `log(curvature) / 2` to have
    it per unit of `u`.
    """
    z = _standardise(law, two_sided=True)
    return z.log_density((u - z.mode) / z.step)


def quantile(law: TruncatedNormal, p: Array, two_sided: bool = True) -> tuple[Array, Array]:
    """The quantile `p`, and `log_density` there. Neither `p` nor `1 - p` may round to one.

    Pass `two_sided=False` if every `high` is infinite, which saves one tail. The mass is a
    difference of tails, so an interval of `w` standard deviations loses `-log10(w)` digits.
    """
    xp, z = namespace(law), _standardise(law, two_sided)
    p = xp.where(z.step < 0, 1 - p, p)

    # Invert the smaller of the two tails of Z at the quantile.
    upper_tail = z.far_tail + (1 - p) * z.mass
    is_negative = z.holds_zero & (upper_tail > 0.5)
    log_tail = log(stage(xp.where(is_negative, z.near_tail + p * z.mass, upper_tail)))
    s = xp.sqrt(z.start**2 - 2 * log_tail)
    gap = stage(tail_gap(s))
    size = s - gap

    # Far out, `size - start` cancels. The difference of their squares is known without that loss.
    squares_apart = gap * (gap - 2 * s) - 2 * log_tail
    in_tail = squares_apart / xp.maximum(size + z.start, 1)
    distance = xp.where(z.start > 1, in_tail, xp.where(is_negative, -size, size) - z.start)
    distance = stage(distance)
    u = xp.minimum(xp.maximum(z.mode + z.step * distance, law.low), law.high)
    return u, z.log_density(distance)


class TruncatedMoments(NamedTuple):
    mean: Array
    variance: Array
    density_at_ends: Array  # the sum of the normalised densities at `low` and at `high`


@functools.cache
def _legendre_rule() -> tuple[np.ndarray, np.ndarray]:
    """The nodes on `[-1, 1]`, and the weights that integrate a function times 1, `t` and `t^2`."""
    nodes, weights = np.polynomial.legendre.leggauss(QUADRATURE_NODES)
    return nodes, weights[:, None] * np.vander(nodes, 3, increasing=True)


def moments(law: TruncatedNormal) -> TruncatedMoments:
    """By Gauss-Legendre quadrature, since the closed forms cancel in tails and thin intervals."""
    xp, mode = namespace(law), law.mode()
    nodes, weights = (array.astype(mode.dtype) for array in _legendre_rule())
    slope = law.slope + law.curvature * mode

    # At `reach` from the mode, the log density has fallen by QUADRATURE_DROP.
    reach = (
        2 * QUADRATURE_DROP / (xp.sqrt(slope**2 + 2 * QUADRATURE_DROP * law.curvature) + abs(slope))
    )
    first, last = xp.maximum(law.low - mode, -reach), xp.minimum(law.high - mode, reach)
    middle, half_width = (last + first) / 2, (last - first) / 2

    t = middle[..., None] + half_width[..., None] * nodes
    sums = xp.exp(-t * (slope[..., None] + law.curvature[..., None] * t / 2)) @ weights
    total, mean, square = sums[..., 0], sums[..., 1] / sums[..., 0], sums[..., 2] / sums[..., 0]
    at_ends = sum(xp.exp(-t * (slope + law.curvature * t / 2)) for t in (first, last))
    return TruncatedMoments(
        mean=mode + middle + half_width * mean,
        variance=half_width**2 * (square - mean**2),
        density_at_ends=at_ends / (total * half_width),
    )
