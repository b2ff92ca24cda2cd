"""`log_likelihood`."""

from __future__ import annotations  # so that `help` shows short types

from typing import NoReturn

import jax
import numpy as np

from jax_lin_ess.api.arrays import Numbers, as_array
from jax_lin_ess.api.box_arguments import (
    MOST_IN_NUMPY,
    Call,
    as_estimate,
    as_rows,
    checked_factors,
    choose_method,
    read_call,
)
from jax_lin_ess.api.differences import difference
from jax_lin_ess.api.masks import fill_masked, warn_of_lost_mask
from jax_lin_ess.api.placement import public
from jax_lin_ess.formulas.arrays import Array, epsilon, namespace
from jax_lin_ess.prepare.tracing import (
    compiled,
    is_eager,
    is_float,
    is_known,
    on_host,
    to_jax,
    to_numpy,
    without_tangents,
)
from jax_lin_ess.probability import likelihood
from jax_lin_ess.probability.cdf import CHUNK_NUMBERS, Rows, in_chunks
from jax_lin_ess.probability.conditioning import Pattern, Regression, regression
from jax_lin_ess.probability.correlation import Correlation, correlation_of
from jax_lin_ess.probability.doubts import Roundings
from jax_lin_ess.probability.likelihood import Data, Setting, condition, regression_of
from jax_lin_ess.results import Estimate

SINGLE, DOUBLE = (float(np.finfo(dtype).eps) for dtype in (np.float32, np.float64))


def _coarseness(array: Array) -> float:
    return epsilon(array) if is_float(array) else 0


def _pattern(call: Call) -> Pattern:
    """Limits are a measured value if they are equal in the coarser of their two types."""
    lower, upper = on_host(without_tangents((call.lower, call.upper)))
    xp, n, coarser = namespace(lower, upper), call.shape[-1], max(lower, upper, key=_coarseness)
    if is_float(coarser):
        low, high = lower.astype(coarser.dtype), upper.astype(coarser.dtype)
        is_measured = (low == high) & xp.isfinite(low)
    else:
        is_measured = difference(upper, lower, call.dtype).value == 0
    is_censored = as_rows(~is_measured & ((lower != -np.inf) | (upper != np.inf)), call.shape)
    width = n
    if is_known(is_censored):  # rounded up, so that similar data find their program compiled
        most = int(is_censored.sum(1).max(initial=1))
        width = min(most + -most % 2 ** max(most.bit_length() - 3, 0), n)
    numbers = xp.where(is_censored, np.arange(n, dtype=np.int32), np.int32(n))
    return Pattern(as_rows(is_measured, call.shape), xp.sort(numbers)[:, :width])


def _distinct(kind: np.ndarray, pattern: Pattern) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each covariance and pattern, and for each row the number of its own."""
    flags = (
        np.packbits(pattern.is_measured, 1),
        *(part.reshape(len(kind), -1) for part in (kind, pattern.censored)),
    )
    table = np.concatenate([np.ascontiguousarray(part).view(np.uint8) for part in flags], 1)
    _, first, own = np.unique(
        table.view(f"V{table.shape[1]}"), return_index=True, return_inverse=True
    )
    return first, own.ravel().astype(np.int32)


def _regression(roundings: Roundings, cov: Array, kind: Array, pattern: Pattern) -> Regression:
    given = jax.tree.map(lambda leaf: leaf[kind], correlation_of(cov, roundings.result))
    return regression(given, pattern, roundings)


_compiled_regression = compiled(num_static=1)(_regression)
_compiled_correlation = compiled(num_static=1)(lambda eps, cov: correlation_of(cov, eps))
_compiled_likelihood = compiled(num_static=1)(likelihood.log_likelihood)


def _set_up(call: Call, num_draws: int | None) -> tuple[Setting, Data, Regression | Correlation]:
    """Rows that share a covariance and a known pattern share a regression, if there are few such.

    NumPy does in float64 as much as is known. A float64 covariance then keeps its digits, even if
    the result is in float32.
    """
    rows, cov, pattern, eps = call.rows, call.cov, _pattern(call), float(np.finfo(call.dtype).eps)
    method = choose_method(
        num_draws,
        call.dtype,
        pattern.censored.shape[1],
        rows.df,
        may_close=True,
        may_turn=not is_known(cov),
    )
    of_cov = min(epsilon(cov), SINGLE)
    roundings = Roundings(cov=max(of_cov, eps), data=eps, result=eps)
    setting = Setting(method, roundings, _coarseness(call.upper) < _coarseness(call.lower))
    first, kind = (
        _distinct(np.asarray(rows.kind), pattern) if is_known(pattern) else (rows.kind, rows.kind)
    )
    if not is_known(pattern) or len(first) * cov[0].size > max(CHUNK_NUMBERS / 4, cov.size):
        return (
            setting,
            Data(rows, pattern, None),
            _compiled_correlation(eps, to_jax(cov, call.dtype)),
        )

    distinct = cov, rows.kind[first], jax.tree.map(lambda leaf: leaf[first], pattern)
    data = Data(rows._replace(kind=kind), pattern, None)
    if not is_known(cov):
        return setting, data, _compiled_regression(roundings, *to_jax(distinct, call.dtype))
    setting = setting._replace(
        roundings=Roundings(of_cov, DOUBLE if is_known(rows.intervals) else eps, eps)
    )
    shared = _regression(setting.roundings, *to_numpy(distinct))
    if is_known(rows.intervals):
        # Nothing else of the rows may be traced here. Of `df` it matters only whether there is one.
        known_rows = Rows(rows.intervals, None, None if rows.df is None else kind, kind, kind)
        n, plain = call.shape[-1], data._replace(rows=known_rows)
        done = in_chunks(
            lambda part: condition(
                setting, regression_of(shared, part.rows.kind), part.rows, part.pattern
            ),
            plain,
            n * n,
        )
        data = data._replace(conditioned=done)
    return setting, data, shared


def _refuse(index: list[int], is_regular: bool, roundings: Roundings) -> NoReturn:
    in_type = "float32" if roundings.cov >= SINGLE else "float64"
    more_digits = " Or compute `cov` in float64, and set `jax_enable_x64`." * (
        max(roundings) >= SINGLE
    )
    if not is_regular:
        raise ValueError(
            f"`cov` is singular in {in_type} on the variables observed at index {index}, or so "
            "nearly that rounding would decide their density. Write a redundant one as missing, "
            f"or add the measurements' own variance to the diagonal.{more_digits}"
        )
    raise ValueError(
        f"`cov` leaves a censored value at index {index} so little variance, given the others, "
        "that rounding would decide its probability. Write it as missing, or add the "
        f"measurements' own variance to the diagonal.{more_digits}"
    )


def _read_limits(lower: Numbers, upper: Numbers) -> tuple[Numbers, Numbers]:
    limits = fill_masked(lower, -np.inf), fill_masked(upper, np.inf)
    warn_of_lost_mask("lower", lower, "upper", limits[1])
    warn_of_lost_mask("upper", upper, "lower", limits[0])
    for name, limit in zip(("lower", "upper"), limits, strict=True):
        if is_known(limit) and (is_nan := np.isnan(as_array(name, limit))).any():
            raise ValueError(
                f"`{name}` is NaN at index {np.argwhere(is_nan)[0].tolist()}. Write a missing "
                "value as -inf in `lower` and inf in `upper`."
            )
    return limits


@public
def log_likelihood(
    lower: Numbers,
    upper: Numbers,
    mean: Numbers,
    cov: Numbers,
    *,
    df: Numbers | None = None,
    key: jax.Array | None = None,
    num_draws: int | None = None,
) -> Estimate[jax.Array]:
    """Estimate the log likelihood of rows with measured, censored and missing values.

    The leading axes of the arguments broadcast. The value has derivatives in all of them. A row
    with at most one censored value takes no random numbers.

    Args:
        lower, upper: Shape `(..., n)`. Equal limits are a measured value, and give a density. An
            interval is censored, and gives a probability. `-inf` to `inf` is missing, and so is a
            value that is masked in both. Limits of two float types are compared in the coarser.
        mean: Shape `(..., n)`.
        cov: Shape `(..., n, n)`.
        df: Degrees of freedom for Student's t, as in `log_cdf`. By default the rows are normal.
        key: A JAX random key, by default a fixed one.
        num_draws: The effort for each row. By default it grows with the most values that a row
            has censored, or may have if the limits are traced.

    Returns:
        An `Estimate` of shape `(...)`. A row with an empty interval gives `-inf`.

    Raises:
        ValueError: An argument is malformed, or `cov` is so near to singular that its rounding
            would decide a row's likelihood. Traced values cannot raise, and give NaN in the rows
            that they reach.

    Example:
        >>> import numpy as np, jax_lin_ess as le
        >>> lower, upper = [0, -np.inf], [0, 0]  # one is measured as 0, the other is below 0
        >>> print(f"{np.exp(le.log_likelihood(lower, upper, 0, np.eye(2)).value):.4f}")
        0.1995
    """
    call = read_call(*_read_limits(lower, upper), mean, cov, df, key)
    if not len(call.rows.kind):
        return as_estimate(call, np.zeros(0), np.zeros(0))
    if is_known(call.cov):
        checked_factors(call.cov, call.dtype)
    setting, data, shared = _set_up(call, num_draws)
    given = data, shared
    if is_known(given) and len(call.rows.kind) <= MOST_IN_NUMPY:
        (value, error), is_regular = likelihood.log_likelihood(setting, *to_numpy(given))
    else:
        (value, error), is_regular = on_host(
            _compiled_likelihood(setting, *to_jax(given, call.dtype))
        )
    if is_known(given, value) and is_eager() and (is_nan := np.isnan(value)).any():
        index = np.argwhere(is_nan.reshape(call.shape[:-1]))[0].tolist()
        _refuse(index, bool(is_regular[is_nan.argmax()]), setting.roundings)
    if call.log_units.any():
        value = value - (data.pattern.is_measured * call.log_units[call.rows.kind]).sum(1)
    return as_estimate(call, value, error)
