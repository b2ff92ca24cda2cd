"""Fit a standardised problem: an anchor inside it, and the coordinates each kernel works in."""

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
from jax_lin_ess.approximation.centre import Centre, find_centre_from_inside, has_arrived
from jax_lin_ess.approximation.forecast import Forecast, gibbs_sweeps, guided_steps
from jax_lin_ess.approximation.frame import Frame
from jax_lin_ess.approximation.propagation import Approximation, approximate
from jax_lin_ess.approximation.proposal import FOR_CHAINS, Proposal, build_proposal, tempered
from jax_lin_ess.approximation.region import Region

KEPT_SLACK = 0.3
"""The anchor keeps this share of a standard deviation from each face, or of the slack it had."""

FAINT = 1e-4
"""The weight of a face without a site, and of an axis, among the candidates for a basis."""


def _gibbs_axes(pivots: Array, frame: Frame, densities: Array) -> tuple[Frame, Array]:
    """The better of the orthogonal basis nearest to the `pivots`, and the basis of their edges."""
    xp = namespace(pivots)
    left, values, right = xp.linalg.svd(pivots)
    nearest, edges = (left @ right).mT, right.mT @ (left.mT / values[..., None])
    length, variables = norm(edges.mT), frame.basis * reciprocal(norm(frame.basis))[..., None]

    def tried(change: Array, inverse: Array, log_det: Array) -> tuple[Frame, Array]:
        axes = frame.times(change, inverse, log_det)
        return axes, gibbs_sweeps(axes, variables @ inverse.mT, densities)

    first = tried(nearest, nearest.mT, 0 * frame.log_det)
    log_det = -xp.log(values * length).sum(-1)
    second = tried(edges / length[..., None, :], pivots * length[..., None], log_det)
    return select(second[1] < first[1], second, first)


def _oriented(
    frame: Frame, fit: Approximation, densities: Array, log_peak: Array
) -> tuple[Proposal, Frame, Frame, Array]:
    """The proposal, in which the most active faces are triangular, and its frame; the axes for
    Gibbs, and its sweeps."""
    xp, faces = namespace(densities), fit.normals * (fit.curvature + FAINT)[..., None] ** 0.5
    if large := is_large(faces):
        rotation = scipy.linalg.qr(faces.T, pivoting=True, check_finite=False)[0]
    else:  # faint rows of the identity complete the basis where the faces do not
        candidates = xp.concatenate([faces, FAINT * identity(faces)], -2)
        pivots = xp.take_along_axis(candidates, pivot_order(candidates)[..., None], -2)
        rotation = xp.linalg.qr(pivots.mT)[0]
    fit = fit._replace(mean=vecmat(fit.mean, rotation), normals=fit.normals @ rotation)
    fit, (change, inverse, log_det) = tempered(fit, FOR_CHAINS)
    whitened = frame.times(rotation @ change, inverse @ rotation.mT, log_det)
    proposal = build_proposal(fit, log_peak + log_det)
    if large:  # other axes would double the set-up, and gain little
        variables = whitened.basis * reciprocal(norm(whitened.basis))[:, None]
        return proposal, whitened, whitened, gibbs_sweeps(whitened, variables, densities)
    return proposal, whitened, *_gibbs_axes(pivots, frame, densities)


def fit_region(standard: Frame, frame: Frame, point: Array, slack: Array, centre: Centre) -> Region:
    """Fit around `centre`, which was searched for in `frame` from `point`, where it had `slack`."""
    xp = namespace(point)
    anchor = point + matvec(frame.basis, centre.step)
    slack = slack + matvec(frame.faces, centre.step)
    directions = centre.directions
    gradient = matvec(directions.mT, centre.z)
    fit = approximate(directions.mT @ directions, gradient, centre.faces / slack[..., None])
    change = centre.change @ fit.whiten
    frame = Frame(
        basis=frame.basis @ change,
        inverse=solve_upper(change, frame.inverse),
        faces=centre.faces @ fit.whiten,
        directions=directions @ fit.whiten,
        log_det=frame.log_det + xp.log(xp.diagonal(change, axis1=-2, axis2=-1)).sum(-1),
    )

    # Many faces push the barrier's minimum out of the bulk. Move on toward the approximation's
    # mean, as far as leaves each face a part of its standard deviation.
    sd, change = norm(frame.faces), matvec(frame.faces, fit.mean)
    spare = xp.maximum(slack - KEPT_SLACK * sd, KEPT_SLACK * slack)
    step = fit.mean / xp.maximum((-change / spare).max(-1, keepdims=True), 1)
    anchor, slack = anchor + matvec(frame.basis, step), slack + matvec(frame.faces, step)
    z, fit = centre.z + matvec(frame.directions, step), fit._replace(mean=fit.mean - step)

    densities = fit.density * reciprocal(norm(frame.faces))
    peak = matvec(frame.directions, fit.mean)
    log_peak = frame.log_det - (peak * (z + peak / 2) + LOG_ROOT_TWO_PI).sum(-1)
    proposal, whitened, axes, sweeps = _oriented(frame, fit, densities, log_peak)

    live = frame.directions * (norm(standard.basis.mT) > 0)[..., None]
    return Region(
        anchor=anchor,
        centre=z,
        slack=slack,
        standard=standard,
        whitened=whitened,
        axes=axes,
        precision=axes.directions.mT @ axes.directions,
        proposal=proposal,
        forecast=Forecast(sweeps, densities, largest_singular_value(live), None),
    )


def open_region(standard: Frame, mean: Array) -> Region:
    """The region of a problem with no faces, where there is nothing to fit."""
    centre, slack = 0 * standard.inverse[..., 0], standard.faces.sum(-1)
    zero = 0 * mean[..., 0]
    fit = Approximation(
        whiten=standard.directions,
        mean=centre,
        normals=standard.faces,
        room=slack,
        curvature=slack,
        slope=slack,
        density=slack,
    )
    proposal = build_proposal(fit, zero)
    forecast = Forecast(sweeps=zero + 1, densities=slack, width=zero + 1, proposals=None)
    return Region(
        anchor=mean,
        centre=centre,
        slack=slack,
        standard=standard,
        whitened=standard,
        axes=standard,
        precision=standard.directions,
        proposal=proposal,
        forecast=forecast,
    )


def with_pilot(region: Region) -> Region:
    forecast = region.forecast._replace(proposals=guided_steps(region.proposal))
    return region._replace(forecast=forecast)


def refit(region: Region) -> Region:
    """Fit again after the mean has moved, starting from the old fit."""
    frame = region.whitened
    centre = find_centre_from_inside(frame.directions, region.centre, frame.faces, region.slack)
    # A search that did not arrive spoils the anchor, so that the caller finds it unsound.
    anchor = namespace(region.anchor).where(has_arrived(centre), region.anchor, np.inf)
    fitted = fit_region(region.standard, frame, anchor, region.slack, centre)
    if region.tilt:  # it keeps the pytree's structure, but is of no use
        fitted = fitted._replace(tilt=region.tilt._replace(acceptance=0 * region.tilt.acceptance))
    return fitted if region.forecast.proposals is None else with_pilot(fitted)
