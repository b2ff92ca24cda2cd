"""The analytic centre: the point of the region that minimises

    -log density(a) - sum of log(slack) over both sides of every interval.

It lies well inside however thin the region is, or however far in a tail. The inverse Hessian there
is a first guess of the covariance (Dikin's ellipsoid).

The search is the primal-dual Newton method that may start outside the region (Nocedal and Wright,
2006, chapter 19). It keeps for each row a value that is strictly inside the interval, and closes
the gap between that and the row's true value as it goes. Far in a tail it starts with a heavy
barrier, and follows the central path as the barrier's weight falls to one.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jax_lin_ess.formulas.arrays import Array, diagonal, identity, matvec, namespace, norm, vecmat
from jax_lin_ess.formulas.frame import Frame
from jax_lin_ess.formulas.linalg import cholesky_upper, invert_upper
from jax_lin_ess.formulas.loops import iterate

ACCURACY = 0.5
"""The search ends when a full step is shorter than this, in the ellipsoid's standard deviations."""

MOST_STEPS = 100

TO_BOUNDARY = 0.95
"""A step goes at most this share of the way to where a slack or a dual would be zero."""

LEAST_PRODUCT = 0.01
"""On the central path, a slack times its dual is the barrier's weight. Letting it fall below this
share of that stalls the search."""

WEIGHT_DECAY = 0.1
"""A step aims for this share of the mean of those products, but for no weight below one."""


class _Search(NamedTuple):
    """The state. Each step can make the Hessian's condition number 400 times greater, so after each
    the working coordinates are changed to make the Hessian the identity."""

    step: Array  # (r,), from the frame's origin, in the frame's coordinates
    change: Array  # (r, r), upper triangular, from the working coordinates to the frame's
    directions: Array  # these three are as in `Frame`, for the working coordinates
    gradient: Array
    G: Array
    slack: Array  # (2, m), from the kept value of each row down to `low`, and up to `high`
    dual: Array  # (2, m), which tends to 1 / slack at the centre
    gap: Array  # (m,), the row's true value less the kept one
    error: Array  # NaN if the search cannot start


def _step_length(relative_change: Array) -> Array:
    """The longest step, up to 1, that leaves all of some positive numbers positive."""
    xp = namespace(relative_change)
    return 1 / xp.maximum(-relative_change.min((-2, -1), initial=0) / TO_BOUNDARY, 1)


def _newton_step(old: _Search) -> _Search:
    """With `D` for the directions and `c = dual / slack`, summed over the two sides, solve

    (D' D + G' diag(c) G) step = G' (w / slack_below - w / slack_above - c gap) - gradient,

    where `w` is the weight of the barrier.
    """
    xp = namespace(old)
    signs = xp.asarray([[1], [-1]], old.gap.dtype)
    curvature = (old.dual / old.slack).sum(-2)
    is_side = old.slack < np.inf
    products = old.dual * xp.where(is_side, old.slack, 0)
    num_sides = xp.maximum(is_side.sum((-2, -1)), 1).astype(products.dtype)
    mean_product = products.sum((-2, -1)) / num_sides
    weight = xp.maximum(WEIGHT_DECAY * mean_product, 1)[..., None, None]
    force = (signs * weight / old.slack).sum(-2) - curvature * old.gap

    rows = xp.concatenate([old.directions, old.G * xp.sqrt(curvature)[..., None]], -2)
    root = invert_upper(cholesky_upper(rows.mT @ rows))  # root root' is the inverse Hessian
    whitened_step = vecmat(vecmat(force, old.G) - old.gradient, root)
    step = matvec(root, whitened_step)

    slack_change = signs * (matvec(old.G, step) + old.gap)[..., None, :]
    dual_change = (weight - old.dual * slack_change) / old.slack - old.dual
    length = _step_length(slack_change / old.slack)
    dual_length = _step_length(dual_change / xp.where(old.dual > 0, old.dual, 1))
    slack = old.slack + length[..., None, None] * slack_change
    dual = xp.maximum(
        old.dual + dual_length[..., None, None] * dual_change, LEAST_PRODUCT * weight / slack
    )

    # The search has arrived if the step was full and short, and the ellipsoid has stopped changing.
    rescaling = abs(xp.log(diagonal(root))).max(-1)
    is_on_its_way = (length < 1) | (weight[..., 0, 0] > 1)
    error = xp.where(is_on_its_way, np.inf, xp.maximum(norm(whitened_step), rescaling))
    error = xp.where(xp.isnan(length), np.nan, error)
    step = length[..., None] * step
    gradient = old.gradient + vecmat(matvec(old.directions, step), old.directions)
    return _Search(
        step=old.step + matvec(old.change, step),
        change=old.change @ root,
        directions=old.directions @ root,
        gradient=vecmat(gradient, root),
        G=old.G @ root,
        slack=slack,
        dual=dual,
        gap=(1 - length[..., None]) * old.gap,
        error=error,
    )


def _first_slacks(frame: Frame, width: Array, depth: Array) -> tuple[Array, Array]:
    """Choose a value for each row, and return its slacks and its gap.

    The value is at least `depth` inside the nearer end, or as far inside as the origin is outside.
    It is never past the middle of the interval.
    """
    xp, below, above = namespace(frame), -frame.low, frame.high
    is_nearer_low = below <= above
    near = xp.minimum(below, above)
    kept = xp.minimum(xp.maximum(abs(near), depth[..., None]), width / 2)
    is_open = near == np.inf
    gap = xp.where(is_open, 0, near) - xp.where(is_open, 0, kept)
    far = xp.where(width == np.inf, np.inf, width - xp.where(is_open, 0, kept))
    slack = xp.stack([xp.where(is_nearer_low, kept, far), xp.where(is_nearer_low, far, kept)], -2)
    return slack, xp.where(is_nearer_low, gap, -gap)


def find_centre(frame: Frame, width: Array) -> tuple[Frame, Array, Array]:
    """Search from the origin of `frame`, whose intervals have the given `width`.

    Returns a frame with its origin at the centre, in which Dikin's ellipsoid is about the unit
    ball. Also returns the step to there, in the old coordinates, and whether the search arrived. It
    does not if the region has no interior, or if the density is improper.
    """
    xp = namespace(frame)
    # Slacks and duals both start at a tenth of the way to the region, or to the normal's mean.
    distances = xp.concatenate([frame.low, -frame.high, abs(frame.gradient)], -1)
    depth = xp.maximum(distances.max(-1) / 10, 1)
    slack, gap = _first_slacks(frame, width, depth)
    first = _Search(
        step=xp.zeros_like(frame.gradient),
        change=identity(frame.G),
        directions=frame.directions,
        gradient=frame.gradient,
        G=frame.G,
        slack=slack,
        dual=depth[..., None, None] ** 2 / slack,
        gap=gap,
        error=xp.where((slack > 0).all((-2, -1)), np.inf, np.nan).astype(gap.dtype),
    )
    last = iterate(lambda search: search.error > ACCURACY, _newton_step, first, MOST_STEPS)

    length = norm(last.G)
    length = xp.where(length > 0, length, 1)
    centred = dataclasses.replace(
        frame,
        point=frame.point + matvec(frame.basis, last.step),
        basis=frame.basis @ last.change,
        inverse=invert_upper(last.change) @ frame.inverse,
        directions=last.directions,
        gradient=last.gradient,
        G=last.G / length[..., None],
        low=-last.slack[..., 0, :] / length,
        high=last.slack[..., 1, :] / length,
        unit=frame.unit * length,
    )
    return centred, last.step, last.error <= ACCURACY
