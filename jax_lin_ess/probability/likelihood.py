"""`log_likelihood`: the density of a row's observed values, times the probability of its censored
ones given them.
"""

from __future__ import annotations  # so that `help` shows short types

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, epsilon, is_floating, jit, namespace, take, where
from jax_lin_ess._numerics.devices import public
from jax_lin_ess._numerics.loops import max_over_batch, switch
from jax_lin_ess._numerics.tracing import fetched, is_concrete, without_tangents
from jax_lin_ess.estimate import Estimate
from jax_lin_ess.prepare.arguments import Numbers, as_array
from jax_lin_ess.prepare.masks import open_masked_limits
from jax_lin_ess.probability.box_arguments import (
    Boxes,
    Call,
    Options,
    as_rows,
    correlation_of,
    read,
    usable_df,
)
from jax_lin_ess.probability.cdf import estimate_boxes
from jax_lin_ess.probability.conditioning import (
    Conditioned,
    Pattern,
    Regression,
    Roundings,
    censored_part,
    conditioned,
    regression,
    verdicts,
    whiteners,
)
from jax_lin_ess.probability.offsets import difference, rounded
from jax_lin_ess.probability.student import log_kernel

LONG, FEW_CENSORED = 256, 6
"""If the limits of rows longer than the first are traced, a second integral is compiled, for when
no more than one variable in the second is censored."""

HARMLESS = 1e-4
"""If float32 may put more than this into a log density, a known float64 covariance is factorised
in float64, by NumPy."""

SINGLE, DOUBLE = (float(np.finfo(dtype).eps) for dtype in (np.float32, np.float64))


class _Setting(NamedTuple):
    """All that is decided while tracing."""

    shape: tuple[int, ...]
    options: Options
    widths: tuple[int, ...]  # of the integrals to compile
    roundings: Roundings
    upper_is_finer: bool  # in its type than `lower`


class _Done(NamedTuple):
    """The steps that NumPy has taken in float64. None leaves a step to JAX."""

    fit: Regression | None = None
    rows: Conditioned | None = None


def _coarseness(array: Array) -> float:
    return epsilon(array) if is_floating(array) else 0


@np.errstate(over="ignore")
def _pattern(lower: Array, upper: Array, shape: tuple[int, ...], dtype: np.dtype) -> Pattern:
    """Limits are a measured value if they are equal in the coarser of their two types."""
    xp, coarser = np if is_concrete(lower, upper) else jnp, max(lower, upper, key=_coarseness)
    if is_floating(coarser):
        low, high = lower.astype(coarser.dtype), upper.astype(coarser.dtype)
        observed = (low == high) & xp.isfinite(low)
    else:
        observed = difference(upper, lower, dtype).value == 0
    censored = ~observed & ((lower != -np.inf) | (upper != np.inf))
    observed, censored = as_rows((observed, censored), shape)
    return Pattern(observed, censored, xp.argsort(~censored, stable=True).astype(np.int32))


def _widths(censored: Array) -> tuple[int, ...]:
    """The sizes of the integrals to compile. Rounded up, they serve similar data too."""
    n = censored.shape[1]
    if namespace(censored) is not np:
        return (n // FEW_CENSORED, n) if n > LONG else (n,)
    most = int(censored.sum(1).max(initial=0))
    grain = 2 ** max(most.bit_length() - 3, 0)
    return (min(-(-most // grain) * grain, n),)


@np.errstate(all="ignore")
def _needs_float64(cov: Array, dtype: np.dtype) -> bool:
    """Whether `cov` is known to more digits than `dtype` has, and conditioning on some of its
    variables may need them. The trace of the inverse correlation matrix bounds that for all."""
    if not is_concrete(cov) or not cov.dtype.itemsize > dtype.itemsize:
        return False
    rho = correlation_of(cov, SINGLE)[0].reshape(-1, *cov.shape[-2:])
    return not (SINGLE * (whiteners(rho) ** 2).sum((1, 2)) < HARMLESS).all()


def _known_regression(cov: Array, pattern: Pattern, setting: _Setting) -> Regression:
    """In NumPy. Rows with one covariance and one pattern share a factorisation."""
    (width,), n = setting.widths, cov.shape[-1]
    if cov.ndim > 2:
        return regression(cov, setting.shape, pattern, width, setting.roundings)
    kinds = np.packbits(np.concatenate([pattern.observed, pattern.censored], 1), 1)
    _, first, kind = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
    fit = regression(cov, (len(first), n), take(pattern, first), width, setting.roundings)
    return take(fit, kind.ravel())


def _conditioned(fit: Regression, boxes: Boxes, pattern: Pattern, setting: _Setting) -> Conditioned:
    offsets, largest = as_rows(boxes.offsets, setting.shape), 1 / setting.roundings.result
    return conditioned(fit, offsets, pattern, setting.upper_is_finer, largest)


@np.errstate(all="ignore")
def _set_up(call: Call, pattern: Pattern) -> tuple[_Setting, _Done]:
    cov, eps = call.boxes.cov, float(np.finfo(call.options.dtype).eps)
    setting = _Setting(
        call.shape,
        call.options._replace(dependent=True),
        _widths(pattern.censored),
        Roundings(cov=max(min(epsilon(cov), SINGLE), eps), data=eps, result=eps),
        upper_is_finer=_coarseness(call.upper) < _coarseness(call.lower),
    )
    if not is_concrete(pattern) or not _needs_float64(cov, call.options.dtype):
        return setting, _Done()
    known = is_concrete(call.boxes.offsets)
    setting = setting._replace(roundings=Roundings(DOUBLE, DOUBLE if known else eps, eps))
    fit = _known_regression(cov, pattern, setting)
    return setting, _Done(fit, _conditioned(fit, call.boxes, pattern, setting) if known else None)


def _log_chance(options: Options, key: Array, boxes: Boxes) -> Estimate[jax.Array]:
    """Of boxes whose limits come first. One with a single interval has a closed form."""
    offsets, (count, width) = boxes.offsets, boxes.cov.shape[:2]
    if width == 1:
        return estimate_boxes((count, 1), options, key, boxes)
    single = jnp.isneginf(offsets.low.value[:, 1:2]) & jnp.isposinf(offsets.high.value[:, 1:2])
    if boxes.df is not None:
        single &= jnp.minimum(offsets.low.logarithm(), offsets.high.logarithm())[:, 1:2] == np.inf

    def of_rows(wanted: Array, size: int) -> Estimate[jax.Array]:
        own, limits = jax.tree.map(lambda a: a[:, :size], (offsets.unless(~wanted), boxes.limits))
        first = Boxes(own, boxes.cov[:, :size, :size], boxes.df, limits)
        return estimate_boxes((count, size), options, key, first)

    return jax.tree.map(jnp.add, of_rows(single, 1), of_rows(~single, width))


def _of_width(
    setting: _Setting, key: Array, boxes: Boxes, pattern: Pattern, done: _Done, width: int
) -> tuple[Estimate[jax.Array], jax.Array]:
    """For rows with at most `width` censored values.

    Given `k` measured values at a Mahalanobis distance `r`, the rest of a t is a t with `df + k`
    degrees of freedom, whose shape is the normal's covariance times `(df + r^2) / (df + k)`.
    """
    shape, dtype = setting.shape, setting.options.dtype
    fit = done.fit or regression(boxes.cov, shape, pattern, width, setting.roundings)
    square, log_unit, offsets, valid = done.rows or _conditioned(fit, boxes, pattern, setting)
    kernel, df, rates = -square / 2, None, fit.unit
    if boxes.df is not None:
        (df, positive), number = usable_df(boxes.df, shape), pattern.observed.sum(1, dtype)
        valid, kernel = valid & positive, log_kernel(df, number, square, log_unit)
        spread = ((df * jnp.exp(-2 * log_unit) + square) / (df + number))[:, None]
        offsets, df = offsets.times(spread**-0.5, -jnp.log(spread) / 2), df + number
        rates *= spread**-0.5 * jnp.exp(-log_unit)[:, None]

    value, error = kernel + fit.log_constant, jnp.zeros_like(square)
    if width:
        limits = as_rows(boxes.limits, shape)
        limits = limits and limits._replace(rates=limits.rates * rates)
        limits = jax.tree.map(lambda a: censored_part(a, pattern, width), limits)
        chance, error = _log_chance(setting.options, key, Boxes(offsets, fit.cov, df, limits))
        impossible, decided = verdicts(fit.doubts, offsets, fit.cov)
        value, error = value + where(impossible, -np.inf, chance), where(impossible, 0, error)
        valid &= decided
    spoilt = where(valid & fit.regular, 1, np.nan).astype(dtype)
    return Estimate(value * spoilt, error * spoilt), fit.regular


@functools.partial(jit, static_argnums=0)
def _log_likelihood(
    setting: _Setting, key: Array, boxes: Boxes, pattern: Pattern, done: _Done
) -> tuple[Estimate[jax.Array], jax.Array]:
    """Also whether the measured values of each row have a density."""
    given = setting, key, boxes.in_type(setting.options.dtype), pattern, done
    branches = [functools.partial(_of_width, *given, width) for width in setting.widths]
    if len(branches) == 1:
        found = branches[0]()
    else:
        many = (pattern.censored.sum(1) > setting.widths[0]).any()
        found = switch(max_over_batch(many.astype(np.int32)), branches)
    return jax.tree.map(lambda leaf: leaf.reshape(setting.shape[:-1]), found)


def _refuse(bad: np.ndarray, regular: np.ndarray, roundings: Roundings) -> None:
    """Raises for the first row that is `bad`."""
    index = np.argwhere(bad)[0].tolist()
    in_type = "float32" if roundings.cov >= SINGLE else "float64"
    more_digits = (
        " Or compute `cov` in float64, and set `jax_enable_x64`."
        if max(roundings) >= SINGLE
        else ""
    )
    if not regular[tuple(index)]:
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

    The leading axes of the arguments broadcast. The value has derivatives of every order in all
    of them. A row with at most one censored value is exact.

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
    lower, upper = open_masked_limits(lower, upper)
    for name, limit in ("lower", lower), ("upper", upper):
        if is_concrete(limit) and (bad := np.isnan(as_array(name, limit))).any():
            raise ValueError(
                f"`{name}` is NaN at index {np.argwhere(bad)[0].tolist()}. Write a missing value "
                "as -inf in `lower` and inf in `upper`."
            )
    vectors = {"lower": lower, "upper": upper, "mean": mean}
    call = read(vectors, cov, df, key, num_draws)
    dtype = call.options.dtype
    if not math.prod(call.shape):
        return Estimate(*[jnp.zeros(call.shape[:-1], dtype)] * 2)
    pattern = _pattern(*fetched(without_tangents((call.lower, call.upper))), call.shape, dtype)
    setting, done = _set_up(call, pattern)
    found, regular = _log_likelihood(
        setting, call.key, *rounded((call.boxes, pattern, done), dtype)
    )
    if is_concrete(call.boxes, found) and (bad := np.isnan(found.value)).any():
        _refuse(bad, np.asarray(regular), setting.roundings)
    if call.log_factors is None:
        return found
    log_jacobian = where(pattern.observed.reshape(call.shape), call.log_factors, 0).sum(-1)
    return found._replace(value=found.value + log_jacobian.astype(dtype))
