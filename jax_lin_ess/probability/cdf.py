"""`log_cdf`: the probabilities of a batch of boxes, with no preparation and no host call."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, epsilon, jit, namespace, shared
from jax_lin_ess._numerics.devices import public
from jax_lin_ess._numerics.random import raw_key
from jax_lin_ess._numerics.tracing import fetched, is_concrete, surely
from jax_lin_ess._numerics.truncated import FAR
from jax_lin_ess.estimate import Estimate, as_effort
from jax_lin_ess.prepare.arguments import Numbers, as_array, check_entries, check_key, result_dtype
from jax_lin_ess.probability.box import Box, standard_bound
from jax_lin_ess.probability.boxes import log_probabilities
from jax_lin_ess.probability.quadrature import MOST_DIMENSIONS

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


def _is_covariance(cov: Array, eps: float) -> Array:
    """Whether it is symmetric and definite. Quadrature can do with a semi-definite one."""
    xp, n = namespace(cov), cov.shape[-1]
    variances = xp.diagonal(cov, axis1=-2, axis2=-1)
    sd = xp.sqrt(xp.where(variances > 0, variances, 1))
    rho = cov / sd[..., None] / sd[..., None, :]
    sound = (variances > 0).all(-1) & (abs(rho - rho.mT) <= eps**0.5).all((-1, -2))
    if n > MOST_DIMENSIONS:  # on the device, the integrator's own factorisation gives NaN
        return sound if xp is jnp else sound & _factorises(np.asarray(rho))
    a, b, c = (rho[..., i, j] if j < n else 0 for i, j in ((0, 1), (0, 2), (1, 2)))
    determinant = 1 + 2 * a * b * c - a * a - b * b - c * c
    return (
        sound & (determinant >= -ROUNDINGS * eps) & (abs(rho) <= 1 + ROUNDINGS * eps).all((-1, -2))
    )


def _factorises(matrices: np.ndarray) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrices)).all())
    except np.linalg.LinAlgError:
        return False


@functools.partial(jit, static_argnums=(0, 1, 2))
def _log_cdf(
    shape: tuple[int, ...], dtype: np.dtype, num_draws: int, key: Array, arrays: dict[str, Array]
) -> Estimate[jax.Array]:
    n, cov = shape[-1], arrays["cov"].astype(dtype)
    lower, upper, mean = (
        jnp.broadcast_to(arrays[name].astype(dtype), shape) for name in ("lower", "upper", "mean")
    )
    sound = _is_covariance(jax.lax.stop_gradient(cov), epsilon(cov))
    sound = sound & (jnp.isfinite(mean) & (lower == lower) & (upper == upper)).all(-1)
    sd = jnp.sqrt(jnp.diagonal(cov, axis1=-2, axis2=-1))
    rho = jnp.where(np.eye(n, dtype=bool), 1, (cov + cov.mT) / 2 / sd[..., None] / sd[..., None, :])
    low, high = standard_bound(lower, mean, sd), standard_bound(upper, mean, sd)
    empty = (lower >= upper) | (low >= FAR) | (high <= -FAR)
    width = standard_bound(upper, jnp.where(empty, 0, lower), sd)
    low, high, width = (jnp.where(empty, *pair) for pair in ((-1, low), (1, high), (2, width)))

    batch = math.prod(shape[:-1])
    rho = jnp.broadcast_to(rho, (*shape, n)).reshape(batch, n, n)
    members = Box(low.reshape(batch, n), high.reshape(batch, n), rho), width.reshape(batch, n)
    found = log_probabilities(*members, raw_key(key), num_draws)[:2] if batch else (low, low)
    value, error = (array.reshape(shape[:-1]) for array in found)
    value, error = jnp.where(empty.any(-1), -np.inf, value), jnp.where(empty.any(-1), 0, error)
    spoilt = jnp.where(sound, 1, np.nan).astype(dtype)
    return Estimate(value * spoilt, jnp.where(value == value, error * spoilt, np.nan))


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
        cov: `(..., n, n)`, positive definite. The leading axes of all four broadcast.
        key: By default a fixed one. Each member of a batch has random numbers of its own, so
            their errors are independent, and add up in squares.
        num_draws: The effort for each member. By default it grows with `n`, from 360 to 4,000.

    Raises:
        ValueError: An argument is malformed. Traced values cannot raise, and give NaN.
    """
    dtype = result_dtype(upper, mean, cov, lower)
    vectors = {"upper": upper, "mean": mean, "lower": -np.inf if lower is None else lower}
    arrays, shape = _read(vectors, cov)
    if is_concrete(arrays["cov"]):
        known = fetched(arrays["cov"])
        if not surely(
            _is_covariance(known.astype(dtype), max(epsilon(known), np.finfo(dtype).eps))
        ):
            raise ValueError(
                f"`cov` is not symmetric and positive definite in {dtype}. For a singular one, use "
                "`log_mass` of a `constrained_normal`."
            )
    if key is None:
        key = shared(np.zeros(2, np.uint32))
    check_key(key)
    if num_draws is None:
        num_draws = min(max(DRAWS_A_VARIABLE * shape[-1], LEAST_DRAWS), MOST_DEFAULT_DRAWS)
    return _log_cdf(shape, dtype, as_effort(num_draws), key, arrays)
