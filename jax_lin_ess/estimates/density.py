"""`log_prob`: the density on the support, with respect to its Euclidean volume."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.derivatives.refusal import first_order_only
from jax_lin_ess.derivatives.variation import linearise, read_tangent
from jax_lin_ess.distribution.membership import contains, point_error
from jax_lin_ess.distribution.normal import ConstrainedNormal, unwrap_any
from jax_lin_ess.distribution.prepared import Prepared
from jax_lin_ess.distribution.routes import densified, fitted
from jax_lin_ess.distribution.structured import Structured
from jax_lin_ess.estimates.anchored import log_integral
from jax_lin_ess.estimates.estimate import Estimate
from jax_lin_ess.estimates.mass import DEFAULT_DRAWS
from jax_lin_ess.estimates.smooth import (
    NEVER,
    guarded,
    is_regular,
    or_anchored,
    smooth_mass,
    with_turning,
)
from jax_lin_ess.integrals.plain import density_doubt, plain_density
from jax_lin_ess.numerics.arrays import epsilon, own_arithmetic, reciprocal, shared
from jax_lin_ess.numerics.devices import public
from jax_lin_ess.numerics.linalg import norm
from jax_lin_ess.numerics.loops import only_if
from jax_lin_ess.numerics.special import LOG_ROOT_TWO_PI
from jax_lin_ess.numerics.tracing import (
    fetched,
    on_host_if_known,
    possibly,
    surely,
    without_tangents,
)
from jax_lin_ess.problem.reading import Numbers, as_array, check_key
from jax_lin_ess.reduction.standardise import orthonormal_basis

ROUNDINGS = 8
"""By how many roundings a point may break a constraint, and still have a density."""

COARSE = 0.02
"""The error that the rounding of a given `log_mass` may put into a log density."""


class _Coordinates(NamedTuple):
    """`z = centre + inverse @ (x - anchor)` at a fixed anchor."""

    centre: jax.Array
    inverse: jax.Array
    log_volume: jax.Array  # of x in z. Its derivative has only what comes of a tilting support,
    stretch: jax.Array  # and this zero has the rest


class Normaliser(NamedTuple):
    value: jax.Array
    relative: bool  # whether it is a `log_integral`, and not a log mass


@jax.custom_jvp
def _coordinates(dist: Prepared) -> _Coordinates:
    region, volume = dist.region, dist.support.log_volume
    centre = region.centre * dist.support.live
    return _Coordinates(centre, region.standard.inverse, volume, jnp.zeros_like(volume))


@own_arithmetic
def _coordinates_jvp(
    primals: tuple[Prepared], tangents: tuple[Prepared]
) -> tuple[_Coordinates, _Coordinates]:
    (dist,) = first_order_only(primals)
    found, variation = _coordinates(dist), linearise(dist, read_tangent(dist, tangents[0]))
    d_volume = jnp.zeros_like(found.log_volume)
    if variation.tilt is not None:
        # A support that tilts is stretched by the part of its variation that lies along it.
        along, _ = orthonormal_basis(dist.region.standard.basis, dist.support.live)
        d_volume = (along * (variation.tilt @ along)).sum()
    return found, _Coordinates(
        centre=-variation.at_anchor(found.centre),
        inverse=-variation.stretch @ found.inverse,
        log_volume=d_volume,
        stretch=jnp.trace(variation.stretch),
    )


_coordinates.defjvp(_coordinates_jvp, symbolic_zeros=True)


def _anchor_error(dist: Prepared) -> jax.Array:
    """From the true anchor to its rounded value, as far as the faces that press on it can tell.

    In a far tail the whole distribution may lie within that rounding.
    """
    region, support, (rows, offsets) = dist.region, dist.support, dist.problem.constraints()
    frame, used = region.whitened, support.scale > 0
    level = jnp.where(used, (rows @ region.anchor + offsets)[support.rows], 0)
    gap = jnp.where(used & ~dist.needs_refit, support.scale * level - region.slack, 0)
    pull = region.proposal.curvature * gap * reciprocal(norm(frame.faces))
    return frame.basis @ (pull @ region.proposal.normals)


@jax.jit
@own_arithmetic
def density_at(dist: Prepared, x: jax.Array, normaliser: Normaliser, error: float) -> jax.Array:
    """`x` may break a constraint by a relative `error`."""
    found, (fixed, point) = _coordinates(dist), jax.lax.stop_gradient((dist, x))
    inside, has_faces = contains(fixed, point, error), (fixed.support.scale > 0).any()
    offset = jnp.where(inside[..., None], x - fixed.region.anchor, 0)
    y = (offset + _anchor_error(fixed) if fixed.region.num_faces else offset) @ found.inverse.T
    constant = fixed.dimension.astype(x.dtype) * LOG_ROOT_TWO_PI + found.log_volume

    mass = jnp.where(normaliser.relative, 0, normaliser.value)
    plain = -((found.centre + y) ** 2).sum(-1) / 2 - constant - found.stretch - mass
    if dist.problem.form == "precision":
        residual = offset + fixed.region.anchor - dist.problem.mean
        energy = (residual @ dist.problem.spread * residual).sum(-1) / 2
        plain = jnp.where(fixed.support.intrinsic & has_faces, -energy - mass, plain)
    lost = epsilon(x) * abs(mass) > COARSE * jnp.maximum(abs(plain), 1)
    relative = -(y * (found.centre + y / 2)).sum(-1) - constant - normaliser.value
    value = jnp.where(normaliser.relative & has_faces, relative, plain)
    value = jnp.where(lost | (normaliser.value == -np.inf), np.nan, value)
    value = jnp.where(inside, value, -jnp.inf)
    return jnp.where(fixed.ok & ~jnp.isnan(point).any(-1), value, jnp.nan)


def normalised(key: jax.Array, dist: Prepared, num_draws: int) -> tuple[Prepared, Normaliser]:
    """The normaliser is measured from the anchor, so it comes with the `dist` that has that one."""
    dist = fitted(dist)
    return dist, Normaliser(log_integral(key, dist, num_draws)[0], relative=True)


def _anchored(
    key: jax.Array | None, dist: Prepared, x: jax.Array, mass: jax.Array, error: float
) -> jax.Array:
    normaliser = Normaliser(mass, relative=False)
    if key is not None:
        dist, normaliser = normalised(key, dist, DEFAULT_DRAWS)
    return density_at(dist, x, normaliser, error)


@jax.jit
@own_arithmetic
def _plain(dist: Prepared, x: jax.Array, mass: jax.Array, error: float) -> jax.Array:
    inside = contains(*jax.lax.stop_gradient((dist, x)), error)
    value = plain_density(dist.problem, jnp.where(inside[..., None], x, 0)) - mass
    return jnp.where(jnp.isnan(x).any(-1), np.nan, jnp.where(inside, value, -np.inf))


def _log_density(
    key: jax.Array | None, dist: Prepared, x: jax.Array, mass: jax.Array, error: float
) -> jax.Array:
    """Normalised by an estimate if there is a `key`, and otherwise by `mass`."""
    good, found = is_regular(dist), mass
    if possibly(good):
        doubt = on_host_if_known(density_doubt, without_tangents(dist.problem))
        good = good & doubt.allows(0 * doubt.energy)
        if key is not None:
            tried = smooth_mass(key, dist.problem, DEFAULT_DRAWS, good)
            (found, _), good, _ = with_turning(tried, key, dist, DEFAULT_DRAWS)
        good = good & doubt.allows(fetched(without_tangents(found))) if possibly(good) else NEVER
    blank = shared(np.zeros(x.shape[:-1], x.dtype))
    value = only_if(good, lambda: _plain(*guarded(good, (dist, x, found)), error), blank)
    return or_anchored(value, good, functools.partial(_anchored, error=error), key, dist, x, mass)


@jax.jit
@own_arithmetic
def _independent_density(
    dist: Structured, x: jax.Array, mass: jax.Array | None, error: float
) -> jax.Array:
    each = dist.region.conditionals(dist.anchor)
    inside = contains(*jax.lax.stop_gradient((dist, x)), error)
    value = each.log_density(jnp.where(inside[..., None], x, each.mode))
    if mass is not None:
        # A mass that is the true one but for its rounding must not swamp the density.
        gap = each.log_mass() - mass
        value += gap - jax.lax.stop_gradient(
            jnp.where(abs(gap) < 16 * epsilon(x) * abs(mass), gap, 0)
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


def _is_own_mass_rounded(dist: Prepared, mass: jax.Array) -> bool:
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
    prepared, x = unwrap_any(dist), as_array("x", x)
    if isinstance(prepared, Structured) and prepared.graph:
        prepared = densified(prepared, "`log_prob` under a sparse precision or sparse rows")
    n, dtype = prepared.num_variables, prepared.dtype
    x = x[..., None] if n == 1 and x.shape[-1:] != (1,) else x
    if x.shape[-1:] != (n,):
        raise ValueError(f"`x` has shape {x.shape}, but there are {n} variables. Pass (..., {n}).")
    if isinstance(prepared, Structured):
        given = None if log_mass is None else _read_mass(log_mass, dtype)
        return _independent_density(
            prepared, x.astype(dtype), given, point_error(x, dtype, ROUNDINGS)
        )
    if log_mass is None and key is None and prepared.region.num_faces:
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
    key = key if prepared.region.num_faces else None
    return _log_density(key, prepared, x.astype(dtype), mass, point_error(x, dtype, ROUNDINGS))
