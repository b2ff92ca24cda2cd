"""Minimax tilting: a proposal whose importance weights have a known bound (Botev, 2017).

In the pivots' coordinates `u`, let the normal's precision be `K' K` for a lower triangular `K`, and
let `level_j = sum over i < j of K_ji u_i`. The proposal draws each `u_j` from the normal's own
conditional with a changed slope,

    slope_j = tilt_j + K_jj level_j,   curvature_j = K_jj^2,

truncated to the pivot's interval. The log weight is then a concave function of `u`. Adding
`multipliers' slack` for the other constraints, with multipliers that are not negative, keeps it
concave and does not lower it inside the region. So where the gradient of that sum is zero, its
value bounds every weight. At that point of contact, `u` is the mean of the proposal's conditionals,
and their slopes there are

    slope = gradient + (K' K - diag(K_jj^2)) u - normals' multipliers,

with the `gradient` of the frame. Newton's method solves these equations. The multipliers are
`barrier / slack` for a small `barrier`,
which is close to the choice that makes the bound least.

Nothing here proves that the search has converged. The sampler compares every weight with the bound.
"""

from typing import NamedTuple

import numpy as np

from jax_lin_ess.formulas import truncated
from jax_lin_ess.formulas.arrays import Array, diagonal, epsilon, namespace, norm
from jax_lin_ess.formulas.conditionals import Conditionals, log_density
from jax_lin_ess.formulas.fit import Fit
from jax_lin_ess.formulas.linalg import cholesky_upper, invert_upper, qr
from jax_lin_ess.formulas.loops import iterate
from jax_lin_ess.formulas.proposal import pilot_uniforms, propose
from jax_lin_ess.formulas.truncated import TruncatedNormal

BARRIER_TOTAL = 0.05
"""The sum of multiplier times slack at the end. It costs this share of the acceptance."""

LONGEST_STEP = 0.7
"""A step changes no tilt by more than this over its coordinate's standard deviation, and takes no
more than this share from a multiplier."""

MOST_STEPS = 200

PILOT_NUMBERS = 2**15
"""In few dimensions a weight is nearly all or nothing, so the pilot there has more draws."""


class Tilt(NamedTuple):
    conditionals: Conditionals
    log_bound: Array  # of the weights that `proposal.propose` gives
    tolerance: Array  # by which rounding and the least curvature may put a log weight above it
    acceptance: Array  # as a pilot found it


class _Newton(NamedTuple):
    slope: Array  # (r,), of each conditional, given the earlier coordinates of the point of contact
    multipliers: Array  # one for each face; zero for a pivot's
    barrier: Array
    error: Array


def _contact(fit: Fit, K: Array, curvature: Array) -> tuple[Array, Array, Array]:
    """Return the point of contact, the slopes there, and the sum of multiplier times
    slack."""
    xp, frame = namespace(fit), fit.edges
    low, high = fit.conditionals.low, fit.conditionals.high
    normals, slack = frame.faces()
    is_other = ~xp.concatenate([fit.is_pivot, fit.is_pivot[: frame.num_two_sided]]) & normals.any(1)
    least_barrier = BARRIER_TOTAL / xp.maximum(is_other.sum().astype(K.dtype), 1)
    precision = K.T @ K
    off_diagonal = precision - xp.diag(diagonal(K) ** 2)

    def moments(slope: Array) -> truncated.TruncatedMoments:
        return truncated.moments(TruncatedNormal(slope, curvature, low, high))

    def step(old: _Newton) -> _Newton:
        # Linearised, u = mean - variance * (change of slope), and
        # slack(u) = barrier / multiplier * (2 - new multiplier / multiplier).
        mean, variance, _ = moments(old.slope)
        stiffness = old.multipliers**2 / old.barrier
        multipliers_at_mean = 2 * old.multipliers - stiffness * (slack + normals @ mean)
        residual = old.slope - frame.gradient - off_diagonal @ mean + multipliers_at_mean @ normals
        from_truncation = xp.maximum(1 / variance - curvature, 0)
        hessian = precision + xp.diag(from_truncation) + (normals.T * stiffness) @ normals
        root = invert_upper(cholesky_upper(hessian))
        move = root @ (residual @ root)

        relative = move / xp.sqrt(variance)
        new_multipliers = multipliers_at_mean - stiffness * (normals @ move)
        change = xp.where(is_other, new_multipliers / xp.where(is_other, old.multipliers, 1) - 1, 0)
        largest = xp.maximum(abs(relative).max(), -change.min())
        length = LONGEST_STEP / xp.maximum(largest, LONGEST_STEP)
        barrier = xp.where(length < 1, old.barrier, xp.maximum(old.barrier / 2, least_barrier))
        # As the barrier falls, a multiplier and its slack share the fall equally.
        return _Newton(
            slope=old.slope - length * move / variance,
            multipliers=old.multipliers * (1 + length * change) * (barrier / old.barrier) ** 0.5,
            barrier=barrier,
            error=xp.where(old.barrier > least_barrier, 1, xp.maximum(norm(relative), largest)),
        )

    one = xp.ones_like(least_barrier)
    barrier = xp.where(is_other.any(), one, least_barrier)
    first = _Newton(-1 / low - 1 / high, xp.where(is_other, barrier / slack, 0), barrier, one)
    last = iterate(lambda state: state.error > epsilon(K) ** 0.5, step, first, MOST_STEPS)
    u = moments(last.slope).mean
    return u, last.slope, last.multipliers @ (slack + normals @ u)


def find_tilt(fit: Fit, eps: Array) -> Tilt:
    """Find the proposal for draws in a float type whose machine epsilon is `eps`."""
    xp, frame = namespace(fit), fit.edges
    K = qr(frame.directions[:, ::-1])[1][::-1, ::-1]
    # A little curvature lets a thin interval keep its digits. It changes the law by about as much
    # as their rounding does.
    least_curvature = eps ** (2 / 3)
    curvature = xp.maximum(diagonal(K) ** 2, least_curvature)
    u, slope, allowance = _contact(fit, K, curvature)

    coupling = diagonal(K)[:, None] * xp.tril(K, -1)
    conditionals = fit.conditionals._replace(
        intercept=slope - coupling @ u,
        coupling=coupling,
        curvature=curvature,
        closing=fit.conditionals.closing.first(0),
    )
    at_contact = frame.log_density(u[:, None]) - log_density(conditionals, u[:, None])
    log_bound = at_contact[0] + allowance

    count = int(np.clip(PILOT_NUMBERS // len(u), 256, 8192))
    log_weights = propose(frame, fit.is_pivot, conditionals, pilot_uniforms(u, count))[1]
    acceptance = xp.nan_to_num(xp.exp(xp.minimum(log_weights - log_bound, 0))).mean()
    # A coordinate 11 standard deviations out gains 64 times the least curvature in log weight.
    # Usual ones gain a hundredth of that, so a weight past this tolerance shows that the search has
    # failed.
    tolerance = xp.full_like(acceptance, 1e-6 + 64 * len(u) * least_curvature)
    return Tilt(conditionals, log_bound, tolerance, acceptance)
