"""`log_likelihood`: the density of a row's observed values, times the probability of its censored
ones given them.

Every row has the same shapes. A variable that takes no part is given a standard normal's place.
"""

from __future__ import annotations  # so that `help` shows short types

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, epsilon, jit, namespace, where
from jax_lin_ess._numerics.devices import public
from jax_lin_ess._numerics.linalg import diagonal, inverse_root, matvec
from jax_lin_ess._numerics.loops import max_over_batch, switch
from jax_lin_ess._numerics.special import LOG_ROOT_TWO_PI
from jax_lin_ess._numerics.tracing import fetched, is_concrete, without_tangents
from jax_lin_ess.estimate import Estimate
from jax_lin_ess.prepare.arguments import Numbers, as_array
from jax_lin_ess.probability.box import SINGULAR
from jax_lin_ess.probability.cdf import Options, correlation_of, estimate_boxes, read, usable_df
from jax_lin_ess.probability.student import log_kernel

LONG, FEW_CENSORED = 256, 6
"""If the limits of rows longer than the first are traced, a second integral is compiled, for when
no more than one variable in the second is censored."""

JITTER = 2
"""Roundings of what conditioning subtracts, which are added back to keep the rest semi-definite."""


class _Pattern(NamedTuple):
    """Each is `(rows, n)`."""

    observed: Array
    censored: Array
    order: Array  # the censored variables come first


def _pattern(lower: Array, upper: Array, shape: tuple[int, ...]) -> _Pattern:
    xp = np if is_concrete(lower, upper) else jnp
    lower, upper = (xp.broadcast_to(a, shape).reshape(-1, shape[-1]) for a in (lower, upper))
    observed = (lower == upper) & xp.isfinite(lower)
    censored = ~observed & ((lower != -np.inf) | (upper != np.inf))
    return _Pattern(observed, censored, xp.argsort(~censored, stable=True).astype(np.int32))


def _widths(censored: Array) -> tuple[int, ...]:
    """The sizes of the integrals to compile. Rounded up, they serve similar data too."""
    n = censored.shape[1]
    if namespace(censored) is not np:
        return (n // FEW_CENSORED, n) if n > LONG else (n,)
    most = int(censored.sum(1).max(initial=0))
    grain = 2 ** max(most.bit_length() - 3, 0)
    return (min(-(-most // grain) * grain, n),)


def _conditional(rho: Array, whitener: Array, white: Array, picks: Array) -> tuple[Array, Array]:
    """The mean and the covariance of the variables that the rows of `picks` choose, in standard
    units. `whitener` has made the observed ones `white`."""
    rows, eye = picks @ rho, np.eye(picks.shape[1], dtype=bool)
    loadings = rows @ whitener.mT
    cov = rows @ picks.mT - loadings @ loadings.mT
    noise = (
        JITTER * epsilon(rho) * without_tangents((loadings @ whitener) ** 2 + loadings**2).sum(2)
    )
    cov += eye * (noise + ~picks.any(-1))[..., None]
    certain = abs(diagonal(cov)) < SINGULAR * noise
    return matvec(loadings, white), where(certain[:, None] | certain[..., None], 0, cov)


def _log_chance(options: Options, key: Array, rest: dict[str, Array]) -> Estimate[jax.Array]:
    """Of boxes whose limits come first. One with a single interval has a closed form."""
    lower, upper = rest["lower"], rest["upper"]
    if lower.shape[1] == 1:
        return estimate_boxes(lower.shape, options, key, rest)
    single = ((lower[:, 1] == -np.inf) & (upper[:, 1] == np.inf))[:, None]

    def of_rows(wanted: Array, size: int) -> Estimate[jax.Array]:
        own = {
            "lower": where(wanted, lower[:, :size], -np.inf),
            "upper": where(wanted, upper[:, :size], np.inf),
            "mean": rest["mean"][:, :size],
            "cov": rest["cov"][:, :size, :size],
        }
        return estimate_boxes((len(lower), size), options, key, rest | own)

    return jax.tree.map(jnp.add, of_rows(single, 1), of_rows(~single, lower.shape[1]))


@functools.partial(jit, static_argnums=(0, 1, 2))
def _log_likelihood(
    shape: tuple[int, ...],
    options: Options,
    widths: tuple[int, ...],
    key: Array,
    arrays: dict[str, Array],
    pattern: _Pattern,
) -> Estimate[jax.Array]:
    dtype, n, count = options.dtype, shape[-1], math.prod(shape[:-1])
    if not count:
        return Estimate(*[jnp.zeros(shape[:-1], dtype)] * 2)
    cov, (observed, censored, order) = arrays["cov"].astype(dtype), pattern
    rho, unit, sound = correlation_of(cov, epsilon(cov))
    if cov.ndim > 2:
        rho = jnp.broadcast_to(rho, (*shape, n)).reshape(count, n, n)
    vectors = *(arrays[name].astype(dtype) for name in ("lower", "upper", "mean")), unit
    lower, upper, mean, unit, sound, varies = (
        jnp.broadcast_to(a, shape).reshape(count, n)
        for a in (*vectors, sound[..., None], diagonal(cov) > 0)
    )

    both = observed[:, None] & observed[..., None]
    whitener = where(both, inverse_root(where(both, rho, np.eye(n, dtype=dtype))), 0)
    white = matvec(whitener, where(observed, lower / 2 + upper / 2 - mean, 0) * unit)
    square, number = (white**2).sum(1), observed.sum(1, dtype)
    slopes = where(observed, diagonal(whitener), 1)
    sound &= jnp.isfinite(mean) & (varies | ~observed) & (SINGULAR * epsilon(cov) * slopes**2 < 1)
    sound, kernel, spread, given = sound.all(1), -square / 2, jnp.ones((count, 1), dtype), {}
    if "df" in arrays:
        df, positive = usable_df(arrays["df"].astype(dtype), shape)
        sound, kernel = sound & positive, log_kernel(df, number, square)
        spread, given = ((df + square) / (df + number))[:, None], {"df": df + number}
    density = kernel + where(observed, jnp.log(unit * slopes) - LOG_ROOT_TWO_PI, 0).sum(1)

    def chance(width: int) -> Estimate[jax.Array]:
        if not width:
            return Estimate(*[jnp.zeros(count, dtype)] * 2)
        picks = censored[:, None] & (order[:, :width, None] == np.arange(n, dtype=np.int32))
        table = jnp.stack([lower, upper, mean, 1 / unit, varies.astype(dtype)], 1)
        low, high, centre, sd, moves = where(picks, table.swapaxes(0, 1)[:, :, None], 0).sum(-1)
        used = picks.any(-1)
        shift, rest = _conditional(rho, whitener, white, picks.astype(dtype))
        sd = where(used, sd * moves, 1)
        boxes = {
            "lower": where(used, low, -np.inf),
            "upper": where(used, high, np.inf),
            "mean": centre + sd * shift,
            "cov": rest * (spread * sd)[..., None] * sd[:, None],
        }
        return _log_chance(options, key, boxes | given)

    branches = [functools.partial(chance, width) for width in widths]
    if len(widths) == 1:
        value, error = branches[0]()
    else:
        many = max_over_batch((censored.sum(1) > widths[0]).any().astype(np.int32))
        value, error = switch(many, branches)
    spoilt = where(sound, 1, np.nan).astype(dtype)
    return Estimate(*((a * spoilt).reshape(shape[:-1]) for a in (density + value, error)))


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
            interval is censored, and gives a probability. `-inf` to `inf` is missing.
        mean: Shape `(..., n)`.
        cov: Shape `(..., n, n)`.
        df: Degrees of freedom for Student's t, as in `log_cdf`. By default the rows are normal.
        key: A JAX random key, by default a fixed one.
        num_draws: The effort for each row. By default it grows with the most values that a row
            has censored, or may have if the limits are traced.

    Returns:
        An `Estimate` of shape `(...)`. A row with an empty interval gives `-inf`.

    Raises:
        ValueError: An argument is malformed, or a row's measured values have a singular
            covariance. Traced values cannot raise, and give NaN in the rows that they reach.

    Example:
        >>> import numpy as np, jax_lin_ess as le
        >>> lower, upper = [0, -np.inf], [0, 0]  # one is measured as 0, the other is below 0
        >>> print(f"{np.exp(le.log_likelihood(lower, upper, 0, np.eye(2)).value):.4f}")
        0.1995
    """
    for name, limit in ("lower", lower), ("upper", upper):
        if is_concrete(limit) and (bad := np.isnan(as_array(name, limit))).any():
            raise ValueError(
                f"`{name}` is NaN at index {np.argwhere(bad)[0].tolist()}. Write a missing value "
                "as -inf in `lower` and inf in `upper`."
            )
    vectors = {"lower": lower, "upper": upper, "mean": mean}
    shape, options, key, arrays = read(vectors, cov, df, key, num_draws)
    limits = without_tangents((arrays["lower"], arrays["upper"]))
    pattern = _pattern(*(fetched(limits) if is_concrete(limits) else limits), shape)
    options = options._replace(dependent=True)
    found = _log_likelihood(shape, options, _widths(pattern.censored), key, arrays, pattern)
    if is_concrete(arrays, found) and (bad := np.isnan(found.value)).any():
        raise ValueError(
            f"`cov` is singular in {options.dtype} on the variables observed at index "
            f"{np.argwhere(bad)[0].tolist()}, so they have no density. Write a redundant one as "
            "missing, or add the measurements' own variance to the diagonal."
        )
    return found
