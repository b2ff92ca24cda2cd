"""A point in the bulk: the minimum of `|z|^2 / 2 - sum(log(slack))`."""

from typing import NamedTuple

import numpy as np

from jax_lin_ess._numerics.arrays import Array, epsilon, namespace
from jax_lin_ess._numerics.linalg import (
    identity,
    inverse_cholesky,
    is_large,
    matvec,
    solve_if_tame,
    vecmat,
)
from jax_lin_ess._numerics.loops import iterate

TO_BOUNDARY = 0.95
"""The share of the way to a face that one step may go, as in any interior-point method."""

LEAST_PRODUCT = 1e-2
"""Of a slack and its dual, which is one at the minimum. A smaller one would stall the steps."""

ACCURACY = 1e-3
"""In the barrier's own standard deviations. The point is only where the fit starts."""

MOST_STEPS = 100


class Centre(NamedTuple):
    """The point, and new coordinates in which the barrier's curvature is near the identity."""

    z: Array
    step: Array  # from the first point, in the old coordinates
    change: Array  # old coordinates = change @ new coordinates; upper triangular
    directions: Array  # z per new coordinate
    faces: Array  # slack per new coordinate
    slack: Array
    shortfall: Array  # true slack less `slack`; zero once the point is inside
    dual: Array
    error: Array


def _newton_step(state: Centre) -> Centre:
    xp, slack, dual = namespace(state.z), state.slack, state.dual
    change, directions, faces = state.change, state.directions, state.faces
    pull = (1 - dual * state.shortfall) / slack
    force, step = vecmat(pull, faces) - vecmat(state.z, directions), None
    if is_large(faces):
        step = solve_if_tame(directions, faces, dual / slack, force)
    if step is None:  # whitening keeps the matrix tame however thin the region is
        weighted = faces * xp.sqrt(dual / slack)[..., None]
        whiten = inverse_cholesky(directions.mT @ directions + weighted.mT @ weighted).mT
        change, directions, faces = (m @ whiten for m in (change, directions, faces))
        force = step = vecmat(pull, faces) - vecmat(state.z, directions)
    d_slack = matvec(faces, step) + state.shortfall
    d_dual = (1 - dual * d_slack) / slack - dual

    def longest(value: Array, delta: Array) -> Array:
        return 1 / xp.maximum((-delta / value).max(-1, keepdims=True) / TO_BOUNDARY, 1)

    length = longest(slack, d_slack)
    new_slack = slack + length * d_slack
    dual = xp.maximum(dual + longest(dual, d_dual) * d_dual, LEAST_PRODUCT / new_slack)
    shortfall = xp.where(length == 1, 0, (1 - length) * state.shortfall)
    error = (
        xp.sqrt(abs((step * force).sum(-1)))
        + abs(dual * new_slack - 1).max(-1)
        + (length[..., 0] < 1)
    )
    return Centre(
        z=state.z + length * matvec(directions, step),
        step=state.step + length * matvec(change, step),
        change=change,
        directions=directions,
        faces=faces,
        slack=new_slack,
        shortfall=shortfall,
        dual=dual,
        error=error,
    )


def find_centre(directions: Array, z: Array, faces: Array, slack: Array) -> Centre:
    """Primal-dual Newton steps from `z`, where the faces have `slack`; it need not be inside.

    Without an interior the steps never arrive, so the caller must check the slack at the result.
    """
    xp = namespace(z)
    guess = xp.where((slack > 1e-3).all(-1, keepdims=True), slack, xp.maximum(abs(slack), 1))
    never = xp.full(z.shape[:-1], np.inf, z.dtype)
    state = Centre(
        z=z,
        step=xp.zeros_like(faces[..., 0, :]),
        change=identity(faces),
        directions=directions,
        faces=faces,
        slack=guess,
        shortfall=slack - guess,
        dual=1 / guess,
        error=never,
    )
    accuracy = max(ACCURACY, 1e5 * epsilon(z))

    def unfinished(state: Centre) -> Array:
        return (state.error > accuracy) & (state.slack.min(-1) > epsilon(z) ** 1.5)

    return iterate(unfinished, _newton_step, state, MOST_STEPS)


def find_centre_from_inside(directions: Array, z: Array, faces: Array, slack: Array) -> Centre:
    """The same where every `slack` is positive, however small."""
    xp = namespace(z)
    # A power of two rounds nothing. JAX's `frexp` needs a 64-bit bitcast, which a TPU lacks.
    unit = xp.ldexp(1.0, xp.frexp(slack)[1]) if xp is np else xp.exp2(xp.ceil(xp.log2(slack)))
    centre = find_centre(directions, z, faces / unit[..., None], slack / unit)
    return centre._replace(
        faces=centre.faces * unit[..., None], slack=centre.slack * unit, dual=centre.dual / unit
    )
