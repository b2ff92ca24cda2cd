"""Fit a standardised problem: an anchor inside it, and the coordinates each kernel works in.

Every position is an offset from the anchor, so float32 resolves thin regions and far tails.
"""

from typing import NamedTuple

import numpy as np

from jax_lin_ess.geometry.approximation import Approximation, approximate
from jax_lin_ess.geometry.centre import Centre
from jax_lin_ess.geometry.proposal import Proposal, build_proposal
from jax_lin_ess.numerics.backend import (
    Array,
    identity,
    matvec,
    namespace,
    norm,
    pivot_order,
    reciprocal,
    select,
)
from jax_lin_ess.numerics.special import LOG_ROOT_TWO_PI


class Frame(NamedTuple):
    """Linear coordinates `a` around the anchor."""

    basis: Array  # (n, r): x = anchor + basis @ a
    inverse: Array  # (r, n): a = inverse @ (x - anchor)
    faces: Array  # (m, r): slack = slack at the anchor + faces @ a
    directions: Array  # (r, r): z = centre + directions @ a
    log_det: Array  # of `directions`

    def times(self, change: Array, inverse: Array) -> "Frame":
        return Frame(
            self.basis @ change,
            inverse @ self.inverse,
            self.faces @ change,
            self.directions @ change,
            self.log_det + namespace(change).linalg.slogdet(change)[1],
        )


class Forecast(NamedTuple):
    """What the approximation predicts of the kernels."""

    sweeps: Array  # Gibbs sweeps for each independent draw
    bounce_rate: Array  # HMC bounces in unit time
    width: Array  # largest standard deviation in z
    proposals: Array | None  # guided ones for each independent draw; None without a pilot


class Region(NamedTuple):
    anchor: Array  # (n,)
    centre: Array  # (r,), the anchor in z
    slack: Array  # (m,), at the anchor
    standard: Frame  # a = z - centre
    whitened: Frame  # the approximation has unit covariance
    axes: Frame  # Gibbs moves along these
    precision: Array  # (r, r), of the normal along `axes`
    proposal: Proposal
    forecast: Forecast

    def gauge(self, frame: Frame, a: Array) -> Array:
        """For each face, how far `a` has gone toward it: 0 at the anchor, 1 on the face."""
        return -(a @ frame.faces.T) / self.slack


def _sweeps(axes: Array, inverse: Array, frame: Frame, fit: Approximation) -> Array:
    """Sweeps that the slowest variable needs, were Gibbs a diffusion along the unit `axes`.

    A move is limited by the normal's curvature and by the rate at which its axis meets faces.
    """
    xp = namespace(axes)
    crossing = (abs(fit.normals @ axes) * fit.density[..., None]).sum(-2)
    stiffness = xp.maximum(((frame.directions @ axes) ** 2).sum(-2) + crossing**2, 1)
    variables = frame.basis * reciprocal(norm(frame.basis))[..., None]
    return xp.maximum(2 * matvec((variables @ inverse.mT) ** 2, stiffness).max(-1) - 1, 1)


def _gibbs_axes(pivots: Array, frame: Frame, fit: Approximation) -> tuple[Array, Array, Array]:
    """The better of the orthogonal basis nearest to the `pivots`, and the basis of their edges."""
    xp = namespace(pivots)
    left, values, right = xp.linalg.svd(pivots)
    nearest = (left @ right).mT
    edges = right.mT @ (left.mT / values[..., None])
    length = norm(edges.mT)
    first, second = (
        (axes, inverse, _sweeps(axes, inverse, frame, fit))
        for axes, inverse in (
            (nearest, nearest.mT),
            (edges / length[..., None, :], pivots * length[..., None]),
        )
    )
    return select(second[2] < first[2], second, first)


def _largest_singular_value(matrix: Array) -> Array:
    xp = namespace(matrix)
    return xp.sqrt(xp.linalg.eigvalsh(matrix.mT @ matrix)[..., -1])


def fit_region(standard: Frame, frame: Frame, point: Array, slack: Array, centre: Centre) -> Region:
    """Fit around `centre`, which was searched for in `frame` from `point`, where it had `slack`."""
    xp, eye = namespace(point), identity(frame.faces)
    anchor = point + matvec(frame.basis, centre.step)
    slack = slack + matvec(frame.faces, centre.step)
    directions = centre.directions
    gradient = matvec(directions.mT, centre.z)
    fit = approximate(directions.mT @ directions, gradient, centre.faces / slack[..., None])
    change = centre.change @ fit.whiten
    frame = Frame(
        frame.basis @ change,
        xp.linalg.solve(change, frame.inverse),
        centre.faces @ fit.whiten,
        directions @ fit.whiten,
        frame.log_det + xp.log(xp.diagonal(change, axis1=-2, axis2=-1)).sum(-1),
    )

    # Many faces push the barrier's minimum out of the bulk. Move on toward the approximation's
    # mean, as far as leaves each face a part of its standard deviation.
    sd, change = norm(frame.faces), matvec(frame.faces, fit.mean)
    spare = xp.maximum(slack - 0.3 * sd, 0.3 * slack)
    step = fit.mean / xp.maximum((-change / spare).max(-1, keepdims=True), 1)
    anchor, slack = anchor + matvec(frame.basis, step), slack + matvec(frame.faces, step)
    z, fit = centre.z + matvec(frame.directions, step), fit._replace(mean=fit.mean - step)

    # Faint rows of the identity complete the basis where the faces do not.
    candidates = xp.concatenate(
        [fit.normals * xp.sqrt(fit.curvature + 1e-4)[..., None], 1e-4 * eye], -2
    )
    pivots = xp.take_along_axis(candidates, pivot_order(candidates)[..., None], -2)
    rotation = xp.linalg.qr(pivots.mT)[0]
    peak = z + matvec(frame.directions, fit.mean)
    log_peak = frame.log_det - (peak**2 / 2 + LOG_ROOT_TWO_PI).sum(-1)

    change, inverse, sweeps = _gibbs_axes(pivots, frame, fit)
    axes = frame.times(change, inverse)
    bounce_rate = (fit.density * reciprocal(norm(frame.faces))).sum(-1) / (2 * np.pi) ** 0.5
    live = frame.directions * (norm(standard.basis.mT) > 0)[..., None]
    return Region(
        anchor=anchor,
        centre=z,
        slack=slack,
        standard=standard,
        whitened=frame.times(rotation, rotation.mT),
        axes=axes,
        precision=axes.directions.mT @ axes.directions,
        proposal=build_proposal(fit, rotation, log_peak),
        forecast=Forecast(sweeps, bounce_rate, _largest_singular_value(live), None),
    )


def open_region(standard: Frame, mean: Array) -> Region:
    """The region of a problem with no faces, where there is nothing to fit."""
    xp, centre, slack = namespace(mean), 0 * standard.inverse[..., 0], standard.faces.sum(-1)
    zero, slots = 0 * mean[..., 0], xp.zeros((*centre.shape, 0), mean.dtype)
    proposal = Proposal(centre, standard.faces, slack, slack, slack, slots, slots, zero)
    forecast = Forecast(zero + 1, zero, zero + 1, None)
    eye = standard.directions
    return Region(mean, centre, slack, standard, standard, standard, eye, proposal, forecast)
