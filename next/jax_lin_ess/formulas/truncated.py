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

import jax
import jax.numpy as jnp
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


def rough_log_mass(low: Array, high: Array) -> Array:
    """`log P(low <= Z <= high)`. Near zero it has an absolute error of one rounding."""
    z = _standardise(TruncatedNormal(0 * low, np.ones((), low.dtype), low, high), two_sided=True)
    return log(z.mass.clip(np.finfo(low.dtype).tiny * 8)) - z.start**2 / 2


def _log_mass(low: Array, high: Array) -> Array:
    xp, law = namespace(low, high), TruncatedNormal(0 * low, np.ones((), low.dtype), low, high)
    z = _standardise(law, two_sided=True)
    outside = xp.where(z.holds_zero, z.near_tail + z.far_tail, 1)
    is_small = outside < 0.5
    return xp.where(is_small, xp.log1p(-xp.where(is_small, outside, 0)), rough_log_mass(low, high))


_log_mass_in_jax = jax.custom_jvp(_log_mass)


@_log_mass_in_jax.defjvp
def _log_mass_jvp(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[Array, Array]:
    """The slope in an end is the density of the truncated normal there."""
    law = TruncatedNormal(0 * primals[0], np.ones((), primals[0].dtype), *primals)
    at_low, at_high = (jnp.exp(log_density(law, end)) for end in primals)
    return _log_mass_in_jax(*primals), at_high * tangents[1] - at_low * tangents[0]


def log_mass(low: Array, high: Array) -> Array:
    """`log P(low <= Z <= high)`, to its last digits also near zero. An infinite end is `FAR`."""
    return (_log_mass if namespace(low, high) is np else _log_mass_in_jax)(low, high)


def _quantile(
    slope: Array, low: Array, high: Array, p: Array, two_sided: bool
) -> tuple[Array, Array]:
    law = TruncatedNormal(slope, np.ones((), p.dtype), low, high)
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


_quantile_in_jax = jax.custom_jvp(_quantile, nondiff_argnums=(4,))


@_quantile_in_jax.defjvp
def _quantile_jvp(
    two_sided: bool, primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Autodiff of the polynomials would store some hundred numbers for each draw. This stores five.

    `z = u + slope` is a standard normal on `[a, b]`, with `Phi(z) = (1 - p) Phi(a) + p Phi(b)`. So

        phi(z) dz = (1 - p) phi(a) da + p phi(b) db.

    Its density is `q = phi(z) / (Phi(b) - Phi(a))`, so

        d log q = -z dz + q (phi(a) da - phi(b) db) / phi(z).
    """
    (slope, low, high, p), (d_slope, d_low, d_high, _) = primals, tangents
    u, log_q = _quantile_in_jax(*primals, two_sided)
    at_low, at_high = (jnp.exp((u - end) * (slope + (u + end) / 2)) for end in (low, high))
    da, db, q = d_low + d_slope, d_high + d_slope, jnp.exp(log_q)
    dz = ((1 - p) * at_low) * da + (p * at_high) * db
    d_log_q = (q * at_low) * da - (q * at_high) * db - (u + slope) * dz
    return (u, log_q), (dz - d_slope, d_log_q)


def quantile(
    slope: Array, low: Array, high: Array, p: Array, two_sided: bool = True
) -> tuple[Array, Array]:
    """The quantile `p` under a curvature of one, and the log density there.

    Neither `p` nor `1 - p` may round to one. Pass `two_sided=False` if every `high` is infinite,
    which saves one tail. The mass is a difference of tails, so an interval of width `w` loses
    `-log10(w)` digits. For a derivative, write an infinite end as `FAR`. There is none in `p`.
    """
    if namespace(slope, low, high, p) is np:
        return _quantile(slope, low, high, p, two_sided)
    return _quantile_in_jax(slope, low, high, p, two_sided)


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
