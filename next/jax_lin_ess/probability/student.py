"""Boxes under Student's t, as mixtures of normal ones over the scale `s` of `scale.py`.

Up to three variables, that is a sum over the fixed nodes of `nodes.py`. With more, the scale is one
more coordinate of the lattice.
"""

import math

import jax
import numpy as np

from jax_lin_ess.formulas.arrays import Array, epsilon, namespace
from jax_lin_ess.formulas.smooth import constant
from jax_lin_ess.formulas.truncated import FAR
from jax_lin_ess.probability import scale
from jax_lin_ess.probability.boxes import (
    Boxes,
    as_small_box,
    by_lattice,
    by_quadrature,
    within_reach,
)
from jax_lin_ess.probability.control import map_items, only_if
from jax_lin_ess.probability.integral import Method
from jax_lin_ess.probability.lattice import LEAST_LOG, Integral
from jax_lin_ess.probability.lengths import Intervals, Length
from jax_lin_ess.probability.nodes import nodes
from jax_lin_ess.probability.quadrature import MOST_VARIABLES, multipliers
from jax_lin_ess.probability.scale import Student, log_scale_to_reach

SELDOM_LEFT = 0.9
"""If a bound on the chance of leaving the box is under this, that chance is what is summed."""

CONVERGED = 100
HEAVY = 10
"""Every other node makes a coarser rule. On random boxes, the error is under the first of these
times the square of that rule's. Under a `df` of the second it may be more, since limits of all
sizes then count."""


def _depths(intervals: Intervals) -> Length:
    """How far each limit is from the mean, of shape `(members, 2 n)`. It is negative if the mean is
    beyond that limit."""
    xp, (low, high, _) = namespace(intervals), intervals
    return Length(
        xp.concatenate([-low.value, high.value], 1),
        xp.concatenate([low.log_size, high.log_size], 1),
    )


def _first_scale(depths: Length, df: Array) -> Array:
    """The `log s` that brings the farthest interval within reach.

    Its distance is taken as an 8-norm, which unlike the greatest has no kink where two are equal.
    """
    xp = namespace(depths)
    logs = xp.where(depths.value < 0, depths.log_size, -100).clip(-100)
    greatest = constant(logs).max(1, keepdims=True)
    log_distance = greatest[:, 0] + xp.log(xp.exp(8 * (logs - greatest)).sum(1)) / 8
    return log_scale_to_reach(log_distance, xp.maximum(df, 1))


def _scaled(intervals: Intervals, log_s: Array) -> Intervals:
    return intervals.times(namespace(log_s).exp(log_s), log_s)


def _log_distance(boxes: Boxes, df: Array) -> Array:
    """Of the Mahalanobis distance from the mean to the box."""
    xp, log_s = namespace(boxes), _first_scale(_depths(boxes.intervals), df)
    low, high, _ = map(within_reach, _scaled(boxes.intervals, log_s[:, None]))
    found = xp.stack(multipliers(as_small_box(low, high, boxes.rho)), 1)
    square = xp.einsum("ki,kij,kj->k", found, boxes.rho, found)
    return xp.log(xp.maximum(square, 1e-30)) / 2 - log_s


def _at_nodes(boxes: Boxes, centre: Array, x: Array, is_wanted: Array) -> Integral:
    """The normal's boxes at the log scales `centre + x`, of shape `(members, nodes)`."""
    xp, reach = namespace(boxes), -math.log(epsilon(x))

    def scaled(length: Length, x: Array) -> Length:
        # A length stops shrinking at one rounding of one, or of its size at the centre if that is
        # less. Any nearer to zero, it would leave the probability as it is.
        size = constant(length.log_size)
        least = xp.minimum(centre[:, None], xp.where(size < np.inf, -size, 0)) - reach
        log_s = xp.maximum((centre + xp.minimum(x, reach))[:, None], least)
        return length.times(xp.exp(log_s), log_s)

    def at_node(node: tuple[Array, Array]) -> Integral:
        def integrate() -> Integral:
            intervals = Intervals(*(scaled(length, node[0]) for length in boxes.intervals))
            return by_quadrature(intervals.opened(~node[1][:, None]), boxes.rho, boxes.factor)

        return only_if(node[1].any(), integrate, Integral(*[0 * centre] * 3))

    return jax.tree.map(xp.transpose, map_items(at_node, (x.T, is_wanted.T)))


def _by_nodes(boxes: Boxes, df: Array) -> Integral:
    xp, n, (fixed, nu) = namespace(boxes), boxes.rho.shape[-1], constant((boxes, df))
    # The rule's error is `exp(-digits)`. One variable is cheap enough to get all of float64.
    digits = 45 if n == 1 and df.dtype == np.float64 else 20
    depths = _depths(fixed.intervals)

    # A limit at the depth b is crossed with a chance of at most (1 + b^2 / df)^(-df / 2) / 2.
    bounds = xp.exp(nu[:, None] * log_scale_to_reach(depths.log_size, nu[:, None])) / 2
    is_seldom_left = xp.where(depths.value > 0, bounds, 1).sum(1) < SELDOM_LEFT
    has_limit = xp.any(depths.log_size < np.inf, 1)
    log_distance = xp.where(is_seldom_left, depths.log_size.min(1), _log_distance(fixed, nu))
    log_distance = xp.where(has_limit, log_distance, 0)

    # Few degrees of freedom leave the peak flat on its left. Its right edge is then the centre.
    centre = log_scale_to_reach(log_distance, xp.maximum(nu, 1))
    x, log_weights = nodes(nu, n, centre[:, None] + depths.log_size, digits)

    # The normal's chance falls about as exp(-(distance s)^2 / 2), and grows no faster than s^n.
    near, inward = xp.minimum(x, 30), xp.exp(2 * (log_distance + centre))[:, None]
    of_prior = nu * xp.exp(2 * centre)
    envelope = (nu - of_prior)[:, None] * near - of_prior[:, None] * scale.exp_past_tangent(
        2 * near
    ) / 2
    envelope = envelope - inward * xp.expm1(2 * near) / 2 + n * near.clip(0) + log_weights
    is_wanted = (envelope > envelope.max(1, keepdims=True) - digits - 2 * n) & has_limit[:, None]

    logs, errors, efficiencies = _at_nodes(boxes, centre, x, is_wanted)
    log_weights = log_weights + scale.log_density(
        centre[:, None] + xp.where(is_wanted, x, 0), df[:, None]
    )
    is_complement = is_seldom_left[:, None]
    log_terms = xp.where(is_wanted, log_weights + xp.where(is_complement, 0, logs), -np.inf)
    peak = xp.maximum(constant(log_terms).max(1), LEAST_LOG)
    weights = xp.exp(log_terms - peak[:, None])
    terms = weights * xp.where(is_complement, -xp.expm1(logs), 1)
    total, unit = terms.sum(1), xp.exp(xp.where(is_seldom_left, peak, 0))
    leaving = xp.where(is_seldom_left, unit * total, 0)
    value = xp.where(
        is_seldom_left, xp.log1p(-leaving), peak + xp.log(xp.where(is_seldom_left, 1, total))
    )

    weights, terms, total, leaving = constant((weights, terms, total, leaving))
    coarse = abs(terms[:, ::2].sum(1) - terms[:, 1::2].sum(1)) / xp.where(total > 0, total, 1)
    of_rule = coarse * xp.minimum(CONVERGED * (1 + (HEAVY / nu) ** 2) * coarse, 1) + math.exp(
        -digits
    )
    of_boxes = (xp.where(is_complement, weights - terms, weights) * errors).sum(1)
    error = (of_rule * total + of_boxes) * xp.where(is_seldom_left, unit / (1 - leaving), 1 / total)
    is_possible = is_seldom_left | (terms * efficiencies != 0).any(1)
    # If the leftmost node still matters, a tail was cut off, and the error is unknown.
    return Integral(value, xp.where(is_wanted[:, 0], np.inf, error), is_possible.astype(df.dtype))


def _by_lattice(method: Method, boxes: Boxes, df: Array) -> Integral:
    xp, log_s = namespace(boxes), _first_scale(_depths(boxes.intervals), df)
    low, high, width = _scaled(boxes.intervals, log_s[:, None])

    # A limit that is out of reach at this scale is within it at a smaller one.
    def cut(end: Length) -> tuple[Length, Array]:
        is_cut = (end.log_size > math.log(FAR / 2)) & (end.log_size < np.inf)
        value = xp.where(is_cut, xp.sign(constant(end.value)) * (FAR / 2), end.value)
        return end._replace(value=value), xp.where(is_cut, end.log_size - math.log(FAR / 2), 0)

    (low, of_low), (high, of_high) = cut(low), cut(high)
    limits = None if boxes.limits is None else boxes.limits * xp.exp(constant(log_s))[:, None, None]
    student = Student(df, log_s, xp.stack([of_low, of_high], 1))
    return by_lattice(
        method, boxes._replace(intervals=Intervals(low, high, width), limits=limits), student
    )


def log_student_boxes(method: Method, boxes: Boxes, df: Array) -> Integral:
    """`df` is positive and finite, and has an entry for each box."""
    if boxes.rho.shape[-1] <= MOST_VARIABLES:
        return _by_nodes(boxes, df)
    return _by_lattice(method, boxes, df)
