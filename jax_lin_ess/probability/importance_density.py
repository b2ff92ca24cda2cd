"""The density of any region, measured from its anchor. It has first derivatives only."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import epsilon, jit, own_arithmetic, reciprocal
from jax_lin_ess._numerics.autodiff import first_order_only
from jax_lin_ess._numerics.linalg import norm
from jax_lin_ess._numerics.special import LOG_ROOT_TWO_PI
from jax_lin_ess.prepare.membership import contains
from jax_lin_ess.prepare.perturbation import linearise, read_tangent
from jax_lin_ess.prepare.prepared import Dense
from jax_lin_ess.prepare.reduction import orthonormal_basis
from jax_lin_ess.prepare.routes import fitted
from jax_lin_ess.probability.importance import log_integral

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
def _coordinates(dist: Dense) -> _Coordinates:
    region, volume = dist.region, dist.support.log_volume
    centre = region.centre * dist.support.live
    return _Coordinates(centre, region.standard.inverse, volume, jnp.zeros_like(volume))


@own_arithmetic
def _coordinates_jvp(
    primals: tuple[Dense], tangents: tuple[Dense]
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


def _anchor_error(dist: Dense) -> jax.Array:
    """From the true anchor to its rounded value, as far as the faces that press on it can tell.

    In a far tail the whole distribution may lie within that rounding.
    """
    region, support, (rows, offsets) = dist.region, dist.support, dist.problem.constraints()
    frame, used = region.whitened, support.scale > 0
    level = jnp.where(used, (rows @ region.anchor + offsets)[support.rows], 0)
    gap = jnp.where(used & ~dist.needs_refit, support.scale * level - region.slack, 0)
    pull = region.proposal.curvature * gap * reciprocal(norm(frame.faces))
    return frame.basis @ (pull @ region.proposal.normals)


@jit
def density_at(dist: Dense, x: jax.Array, normaliser: Normaliser, error: float) -> jax.Array:
    """`x` may break a constraint by a relative `error`."""
    found, (fixed, point) = _coordinates(dist), jax.lax.stop_gradient((dist, x))
    inside, has_faces = contains(fixed, point, error), (fixed.support.scale > 0).any()
    offset = jnp.where(inside[..., None], x - fixed.region.anchor, 0)
    y = (offset + _anchor_error(fixed) if fixed.region.num_faces else offset) @ found.inverse.T
    constant = fixed.dimension.astype(x.dtype) * LOG_ROOT_TWO_PI + found.log_volume

    mass = jnp.where(normaliser.relative, 0, normaliser.value)
    plain = -((found.centre + y) ** 2).sum(-1) / 2 - constant - found.stretch - mass
    if dist.problem.cov.can_be_improper:
        residual = offset + fixed.region.anchor - dist.problem.mean
        energy = (residual @ dist.problem.cov.array * residual).sum(-1) / 2
        plain = jnp.where(fixed.support.intrinsic & has_faces, -energy - mass, plain)
    lost = epsilon(x) * abs(mass) > COARSE * jnp.maximum(abs(plain), 1)
    relative = -(y * (found.centre + y / 2)).sum(-1) - constant - normaliser.value
    value = jnp.where(normaliser.relative & has_faces, relative, plain)
    value = jnp.where(lost | (normaliser.value == -np.inf), np.nan, value)
    value = jnp.where(inside, value, -jnp.inf)
    return jnp.where(fixed.ok & ~jnp.isnan(point).any(-1), value, jnp.nan)


def normalised(key: jax.Array, dist: Dense, num_draws: int) -> tuple[Dense, Normaliser]:
    """The normaliser is measured from the anchor, so it comes with the `dist` that has that one."""
    dist = fitted(dist)
    return dist, Normaliser(log_integral(key, dist, num_draws)[0], relative=True)
