"""Turn arguments as people have them into arrays of known shapes."""

import contextlib
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, is_floating, namespace, shared
from jax_lin_ess._numerics.tracing import is_concrete
from jax_lin_ess.prepare.covariance import (
    Covariance,
    CovarianceMatrix,
    CovarianceRoot,
    Precision,
    Variances,
)
from jax_lin_ess.prepare.masks import refuse_masked
from jax_lin_ess.prepare.problem import Problem, bad_entries

MAX_ENTRIES = 2**28
"""The most entries of one dense matrix: 2 GiB in float64, and preparation holds about ten."""


class _ArrayLike(Protocol):
    def __array__(self) -> np.ndarray: ...


class _SparseMatrix(Protocol):
    def toarray(self) -> np.ndarray: ...


Numbers: TypeAlias = float | _ArrayLike | _SparseMatrix | Sequence["Numbers"]
"""A number, nested lists, or an array of NumPy, JAX or pandas, or a sparse matrix."""

Named: TypeAlias = Mapping[str, Numbers | None]


def is_sparse(value: object) -> bool:
    """Whether it is one of SciPy's sparse matrices, or JAX's `BCOO`."""
    return hasattr(value, "toarray") or hasattr(value, "n_dense")


def _as_numpy(name: str, value: Numbers) -> np.ndarray:
    try:
        array = np.asanyarray(value)  # an object may convert itself to a masked array
        array = array.astype(float) if array.dtype.kind in "OUS" else array
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must be a rectangular array of numbers: {error}") from None
    return np.asarray(refuse_masked(name, array))


def as_array(name: str, value: Numbers) -> Array:
    """A real NumPy array, or a JAX array if `value` is traced. Keeps a float type as it is."""
    value = refuse_masked(name, value)
    if is_sparse(value):
        check_size(f"The sparse matrix `{name}`", getattr(value, "shape", ()))
        with jax.core.eval_context() if is_concrete(value) else contextlib.nullcontext():
            value = getattr(value, "toarray" if hasattr(value, "toarray") else "todense")()
    array = shared(_as_numpy(name, value)) if is_concrete(value) else jnp.asarray(value)
    if array.dtype.kind == "c":
        raise ValueError(f"`{name}` is complex. Pass real numbers.")
    return array if is_floating(array) else array.astype(float)


def check_size(what: str, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_ENTRIES:
        raise ValueError(
            f"{what} has shape {shape}, or {math.prod(shape) * 8 / 2**30:.1f} GiB when dense; the "
            f"limit is {MAX_ENTRIES:,} entries. Past it, a problem needs variances or a sparse "
            "`precision`, and a known `C`. With inequalities, the precision and `A` must be known, "
            "the rows of `A` must have few entries, and those of `C` must be disjoint or nested "
            "sums. Or split off independent blocks."
        )


def as_count(name: str, value: object, least: int) -> int:
    if isinstance(value, jax.Array | np.ndarray) and is_concrete(value) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(
            f"`{name}` must be an integer of at least {least} (static under `jit`); got {value!r}."
        )
    return int(value)


def as_vector(name: str, value: Numbers, size: int, reason: str, broadcast: bool = False) -> Array:
    array = as_array(name, value)
    if broadcast and array.size == 1 and array.ndim <= 2:
        return namespace(array).broadcast_to(array.reshape(()), (size,))
    if array.size != size or array.ndim > 2 or (array.ndim == 2 and min(array.shape) > 1):
        raise ValueError(f"`{name}` has shape {array.shape}, but {reason}. Pass shape ({size},).")
    return array.reshape(size)


def as_point(name: str, value: Numbers, size: int, broadcast: bool = False) -> Array:
    return as_vector(name, value, size, f"there are {size} variables", broadcast)


def _rows(
    name: str, rows: Numbers | None, offset_name: str, offset: Numbers | None, n: int
) -> tuple[Array, Array]:
    if rows is None:
        if offset is not None:
            raise ValueError(f"`{offset_name}` was given without `{name}`. Pass both, or neither.")
        rows = []
    rows = as_array(name, rows)
    if rows.size == 0 and rows.shape[0] == 0:
        rows = shared(np.zeros((0, n)))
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


def _covariance(options: Named, n: int) -> Covariance:
    given = {name: value for name, value in options.items() if value is not None}
    if len(given) != 1:
        raise ValueError(
            f"Pass exactly one of `cov`, `precision` and `cov_factor`; got {[*given] or 'none'}."
        )
    ((name, value),) = given.items()
    array = as_array(name, value)
    if name == "cov_factor":
        array = array.reshape(n, -1) if array.ndim < 2 and (array.size == n or n == 1) else array
        if array.ndim == 2 and len(array) == n:
            return CovarianceRoot(array if array.size else shared(np.zeros((n, 1))))
    elif array.shape == (n, n):
        return CovarianceMatrix(array) if name == "cov" else Precision(array)
    elif array.shape in ((), (n,), (n, 1), (1, n)):
        diagonal = as_point(name, array, n, broadcast=True)
        return Variances(diagonal) if name == "cov" else Precision(namespace(array).diag(diagonal))
    wanted = f"({n}, width)" if name == "cov_factor" else f"({n}, {n}), ({n},) or a scalar"
    raise ValueError(
        f"`{name}` has shape {array.shape}, but `mean` has shape ({n},). Pass shape {wanted}."
    )


def _bound(name: str, value: Numbers | None, n: int) -> Array:
    return shared(np.zeros(0)) if value is None else as_point(name, value, n, broadcast=True)


def read_problem(
    mean: Numbers, covariance: Named, constraints: Named, dense: bool = True
) -> Problem:
    """Check shapes. Concrete leaves stay NumPy arrays, in the precision they came in."""
    mean = as_array("mean", mean)
    n = mean.size
    if n == 0 or max(mean.shape, default=1) != n or mean.ndim > 2:
        raise ValueError(
            f"`mean` has shape {mean.shape}. Pass a vector; use `jax.vmap` for a batch of problems."
        )
    if dense:
        check_size(f"The covariance of a `mean` of length {n}", (n, n))
    cov = _covariance(covariance, n)
    A, b = _rows("A", constraints.get("A"), "b", constraints.get("b"), n)
    C, d = _rows("C", constraints.get("C"), "d", constraints.get("d"), n)
    check_size("`A` stacked on `C`", (len(A) + len(C), n))
    lower, upper = (_bound(name, constraints.get(name), n) for name in ("lower", "upper"))
    return Problem(mean=mean.reshape(n), cov=cov, A=A, b=b, C=C, d=d, lower=lower, upper=upper)


def check_entries(arguments: dict[str, Array]) -> None:
    """Refuse NaN in whichever arguments are concrete."""
    for name, bad in bad_entries({k: v for k, v in arguments.items() if is_concrete(v)}).items():
        if bad.any():
            raise ValueError(
                f"`{name}` is NaN or infinite at index {np.argwhere(bad)[0].tolist()}. Pass finite "
                "numbers; only `b`, `lower` and `upper` may be infinite."
            )


def result_dtype(*arguments: object) -> np.dtype:
    """JAX's default float type, unless the JAX arrays among `arguments` are all narrower."""
    widths = [
        leaf.dtype.itemsize
        for leaf in jax.tree.leaves(arguments)
        if isinstance(leaf, jax.Array)
        and jnp.issubdtype(leaf.dtype, jnp.floating)
        and not jax.typeof(leaf).weak_type
    ]
    return np.dtype(np.float32) if widths and max(widths) < 8 else jnp.result_type(float)


def check_key(key: object) -> None:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if not (shape == () if typed else dtype == jnp.uint32 and shape in ((1,), (2,), (4,))):
        got = type(key).__name__ if shape is None else f"{dtype} of shape {shape}"
        raise ValueError(f"`key` must be one PRNG key, such as `jax.random.key(0)`; got {got}.")
