"""Choose the tangents of a `Tilt` that make its bound the least.

The point of contact maximises the normal's log density plus, for each pivot, the entropy that its
interval has when its mean lies there. That is concave, and an interior-point method finds it.
"""

import functools
from typing import NamedTuple

import numpy as np

from jax_lin_ess._numerics.arrays import (
    FEW_ROUNDINGS,
    MANY_ROUNDINGS,
    Array,
    epsilon,
    jit,
    namespace,
    reciprocal,
)
from jax_lin_ess._numerics.barrier import Iterate, NewtonStep, first_iterate, minimise_barrier
from jax_lin_ess._numerics.linalg import (
    DEPENDENT,
    identity,
    inverse,
    inverse_cholesky,
    norm,
    pivot_order,
)
from jax_lin_ess._numerics.loops import loop
from jax_lin_ess._numerics.special import LOG_ROOT_TWO_PI
from jax_lin_ess._numerics.tracing import or_numpy
from jax_lin_ess._numerics.truncated import FAR, Interval
from jax_lin_ess.approximation.fit import FAINT
from jax_lin_ess.approximation.region import Region
from jax_lin_ess.approximation.tilt import Tilt, TiltedIntervals, with_acceptance

ACCURACY, EASING = 0.01, 0.2
"""The search ends within this much of the least log bound. Each step eases the barrier so much."""

INVERSIONS = 3
"""Newton steps for the tilt that gives an interval a certain mean."""


class _Pivots(NamedTuple):
    """The pivots' intervals, in units of their own coordinates."""

    rotation: Array
    triangle: Array
    pivots: Array  # in whitened coordinates
    down: Array  # from the reference point
    up: Array
    others: Array  # (m,), which constraints end no interval


def _choose_pivots(region: Region) -> _Pivots:
    xp, G, (m, r) = namespace(region.slack), region.standard.G, region.standard.G.shape
    tightness = (region.proposal.curvature + FAINT) ** 0.5 * reciprocal(norm(region.whitened.G))
    spare = [(0, max(r - m, 0)), (0, 0)]
    order = pivot_order(xp.pad(G * tightness[:, None], spare))
    pivots, slack = xp.pad(G, spare)[order], xp.pad(region.slack, spare[:1])[order]
    rotation, triangle = xp.linalg.qr(pivots.T)
    # From the first pivot that depends on the earlier ones, the coordinates are free.
    steep = xp.diag(triangle)
    nonzero = xp.cumsum(abs(steep) < epsilon(G) ** DEPENDENT) == 0
    sign, unit = xp.where(steep < 0, -1, 1).astype(G.dtype), reciprocal(abs(steep), nonzero)
    # Of the constraints that are nearly opposite, the one that is so exactly.
    cosines = pivots @ G.T
    opposite = xp.where(cosines < MANY_ROUNDINGS * epsilon(G) - 1, region.slack, np.inf).argmin(1)
    paired = nonzero & (abs(pivots + G[opposite]).max(1) < FEW_ROUNDINGS * epsilon(G))
    index = xp.arange(m)[:, None]
    whitened = xp.pad(region.whitened.G, spare)[order] * unit[:, None]
    return _Pivots(
        rotation=rotation * sign,
        pivots=xp.where(
            nonzero[:, None], whitened, (rotation * sign).T @ region.whitened.directions
        ),
        triangle=xp.where(
            nonzero[:, None], triangle.T * sign * unit[:, None], xp.eye(r, dtype=G.dtype)
        ),
        down=xp.where(nonzero, slack * unit, FAR).clip(max=FAR),
        up=xp.where(paired, region.slack[opposite] * unit, FAR).clip(max=FAR),
        others=G.any(1) & ~((index == order) & nonzero | (index == opposite) & paired).any(1),
    )


def _centred(down: Array, up: Array, eps: float) -> tuple[TiltedIntervals, Array]:
    """Intervals with so much room, tilted until their mean is at zero; and their variances."""
    xp = namespace(down)
    shrink = ((down + up) / eps ** (1 / 3) / 2).clip(max=1)
    down, up = down / shrink, up / shrink

    def at(z: Array) -> tuple[Array, Array, Array]:
        place = xp.clip(-z, -down, up)
        return place, *Interval(z + place, -down - place, up - place).moments()

    def improve(_: int, z: Array) -> Array:
        place, excess, variance = at(z)
        return z + (place + excess) / variance

    z = loop(xp, INVERSIONS, improve, xp.exp(-(down**2) / 2) / down - xp.exp(-(up**2) / 2) / up)
    place, excess, variance = at(z)
    near, low, high = z + place, -down - place, up - place
    log_mass = Interval(near, low, high).log_mass()
    # Where the log mass is nearly straight, its tangent needs more digits than quadrature has.
    first, last = (xp.exp(-t * (near + t / 2) - log_mass - LOG_ROOT_TWO_PI) for t in (low, high))
    excess = xp.where((abs(near) < 1) & (high - low > 1), first - last - near, excess)
    return TiltedIntervals(
        shrink, near, place, low, high, excess, log_mass, 0 * z
    ), variance * shrink**2


def _slopes(intervals: TiltedIntervals) -> Array:
    """Of the intervals' log masses, as they shift down."""
    shrink, centre = intervals.shrink, intervals.place + intervals.excess
    return (intervals.near - intervals.place) / shrink + shrink * centre


@or_numpy
@functools.partial(jit, static_argnums=1)
def fit_tilt(region: Region, eps: float) -> Tilt:
    """For draws in a float type whose rounding is `eps`."""
    xp, chosen, affine = namespace(region.slack), _choose_pivots(region), region.whitened
    pivots, eye = chosen.pivots, identity(chosen.pivots)
    prior, count = (
        affine.directions.T @ affine.directions,
        chosen.others.sum(dtype=pivots.dtype).clip(1),
    )

    def intervals_at(a: Array) -> tuple[TiltedIntervals, Array]:
        level = pivots @ a
        return _centred(chosen.down + level, chosen.up - level, eps)

    def weights(state: Iterate[Array]) -> Array:
        return chosen.others * xp.maximum(EASING * state.dual @ state.slack, ACCURACY / 2) / count

    def newton(state: Iterate[Array], pull: Array) -> NewtonStep[Array]:
        a, slack, _, dual, _ = state
        (intervals, variance), z = intervals_at(a), region.centre + affine.directions @ a
        force = _slopes(intervals) @ pivots + pull @ affine.G - z @ affine.directions
        stiff = xp.concatenate([(1 / variance - 1).clip(0), dual / slack]) ** 0.5
        rows = xp.concatenate([pivots, affine.G]) * stiff[:, None]
        root = inverse_cholesky(prior + rows.T @ rows)
        step = root @ force @ root
        gap = abs(force @ step) + dual @ slack
        return NewtonStep(affine.G @ step, gap, lambda length: a + length * step)

    dual = chosen.others * (region.mixing.densities + 1 / (count * region.slack))
    first = first_iterate(0 * region.centre, region.slack, region.slack)._replace(dual=dual)
    a, _, _, dual, _ = minimise_barrier(newton, first, ACCURACY, 0, weights)

    intervals, point = intervals_at(a)[0], affine.directions @ a
    G = region.standard.G @ chosen.rotation
    drift = (
        _slopes(intervals) @ chosen.triangle + dual @ G - (region.centre + point) @ chosen.rotation
    )
    basis = inverse(pivots / norm(pivots)[:, None]) / norm(pivots)
    tilt = Tilt(
        point=a,
        basis=basis,
        triangle=eye - inverse(chosen.triangle.T).T,
        intervals=intervals._replace(
            drift=drift - intervals.shrink * (intervals.place + intervals.excess)
        ),
        G=chosen.others[:, None] * affine.G @ basis,
        slack=xp.where(chosen.others, region.slack + affine.G @ a, 1),
        multipliers=dual,
        acceptance=0 * count,
    )
    return with_acceptance(tilt)
