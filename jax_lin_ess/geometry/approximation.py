"""A normal close to the target, by expectation propagation with one site a face.

Face `i` is `u_i = faces[i] @ a >= -1`, and its site is `exp(shift u - curvature u^2 / 2)`.
Updates are parallel and damped, and start from the barrier's slope and curvature, both one.
"""

from typing import NamedTuple

import numpy as np

from jax_lin_ess.numerics.backend import (
    Array,
    inverse_cholesky,
    iterate,
    matvec,
    namespace,
    norm,
    reciprocal,
    vecmat,
)
from jax_lin_ess.numerics.truncated import tail_moments

LEAST_CAVITY = 1e-5
"""The least share of a precision left when a site is removed; float32 resolves no less."""


class Approximation(NamedTuple):
    """`a = whiten @ (mean + e)`, `e ~ N(0, I)`. Faces are `normals @ e + room >= 0`."""

    whiten: Array  # (r, r), upper triangular
    mean: Array  # (r,)
    normals: Array  # (m, r), unit rows
    room: Array  # (m,)
    curvature: Array  # (m,), of the site along its normal, in [0, 1]
    slope: Array  # (m,), of the site at the mean
    density: Array  # (m,), of the target on the face, along its normal


class _Fit(NamedTuple):
    precision: Array
    gradient: Array
    faces: Array
    curvature: Array
    shift: Array
    damping: Array
    error: Array


def _propagate(fit: _Fit) -> tuple[Approximation, _Fit]:
    """The approximation that the sites give, and better sites."""
    xp = namespace(fit.faces)
    weighted = fit.faces * xp.sqrt(fit.curvature)[..., None]
    whiten = inverse_cholesky(fit.precision + weighted.mT @ weighted).mT
    faces = fit.faces @ whiten
    mean = vecmat(vecmat(fit.shift, fit.faces) - fit.gradient, whiten)

    # From here each face is measured from the mean, in its own standard deviations.
    sd, level = norm(faces), matvec(faces, mean)
    unit = reciprocal(sd)
    room = xp.where(sd > 0, (1 + level) * unit, 100)
    curvature, slope = fit.curvature * sd**2, (fit.shift - fit.curvature * level) * sd
    cavity = xp.maximum(1 - curvature, LEAST_CAVITY)
    root = xp.sqrt(cavity)
    bound = slope / root - room * root
    hazard, excess, variance = tail_moments(bound)
    tilted = xp.where(bound > 0, excess / root - room, (hazard - slope / root) / root)
    new_curvature = xp.maximum(cavity / variance - cavity, 0)
    new_slope = (new_curvature + cavity) * tilted + slope

    error = (abs(tilted) + abs(variance / cavity - 1)).max(-1)
    damping = xp.where(error > fit.error, xp.maximum(0.6 * fit.damping, 0.05), fit.damping)
    target = new_curvature * unit**2
    mix = damping[..., None]
    return (
        Approximation(whiten, mean, faces * unit[..., None], room, curvature, slope, hazard * root),
        fit._replace(
            curvature=fit.curvature + mix * (target - fit.curvature),
            shift=fit.shift + mix * (new_slope * unit + target * level - fit.shift),
            damping=xp.minimum(1.1 * damping, 0.8),
            error=error,
        ),
    )


def approximate(precision: Array, gradient: Array, faces: Array) -> Approximation:
    """Approximate `exp(-gradient @ a - a @ precision @ a / 2)` on `faces @ a >= -1`."""
    xp = namespace(faces)
    ones = xp.ones(faces.shape[:-1], faces.dtype)
    fit = _Fit(precision, gradient, faces, ones, ones, 0.8 * ones[..., 0], np.inf * ones[..., 0])
    fit = iterate(lambda fit: fit.error > 0.03, lambda fit: _propagate(fit)[1], fit, 60)
    return _propagate(fit)[0]
