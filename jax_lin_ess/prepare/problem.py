"""The arguments of a problem in their full shapes, and what their float types say of them."""

import dataclasses
from typing import NamedTuple, TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jax_lin_ess._numerics.arrays import Array, epsilon, namespace, shared
from jax_lin_ess._numerics.linalg import identity

CONSTRAINTS = ("A", "b", "C", "d", "lower", "upper")

Label: TypeAlias = tuple[str, int]
"""A constraint as the user knows it, such as `("A", 3)`."""

FLOAT64_ROUNDING = 2.0**-47
"""32 roundings: float64 input has usually been through arithmetic, and there is room for that."""

FLOAT32_ROUNDING = 2.0**-22


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """The arguments in their full shapes. An absent constraint is an array with no rows."""

    mean: Array
    spread: Array
    A: Array
    b: Array
    C: Array
    d: Array
    lower: Array
    upper: Array
    form: str = dataclasses.field(metadata={"static": True})
    """What `spread` is: "cov", "variances", "precision" or "cov_factor"."""

    def assert_shapes(self) -> None:
        n, m, p = len(self.mean), len(self.b), len(self.d)
        chex.assert_shape(
            [self.mean, self.A, self.b, self.C, self.d], [(n,), (m, n), (m,), (p, n), (p,)]
        )
        chex.assert_shape([self.lower, self.upper], ({0, n},))
        chex.assert_axis_dimension(self.spread, 0, n)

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
        return dataclasses.replace(self, **arrays)  # type: ignore[arg-type]

    def arguments(self) -> dict[str, Array]:
        named = {name: getattr(self, name) for name in ("mean", *CONSTRAINTS)}
        return named | {spread_name(self.form): self.spread}

    def labels(self) -> list[Label]:
        """The user's name for each row of `constraints`."""
        offsets = {"C": self.d, "A": self.b, "lower": self.lower, "upper": self.upper}
        return [(name, i) for name, offset in offsets.items() for i in range(offset.shape[-1])]


class Rounding(NamedTuple):
    """Relative errors that the input's own float types may have put into it."""

    mean: float
    spread: float
    constraints: float
    storage: float
    """Of the spread's own type. Half precision is taken as exact, like float32, in deciding the
    rank: it is too coarse to tell a small eigenvalue from none. But it may be this indefinite."""

    def after_cast(self, dtype: DTypeLike) -> "Rounding":
        return Rounding(*(max(float(error), 2 * float(jnp.finfo(dtype).eps)) for error in self))


def rounding_of(problem: Problem) -> Rounding:
    def error(*arrays: Array) -> float:
        return max([2 * epsilon(a) for a in arrays if a.size] + [FLOAT64_ROUNDING])

    constraints = (getattr(problem, name) for name in CONSTRAINTS)
    errors = error(problem.mean), error(problem.spread), error(*constraints)
    mean, spread, rows = (min(error, FLOAT32_ROUNDING) for error in errors)
    return Rounding(mean=mean, spread=spread, constraints=rows, storage=errors[1])


def spread_name(form: str) -> str:
    return "cov" if form == "variances" else form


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
