"""`log_cdf`."""

from __future__ import annotations  # so that `help` shows short types

import jax
import numpy as np

from jax_lin_ess.api.arrays import Numbers
from jax_lin_ess.api.box_arguments import (
    MOST_IN_NUMPY,
    as_estimate,
    checked_factors,
    choose_method,
    read_call,
)
from jax_lin_ess.api.masks import fill_masked
from jax_lin_ess.api.placement import public
from jax_lin_ess.prepare.tracing import compiled, is_known, to_jax, to_numpy
from jax_lin_ess.probability import cdf
from jax_lin_ess.probability.ordering import INDEPENDENT
from jax_lin_ess.results import Estimate

_compiled_log_cdf = compiled(num_static=1)(cdf.log_cdf)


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
    derivatives in the limits, `mean`, `cov` and `df`, which are those of the number returned. Up to
    three variables it takes no random numbers.

    Args:
        upper: Shape `(..., n)`. It may be infinite. A masked limit is no limit.
        mean: Shape `(..., n)`.
        cov: Shape `(..., n, n)`. It may be singular.
        lower: Shape `(..., n)`. By default `-inf`.
        df: Degrees of freedom, one number or shape `(...)`. `x` is then a t with the location
            `mean` and the shape `cov`. `inf` is the normal.
        key: A JAX random key, by default a fixed one. Each box has random numbers of its own, so
            their errors are independent.
        num_draws: The effort for each box. By default 20 for each variable, from 360 to 4,000,
            and more for a t.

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
    lower = -np.inf if lower is None else fill_masked(lower, -np.inf)
    call = read_call(lower, fill_masked(upper, np.inf), mean, cov, df, key)
    correlation, factor = checked_factors(call.cov, call.dtype)
    is_regular = is_known(factor) and (factor.eigenvalues > INDEPENDENT**2).all()
    method = choose_method(
        num_draws,
        call.dtype,
        call.shape[-1],
        call.rows.df,
        may_close=not is_regular,
        may_turn=not is_known(factor),
    )
    given, count = (call.rows, correlation, factor), len(call.rows.kind)
    if not count:
        return as_estimate(call, np.zeros(0), np.zeros(0))
    if is_known(given) and count <= MOST_IN_NUMPY:
        return as_estimate(call, *cdf.log_cdf(method, *to_numpy(given)))
    return as_estimate(call, *_compiled_log_cdf(method, *to_jax(given, call.dtype)))
