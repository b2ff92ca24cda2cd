"""The user's arrays, and one numbering for all constraints.

The constraints are numbered in the order: rows of `C`, rows of `A`, lower bounds, upper bounds.
Each has a *slack* `row @ x + offset`. That must be zero for a row of `C`, and not negative for the
others. The number `ABSENT` stands for a constraint that every point meets with infinite slack.
"""

import dataclasses
from typing import Literal, NamedTuple, TypeAlias

import jax
import numpy as np

from jax_lin_ess.formulas.arrays import Array, matvec, namespace, take, take_rows

ABSENT = -1

Form: TypeAlias = Literal["cov", "precision", "cov_factor"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """`x ~ N(mean, cov)` subject to `C x + d = 0`, `A x + b >= 0` and `lower <= x <= upper`."""

    mean: Array  # (n,)
    spread: Array  # what `form` names: a matrix, or (n,) for a diagonal `cov` or `precision`
    C: Array  # (p, n)
    d: Array  # (p,)
    A: Array  # (k, n)
    b: Array  # (k,)
    lower: Array  # (n,), -inf where there is no bound
    upper: Array  # (n,), inf where there is no bound
    form: Form = dataclasses.field(metadata={"static": True})

    @property
    def num_variables(self) -> int:
        return self.mean.shape[-1]

    @property
    def is_diagonal(self) -> bool:
        return self.spread.ndim == self.mean.ndim

    @property
    def first_bound(self) -> int:
        """The number of the constraint `lower[0]`."""
        return self.d.shape[-1] + self.b.shape[-1]

    def arguments(self) -> dict[str, Array]:
        """The arrays by the names that the user gave them."""
        names = "mean", "C", "d", "A", "b", "lower", "upper"
        return {self.form: self.spread} | {name: getattr(self, name) for name in names}

    def label(self, number: int) -> tuple[str, int]:
        """The user's name for a constraint, such as `("A", 3)`."""
        for name, offsets in ("C", self.d), ("A", self.b), ("lower", self.lower):
            if number < offsets.shape[-1]:
                return name, number
            number -= offsets.shape[-1]
        return "upper", number

    def all_offsets(self) -> Array:
        return namespace(self).concatenate([self.d, self.b, -self.lower, self.upper], -1)

    def offsets(self, numbers: Array) -> Array:
        xp = namespace(self, numbers)
        return xp.where(numbers == ABSENT, np.inf, take(xp.asarray(self.all_offsets()), numbers))

    def general_rows(self, numbers: Array) -> Array:
        """The rows of these constraints that are in `C` or `A`, and zeros for the others."""
        xp = namespace(self, numbers)
        stacked = xp.concatenate([self.C, self.A, xp.zeros_like(self.mean)[..., None, :]], -2)
        return take_rows(stacked, xp.minimum(numbers, self.first_bound))

    def rows(self, numbers: Array) -> Array:
        """The rows of these constraints. That of a bound is plus or minus a unit vector."""
        xp, n = namespace(self, numbers), self.num_variables
        position = numbers - self.first_bound
        sign = xp.where(position < n, 1, -1).astype(self.mean.dtype)[..., None]
        variable = xp.where(position < n, position, position - n)[..., None]
        return xp.where(variable == xp.arange(n, dtype=np.int32), sign, self.general_rows(numbers))

    def slacks(self, numbers: Array, x: Array) -> Array:
        xp = namespace(self, numbers, x)
        values = xp.concatenate([matvec(self.C, x), matvec(self.A, x), x, -x], -1)
        return xp.where(numbers == ABSENT, np.inf, take(values + self.all_offsets(), numbers))


class Rounding(NamedTuple):
    """The relative errors that the float types of the input may have put into its entries."""

    spread: Array | float
    constraints: Array | float


class Structure(NamedTuple):
    """Which constraints shape the region, by their numbers. It has no derivative.

    Inequalities whose rows are opposite form one *interval*. An interval with a single end has
    `ABSENT` for its upper side, and those with two ends come first. The *plane* is where the
    equalities hold. Constraints that are in neither list follow from the others.
    """

    equalities: Array  # (q,), among them any inequalities that can only hold with equality
    lower_sides: Array  # (m,)
    upper_sides: Array  # (m,)
    ratio: Array  # (m,), makes `lower row + ratio * upper row` zero on the plane; 1 if one-sided
    is_fixed: Array  # (n,), variables that the equalities are known to determine
    is_hidden: Array  # for each row of A and each bound: it can only hold with equality
