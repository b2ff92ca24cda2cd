"""Independent variables with bounds, in closed form and linear time.

Each is measured from its mode, so a far tail or a hair-thin interval keeps its digits.
"""

from typing import NamedTuple

import numpy as np

from jax_lin_ess._numerics.arrays import Array, namespace
from jax_lin_ess._numerics.truncated import FAR, Interval


class Separable(NamedTuple):
    """All of one shape. A pinned variable has one value, and its other fields are placeholders."""

    mode: Array
    sd: Array
    interval: Interval  # in standard deviations; its origin is the mode
    pinned: Array
    feasible: Array

    def cdf(self, offset: Array) -> Array:
        """At `offset` from the mode."""
        return self.interval.cdf(offset / self.sd)

    def offset_at(self, u: Array) -> Array:
        """Of the quantile `u` from the mode."""
        return namespace(u).where(self.pinned, 0, self.interval.draw(u) * self.sd)

    def log_mass(self) -> Array:
        return (self.interval.log_mass() - self.interval.origin**2 / 2).sum(-1)

    def log_density(self, x: Array) -> Array:
        """Of the variables that are not pinned, wherever `x` is."""
        xp, interval = namespace(self.mode), self.interval
        terms = interval.log_density((x - self.mode) / self.sd, interval.log_mass())
        return xp.where(self.pinned, 0, terms - xp.log(self.sd)).sum(-1)


def deviations(variances: Array) -> Array:
    """With a finite derivative at zero."""
    xp = namespace(variances)
    return xp.where(variances == 0, 0, xp.sqrt(xp.where(variances == 0, 1, variances)))


def separable(sd: Array, mean: Array, lower: Array, upper: Array) -> Separable:
    xp, certain = namespace(mean), sd == 0
    feasible = xp.where(certain, (lower <= mean) & (mean <= upper), lower <= upper)
    feasible = feasible & (lower < np.inf) & (upper > -np.inf)
    pinned, sd = certain | (lower >= upper), xp.where(certain, 1, sd)
    mode = xp.where(mean < lower, lower, xp.where((mean > upper) | (lower == upper), upper, mean))

    def room(gap: Array) -> Array:
        missing = pinned | ~(gap < FAR * sd)
        return xp.where(missing, FAR, xp.where(missing, 0, gap) / sd)

    depth = xp.where(pinned, 0, mode - mean) / sd
    return Separable(
        mode, sd, Interval(depth, -room(mode - lower), room(upper - mode)), pinned, feasible
    )
