"""The chance of leaving a region that is seldom left (Owen, Maximov and Chertkov, 2019).

Draws inside the region would miss that event. Instead each draw is made beyond one limit, and
shares its weight with the other limits that it crosses. With `p_i` for the chance of crossing limit
`i`, and with shares that add up to one at every point outside the region,

    P(leaving) = sum_i p_i E[share of limit i | limit i is crossed].

No share exceeds one, so a rare event keeps a bounded relative error. The shares are smooth.
"""

import math
from typing import NamedTuple

import numpy as np

from jax_lin_ess._tuned.fusion import stage
from jax_lin_ess._tuned.polynomials import log, normal_quantile
from jax_lin_ess.formulas.arrays import Array, diagonal, epsilon, namespace
from jax_lin_ess.formulas.smooth import constant
from jax_lin_ess.formulas.truncated import FAR, log_mass, quantile
from jax_lin_ess.probability import scale
from jax_lin_ess.probability.lattice import LEAST_LOG, Integral, Points, Rule, mean_weight
from jax_lin_ess.probability.scale import Student, Tilted, log_scale_to_reach

DRAWS_A_LIMIT = 1024
LEAST_DRAWS = 4096
ENOUGH_DRAWS = 2**15
"""The effort, unless more was asked for. Up to 30 variables, 95% of the estimates of the chance of
leaving were within 2% of it."""

DEEPEST = 40
"""In standard deviations. The chance of crossing a limit that is farther out underflows."""

CHANCE_RATIO = 4
"""Draws are allotted by the chances, rounded to powers of this. So the estimate is smooth, but for
a few small steps."""

SHARPNESS = 4
"""A limit has half of its full claim once it is crossed by the typical excess over this."""


class Slabs(NamedTuple):
    """`low <= normals z <= high`, for a standard normal `z` and rows of unit length."""

    normals: Array  # (m, r)
    low: Array  # (m,)
    high: Array  # (m,)


def _claim(excess: Array, depth: Array) -> Array:
    """A limit's share is in proportion to this. `1 / (2 + depth)` is about a typical excess."""
    x = SHARPNESS * (2 + depth) * excess
    return x**3 / (1 + x**3)


def _allot(log_chances: Array, is_present: Array, size: int) -> Array:
    """For each of a lattice's points, the limit that it crosses. Each that is present gets one."""
    xp = namespace(log_chances)
    powers = xp.round((log_chances - log_chances.max()) / math.log(CHANCE_RATIO))
    totals = xp.where(is_present, CHANCE_RATIO**powers, 0).cumsum()
    spare = size - is_present.sum().astype(totals.dtype)
    ends = is_present.cumsum() + xp.round(spare * totals / totals[-1]).astype(np.int32)
    return (ends[:-1] <= xp.arange(size, dtype=np.int32)[:, None]).sum(1)


def _tilts(depths: Array, student: Student) -> Tilted:
    """For each limit. `P(Z > b s)` is at most `exp(-(b s)^2 / 2)`, so the weights are bounded."""
    xp = namespace(depths)
    log_depths = xp.log(depths.clip(1e-9)) + student.log_excess.ravel() - student.log_s
    centre = log_scale_to_reach(log_depths, student.df)
    return Tilted(centre, growth=student.df + 0 * centre, power=2 + 0 * centre)


class _Limits(NamedTuple):
    """The lower limits and then the upper ones, each as `normal z <= depth`."""

    normals: Array  # (2 m, r)
    depths: Array  # (2 m,)
    student: Student | None
    own: Array  # for each point of the lattice, the limit that it crosses
    log_factors: Array  # for each point, the size of the lattice over the points of its limit


def _depths_at(depths: Array, student: Student, log_s: Array) -> Array:
    """Of shape `(2 m, scales)`."""
    scaled = student.limits_at(depths.reshape(2, -1), log_s - student.log_s)
    return scaled.reshape(len(depths), -1).clip(-1, DEEPEST)


def _log_tail(depths: Array) -> Array:
    return log_mass(depths, namespace(depths).full_like(depths, FAR))


def _log_weights(limits: _Limits, points: Points) -> Array:
    xp, (normals, depths, student, own, log_factors) = namespace(limits), limits

    def of_each_shift(array: Array) -> Array:
        return xp.tile(array, len(points.shifts))

    # The first coordinate of the lattice is the point's number, which has chosen its limit.
    dimensions = normals.shape[1] + (2 if student is None else 4)
    uniforms = points.uniforms(xp.arange(1, dimensions, dtype=np.uint32), dimensions, depths.dtype)
    is_own = of_each_shift(xp.arange(len(depths))[:, None] == own)
    if student is None:
        depths = depths.clip(-1, DEEPEST)
        depth, log_chance = of_each_shift(depths[own]), of_each_shift(_log_tail(depths)[own])
        depths = depths[:, None]
    else:
        tilt = Tilted(*(of_each_shift(part[own]) for part in _tilts(depths, student)))
        (log_t, of_scale), uniforms = scale.draw(tilt, student.df, uniforms[:2]), uniforms[2:]
        depths = _depths_at(depths, student, tilt.centre + log_t)
        depth = xp.where(is_own, depths, 0).sum(0)
        log_chance = of_scale + _log_tail(depth)

    excess = quantile(
        depth, xp.zeros_like(depth), xp.full_like(depth, FAR), uniforms[0], two_sided=False
    )[0]
    normal, z = of_each_shift(normals[own].T), stage(normal_quantile(uniforms[1:]))
    z = z + normal * (depth + excess - (normal * z).sum(0))
    others = _claim(xp.where(is_own, 0, normals @ z - depths).clip(0), depths).sum(0)
    mine = _claim(xp.maximum(excess, epsilon(z) ** 0.5), depth)
    return of_each_shift(log_factors) + log_chance - log(1 + others / mine)


def _rough_log_chances(depths: Array, student: Student | None) -> Array:
    """They only allot the draws. Under a t, each is the integrand's height at its likeliest
    scale."""
    xp, of_scale = namespace(depths), 0 * depths
    if student is not None:
        centres = _tilts(depths, student).centre
        depths = diagonal(_depths_at(depths, student, centres))
        of_scale = -student.df / 2 * scale.exp_past_tangent(2 * centres)
    return xp.where(depths < DEEPEST, of_scale + _log_tail(depths.clip(-1, DEEPEST)), LEAST_LOG)


def chance_of_leaving(
    slabs: Slabs, student: Student | None, key: Array, num_draws: int
) -> Integral:
    """The mean must be inside or nearly so. The efficiency is zero if no limit is within reach."""
    xp, depths = namespace(slabs), namespace(slabs).concatenate([-slabs.low, slabs.high])
    num_draws = max(num_draws, int(np.clip(DRAWS_A_LIMIT * len(depths), LEAST_DRAWS, ENOUGH_DRAWS)))
    rule = Rule.of(num_draws, least_size=2 * len(depths))

    log_chances = _rough_log_chances(*constant((depths, student)))
    is_present = log_chances > LEAST_LOG
    own = _allot(log_chances, is_present | ~is_present.any(), rule.size)
    counts = (xp.arange(len(depths))[:, None] == own).sum(1).astype(depths.dtype)
    log_factors = xp.where(is_present[own], xp.log(rule.size / counts[own]), -np.inf)
    limits = _Limits(
        xp.concatenate([-slabs.normals, slabs.normals]), depths, student, own, log_factors
    )
    found = mean_weight(_log_weights, limits, rule, key)

    # Two limits may be crossed together, or apart, so seldom that no draw shows it.
    unseen = xp.exp((log_chances - constant(found.log_value)).clip(max=0)).sum() / num_draws
    return found._replace(error=xp.hypot(found.error, unseen))
