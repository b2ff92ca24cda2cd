"""`log_prob`: the density on the support, with respect to its Euclidean volume."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.derivatives.refusal import first_order_only
from jax_lin_ess.derivatives.variation import linearise, read_tangent
from jax_lin_ess.distribution.membership import contains
from jax_lin_ess.distribution.normal import ConstrainedNormal, unwrap
from jax_lin_ess.distribution.prepared import Prepared
from jax_lin_ess.estimates.estimate import Estimate
from jax_lin_ess.estimates.mass import DEFAULT_DRAWS, estimate_log_mass
from jax_lin_ess.numerics.arrays import epsilon, own_arithmetic
from jax_lin_ess.numerics.devices import public
from jax_lin_ess.numerics.special import LOG_ROOT_TWO_PI
from jax_lin_ess.numerics.tracing import surely
from jax_lin_ess.problem.reading import Numbers, as_array
from jax_lin_ess.reduction.standardise import orthonormal_basis

_Coordinates: TypeAlias = tuple[jax.Array, jax.Array, jax.Array]


@jax.custom_jvp
def _coordinates(dist: Prepared) -> _Coordinates:
    """`z = centre + inverse @ (x - anchor)` at a fixed anchor, and the log volume of `x` in `z`."""
    region = dist.region
    return region.centre * dist.support.live, region.standard.inverse, dist.support.log_volume


@own_arithmetic
def _coordinates_jvp(
    primals: tuple[Prepared], tangents: tuple[Prepared]
) -> tuple[_Coordinates, _Coordinates]:
    (dist,) = first_order_only(primals)
    centre, inverse, log_volume = _coordinates(dist)
    variation = linearise(dist, read_tangent(dist, tangents[0]))
    d_volume = jnp.trace(variation.stretch)
    if variation.tilt is not None:
        # A support that tilts is stretched by the part of its variation that lies along it.
        along, _ = orthonormal_basis(dist.region.standard.basis, dist.support.live)
        d_volume = d_volume + (along * (variation.tilt @ along)).sum()
    changes = -variation.shift - variation.stretch @ centre, -variation.stretch @ inverse, d_volume
    return (centre, inverse, log_volume), changes


_coordinates.defjvp(_coordinates_jvp, symbolic_zeros=True)


@jax.jit
@own_arithmetic
def _log_density(dist: Prepared, x: jax.Array, log_mass: jax.Array) -> jax.Array:
    centre, inverse, log_volume = _coordinates(dist)
    fixed, point = jax.lax.stop_gradient((dist, x))
    inside = contains(fixed, point, 8 * epsilon(x))
    z = centre + jnp.where(inside[..., None], x - fixed.region.anchor, 0) @ inverse.T
    log_mass = jnp.where(log_mass == -np.inf, np.nan, log_mass)
    constant = fixed.dimension.astype(x.dtype) * LOG_ROOT_TWO_PI + log_volume + log_mass
    value = jnp.where(inside, -(z * z).sum(-1) / 2 - constant, -jnp.inf)
    return jnp.where(fixed.ok & ~jnp.isnan(point).any(-1), value, jnp.nan)


@public
def log_prob(
    dist: ConstrainedNormal,
    x: Numbers,
    *,
    key: jax.Array | None = None,
    log_mass: Numbers | Estimate[jax.Array] | None = None,
) -> jax.Array:
    """The log density at `x`, of shape `(..., n)`; `-inf` outside the region.

    It is normalised by `log_mass`, a number or an `Estimate` made with `given_hidden=True`, or
    else by one estimated with `key`. A problem without inequalities needs neither.
    """
    return log_density(unwrap(dist), x, key, log_mass)


def log_density(
    dist: Prepared,
    x: Numbers,
    key: jax.Array | None,
    log_mass: Numbers | Estimate[jax.Array] | None,
) -> jax.Array:
    n, dtype, x = dist.num_variables, dist.dtype, as_array("x", x)
    x = x[..., None] if n == 1 and x.shape[-1:] != (1,) else x
    if x.shape[-1:] != (n,):
        raise ValueError(f"`x` has shape {x.shape}, but there are {n} variables. Pass (..., {n}).")
    if log_mass is None and key is not None:
        log_mass = estimate_log_mass(key, dist, DEFAULT_DRAWS, given_hidden=True)
    elif log_mass is None and dist.region.num_faces:
        raise ValueError(
            "`log_prob` needs the region's mass to normalise the density. Pass `key` to have it "
            "estimated, or `log_mass` (0 for an unnormalised density)."
        )
    value = log_mass.value if isinstance(log_mass, Estimate) else log_mass
    value = as_array("log_mass", 0 if value is None else value).astype(dtype)
    if value.ndim:
        raise ValueError(f"`log_mass` has shape {value.shape}. Pass a scalar or an `Estimate`.")
    if surely(value == -np.inf):
        raise ValueError(
            "`log_mass` is -inf, as it is where inequalities hide an equality. Estimate it with "
            "`given_hidden=True`."
        )
    return _log_density(dist, x.astype(dtype), value)
