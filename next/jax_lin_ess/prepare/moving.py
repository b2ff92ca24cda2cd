"""Carry a prepared problem over to another mean.

Under a regular covariance the region stays where it is, and only the normal slides over it. That
changes the gradient in each frame, and the mean of the free part. The frames stay exact, but the
approximation that they were chosen by is stale until it is fitted again.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.errors import Status
from jax_lin_ess.formulas.arrays import Array, epsilon, full_flag, namespace
from jax_lin_ess.formulas.check import ROUNDINGS, TOLERANCE, is_faithful
from jax_lin_ess.formulas.frame import Frame
from jax_lin_ess.formulas.geometry import fit_from
from jax_lin_ess.formulas.membership import origin_is_inside
from jax_lin_ess.formulas.reduction import UNREACHABLE, onto_plane, standardise
from jax_lin_ess.formulas.root import off_support
from jax_lin_ess.prepare.prepared import Prepared, fits_in
from jax_lin_ess.prepare.tracing import compiled, when


def _with_origin(dist: Prepared, point: Array) -> Prepared:
    """Set the origin of every frame, and compute the gradients there. The limits are kept."""
    z = standardise(dist.root, dist.standard, dist.layout, point - dist.problem.mean)

    def update(frame: Frame) -> Frame:
        return dataclasses.replace(frame, point=point, gradient=z @ frame.directions)

    frame = dataclasses.replace(dist.standard.frame, point=point, gradient=z)
    fit = dist.fit and dist.fit._replace(
        whitened=update(dist.fit.whitened), edges=update(dist.fit.edges)
    )
    return dataclasses.replace(
        dist, standard=dataclasses.replace(dist.standard, frame=frame), fit=fit
    )


def shifted(dist: Prepared, mean: Array) -> Prepared:
    """`dist` around `mean`, if the support has not moved. The free part follows the mean."""
    xp, point = namespace(dist, mean), dist.point
    if dist.layout.has_free_part:
        for _ in range(2):  # the second time removes the rounding of a long move
            offset = (point - mean)[None]
            point = point - dist.standard.free_part(offset - off_support(dist.root, offset))[0]
    problem = dataclasses.replace(dist.problem, mean=mean)
    dist = _with_origin(dataclasses.replace(dist, problem=problem), point)
    if dist.fit is None:  # the origin can be the mean itself
        dist = _with_origin(dist, point - dist.standard.frame.basis @ dist.standard.frame.gradient)
    dist = dataclasses.replace(dist, is_stale=xp.asarray(dist.fit is not None))
    return dist.require(xp.isfinite(mean).all(), otherwise=Status.INVALID)


def refit(dist: Prepared, dtype: np.dtype, limits_hold: bool) -> Prepared:
    """Fit again, starting from the old fit, whose limits hold unless a singular support has moved.

    `dtype` is the float type in which the problem is stored.
    """
    assert dist.fit
    given, old = (dist.problem, dist.root, dist.structure), dist.fit
    # A limit at `UNREACHABLE` standard deviations was dropped, and a long move may bring it near.
    xp = namespace(dist)
    is_near = xp.abs(dist.standard.frame.gradient).max() < UNREACHABLE / 100
    # Unless both hold, `fit_from` computes the limits afresh from the constraints.
    is_kept = is_near & limits_hold
    geometry, has_converged = fit_from(*given, dist.layout, dist.standard, old.whitened, is_kept)
    standard, fit = geometry
    assert fit
    if old.efficiency is not None:
        fit = fit.with_pilot()

    # Widening the old frame magnifies its rounding.
    eps = float(np.finfo(dtype).eps)
    widening = xp.abs(old.whitened.inverse @ fit.whitened.directions).max()
    is_sound = has_converged & (widening * eps < TOLERANCE) & fits_in(dtype, geometry)
    is_sound = is_sound & is_faithful(*given, standard, fit.whitened, eps)
    is_stale = full_flag(dist.is_stale, False)
    dist = dataclasses.replace(dist, standard=standard, fit=fit, is_stale=is_stale)
    return dist.require(is_sound, otherwise=Status.FAILED)


@compiled()
def refit_if_stale(dist: Prepared) -> Prepared:
    update = functools.partial(refit, dtype=dist.dtype, limits_hold=True)
    return when(dist.is_stale & dist.ok, update, dist)


def _follow_support(dist: Prepared) -> Prepared:
    """After a singular support has moved, find the region in it again.

    That fails if there were hidden equalities, since the constraints that forced them may have come
    apart, or if a constraint that is constant on the support no longer holds.
    """
    if dist.fit is None:
        point = onto_plane(dist.problem, dist.root, dist.standard, dist.problem.mean)
        dist = _with_origin(dist, point)
    else:
        dist = refit(dist, dist.dtype, limits_hold=False)
    # Equal bounds count as hidden equalities too, but they stay equal.
    hidden, n = dist.structure.is_hidden, dist.problem.num_variables
    is_observed = jnp.tile(dist.problem.lower == dist.problem.upper, 2)
    was_forced = hidden[: -2 * n].any() | (hidden[-2 * n :] & ~is_observed).any()
    holds = origin_is_inside(dist.problem, dist.root, dist.geometry, dist.rounding.constraints)
    return dist.require(holds & ~was_forced, otherwise=Status.FAILED)


@compiled()
def move(dist: Prepared, mean: jax.Array) -> Prepared:
    """`shifted` on the device, where the support of a singular covariance moves with the mean."""
    change, moved = mean - dist.problem.mean, shifted(dist, mean)
    if not dist.layout.may_be_singular:
        return moved
    # The rounding of the projection is that of the longest move, in standard deviations.
    sd = dist.root.sd
    size = abs(change) + sd * (abs(change) / jnp.where(sd > 0, sd, np.inf)).max()
    has_drifted = abs(off_support(dist.root, change[None])[0]) > ROUNDINGS * epsilon(mean) * size
    return when(has_drifted.any() & moved.ok, _follow_support, moved)
