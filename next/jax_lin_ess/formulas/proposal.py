"""Guided draws: independent proposals that are close to the constrained normal.

They are made in coordinates `u` that are the values of the most active rows, the *pivots*. Each
coordinate in turn is drawn from the approximation's conditional, with the pivot's site replaced by
its true interval. If there are more rows than pivots, the most active of the others close, as
`conditionals.py` describes, and lose their sites too. A draw that breaks a constraint gets no
weight.

A site is a normal factor, so it also thins the side of a constraint on which the target is free.
The proposal's tails would then be too light, and a chain would stick at the rare draw of great
weight. So the sites first lose a part of their curvature.
"""

from collections.abc import Callable

import numpy as np

from jax_lin_ess.formulas.arrays import (
    Array,
    diagonal,
    identity,
    matvec,
    namespace,
    norm,
    reciprocal,
    take,
    take_rows,
    vecmat,
)
from jax_lin_ess.formulas.conditionals import Closing, Conditionals, draw
from jax_lin_ess.formulas.frame import Frame
from jax_lin_ess.formulas.linalg import cholesky_upper
from jax_lin_ess.formulas.propagation import Approximation

LEAST_KEPT = 0.3
MOST_KEPT = 0.7
"""The share of a site's curvature that is kept is the least, plus the prior's share of the
precision along its row, up to the most. Under a flat prior the tails are exponential: on a uniform
polytope of 24 dimensions, keeping 0.65 gave weights of 1e8 times their mean, and keeping 0.3 gave
6."""

LEAST_CURVATURE = 1e-3
"""Of a conditional, as a share of that with its site. A thin interval then still spans a twentieth
of a standard deviation, and its quantiles keep their digits."""

MOST_CLOSING = 6
"""Each costs as much as a coordinate."""

NEGLIGIBLE = 1e-6
LEAST_SLOPE = 1e-3
"""A row does not involve a coordinate if its entry there is below the first. It hardly bounds one
if its entry is below the second."""

PILOT_DRAWS = 512


def are_pivots(pivots: Array, num_rows: int) -> Array:
    """For each row, whether it is among the `pivots`."""
    numbers = namespace(pivots).arange(num_rows, dtype=pivots.dtype)
    return (pivots[..., None, :] == numbers[:, None]).any(-1)


def for_pivots(values: Array, pivots: Array, fill: float) -> Array:
    """The pivots' entries of `values`. A pivot past the last row is an axis, and gets `fill`."""
    xp = namespace(values, pivots)
    padded = xp.concatenate([values, xp.full_like(values[..., :1], fill)], -1)
    return take(padded, xp.minimum(pivots, values.shape[-1]))


def count_closing(num_intervals: int, dimension: int) -> int:
    """How many constraints may close. `dimension` is negative if equalities are redundant."""
    return min(max(num_intervals - max(dimension, 0), 0), MOST_CLOSING)


def _closing_rows(rows: Array, frame: Frame, activity: Array, count: int) -> tuple[Closing, Array]:
    """The `count` most active `rows` as bounds on their last coordinate.

    Also returns a matrix like `rows`, with only the entry of each of those at that coordinate.
    """
    xp = namespace(rows)
    m, r = rows.shape[-2:]
    coordinates = xp.arange(r, dtype=np.int32)
    place = xp.where(xp.abs(rows) > NEGLIGIBLE, coordinates, 0).max(-1)
    at_place = xp.where(coordinates == place[..., None], rows, 0)
    slope = at_place.sum(-1)
    scaled = xp.where(coordinates < place[..., None], rows * reciprocal(slope)[..., None], 0)

    # Dividing by a negative slope swaps the two ends of an interval.
    can_close = (activity > 0) & (xp.abs(slope) > LEAST_SLOPE)
    low = xp.where(slope > 0, frame.low, frame.high) * reciprocal(slope)
    high = xp.where(slope > 0, frame.high, frame.low) * reciprocal(slope)

    order = xp.argsort(xp.where(can_close, -activity, 0), axis=-1)[..., :count]
    closing = Closing(
        place=take(place, order),
        rows=take_rows(scaled, order),
        low=take(xp.where(can_close, low, -np.inf), order),
        high=take(xp.where(can_close, high, np.inf), order),
    )
    is_chosen = (order[..., None] == xp.arange(m, dtype=order.dtype)).any(-2)
    return closing, xp.where((is_chosen & can_close)[..., None], at_place, 0)


def guided_conditionals(
    whitened: Frame,
    approximation: Approximation,
    pivots: Array,
    rotation: Array,
    to_rotated: Array,
    num_closing: int,
) -> Conditionals:
    """The conditionals of the proposal.

    The approximation is `N(mean, I)` in `whitened`, whose coordinates are
    `rotation @ to_rotated @ u`. `rotation` is orthogonal, and `to_rotated` is lower triangular.
    """
    xp, G, (_, mean, sites) = namespace(whitened), whitened.G, approximation
    prior_share = norm(G @ whitened.directions.mT) ** 2
    kept = sites.curvature * xp.minimum(LEAST_KEPT + prior_share, MOST_KEPT)
    rotated = G @ rotation
    removed = rotated * xp.sqrt(sites.curvature - kept)[..., None]
    precision = identity(G) - removed.mT @ removed

    # With precision K' K for a lower triangular K, row j of K (u - mean of u) is standard normal
    # and involves no later coordinate. So it gives the conditional of u_j.
    K = cholesky_upper(precision[..., ::-1, ::-1])[..., ::-1, ::-1]
    shift = matvec(K, matvec(rotation.mT, mean))
    K = K @ to_rotated
    with_sites = diagonal(K) ** 2

    # What is left of a site is exp(linear v - kept v^2 / 2), for the value v of its row. Dividing
    # by it takes `kept v^2 / 2 - linear v` from the negative log density.
    linear = sites.shift + kept * matvec(G, mean)
    rows = rotated @ to_rotated
    activity = xp.where(are_pivots(pivots, G.shape[-2]), 0, sites.curvature)
    closing, at_place = _closing_rows(rows, whitened, activity, num_closing)
    of_closing = (kept[..., None] * at_place).mT @ rows
    curvature = with_sites - for_pivots(kept, pivots, 0) - diagonal(of_closing)
    return Conditionals(
        intercept=for_pivots(linear, pivots, 0) + vecmat(linear, at_place) - diagonal(K) * shift,
        coupling=xp.tril(diagonal(K)[..., None] * K - of_closing, -1),
        curvature=xp.maximum(curvature, LEAST_CURVATURE * with_sites),
        low=for_pivots(whitened.low, pivots, -np.inf),
        high=for_pivots(whitened.high, pivots, np.inf),
        closing=closing,
    )


def propose(
    frame: Frame, is_pivot: Array, conditionals: Conditionals, uniforms: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Return draws of shape `(r, draws)` in the pivots' `frame`, and their log importance weights.

    The weights are exact up to a common factor, however poor the conditionals are.
    """
    xp = namespace(frame)
    u, log_proposal = draw(conditionals, uniforms, frame.num_two_sided > 0)
    values = frame.G @ u
    breaks = (values < frame.low[:, None]) | (values > frame.high[:, None])
    is_outside = (breaks & ~is_pivot[:, None]).any(0)
    return u, xp.where(is_outside, -np.inf, frame.log_density(u) - log_proposal)


def pilot_uniforms(like: Array, count: int) -> Callable[[Array], Array]:
    """Fixed uniform numbers for each entry of `like`, so that preparing a problem needs no key."""
    uniforms = np.random.default_rng(0).uniform(1e-6, 1 - 1e-6, (len(like), count))
    uniforms = namespace(like).asarray(uniforms, like.dtype)
    return lambda coordinate: uniforms[coordinate]


def pilot_efficiency(frame: Frame, is_pivot: Array, conditionals: Conditionals) -> Array:
    """Kish's effective share of a pilot sample, `mean(w)^2 / mean(w^2)` for its weights `w`."""
    xp, uniforms = namespace(frame), pilot_uniforms(frame.gradient, PILOT_DRAWS)
    log_weights = propose(frame, is_pivot, conditionals, uniforms)[1]
    has_weight = xp.isfinite(log_weights)
    largest = xp.where(has_weight.any(), xp.where(has_weight, log_weights, -np.inf).max(), 0)
    weights = xp.where(has_weight, xp.exp(log_weights - largest), 0)
    return weights.sum() ** 2 / (PILOT_DRAWS * xp.maximum((weights**2).sum(), 1))
