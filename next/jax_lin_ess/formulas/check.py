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
    """The relative error that the origin may have. Solves have amplified its rounding."""
    return max(ROUNDINGS * eps, 1e-11)


def spread(root: Root, standard: Standard, frame: Frame) -> Array:
    """About the standard deviation of each variable. `frame` must be whitened."""
    if standard.is_free is None:
        return norm(frame.basis)
    return norm(frame.basis) + namespace(frame).where(standard.is_free, root.sd, 0)


def keeps_constant(
    problem: Problem, root: Root, standard: Standard, frame: Frame, numbers: Array
) -> Array:
    """For each of these constraints, whether no coordinate of `frame` changes its slack."""
    rows = problem.rows(numbers)
    allowed = (
        TOLERANCE * spread(root, standard, frame) + ROUNDINGS * root.angle[..., None] * root.sd
    )
    return norm(rows @ (frame.basis @ probes(frame.basis))) <= matvec(abs(rows), allowed)


def origin_size(problem: Problem, root: Root, standard: Standard, frame: Frame) -> Array:
    """For each entry of the origin, the size of which its error is a rounding.

    A small variable has the rounding of the solve that found them all. But that is not taken to
    exceed its own prior's scale.
    """
    largest = abs(frame.point).max(-1, keepdims=True)
    from_others = namespace(frame).minimum(abs(problem.mean) + root.sd, largest)
    return abs(frame.point) + spread(root, standard, frame) + from_others


def _meets_equalities(
    problem: Problem, root: Root, standard: Standard, frame: Frame, eps: float
) -> Array:
    """Whether the origin does."""
    miss = abs(problem.slacks(standard.equalities, frame.point))
    terms = matvec(abs(standard.C), origin_size(problem, root, standard, frame))
    is_met = miss <= ROUNDINGS * _position_error(eps) * terms
    return (is_met | (standard.equalities == ABSENT)).all(-1)


def is_faithful(
    problem: Problem, root: Root, structure: Structure, standard: Standard, frame: Frame, eps: float
) -> Array:
    """Whether the whitened `frame` describes the constraints that the `structure` lists.

    Its rows and its limits must be the user's, and it must keep the equalities. `eps` is the
    machine epsilon of the coarsest float type that it has been through.
    """
    xp = namespace(frame)
    sd, sides = spread(root, standard, frame), structure.lower_sides
    rows = problem.rows(sides)
    terms = matvec(abs(rows), sd)
    is_used = frame.unit > 0

    steps = probes(frame.basis)
    row_error = norm(rows @ (frame.basis @ steps) - frame.unit[..., None] * (frame.G @ steps))
    has_row = row_error <= TOLERANCE * frame.unit + ROUNDINGS * eps * terms

    is_finite = frame.low > -np.inf
    slack = xp.where(is_finite, problem.slacks(sides, frame.point), 0)
    slack_error = abs(slack + frame.unit * xp.where(is_finite, frame.low, 0))
    size = matvec(abs(rows), abs(frame.point) + sd) + abs(slack)
    has_limit = slack_error <= TOLERANCE * frame.unit + _position_error(eps) * size

    is_constant = keeps_constant(problem, root, standard, frame, sides)
    intervals = xp.where(is_used, has_row & has_limit, is_constant)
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
    terms = matvec(abs(problem.rows(structure.lower_sides)), spread(root, standard, frame))
    return ((frame.unit == 0) | (frame.unit >= ROUNDINGS * epsilon(terms) * terms)).all(-1)


def is_clearly_inside(
    problem: Problem, structure: Structure, frame: Frame, x: Array, error: Array
) -> Array:
    """Whether `x` meets every interval by more than a relative `error` in the terms could explain.

    That proves that the inequalities force no equality. `frame` must be whitened.
    """
    xp = namespace(frame)
    sides = structure.lower_sides, structure.upper_sides
    size = abs(x) + norm(frame.basis)
    is_clear = [
        (problem.slacks(side, x) > error[..., None] * matvec(abs(problem.rows(side)), size))
        | (side == ABSENT)
        for side in sides
    ]
    return xp.where(frame.unit > 0, is_clear[0] & is_clear[1], True).all(-1)
