"""What the equalities imply, by linear algebra alone: their rank, and which rows are constant or
parallel on their plane."""

from typing import NamedTuple

import numpy as np

from jax_lin_ess.formulas.arrays import norm, reciprocal
from jax_lin_ess.formulas.linalg import invert_upper, probes, rank_revealing_qr
from jax_lin_ess.prepare.certificates import Certificate, Verdict, judge
from jax_lin_ess.prepare.system import System

PARALLEL = 1e-11
"""Rows within this angle are merged."""


class Plane(NamedTuple):
    """An independent set of equalities, whose rows are `R' Q'`."""

    independent: np.ndarray  # their indices in the `System`
    Q: np.ndarray
    inverse: np.ndarray  # of R
    point: np.ndarray  # the point of the plane that is nearest to zero
    directions: np.ndarray  # the directions of `linalg.probes`, projected into the plane
    moves: np.ndarray  # `norm(row @ moves)` is about the size of its coefficients on the equalities

    def cancelling(self, weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Add to `weights` those on the equalities that cancel the most of `weights @ rows`."""
        used = np.flatnonzero(weights)
        result = weights.copy()
        result[self.independent] -= self.inverse @ (weights[used] @ rows[used] @ self.Q)
        return result

    def is_constant(self, rows: np.ndarray, tolerance: float) -> np.ndarray:
        """Whether each row is a combination of the equalities. It inherits their rounding, times
        the coefficients of that combination."""
        return np.asarray(norm(rows @ self.directions) <= tolerance * (1 + norm(rows @ self.moves)))

    def fixed_variables(self, tolerance: float) -> np.ndarray:
        """`is_constant` for the rows of the identity."""
        return np.asarray(norm(self.directions) <= tolerance * (1 + norm(self.moves)))


def find_plane(system: System, is_equality: np.ndarray) -> Plane:
    equalities = np.flatnonzero(is_equality)
    order, Q, R = map(np.asarray, rank_revealing_qr(system.rows[equalities]))
    rank = int(np.cumprod(abs(R.diagonal()) > system.tolerance).sum())
    independent, Q = equalities[order[:rank]], Q[:, :rank]
    inverse = np.asarray(invert_upper(R[:rank, :rank]))
    directions = np.asarray(probes(system.rows))
    for _ in range(2):  # the second time removes the rounding of the first
        directions = directions - Q @ (Q.T @ directions)
    point = -Q @ (system.offsets[independent] @ inverse)
    return Plane(independent, Q, inverse, point, directions, Q @ (inverse.T @ probes(inverse)))


def conflict_among_constants(
    system: System, plane: Plane, is_constant: np.ndarray, is_equality: np.ndarray
) -> Certificate | None:
    """Check the constraints whose slack is the same all over the plane."""
    slack = system.rows @ plane.point + system.offsets
    excess = np.where(is_equality, abs(slack), -slack) - system.forgiven
    is_suspect = is_constant & (excess > 0)
    is_suspect[plane.independent] = False
    # The point has the rounding of a solve, so only a certificate can tell.
    for index in np.flatnonzero(is_suspect):
        weights = plane.cancelling(1.0 * (np.arange(len(slack)) == index), system.rows)
        if (found := judge(system, weights, is_equality, plane.point)).verdict is Verdict.CONFLICT:
            return found
    return None


class Intervals(NamedTuple):
    """As in `Structure`, but with indices in the `System`, and -1 for an absent upper side."""

    lower_sides: np.ndarray
    upper_sides: np.ndarray

    def sides(self) -> np.ndarray:
        return np.concatenate([self.lower_sides, self.upper_sides[self.upper_sides >= 0]])


def merge_parallel(indices: np.ndarray, values: np.ndarray, slack: np.ndarray) -> Intervals:
    """Keep the tightest constraint on each side of each direction. Two-sided intervals come first.

    `values` are those of the rows along the probes, and `slack` is that at any point of the plane.
    """
    if not len(indices):
        return Intervals(indices, indices)
    length = np.asarray(norm(values))
    is_flipped = values[:, 0] < 0
    direction = values * np.asarray(reciprocal(np.where(is_flipped, -length, length)))[:, None]

    # Parallel rows are neighbours in the order of any one probe.
    order = np.argsort(direction[:, 0], kind="stable")
    starts_group = np.r_[True, norm(np.diff(direction[order], axis=0)) > PARALLEL]
    group = np.empty(len(indices), int)
    group[order] = np.cumsum(starts_group) - 1

    # Sorted by distance, the first row on each side of each group is its tightest.
    side = is_flipped.astype(int)
    by_distance = np.argsort(slack / length, kind="stable")
    _, first = np.unique((2 * group + side)[by_distance], return_index=True)
    chosen = by_distance[first]
    tightest = np.full((group.max() + 1, 2), -1)
    tightest[group[chosen], side[chosen]] = indices[chosen]

    # The side that the user gave first is called the lower one.
    is_two_sided = (tightest >= 0).all(1)
    lower = np.where(is_two_sided, tightest.min(1), tightest.max(1))
    upper = np.where(is_two_sided, tightest.max(1), -1)
    order = np.lexsort((lower, ~is_two_sided))
    return Intervals(lower[order], upper[order])
