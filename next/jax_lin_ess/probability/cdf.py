"""From intervals and covariances to log probabilities, a chunk of the batch at a time."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jax_lin_ess.formulas.arrays import Array, namespace
from jax_lin_ess.formulas.smooth import constant
from jax_lin_ess.formulas.truncated import FAR
from jax_lin_ess.probability.boxes import Boxes, log_boxes
from jax_lin_ess.probability.control import map_chunks, recomputed
from jax_lin_ess.probability.correlation import Correlation, Factor
from jax_lin_ess.probability.integral import Method
from jax_lin_ess.probability.lengths import Intervals
from jax_lin_ess.probability.quadrature import MOST_VARIABLES
from jax_lin_ess.probability.scale import normal_df
from jax_lin_ess.probability.student import log_student_boxes
from jax_lin_ess.results import Estimate

Batch = TypeVar("Batch")
Result = TypeVar("Result")

ROUNDINGS = 8
"""Of a result, which are added to its standard error."""

CHUNK_NUMBERS = 2**25
"""About so many are stored for a gradient. A larger batch is worked through in chunks, which a
gradient computes again."""


class Rows(NamedTuple):
    """What differs from one member of a batch to the next. The first axis runs over them."""

    intervals: Intervals  # (members, n)
    limits: Array | None  # (members, 2, n): the user's lower and upper ones, if those are traced
    df: Array | None  # (members,), or None for a normal
    keys: Array  # (members, 2)
    kind: Array  # (members,), the number of the member's covariance


def in_chunks(function: Callable[[Batch], Result], batch: Batch, numbers: int) -> Result:
    """Apply `function`, which holds about so many `numbers` for each member of the batch."""
    size, count = max(CHUNK_NUMBERS // numbers, 1), len(jax.tree.leaves(batch)[0])
    return function(batch) if count <= size else map_chunks(recomputed(function), batch, size)


def numbers_for_a_box(method: Method, n: int) -> int:
    return 20**n if n <= MOST_VARIABLES else 40 * n * n + 16 * n * method.num_draws


def usable_df(df: Array) -> Array:
    """A positive and finite one, whatever was given."""
    return namespace(df).where((df > 0) & (df < normal_df(df)), df, normal_df(df))


def log_cdf_of_each(
    method: Method, rows: Rows, correlation: Correlation, factor: Factor
) -> Estimate[Array]:
    """Each member has its own entry in `correlation` and `factor`. Invalid input gives NaN."""
    xp, intervals, (sd, is_certain, rho, is_valid) = namespace(rows), rows.intervals, correlation
    is_valid = is_valid & factor.is_valid & ~intervals.is_nan().any(1)
    misses_mean = (intervals.low.value > 0) | (intervals.high.value < 0)
    intervals = intervals.times(1 / sd, -xp.log(sd))
    is_out_of_reach = (intervals.low.value >= FAR) | (intervals.high.value <= -FAR)
    if rows.df is not None:  # a t reaches every finite limit
        is_valid = is_valid & (rows.df > 0)
        is_out_of_reach = xp.zeros_like(is_certain)
    has_no_room = is_out_of_reach | (intervals.width.log_size == -np.inf)
    is_empty = xp.where(is_certain, misses_mean, has_no_room).any(1)

    # What is settled already is opened, so that the integral and its derivative stay finite.
    is_settled = is_certain | (is_empty | ~is_valid)[:, None]
    limits = rows.limits
    if limits is not None:
        limits = limits * xp.where(is_settled, 0, 1 / constant(sd))[:, None]
    boxes = Boxes(intervals.opened(is_settled), rho, factor, rows.keys, limits)
    if rows.df is None:
        value, error, efficiency = log_boxes(method, boxes)
    else:
        value, error, efficiency = log_student_boxes(method, boxes, usable_df(rows.df))

    error = error + ROUNDINGS * method.eps * xp.abs(constant(value))
    is_empty = is_empty | (efficiency == 0)
    spoilt = xp.where(is_valid & ~xp.isnan(value), 1, np.nan).astype(value.dtype)
    value = xp.where(is_empty, -np.inf, xp.where(value > 0, 0, value))
    return Estimate(value * spoilt, xp.where(is_empty, 0, error) * spoilt)


def log_cdf(
    method: Method, rows: Rows, correlation: Correlation, factor: Factor
) -> Estimate[Array]:
    """`correlation` and `factor` have an entry for each kind."""

    def of_chunk(rows: Rows) -> Estimate[Array]:
        own = jax.tree.map(lambda leaf: leaf[rows.kind], (correlation, factor))
        return log_cdf_of_each(method, rows, *own)

    return in_chunks(of_chunk, rows, numbers_for_a_box(method, correlation.sd.shape[-1]))
