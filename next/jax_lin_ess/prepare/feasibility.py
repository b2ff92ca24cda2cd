"""Whether the constraints leave a region with an interior, force further equalities, or conflict.

`simplify` needs only linear algebra, and is enough for most problems. `decide` adds linear
programs. Every hidden equality and every conflict that it reports has a certificate that was
checked.
"""

import contextlib
from typing import NamedTuple

import numpy as np
import scipy

from jax_lin_ess.errors import SolverError
from jax_lin_ess.prepare.certificates import Certificate, Verdict, judge, undecided
from jax_lin_ess.prepare.linear_programs import RESOLUTION, TOLERANCE, always_tight, widest_margin
from jax_lin_ess.prepare.plane import (
    Intervals,
    Plane,
    conflict_among_constants,
    find_plane,
    merge_parallel,
)
from jax_lin_ess.prepare.system import System

MOST_MAGNIFICATIONS = 8


class Region(NamedTuple):
    """The constraints without what is redundant. Masks and indices are those of the `System`."""

    is_equality: np.ndarray  # given or hidden
    plane: Plane
    is_constant: np.ndarray  # on the plane
    intervals: Intervals


class Conflict(NamedTuple):
    indices: np.ndarray  # of constraints that cannot hold together; perhaps more than are needed


def simplify(system: System, is_equality: np.ndarray) -> Region | Conflict:
    """Take the constraints that `is_equality` marks as equalities, and drop what they imply."""
    plane = find_plane(system, is_equality)
    is_constant = is_equality | plane.is_constant(system.rows, system.tolerance)
    if found := conflict_among_constants(system, plane, is_constant, is_equality):
        return Conflict(found.indices)
    varying = np.flatnonzero(~is_constant)
    values, slack = system.rows @ plane.directions, system.rows @ plane.point + system.offsets
    intervals = merge_parallel(varying, values[varying], slack[varying])
    return Region(is_equality, plane, is_constant, intervals)


def _judge_duals(
    system: System, region: Region, indices: np.ndarray, duals: np.ndarray, point: np.ndarray
) -> Certificate:
    weights = np.zeros(len(system.rows))
    # A dual that is not far above the rows' rounding only serves to cancel that.
    weights[indices] = np.where(duals > 100 * system.tolerance * duals.max(), duals, 0)
    return judge(system, region.plane.cancelling(weights, system.rows), region.is_equality, point)


def _first_unit(slack: np.ndarray) -> float:
    """The worst violation or, failing that, a typical slack."""
    if slack.min() < 0:
        return -slack.min()
    return next((size for size in (np.median(slack), slack.max()) if size > 0), 1.0)


def _with_other_groups(
    system: System, region: Region, found: Certificate, tight: np.ndarray, point: np.ndarray
) -> Certificate:
    """A certificate names one group of hidden equalities, and a flux model has hundreds. This adds
    the others among the constraints that are `tight` at a feasible `point`."""
    rows = scipy.sparse.csr_array(system.rows[tight])
    equalities = scipy.sparse.csr_array(system.rows[region.plane.independent])
    with contextlib.suppress(SolverError):  # the next round finds what this one could not
        if len(tight) and (duals := always_tight(rows, equalities, system.tolerance)).any():
            more = _judge_duals(system, region, tight, duals, point)
            if more.verdict is Verdict.TIGHT:
                return found._replace(indices=np.union1d(found.indices, more.indices))
    return found


def _obstacle(system: System, region: Region) -> Certificate | None:
    """A certificate of a conflict or of hidden equalities, or None if there is an interior.

    The solver resolves a margin only beside offsets of about one. If its duals have a gap that is
    positive and too small for that, the program is solved again around its result, in that unit.
    """
    sides = region.intervals.sides()
    if not len(sides):
        return None
    rows = scipy.sparse.csr_array(system.rows[sides])
    equalities = scipy.sparse.csr_array(system.rows[region.plane.independent])
    point = region.plane.point
    slack = rows @ point + system.offsets[sides]
    unit = _first_unit(slack)

    for _ in range(MOST_MAGNIFICATIONS):
        step, (margin,), duals = widest_margin(rows, slack / unit, equalities, system.tolerance)
        point, slack = point + unit * step, slack + unit * (rows @ step)
        noise = system.offset_errors[sides] + system.tolerance * unit * (abs(rows) @ abs(step))
        if not duals.any() and (is_noise := slack <= noise).any():
            unit = 4 * noise[is_noise].max()  # the margin is at its cap, in a unit that is noise
            continue
        is_positive = margin > RESOLUTION
        if is_positive and margin * unit > duals @ noise:
            return None

        # The margin is negative, or so small that only exact weights can tell its sign.
        found = _judge_duals(system, region, sides, duals, point)
        if found.verdict is Verdict.CONFLICT:
            return found
        if found.verdict is Verdict.TIGHT:
            is_tight = slack <= np.maximum(TOLERANCE * unit, 4 * noise)
            return _with_other_groups(system, region, found, sides[is_tight], point)
        if is_positive:
            return None
        unit = found.gap
    raise undecided()


def decide(system: System, region: Region | Conflict) -> Region | Conflict:
    """Go on from `simplify`: make hidden equalities into equalities until there is an interior."""
    proofs = np.zeros(0, int)
    while isinstance(region, Region):
        if (found := _obstacle(system, region)) is None:
            return region
        proofs = np.union1d(proofs, found.indices)
        if found.verdict is Verdict.CONFLICT:
            return Conflict(proofs)
        is_equality = region.is_equality | np.isin(np.arange(len(system.rows)), found.indices)
        if (is_equality == region.is_equality).all():
            raise undecided()
        region = simplify(system, is_equality)
    return Conflict(np.union1d(region.indices, proofs))


def _is_circuit(rows: np.ndarray) -> bool:
    """Whether the rows have just one linear dependence, and that needs all of them."""
    rows = rows[:, rows.any(0)]
    if not 1 < len(rows) <= rows.shape[1] + 1:
        return len(rows) == 1
    left, values, _ = np.linalg.svd(rows)
    clearly_positive = 1e-5  # a doubtful case only costs more linear programs
    rank = (values > clearly_positive).sum()
    return bool(rank == len(rows) - 1 and abs(left[:, -1]).min() > clearly_positive)


def irreducible(system: System, conflict: Conflict) -> np.ndarray:
    """Shrink a conflict until removing any one constraint ends it.

    This is Chinneck's (1991) deletion filter, on groups of constraints that halve in size. A
    circuit cannot be shrunk, and the duals of the simplex method nearly always are one.
    """

    def conflicts(indices: np.ndarray) -> bool:
        part = system.subset(indices)
        try:
            return isinstance(decide(part, simplify(part, part.is_equality)), Conflict)
        except SolverError:
            return False

    indices, group_size = conflict.indices, len(conflict.indices)
    while group_size > 1 and not _is_circuit(system.rows[indices]):
        group_size = (group_size + 1) // 2
        for group in np.array_split(indices, -(-len(indices) // group_size)):
            rest = np.setdiff1d(indices, group)
            if len(rest) and conflicts(rest):
                indices = rest
    return indices
