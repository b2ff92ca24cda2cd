"""Independent variables with bounds, in closed form and linear time.

Each is measured from its mode, so a far tail or a hair-thin interval keeps its digits.
"""

from typing import NamedTuple

import numpy as np

from jax_lin_ess._numerics.arrays import Array, epsilon, namespace
from jax_lin_ess._numerics.interval import draw_between
from jax_lin_ess._numerics.loops import only_if
from jax_lin_ess._numerics.special import LOG_ROOT_TWO_PI, scaled_tail
from jax_lin_ess._numerics.tracing import without_tangents
from jax_lin_ess._numerics.truncated import FAR


def _beyond(depth: Array, width: Array) -> Array:
    """The tail past `depth + width`, relative to `exp(-depth^2 / 2)`."""
    return namespace(depth).exp(-width * (depth + width / 2)) * scaled_tail(depth + width)


def _side(depth: Array, width: Array) -> Array:
    """The mass from `depth` to `depth + width`, likewise."""
    xp, thin = namespace(depth), width * (depth + 1) < 2 * epsilon(depth) ** 0.2
    small = xp.where(thin, width, 0)
    middle = depth + small / 2
    series = xp.exp(-small * (depth + small / 4) / 2 - LOG_ROOT_TWO_PI)
    series = series * small * (1 + ((middle * small) ** 2 - small**2) / 24)
    return xp.where(thin, series, scaled_tail(depth) - _beyond(depth, width))


class Separable(NamedTuple):
    """All of one shape. A pinned variable has one value, and its other fields are placeholders."""

    mode: Array
    sd: Array
    depth: Array  # of the mode above the mean. This and the next two are in standard deviations
    below: Array  # from the mode to the lower bound
    above: Array
    pinned: Array
    feasible: Array

    def log_relative_mass(self) -> Array:
        """Of each variable, plus `depth^2 / 2`."""
        xp = namespace(self.mode)
        up, down = (
            xp.where(w > 0, sign * self.depth, 0) for sign, w in ((1, self.above), (-1, self.below))
        )
        lost = _beyond(down, self.below) + _beyond(up, self.above)
        most = (self.below > 1) & (self.above > 1)
        whole = xp.log(_side(down, self.below) + _side(up, self.above))
        return xp.where(self.pinned, 0, xp.where(most, xp.log1p(-xp.where(most, lost, 0)), whole))

    def cdf(self, offset: Array) -> Array:
        """At `offset` from the mode."""
        xp, t = namespace(self.mode), offset / self.sd
        down = _side(xp.maximum(-self.depth, 0), self.below)
        up, part = _side(xp.maximum(self.depth, 0), self.above), _side(abs(self.depth), abs(t))
        return xp.clip((down + xp.sign(t) * part) / (down + up), epsilon(t), 1 - epsilon(t))

    def offset_at(self, u: Array) -> Array:
        """Of the quantile `u` from the mode. Inversion loses its digits where the density is as
        good as exponential: across a thin interval, and in a far tail."""
        xp, depth, width = namespace(u), self.depth, self.below + self.above
        drawn = draw_between(depth - self.below, depth + self.above, u)
        tail, fixed = abs(depth) > 1, without_tangents(depth)
        # In a tail, `z - depth` without the cancellation.
        t = xp.where(tail, 2 * drawn.drop / xp.where(tail, drawn.z + fixed, 1), drawn.z - fixed)
        t = t - (depth - fixed)
        reach = xp.minimum(width, 5 / (abs(depth) + 1 / FAR))
        short = (reach**3 < 8 * epsilon(u) * (1 + abs(depth))) & ~self.pinned

        def exponential() -> Array:
            span, mirrored = xp.where(short, width, 1), depth < 0
            decay = (
                abs(depth) + xp.where(reach < width, reach / 5, span / 2) * (depth != 0)
            ) * span
            decay, v = xp.maximum(decay, epsilon(u)), xp.where(mirrored, 1 - u, u)
            along = -xp.log1p(v * xp.expm1(-decay)) * (span / decay)
            return xp.where(short, xp.where(mirrored, self.above - along, along - self.below), t)

        return xp.where(self.pinned, 0, only_if(short.any(), exponential, t) * self.sd)

    def log_mass(self) -> Array:
        return (self.log_relative_mass() - self.depth**2 / 2).sum(-1)

    def log_density(self, x: Array) -> Array:
        """Of the variables that are not pinned, wherever `x` is."""
        xp, t = namespace(self.mode), (x - self.mode) / self.sd
        terms = -t * (self.depth + t / 2) - xp.log(self.sd) - self.log_relative_mass()
        return xp.where(self.pinned, 0, terms - LOG_ROOT_TWO_PI).sum(-1)


def separable(mean: Array, variances: Array, lower: Array, upper: Array) -> Separable:
    xp, certain = namespace(mean), variances == 0
    feasible = xp.where(certain, (lower <= mean) & (mean <= upper), lower <= upper)
    feasible = feasible & (lower < np.inf) & (upper > -np.inf)
    pinned, sd = certain | (lower >= upper), xp.sqrt(xp.where(certain, 1, variances))
    mode = xp.where(mean < lower, lower, xp.where((mean > upper) | (lower == upper), upper, mean))

    def room(gap: Array) -> Array:
        missing = pinned | ~(gap < FAR * sd)
        return xp.where(missing, FAR, xp.where(missing, 0, gap) / sd)

    depth = xp.where(pinned, 0, mode - mean) / sd
    return Separable(mode, sd, depth, room(mode - lower), room(upper - mode), pinned, feasible)
