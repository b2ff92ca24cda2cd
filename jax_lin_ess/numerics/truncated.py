"""The one-dimensional truncated normal, accurate in far tails and hair-thin intervals."""

from typing import NamedTuple

from jax_lin_ess.numerics.backend import Array, epsilon, namespace
from jax_lin_ess.numerics.special import LOG_ROOT_TWO_PI, log, normal_quantile, upper_tail

FAR = 1e15
"""Stands in for an infinite bound. Its square is finite in float32."""


class Truncated(NamedTuple):
    """A law equal or very close to `exp(slope t - precision t^2 / 2)` on `[low, high]`.

    It is that law, drawn by inversion, where inversion is accurate. Beyond eight standard
    deviations, or in an interval under a tenth of one, it is a truncated exponential measured from
    the nearer end, within about 2% in density. Callers correct for that with `log_density` or
    `log_mismatch`, so no result is approximate.
    """

    low: Array
    high: Array
    scale: Array  # standard deviation, negative where the interval is mirrored
    edge: Array  # the end nearer the mode
    mode: Array
    near: Array  # `edge` in standard units
    exponential: Array  # whether the exponential stands in
    rate: Array
    beyond: Array  # mass past the far end
    mass: Array

    def quantile(self, u: Array) -> Array:
        xp = namespace(u)
        tail = self.beyond + xp.where(self.scale < 0, u, 1 - u) * self.mass
        tail = xp.clip(tail, 1e-37, 1 - epsilon(u))
        exact = self.mode - self.scale * normal_quantile(tail)
        approximate = self.edge - self.scale * log(tail) / self.rate
        return xp.clip(xp.where(self.exponential, approximate, exact), self.low, self.high)

    def log_density(self, t: Array) -> Array:
        xp = namespace(t)
        kernel = xp.where(
            self.exponential,
            -self.rate * (t - self.edge) / self.scale,
            -0.5 * ((t - self.mode) / self.scale) ** 2 - LOG_ROOT_TWO_PI,
        )
        return kernel - log(self.mass * abs(self.scale) / xp.where(self.exponential, self.rate, 1))

    def log_mismatch(self, t: Array) -> Array:
        """Log of the wanted density over this one, up to a constant."""
        depth = (t - self.edge) / self.scale
        return namespace(t).where(self.exponential, depth * (self.rate - self.near - depth / 2), 0)


def truncated(slope: Array, precision: Array, low: Array, high: Array) -> Truncated:
    xp = namespace(slope)
    root = xp.sqrt(precision)
    mode = slope / precision
    mirrored = low + high < 2 * mode
    root = xp.where(mirrored, -root, root)
    edge = xp.where(mirrored, high, low)
    near = (edge - mode) * root
    far = (xp.where(mirrored, low, high) - mode) * root
    width = xp.maximum((high - low) * abs(root), 1 / FAR)
    exponential = (near > 8) | (width < 0.1)
    # A rate of at least 0.01 / width keeps `1 - exp(-rate * width)` clear of cancellation.
    rate = xp.maximum(near + xp.minimum(width / 2, 2 / xp.maximum(near, 1)), 0.01 / width)
    beyond = xp.where(exponential, xp.exp(-rate * width), upper_tail(far))
    mass = xp.where(exponential, 1, upper_tail(near)) - beyond
    return Truncated(low, high, 1 / root, edge, mode, near, exponential, rate, beyond, mass)


def tail_moments(bound: Array) -> tuple[Array, Array, Array]:
    """For a standard normal above `bound`: its density there, mean excess, and variance."""
    xp = namespace(bound)
    modest = xp.clip(bound, -12, 3)
    hazard = xp.exp(-0.5 * modest**2 - LOG_ROOT_TWO_PI) / upper_tail(modest)
    # Further out those differences cancel, and Laplace's continued fraction does not.
    large, fraction = xp.maximum(bound, 3), 0.0
    for term in range(16, 1, -1):
        fraction = term / (large + fraction)
    excess = xp.where(bound > 3, 1 / (large + fraction), hazard - bound)
    variance = xp.where(bound > 3, excess * (fraction - excess), 1 - hazard * (hazard - modest))
    return xp.where(bound > 3, bound + excess, hazard), excess, variance
