"""A box under a normal with zero means and unit variances: what every integrator is given."""

from typing import NamedTuple

import jax

from jax_lin_ess._numerics.arrays import Array, epsilon, namespace, own_arithmetic
from jax_lin_ess._numerics.linalg import inverse_root, matvec, norm
from jax_lin_ess._numerics.tracing import or_numpy, without_tangents
from jax_lin_ess._numerics.truncated import FAR, log_between, nearest

LEAST_WIDTH = 8
"""In roundings of its ends. A thinner interval is widened, and its probability scaled back."""


class Extra(NamedTuple):
    """Further intervals, `low <= rows @ y <= high`, of unit variance. They cut the box."""

    rows: Array  # (k, n)
    low: Array
    high: Array


class Box(NamedTuple):
    """`low <= y <= high`, `y ~ N(0, correlation)`. A missing bound is `FAR` away."""

    low: Array
    high: Array
    correlation: Array
    extra: Extra | None = None

    def intervals(self) -> Extra:
        """Its own and the extra ones."""
        xp = namespace(self.low)
        own = Extra(xp.eye(len(self.low), dtype=self.low.dtype), self.low, self.high)
        return jax.tree.map(lambda *a: xp.concatenate(a), own, self.extra) if self.extra else own

    def depths(self) -> Array:
        """How far each bound lies from the mean, the lower and the upper of each in turn."""
        xp, boxes = namespace(self.low), (self, self.extra) if self.extra else (self,)
        pairs = xp.concatenate([xp.stack([-box.low, box.high], -1) for box in boxes], -2)
        return pairs.reshape(*pairs.shape[:-2], -1)


def log_tail(depth: Array) -> Array:
    return log_between(depth, namespace(depth).full_like(depth, 2 * FAR))


def standard_bound(bound: Array, mean: Array, sd: Array) -> Array:
    """`(bound - mean) / sd`, with a finite value and no derivative where the bound is infinite."""
    xp = namespace(sd)
    missing = ~(abs(bound - mean) < FAR * sd)
    distance = xp.where(missing, 0, bound - mean) / sd
    return xp.where(missing, xp.where(bound > mean, FAR, -FAR), distance)


@jax.custom_jvp
def _inverse(matrix: Array) -> Array:
    root = inverse_root(matrix)
    return root.T @ root


@_inverse.defjvp
@own_arithmetic
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    found = _inverse(*primals)
    return found, -found @ tangents[0] @ found


inverse = or_numpy(_inverse)
"""Of a positive definite matrix. Its derivative needs no factorisation."""


def widened(box: Box, width: Array) -> tuple[Box, Array]:
    """`box` with no hair-thin side, and what to add to its log probability.

    Across a thin side the density is flat, so the probability is proportional to the `width`, which
    the caller knows to more digits than `high - low` has. Differences across it would cancel.
    """
    xp = namespace(width)
    whitener = inverse_root(without_tangents(box.correlation))
    distance = norm(matvec(whitener, nearest(box.low, box.high)))[..., None]
    least = epsilon(width) ** 0.25 / (norm(whitener.mT) * (1 + distance))
    middle = (box.low + box.high) / 2
    least = xp.fmax(least, LEAST_WIDTH * epsilon(width) * abs(nearest(box.low, box.high)))
    thin = width < least
    low = xp.where(thin, middle - least / 2, box.low)
    high = xp.where(thin, middle + least / 2, box.high)
    ratio = xp.where(thin, width, 1) / xp.where(thin, without_tangents(high - low), 1)
    return box._replace(low=low, high=high), xp.log(ratio).sum(-1)
