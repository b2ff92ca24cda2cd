"""Turn an argument, as people really hold it, into an array of a known shape."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Protocol, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.api.masks import refuse_masked
from jax_lin_ess.formulas.arrays import Array, namespace
from jax_lin_ess.prepare.sizes import check_size
from jax_lin_ess.prepare.tracing import is_float, is_known


class _ArrayLike(Protocol):
    def __array__(self) -> np.ndarray: ...


class _SparseMatrix(Protocol):
    def toarray(self) -> np.ndarray: ...


Numbers: TypeAlias = float | _ArrayLike | _SparseMatrix | Sequence["Numbers"]
"""A number, nested lists, an array of NumPy, JAX or pandas, or a sparse matrix."""

Named: TypeAlias = Mapping[str, Numbers | None]


def _dense(name: str, value: Numbers) -> Numbers:
    """SciPy's sparse matrices have the method `toarray`, and JAX's have the attribute `n_dense`."""
    if not hasattr(value, "toarray") and not hasattr(value, "n_dense"):
        return value
    check_size(f"The sparse matrix `{name}`", getattr(value, "shape", ()))
    with jax.ensure_compile_time_eval():
        return getattr(value, "toarray" if hasattr(value, "toarray") else "todense")()


def _as_numpy(name: str, value: Numbers) -> np.ndarray:
    try:
        array = np.asanyarray(value)  # an object may convert itself to a masked array
        if array.dtype.kind in "OUS":
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must be a rectangular array of numbers: {error}") from None
    return np.asarray(refuse_masked(name, array))


def as_array(name: str, value: Numbers) -> Array:
    """A NumPy array of floats, or a JAX array if `value` is traced. A float type is kept."""
    value = _dense(name, refuse_masked(name, value))
    # A copy, since JAX 0.10 fails in a derivative rule on a `vmap` over rows of a NumPy constant.
    array = _as_numpy(name, value) if is_known(value) else jnp.array(value)
    if array.dtype.kind == "c":
        raise ValueError(f"`{name}` is complex. Pass real numbers.")
    if array.dtype.kind in "mM":
        raise ValueError(f"`{name}` holds times. Convert them to numbers, in one unit.")
    return array if is_float(array) else array.astype(float)


def as_vector(name: str, value: Numbers, size: int, reason: str, broadcast: bool = False) -> Array:
    """A row or a column will do. `reason` tells the user why the length must be `size`."""
    array = as_array(name, value)
    if broadcast and array.size == 1 and array.ndim <= 2:
        return namespace(array).broadcast_to(array.reshape(()), (size,))
    if array.size != size or array.ndim > 2 or (array.ndim == 2 and min(array.shape) > 1):
        raise ValueError(f"`{name}` has shape {array.shape}, but {reason}. Pass shape ({size},).")
    return array.reshape(size)


def as_point(name: str, value: Numbers, size: int, broadcast: bool = False) -> Array:
    return as_vector(name, value, size, f"there are {size} variables", broadcast)


def as_count(name: str, value: object, least: int) -> int:
    if isinstance(value, jax.Array | np.ndarray) and is_known(value) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(
            f"`{name}` must be an integer of at least {least} (static under `jit`); got {value!r}."
        )
    return int(value)


def key_words(key: Array) -> jax.Array:
    """Check that it is one PRNG key, and return its words, which serve for any generator."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    is_typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    is_raw = not is_typed and dtype == jnp.uint32 and shape in ((1,), (2,), (4,))
    if not (is_raw or (is_typed and shape == ())):
        got = type(key).__name__ if shape is None else f"{dtype} of shape {shape}"
        raise ValueError(f"`key` must be one PRNG key, such as `jax.random.key(0)`; got {got}.")
    return jax.random.key_data(key) if is_typed else cast(jax.Array, key)


def check_entries(arguments: Mapping[str, Array]) -> None:
    """Refuse a NaN, or an infinity that has no meaning, in whichever arguments are known."""
    for name, array in arguments.items():
        if not is_known(array):
            continue
        is_bad = np.isnan(array) if name in ("b", "lower", "upper") else ~np.isfinite(array)
        if is_bad.any():
            raise ValueError(
                f"`{name}` is NaN or infinite at index {np.argwhere(is_bad)[0].tolist()}. Pass "
                "finite numbers; only `b`, `lower` and `upper` may be infinite."
            )


def result_dtype(*arguments: object) -> np.dtype:
    """JAX's default float type, unless the JAX arrays among `arguments` are all narrower."""
    widths = [
        leaf.dtype.itemsize
        for leaf in jax.tree.leaves(arguments)
        if isinstance(leaf, jax.Array) and is_float(leaf) and not jax.typeof(leaf).weak_type
    ]
    return np.dtype(np.float32) if widths and max(widths) < 8 else jnp.result_type(float)
