"""The density of any region, measured from its reference point. It has first derivatives only."""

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


class _Standardisation(NamedTuple):
    """`z = centre + inverse @ (x - reference)` at a fixed reference point."""

    centre: jax.Array
    inverse: jax.Array
    log_volume: jax.Array  # of x in z. Its derivative has only what comes of a tilting support,
    stretch: jax.Array  # and this zero has the rest


class Normaliser(NamedTuple):
    value: jax.Array
    relative: bool  # whether it is a `log_integral`, and not a log mass


@jax.custom_jvp
def _standardisation(dist: Dense) -> _Standardisation:
    region, volume = dist.region, dist.support.log_volume
    centre = region.centre * dist.support.nonzero
    return _Standardisation(centre, region.standard.inverse, volume, jnp.zeros_like(volume))


@own_arithmetic
def _standardisation_jvp(
    primals: tuple[Dense], tangents: tuple[Dense]
) -> tuple[_Standardisation, _Standardisation]:
    (dist,) = first_order_only(primals)
    found, variation = _standardisation(dist), linearise(dist, read_tangent(dist, tangents[0]))
    d_volume = jnp.zeros_like(found.log_volume)
    if variation.shear is not None:
        # A support that tilts is stretched by the part of its variation that lies along it.
        along, _ = orthonormal_basis(dist.region.standard.basis, dist.support.nonzero)
        d_volume = (along * (variation.shear @ along)).sum()
    return found, _Standardisation(
        centre=-variation.at_reference(found.centre),
        inverse=-variation.stretch @ found.inverse,
        log_volume=d_volume,
        stretch=jnp.trace(variation.stretch),
    )


_standardisation.defjvp(_standardisation_jvp, symbolic_zeros=True)


def _reference_error(dist: Dense) -> jax.Array:
    """From the true reference point to its rounded value, as far as the constraints that press on
    it can tell.

    In a far tail the whole distribution may lie within that rounding.
    """
    region, support, (rows, offsets) = dist.region, dist.support, dist.problem.constraints()
    affine, used = region.whitened, support.scale > 0
    level = jnp.where(used, (rows @ region.reference + offsets)[support.rows], 0)
    gap = jnp.where(used & ~dist.needs_refit, support.scale * level - region.slack, 0)
    pull = region.proposal.curvature * gap * reciprocal(norm(affine.G))
    return affine.basis @ (pull @ region.proposal.normals)


@jit
def density_at(dist: Dense, x: jax.Array, normaliser: Normaliser, error: float) -> jax.Array:
    """`x` may break a constraint by a relative `error`."""
    found, (fixed, point) = _standardisation(dist), jax.lax.stop_gradient((dist, x))
    inside, constrained = contains(fixed, point, error), (fixed.support.scale > 0).any()
    offset = jnp.where(inside[..., None], x - fixed.region.reference, 0)
    y = (
        offset + _reference_error(fixed) if fixed.region.num_constraints else offset
    ) @ found.inverse.T
    constant = fixed.dimension.astype(x.dtype) * LOG_ROOT_TWO_PI + found.log_volume

    mass = jnp.where(normaliser.relative, 0, normaliser.value)
    direct = -((found.centre + y) ** 2).sum(-1) / 2 - constant - found.stretch - mass
    if dist.problem.cov.can_be_improper:
        residual = offset + fixed.region.reference - dist.problem.mean
        energy = (residual @ dist.problem.cov.array * residual).sum(-1) / 2
        direct = jnp.where(fixed.support.intrinsic & constrained, -energy - mass, direct)
    lost = epsilon(x) * abs(mass) > COARSE * jnp.maximum(abs(direct), 1)
    relative = -(y * (found.centre + y / 2)).sum(-1) - constant - normaliser.value
    value = jnp.where(normaliser.relative & constrained, relative, direct)
    value = jnp.where(lost | (normaliser.value == -np.inf), np.nan, value)
    value = jnp.where(inside, value, -jnp.inf)
    return jnp.where(fixed.ok & ~jnp.isnan(point).any(-1), value, jnp.nan)


def normalised(key: jax.Array, dist: Dense, num_draws: int) -> tuple[Dense, Normaliser]:
    """The normaliser is measured from the reference point, so it comes with the `dist` that has
    that one."""
    dist = fitted(dist)
    return dist, Normaliser(log_integral(key, dist, num_draws)[0], relative=True)
