"""`log_prob`: the density on the support, with respect to its Euclidean volume."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import FEW_ROUNDINGS, epsilon, jit, shared
from jax_lin_ess._numerics.devices import public
from jax_lin_ess._numerics.loops import only_if
from jax_lin_ess._numerics.tracing import fetched, possibly, surely, without_tangents
from jax_lin_ess.distribution import ConstrainedNormal, unwrap_any
from jax_lin_ess.estimate import Estimate
from jax_lin_ess.prepare.arguments import Numbers, as_array, check_key
from jax_lin_ess.prepare.membership import contains, point_error
from jax_lin_ess.prepare.prepared import Dense
from jax_lin_ess.probability.direct import density_error_bound, direct_density
from jax_lin_ess.probability.estimators import (
    NEVER,
    guarded,
    is_regular,
    or_fallback,
    smooth_mass,
    with_turning,
)
from jax_lin_ess.probability.importance_density import COARSE, Normaliser, density_at, normalised
from jax_lin_ess.probability.mass import DEFAULT_DRAWS
from jax_lin_ess.sparse.prepare import as_dense
from jax_lin_ess.sparse.problem import Sparse


def _by_importance(
    key: jax.Array | None, dist: Dense, x: jax.Array, mass: jax.Array, error: float
) -> jax.Array:
    normaliser = Normaliser(mass, relative=False)
    if key is not None:
        dist, normaliser = normalised(key, dist, DEFAULT_DRAWS)
    return density_at(dist, x, normaliser, error)


@jit
def _direct(dist: Dense, x: jax.Array, mass: jax.Array, error: float) -> jax.Array:
    inside = contains(*jax.lax.stop_gradient((dist, x)), error)
    value = direct_density(dist.problem, jnp.where(inside[..., None], x, 0)) - mass
    return jnp.where(jnp.isnan(x).any(-1), np.nan, jnp.where(inside, value, -np.inf))


def _log_density(
    key: jax.Array | None, dist: Dense, x: jax.Array, mass: jax.Array, error: float
) -> jax.Array:
    """Normalised by an estimate if there is a `key`, and otherwise by `mass`."""
    good, found = is_regular(dist), mass
    if possibly(good):
        error_bound = density_error_bound(fetched(without_tangents(dist.problem)))
        good = good & error_bound.allows(0 * error_bound.energy)
        if key is not None:
            tried = smooth_mass(key, dist.problem, DEFAULT_DRAWS, good)
            (found, _), good, _ = with_turning(tried, key, dist, DEFAULT_DRAWS)
        good = (
            good & error_bound.allows(fetched(without_tangents(found))) if possibly(good) else NEVER
        )
    blank = shared(np.zeros(x.shape[:-1], x.dtype))
    value = only_if(good, lambda: _direct(*guarded(good, (dist, x, found)), error), blank)
    return or_fallback(
        value, good, functools.partial(_by_importance, error=error), key, dist, x, mass
    )


@jit
def _independent_density(
    dist: Sparse, x: jax.Array, mass: jax.Array | None, error: float
) -> jax.Array:
    each = dist.conditionals(dist.reference)
    inside = contains(*jax.lax.stop_gradient((dist, x)), error)
    value = each.log_density(jnp.where(inside[..., None], x, each.mode))
    if mass is not None:
        # A mass that is the true one but for its rounding must not swamp the density.
        gap = each.log_mass() - mass
        value += gap - jax.lax.stop_gradient(
            jnp.where(abs(gap) < FEW_ROUNDINGS * epsilon(x) * abs(mass), gap, 0)
        )
    return jnp.where(dist.ok & ~jnp.isnan(x).any(-1), jnp.where(inside, value, -np.inf), np.nan)


def _read_mass(log_mass: Numbers | Estimate[jax.Array], dtype: np.dtype) -> jax.Array:
    value = log_mass.value if isinstance(log_mass, Estimate) else log_mass
    value = as_array("log_mass", value).astype(dtype)
    if value.ndim:
        raise ValueError(f"`log_mass` has shape {value.shape}. Pass a scalar or an `Estimate`.")
    if surely(value == -np.inf):
        raise ValueError(
            "`log_mass` is -inf, as it is where inequalities hide an equality. Estimate it with "
            "`given_hidden=True`."
        )
    return value


def _is_own_mass_rounded(dist: Dense, mass: jax.Array) -> bool:
    """Whether `mass` is plainly that of a tail so far out that its rounding swamps the density."""
    mass, centre = fetched(without_tangents((mass, dist.region.centre)))
    return surely(epsilon(mass) * abs(mass) > COARSE / 4) and surely(
        abs(mass + (centre**2).sum() / 2) < abs(mass) / 10
    )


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
    found, x = unwrap_any(dist), as_array("x", x)
    n, dtype = found.num_variables, found.dtype
    x = x[..., None] if n == 1 and x.shape[-1:] != (1,) else x
    if x.shape[-1:] != (n,):
        raise ValueError(f"`x` has shape {x.shape}, but there are {n} variables. Pass (..., {n}).")
    if isinstance(found, Sparse) and not found.graph:
        given = None if log_mass is None else _read_mass(log_mass, dtype)
        return _independent_density(found, x.astype(dtype), given, point_error(x, dtype))
    prepared = as_dense(found, "`log_prob` under a sparse precision or sparse rows")
    if log_mass is None and key is None and prepared.region.num_constraints:
        raise ValueError(
            "`log_prob` needs the region's mass to normalise the density. Pass `key` to have it "
            "estimated, or `log_mass` (0 for an unnormalised density)."
        )
    mass = _read_mass(0 if log_mass is None else log_mass, dtype)
    if log_mass is not None:
        rounded = _is_own_mass_rounded(prepared, mass)
        key = (jax.random.key(0) if key is None else key) if rounded else None
    if key is not None:
        check_key(key)
    key = key if prepared.region.num_constraints else None
    return _log_density(key, prepared, x.astype(dtype), mass, point_error(x, dtype))
