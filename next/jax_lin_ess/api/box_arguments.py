"""Read the arguments that `log_cdf` and `log_likelihood` share."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jax_lin_ess.api.arrays import (
    Numbers,
    as_array,
    as_count,
    check_entries,
    key_words,
    result_dtype,
)
from jax_lin_ess.api.differences import as_exact_array, intervals_around
from jax_lin_ess.api.labels import check_labels
from jax_lin_ess.formulas.arrays import Array, epsilon, namespace
from jax_lin_ess.mcmc.random import chain_keys
from jax_lin_ess.prepare.tracing import as_jax, compiled, is_known, on_host, to_jax, to_numpy
from jax_lin_ess.probability.cdf import Rows
from jax_lin_ess.probability.correlation import Correlation, Factor, correlation_of, factorise
from jax_lin_ess.probability.integral import Method
from jax_lin_ess.results import Estimate

LEAST_DRAWS = 360
DRAWS_A_VARIABLE = 20
MOST_DRAWS = 4000
"""The default effort, for an error of about 1% or less."""

STUDENT_EFFORT = 2
HEAVY_EFFORT = 16
"""A t gets the first times as many draws. With under one degree of freedom its scale ranges over
many powers of ten, so a batch that is known to have such a member gets the second."""

FIT_ACCURACY = 0.01
"""Of expectation propagation. The value has a step of this share of its standard error where the
number of rounds changes."""

MOST_IN_NUMPY = 16
"""A known batch of up to so many members is computed in NumPy, which compiles nothing."""


class Call(NamedTuple):
    """Known arrays are in NumPy, and have not been rounded to `dtype`."""

    shape: tuple[int, ...]  # of the batch, and then the number of variables
    dtype: np.dtype
    rows: Rows
    cov: Array  # (kinds, n, n)
    lower: Array  # in the type that it came in
    upper: Array
    log_units: Array  # (kinds, n), by which each variable was divided to bring it into range


def _broadcast_shape(arrays: dict[str, Array]) -> tuple[int, ...]:
    shape = arrays["cov"].shape
    if len(shape) < 2 or shape[-1] != shape[-2] or not shape[-1]:
        raise ValueError(
            f"`cov` has shape {shape}. Pass (..., n, n); one variance `v` is `v[..., None, None]`."
        )
    full = shape[:-1]
    for name in "upper", "mean", "lower":
        try:
            full = np.broadcast_shapes(full, arrays[name].shape)
        except ValueError:
            full = ()
        if full[-1:] != shape[-1:]:
            shapes = ", ".join(f"`{other}` {array.shape}" for other, array in arrays.items())
            raise ValueError(
                f"`{name}` does not broadcast with the others: {shapes}. Pass (..., {shape[-1]}), "
                "with leading axes that broadcast against those of `cov`."
            )
    return full


def _read_df(df: Numbers | None, shape: tuple[int, ...]) -> tuple[Array | None, tuple[int, ...]]:
    """One for each member, or None for a normal. Also the shape, which `df` may enlarge."""
    if df is None:
        return None, shape
    array = as_array("df", df)
    if is_known(array) and not (array > 0).all():
        raise ValueError(f"`df` is {array[~(array > 0)][0]}. Pass a positive number, or `inf`.")
    try:
        batch = np.broadcast_shapes(shape[:-1], array.shape)
    except ValueError:
        raise ValueError(
            f"`df` has shape {array.shape}, and the batch {shape[:-1]}. Pass one number, or one "
            "for each member."
        ) from None
    is_normal = is_known(array) and (array == np.inf).all()
    return None if is_normal else namespace(array).broadcast_to(array, batch).ravel(), (
        *batch,
        shape[-1],
    )


def as_rows(array: Array, shape: tuple[int, ...]) -> Array:
    """Broadcast to `shape`, with one axis for the whole batch."""
    return namespace(array).broadcast_to(array, shape).reshape(-1, shape[-1])


def _log_units(cov: Array) -> Array:
    """A known variance may be out of the range of float32, as that of a mass in kilograms is."""
    if not is_known(cov):
        return np.zeros(cov.shape[:-1])
    logs = np.log(np.diagonal(cov, axis1=-2, axis2=-1).astype(float)) / 2
    return np.where((abs(logs) > 20) & np.isfinite(logs), logs, 0)


def read_call(
    lower: Numbers,
    upper: Numbers,
    mean: Numbers,
    cov: Numbers,
    df: Numbers | None,
    key: jax.Array | None,
) -> Call:
    given = {"upper": upper, "mean": mean, "lower": lower}
    dtype = result_dtype(given, cov, df)
    arrays = {name: as_exact_array(name, value) for name, value in given.items()}
    arrays["cov"] = as_array("cov", cov)
    shape = _broadcast_shape(arrays)
    check_entries(arrays)
    check_labels(given | {"cov": cov, "df": df}, shape[-1], is_batch=True)
    degrees, shape = _read_df(df, shape)

    n, count, kinds = shape[-1], math.prod(shape[:-1]), arrays["cov"].shape[:-2]
    kind = np.broadcast_to(
        np.arange(math.prod(kinds), dtype=np.int32).reshape(kinds), shape[:-1]
    ).ravel()
    intervals = intervals_around(arrays["mean"], arrays["lower"], arrays["upper"], dtype)
    intervals = jax.tree.map(lambda leaf: as_rows(leaf, shape), intervals)
    limits = None
    if not is_known(lower, upper):
        ends = [as_rows(arrays[name], shape).astype(dtype) for name in ("lower", "upper")]
        limits = namespace(ends).stack(ends, 1)

    matrices = arrays["cov"].reshape(-1, n, n)
    if (log_units := _log_units(matrices)).any():
        factors = np.exp(-log_units)
        matrices = (matrices * factors[..., None] * factors[:, None]).astype(matrices.dtype)
        intervals = intervals.times(factors[kind], -log_units[kind])
        limits = None if limits is None else limits * factors[kind, None]

    words = np.zeros(2, np.uint32) if key is None else on_host(key_words(key))
    rows = Rows(intervals, limits, degrees, chain_keys(words, count, purpose=2), kind)
    return Call(shape, dtype, rows, matrices, arrays["lower"], arrays["upper"], log_units)


def _factorise(eps: float, cov: Array) -> tuple[Correlation, Factor]:
    correlation = correlation_of(cov, eps)
    return correlation, factorise(correlation.matrix, eps)


_compiled_factorise = compiled(num_static=1)(_factorise)


def checked_factors(cov: Array, dtype: np.dtype) -> tuple[Correlation, Factor]:
    """A known covariance is factorised in float64, and raises an error if it is not valid."""
    eps = max(epsilon(cov), float(np.finfo(dtype).eps))
    if not is_known(cov):
        return _compiled_factorise(eps, to_jax(cov, dtype))
    correlation, factor = _factorise(epsilon(cov), to_numpy(cov))
    if (correlation.is_valid & factor.is_valid).all():
        return correlation, factor
    correlation, factor = _factorise(eps, to_numpy(cov))  # it may have been computed in `dtype`
    if not (correlation.is_valid & factor.is_valid).all():
        raise ValueError(
            f"`cov` is not symmetric and positive semi-definite in {dtype}. If rounding has made "
            "it so, compute it in float64, or use `log_mass`, which allows more."
        )
    return correlation, factor


def choose_method(
    num_draws: int | None,
    dtype: np.dtype,
    n: int,
    df: Array | None,
    may_close: bool,
    may_turn: bool,
) -> Method:
    """For boxes of `n` variables. The two flags are those of `Method`."""
    if num_draws is None:
        num_draws = int(np.clip(DRAWS_A_VARIABLE * n, LEAST_DRAWS, MOST_DRAWS))
        if df is not None:
            num_draws *= HEAVY_EFFORT if is_known(df) and (df < 1).any() else STUDENT_EFFORT
    return Method(
        as_count("num_draws", num_draws, 1),
        float(np.finfo(dtype).eps),
        FIT_ACCURACY,
        may_close,
        may_turn,
    )


def as_estimate(call: Call, value: Array, error: Array) -> Estimate[jax.Array]:
    """In the shape of the batch and the float type of the call."""
    found = to_jax([array.reshape(call.shape[:-1]) for array in (value, error)], call.dtype)
    return Estimate(*map(as_jax, found))
