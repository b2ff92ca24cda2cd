"""`log_prob`: the density on the support, with respect to its Euclidean volume."""

from typing import Any

import jax
import jax.numpy as jnp

from jax_lin_ess.distribution import ConstrainedNormal, check_single, contains
from jax_lin_ess.estimates import mass
from jax_lin_ess.estimates.expectation import Estimate
from jax_lin_ess.estimates.motion import linearise, read_tangent
from jax_lin_ess.geometry.inputs import as_array
from jax_lin_ess.geometry.standardise import orthonormal_basis
from jax_lin_ess.numerics.backend import Array, epsilon, full_precision, is_concrete
from jax_lin_ess.numerics.derivatives import first_order_only
from jax_lin_ess.numerics.special import LOG_ROOT_TWO_PI


@jax.custom_jvp
def _coordinates(dist: ConstrainedNormal) -> tuple[Array, Array, Array]:
    """`z = centre + inverse @ (x - anchor)` at a fixed anchor, and the log volume of `x` in `z`."""
    region = dist._region
    return region.centre * dist._support.live, region.standard.inverse, dist._support.log_volume


@full_precision
def _coordinates_jvp(primals: Any, tangents: Any) -> Any:
    (dist,) = first_order_only(primals)
    centre, inverse, log_volume = _coordinates(dist)
    motion = linearise(dist, read_tangent(dist, tangents[0]))
    d_volume = jnp.trace(motion.stretch)
    if motion.tilt is not None:
        # A support that tilts is stretched by the part of its motion that lies along it.
        along, _ = orthonormal_basis(dist._region.standard.basis, dist._support.live)
        d_volume = d_volume + (along * (motion.tilt @ along)).sum()
    changes = -motion.shift - motion.stretch @ centre, -motion.stretch @ inverse, d_volume
    return (centre, inverse, log_volume), changes


_coordinates.defjvp(_coordinates_jvp, symbolic_zeros=True)


@jax.jit
@full_precision
def _log_density(dist: ConstrainedNormal, x: Array, log_mass: Array) -> Array:
    centre, inverse, log_volume = _coordinates(dist)
    fixed, point = jax.lax.stop_gradient((dist, x))
    inside = contains(fixed, point, 8 * epsilon(x))
    z = centre + jnp.where(inside[..., None], x - fixed._region.anchor, 0) @ inverse.T
    constant = fixed.dimension.astype(x.dtype) * LOG_ROOT_TWO_PI + log_volume + log_mass
    value = jnp.where(inside, -(z * z).sum(-1) / 2 - constant, -jnp.inf)
    return jnp.where(fixed.ok & ~jnp.isnan(point).any(-1), value, jnp.nan)


def log_prob(
    dist: ConstrainedNormal, x: Any, *, key: jax.Array | None = None, log_mass: Any = None
) -> jax.Array:
    """The log density at `x`, of shape `(..., n)`; `-inf` outside the region.

    It is normalised by `log_mass`, a number or an `Estimate` made with `given_hidden=True`, or
    else by one estimated with `key`. A problem without inequalities needs neither.
    """
    check_single(dist)
    n, dtype, x = dist.start.size, dist.start.dtype, as_array("x", x)
    x = x[..., None] if n == 1 and x.shape[-1:] != (1,) else x
    if x.shape[-1:] != (n,):
        raise ValueError(f"`x` has shape {x.shape}, but there are {n} variables. Pass (..., {n}).")
    if log_mass is None and key is not None:
        log_mass = mass.log_mass(key, dist, given_hidden=True)
    elif log_mass is None and dist._region.slack.size:
        raise ValueError(
            "`log_prob` needs the region's mass to normalise the density. Pass `key` to have it "
            "estimated, or `log_mass` (0 for an unnormalised density)."
        )
    value = log_mass.value if isinstance(log_mass, Estimate) else log_mass
    value = as_array("log_mass", 0 if value is None else value).astype(dtype)
    if value.ndim:
        raise ValueError(f"`log_mass` has shape {value.shape}. Pass a scalar or an `Estimate`.")
    if is_concrete(value) and value == -jnp.inf:
        raise ValueError(
            "`log_mass` is -inf, as it is where inequalities hide an equality. Estimate it with "
            "`given_hidden=True`."
        )
    return _log_density(dist, jnp.asarray(x, dtype), jnp.where(value == -jnp.inf, jnp.nan, value))
