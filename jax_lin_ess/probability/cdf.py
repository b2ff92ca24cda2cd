"""`log_cdf`: the probabilities of a batch of boxes, with no preparation and no host call."""

from __future__ import annotations  # so that `help` shows short types

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, epsilon, jit, where
from jax_lin_ess._numerics.devices import public
from jax_lin_ess._numerics.linalg import diagonal
from jax_lin_ess._numerics.random import raw_key
from jax_lin_ess._numerics.truncated import FAR
from jax_lin_ess.estimate import Estimate
from jax_lin_ess.prepare.arguments import Numbers
from jax_lin_ess.prepare.masks import open_masked_bounds
from jax_lin_ess.probability.box import box_of, log_boxes
from jax_lin_ess.probability.box_arguments import (
    Boxes,
    Options,
    as_rows,
    correlation_of,
    read,
    usable_df,
)
from jax_lin_ess.probability.integral import Limits
from jax_lin_ess.probability.lattice import integral_key
from jax_lin_ess.probability.near_one import depths_of
from jax_lin_ess.probability.offsets import Offsets, rounded
from jax_lin_ess.probability.sequential import Method
from jax_lin_ess.probability.student import log_student_boxes, normal_df

LEAST_DRAWS, DRAWS_A_VARIABLE, MOST_DEFAULT_DRAWS = 360, 20, 4000
"""The default effort, for an error of about 1% or less."""


def _method(options: Options, n: int) -> Method:
    default = min(max(DRAWS_A_VARIABLE * n, LEAST_DRAWS), MOST_DEFAULT_DRAWS)
    draws = options.num_draws or default
    return Method(draws, options.dependent, turning=options.moving_cov, thin=options.thin)


def _is_out_of_reach(offsets: Offsets, df: Array | None) -> Array:
    """Whether an interval, in standard deviations, lies where there is no probability at all. For
    a t that is only at infinity."""
    above, below = offsets.low.value >= FAR, offsets.high.value <= -FAR
    if df is None:
        return above | below
    normal = df[:, None] >= normal_df(df)
    above &= normal | (offsets.low.logarithm() == np.inf)
    below &= normal | (offsets.high.logarithm() == np.inf)
    return above | below


@functools.partial(jit, static_argnums=(0, 1))
def estimate_boxes(
    shape: tuple[int, ...], options: Options, key: Array, boxes: Boxes
) -> Estimate[jax.Array]:
    dtype, n, count = options.dtype, shape[-1], math.prod(shape[:-1])
    if not count:
        return Estimate(*[jnp.zeros(shape[:-1], dtype)] * 2)
    offsets, cov, df, given_limits = boxes.in_type(dtype)
    rho, unit, sound = correlation_of(cov, epsilon(cov))
    if cov.ndim > 2:
        rho = jnp.broadcast_to(rho, (*shape, n)).reshape(count, n, n)
    offsets, unit, sound, certain = as_rows(
        (offsets, unit, sound[..., None], diagonal(cov) == 0), shape
    )
    sound = (sound & ~offsets.is_nan()).all(-1)
    if df is not None:
        df, positive = usable_df(df, shape)
        sound &= positive

    misses_mean = (offsets.low.value > 0) | (offsets.high.value < 0)
    offsets = offsets.times(unit, jnp.log(unit))
    no_room = (offsets.width.logarithm() == -np.inf) | _is_out_of_reach(offsets, df)
    empty = where(certain, misses_mean, no_room)
    free = empty | certain
    offsets, limits = offsets.unless(free), None
    if given_limits:
        lower, upper, rates = as_rows(given_limits, shape)
        limits = Limits(depths_of(lower, upper), jnp.repeat(where(free, 0, rates * unit), 2, -1))

    method, key = _method(options, n), integral_key(raw_key(key))
    if df is None:
        box, widths, log_ratio = box_of(offsets, rho)
        value, error, efficiency = log_boxes(method, box, widths, key, limits)
        value += log_ratio
    else:
        value, error, efficiency = log_student_boxes(
            method, offsets, rho, key, limits, df, options.heavy
        )

    empty, spoilt = (
        empty.any(-1) | (efficiency == 0),
        where(sound & (value == value), 1, np.nan).astype(dtype),
    )
    found = where(empty, -np.inf, where(value > 0, 0, value)), where(empty, 0, error)
    return Estimate(*((array * spoilt).reshape(shape[:-1]) for array in found))


@public
def log_cdf(
    upper: Numbers,
    mean: Numbers,
    cov: Numbers,
    *,
    lower: Numbers | None = None,
    df: Numbers | None = None,
    key: jax.Array | None = None,
    num_draws: int | None = None,
) -> Estimate[jax.Array]:
    """Estimate `log P(lower <= x <= upper)` for a multivariate normal, or for Student's t.

    The leading axes of the arguments broadcast, which gives a batch of boxes. The value has
    derivatives of every order in the limits, `mean`, `cov` and `df`. They are those of the number
    returned. Up to three dimensions it takes no random numbers.

    Args:
        upper: Shape `(..., n)`. It may be infinite. A masked limit is no limit.
        mean: Shape `(..., n)`.
        cov: Shape `(..., n, n)`. It may be singular.
        lower: Shape `(..., n)`. By default `-inf`.
        df: Degrees of freedom, one number or shape `(...)`. `x` is then a t with the location
            `mean` and the shape `cov`. `inf` is the normal.
        key: A JAX random key, by default a fixed one. Each box has random numbers of its own, so
            their errors are independent.
        num_draws: The effort for each box. By default 20 for each variable, from 360 to 4,000.

    Returns:
        An `Estimate` of shape `(...)`. An empty box gives `-inf`.

    Raises:
        ValueError: An argument is malformed. Traced values cannot raise, and give NaN.

    Example:
        >>> import jax, jax_lin_ess as le
        >>> both_negative = le.log_cdf([0, 0], 0, [[1, 0.5], [0.5, 1]])
        >>> print(f"{jax.numpy.exp(both_negative.value):.4f}")
        0.3333
    """
    lower, upper = open_masked_bounds(-np.inf if lower is None else lower, upper)
    vectors = {"upper": upper, "mean": mean, "lower": lower}
    shape, options, key, boxes, *_ = read(vectors, cov, df, key, num_draws)
    return estimate_boxes(shape, options, key, rounded(boxes, options.dtype))
