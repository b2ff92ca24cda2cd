"""The standard normal on an interval, in any tail and for any width.

All is measured from the `origin`, the point of the interval that is nearest to zero, and masses are
relative to `exp(-origin^2 / 2)`. So a far tail neither underflows nor cancels. Draws invert the
distribution function. That cancels across a thin interval, where a Taylor series takes over.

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


class Draw(NamedTuple):
    offset: Array  # from the origin
    log_mass: Array  # of the interval, relative


class Tails(NamedTuple):
    """Of an interval, mirrored if that puts its middle above zero."""

    mirrored: Array
    spans_zero: Array
    near: Array  # the smaller tail at the near end
    far: Array  # the tail past the far end

    def mass(self) -> Array:
        xp = namespace(self.near)
        return xp.maximum(xp.where(self.spans_zero, 1 - self.near, self.near) - self.far, FAR**-2)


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
        start = stage(xp.where(mirrored, -origin, origin))
        first, last = stage(xp.where(mirrored, -high, low)), xp.where(mirrored, -low, high)

        def tail(end: Array) -> Array:
            return stage(xp.exp(-end * (start + end / 2)) * scaled_tail(abs(start + end)))

        far = tail(last) if two_sided is None else only_if(two_sided, lambda: tail(last), 0 * last)
        return Tails(mirrored, start + first < 0, tail(first), far)

    def _series(self) -> _Series:
        xp, width = namespace(self.low), self.high - self.low
        holds = width * (1 + abs(self.origin)) < THIN * epsilon(width) ** 0.25
        width, low = xp.where(holds, width, 0), xp.where(holds, self.low, 0)
        middle = low + width / 2
        return _Series(holds, width, (self.origin + middle) * width, self.drop(middle))

    def _log_mass(self, tails: Tails, thin: _Series) -> Array:
        xp, lost = namespace(self.low), tails.near + tails.far
        across = thin.width * (1 + (thin.slope**2 - thin.width**2) / 24) / math.sqrt(2 * math.pi)
        least = xp.finfo(across.dtype).tiny
        value = log(xp.where(thin.holds, xp.maximum(across, least), tails.mass())) - thin.level
        # Three terms of `log(1 - lost)` are then exact, and keep digits that the logarithm would
        # not.
        nearly_all = tails.spans_zero & (lost < epsilon(lost) ** 0.25)
        return xp.where(nearly_all, -lost * (1 + lost * (1 / 2 + lost / 3)), value)

    def log_mass(self) -> Array:
        """The log probability of the interval, plus `origin^2 / 2`."""
        return self._log_mass(self.tails(), self._series())

    def invert(self, tails: Tails, u: Array) -> Array:
        """The offset of the quantile `u`, unless the interval is thin."""
        xp = namespace(u)
        start, mass = xp.where(tails.mirrored, -self.origin, self.origin), tails.mass()
        above = tails.far + xp.where(tails.mirrored, u, 1 - u) * mass
        below = tails.near + xp.where(tails.mirrored, 1 - u, u) * mass
        negative = tails.spans_zero & (above > 0.5)
        log_tail = stage(log(xp.where(negative, below, above)))
        s = xp.sqrt(start**2 - 2 * log_tail)
        gap = depth_shortfall(s) / s
        z, in_tail = xp.where(negative, gap - s, s - gap), start > 1
        squares = gap * (gap - 2 * s) - 2 * log_tail  # z^2 - start^2, without the cancellation
        offset = xp.where(in_tail, squares / xp.where(in_tail, z + start, 1), z - start)
        return xp.where(tails.mirrored, -offset, offset)

    def draw(self, u: Array) -> Draw:
        """The quantile `u`."""
        tails, thin = self.tails(), self._series()
        bend = thin.slope / 2 + (u - 0.5) * (thin.slope**2 / 3 + thin.width**2 / 6)
        across = self.low + thin.width * (u - u * (1 - u) * bend)
        offset = namespace(u).where(thin.holds, across, self.invert(tails, u))
        return Draw(offset, self._log_mass(tails, thin))

    def cdf(self, offset: Array) -> Array:
        """The share of the mass below `offset`, kept clear of zero and one."""
        xp, zero, eps = namespace(offset), 0 * offset, epsilon(offset)
        parts = (self.low, zero), (xp.minimum(offset, 0), xp.maximum(offset, 0))
        whole = self.log_mass()
        down, own = (xp.exp(Interval(self.origin, *ends).log_mass() - whole) for ends in parts)
        return xp.clip(down + xp.sign(offset) * own, eps, 1 - eps)

    def moments(self) -> tuple[Array, Array]:
        """The mean offset and the variance, by quadrature, since the closed forms cancel.

        An interval thinner than a rounding of one counts as that wide.
        """
        xp, (origin, low, high) = namespace(self.low), self
        nodes, powers = (a.astype(low.dtype) for a in _legendre_rule())
        reach = 2 * DROP / (xp.sqrt(origin**2 + 2 * DROP) + abs(origin))
        first, last = xp.where(low > -reach, low, -reach), xp.where(high < reach, high, reach)
        middle, half = (first + last) / 2, xp.maximum((last - first) / 2, epsilon(low) * reach)
        t = middle[..., None] + half[..., None] * nodes
        sums = xp.exp(-t * (origin[..., None] + t / 2)) @ powers
        mean, square = sums[..., 1] / sums[..., 0], sums[..., 2] / sums[..., 0]
        return middle + half * mean, half**2 * (square - mean**2)


@functools.cache
def _legendre_rule() -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    return nodes, weights[:, None] * np.vander(nodes, 3, increasing=True)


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


def _drops_to_ends(interval: Interval) -> _Arrays:
    reach = abs(interval.origin) + NO_DENSITY
    ends = jnp.maximum(interval.low, -reach), jnp.minimum(interval.high, reach)
    return tuple(map(interval.drop, ends))


def _mass_tangent(drops: _Arrays, log_mass: Array, change: Interval) -> Array:
    at_low, at_high = (jnp.exp(-drop - log_mass - LOG_ROOT_TWO_PI) for drop in drops)
    return at_high * change.high - at_low * change.low


@jax.custom_jvp
@jax.jit
def _log_mass(interval: Interval) -> Array:
    return interval.log_mass()


@_log_mass.defjvp
@own_arithmetic
def _log_mass_jvp(primals: tuple[Interval], tangents: tuple[Interval]) -> tuple[Array, Array]:
    value = _log_mass(*primals)
    return value, _mass_tangent(_drops_to_ends(*primals), value, *tangents)


def log_between(low: Array, high: Array) -> Array:
    """`log P(low <= Z <= high)`."""
    interval = between(low, high)
    return or_numpy(_log_mass)(interval) - interval.origin**2 / 2


@jax.custom_jvp
@jax.jit
def _draw(interval: Interval, u: Array) -> Draw:
    return interval.draw(u)


@_draw.defjvp
@own_arithmetic
def _draw_jvp(
    primals: tuple[Interval, Array], tangents: tuple[Interval, Array]
) -> tuple[Draw, Draw]:
    (interval, u), change, draw = primals, tangents[0], _draw(*primals)
    drops = _drops_to_ends(interval)
    by_low, by_high = (jnp.exp(interval.drop(draw.offset) - drop) for drop in drops)
    d_offset = (1 - u) * by_low * change.low + u * by_high * change.high
    return draw, Draw(d_offset, _mass_tangent(drops, draw.log_mass, change))


def draw_between(low: Array, high: Array, u: Array) -> tuple[Array, Array]:
    """The quantile `u`, which has no derivative, and the log density there."""
    interval = between(low, high)
    draw = or_numpy(_draw)(interval, u)
    return interval.origin + draw.offset, interval.log_density(*draw)
