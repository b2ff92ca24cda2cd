"""From the normal approximation to what the samplers need: coordinates, a proposal, and forecasts.

None of this can bias a draw. Every sampler leaves the exact distribution invariant in any
coordinates, and a poor fit only makes it slower.
"""

import dataclasses
from typing import NamedTuple

from jax_lin_ess.formulas.arrays import (
    Array,
    identity,
    matvec,
    namespace,
    norm,
    reciprocal,
    select,
    take,
    vecmat,
)
from jax_lin_ess.formulas.conditionals import Conditionals
from jax_lin_ess.formulas.frame import Frame
from jax_lin_ess.formulas.linalg import invert_upper, pivoted_qr, svd
from jax_lin_ess.formulas.loops import repeat
from jax_lin_ess.formulas.propagation import approximate
from jax_lin_ess.formulas.proposal import are_pivots, guided_conditionals, pilot_efficiency

KEPT_SLACK = 0.3
"""In standard deviations. The origin stays this far from every constraint. Where it is about that
near already, it may give up this share of its slack."""

IDLE_ROW_WEIGHT = 0.03
AXIS_WEIGHT = 0.01
"""In the choice of pivots, a row counts by the root of its site's curvature, and at least by the
first of these. Coordinate axes fill in where the rows span too little."""

POWER_ITERATIONS = 10


class Fit(NamedTuple):
    """Both frames have the same origin, which is near the mean of the constrained normal.

    In `whitened` the approximation has unit covariance, and the axes are near the pivots' normals.
    In `edges` the coordinates are the pivots' values, so the axes are the edges of their cone.
    """

    whitened: Frame
    edges: Frame
    is_pivot: Array  # (m,)
    conditionals: Conditionals  # of guided draws, in `edges`
    efficiency: Array | None  # of guided draws, if `pilot_efficiency` has measured it
    gibbs_uses_edges: Array
    gibbs_precision: Array  # (r, r), the exact prior's precision in the frame that Gibbs uses
    gibbs_time: Array  # the forecast of its autocorrelation time, in sweeps
    density: Array  # (m,), of the distribution at the ends of each interval, in `whitened`
    greatest_sd: Array  # of the approximation along any direction of z

    def gibbs_frame(self) -> Frame:
        return select(self.gibbs_uses_edges, self.edges, self.whitened)

    def with_pilot(self) -> "Fit":
        efficiency = pilot_efficiency(self.edges, self.is_pivot, self.conditionals)
        return self._replace(efficiency=efficiency)


def _step_toward(mean: Array, frame: Frame) -> Array:
    """As much of the way to `mean` as leaves every constraint some slack."""
    xp, values = namespace(frame), matvec(frame.G, mean)
    slack = xp.where(values < 0, -frame.low, frame.high)
    spare = xp.maximum(slack - KEPT_SLACK, KEPT_SLACK * slack)
    return mean / xp.maximum((xp.abs(values) / spare).max(-1, keepdims=True), 1)


def _gibbs_time(whitened: Frame, density: Array, axes: Array, inverse: Array) -> Array:
    """Forecast the sweeps that the slowest variable needs along `axes`, as for a diffusion.

    A move along a unit axis has a variance of about `1 / stiffness`. The stiffness is the normal's
    curvature plus the square of the rate at which the axis meets constraints. A variable's time is
    the sum of the stiffnesses, each weighted by the square of the variable's loading on that axis.
    As for an autoregression, the autocorrelation time is twice that, less one.
    """
    xp = namespace(whitened)
    length = norm(axes.mT)
    axes, inverse = axes / length[..., None, :], inverse * length[..., None]
    collisions = vecmat(density, xp.abs(whitened.G @ axes))
    stiffness = norm((whitened.directions @ axes).mT) ** 2 + collisions**2
    variables = whitened.basis * reciprocal(xp.abs(whitened.basis).max(-1))[..., None]
    loadings = (variables * reciprocal(norm(variables))[..., None]) @ inverse.mT
    return (2 * matvec(loadings**2, stiffness.clip(1)).max(-1) - 1).clip(1)


def _greatest_sd(whitened: Frame, is_padding: Array) -> Array:
    """The greatest singular value of the directions, padding aside, by the power method."""
    xp = namespace(whitened)
    directions = xp.where(is_padding[..., None], 0, whitened.directions)
    largest = xp.abs(directions).max((-2, -1))
    directions = directions * reciprocal(largest)[..., None, None]

    def multiply(_: int, vector: Array) -> Array:
        vector = vecmat(matvec(directions, vector), directions)
        return vector * reciprocal(norm(vector))[..., None]

    uneven = 2 + xp.cos(xp.arange(directions.shape[-1], dtype=directions.dtype))
    vector = repeat(POWER_ITERATIONS, multiply, uneven * norm(directions.mT))
    return largest * xp.maximum(norm(matvec(directions, vector)), 1)


def fit(centred: Frame, is_padding: Array, num_closing: int) -> tuple[Fit, Array]:
    """Fit from a frame that `find_centre` gave. Also return the step to the new origin, in `z`."""
    xp = namespace(centred)
    root, mean, sites = approximation = approximate(centred)
    whitened = centred.changed(root, invert_upper(root))
    step = _step_toward(mean, whitened)
    whitened, mean = whitened.moved(step), mean - step
    step_in_z = matvec(whitened.directions, step)

    # The weighted pivots are R' Q', so their values are u = diag(1 / weight) R' Q' a.
    weights = xp.sqrt(sites.curvature + IDLE_ROW_WEIGHT**2)
    weights = xp.concatenate([weights, xp.full_like(mean, AXIS_WEIGHT)], -1)
    candidates = xp.concatenate([whitened.G, identity(whitened.G)], -2)
    pivots, Q, R = pivoted_qr(candidates * weights[..., None])
    triangle = R / take(weights, pivots)[..., None, :]
    to_rotated = invert_upper(triangle).mT
    edges = Q @ to_rotated, (Q @ triangle).mT

    # The orthogonal matrix nearest to the weighted pivots is the polar factor of Q R.
    left, _, right = svd(xp.nan_to_num(Q @ R))
    nearest = left @ right
    times = [_gibbs_time(whitened, sites.density, *axes) for axes in ((nearest, nearest.mT), edges)]

    frames = whitened.changed(nearest, nearest.mT), whitened.changed(*edges)
    gibbs_uses_edges = times[1] < times[0]
    directions = select(gibbs_uses_edges, frames[1].directions, frames[0].directions)
    approximation = approximation._replace(mean=mean)
    found = Fit(
        whitened=frames[0],
        edges=frames[1],
        is_pivot=are_pivots(pivots, whitened.G.shape[-2]),
        conditionals=guided_conditionals(
            whitened, approximation, pivots, Q, to_rotated, num_closing
        ),
        efficiency=None,
        gibbs_uses_edges=gibbs_uses_edges,
        gibbs_precision=directions.mT @ directions,
        gibbs_time=xp.minimum(*times),
        density=sites.density,
        greatest_sd=_greatest_sd(whitened, is_padding),
    )
    return found, step_in_z


def recentred(standard: Frame, fitted: Frame, z0: Array) -> Frame:
    """The `standard` frame with the origin of the `fitted` one, which is at `z = z0`.

    The limits are rescaled and not subtracted, so that a tiny slack keeps its digits.
    """
    xp = namespace(standard)
    ratio = xp.where(standard.unit > 0, fitted.unit * reciprocal(standard.unit), 1)
    return dataclasses.replace(
        standard,
        point=fitted.point,
        gradient=z0,
        low=fitted.low * ratio,
        high=fitted.high * ratio,
    )
