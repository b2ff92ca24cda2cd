"""The probabilities of a batch of boxes, under normals with zero means and unit variances."""

import itertools
from typing import NamedTuple

import numpy as np

from jax_lin_ess.formulas.arrays import Array, diagonal, epsilon, identity, namespace, norm, vecmat
from jax_lin_ess.formulas.linalg import cholesky_upper
from jax_lin_ess.formulas.propagation import Integrand
from jax_lin_ess.formulas.smooth import constant
from jax_lin_ess.formulas.truncated import FAR
from jax_lin_ess.probability.adaptive import tolerance
from jax_lin_ess.probability.correlation import Factor
from jax_lin_ess.probability.integral import Method, Task
from jax_lin_ess.probability.lattice import Integral
from jax_lin_ess.probability.lengths import Intervals, Length
from jax_lin_ess.probability.near_one import Slabs
from jax_lin_ess.probability.plackett import log_small_box
from jax_lin_ess.probability.polytopes import Polytopes, log_probability
from jax_lin_ess.probability.quadrature import MOST_VARIABLES, SmallBox, rare
from jax_lin_ess.probability.scale import Student
from jax_lin_ess.probability.tails import slopes_in_tails

LEAST_WIDTH = 8
"""Of a side, in roundings of its ends."""


class Boxes(NamedTuple):
    """The first axis of every array runs over the boxes."""

    intervals: Intervals  # in standard deviations; none is empty
    rho: Array  # the correlation matrices
    factor: Factor
    keys: Array
    limits: Array | None  # as for `tails.slopes_in_tails`


def within_reach(length: Length) -> Array:
    """The value, with `FAR` for all that is farther."""
    xp, value = namespace(length), length.value
    return xp.where(xp.abs(value) < FAR, value, xp.sign(constant(value)) * FAR)


def widened(intervals: Intervals, rho: Array, factor: Factor) -> tuple[Array, Array, Integral]:
    """Return the limits of boxes with no very thin side, and what to add to their results.

    A difference across a thin side would cancel. But the density is flat across it, so the
    probability is in proportion to its width. The density bends on the scale of the variable's
    standard deviation given all the others, which is one over the length of its row of the
    whitening, or on a shorter one in a tail. Widening to `eps^(1/4)` of that scale has a relative
    bias of `sqrt(eps) / 24`.

    Under a singular correlation that scale may be zero, though the other limits are far apart. So
    a side is at least `sqrt(eps)` wide, unless the sides that are so thin determine each other.
    """
    xp, (low, high, width) = namespace(intervals), map(within_reach, intervals)
    eps, nearest = epsilon(low), constant(xp.clip(0 * low, low, high))
    whitening = factor.eigenvectors / xp.sqrt(factor.eigenvalues + eps**2)[:, None]
    distance = norm(vecmat(nearest, whitening))[:, None]
    least = eps**0.25 / (norm(whitening) * (1 + distance))
    least = xp.maximum(least, eps * xp.maximum(LEAST_WIDTH * abs(nearest), eps))
    if low.shape[1] > MOST_VARIABLES:  # quadrature has the digits without this
        is_hair = width < eps**0.5
        among_hairs = xp.where(is_hair[:, None] & is_hair[..., None], constant(rho), identity(rho))
        are_independent = diagonal(cholesky_upper(among_hairs)).min(1, keepdims=True) > eps**0.25
        least = xp.maximum(least, are_independent * eps**0.5 / (1 + abs(nearest)))

    is_thin, middle = width < least, (low + high) / 2
    low, high = (
        xp.where(is_thin, middle - least / 2, low),
        xp.where(is_thin, middle + least / 2, high),
    )
    log_ratios = xp.where(is_thin, intervals.width.log_size - xp.log(constant(high - low)), 0)
    bias = is_thin.sum(1).astype(low.dtype) * eps**0.5 / 24
    return low, high, Integral(log_ratios.sum(1), bias, efficiency=0 * bias)


def _is_impossible(low: Array, high: Array, rho: Array, factor: Factor) -> Array:
    """Whether a combination of up to three variables is surely zero, and cannot be so in the box.

    The candidates are the last eigenvector, and each variable's residual on each other one.
    """
    xp, eps, eye = namespace(low), epsilon(low), np.eye(low.shape[1], dtype=low.dtype)
    first, second = np.triu_indices(len(eye), 1)
    residuals = eye[first] - rho[:, first, second, None] * eye[second]
    weights = xp.concatenate([residuals, factor.eigenvectors[:, None, :, -1]], 1)
    is_zero = (weights @ rho * weights).sum(-1) <= 4 * eps
    weights = xp.where(abs(weights) > eps**0.5, weights, 0)
    ends = weights * low[:, None], weights * high[:, None]
    is_missed = (xp.minimum(*ends).sum(-1) >= 0) | (xp.maximum(*ends).sum(-1) <= 0)
    return (is_zero & is_missed).any(-1)


def as_small_box(low: Array, high: Array, rho: Array) -> SmallBox:
    pairs = itertools.combinations(range(low.shape[1]), 2)
    return SmallBox(tuple(low.T), tuple(high.T), tuple(rho[:, i, j] for i, j in pairs))


def by_quadrature(intervals: Intervals, rho: Array, factor: Factor) -> Integral:
    xp, (low, high, extra) = namespace(intervals), widened(intervals, rho, factor)
    n = low.shape[1]
    value = log_small_box(as_small_box(low, high, rho))
    # The error is about a tenth of the tolerance at most. Near one it is the chance of leaving that
    # has the relative error of the quadrature.
    size = xp.abs(constant(value))
    error = (n > 1) * tolerance(low) / 10 * xp.where(size < rare(low) / n, size, 1)
    is_possible = ~_is_impossible(*constant((low, high, rho)), factor) & (value > -np.inf)
    return Integral(
        value + extra.log_value,
        error + extra.error,
        xp.where(is_possible | xp.isnan(value), 1, 0 * error),
    )


def by_lattice(method: Method, boxes: Boxes, student: Student | None) -> Integral:
    """Each box is a polytope in the standard normal `z` of `x = root z`."""
    xp, root = namespace(boxes), boxes.factor.root
    low, high, extra = widened(boxes.intervals, boxes.rho, boxes.factor)
    zeros = xp.zeros_like(low)
    is_crowded = ((low > -FAR) | (high < FAR)).sum(1) > (boxes.factor.eigenvalues > 0).sum(1)
    integrand = Integrand(identity(root), zeros, root, low, high)
    task = Task(integrand, (zeros, zeros), is_crowded, boxes.keys, student)
    polytopes = Polytopes(
        task, Slabs(root, low, high), log_whole=zeros[:, 0], slabs_per_unit=zeros + 1
    )
    found = log_probability(method, polytopes)
    in_tails = slopes_in_tails(method, polytopes, boxes.limits)
    return Integral(
        found.log_value + extra.log_value + in_tails, found.error + extra.error, found.efficiency
    )


def log_boxes(method: Method, boxes: Boxes) -> Integral:
    """The efficiency is zero if the probability is."""
    if boxes.rho.shape[-1] <= MOST_VARIABLES:
        return by_quadrature(boxes.intervals, boxes.rho, boxes.factor)
    return by_lattice(method, boxes, student=None)
