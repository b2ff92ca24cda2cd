"""A normal approximation of the constrained normal, by expectation propagation.

Each interval's indicator is replaced by a *site* `exp(shift u - precision u^2 / 2)`, where `u` is
the value of its row. The *cavity* is the approximation's marginal of `u` without that site. With
`(m, v)` for the mean and the variance of the cavity truncated to the interval, the site is set to

    precision = 1 / v - cavity precision,   shift = m / v - cavity shift

(Cunningham, Hennig and Lacoste-Julien, 2011). All sites are updated at once, with damping.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jax_lin_ess.formulas import truncated
from jax_lin_ess.formulas.arrays import (
    Array,
    matvec,
    namespace,
    norm,
    norm_or_one,
    reciprocal,
    vecmat,
)
from jax_lin_ess.formulas.frame import Frame
from jax_lin_ess.formulas.linalg import cholesky_upper, invert_upper
from jax_lin_ess.formulas.loops import iterate
from jax_lin_ess.formulas.smooth import constant

ACCURACY = 0.03
"""Each row's mean and variance are matched to this share. The fit only steers the samplers."""

JOINT_WEIGHT = 0.6
"""The error of all rows together is allowed to be a little greater than that of each."""

MOST_ROUNDS = 60

LEAST_CAVITY = 1e-5
"""The least share of a marginal precision that is left to its cavity, for float32's sake."""

LONGEST_STEP = 0.8
SHORTEST_STEP = 0.05
"""The share of the way that the sites move. It falls after a round that made the fit worse."""


class Sites(NamedTuple):
    """The sites as functions of `t`, the distance of their row from its mean in standard
    deviations: `exp(shift t - curvature t^2 / 2)`."""

    curvature: Array  # (m,), between 0 for a constraint that does not matter and 1
    shift: Array  # (m,)
    density: Array  # (m,), of the constrained normal at the two ends together, per unit of t


class Approximation(NamedTuple):
    """`a = root (mean + e)` for a standard normal `e`."""

    root: Array  # (r, r), upper triangular
    mean: Array  # (r,)
    sites: Sites


class Integrand(NamedTuple):
    """`exp(-gradient' a - a' precision a / 2)` on `low <= G a <= high`."""

    precision: Array  # (r, r)
    gradient: Array  # (r,)
    G: Array  # (m, r)
    low: Array  # (m,)
    high: Array  # (m,)


class Round(NamedTuple):
    """What one round of updates hands to the next."""

    precision: Array  # (m,), of the next sites
    shift: Array  # (m,), of the next sites
    damping: Array
    error: Array  # of `approximation`
    approximation: Approximation  # from the sites before these


def _joint_error(normals: Array, curvature_change: Array, mean_change: Array, push: Array) -> Array:
    """Many small errors can add up. So this measures their sum in the mean, and in the precision
    along the direction in which the constraints together `push` the distribution."""
    direction = vecmat(push, normals)
    cosines = matvec(normals, direction) * reciprocal(norm(direction))[..., None]
    return abs((cosines**2 * curvature_change).sum(-1)) + norm(vecmat(mean_change, normals))


def first_round(integrand: Integrand, precision: Array, shift: Array) -> Round:
    """With sites that are a first guess, and a placeholder for the approximation."""
    xp, zeros = namespace(integrand), 0 * precision
    placeholder = Approximation(integrand.precision, integrand.gradient, Sites(zeros, zeros, zeros))
    damping = xp.full_like(zeros[..., 0], LONGEST_STEP)
    return Round(precision, shift, damping, xp.full_like(damping, np.inf), placeholder)


def next_round(
    integrand: Integrand,
    state: Round,
    inverse_root: Callable[[Array], Array],
    most_precision: float = np.inf,
) -> Round:
    """`inverse_root(matrix)` is the upper triangular root of its inverse. If that has derivatives,
    then so has the round. No site gets more than `most_precision`."""
    xp, weighted = namespace(integrand), integrand.G * state.precision[..., None]
    root = inverse_root(integrand.precision + weighted.mT @ integrand.G)
    G = integrand.G @ root
    mean = vecmat(vecmat(state.shift, integrand.G) - integrand.gradient, root)

    # From here on, each row is measured by t, whose marginal is standard normal.
    row_mean, row_sd = matvec(G, mean), norm_or_one(G)
    curvature = state.precision * row_sd**2
    shift = (state.shift - state.precision * row_mean) * row_sd
    cavity = truncated.TruncatedNormal(
        slope=shift,  # dividing by the site turns its sign
        curvature=xp.maximum(1 - curvature, LEAST_CAVITY),
        low=(integrand.low - row_mean) / row_sd,
        high=(integrand.high - row_mean) / row_sd,
    )
    m, v, density = truncated.moments(cavity)
    new_curvature = xp.maximum(1 / v - cavity.curvature, 0)
    if most_precision < np.inf:
        new_curvature = xp.minimum(new_curvature, most_precision * row_sd**2)
    new_shift = m * (new_curvature + cavity.curvature) + shift

    normals = G / row_sd[..., None]
    # An error in a mean counts by the share of the cavity, since a row that its own site pins down
    # hardly moves the other rows.
    joint = _joint_error(normals, new_curvature - curvature, cavity.curvature * m, new_shift)
    error = constant(xp.maximum((xp.abs(m) + xp.abs(v - 1)).max(-1), JOINT_WEIGHT * joint))
    damping = xp.where(error > state.error, 0.6, 1.1) * state.damping
    damping = xp.clip(damping, SHORTEST_STEP, LONGEST_STEP)

    # Back from t to the rows' own units.
    goal_precision = new_curvature / row_sd**2
    goal_shift = new_shift / row_sd + goal_precision * row_mean
    return Round(
        precision=state.precision + damping[..., None] * (goal_precision - state.precision),
        shift=state.shift + damping[..., None] * (goal_shift - state.shift),
        damping=damping,
        error=error,
        approximation=Approximation(root, mean, Sites(curvature, shift, density)),
    )


def approximate(frame: Frame) -> Approximation:
    """Fit the sites, from a `frame` with its origin at the analytic centre.

    The first sites are the second-order expansion of the log barrier there.
    """
    precision = frame.directions.mT @ frame.directions
    integrand = Integrand(precision, frame.gradient, frame.G, frame.low, frame.high)
    first = first_round(integrand, frame.low**-2 + frame.high**-2, -1 / frame.low - 1 / frame.high)

    def update(state: tuple[Integrand, Round]) -> tuple[Integrand, Round]:
        return state[0], next_round(*state, lambda matrix: invert_upper(cholesky_upper(matrix)))

    _, last = iterate(
        lambda state: state[1].error > ACCURACY, update, (integrand, first), MOST_ROUNDS
    )
    return last.approximation
