"""Turn arguments as people have them into arrays of known shapes."""

import dataclasses
import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.numerics.backend import Array, identity, is_concrete, namespace

MAX_ENTRIES = 2**28
"""The most entries of one dense matrix: 2 GiB in float64, and preparation holds about ten."""

CONSTRAINTS = ("A", "b", "C", "d", "lower", "upper")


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
        far = np.full(self.mean.shape, np.inf, self.mean.dtype)
        return self.lower if self.lower.size else -far, self.upper if self.upper.size else far

    def clip(self, x: Array) -> Array:
        """`x` with whatever rounding pushed past a bound put back on it."""
        return jnp.clip(x, *self.bounds())

    def arguments(self) -> dict[str, Array]:
        named = {name: getattr(self, name) for name in ("mean", *CONSTRAINTS)}
        return named | {spread_name(self.form): self.spread}

    def labels(self) -> list[tuple[str, int]]:
        """The user's name for each row of `constraints`."""
        offsets = {"C": self.d, "A": self.b, "lower": self.lower, "upper": self.upper}
        return [(name, i) for name, offset in offsets.items() for i in range(offset.shape[-1])]


class Rounding(NamedTuple):
    """Relative errors that the input's own float types may have put into it."""

    mean: float
    spread: float
    constraints: float

    def after_cast(self, dtype: Any) -> "Rounding":
        return Rounding(*(max(error, 2 * float(jnp.finfo(dtype).eps)) for error in self))


def as_array(name: str, value: Any) -> Array:
    """A real NumPy array, or a JAX array if `value` is traced. Keeps a float type as it is."""
    if isinstance(value, list | tuple) and not is_concrete(value):
        value = jnp.asarray(value)
    if is_concrete(value):
        if hasattr(value, "toarray"):
            check_size(f"The sparse matrix `{name}`", value.shape)
            value = value.toarray()
        try:
            value = np.asarray(value)
            value = value.astype(float) if value.dtype.kind in "OUS" else value
        except (TypeError, ValueError) as error:
            raise ValueError(f"`{name}` must be a rectangular array of numbers: {error}") from None
    if value.dtype.kind == "c":
        raise ValueError(f"`{name}` is complex. Pass real numbers.")
    if jnp.issubdtype(value.dtype, jnp.floating):
        return value
    return value.astype(float)


def check_size(what: str, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_ENTRIES:
        raise ValueError(
            f"{what} has shape {shape}, or {math.prod(shape) * 8 / 2**30:.1f} GiB when dense; the "
            f"limit is {MAX_ENTRIES:,} entries. Remove variables or redundant rows, or split the "
            "problem into independent blocks."
        )


def as_count(name: str, value: Any, least: int) -> int:
    if isinstance(value, jax.Array | np.ndarray) and is_concrete(value) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(
            f"`{name}` must be an integer of at least {least} (static under `jit`); got {value!r}."
        )
    return int(value)


def as_vector(name: str, value: Any, size: int, reason: str, broadcast: bool = False) -> Array:
    array = as_array(name, value)
    if broadcast and array.size == 1 and array.ndim <= 2:
        return namespace(array).broadcast_to(array.reshape(()), (size,))
    if array.size != size or array.ndim > 2 or (array.ndim == 2 and min(array.shape) > 1):
        raise ValueError(f"`{name}` has shape {array.shape}, but {reason}. Pass shape ({size},).")
    return array.reshape(size)


def as_point(name: str, value: Any, size: int, broadcast: bool = False) -> Array:
    return as_vector(name, value, size, f"there are {size} variables", broadcast)


def _rows(name: str, rows: Any, offset_name: str, offset: Any, n: int) -> tuple[Array, Array]:
    if rows is None:
        if offset is not None:
            raise ValueError(f"`{offset_name}` was given without `{name}`. Pass both, or neither.")
        rows = []
    rows = as_array(name, rows)
    if rows.size == 0 and rows.shape[0] == 0:
        rows = np.zeros((0, n))
    elif rows.ndim < 2 and (rows.size == n or n == 1):
        rows = rows.reshape(-1, n)
    if rows.ndim != 2 or rows.shape[1] != n:
        raise ValueError(
            f"`{name}` has shape {rows.shape}, but `mean` has shape ({n},). Pass one row for each "
            f"constraint, shape (rows, {n}); it may need transposing."
        )
    offset = as_array(offset_name, 0.0 if offset is None else offset)
    reason = f"`{name}` has shape {rows.shape}"
    return rows, as_vector(offset_name, offset, len(rows), reason, offset.ndim == 0)


def _spread(options: dict[str, Any], n: int) -> tuple[str, Array]:
    given = [name for name, value in options.items() if value is not None]
    if len(given) != 1:
        raise ValueError(
            f"Pass exactly one of `cov`, `precision` and `cov_factor`; got {given or 'none'}."
        )
    name = given[0]
    array = as_array(name, options[name])
    if name == "cov_factor":
        array = array.reshape(n, -1) if array.ndim < 2 and (array.size == n or n == 1) else array
        if array.ndim == 2 and len(array) == n:
            return name, array if array.size else np.zeros((n, 1))
    elif array.shape == (n, n):
        return name, array
    elif array.shape in ((), (n,), (n, 1), (1, n)):
        diagonal = as_point(name, array, n, broadcast=True)
        return ("variances", diagonal) if name == "cov" else (name, namespace(array).diag(diagonal))
    wanted = f"({n}, width)" if name == "cov_factor" else f"({n}, {n}), ({n},) or a scalar"
    raise ValueError(
        f"`{name}` has shape {array.shape}, but `mean` has shape ({n},). Pass shape {wanted}."
    )


def read_problem(mean: Any, spread: dict[str, Any], constraints: dict[str, Any]) -> Problem:
    """Check shapes. Concrete leaves stay NumPy arrays, in the precision they came in."""
    mean = as_array("mean", mean)
    n = mean.size
    if n == 0 or max(mean.shape, default=1) != n or mean.ndim > 2:
        raise ValueError(
            f"`mean` has shape {mean.shape}. Pass a vector; use `jax.vmap` for a batch of problems."
        )
    check_size(f"The covariance of a `mean` of length {n}", (n, n))
    form, array = _spread(spread, n)
    A, b = _rows("A", constraints.get("A"), "b", constraints.get("b"), n)
    C, d = _rows("C", constraints.get("C"), "d", constraints.get("d"), n)
    check_size("`A` stacked on `C`", (len(A) + len(C), n))
    lower, upper = (
        np.zeros(0) if constraints.get(name) is None else as_point(name, constraints[name], n, True)
        for name in ("lower", "upper")
    )
    return Problem(mean.reshape(n), array, A, b, C, d, lower, upper, form)


def spread_name(form: str) -> str:
    return "cov" if form == "variances" else form


def describe(label: tuple[str, int]) -> str:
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


def check_entries(arguments: dict[str, Array]) -> None:
    """Refuse NaN in whichever arguments are concrete."""
    for name, bad in bad_entries({k: v for k, v in arguments.items() if is_concrete(v)}).items():
        if bad.any():
            raise ValueError(
                f"`{name}` is NaN or infinite at index {np.argwhere(bad)[0].tolist()}. Pass finite "
                "numbers; only `b`, `lower` and `upper` may be infinite."
            )


def result_dtype(*arguments: Any) -> Any:
    """JAX's default float type, unless the JAX arrays among `arguments` are all narrower."""
    widths = [
        leaf.dtype.itemsize
        for leaf in jax.tree.leaves(arguments)
        if isinstance(leaf, jax.Array)
        and jnp.issubdtype(leaf.dtype, jnp.floating)
        and not jax.typeof(leaf).weak_type
    ]
    return np.dtype(np.float32) if widths and max(widths) < 8 else jnp.result_type(float)


def rounding_of(problem: Problem) -> Rounding:
    def error(*arrays: Array) -> float:
        # float64 input has usually been through arithmetic, and there is room to allow for it.
        return max([2 * float(jnp.finfo(a.dtype).eps) for a in arrays if a.size] + [2.0**-47])

    constraints = (getattr(problem, name) for name in CONSTRAINTS)
    return Rounding(error(problem.mean), error(problem.spread), error(*constraints))
