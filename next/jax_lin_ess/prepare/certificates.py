"""Farkas certificates, which prove that constraints conflict or can only hold with equality.

A certificate is a weight for each constraint, positive on the inequalities that it uses, under
which the rows cancel. The weighted sum of the slacks is then the same at every point: it is the
weighted sum of the offsets, or *gap*. If the gap is negative, no point meets all these constraints.
If it is zero, each of the inequalities can only hold with equality.
"""

import enum
from typing import NamedTuple

import numpy as np

from jax_lin_ess.errors import SolverError
from jax_lin_ess.prepare.system import ROW_ROUNDINGS, System

NEGLIGIBLE = 1e-11
"""A weight below this share of the largest is a solver's rounding."""

MOST_POLISHES = 4

VANISHED = 1e-4
"""A weight that polishing cuts to this share of itself was only noise."""


class Verdict(enum.Enum):
    CONFLICT = enum.auto()
    TIGHT = enum.auto()  # the gap is zero, to the rounding of the offsets
    ROOM = enum.auto()  # the gap is positive, so nothing is proved


class Certificate(NamedTuple):
    verdict: Verdict
    indices: np.ndarray  # in the `System`, of the constraints with a weight
    gap: float


def undecided() -> SolverError:
    return SolverError(
        "The solver failed to certify whether the constraints leave a region, a flat set or "
        "nothing. They may still be satisfiable. Remove nearly parallel rows, write very thin "
        "slabs as equalities in `C` and `d`, or pass float64 arrays."
    )


def _polish(system: System, weights: np.ndarray, is_equality: np.ndarray) -> np.ndarray:
    """The nearest weights under which each column cancels to the rounding of its own terms.

    A solver's weights are only good to its tolerance. Each is multiplied by a factor, and the
    vector of factors is the projection of a vector of ones onto those that cancel.
    """
    weights = np.where(abs(weights) > NEGLIGIBLE * abs(weights).max(), weights, 0)
    for _ in range(MOST_POLISHES):
        used = np.flatnonzero(weights)
        if not len(used):
            break
        terms = weights[used, None] * system.rows[used]
        allowed = ROW_ROUNDINGS * system.rounding * abs(terms).sum(0)
        allowed = allowed + system.row_noise * abs(weights).sum()
        terms = terms[:, allowed > 0] / allowed[allowed > 0]
        if (abs(terms.sum(0)) <= 1).all():
            return weights
        left, values, _ = np.linalg.svd(terms, full_matrices=False)
        # Each column is now in units of its own rounding. Noise of that size gives singular values
        # of up to about this, so a lesser one is a direction that cancels.
        left = left[:, values > max(1, terms.shape[1] / len(used)) ** 0.5]
        factors = 1 - left @ left.sum(0)
        sizes = np.where(is_equality[used], abs(factors), factors)
        weights[used] *= np.where(sizes > VANISHED, factors, 0)
    raise undecided()


def judge(
    system: System, weights: np.ndarray, is_equality: np.ndarray, near: np.ndarray
) -> Certificate:
    """Check rough `weights`, of which only those on equalities may be negative.

    The rows cancel only to their rounding, so the gap is taken at a point `near` the constraints.
    What that rounding adds there is no evidence of room or of a conflict.
    """
    weights = _polish(system, weights, is_equality)
    indices = np.flatnonzero(weights)
    used, sizes = weights[indices], abs(weights[indices])
    residual = used @ system.rows[indices]
    is_real = abs(residual) > 8 * np.finfo(float).eps * (sizes @ abs(system.rows[indices]))
    residual = np.where(is_real, residual, 0)
    gap = float(used @ system.offsets[indices] + residual @ near)
    from_rows = 2 * abs(residual) @ abs(near)
    if is_equality[indices].all():  # equalities conflict whichever sign the gap has
        gap = -abs(gap)
    if gap < -sizes @ system.forgiven[indices] - from_rows:
        return Certificate(Verdict.CONFLICT, indices, gap)
    is_tight = gap <= sizes @ system.offset_errors[indices] + from_rows
    return Certificate(Verdict.TIGHT if is_tight else Verdict.ROOM, indices, gap)
