"""The one-dimensional truncated normal, accurate in far tails and hair-thin intervals.

Overrelaxed slice sampling of a normal on an interval (Neal, 2003).

The slice under a normal density is an interval in closed form, so a step needs one square root and
no special function. It is exact in any tail and for any width. The current point is zero, and an
interval is the room below it and the room above it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jax_lin_ess._numerics.arrays import Array, namespace
from jax_lin_ess._numerics.fusion import stage
from jax_lin_ess._numerics.loops import only_if
from jax_lin_ess._numerics.special import (
    LOG_ROOT_TWO_PI,
    SMALLEST_TAIL,
    log,
    scaled_tail,
    tail_depth,
    upper_tail,
)

FAR = 1e15
"""Stands in for an infinite bound. Its square is finite in float32."""

DEEP, NARROW = 8, 0.1
"""Inversion loses its digits further out than `DEEP` standard deviations, and in an interval under
`NARROW` of one."""

LEAST_DECAY = 0.01
"""Of the exponential across its interval, to keep `1 - exp(-decay)` clear of cancellation."""


class Truncated(NamedTuple):
    """A law equal or very close to `N(mode, root^-2)` on `[low, high]`.

    It is that law, drawn by inversion, where inversion is accurate. Elsewhere it is a truncated
    exponential measured from the nearer end, within about 2% in density. Callers correct for that
    with `log_density`, so no result is approximate.
    """

    low: Array
    high: Array
    mode: Array
    scale: Array  # standard deviation, negative where the interval is mirrored
    rate: Array  # of the exponential; zero where the normal is used
    beyond: Array  # mass past the far end
    mass: Array

    def _depth(self, t: Array) -> Array:
        return (t - namespace(t).where(self.scale < 0, self.high, self.low)) / self.scale

    def quantile(self, u: Array) -> Array:
        xp, exponential = namespace(u), self.rate > 0
        tail = self.beyond + xp.where(self.scale < 0, u, 1 - u) * self.mass
        below = (tail > 0.5) & ~exponential
        tail = xp.where(below, 1 - tail, tail)
        log_tail = log(xp.where(tail > SMALLEST_TAIL, tail, SMALLEST_TAIL))
        depth = tail_depth(log_tail)
        exact = self.mode + self.scale * xp.where(below, -depth, depth)
        edge = xp.where(self.scale < 0, self.high, self.low)
        t = xp.where(exponential, edge - self.scale * log_tail / self.rate, exact)
        return xp.where(t > self.low, xp.where(t < self.high, t, self.high), self.low)

    def log_density(self, t: Array) -> Array:
        xp, exponential = namespace(t), self.rate > 0
        normal = -0.5 * ((t - self.mode) / self.scale) ** 2 - LOG_ROOT_TWO_PI
        kernel = xp.where(exponential, -self.rate * self._depth(t), normal)
        return kernel - log(self.mass * abs(self.scale) / xp.where(exponential, self.rate, 1))


def truncated(
    mode: Array, root: Array, low: Array, high: Array, bounded: Array | None = None
) -> Truncated:
    """Where `bounded` is false, one end of every interval is `FAR` away, which saves a tail."""
    xp = namespace(mode)
    mode, low, high = map(stage, (mode, low, high))
    mirrored = low + high < 2 * mode
    near = xp.where(mirrored, mode - high, low - mode) * root  # the end nearer the mode
    width = (high - low) * root + 1 / FAR
    # The hazard at the near end of a tail, or the slope of the log density in a narrow interval.
    rate = xp.where(near > DEEP, near + 2 / (near + 4 / width), near + width / 2)
    rate = stage(
        xp.where((near > DEEP) | (width < NARROW), xp.maximum(rate, LEAST_DECAY / width), 0)
    )

    def far_tail() -> Array:
        far = xp.where(mirrored, mode - low, high - mode) * root
        decay = xp.exp(xp.where(rate > 0, -rate * width, -0.5 * far * far))
        return decay * xp.where(rate > 0, 1, scaled_tail(far))

    beyond = stage(far_tail()) if bounded is None else only_if(bounded, far_tail, 0 * width)
    mass = stage(xp.where(rate > 0, 1, upper_tail(near)) - beyond)
    scale = xp.where(mirrored, -1, 1) / root
    return Truncated(
        low=low, high=high, mode=mode, scale=scale, rate=rate, beyond=beyond, mass=mass
    )


def tail_moments(bound: Array) -> tuple[Array, Array, Array]:
    """For a standard normal above `bound`: its density there, mean excess, and variance."""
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


class Room(NamedTuple):
    down: jax.Array
    up: jax.Array

    def sliced(self, slope: jax.Array, curvature: jax.Array, exponential: jax.Array) -> "Room":
        """The part where `slope t + curvature t^2 / 2` is less than an `exponential` variate."""
        steep = abs(slope) + jnp.sqrt(slope * slope + 2 * curvature * exponential)
        uphill, downhill = 2 * exponential / steep, steep / curvature
        return Room(
            jnp.minimum(self.down, jnp.where(slope > 0, downhill, uphill)),
            jnp.minimum(self.up, jnp.where(slope > 0, uphill, downhill)),
        )

    def mirrored(self, nudge: jax.Array) -> jax.Array:
        """The current point's mirror image, moved by `nudge` widths and reflected at the ends.

        `nudge` is any symmetric noise in `[-1, 1]`.
        """
        width = self.down + self.up
        return self.up - abs(width - abs(self.up + nudge * width))
