"""The density of a row's measured values, times the probability of its censored ones given them."""

from typing import NamedTuple

import jax
import numpy as np

from jax_lin_ess.formulas.arrays import Array, namespace
from jax_lin_ess.formulas.smooth import constant
from jax_lin_ess.probability.cdf import (
    Rows,
    in_chunks,
    log_cdf_of_each,
    numbers_for_a_box,
    usable_df,
)
from jax_lin_ess.probability.conditioning import (
    Conditioned,
    Pattern,
    Regression,
    censored_part,
    conditioned,
    regression,
)
from jax_lin_ess.probability.correlation import Correlation, Factor
from jax_lin_ess.probability.doubts import Roundings, verdicts
from jax_lin_ess.probability.integral import Method
from jax_lin_ess.probability.scale import stirling_error
from jax_lin_ess.results import Estimate


class Setting(NamedTuple):
    """What is settled before the values are known."""

    method: Method
    roundings: Roundings
    upper_is_finer: bool  # in its float type than `lower`


class Data(NamedTuple):
    """The first axis of every array runs over the rows."""

    rows: Rows
    pattern: Pattern
    conditioned: Conditioned | None  # if NumPy has done that already, in float64


def _student_kernel(df: Array, count: Array, given: Conditioned) -> Array:
    """What stands for the normal's `-r^2 / 2` in the log density of `count` variables of a t."""
    xp, half = namespace(df, given), (df + count) / 2
    of_gammas = (half - 0.5) * xp.log1p(count / df) - count / 2
    of_gammas = of_gammas + (stirling_error(half) - stirling_error(df / 2))
    log_base = 2 * given.log_unit + xp.log1p(given.square / df + xp.expm1(-2 * given.log_unit))
    return of_gammas - half * log_base  # the base is 1 + r^2 / df


def _log_chance(
    method: Method, rows: Rows, correlation: Correlation, factor: Factor
) -> Estimate[Array]:
    """Of boxes whose intervals come first. One with a single interval needs no random numbers."""
    xp, (count, width) = namespace(rows), correlation.sd.shape
    if width == 1:
        return log_cdf_of_each(method, rows, correlation, factor)
    # Censored variables come first, so a second interval that is the whole line means no more.
    low, high, second_width = jax.tree.map(lambda leaf: leaf[:, 1:2], rows.intervals)
    is_single = (xp.minimum(low.log_size, high.log_size) == np.inf) & (second_width.value > 0)
    first = jax.tree.map(lambda leaf: leaf[:, :1], rows.intervals).opened(~is_single)
    one, yes = xp.ones((count, 1, 1), correlation.sd.dtype), correlation.is_valid
    alone = Correlation(correlation.sd[:, :1], correlation.is_certain[:, :1], one, yes)
    single = log_cdf_of_each(
        method, rows._replace(intervals=first, limits=None), alone, Factor(one, one[:, 0], one, yes)
    )
    others = log_cdf_of_each(
        method, rows._replace(intervals=rows.intervals.opened(is_single)), correlation, factor
    )
    return jax.tree.map(xp.add, single, others)


def condition(setting: Setting, fit: Regression, rows: Rows, pattern: Pattern) -> Conditioned:
    """A huge value of a t has a finite log density, so its square must not overflow."""
    largest = np.inf if rows.df is None else 1 / setting.roundings.result
    return conditioned(fit, rows.intervals, pattern, setting.upper_is_finer, largest)


def regression_of(shared: Regression, kind: Array) -> Regression:
    """For each row. If all are of one kind, the two large matrices are not repeated."""
    if len(shared.root) > 1:
        return jax.tree.map(lambda leaf: leaf[kind], shared)
    xp = namespace(shared, kind)
    each = jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (len(kind), *leaf.shape[1:])), shared)
    return each._replace(root=shared.root, gain=shared.gain)


def _of_chunk(setting: Setting, fit: Regression, data: Data) -> tuple[Estimate[Array], Array]:
    """Given `k` measured values at the Mahalanobis distance `r`, the rest of a t is a t with `df +
    k` degrees of freedom. Its shape is the normal's covariance times `(df + r^2) / (df + k)`."""
    xp, (rows, pattern, given) = namespace(fit, data), data
    given = given or condition(setting, fit, rows, pattern)
    kernel, intervals, is_valid, df = -given.square / 2, given.intervals, given.is_valid, None
    log_factor = xp.zeros_like(kernel)[:, None]
    if rows.df is not None:
        df, count = usable_df(rows.df), pattern.is_measured.sum(1).astype(kernel.dtype)
        kernel, is_valid = _student_kernel(df, count, given), is_valid & (rows.df > 0)
        log_factor = (
            -xp.log((df * xp.exp(-2 * given.log_unit) + given.square) / (df + count))[:, None] / 2
        )
        intervals, df = intervals.times(xp.exp(log_factor), log_factor), df + count

    limits = None
    if rows.limits is not None:
        rates = constant(xp.exp(log_factor - given.log_unit[:, None]) / fit.sd)
        limits = xp.stack(
            [censored_part(rows.limits[:, side] * rates, pattern) for side in (0, 1)], 1
        )
    boxes = rows._replace(intervals=intervals, limits=limits, df=df)
    chance, error = _log_chance(setting.method, boxes, fit.correlation, fit.factor)
    is_impossible, is_answered = verdicts(fit.doubts, intervals, fit.correlation)
    value = kernel + fit.log_constant + xp.where(is_impossible, -np.inf, chance)
    error, is_valid = xp.where(is_impossible, 0, error), is_valid & is_answered
    spoilt = xp.where(is_valid & fit.is_regular, 1, np.nan).astype(value.dtype)
    return Estimate(value * spoilt, error * spoilt), fit.is_regular


def log_likelihood(
    setting: Setting, data: Data, shared: Regression | Correlation
) -> tuple[Estimate[Array], Array]:
    """Also return whether each row's measured values have a density.

    `shared` has an entry for each kind of row. It is the regression if the rows of a kind have one
    pattern too. Otherwise each row gets a regression of its own.
    """
    n, width = data.pattern.is_measured.shape[1], data.pattern.censored.shape[1]

    def of_chunk(data: Data) -> tuple[Estimate[Array], Array]:
        if isinstance(shared, Regression):
            return _of_chunk(setting, regression_of(shared, data.rows.kind), data)
        own = jax.tree.map(lambda leaf: leaf[data.rows.kind], shared)
        return _of_chunk(setting, regression(own, data.pattern, setting.roundings), data)

    is_one = isinstance(shared, Regression) and len(shared.root) == 1
    numbers = 16 * n * (1 if is_one else n) + numbers_for_a_box(setting.method, width)
    return in_chunks(of_chunk, data, numbers)
