"""`log_cdf`: the probabilities of a batch of boxes, with no preparation and no host call."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, epsilon, jit, rsqrt, shared, where
from jax_lin_ess._numerics.devices import public
from jax_lin_ess._numerics.linalg import cholesky, diagonal, identity, jitter_for
from jax_lin_ess._numerics.random import raw_key
from jax_lin_ess._numerics.tracing import fetched, is_concrete
from jax_lin_ess._numerics.truncated import FAR
from jax_lin_ess.estimate import Estimate, as_effort
from jax_lin_ess.prepare.arguments import Numbers, as_array, check_entries, check_key, result_dtype
from jax_lin_ess.probability.box import Box, is_regular, log_boxes, standard_bound
from jax_lin_ess.probability.integral import Limits
from jax_lin_ess.probability.lattice import integral_key
from jax_lin_ess.probability.near_one import depths_of
from jax_lin_ess.probability.quadrature import MOST_DIMENSIONS
from jax_lin_ess.probability.sequential import Method

LEAST_DRAWS, DRAWS_A_VARIABLE, MOST_DEFAULT_DRAWS = 360, 20, 4000
"""The default effort, for an error of about 1% or less."""

ROUNDINGS = 64
"""By how many a correlation matrix may miss being symmetric, or semi-definite."""


def _read(vectors: dict[str, Numbers], cov: Numbers) -> tuple[dict[str, Array], tuple[int, ...]]:
    arrays = {name: as_array(name, value) for name, value in (vectors | {"cov": cov}).items()}
    shape = arrays["cov"].shape
    if len(shape) < 2 or shape[-1] != shape[-2] or not shape[-1]:
        raise ValueError(
            f"`cov` has shape {shape}. Pass (..., n, n); one variance `v` is `v[..., None, None]`."
        )
    full = shape[:-1]
    for name in vectors:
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
    check_entries(arrays)
    return arrays, full


def _correlation(cov: Array, eps: float) -> tuple[Array, Array, Array]:
    """Also one over each deviation, and whether `cov` is symmetric and, as far as that takes no
    factorisation, semi-definite. A variable with no variance is given a standard normal's place."""
    n = cov.shape[-1]
    variances = diagonal(cov)
    unit = rsqrt(where(variances > 0, variances, 1))
    rho = cov * unit[..., None] * unit[..., None, :]
    certain = (variances[..., None] == 0) & (cov != 0)
    sound = (variances[..., None] >= 0) & ~certain & (abs(rho - rho.mT) <= eps**0.5)
    sound = (sound & (abs(rho) <= 1 + ROUNDINGS * eps)).all((-1, -2))
    if n == MOST_DIMENSIONS:
        a, b, c = rho[..., 0, 1], rho[..., 0, 2], rho[..., 1, 2]
        sound = sound & (1 + 2 * a * b * c - a * a - b * b - c * c >= -ROUNDINGS * eps)
    return where(np.eye(n, dtype=bool), 1, (rho + rho.mT) / 2), unit, sound


@np.errstate(all="ignore")
def _check_covariance(cov: Array, dtype: np.dtype) -> bool:
    """Raises unless it is one. Returns whether its variables may be dependent."""
    rho, _, sound = _correlation(cov.astype(dtype), max(epsilon(cov), np.finfo(dtype).eps))
    regular = rho.shape[-1] <= MOST_DIMENSIONS or is_regular(rho)
    if sound.all() and not regular:
        sound = shared(np.isfinite(cholesky(rho + jitter_for(rho) * identity(rho))))
    if not sound.all():
        raise ValueError(
            f"`cov` is not symmetric and positive semi-definite in {dtype}. If rounding has made "
            "it so, compute it in float64, or use `log_mass`, which allows more."
        )
    return not regular


@functools.partial(jit, static_argnums=(0, 1, 2, 3))
def _log_cdf(
    shape: tuple[int, ...],
    dtype: np.dtype,
    method: Method,
    moving_limits: bool,
    key: Array,
    arrays: dict[str, Array],
) -> Estimate[jax.Array]:
    n, count, cov = shape[-1], math.prod(shape[:-1]), arrays["cov"].astype(dtype)
    if not count:
        return Estimate(*[jnp.zeros(shape[:-1], dtype)] * 2)
    rho, unit, sound = _correlation(cov, epsilon(cov))
    if cov.ndim > 2:
        rho = jnp.broadcast_to(rho, (*shape, n)).reshape(count, n, n)
    vectors = (
        *(arrays[name].astype(dtype) for name in ("lower", "upper", "mean")),
        unit,
        sound[..., None],
        diagonal(cov) == 0,
    )
    lower, upper, mean, unit, sound, certain = (
        jnp.broadcast_to(a, shape).reshape(count, n) for a in vectors
    )
    sound = (sound & jnp.isfinite(mean) & (lower == lower) & (upper == upper)).all(-1)

    low, high = standard_bound(lower, mean, unit), standard_bound(upper, mean, unit)
    empty = where(
        certain, (lower > mean) | (upper < mean), (lower >= upper) | (low >= FAR) | (high <= -FAR)
    )
    free = empty | certain
    width = standard_bound(upper, where(free, 0, lower), unit)
    low, high, width = (where(free, *pair) for pair in ((-FAR, low), (FAR, high), (FAR, width)))
    limits = (
        Limits(depths_of(lower, upper), jnp.repeat(where(free, 0, unit), 2, -1))
        if moving_limits
        else None
    )
    value, error, efficiency = log_boxes(
        method, Box(low, high, rho), width, integral_key(raw_key(key)), limits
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
    key: jax.Array | None = None,
    num_draws: int | None = None,
) -> Estimate[jax.Array]:
    """`Estimate` of `log P(lower <= x <= upper)` for `x ~ N(mean, cov)`.

    The value has derivatives of any order in all four arguments, and they are those of the number
    returned. Up to three dimensions it is computed by quadrature, with no random numbers.

    Args:
        upper, lower: Limits, `(..., n)`, which may be infinite. An empty box gives `-inf`.
        mean: `(..., n)`.
        cov: `(..., n, n)`, positive semi-definite. The leading axes of all four broadcast.
        key: By default a fixed one. Each member of a batch has random numbers of its own, so
            their errors are independent, and add up in squares.
        num_draws: The effort for each member. By default it grows with `n`, from 360 to 4,000.

    Raises:
        ValueError: An argument is malformed. Traced values cannot raise, and give NaN.
    """
    dtype = result_dtype(upper, mean, cov, lower)
    vectors = {"upper": upper, "mean": mean, "lower": -np.inf if lower is None else lower}
    arrays, shape = _read(vectors, cov)
    dependent = not is_concrete(arrays["cov"]) or _check_covariance(fetched(arrays["cov"]), dtype)
    if key is None:
        key = shared(np.zeros(2, np.uint32))
    check_key(key)
    if num_draws is None:
        num_draws = min(max(DRAWS_A_VARIABLE * shape[-1], LEAST_DRAWS), MOST_DEFAULT_DRAWS)
    moving_limits = not is_concrete(arrays["lower"], arrays["upper"])
    return _log_cdf(
        shape,
        dtype,
        Method(as_effort(num_draws), dependent, turning=not is_concrete(arrays["cov"])),
        moving_limits,
        key,
        arrays,
    )
