"""Choose the tangents of a `Tilt` that make its bound the least.

The point of contact maximises the normal's log density plus, for each pivot, the entropy that its
interval has when its mean lies there. That is concave, and an interior-point method finds it.
"""

import functools
from typing import NamedTuple

import numpy as np

from jax_lin_ess._numerics.arrays import Array, epsilon, jit, namespace, reciprocal
from jax_lin_ess._numerics.barrier import Iterate, NewtonStep, first_iterate, minimise_barrier
from jax_lin_ess._numerics.linalg import identity, inverse, inverse_cholesky, norm, pivot_order
from jax_lin_ess._numerics.loops import loop
from jax_lin_ess._numerics.special import LOG_ROOT_TWO_PI
from jax_lin_ess._numerics.tracing import or_numpy
from jax_lin_ess._numerics.truncated import FAR, Interval
from jax_lin_ess.approximation.fit import FAINT
from jax_lin_ess.approximation.region import Region
from jax_lin_ess.approximation.tilt import Intervals, Tilt, with_acceptance

ACCURACY, EASING = 0.01, 0.2
"""The search ends within this much of the least log bound. Each step eases the barrier so much."""

INVERSIONS = 3
"""Newton steps for the tilt that gives an interval a certain mean."""


class _Box(NamedTuple):
    """The pivots' intervals, in units of their own coordinates."""

    rotation: Array
    triangle: Array
    pivots: Array  # in the whitened frame
    down: Array  # from the anchor
    up: Array
    others: Array  # (m,), which faces end no interval


def _box(region: Region) -> _Box:
    xp, G, (m, r) = namespace(region.slack), region.standard.faces, region.standard.faces.shape
    tightness = (region.proposal.curvature + FAINT) ** 0.5 * reciprocal(norm(region.whitened.faces))
    spare = [(0, max(r - m, 0)), (0, 0)]
    order = pivot_order(xp.pad(G * tightness[:, None], spare))
    pivots, slack = xp.pad(G, spare)[order], xp.pad(region.slack, spare[:1])[order]
    rotation, triangle = xp.linalg.qr(pivots.T)
    # From the first pivot that depends on the earlier ones, the coordinates are free.
    steep = xp.diag(triangle)
    live = xp.cumsum(abs(steep) < epsilon(G) ** 0.75) == 0
    sign, unit = xp.where(steep < 0, -1, 1).astype(G.dtype), reciprocal(abs(steep), live)
    # Of the faces that are nearly opposite, the one that is so exactly.
    cosines = pivots @ G.T
    opposite = xp.where(cosines < 64 * epsilon(G) - 1, region.slack, np.inf).argmin(1)
    paired = live & (abs(pivots + G[opposite]).max(1) < 16 * epsilon(G))
    faces = xp.arange(m)[:, None]
    whitened = xp.pad(region.whitened.faces, spare)[order] * unit[:, None]
    return _Box(
        rotation=rotation * sign,
        pivots=xp.where(live[:, None], whitened, (rotation * sign).T @ region.whitened.directions),
        triangle=xp.where(
            live[:, None], triangle.T * sign * unit[:, None], xp.eye(r, dtype=G.dtype)
        ),
        down=xp.where(live, slack * unit, FAR).clip(max=FAR),
        up=xp.where(paired, region.slack[opposite] * unit, FAR).clip(max=FAR),
        others=G.any(1) & ~((faces == order) & live | (faces == opposite) & paired).any(1),
    )


def _centred(down: Array, up: Array, eps: float) -> tuple[Intervals, Array]:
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
    return Intervals(shrink, near, place, low, high, excess, log_mass, 0 * z), variance * shrink**2


def _slopes(intervals: Intervals) -> Array:
    """Of the intervals' log masses, as they shift down."""
    shrink, centre = intervals.shrink, intervals.place + intervals.excess
    return (intervals.near - intervals.place) / shrink + shrink * centre


@or_numpy
@functools.partial(jit, static_argnums=1)
def fit_tilt(region: Region, eps: float) -> Tilt:
    """For draws in a float type whose rounding is `eps`."""
    xp, box, frame = namespace(region.slack), _box(region), region.whitened
    pivots, eye = box.pivots, identity(box.pivots)
    prior, count = frame.directions.T @ frame.directions, box.others.sum(dtype=pivots.dtype).clip(1)

    def intervals_at(a: Array) -> tuple[Intervals, Array]:
        level = pivots @ a
        return _centred(box.down + level, box.up - level, eps)

    def weights(state: Iterate[Array]) -> Array:
        return box.others * xp.maximum(EASING * state.dual @ state.slack, ACCURACY / 2) / count

    def newton(state: Iterate[Array], pull: Array) -> NewtonStep[Array]:
        a, slack, _, dual, _ = state
        (intervals, variance), z = intervals_at(a), region.centre + frame.directions @ a
        force = _slopes(intervals) @ pivots + pull @ frame.faces - z @ frame.directions
        stiff = xp.concatenate([(1 / variance - 1).clip(0), dual / slack]) ** 0.5
        rows = xp.concatenate([pivots, frame.faces]) * stiff[:, None]
        root = inverse_cholesky(prior + rows.T @ rows)
        step = root @ force @ root
        gap = abs(force @ step) + dual @ slack
        return NewtonStep(frame.faces @ step, gap, lambda length: a + length * step)

    dual = box.others * (region.forecast.densities + 1 / (count * region.slack))
    first = first_iterate(0 * region.centre, region.slack, region.slack)._replace(dual=dual)
    a, _, _, dual, _ = minimise_barrier(newton, first, ACCURACY, 0, weights)

    intervals, point = intervals_at(a)[0], frame.directions @ a
    faces = region.standard.faces @ box.rotation
    drift = (
        _slopes(intervals) @ box.triangle + dual @ faces - (region.centre + point) @ box.rotation
    )
    basis = inverse(pivots / norm(pivots)[:, None]) / norm(pivots)
    tilt = Tilt(
        point=a,
        basis=basis,
        triangle=eye - inverse(box.triangle.T).T,
        intervals=intervals._replace(
            drift=drift - intervals.shrink * (intervals.place + intervals.excess)
        ),
        faces=box.others[:, None] * frame.faces @ basis,
        slack=xp.where(box.others, region.slack + frame.faces @ a, 1),
        multipliers=dual,
        acceptance=0 * count,
    )
    return with_acceptance(tilt)
