"""Fit a standardised problem: a reference point inside it, and the coordinates each kernel works
in."""

import numpy as np
import scipy

from jax_lin_ess._numerics.arrays import Array, namespace, reciprocal, select
from jax_lin_ess._numerics.linalg import (
    identity,
    is_large,
    largest_singular_value,
    matvec,
    norm,
    pivot_order,
    solve_upper,
    vecmat,
)
from jax_lin_ess._numerics.special import LOG_ROOT_TWO_PI
from jax_lin_ess.approximation.autocorrelation import predict_gibbs_time, predict_guided_time
from jax_lin_ess.approximation.centre import Centre, find_centre_from_inside, has_arrived
from jax_lin_ess.approximation.propagation import Approximation, approximate
from jax_lin_ess.approximation.proposal import Proposal, build_proposal, tempered
from jax_lin_ess.approximation.region import AffineMap, Mixing, Region

KEPT_SLACK = 0.3
"""The reference point keeps this share of a standard deviation from each constraint, or of the
slack it had."""

FAINT = 1e-4
"""The weight of a constraint without a site, and of an axis, among the candidates for a basis."""


def _gibbs_axes(pivots: Array, affine: AffineMap, densities: Array) -> tuple[AffineMap, Array]:
    """The better of the orthogonal basis nearest to the `pivots`, and the basis of their edges."""
    xp = namespace(pivots)
    left, values, right = xp.linalg.svd(pivots)
    nearest, edges = (left @ right).mT, right.mT @ (left.mT / values[..., None])
    length, variables = norm(edges.mT), affine.basis * reciprocal(norm(affine.basis))[..., None]

    def tried(change: Array, inverse: Array, log_det: Array) -> tuple[AffineMap, Array]:
        axes = affine.times(change, inverse, log_det)
        return axes, predict_gibbs_time(axes, variables @ inverse.mT, densities)

    first = tried(nearest, nearest.mT, 0 * affine.log_det)
    log_det = -xp.log(values * length).sum(-1)
    second = tried(edges / length[..., None, :], pivots * length[..., None], log_det)
    return select(second[1] < first[1], second, first)


def _oriented(
    affine: AffineMap, fit: Approximation, densities: Array, log_peak: Array
) -> tuple[Proposal, AffineMap, AffineMap, Array]:
    """The proposal, in which the most active constraints are triangular, and its map; the axes for
    Gibbs, and its sweeps."""
    xp, G = namespace(densities), fit.normals * (fit.curvature + FAINT)[..., None] ** 0.5
    if large := is_large(G):
        rotation = scipy.linalg.qr(G.T, pivoting=True, check_finite=False)[0]
    else:  # faint rows of the identity complete the basis where the constraints do not
        candidates = xp.concatenate([G, FAINT * identity(G)], -2)
        pivots = xp.take_along_axis(candidates, pivot_order(candidates)[..., None], -2)
        rotation = xp.linalg.qr(pivots.mT)[0]
    prior = norm(fit.normals @ affine.directions.mT) ** 2
    fit = fit._replace(mean=vecmat(fit.mean, rotation), normals=fit.normals @ rotation)
    fit, (change, inverse, log_det) = tempered(fit, prior)
    whitened = affine.times(rotation @ change, inverse @ rotation.mT, log_det)
    proposal = build_proposal(fit, log_peak + log_det)
    if large:  # other axes would double the set-up, and gain little
        variables = whitened.basis * reciprocal(norm(whitened.basis))[:, None]
        return proposal, whitened, whitened, predict_gibbs_time(whitened, variables, densities)
    return proposal, whitened, *_gibbs_axes(pivots, affine, densities)


def fit_region(
    standard: AffineMap, affine: AffineMap, point: Array, slack: Array, centre: Centre
) -> Region:
    """Fit around `centre`, which was searched for in `affine` from `point`, where it had
    `slack`."""
    xp = namespace(point)
    reference = point + matvec(affine.basis, centre.step)
    slack = slack + matvec(affine.G, centre.step)
    directions = centre.directions
    gradient = matvec(directions.mT, centre.z)
    fit = approximate(directions.mT @ directions, gradient, centre.G / slack[..., None])
    change = centre.change @ fit.whiten
    affine = AffineMap(
        basis=affine.basis @ change,
        inverse=solve_upper(change, affine.inverse),
        G=centre.G @ fit.whiten,
        directions=directions @ fit.whiten,
        log_det=affine.log_det + xp.log(xp.diagonal(change, axis1=-2, axis2=-1)).sum(-1),
    )

    # Many constraints push the barrier's minimum out of the bulk. Move on toward the
    # approximation's mean, as far as leaves each constraint a part of its standard deviation.
    sd, change = norm(affine.G), matvec(affine.G, fit.mean)
    spare = xp.maximum(slack - KEPT_SLACK * sd, KEPT_SLACK * slack)
    step = fit.mean / xp.maximum((-change / spare).max(-1, keepdims=True), 1)
    reference, slack = reference + matvec(affine.basis, step), slack + matvec(affine.G, step)
    z, fit = centre.z + matvec(affine.directions, step), fit._replace(mean=fit.mean - step)

    densities = fit.density * reciprocal(norm(affine.G))
    peak = matvec(affine.directions, fit.mean)
    log_peak = affine.log_det - (peak * (z + peak / 2) + LOG_ROOT_TWO_PI).sum(-1)
    proposal, whitened, axes, sweeps = _oriented(affine, fit, densities, log_peak)

    nonzero = affine.directions * (norm(standard.basis.mT) > 0)[..., None]
    return Region(
        reference=reference,
        centre=z,
        slack=slack,
        standard=standard,
        fitted=affine,
        whitened=whitened,
        axes=axes,
        precision=axes.directions.mT @ axes.directions,
        proposal=proposal,
        mixing=Mixing(sweeps, densities, largest_singular_value(nonzero), None),
    )


def open_region(standard: AffineMap, mean: Array) -> Region:
    """The region of a problem with no constraints, where there is nothing to fit."""
    centre, slack = 0 * standard.inverse[..., 0], standard.G.sum(-1)
    zero = 0 * mean[..., 0]
    fit = Approximation(
        whiten=standard.directions,
        mean=centre,
        normals=standard.G,
        room=slack,
        curvature=slack,
        slope=slack,
        density=slack,
    )
    proposal = build_proposal(fit, zero)
    mixing = Mixing(gibbs_time=zero + 1, densities=slack, width=zero + 1, guided_time=None)
    return Region(
        reference=mean,
        centre=centre,
        slack=slack,
        standard=standard,
        fitted=standard,
        whitened=standard,
        axes=standard,
        precision=standard.directions,
        proposal=proposal,
        mixing=mixing,
    )


def with_pilot(region: Region) -> Region:
    mixing = region.mixing._replace(guided_time=predict_guided_time(region.proposal))
    return region._replace(mixing=mixing)


def refit(region: Region) -> Region:
    """Fit again after the mean has moved, starting from the old fit."""
    affine = region.whitened
    centre = find_centre_from_inside(affine.directions, region.centre, affine.G, region.slack)
    # A search that did not arrive spoils the reference point, so that the caller finds it unsound.
    reference = namespace(region.reference).where(has_arrived(centre), region.reference, np.inf)
    fitted = fit_region(region.standard, affine, reference, region.slack, centre)
    return fitted if region.mixing.guided_time is None else with_pilot(fitted)
