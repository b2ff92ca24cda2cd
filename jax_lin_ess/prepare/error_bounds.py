"""Check a reduction in the user's own numbers.

`reduction.py` measures in standard deviations. A variance far from the others then hides a
coefficient, and a wide prior or a far mean hides an offset. These checks see both.
"""

import numpy as np

from jax_lin_ess._numerics.arrays import (
    FEW_ROUNDINGS,
    MANY_ROUNDINGS,
    MARGIN,
    Array,
    epsilon,
    namespace,
    reciprocal,
)
from jax_lin_ess._numerics.linalg import identity, matvec, norm
from jax_lin_ess.prepare.factor import Factor
from jax_lin_ess.prepare.problem import Problem
from jax_lin_ess.prepare.reduction import Plane, ReducedConstraints, arithmetic_error
from jax_lin_ess.prepare.rounding import FLOAT32_ROUNDING, Rounding

CANCELLATION = 64
"""An offset computed as `-A @ point` may be this many times smaller than the terms of that sum.
float32 has too few digits to allow for all of that, and takes the size of the point from bounds."""

INFINITE = 1e15
"""A bound this large stands for infinity, and says nothing of the size of a point."""

NO_GAP = 100
"""An error in the support of this many roundings shows that the least eigenvalue kept is near those
cut."""

FEW_DIGITS = 64
"""A slack under this many roundings is known to no better than 2%."""

HOST_DIGITS = 0.75, 0.85
"""Powers of `epsilon`. On the host a slack keeps a quarter of its digits beside the distance from
the mean, and a few beside the drift of the plane, which is a pessimistic bound."""


def free_variables(factor: Factor) -> Array:
    """Those that can change alone without leaving the support."""
    sd = norm(factor.root)
    along = (factor.root @ factor.inverse) * reciprocal(sd)[..., None] * sd[..., None, :]
    alone = (
        norm((identity(along) - along).mT)
        <= MARGIN * arithmetic_error(sd) + factor.support_error[..., None]
    )
    return alone | ~factor.singular[..., None]


def offset_errors(problem: Problem, factor: Factor, rounding: Rounding) -> tuple[Array, Array]:
    """For each constraint, the rounding of its offset, and the most that may be forgiven it.

    A bound is taken as written. Another offset may have been computed at some point, whose size is
    taken to be one that both the constraints and the prior allow. That can excuse a conflict, but
    never makes a region flat.
    """
    xp, (rows, offsets) = namespace(problem.mean), problem.constraints()
    rows, size = abs(rows), xp.where(xp.isfinite(offsets), abs(offsets), 0)
    error, several = max(rounding.constraints, epsilon(rows)), (rows > 0).sum(-1) > 1
    ends = xp.where(several, size * (CANCELLATION if error < FLOAT32_ROUNDING else 0), size)
    ends = xp.where(size < INFINITE * rows.max(-1), ends, 0)
    reach = (ends[..., None] * reciprocal(rows)).max(-2, initial=0)
    prior = xp.where(factor.flat[..., None], np.inf, abs(problem.mean) + norm(factor.root))
    of_mean = matvec(rows, xp.where(free_variables(factor), 0, abs(problem.mean)))
    own = (
        error * size * xp.where(several, CANCELLATION / MARGIN, 1)
        + max(rounding.mean, error) * of_mean
    )
    return MARGIN * own, MARGIN * (own + error * several * matvec(rows, xp.minimum(prior, reach)))


def _least_terms(rows: Array, sd: Array) -> Array:
    xp, terms = namespace(rows), abs(rows) * sd[..., None, :]
    return xp.where(terms > 0, terms, terms.max(-1, keepdims=True)).min(-1)


def inconsistent_rows(
    mean: Array,
    factor: Factor,
    plane: Plane,
    equalities: tuple[Array, Array],
    inequalities: tuple[Array, Array],
    constant: Array,
    errors: Array,
    rounding: Rounding,
) -> tuple[Array, Array]:
    """Of the equalities and then the inequalities: those whose coefficients contradict the plane,
    and those taken to hold on all of it, as the `constant` inequalities are, that do not."""
    xp, (C, d), (A, b), sd = namespace(mean), equalities, inequalities, norm(factor.root)
    rows, offsets = xp.concatenate([C, A], -2), xp.concatenate([d, xp.nan_to_num(b)], -1)
    fixed, free = xp.concatenate([d == d, constant], -1), free_variables(factor)
    equal, support_error = xp.arange(rows.shape[-2]) < d.shape[-1], factor.support_error[..., None]
    loose = (
        epsilon(mean) ** 0.5 + MANY_ROUNDINGS * rounding.constraints + FEW_ROUNDINGS * support_error
    )

    # Each such row is a combination of the equalities, column by column.
    weights, size = rows @ plane.gain, norm(C * sd[..., None, :])
    largest = (abs(C) * reciprocal(size)[..., None]).max(-2, keepdims=True, initial=0)
    terms = abs(rows) + matvec(abs(weights), size)[..., None] * largest
    missed = (abs(rows - weights @ C) > loose[..., None] * terms) & free[..., None, :]
    slides = norm(C @ plane.W) > loose * (matvec(abs(C), norm(plane.W)) + _least_terms(C, sd))

    # The mean and the variances have no part in this point, where the support lets them be.
    origin = xp.where(free, 0, mean)
    point = origin - matvec(plane.gain, matvec(C, origin) + d)
    point = point - matvec(plane.gain, matvec(C, point) + d)
    step = point - origin
    spill = xp.minimum(
        sd * norm(matvec(factor.inverse, step))[..., None], abs(step).max(-1, keepdims=True)
    )
    # What one variable's rounding spills into another is allowed only where nothing else can judge.
    spill = spill * (
        MANY_ROUNDINGS if xp is not np else MANY_ROUNDINGS * support_error + epsilon(mean) ** 0.5
    ) + abs(point)
    # A spectrum that was cut, with no gap, has lost variance that may have met the constraint.
    lost = support_error * (support_error > NO_GAP * rounding.cov) * sd
    allowed = errors + MARGIN * matvec(
        abs(rows), (arithmetic_error(mean) + support_error) * spill + lost
    )
    allowed = allowed + matvec(abs(weights), allowed[..., : d.shape[-1]])
    level = matvec(rows, point) + offsets
    false = xp.where(equal, abs(level), -level) > allowed
    return (fixed & missed.any(-1)) | xp.concatenate([slides, b != b], -1), fixed & false


def resolved(
    mean: Array,
    factor: Factor,
    plane: Plane,
    rows: tuple[Array, Array],
    constraints: ReducedConstraints,
    slack: Array,
    distance: Array,
) -> Array:
    """Whether standard coordinates have the digits for the plane, and for constraints with `slack`
    at a `distance` from its mean. `rows` are those of the equalities and of the constraints.

    The host has a better method for the rest, so it asks for more. The device gives up only where
    rounding may have swallowed the small terms of a row.
    """
    xp, eps, sd, (C, A) = namespace(slack), epsilon(slack), norm(factor.root), rows
    solving = norm((factor.inverse @ plane.gain).mT) * norm(C * sd[..., None, :])
    solving, near = solving.max(-1, keepdims=True, initial=0), 1 + distance[..., None]
    far = near + norm(matvec(factor.inverse, plane.g - mean))[..., None]
    shrinking = constraints.scale * matvec(abs(A), sd)
    # The plane itself counts as one more constraint, a standard deviation away.
    drift = far * xp.concatenate([solving + shrinking, solving], -1)
    slack = xp.concatenate([xp.where(constraints.scale > 0, slack, np.inf), xp.ones_like(near)], -1)
    if xp is np:
        return (slack > eps ** HOST_DIGITS[0] * near + eps ** HOST_DIGITS[1] * drift).all(-1)
    both = xp.concatenate(rows, -2)
    even = (_least_terms(both, sd) >= eps**0.5 * matvec(abs(both), sd)).all(-1)
    return even | (slack > eps * (FEW_DIGITS * near + drift)).all(-1)
