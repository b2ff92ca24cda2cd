"""Check a prepared problem against the user's own numbers.

Preparation passes through several changes of coordinates, and variances that are very far apart can
cost it all its digits. Nothing estimates that error in advance. Instead the result is put back into
the constraints as they were given, and a problem that fails is refused.
"""

import numpy as np

from jax_lin_ess.formulas.arrays import Array, epsilon, matvec, namespace, norm
from jax_lin_ess.formulas.frame import Frame
from jax_lin_ess.formulas.linalg import probes
from jax_lin_ess.formulas.problem import ABSENT, Problem, Structure
from jax_lin_ess.formulas.reduction import Standard
from jax_lin_ess.formulas.root import Root

TOLERANCE = 1e-2
"""In standard deviations of the constrained distribution."""

ROUNDINGS = 16
"""A sum may be off by this many roundings of its terms."""


def _position_error(eps: float) -> float:
    """The relative error that the origin may have. In float64, the solves of a large problem
    amplify its rounding to nearly 1e-11."""
    return max(ROUNDINGS * eps, 1e-11)


def variable_sd(root: Root, standard: Standard, frame: Frame) -> Array:
    """About the standard deviation of each variable. `frame` must be whitened.

    A free part counts with its prior's, which is an upper bound.
    """
    if standard.is_free is None:
        return norm(frame.basis)
    return norm(frame.basis) + namespace(frame).where(standard.is_free, root.sd, 0)


def keeps_constant(
    problem: Problem, root: Root, standard: Standard, frame: Frame, numbers: Array
) -> Array:
    """For each of these constraints, whether no coordinate of `frame` changes its slack."""
    xp = namespace(frame)
    rows = problem.rows(numbers)
    allowed = TOLERANCE * variable_sd(root, standard, frame)
    allowed = allowed + ROUNDINGS * root.angle[..., None] * root.sd
    return norm(rows @ (frame.basis @ probes(frame.basis))) <= matvec(xp.abs(rows), allowed)


def origin_size(problem: Problem, root: Root, standard: Standard, frame: Frame) -> Array:
    """For each entry of the origin, the size of which its error is a rounding.

    A small variable has the rounding of the solve that found them all. But that is not taken to
    exceed its own prior's scale. Two projections from the mean leave the square of a rounding.
    """
    xp = namespace(frame)
    largest = xp.abs(frame.point).max(-1, keepdims=True)
    from_others = xp.minimum(xp.abs(problem.mean) + root.sd, largest)
    from_mean = epsilon(largest) * xp.abs(problem.mean).max(-1, keepdims=True)
    return xp.abs(frame.point) + variable_sd(root, standard, frame) + from_others + from_mean


def _meets_equalities(
    problem: Problem, root: Root, standard: Standard, frame: Frame, eps: float
) -> Array:
    """Whether the origin does."""
    xp = namespace(frame)
    miss = xp.abs(problem.slacks(standard.equalities, frame.point))
    terms = matvec(xp.abs(standard.C), origin_size(problem, root, standard, frame))
    is_met = miss <= ROUNDINGS * _position_error(eps) * terms
    return (is_met | (standard.equalities == ABSENT)).all(-1)


def has_limits(
    problem: Problem, structure: Structure, frame: Frame, sd: Array, eps: float
) -> Array:
    """For each interval, whether its limits in `frame` are the user's slacks at the origin."""
    xp = namespace(frame)

    def agrees(numbers: Array, ratio: Array | float, distance: Array) -> Array:
        is_finite = distance < np.inf
        slack = xp.where(is_finite, ratio * problem.slacks(numbers, frame.point), 0)
        error = xp.abs(slack - frame.unit * xp.where(is_finite, distance, 0))
        terms = ratio * matvec(xp.abs(problem.rows(numbers)), xp.abs(frame.point) + sd)
        return error <= TOLERANCE * frame.unit + _position_error(eps) * (terms + xp.abs(slack))

    has_lower = agrees(structure.lower_sides, 1.0, -frame.low)
    if not frame.num_two_sided:
        return has_lower
    return has_lower & agrees(structure.upper_sides, structure.ratio, frame.high)


def is_faithful(
    problem: Problem, root: Root, structure: Structure, standard: Standard, frame: Frame, eps: float
) -> Array:
    """Whether the whitened `frame` describes the constraints that the `structure` lists.

    Its rows and its limits must be the user's, and it must keep the equalities. `eps` is the
    machine epsilon of the coarsest float type that it has been through. Whether a constant row
    holds is left to `membership.origin_is_inside`.
    """
    xp = namespace(frame)
    sd, sides = variable_sd(root, standard, frame), structure.lower_sides
    rows = problem.rows(sides)
    terms = matvec(xp.abs(rows), sd)
    is_used = frame.unit > 0

    steps = probes(frame.basis)
    row_error = norm(rows @ (frame.basis @ steps) - frame.unit[..., None] * (frame.G @ steps))
    has_row = row_error <= TOLERANCE * frame.unit + ROUNDINGS * eps * terms

    is_constant = keeps_constant(problem, root, standard, frame, sides)
    intervals = xp.where(
        is_used, has_row & has_limits(problem, structure, frame, sd, eps), is_constant
    )
    equalities = keeps_constant(problem, root, standard, frame, structure.equalities)
    return (
        intervals.all(-1)
        & equalities.all(-1)
        & _meets_equalities(problem, root, standard, frame, eps)
    )


def is_resolved(
    problem: Problem, root: Root, structure: Structure, standard: Standard, frame: Frame
) -> Array:
    """Whether every row varies by more than the rounding of what its terms vary by.

    Otherwise the rounding of the row's entries would decide how it lies to the other rows.
    """
    xp = namespace(frame)
    terms = matvec(xp.abs(problem.rows(structure.lower_sides)), variable_sd(root, standard, frame))
    return ((frame.unit == 0) | (frame.unit >= ROUNDINGS * epsilon(terms) * terms)).all(-1)


def is_clearly_inside(
    problem: Problem, structure: Structure, frame: Frame, x: Array, error: Array
) -> Array:
    """Whether `x` meets every interval by more than a relative `error` in the terms could explain.

    That proves that the inequalities force no equality. `frame` must be whitened.
    """
    xp = namespace(frame)
    sides = structure.lower_sides, structure.upper_sides
    size = xp.abs(x) + norm(frame.basis)
    is_clear = [
        (problem.slacks(side, x) > error[..., None] * matvec(xp.abs(problem.rows(side)), size))
        | (side == ABSENT)
        for side in sides
    ]
    return xp.where(frame.unit > 0, is_clear[0] & is_clear[1], True).all(-1)
