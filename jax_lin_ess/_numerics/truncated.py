"""The standard normal on an interval, in any tail and for any width.

All is measured from the `origin`, the point of the interval that is nearest to zero, and masses are
relative to `exp(-origin^2 / 2)`. So a far tail neither underflows nor cancels. Draws invert the
distribution function. That cancels across a thin interval, where `draw` and `log_mass` have a
Taylor series take over. Callers that widen thin intervals themselves skip it, with `tails` and
`invert`, or `log_between` and `draw_between`.

The formulas have the right derivatives of every order. The rules at the end only save work, and JAX
drops them past the first order in a `scan`.
"""

import functools
import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, epsilon, namespace, own_arithmetic
from jax_lin_ess._numerics.fusion import stage
from jax_lin_ess._numerics.loops import only_if
from jax_lin_ess._numerics.special import (
    LOG_ROOT_TWO_PI,
    depth_shortfall,
    log,
    scaled_tail,
    upper_tail,
)
from jax_lin_ess._numerics.tracing import or_numpy, without_tangents

FAR = 1e15
"""Stands in for an infinite bound. Its square is finite in float32."""

NO_DENSITY = 40
"""Standard deviations past the origin at which the density has underflowed in any float type."""

THIN = 3
"""The series is used where the log density changes by less than this times `epsilon ** (1 / 4)`.
There its error, of the third order, meets that of the difference of two tails."""

NODES, DROP = 16, 14
"""`moments` takes this many nodes, as far as the log density drops by this much: good to 1e-4."""

_Arrays: TypeAlias = tuple[Array, ...]


class Tails(NamedTuple):
    """Of an interval, mirrored if that puts its middle above zero."""

    mirrored: Array
    spans_zero: Array
    near: Array  # the smaller tail at the near end
    far: Array  # the tail past the far end

    def mass(self) -> Array:
        xp = namespace(self.near)
        return xp.maximum(xp.where(self.spans_zero, 1 - self.near, self.near) - self.far, FAR**-2)

    def log_mass(self, log_of_mass: Array | None = None) -> Array:
        lost = self.near + self.far
        # Three terms of `log(1 - lost)` are then exact, and keep digits that the logarithm loses.
        nearly_all = self.spans_zero & (lost < epsilon(lost) ** 0.25)
        usual = log(self.mass()) if log_of_mass is None else log_of_mass
        return namespace(lost).where(nearly_all, -lost * (1 + lost * (1 / 2 + lost / 3)), usual)


class _Series(NamedTuple):
    """`-log(density) = level + slope v + width^2 v^2 / 2`, at `v` widths from the middle."""

    holds: Array
    width: Array
    slope: Array
    level: Array


class Interval(NamedTuple):
    """From `origin + low` to `origin + high`. The origin is the point nearest to zero."""

    origin: Array
    low: Array
    high: Array

    def drop(self, offset: Array) -> Array:
        """Of the log density, from the origin."""
        return offset * (self.origin + offset / 2)

    def log_density(self, offset: Array, log_mass: Array) -> Array:
        return -self.drop(offset) - log_mass - LOG_ROOT_TWO_PI

    def tails(self, two_sided: Array | None = None) -> Tails:
        """Where `two_sided` is false, every interval has an end `FAR` away, which saves a tail."""
        xp, (origin, low, high) = namespace(self.low), self
        mirrored = 2 * origin + low + high < 0
        start = xp.where(mirrored, -origin, origin)
        first, last = xp.where(mirrored, -high, low), xp.where(mirrored, -low, high)

        def tail(end: Array) -> Array:
            return stage(xp.exp(-end * (start + end / 2)) * scaled_tail(abs(start + end)))

        past = functools.partial(tail, last)
        far = past() if two_sided is None else only_if(two_sided, past, 0 * last, brief=True)
        return Tails(mirrored, start + first < 0, tail(first), far)

    def _series(self) -> _Series:
        xp, width = namespace(self.low), self.high - self.low
        holds = width * (1 + abs(self.origin)) < THIN * epsilon(width) ** 0.25
        width, low = xp.where(holds, width, 0), xp.where(holds, self.low, 0)
        middle = low + width / 2
        return _Series(holds, width, (self.origin + middle) * width, self.drop(middle))

    def log_mass(self) -> Array:
        """The log probability of the interval, plus `origin^2 / 2`."""
        xp, tails, thin = namespace(self.low), self.tails(), self._series()
        across = thin.width * (1 + (thin.slope**2 - thin.width**2) / 24) / math.sqrt(2 * math.pi)
        mass = xp.where(thin.holds, xp.maximum(across, xp.finfo(across.dtype).tiny), tails.mass())
        return tails.log_mass(log(mass) - thin.level)

    def quantile(self, tails: Tails, u: Array) -> tuple[Array, Array]:
        """The quantile `u`, and the `drop` there, unless the interval is thin."""
        xp, mass = namespace(u), tails.mass()
        above = tails.far + xp.where(tails.mirrored, u, 1 - u) * mass
        below = tails.near + xp.where(tails.mirrored, 1 - u, u) * mass
        negative = tails.spans_zero & (above > 0.5)
        log_tail = log(stage(xp.where(negative, below, above)))
        s = xp.sqrt(self.origin**2 - 2 * log_tail)
        gap = depth_shortfall(s) / s
        z = xp.where(negative == tails.mirrored, s - gap, gap - s)
        return z, gap * (gap / 2 - s) - log_tail

    def invert(self, tails: Tails, u: Array) -> Array:
        """The offset of that quantile. In a tail it comes from the drop, which does not cancel."""
        xp, (z, drop), in_tail = namespace(u), self.quantile(tails, u), abs(self.origin) > 1
        return xp.where(in_tail, 2 * drop / xp.where(in_tail, z + self.origin, 1), z - self.origin)

    def draw(self, u: Array) -> Array:
        """The offset of the quantile `u`."""
        tails, thin = self.tails(), self._series()
        bend = thin.slope / 2 + (u - 0.5) * (thin.slope**2 / 3 + thin.width**2 / 6)
        across = self.low + thin.width * (u - u * (1 - u) * bend)
        return namespace(u).where(thin.holds, across, self.invert(tails, u))

    def cdf(self, offset: Array) -> Array:
        """The share of the mass below `offset`, kept clear of zero and one."""
        xp, zero, eps = namespace(offset), 0 * offset, epsilon(offset)
        parts = (self.low, zero), (xp.minimum(offset, 0), xp.maximum(offset, 0))
        whole = self.log_mass()
        down, own = (xp.exp(Interval(self.origin, *ends).log_mass() - whole) for ends in parts)
        return xp.clip(down + xp.sign(offset) * own, eps, 1 - eps)

    def _raw_moments(self) -> tuple[Array, Array, Array, Array]:
        """The middle and the half-width of the mass. Over that as [-1, 1], the integral and the
        first four moments.

        An interval thinner than a rounding of one counts as that wide.
        """
        xp, (origin, low, high) = namespace(self.low), self
        nodes, powers = (a.astype(low.dtype) for a in _legendre_rule())
        reach = 2 * DROP / (xp.sqrt(origin**2 + 2 * DROP) + abs(origin))
        first, last = xp.where(low > -reach, low, -reach), xp.where(high < reach, high, reach)
        middle, half, least = (first + last) / 2, (last - first) / 2, epsilon(low) * reach
        half = xp.where(half > least, half, least)
        t = middle[..., None] + half[..., None] * nodes
        sums = xp.exp(-t * (origin[..., None] + t / 2)) @ powers
        return middle, half, sums[..., 0], xp.moveaxis(sums[..., 1:] / sums[..., :1], -1, 0)

    def moments(self) -> tuple[Array, Array]:
        """The mean offset and the variance, by quadrature, since the closed forms cancel."""
        middle, half, _, (mean, square, _, _) = self._raw_moments()
        return middle + half * mean, half**2 * (square - mean**2)

    def shape(self) -> tuple[Array, Array, Array]:
        """The skewness, the kurtosis, and the standardised density at the two ends."""
        xp, (_, _, mass, (one, two, three, four)) = namespace(self.low), self._raw_moments()
        unit = (two - one**2) ** -0.5
        third = three - one * (3 * two - 2 * one**2)
        fourth = four - one * (4 * three - one * (6 * two - 3 * one**2))
        drops = xp.stack([self.drop(self.low), self.drop(self.high)], -1)
        return third * unit**3, fourth * unit**4, xp.exp(-drops) / (mass * unit)[..., None]


@functools.cache
def _legendre_rule() -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    return nodes, weights[:, None] * np.vander(nodes, 5, increasing=True)


def tail_moments(bound: Array) -> tuple[Array, Array, Array]:
    """For a standard normal above `bound`: its density there, mean excess, and variance.

    With one end these have closed forms, which hold more digits than `Interval.moments`.
    """
    xp = namespace(bound)
    modest = xp.clip(bound, -12, 3)
    hazard = xp.exp(-0.5 * modest**2 - LOG_ROOT_TWO_PI) / upper_tail(modest)
    # Further out those differences cancel, and Laplace's continued fraction does not.
    large = xp.maximum(bound, 3)
    fraction = 16 / large
    for term in range(15, 1, -1):
        fraction = term / (large + fraction)
    excess = xp.where(bound > 3, 1 / (large + fraction), hazard - bound)
    variance = xp.where(bound > 3, excess * (fraction - excess), 1 - hazard * (hazard - modest))
    return xp.where(bound > 3, bound + excess, hazard), excess, variance


def nearest(low: Array, high: Array | float) -> Array:
    """The point of an interval that is nearest to zero, as a constant."""
    xp = namespace(low)
    return without_tangents(xp.minimum(xp.maximum(low, 0), high))


def between(low: Array, high: Array) -> Interval:
    xp = namespace(low)
    low, high = xp.clip(low, -FAR, FAR), xp.clip(high, -FAR, FAR)
    origin = nearest(low, high)
    return Interval(origin, low - origin, high - origin)


def _drops_to_ends(low: Array, high: Array) -> _Arrays:
    origin = nearest(low, high)
    reach = 2 * abs(origin) + NO_DENSITY
    ends = (jnp.where(abs(end) < reach, end, reach) for end in (low, high))
    return tuple((end - origin) * (end + origin) / 2 for end in ends)


def _mass_tangent(drops: _Arrays, log_mass: Array, tangents: _Arrays) -> Array:
    at_low, at_high = (jnp.exp(-drop - log_mass - LOG_ROOT_TWO_PI) for drop in drops)
    return at_high * tangents[1] - at_low * tangents[0]


@jax.custom_jvp
@jax.jit
def _log_mass(low: Array, high: Array) -> Array:
    return between(low, high).tails().log_mass()


@_log_mass.defjvp
@own_arithmetic
def _log_mass_jvp(ends: _Arrays, tangents: _Arrays) -> tuple[Array, Array]:
    value = _log_mass(*ends)
    return value, _mass_tangent(_drops_to_ends(*ends), value, tangents)


def log_between(low: Array, high: Array) -> Array:
    """`log P(low <= Z <= high)`, unless the interval is thin."""
    return or_numpy(_log_mass)(low, high) - nearest(low, high) ** 2 / 2


@jax.custom_jvp
@jax.jit
def _draw(low: Array, high: Array, u: Array) -> _Arrays:
    """The quantile, the drop there, and the log mass."""
    interval = between(low, high)
    tails = interval.tails()
    return *interval.quantile(tails, u), tails.log_mass()


@_draw.defjvp
@own_arithmetic
def _draw_jvp(primals: _Arrays, tangents: _Arrays) -> tuple[_Arrays, _Arrays]:
    (low, high, u), (z, drop, log_mass) = primals, _draw(*primals)
    drops = _drops_to_ends(low, high)
    by_low, by_high = (jnp.exp(drop - end) for end in drops)
    d_z = (1 - u) * by_low * tangents[0] + u * by_high * tangents[1]
    return (z, drop, log_mass), (d_z, z * d_z, _mass_tangent(drops, log_mass, tangents))


def draw_between(low: Array, high: Array, u: Array) -> tuple[Array, Array]:
    """The quantile `u`, which has no derivative, and the log density there, unless the interval is
    thin."""
    z, drop, log_mass = or_numpy(_draw)(low, high, u)
    return z, -drop - log_mass - LOG_ROOT_TWO_PI
