"""The steps from the reduction of a problem to its `Fit`, in order."""

import dataclasses
from typing import NamedTuple

from jax_lin_ess.formulas.arrays import Array, epsilon, full_flag, matvec, namespace, norm, select
from jax_lin_ess.formulas.centre import find_centre
from jax_lin_ess.formulas.check import ROUNDINGS, TOLERANCE, has_limits, is_faithful, is_resolved
from jax_lin_ess.formulas.fit import Fit, fit, recentred
from jax_lin_ess.formulas.flat import regularise
from jax_lin_ess.formulas.frame import Frame
from jax_lin_ess.formulas.loops import iterate
from jax_lin_ess.formulas.problem import Problem, Structure
from jax_lin_ess.formulas.reduction import Layout, Standard, anchor, onto_plane, standardise
from jax_lin_ess.formulas.root import Root

MOST_SEARCHES = 6
"""Each search for the centre gains about as many digits as the float type has."""


SEARCH_TOLERANCE = TOLERANCE / 100
"""What a search may lose to rounding. It leaves a wide margin before the final check."""


class Geometry(NamedTuple):
    standard: Standard
    fit: Fit | None  # None if there are no inequalities

    @property
    def whitened(self) -> Frame:
        """A frame in which the distribution has about unit covariance."""
        return self.standard.frame if self.fit is None else self.fit.whitened


class _Location(NamedTuple):
    given: tuple[Problem, Root, Structure, Standard]
    frame: Frame
    z: Array  # of the frame's origin
    has_digits: Array  # the frame's limits and gradient have their digits
    has_searched: Array
    has_arrived: Array


def _search(layout: Layout, old: _Location) -> _Location:
    """Find the centre. A long way there leaves its rounding in the result, and the next search then
    starts from there with limits that are computed afresh."""
    xp = namespace(old)
    (problem, root, structure, standard), frame = old.given, old.frame
    x = onto_plane(problem, root, standard, frame.point)
    z = standardise(root, standard, layout, x - problem.mean)
    afresh = *anchor(problem, structure, frame, x, z), z
    frame, width, z = select(old.has_digits, (frame, frame.high - frame.low, old.z), afresh)

    centred, step, has_arrived = find_centre(frame, width)
    eps = epsilon(x)
    error = eps * matvec(xp.abs(frame.basis), xp.abs(step))
    allowed = SEARCH_TOLERANCE * norm(centred.basis) + ROUNDINGS / 4 * eps * xp.abs(centred.point)
    # A search that went far out and came back has a short step, and has lost digits all the same.
    limits_agree = has_limits(problem, structure, centred, norm(centred.basis), eps)
    return old._replace(
        frame=centred,
        z=z + matvec(frame.directions, step),
        has_digits=(error <= allowed).all(-1) & limits_agree.all(-1),
        has_searched=full_flag(old.has_searched, True),
        has_arrived=has_arrived,
    )


def fit_from(
    problem: Problem,
    root: Root,
    structure: Structure,
    layout: Layout,
    standard: Standard,
    frame: Frame,
    has_digits: Array,
) -> tuple[Geometry, Array]:
    """Fit the approximation, starting at the origin of `frame`. Also return whether that worked.

    If `has_digits`, `frame` and `standard` have the same origin, and its limits can be trusted.
    """
    no = full_flag(has_digits, False)
    given = problem, root, structure, standard
    found = iterate(
        lambda at: ~at.has_searched | (at.has_arrived & ~at.has_digits),
        lambda at: _search(layout, at),
        _Location(given, frame, standard.frame.gradient, has_digits, no, no),
        MOST_SEARCHES,
    )
    fitted, step = fit(found.frame, standard.is_padding, layout.num_closing)
    frame = recentred(standard.frame, fitted.whitened, found.z + step)
    return Geometry(dataclasses.replace(standard, frame=frame), fitted), found.has_arrived


def attempt(
    problem: Problem, root: Root, structure: Structure, layout: Layout, standard: Standard
) -> tuple[Geometry, Array]:
    """Go on from the result of `reduce`: find the centre, then fit and check.

    The search starts near the mean, and never at a user's `start`. That may be the position of a
    chain, and a sampler whose axes depended on its position would not be reversible.

    Also returns whether that succeeded. It does if the density is proper, the intervals leave an
    interior in the plane of the equalities, and the float type can resolve the problem. The caller
    must still ask `membership.origin_is_inside`, for the rows that are constant on that plane.
    """
    xp = namespace(problem, root)
    has_intervals = structure.lower_sides.shape[-1] > 0
    x = xp.clip(problem.mean, problem.lower, problem.upper) if has_intervals else problem.mean
    x = onto_plane(problem, root, standard, xp.nan_to_num(x))
    is_proper = has_arrived = xp.ones_like(standard.dimension, bool)

    if layout.may_be_flat and standard.V.size:
        standard, is_proper = regularise(problem, root, structure, standard, x)
    else:
        frame = dataclasses.replace(standard.frame, point=x)
        standard = dataclasses.replace(standard, frame=frame)
    geometry = Geometry(standard, None)
    if has_intervals:
        given = problem, root, structure, layout, standard, standard.frame
        geometry, has_arrived = fit_from(*given, has_digits=full_flag(is_proper, False))

    result = problem, root, structure, geometry.standard, geometry.whitened
    passes_checks = is_faithful(*result, epsilon(x)) & is_resolved(*result)
    return geometry, is_proper & has_arrived & passes_checks
