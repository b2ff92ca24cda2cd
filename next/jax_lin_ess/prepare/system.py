"""The constraints of a known problem, scaled for deciding whether they can hold.

Feasibility is decided in the user's variables, where the rows are sparse. The prior only suggests
units and the size of rounding errors. A singular covariance has more say, since `x` must lie on its
support.
"""

from typing import NamedTuple

import numpy as np

from jax_lin_ess.formulas.arrays import reciprocal
from jax_lin_ess.formulas.problem import Problem
from jax_lin_ess.formulas.root import DenseRoot, Root, is_singular

ROW_ROUNDINGS = 8
"""Rows cancel if a change of each entry by this many of its roundings would make them."""

BOUND_ROUNDINGS = 4
OFFSET_ROUNDINGS = 64
"""The error of an offset: of a row with a single entry, and of any other (often computed)."""


SUPPORT_ANGLES = 4
"""The error of a row on a singular support, as a multiple of the root's `angle`."""


class System(NamedTuple):
    """Constraints `rows v + offsets >= 0`, or `= 0`, scaled so that the entries are near one.

    `v` is `x` in other units or, under a singular covariance matrix, the `y` of `x = mean + L y`.
    Constraints with an infinite offset are left out.

    Let some constraints add up to a constant, the gap. They force equalities if the gap is at most
    the sum of their `offset_errors`. They conflict if it is below minus the sum of `forgiven`.
    """

    numbers: np.ndarray  # of the constraints, as in `Problem`
    is_equality: np.ndarray
    rows: np.ndarray
    offsets: np.ndarray
    scale: np.ndarray  # by which each of the user's constraints was divided
    rounding: float  # the relative error of an entry of the input
    row_noise: float  # an error that every entry of `rows` may have, from a singular support
    offset_errors: np.ndarray
    forgiven: np.ndarray

    @property
    def tolerance(self) -> float:
        """The length that rounding may leave of a row after other rows have cancelled it."""
        return ROW_ROUNDINGS * self.rounding + self.row_noise

    def subset(self, which: np.ndarray) -> "System":
        return System(*(part[which] if np.ndim(part) else part for part in self))  # type: ignore[index, arg-type]


class _Entries(NamedTuple):
    """The entries of a matrix that are not zero."""

    row: np.ndarray
    column: np.ndarray
    value: np.ndarray
    shape: tuple[int, int]

    def sums(self, terms: np.ndarray) -> np.ndarray:
        """Of a number for each entry, over each row."""
        return np.bincount(self.row, terms, self.shape[0]).astype(float)

    def is_single(self) -> np.ndarray:
        """Whether each row has at most one entry."""
        return np.bincount(self.row, minlength=self.shape[0]) <= 1

    def matrix(self) -> np.ndarray:
        matrix = np.zeros(self.shape)
        matrix[self.row, self.column] = self.value
        return matrix


def _entries(problem: Problem, numbers: np.ndarray) -> _Entries:
    n, num_general = problem.num_variables, int((numbers < problem.first_bound).sum())
    general = np.asarray(problem.general_rows(numbers[:num_general]))
    row, column = np.nonzero(general != 0)
    is_upper, variable = np.divmod(numbers[num_general:] - problem.first_bound, n)
    return _Entries(
        row=np.concatenate([row, np.arange(num_general, len(numbers))]),
        column=np.concatenate([column, variable]),
        value=np.concatenate([general[row, column], 1.0 - 2 * is_upper]),
        shape=(len(numbers), n),
    )


def _units(entries: _Entries, sd: np.ndarray) -> np.ndarray:
    """Units for the variables in which every row and every column has a largest entry of one.

    There are many such. The prior's standard deviations lead to one that does not depend on the
    user's units, but an extreme prior leads to a poor one. So the user's units are tried too, and
    the result whose entries have the greater geometric mean is taken. A row with a single entry
    says nothing about units.
    """
    is_telling = np.bincount(entries.row)[entries.row] > 1
    row, column, value = (part[is_telling] for part in entries[:3])

    def largest(values: np.ndarray, index: np.ndarray, size: int) -> np.ndarray:
        result = np.zeros(size)
        np.maximum.at(result, index, values)
        return np.where(result > 0, result, 1)

    def equilibrate(units: np.ndarray) -> tuple[float, np.ndarray]:
        scaled = abs(value) * units[column]
        scaled = scaled / largest(scaled, row, entries.shape[0])[row]
        in_column = largest(scaled, column, len(units))
        return float(np.log(scaled / in_column[column]).sum()), units / in_column

    candidates = equilibrate(np.where(sd > 0, sd, 1)), equilibrate(np.ones_like(sd))
    return max(candidates, key=lambda candidate: candidate[0])[1]


class _Scaled(NamedTuple):
    """Rows in the variables `v`.

    An offset such as `-C @ point` has the rounding of that product's terms, even where it is near
    zero. The point is unknown, and is taken to be no larger than both the prior and the greatest
    offset suggest. `terms` is `abs(rows) @ abs(point)` for that point.
    """

    rows: np.ndarray
    scale: np.ndarray
    row_noise: float
    terms: np.ndarray


def _on_support(entries: _Entries, offsets: np.ndarray, root: Root) -> _Scaled:
    """For `v = y`, whose prior has a size of one."""
    scale = entries.sums(abs(entries.value) * np.asarray(root.sd)[entries.column])
    scale = np.where(scale > 0, scale, 1)
    rows = np.asarray(root.rows_in_y(entries.matrix())) / scale[:, None]
    greatest_offset = abs(offsets / scale)[rows.any(1)].max(initial=0)
    terms = abs(rows).sum(1) * min(1, greatest_offset)
    return _Scaled(rows, scale, SUPPORT_ANGLES * float(root.angle), terms)


def _in_other_units(
    entries: _Entries, offsets: np.ndarray, mean: np.ndarray, sd: np.ndarray
) -> _Scaled:
    """For `v = x / units`. A row with a single entry is no sum, and has no such `terms`."""
    units = np.where(sd > 0, _units(entries, sd), 0)
    value = entries.value * units[entries.column]
    length = np.sqrt(entries.sums(value**2))
    scale = np.where(length > 0, length, 1)
    value = value / scale[entries.row]

    greatest_offset = abs(offsets / scale)[length > 0].max(initial=0)
    point = np.minimum((abs(mean) + sd) * reciprocal(units), greatest_offset)
    terms = np.where(entries.is_single(), 0, entries.sums(abs(value) * point[entries.column]))
    return _Scaled(entries._replace(value=value).matrix(), scale, 0.0, terms)


def has_oblique_support(root: Root) -> bool:
    """Whether the covariance is singular, and not only by variances of zero on a diagonal."""
    return isinstance(root, DenseRoot) and bool(is_singular(root))


def scaled_system(problem: Problem, root: Root, rounding: float) -> System:
    all_offsets = np.asarray(problem.all_offsets())
    numbers = np.flatnonzero(all_offsets < np.inf).astype(np.int32)
    entries, offsets = _entries(problem, numbers), all_offsets[numbers]
    mean, sd = np.asarray(problem.mean), np.asarray(root.sd)
    roundings = np.where(entries.is_single(), BOUND_ROUNDINGS, OFFSET_ROUNDINGS)
    errors = roundings * rounding * abs(offsets)

    # A variable of no variance is replaced by its mean. On an oblique support, all start from it.
    is_oblique = has_oblique_support(root)
    at_origin = entries.value * np.where(is_oblique | (sd == 0), mean, 0)[entries.column]
    offsets = offsets + entries.sums(at_origin)
    errors = errors + BOUND_ROUNDINGS * rounding * entries.sums(abs(at_origin))

    if is_oblique:
        rows, scale, row_noise, terms = _on_support(entries, offsets, root)
    else:
        rows, scale, row_noise, terms = _in_other_units(entries, offsets, mean, sd)
    # A support that rounding has turned misses a constraint by more, the farther away that is.
    errors = (errors + BOUND_ROUNDINGS * row_noise * abs(offsets)) / scale
    return System(
        numbers=numbers,
        is_equality=numbers < problem.d.size,
        rows=rows,
        offsets=offsets / scale,
        scale=scale,
        rounding=rounding,
        row_noise=row_noise,
        offset_errors=errors,
        forgiven=errors + BOUND_ROUNDINGS * rounding * terms,
    )
