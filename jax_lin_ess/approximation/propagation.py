"""A normal close to the target, by expectation propagation with one site a constraint.

Constraint `i` is `u_i = G[i] @ a >= -1`, and its site is `exp(shift u - curvature u^2 / 2)`.
Updates are parallel and damped, and start from the barrier's slope and curvature, both one.
"""

from typing import NamedTuple

import numpy as np

from jax_lin_ess._numerics.arrays import Array, namespace, on_host, reciprocal
from jax_lin_ess._numerics.linalg import inverse_cholesky, is_large, matvec, norm, vecmat
from jax_lin_ess._numerics.loops import iterate
from jax_lin_ess._numerics.truncated import tail_moments

LEAST_CAVITY = 1e-5
"""The least share of a precision left when a site is removed; float32 resolves no less."""

ACCURACY, MOST_ROUNDS = 0.03, 60
"""Each constraint's mean and variance are matched to this share. The fit only steers the
kernels."""

JOINT = 0.6
"""The weight of the error of all constraints together, beside that of the worst one."""

LONGEST_STEP, SHORTEST_STEP, SHRINK, GROW = 0.8, 0.05, 0.6, 1.1
"""Parallel updates overshoot, so each goes part of the way: less after one that made it worse."""

UNUSED_ROOM = 100
"""Standard deviations to an unused constraint: far enough that it gets no site."""


class Approximation(NamedTuple):
    """`a = whiten @ (mean + e)`, `e ~ N(0, I)`. Constraints are `normals @ e + room >= 0`."""

    whiten: Array  # (r, r), upper triangular
    mean: Array  # (r,)
    normals: Array  # (m, r), unit rows
    room: Array  # (m,)
    curvature: Array  # (m,), of the site along its normal, in [0, 1]
    slope: Array  # (m,), of the site at the mean
    density: Array  # (m,), of the target where the constraint is tight, along its normal


class _Fit(NamedTuple):
    precision: Array
    gradient: Array
    G: Array
    curvature: Array
    shift: Array
    damping: Array
    error: Array


def _propagate(fit: _Fit) -> tuple[Approximation, _Fit]:
    """The approximation that the sites give, and better sites."""
    xp = namespace(fit.G)
    weighted = fit.G * xp.sqrt(fit.curvature)[..., None]
    whiten = inverse_cholesky(fit.precision + weighted.mT @ weighted).mT
    G = fit.G @ whiten
    mean = vecmat(vecmat(fit.shift, fit.G) - fit.gradient, whiten)

    # From here each constraint is measured from the mean, in its own standard deviations.
    sd, level = norm(G), matvec(G, mean)
    unit = reciprocal(sd)
    room = xp.where(sd > 0, (1 + level) * unit, UNUSED_ROOM)
    curvature, slope = fit.curvature * sd**2, (fit.shift - fit.curvature * level) * sd
    cavity = xp.maximum(1 - curvature, LEAST_CAVITY)
    root = xp.sqrt(cavity)
    bound = slope / root - room * root
    hazard, excess, variance = tail_moments(bound)
    tilted = xp.where(bound > 0, excess / root - room, (hazard - slope / root) / root)
    new_curvature = xp.maximum(cavity / variance - cavity, 0)
    new_slope = (new_curvature + cavity) * tilted + slope

    normals = G * unit[..., None]
    # Many small errors can add up: in the mean, and in the variance along the constraints' joint
    # push.
    push = vecmat(hazard * root, normals)
    along = matvec(normals, push * reciprocal(norm(push))[..., None]) ** 2
    joint = abs((along * (new_curvature - curvature)).sum(-1))
    joint = joint + norm(vecmat(cavity * tilted, normals))
    error = xp.maximum((abs(tilted) + abs(variance / cavity - 1)).max(-1), JOINT * joint)
    damping = xp.where(
        error > fit.error, xp.maximum(SHRINK * fit.damping, SHORTEST_STEP), fit.damping
    )
    target = new_curvature * unit**2
    mix = damping[..., None]
    return (
        Approximation(
            whiten=whiten,
            mean=mean,
            normals=normals,
            room=room,
            curvature=curvature,
            slope=slope,
            density=hazard * root,
        ),
        fit._replace(
            curvature=fit.curvature + mix * (target - fit.curvature),
            shift=fit.shift + mix * (new_slope * unit + target * level - fit.shift),
            damping=xp.minimum(GROW * damping, LONGEST_STEP),
            error=error,
        ),
    )


def _converge(fit: _Fit) -> tuple[Approximation, _Fit]:
    # Carrying each approximation along with its sites lets XLA compile `_propagate` only once.
    blank = Approximation(fit.precision, fit.gradient, fit.G, *[fit.shift] * 4)
    first = blank, fit._replace(error=np.inf * fit.damping)
    return iterate(lambda s: s[1].error > ACCURACY, lambda s: _propagate(s[1]), first, MOST_ROUNDS)


def approximate(precision: Array, gradient: Array, G: Array) -> Approximation:
    """Approximate `exp(-gradient @ a - a @ precision @ a / 2)` on `G @ a >= -1`."""
    ones = namespace(G).ones(G.shape[:-1], G.dtype)
    fit = _Fit(
        precision=precision,
        gradient=gradient,
        G=G,
        curvature=ones,
        shift=ones,
        damping=LONGEST_STEP * ones[..., 0],
        error=ones[..., 0],
    )
    if is_large(G):  # float32 finds the sites in half the time
        rough = on_host(_converge(_Fit(*(part.astype(np.float32) for part in fit)))[1])
        if rough.error <= ACCURACY:
            fit = fit._replace(curvature=rough.curvature, shift=rough.shift)
    return _converge(fit)[0]
