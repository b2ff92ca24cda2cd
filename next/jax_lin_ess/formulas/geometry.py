"""The steps from the reduction of a problem to its `Fit`, in order."""

import dataclasses
from typing import NamedTuple

from jax_lin_ess.formulas.arrays import Array, epsilon, matvec, namespace, norm, select
from jax_lin_ess.formulas.centre import find_centre
from jax_lin_ess.formulas.check import ROUNDINGS, TOLERANCE, is_faithful, is_resolved
from jax_lin_ess.formulas.fit import Fit, fit, recentred
from jax_lin_ess.formulas.flat import regularise
from jax_lin_ess.formulas.frame import Frame
from jax_lin_ess.formulas.loops import iterate
from jax_lin_ess.formulas.problem import Problem, Structure
from jax_lin_ess.formulas.reduction import Layout, Standard, anchor, project, standardise
from jax_lin_ess.formulas.root import Root

MOST_SEARCHES = 6
"""Each search for the centre gains about as many digits as the float type has."""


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
    is_exact: Array  # the frame's limits and gradient have their digits
    has_searched: Array
    has_arrived: Array


def _search(layout: Layout, old: _Location) -> _Location:
    """Find the centre. A long way there leaves its rounding in the result, and the next search then
    starts from there with limits that are computed afresh."""
    (problem, root, structure, standard), frame = old.given, old.frame
    x = project(problem, root, standard, frame.point)
    z = standardise(root, standard, layout, x - problem.mean)
    afresh = *anchor(problem, structure, frame, x, z), z
    frame, width, z = select(old.is_exact, (frame, frame.high - frame.low, old.z), afresh)

    centred, step, has_arrived = find_centre(frame, width)
    eps = epsilon(x)
    error = eps * matvec(abs(frame.basis), abs(step))
    allowed = TOLERANCE / 100 * norm(centred.basis) + ROUNDINGS / 4 * eps * abs(centred.point)
    # The search also loses digits of the limits if the old units were far too large for them.
    has_limits = eps * frame.unit <= TOLERANCE / 100 * centred.unit
    return old._replace(
        frame=centred,
        z=z + matvec(frame.directions, step),
        is_exact=(error <= allowed).all(-1) & has_limits.all(-1),
        has_searched=old.has_searched | True,
        has_arrived=has_arrived,
    )


def fit_from(
    problem: Problem,
    root: Root,
    structure: Structure,
    layout: Layout,
    standard: Standard,
    frame: Frame,
    is_exact: Array,
) -> tuple[Geometry, Array]:
    """Fit the approximation, starting at the origin of `frame`. Also return whether that worked.

    If `is_exact`, `frame` and `standard` have the same origin, and its limits can be trusted.
    """
    no = is_exact & False
    given = problem, root, structure, standard
    found = iterate(
        lambda at: ~at.has_searched | (at.has_arrived & ~at.is_exact),
        lambda at: _search(layout, at),
        _Location(given, frame, standard.frame.gradient, is_exact, no, no),
        MOST_SEARCHES,
    )
    fitted, step = fit(found.frame, standard.is_padding)
    frame = recentred(standard.frame, fitted.whitened, found.z + step)
    return Geometry(dataclasses.replace(standard, frame=frame), fitted), found.has_arrived


def attempt(
    problem: Problem, root: Root, structure: Structure, layout: Layout, standard: Standard, x: Array
) -> tuple[Geometry, Array]:
    """Go on from the result of `reduce`: find the centre, starting at `x`, then fit and check.

    Also returns whether that succeeded. It does if the density is proper, the intervals leave an
    interior in the plane of the equalities, and the float type can resolve the problem.
    """
    xp = namespace(problem, root, x)
    has_intervals = structure.lower_sides.shape[-1] > 0
    x = project(problem, root, standard, x if has_intervals else problem.mean)
    is_proper = has_arrived = xp.ones_like(standard.dimension, bool)

    if layout.may_be_flat and standard.V.size:
        standard, is_proper = regularise(problem, root, structure, standard, x)
    else:
        frame = dataclasses.replace(standard.frame, point=x)
        standard = dataclasses.replace(standard, frame=frame)
    geometry = Geometry(standard, None)
    if has_intervals:
        given = problem, root, structure, layout, standard, standard.frame
        geometry, has_arrived = fit_from(*given, is_exact=has_arrived & False)

    result = problem, root, structure, geometry.standard, geometry.whitened
    return geometry, is_proper & has_arrived & is_faithful(*result, epsilon(x)) & is_resolved(
        *result
    )
