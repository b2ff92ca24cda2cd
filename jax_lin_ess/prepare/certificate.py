"""Farkas certificates, checked in the user's own numbers.

Weights on the constraints, positive on inequalities, under which the coefficients cancel on the
support. If the offsets then add up to less than zero, no point meets them all. If they add up to
zero, each of those inequalities holds with equality. No variance enters.
"""

from typing import NamedTuple

import numpy as np

from jax_lin_ess._numerics.arrays import FEW_ROUNDINGS, MARGIN, reciprocal
from jax_lin_ess._numerics.linalg import norm
from jax_lin_ess.errors import SolverError
from jax_lin_ess.prepare.error_bounds import free_variables, offset_errors
from jax_lin_ess.prepare.factor import Factor
from jax_lin_ess.prepare.problem import Problem
from jax_lin_ess.prepare.rounding import Rounding

FARTHEST_MISS = 16
"""A constraint counts as no farther away than this many times its offset over its terms."""

MOST_POLISHES = 4

SWOLLEN = 300
"""Equalities that outweigh the inequalities of a certificate this many times may be redundant."""

FAINT = 1e-3
"""Of the greatest share that an inequality has in the rounding of a certificate."""

VANISHED = 1e-4
"""A weight that polishing cuts to this share of itself was only noise."""


class Uncertain(SolverError):
    """What was found in some coordinates does not hold, or cannot be seen, in the user's."""

    def __init__(self, rows: np.ndarray) -> None:
        super().__init__(
            "The solver failed to certify whether the constraints leave a region, a flat set or "
            "nothing. They may still be satisfiable. Remove nearly parallel rows, write very thin "
            "slabs as equalities in `C` and `d`, or pass float64 arrays."
        )
        self.rows = rows


class Certificate(NamedTuple):
    rows: np.ndarray
    conflict: bool  # they cannot hold together; or else they hold only with equality


class Statement(NamedTuple):
    """The constraints on the support, with bounds on the rounding of each number."""

    rows: np.ndarray
    row_errors: np.ndarray
    offsets: np.ndarray
    offset_errors: np.ndarray
    forgiven: np.ndarray  # the same where they would make a conflict

    def _least(self, weights: np.ndarray, signed: np.ndarray) -> np.ndarray:
        """Without a large combination of equalities that cancels alone, and only adds rounding."""
        errors = self.row_errors * reciprocal(abs(weights) @ self.row_errors)
        length, equal = np.linalg.norm(errors, axis=1), signed & (weights != 0)
        sizes = abs(weights) * length
        if signed[weights != 0].all() or sizes[equal].sum() <= SWOLLEN * sizes[~signed].sum():
            return weights
        equal = equal & (length > 0)
        rows = self.rows[equal] * reciprocal(abs(weights) @ self.row_errors) / length[equal, None]
        left, values, _ = np.linalg.svd(rows, full_matrices=False)
        left, weights = left[:, values > 1], weights.copy()
        weights[equal] = left @ (left.T @ (weights * length)[equal]) / length[equal]
        return weights

    def _polished(self, weights: np.ndarray, signed: np.ndarray) -> np.ndarray:
        """The nearest weights that cancel. A solver's are good only to its tolerance."""
        weights, suspects = weights.copy(), np.flatnonzero(weights)
        for _ in range(MOST_POLISHES):
            used = np.flatnonzero(weights)
            allowed = abs(weights[used]) @ self.row_errors[used]
            terms = (weights[used, None] * self.rows[used])[:, allowed > 0] / allowed[allowed > 0]
            if not len(used) or not np.isfinite(terms).all():
                break
            if (abs(terms.sum(0)) <= 1).all():
                return weights
            left, values, _ = np.linalg.svd(terms, full_matrices=False)
            left = left[:, values > max(1, terms.shape[1] / len(used)) ** 0.5]
            share = 1 - left @ left.sum(0)
            weights[used] *= np.where(
                np.where(signed[used], abs(share), share) > VANISHED, share, 0
            )
        raise Uncertain(suspects)

    def certify(self, weights: np.ndarray, signed: np.ndarray) -> Certificate:
        """From rough `weights`, of which only those that are `signed` may be negative."""
        weights = self._polished(self._least(weights, signed), signed)
        rows = np.flatnonzero(weights)
        gap, allowed = weights[rows] @ self.offsets[rows], abs(weights) @ self.forgiven
        if gap < -allowed or (gap > allowed and signed[rows].all()):
            return Certificate(rows, conflict=True)
        errors = abs(weights[rows]) * self.offset_errors[rows]
        if not gap <= errors.sum() or signed[rows].all():
            raise Uncertain(rows)
        # The sum leaves room for slack in a row of little weight, so it proves nothing of that one.
        faint = ~signed[rows] & (errors > 0) & (errors < FAINT * errors[~signed[rows]].max())
        return Certificate(rows[~faint], conflict=False)


def state(problem: Problem, factor: Factor, rounding: Rounding) -> Statement:
    """A free variable has a column of its own. The rest share the columns of the factor."""
    (rows, offsets), free = problem.constraints(), free_variables(factor)
    error, root = FEW_ROUNDINGS * rounding.constraints, factor.root[~free]
    root = root[:, root.any(0)]
    tied, reach = rows[:, ~free] @ root, abs(rows[:, ~free]) @ norm(root)
    tied_errors = np.broadcast_to(
        (error + MARGIN * factor.support_error) * reach[:, None], tied.shape
    )
    offsets = offsets + rows[:, ~free] @ problem.mean[~free]
    # A support that is tilted misses a constraint by more, the farther away that lies.
    distance = np.nan_to_num(abs(offsets), posinf=0) * reciprocal(norm(tied), reach > 0)
    angle = (
        MARGIN
        * factor.support_error
        * reach
        * np.minimum(distance, FARTHEST_MISS * abs(offsets) * reciprocal(reach))
    )
    errors, forgiven = (e + np.nan_to_num(angle) for e in offset_errors(problem, factor, rounding))
    return Statement(
        rows=np.hstack([rows[:, free], tied]),
        row_errors=np.hstack([error * abs(rows[:, free]), tied_errors]),
        offsets=np.asarray(offsets),
        offset_errors=errors,
        forgiven=forgiven,
    )
