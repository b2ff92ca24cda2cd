"""The arguments of a problem, in their full shapes."""

import dataclasses
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, namespace, shared
from jax_lin_ess._numerics.linalg import identity
from jax_lin_ess.prepare.covariance import Covariance
from jax_lin_ess.prepare.rounding import FLOAT32_ROUNDING, Rounding, relative_error

CONSTRAINTS = ("A", "b", "C", "d", "lower", "upper")

Label: TypeAlias = tuple[str, int]
"""A constraint as the user knows it, such as `("A", 3)`."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """The arguments in their full shapes. An absent constraint is an array with no rows."""

    mean: Array
    cov: Covariance
    A: Array
    b: Array
    C: Array
    d: Array
    lower: Array
    upper: Array

    def inequalities(self, tangent: bool = False) -> tuple[Array, Array]:
        """Rows and offsets of `A`, `lower` and `upper`, or the tangents of those."""
        xp, eye = namespace(self.A), identity(self.A) * (0 if tangent else 1)
        lower, upper = eye[..., : self.lower.shape[-1], :], eye[..., : self.upper.shape[-1], :]
        rows = xp.concatenate([self.A, lower, -upper], -2)
        return rows, xp.concatenate([self.b, -self.lower, self.upper], -1)

    def constraints(self, tangent: bool = False) -> tuple[Array, Array]:
        """Rows and offsets of `C`, followed by those of the inequalities."""
        xp, (rows, offsets) = namespace(self.A), self.inequalities(tangent)
        return xp.concatenate([self.C, rows], -2), xp.concatenate([self.d, offsets], -1)

    def bounds(self) -> tuple[Array, Array]:
        """`lower` and `upper`, infinite where they were not given."""
        far = shared(np.full(self.mean.shape, np.inf, self.mean.dtype))
        return self.lower if self.lower.size else -far, self.upper if self.upper.size else far

    def clip(self, x: jax.Array) -> jax.Array:
        """`x` with whatever rounding pushed past a bound put back on it."""
        return jnp.clip(x, *(jnp.broadcast_to(bound, x.shape) for bound in self.bounds()))

    def replacing(self, arrays: dict[str, Array]) -> "Problem":
        """With other arrays for some of `arguments`."""
        arrays = self.arguments() | arrays
        return Problem(cov=type(self.cov)(arrays.pop(self.cov.name)), **arrays)

    def arguments(self) -> dict[str, Array]:
        named = {name: getattr(self, name) for name in ("mean", *CONSTRAINTS)}
        return named | {self.cov.name: self.cov.array}

    def labels(self) -> list[Label]:
        """The user's name for each row of `constraints`."""
        offsets = {"C": self.d, "A": self.b, "lower": self.lower, "upper": self.upper}
        return [(name, i) for name, offset in offsets.items() for i in range(offset.shape[-1])]


def rounding_of(problem: Problem) -> Rounding:

    constraints = (getattr(problem, name) for name in CONSTRAINTS)
    errors = [relative_error(*a) for a in ([problem.mean], [problem.cov.array], constraints)]
    mean, cov, rows = (min(error, FLOAT32_ROUNDING) for error in errors)
    return Rounding(mean=mean, cov=cov, constraints=rows, storage=errors[1])


def describe(label: Label) -> str:
    name, index = label
    return f"row {index} of {name}" if name in ("A", "C") else f"{name}[{index}]"


def bad_entries(arguments: dict[str, Array]) -> dict[str, Array]:
    """For each argument, where it holds a NaN, or an infinity that has no meaning."""
    return {
        name: value != value
        if name in ("b", "lower", "upper")
        else ~namespace(value).isfinite(value)
        for name, value in arguments.items()
    }
