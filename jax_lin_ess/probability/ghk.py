"""The probability of a box as the mean weight of draws inside it.

This is the GHK simulator with a look ahead. Expectation propagation gives each interval a Gaussian
site. Each variable in turn is drawn from its conditional under the sites still to come, truncated
to its own interval. Nothing is sorted and no loop stops early, so the weights are smooth in the
box, and a derivative is that of the value.

Where two constraints meet, a weight has a kink. The mean weight's second derivative is partly in
those kinks, where autodiff would miss it. So each is rounded off over a narrow band of the draws.
The curve lies as much above the maximum as below it, so the mean moves only by the cube of the
band.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jax_lin_ess._numerics.arrays import FEW_ROUNDINGS, MANY_ROUNDINGS, Array, epsilon, namespace
from jax_lin_ess._numerics.linalg import cholesky, inverse_root, solve_upper
from jax_lin_ess._numerics.loops import fold
from jax_lin_ess._numerics.sequential import in_sequence
from jax_lin_ess._numerics.special import LOG_ROOT_TWO_PI
from jax_lin_ess._numerics.tracing import or_numpy, without_tangents
from jax_lin_ess._numerics.truncated import FAR, between, draw_between
from jax_lin_ess.probability.box import Box, inverse
from jax_lin_ess.probability.lattice import Mean, mean_weight

BIAS = 0.003
"""Of the mean weight, in cubed bands."""

OPEN = 256
"""An interval of fewer roundings than this counts as closed: its mass has no digits."""


def band_for(num_draws: int) -> float:
    """Its width, in standard deviations over the draws."""
    return min(4 * num_draws ** (-1 / 3), 0.15)


def soft_maximum(a: Array, b: Array, band: float) -> Array:
    """The draws are on the last axis. A gap that is the same for all is a true kink, and stays."""
    xp = namespace(a)
    finite = abs(a - b) < FAR**0.5
    gap = xp.where(finite, a - b, 0)
    width = band * xp.sqrt(gap.var(-1, keepdims=True) + 1 / FAR)
    near = (gap > 0) & (gap < width)
    t = xp.where(near, gap, 0) / width
    curve = t**3 * (20 - t * (50 - t * (45 - 14 * t)))
    return xp.where(near, b + width * curve, xp.where(a > b, a, b))


def soft_greatest(rows: Array, band: float) -> Array:
    while half := len(rows) // 2:
        pairs = soft_maximum(rows[:half], rows[half : 2 * half], band)
        rows = namespace(rows).concatenate([pairs, rows[2 * half :]])
    return rows[0]


ROUNDS, DAMPING = 2, (1.0, 0.5)
"""Of expectation propagation, for each doubling of the dimension; and its first and last step."""

TEMPER = 0.2
"""The share of the sites' curvature that is used. All of it would fit the bulk best, but leave
tails lighter than the target's, and so rare great weights that the standard error misses."""

POLYTOPE_ROUNDS = 40
"""A polytope may be far smaller than the normal, and each round shrinks the fit only so much."""

LEAST_SLANT = 3e-3
"""A constraint that is closer to parallel with the variable that it bounds acts as a step in the
weight, whose slope too few draws would see."""


class SiteApproximation(NamedTuple):
    """`exp(shift u - curvature u^2 / 2)` for each interval's `u`, and the mean that they give."""

    curvature: Array
    shift: Array
    mean: Array


def _stiffened(box: Box, precision: Array, curvature: Array) -> Array:
    n = len(precision)
    matrix = precision + curvature[:n] * np.eye(n, dtype=precision.dtype)
    return matrix + box.extra.rows.T * curvature[n:] @ box.extra.rows if box.extra else matrix


def fit_sites(box: Box, precision: Array) -> SiteApproximation:
    xp = namespace(precision)
    rows, low, high = box.intervals()

    def update(old: SiteApproximation, damping: Array) -> SiteApproximation:
        cov = inverse(_stiffened(box, precision, old.curvature))
        if box.extra:
            mean, variance = cov @ (old.shift @ rows), ((rows @ cov) * rows).sum(1) + 1 / FAR
            level, left = (
                rows @ mean,
                xp.maximum(1 - old.curvature * variance, MANY_ROUNDINGS * epsilon(cov)),
            )
            slope = old.shift - old.curvature * level
        else:  # the same, without the differences, which cancel under a sharp site
            level = mean = cov @ old.shift
            variance, left, slope = xp.diag(cov), (precision * cov).sum(1), precision @ mean
        cavity = xp.maximum(left, 1 / FAR) / variance
        centre, scale = level - slope / cavity, xp.sqrt(cavity)
        interval = between((low - centre) * scale, (high - centre) * scale)
        offset, shrinkage = interval.moments()
        z = interval.origin + offset
        curvature = cavity * xp.maximum(1 / shrinkage - 1, 0)
        shift = curvature * (centre + z / scale) + z * scale
        curvature = old.curvature + damping * (curvature - old.curvature)
        return SiteApproximation(curvature, old.shift + damping * (shift - old.shift), mean)

    rounds = POLYTOPE_ROUNDS if box.extra else ROUNDS * len(low).bit_length()
    dampings = np.linspace(*DAMPING, rounds, dtype=low.dtype)
    return fold(update, SiteApproximation(0 * low, 0 * low, 0 * box.low), dampings)


def _closing(rows: Array) -> Array:
    """The last variable that each row involves. Callers make exact the zeros that they mean."""
    return (
        namespace(rows)
        .where(rows != 0, np.arange(rows.shape[1], dtype=np.int32), 0)
        .max(1, keepdims=True)
    )


def _least_slant(box: Box, upper: Array) -> Array:
    """The least share of a constraint's spread that is due to its last variable."""
    xp = namespace(upper)
    rows, low, high = box.intervals()
    loadings = solve_upper(upper, rows.T).T
    last = xp.take_along_axis(abs(loadings), _closing(rows), 1)[:, 0]
    return xp.where((low > -FAR) | (high < FAR), last / xp.linalg.norm(loadings, axis=1), 1).min()


@or_numpy
@functools.partial(jax.jit, static_argnums=2)
def chance_inside(box: Box, key_data: Array, num_draws: int) -> Mean:
    xp = namespace(key_data)
    band = band_for(num_draws)
    n, extra, whitener = len(box.low), box.extra, inverse_root(box.correlation)
    precision, index = whitener.T @ whitener, np.arange(len(box.low), dtype=np.int32)
    sites = fit_sites(box, precision)
    curvature, mean = TEMPER * sites.curvature, sites.mean

    # Eliminating the later variables leaves each one's conditional: in `d = y - mean`, its log
    # density is `-d[j] (pull[j] + law[j, :j] @ d[:j] + law[j, j] d[j] / 2)`.
    upper = cholesky(_stiffened(box, precision, curvature)[::-1, ::-1])[::-1, ::-1]
    law, pull = precision - xp.triu(upper, 1) @ upper.T, precision @ mean
    if extra:
        level, ahead = extra.rows @ mean, extra.rows * (_closing(extra.rows) > index)
        law = law + ahead.T * curvature[n:] @ extra.rows
        pull = pull - (sites.shift[n:] - sites.curvature[n:] * level) @ ahead
        closes = (_closing(extra.rows) == index) & (extra.rows != 0)
        ends = extra.low - level, extra.high - level
    root = xp.sqrt(xp.maximum(xp.diag(law), FEW_ROUNDINGS * epsilon(law) * xp.diag(precision)))
    table = xp.stack([pull / root, (box.low - mean) * root, (box.high - mean) * root, 1 / root], 1)

    def draw(
        state: tuple[Array, Array], lean: Array, given: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], Array]:
        (log_weight, levels), (u, (offset, low, high, sd), *rest) = state, given
        if extra:
            column, here = (a[:, None] for a in rest)
            steep = xp.where(here, column, 1) * sd
            first, second = ((end[:, None] - levels) / steep for end in ends)
            lows = xp.where(here, xp.where(steep > 0, first, second), -FAR)
            highs = xp.where(here, xp.where(steep > 0, second, first), FAR)
            sides = xp.stack([lows, -highs], 1)
            own = xp.broadcast_to(xp.stack([low, -high])[:, None], (1, *sides.shape[1:]))
            low, high = soft_greatest(xp.concatenate([own, sides]), band)
            high = soft_maximum(-high, low, band)
            is_open = high - low > OPEN * epsilon(low) * (1 + abs(lean + offset))
            low, high = xp.where(is_open, low, -1), xp.where(is_open, high, 1)
            log_weight = xp.where(is_open, log_weight, -np.inf)
        lean = lean + offset
        z, log_density = draw_between(low + lean, high + lean, u)
        d = (z - lean) * sd
        return (log_weight - log_density, levels + column * d if extra else levels), d

    def weigh(uniforms: Array) -> Array:
        count = uniforms.shape[1]
        blank = xp.zeros((1 + (len(extra.low) if extra else 0), count), mean.dtype)
        given = uniforms, table, *((extra.rows.T, closes.T) if extra else ())
        (log_weight, _), d = in_sequence(
            draw, law / root[:, None], (blank[0], blank[1:]), given, count
        )
        z = whitener @ d
        return log_weight - (z * (z / 2 + centre[:, None])).sum(0)

    centre = whitener @ mean
    constant = (xp.log(xp.diag(whitener) / root) - centre**2 / 2 - LOG_ROOT_TWO_PI).sum()
    found = mean_weight(weigh, key_data, n, num_draws, mean.dtype)
    found = found._replace(log_value=found.log_value + constant)
    if not extra:
        return found
    slanted = _least_slant(*without_tangents((box, upper))) > LEAST_SLANT
    error = xp.hypot(found.error, BIAS * band**3)
    return Mean(found.log_value, error, xp.where(slanted, found.efficiency, 0))
