"""Check a reduction in the user's own numbers.

`standardise.py` measures in standard deviations. A variance far from the others then hides a
coefficient, and a wide prior or a far mean hides an offset. These checks see both.
"""

import numpy as np

from jax_lin_ess.numerics.arrays import Array, epsilon, namespace, reciprocal
from jax_lin_ess.numerics.linalg import identity, matvec, norm
from jax_lin_ess.problem.arguments import FLOAT32_ROUNDING, Problem, Rounding
from jax_lin_ess.reduction.factor import Factor
from jax_lin_ess.reduction.standardise import Faces, Plane, arithmetic_error

CANCELLATION = 64
"""An offset computed as `-A @ point` may be this many times smaller than the terms of that sum.
float32 has too few digits to allow for all of that, and takes the size of the point from bounds."""

NO_GAP = 100
"""A blur of this many roundings shows that the least eigenvalue kept is near those cut."""

FEW_DIGITS = 64
"""A slack under this many roundings is known to no better than 2%."""


def free_variables(factor: Factor) -> Array:
    """Those that can change alone without leaving the support."""
    sd = norm(factor.root)
    along = (factor.root @ factor.inverse) * reciprocal(sd)[..., None] * sd[..., None, :]
    alone = norm((identity(along) - along).mT) <= 4 * arithmetic_error(sd) + factor.blur[..., None]
    return alone | ~factor.singular[..., None]


def offset_errors(problem: Problem, factor: Factor, rounding: Rounding) -> Array:
    """For each constraint, how far rounding may have moved its offset.

    A bound is taken as written. Another offset may have been computed at some point, whose size is
    taken to be one that both the constraints and the prior allow.
    """
    xp, (rows, offsets) = namespace(problem.mean), problem.constraints()
    rows, size = abs(rows), xp.where(xp.isfinite(offsets), abs(offsets), 0)
    error, several = max(rounding.constraints, epsilon(rows)), (rows > 0).sum(-1) > 1
    ends = CANCELLATION * size if error < FLOAT32_ROUNDING else xp.where(several, 0, size)
    reach = (ends[..., None] * reciprocal(rows)).max(-2, initial=0)
    prior = xp.where(factor.flat[..., None], np.inf, abs(problem.mean) + norm(factor.root))
    computed = xp.where(
        several, CANCELLATION / 4 * size + matvec(rows, xp.minimum(prior, reach)), 0
    )
    of_mean = matvec(rows, xp.where(free_variables(factor), 0, abs(problem.mean)))
    return 4 * (error * (size + computed) + max(rounding.mean, error) * of_mean)


def _least_terms(rows: Array, sd: Array) -> Array:
    xp, terms = namespace(rows), abs(rows) * sd[..., None, :]
    return xp.where(terms > 0, terms, terms.max(-1, keepdims=True)).min(-1)


def doubtful_rows(
    mean: Array,
    factor: Factor,
    plane: Plane,
    equalities: tuple[Array, Array],
    inequalities: tuple[Array, Array],
    faces: Faces,
    errors: Array,
    rounding: Rounding,
) -> tuple[Array, Array]:
    """Of the equalities and then the inequalities: those whose coefficients belie the plane, and
    those that are taken to hold on all of it but do not, given the `errors` of the offsets."""
    xp, (C, d), (A, b), sd = namespace(mean), equalities, inequalities, norm(factor.root)
    rows, offsets = xp.concatenate([C, A], -2), xp.concatenate([d, xp.nan_to_num(b)], -1)
    fixed, free = xp.concatenate([d == d, faces.constant], -1), free_variables(factor)
    equal, blur = xp.arange(rows.shape[-2]) < d.shape[-1], factor.blur[..., None]
    loose = epsilon(mean) ** 0.5 + 64 * rounding.constraints + 16 * blur

    # Each such row is a combination of the equalities, column by column.
    weights, size = rows @ plane.gain, norm(C * sd[..., None, :])
    largest = (abs(C) * reciprocal(size)[..., None]).max(-2, keepdims=True, initial=0)
    terms = abs(rows) + matvec(abs(weights), size)[..., None] * largest
    missed = (abs(rows - weights @ C) > loose[..., None] * terms) & free[..., None, :]
    slides = norm(rows @ plane.W) > loose * (
        matvec(abs(rows), norm(plane.W)) + _least_terms(rows, sd)
    )

    # The mean and the variances have no part in this point, where the support lets them be.
    origin = xp.where(free, 0, mean)
    point = origin - matvec(plane.gain, matvec(C, origin) + d)
    point = point - matvec(plane.gain, matvec(C, point) + d)
    step, reach = point - origin, abs(rows) + abs(weights) @ abs(C)
    spill = xp.minimum(
        sd * norm(matvec(factor.inverse, step))[..., None], abs(step).max(-1, keepdims=True)
    )
    # What one variable's rounding spills into another is allowed only where nothing else can judge.
    spill = spill * (64 if xp is not np else 64 * blur + epsilon(mean) ** 0.5) + abs(point)
    allowed = errors + matvec(abs(weights), errors[..., : d.shape[-1]])
    allowed = allowed + 4 * (arithmetic_error(mean) + blur) * matvec(reach, spill)
    # A spectrum that was cut, with no gap, has lost variance that may have met the constraint.
    allowed = allowed + 4 * blur * (blur > NO_GAP * rounding.spread) * matvec(reach, sd)
    level = matvec(rows, point) + offsets
    false = xp.where(equal, abs(level), -level) > allowed
    return (fixed & missed.any(-1)) | (equal & slides), fixed & false


def resolved(
    problem: Problem, factor: Factor, plane: Plane, C: Array, slack: Array, distance: Array
) -> Array:
    """Whether standard coordinates have the digits for the plane of the equalities `C`, and for
    faces with `slack` at a `distance` from its mean.

    The host has a better method for the rest, so it asks for more. The device gives up only where
    rounding may have swallowed the small terms of a row.
    """
    xp, eps, sd = namespace(slack), epsilon(slack), norm(factor.root)
    amplified = (norm((factor.inverse @ plane.gain).mT) * norm(C * sd[..., None, :])).max(
        -1, initial=0
    )
    drift = amplified * (1 + distance + norm(matvec(factor.inverse, plane.g - problem.mean)))
    least = slack.min(-1, initial=1)
    if xp is np:
        return least > eps**0.6 * (1 + distance) + eps**0.8 * drift
    rows, _ = problem.constraints()
    even = (_least_terms(rows, sd) >= eps**0.5 * matvec(abs(rows), sd)).all(-1)
    return even | (least > eps * (FEW_DIGITS * (1 + distance) + drift))
