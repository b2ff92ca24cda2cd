"""The constraints of a known problem, scaled for deciding whether they can hold.

Feasibility is decided in the user's variables, where the rows are sparse and the prior plays no
part. Only a singular covariance has a say, since `x` must lie on its support.
"""

from typing import NamedTuple

import numpy as np

from jax_lin_ess.formulas.arrays import norm, reciprocal
from jax_lin_ess.formulas.problem import Problem
from jax_lin_ess.formulas.root import DenseRoot, Root, is_singular

ROW_ROUNDINGS = 8
"""Rows cancel if a change of each entry by this many of its roundings would make them."""

BOUND_ROUNDINGS = 4
OFFSET_ROUNDINGS = 64
"""The error of an offset: of a row with a single entry, and of any other, which was often computed."""


class System(NamedTuple):
    """Constraints `rows v + offsets >= 0`, or `= 0`, with rows and columns scaled to entries near 1.

    `v` is `x` in other units or, under a singular covariance, the `y` of `x = mean + L y`.
    Constraints with an infinite offset are left out.
    """

    numbers: np.ndarray  # of the constraints, as in `Problem`
    is_equality: np.ndarray
    rows: np.ndarray
    offsets: np.ndarray
    scale: np.ndarray  # by which each of the user's constraints was divided
    rounding: float  # the relative error of an entry of the input
    row_noise: float  # an error that every entry of `rows` may have, from a singular support
    offset_errors: np.ndarray
    forgiven: np.ndarray  # a larger error, which is allowed before offsets are called a conflict

    @property
    def tolerance(self) -> float:
        """The length that rounding may leave of a row after other rows have cancelled it."""
        return ROW_ROUNDINGS * self.rounding + self.row_noise

    def subset(self, which: np.ndarray) -> "System":
        return System(*(part[which] if np.ndim(part) else part for part in self))  # type: ignore[index, arg-type]


def _column_scale(rows: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Units for the variables in which every row and every column has a largest entry of one.

    There are many such. The prior's standard deviations lead to one that does not depend on the
    user's units, but an extreme prior leads to a poor one. So the user's units are tried too, and
    the result whose entries have the greater geometric mean is taken.
    """
    row, column = np.nonzero(rows[np.count_nonzero(rows, axis=1) > 1])
    entries = abs(rows[np.count_nonzero(rows, axis=1) > 1][row, column])

    def largest(values: np.ndarray, index: np.ndarray, size: int) -> np.ndarray:
        result = np.zeros(size)
        np.maximum.at(result, index, values)
        return np.where(result > 0, result, 1)

    def equilibrate(units: np.ndarray) -> tuple[float, np.ndarray]:
        scaled = entries * units[column]
        scaled = scaled / largest(scaled, row, len(rows))[row]
        in_column = largest(scaled, column, len(units))
        return float(np.log(scaled / in_column[column]).sum()), units / in_column

    candidates = equilibrate(np.where(sd > 0, sd, 1)), equilibrate(np.ones_like(sd))
    return max(candidates, key=lambda candidate: candidate[0])[1]


def scaled_system(problem: Problem, root: Root, rounding: float) -> System:
    all_offsets = np.asarray(problem.all_offsets())
    numbers = np.flatnonzero(all_offsets < np.inf).astype(np.int32)
    rows, offsets = np.asarray(problem.rows(numbers)), all_offsets[numbers]
    mean, sd = np.asarray(problem.mean), np.asarray(root.sd)
    has_one_entry = np.count_nonzero(rows, axis=1) <= 1
    errors = rounding * np.where(has_one_entry, BOUND_ROUNDINGS, OFFSET_ROUNDINGS) * abs(offsets)

    if isinstance(root, DenseRoot) and is_singular(root):
        # The origin moves to the mean. A support that rounding has turned misses a constraint by
        # more, the farther that is from the mean.
        scale, row_noise = abs(rows) @ sd, 4 * float(root.angle)
        errors = errors + BOUND_ROUNDINGS * rounding * (abs(rows) @ abs(mean))
        offsets = offsets + rows @ mean
        errors = errors + 4 * row_noise * abs(offsets)
        rows, prior_size = rows @ np.asarray(root.L), np.ones(root.L.shape[1])
        has_one_entry[:] = False
    else:
        at_mean = np.where(sd > 0, 0, mean)  # variables of no variance are replaced by their values
        offsets = offsets + rows @ at_mean
        errors = errors + BOUND_ROUNDINGS * rounding * (abs(rows) @ abs(at_mean))
        units = np.where(sd > 0, _column_scale(rows, sd), 0)
        rows = rows * units
        scale, row_noise = np.asarray(norm(rows)), 0.0
        prior_size = (abs(mean) + sd) * np.asarray(reciprocal(units))

    scale = np.where(scale > 0, scale, 1)
    rows, offsets, errors = rows / scale[:, None], offsets / scale, errors / scale
    # An offset such as `-C @ point` has the rounding of that product, even where it is near zero.
    # The point is taken to be no larger than both the prior and the offsets suggest.
    point_size = np.minimum(prior_size, abs(offsets[rows.any(1)]).max(initial=0))
    of_product = np.where(has_one_entry, 0, BOUND_ROUNDINGS * rounding * (abs(rows) @ point_size))
    is_equality = numbers < problem.d.size
    return System(
        numbers, is_equality, rows, offsets, scale, rounding, row_noise, errors, errors + of_product
    )
