"""Carry a prepared problem over to another mean.

Under a regular covariance the region stays where it is, and only the normal slides over it. That
changes the gradient in each frame, and nothing else. The frames stay exact, but the approximation
that they were chosen by is stale until it is fitted again.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.errors import Status
from jax_lin_ess.formulas.arrays import Array, epsilon, namespace
from jax_lin_ess.formulas.check import TOLERANCE, is_faithful
from jax_lin_ess.formulas.frame import Frame
from jax_lin_ess.formulas.geometry import fit_from
from jax_lin_ess.formulas.membership import origin_is_inside
from jax_lin_ess.formulas.reduction import UNREACHABLE, project, standardise
from jax_lin_ess.formulas.root import off_support
from jax_lin_ess.prepare.prepared import Prepared, fits_in
from jax_lin_ess.prepare.tracing import when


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
    xp, change = namespace(dist, mean), (mean - dist.problem.mean)[None]
    point = dist.point + dist.standard.free_part(change - off_support(dist.root, change))[0]
    problem = dataclasses.replace(dist.problem, mean=mean)
    dist = _with_origin(dataclasses.replace(dist, problem=problem), point)
    if dist.fit is None:  # the origin can be the mean itself
        dist = _with_origin(dist, point - dist.standard.frame.basis @ dist.standard.frame.gradient)
    dist = dataclasses.replace(dist, is_stale=xp.asarray(dist.fit is not None))
    return dist.unless(xp.isfinite(mean).all(), Status.INVALID)


def refit(dist: Prepared, is_exact: Array, dtype: np.dtype) -> Prepared:
    """Fit again, starting from the old fit. `is_exact` says whether its limits still hold.

    `dtype` is the float type in which the problem is stored.
    """
    assert dist.fit
    given, old = (dist.problem, dist.root, dist.structure), dist.fit
    # A limit that was out of reach has been dropped, and a very long move may bring it near.
    is_exact = is_exact & (abs(dist.standard.frame.gradient).max() < UNREACHABLE / 100)
    geometry, has_arrived = fit_from(*given, dist.layout, dist.standard, old.whitened, is_exact)
    standard, fit = geometry
    assert fit
    if old.efficiency is not None:
        fit = fit.with_pilot()

    # Widening the old frame magnifies its rounding.
    eps = float(np.finfo(dtype).eps)
    widening = abs(old.whitened.inverse @ fit.whitened.directions).max()
    is_sound = has_arrived & (widening * eps < TOLERANCE)
    is_sound = (
        is_sound & is_faithful(*given, standard, fit.whitened, eps) & fits_in(dtype, geometry)
    )
    dist = dataclasses.replace(dist, standard=standard, fit=fit, is_stale=dist.is_stale & False)
    return dist.unless(is_sound, Status.FAILED)


def refit_if_stale(dist: Prepared) -> Prepared:
    return when(dist.is_stale & dist.ok, lambda dist: refit(dist, dist.is_stale, dist.dtype), dist)


def _follow_support(dist: Prepared) -> Prepared:
    """After a singular support has moved, find the region in it again.

    That fails if there were hidden equalities, since the constraints that forced them may have come
    apart, or if a constraint that is constant on the support no longer holds.
    """
    if dist.fit is None:
        dist = _with_origin(
            dist, project(dist.problem, dist.root, dist.standard, dist.problem.mean)
        )
    else:
        dist = refit(dist, dist.is_stale & False, dist.dtype)
    hidden, n = dist.structure.is_hidden, dist.problem.num_variables
    is_observed = jnp.tile(dist.problem.lower == dist.problem.upper, 2)
    was_forced = hidden[: -2 * n].any() | (hidden[-2 * n :] & ~is_observed).any()
    holds = origin_is_inside(dist.problem, dist.root, dist.geometry, dist.rounding)
    return dist.unless(holds & ~was_forced, Status.FAILED)


def move(dist: Prepared, mean: jax.Array) -> Prepared:
    """`shifted` on the device, where the support of a singular covariance moves with the mean."""
    change, moved = mean - dist.problem.mean, shifted(dist, mean)
    if not dist.layout.may_be_singular:
        return moved
    sd = dist.root.sd
    size = abs(change) + sd * (abs(change) / jnp.where(sd > 0, sd, np.inf)).max()
    has_drifted = abs(off_support(dist.root, change[None])[0]) > 16 * epsilon(mean) * size
    return when(has_drifted.any() & moved.ok, _follow_support, moved)
