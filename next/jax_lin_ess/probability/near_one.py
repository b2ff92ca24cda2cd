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
from jax_lin_ess.probability.lattice import Integral, Points, Rule, mean_weight
from jax_lin_ess.probability.scale import Student, Tilted, log_scale_to_reach

DRAWS_A_LIMIT = 1024
LEAST_DRAWS = 4096
ENOUGH_DRAWS = 2**15
"""The effort, unless more was asked for. It keeps the chance of leaving within 2%."""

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


def chance_of_leaving(
    slabs: Slabs, student: Student | None, key: Array, num_draws: int
) -> Integral:
    """The mean must be inside or nearly so. The efficiency is zero if no limit is within reach."""
    xp, (m, r) = namespace(slabs), slabs.normals.shape
    normals, given = (
        xp.concatenate([-slabs.normals, slabs.normals]),
        xp.stack([-slabs.low, slabs.high]),
    )

    def depths_at(log_s: Array) -> Array:
        """Of shape `(2 m, scales)`."""
        scaled = given if student is None else student.limits_at(given, log_s - student.log_s)
        return scaled.reshape(2 * m, -1).clip(-1, DEEPEST)

    # Under a t, each limit is judged at the scale at which it is likeliest to be crossed.
    tilts = None if student is None else _tilts(given.ravel(), student)
    depths = depths_at(given)[:, 0] if tilts is None else diagonal(depths_at(tilts.centre))
    log_chances = log_mass(depths, xp.full_like(depths, FAR))
    if student is not None and tilts is not None:
        log_chances = log_chances - student.df / 2 * scale.exp_past_tangent(2 * tilts.centre)
    is_present = depths < DEEPEST

    num_draws = max(num_draws, int(np.clip(DRAWS_A_LIMIT * 2 * m, LEAST_DRAWS, ENOUGH_DRAWS)))
    rule = Rule.of(num_draws, least_size=4 * m)
    own = _allot(constant(log_chances), is_present | ~is_present.any(), rule.size)
    is_own = xp.arange(2 * m)[:, None] == own
    counts = is_own.sum(1).astype(depths.dtype)
    log_factors = xp.where(is_present[own], xp.log(rule.size / counts[own]), -np.inf)

    def log_weights(points: Points) -> Array:
        # The first coordinate of the lattice is the point's number, which has chosen its limit.
        dimensions = r + (2 if student is None else 4)
        uniforms = points.uniforms(
            xp.arange(1, dimensions, dtype=np.uint32), dimensions, depths.dtype
        )

        def of_each(array: Array) -> Array:
            return xp.tile(array, len(points.shifts))

        all_depths, depth, log_chance = (
            depths[:, None],
            of_each(depths[own]),
            of_each(log_chances[own]),
        )
        if student is not None and tilts is not None:
            tilt = Tilted(*(of_each(part[own]) for part in tilts))
            (log_t, of_scale), uniforms = scale.draw(tilt, student.df, uniforms[:2]), uniforms[2:]
            all_depths = depths_at(tilt.centre + log_t)
            depth = xp.where(of_each(is_own), all_depths, 0).sum(0)
            log_chance = of_scale + log_mass(depth, FAR + 0 * depth)

        excess = quantile(depth, 0 * depth, FAR + 0 * depth, uniforms[0], two_sided=False)[0]
        normal, z = of_each(normals[own].T), stage(normal_quantile(uniforms[1:]))
        z = z + normal * (depth + excess - (normal * z).sum(0))
        excesses = xp.where(of_each(is_own), 0, normals @ z - all_depths).clip(0)
        others = _claim(excesses, all_depths).sum(0)
        mine = _claim(xp.maximum(excess, epsilon(z) ** 0.5), depth)
        return of_each(log_factors) + log_chance - log(1 + others / mine)

    found = mean_weight(log_weights, rule, key, width=2 * m)
    # Two limits may be crossed together, or apart, so seldom that no draw shows it.
    unseen = xp.exp(constant(log_chances - found.log_value).clip(max=0)).sum() / num_draws
    return found._replace(error=xp.hypot(found.error, unseen))
