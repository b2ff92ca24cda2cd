"""The probabilities of a batch of boxes, under normals with zero means and unit variances."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jax_lin_ess.formulas.arrays import Array, epsilon, identity, namespace, norm, vecmat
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
    return xp.where(abs(value) < FAR, value, xp.sign(constant(value)) * FAR)


def widened(intervals: Intervals, factor: Factor, roundings: int) -> tuple[Array, Array, Array]:
    """Return the limits of boxes with no very thin side, and what to add to their log probability.

    A difference across a thin side would cancel. But the density is flat across it, so the
    probability is in proportion to its width. The scale on which the density bends is the
    variable's standard deviation given all the others, or less in a tail. A side is at least so
    many `roundings` of its ends wide in any case.
    """
    xp, (low, high, width) = namespace(intervals), map(within_reach, intervals)
    eps, nearest = epsilon(low), constant(xp.clip(0 * low, low, high))
    whitening = factor.eigenvectors / xp.sqrt(factor.eigenvalues + eps**2)[:, None]
    distance = norm(vecmat(nearest, whitening))[:, None]
    least = eps**0.25 / (norm(whitening) * (1 + distance))
    least = xp.maximum(least, eps * xp.maximum(roundings * abs(nearest), eps))

    is_thin, middle = width < least, (low + high) / 2
    low, high = (
        xp.where(is_thin, middle - least / 2, low),
        xp.where(is_thin, middle + least / 2, high),
    )
    log_ratios = intervals.width.log_size - xp.log(constant(high - low))
    return low, high, xp.where(is_thin, log_ratios, 0).sum(1)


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
    xp, (low, high, log_ratio) = namespace(intervals), widened(intervals, factor, roundings=8)
    n = low.shape[1]
    value = log_small_box(as_small_box(low, high, rho))
    # Near one it is the chance of leaving that has the relative error of the quadrature.
    size = abs(constant(value))
    error = (n > 1) * tolerance(low) / 10 * xp.where(size < rare(low) / n, size, 1)
    is_possible = ~_is_impossible(*constant((low, high, rho)), factor) & (value > -np.inf)
    return Integral(value + log_ratio, error, xp.where(is_possible | xp.isnan(value), 1, 0 * error))


def by_lattice(method: Method, boxes: Boxes, student: Student | None) -> Integral:
    """Each box is a polytope in the standard normal `z` of `x = root z`."""
    xp, root = namespace(boxes), boxes.factor.root
    low, high, log_ratio = widened(boxes.intervals, boxes.factor, math.ceil(epsilon(root) ** -0.5))
    zeros = xp.zeros_like(low)
    is_crowded = ((low > -FAR) | (high < FAR)).sum(1) > (boxes.factor.eigenvalues > 0).sum(1)
    integrand = Integrand(identity(root), zeros, root, low, high)
    task = Task(integrand, (zeros, zeros), is_crowded, boxes.keys, student)
    polytopes = Polytopes(
        task, Slabs(root, low, high), log_whole=zeros[:, 0], slabs_per_unit=zeros + 1
    )
    found = log_probability(method, polytopes)
    in_tails = slopes_in_tails(method, polytopes, boxes.limits)
    return found._replace(log_value=found.log_value + log_ratio + in_tails)


def log_boxes(method: Method, boxes: Boxes) -> Integral:
    """The efficiency is zero if the probability is."""
    if boxes.rho.shape[-1] <= MOST_VARIABLES:
        return by_quadrature(boxes.intervals, boxes.rho, boxes.factor)
    return by_lattice(method, boxes, student=None)
