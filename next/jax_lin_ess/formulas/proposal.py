"""Guided draws: independent proposals that are close to the constrained normal.

They are made in coordinates `u` that are the values of the most active rows, the *pivots*. Each
coordinate in turn is drawn from the approximation's conditional, with the pivot's site replaced by
its true interval. A draw that breaks any other constraint gets no weight.

A site is a normal factor, so it also thins the side of a constraint on which the target is free.
The proposal's tails would then be too light, and a chain would stick at the rare draw of great
weight. So the sites first lose a part of their curvature.
"""

from collections.abc import Callable

import numpy as np

from jax_lin_ess.formulas.arrays import Array, diagonal, identity, matvec, namespace, norm, take
from jax_lin_ess.formulas.frame import Frame
from jax_lin_ess.formulas.linalg import cholesky_upper
from jax_lin_ess.formulas.propagation import Sites
from jax_lin_ess.formulas.sweep import Conditionals, sweep

LEAST_KEPT = 0.3
MOST_KEPT = 0.7
"""The share of a site's curvature that is kept is the least, plus the prior's share of the
precision along its row, up to the most. Under a flat prior the tails are exponential: on a uniform
polytope of 24 dimensions, keeping 0.65 gave weights of 1e8 times their mean, and keeping 0.3 gave
6."""

LEAST_CURVATURE = 1e-3
"""Of a conditional, as a share of that with its site. A thin interval then still spans a tenth of a
standard deviation, and its quantiles keep their digits."""

PILOT_DRAWS = 512


def for_pivots(values: Array, pivots: Array, fill: float) -> Array:
    """The pivots' entries of `values`. A pivot past the last row is an axis, and gets `fill`."""
    xp = namespace(values, pivots)
    padded = xp.concatenate([values, xp.full_like(values[..., :1], fill)], -1)
    return take(padded, xp.minimum(pivots, values.shape[-1]))


def guided_conditionals(
    whitened: Frame, mean: Array, sites: Sites, pivots: Array, rotation: Array, to_rotated: Array
) -> Conditionals:
    """The conditionals of the proposal.

    The approximation is `N(mean, I)` in `whitened`, whose coordinates are
    `rotation @ to_rotated @ u`. `rotation` is orthogonal, and `to_rotated` is lower triangular.
    """
    xp, G = namespace(whitened), whitened.G
    prior_share = norm(G @ whitened.directions.mT) ** 2
    kept = sites.curvature * xp.minimum(LEAST_KEPT + prior_share, MOST_KEPT)
    removed = (G @ rotation) * xp.sqrt(sites.curvature - kept)[..., None]
    precision = identity(G) - removed.mT @ removed

    # With precision K' K for a lower triangular K, row j of K (u - mean of u) is standard normal
    # and involves no later coordinate. So it gives the conditional of u_j.
    K = cholesky_upper(precision[..., ::-1, ::-1])[..., ::-1, ::-1]
    shift = matvec(K, matvec(rotation.mT, mean))
    K = K @ to_rotated
    with_site = diagonal(K) ** 2
    curvature = xp.maximum(with_site - for_pivots(kept, pivots, 0), LEAST_CURVATURE * with_site)

    # Dividing by the site adds the gradient of its logarithm at the mean to the slope there.
    mean_of_pivots = for_pivots(matvec(G, mean), pivots, 0)
    of_site = for_pivots(sites.shift, pivots, 0) + (with_site - curvature) * mean_of_pivots
    return Conditionals(
        intercept=of_site - diagonal(K) * shift,
        coupling=diagonal(K)[..., None] * xp.tril(K, -1),
        curvature=curvature,
        low=for_pivots(whitened.low, pivots, -np.inf),
        high=for_pivots(whitened.high, pivots, np.inf),
    )


def propose(
    frame: Frame, is_pivot: Array, conditionals: Conditionals, uniforms: Callable[[int], Array]
) -> tuple[Array, Array]:
    """Return draws of shape `(r, draws)` in the pivots' `frame`, and their log importance weights.

    The weights are exact up to a common factor, however poor the conditionals are.
    """
    xp = namespace(frame)
    u, log_proposal = sweep(conditionals, uniforms, frame.num_two_sided > 0)
    values = frame.G @ u
    breaks = (values < frame.low[:, None]) | (values > frame.high[:, None])
    is_outside = (breaks & ~is_pivot[:, None]).any(0)
    return u, xp.where(is_outside, -np.inf, frame.log_density(u) - log_proposal)


def pilot_uniforms(like: Array, count: int) -> Callable[[int], Array]:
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
