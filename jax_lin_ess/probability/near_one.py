"""A probability near one, by way of its complement.

Draws inside a region that is seldom left would never see it left. There the chance of leaving is
computed instead: the sum, over the limits, of the chance that this is the first one crossed.
"""

import numpy as np

from jax_lin_ess._numerics.arrays import Array, epsilon, namespace, reciprocal, rsqrt, where
from jax_lin_ess._numerics.linalg import norm
from jax_lin_ess._numerics.special import polynomial
from jax_lin_ess._numerics.tracing import without_tangents
from jax_lin_ess._numerics.truncated import FAR
from jax_lin_ess.probability.lattice import Mean

SELDOM = 0.1
"""If the log probability is nearer to zero, the chance of leaving is estimated. Up to twice this
the two estimates are blended, so that the value has no step."""

MOST_PAIRS = 2**21
"""Past so many pairs of limits, the chance of leaving is judged as if no two overlapped."""

REACH = 10
"""A limit so many standard deviations out counts as no limit."""

EXCESS = 0.35
"""The mean and the spread of a variable past a limit that is seldom crossed."""

ROUNDINGS = 8
"""Of the value, which are added to its error."""


def depths_of(low: Array, high: Array) -> Array:
    """How far each limit lies from the mean, the lower and the upper of each row in turn."""
    return namespace(low).stack([-low, high], -1).reshape(*low.shape[:-1], -1)


def bounds_of_part(bounds: Array, part: Array) -> tuple[Array, Array]:
    """Part 0 is the region. In part `1 + i` limit `i` is crossed, and the later rows are free.

    Also the row that is crossed, or -1.
    """
    limit, crossed = np.arange(bounds.size, dtype=np.int32).reshape(-1, 2), (part - 1) >> 1
    free = (part > 0) & (limit >> 1 >= crossed)
    return where(limit ^ 1 == part - 1, -bounds[:, ::-1], where(free, FAR, bounds)), crossed


def fading(t: Array) -> Array:
    """From one at zero to zero at one, with three continuous derivatives."""
    t = where(t > 0, where(t < 1, t, 1), 0)
    return polynomial(t, [1, 0, 0, 0, -35, 84, -70, 20])


def is_seldom_left(depths: Array, normals: Array) -> tuple[Array, Array]:
    """Whether the region may be, and whether it surely is.

    The limits' own chances add up to an upper bound on that of leaving. De Caen's (1997) lower
    bound divides each by the number of limits that are crossed along with it.
    """
    xp, count = namespace(depths), depths.shape[-1]
    depths, together = depths.clip(-REACH, REACH), xp.ones_like(depths)
    if count**2 <= MOST_PAIRS:
        signed = xp.stack([-normals, normals], -2).reshape(len(depths), count, -1)
        rho = signed @ signed.mT
        gap = depths[..., None, :] - rho * (depths[..., None] + EXCESS)
        others = _rough_tail(gap * rsqrt(1 + EXCESS**2 - rho**2))
        together = where(np.eye(count, dtype=bool), 1, others).sum(-1)
    chances = _rough_tail(depths)
    return (chances / together).sum(-1) < 2 * SELDOM, chances.sum(-1) < SELDOM / 2


def _rough_tail(x: Array) -> Array:
    """`P(Z > x)` to 2e-4 (Page, 1977)."""
    return (1 - namespace(x).tanh(x * (0.7988 + 0.0353 * x * x))) / 2


def blended(inside: Mean, outside: Mean, counted: Array, share: Array) -> Mean:
    """The log probability, from its own estimate and from the `counted` parts of its complement."""
    xp = namespace(share)
    chances = where(counted, xp.exp(outside.log_value), 0)
    left = chances.sum(1)
    value = (1 - share) * inside.log_value + share * xp.log1p(-where(left < 1, left, 0))

    # A chance comes from its logarithm, which is half a square, and has the rounding of that.
    chances, logs, share, left = without_tangents((chances, outside.log_value, share, left))
    parts = chances * reciprocal(left)[:, None]
    rounding = 2 * epsilon(logs) * where(chances > 0, parts * abs(logs), 0).sum(1)
    outside_error = (norm(parts * outside.error) + rounding) * left / (1 - left)
    error = xp.hypot((1 - share) * inside.error, share * outside_error)
    return Mean(value, error, where(share < 1, inside.efficiency, 1))


def with_rounding(found: Mean) -> Mean:
    rounding = ROUNDINGS * epsilon(found.error) * abs(without_tangents(found.log_value))
    return found._replace(error=found.error + rounding)
