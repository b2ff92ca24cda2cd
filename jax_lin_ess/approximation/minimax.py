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
    solve_upper,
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
"""Newton steps for the intervals' tilts."""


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


class _Rooms(NamedTuple):
    """From the point of contact to the ends of each interval, once a hair-thin one is magnified."""

    down: Array
    up: Array
    shrink: Array

    def at(self, tilt: Array) -> tuple[Array, Interval]:
        """The mode under a unit normal with its mean at `-tilt`, and the interval from there."""
        place = namespace(tilt).clip(-tilt, -self.down, self.up)
        return place, Interval(tilt + place, -self.down - place, self.up - place)


def _centring(rooms: _Rooms) -> Array:
    """The tilts that put each interval's mean at the point of contact."""
    xp, (down, up, _) = namespace(rooms.down), rooms

    def improve(_: int, tilt: Array) -> Array:
        place, interval = rooms.at(tilt)
        excess, variance = interval.moments()
        return tilt + (place + excess) / variance

    return loop(xp, INVERSIONS, improve, xp.exp(-(down**2) / 2) / down - xp.exp(-(up**2) / 2) / up)


def _tilted(rooms: _Rooms, tilt: Array) -> tuple[TiltedIntervals, Array]:
    """The intervals, and their variances."""
    xp, shrink, (place, interval) = namespace(tilt), rooms.shrink, rooms.at(tilt)
    (near, low, high), (excess, variance) = interval, interval.moments()
    log_mass = interval.log_mass()
    # Where the log mass is nearly straight, its tangent needs more digits than quadrature has.
    first, last = (xp.exp(-t * (near + t / 2) - log_mass - LOG_ROOT_TWO_PI) for t in (low, high))
    excess = xp.where((abs(near) < 1) & (high - low > 1), first - last - near, excess)
    intervals = TiltedIntervals(shrink, near, place, low, high, excess, log_mass, 0 * tilt)
    return intervals, variance * shrink**2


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

    def rooms_at(a: Array) -> _Rooms:
        down, up = chosen.down + pivots @ a, chosen.up - pivots @ a
        shrink = ((down + up) / eps ** (1 / 3) / 2).clip(max=1)
        return _Rooms(down / shrink, up / shrink, shrink)

    def weights(state: Iterate[Array]) -> Array:
        return chosen.others * xp.maximum(EASING * state.dual @ state.slack, ACCURACY / 2) / count

    def newton(state: Iterate[Array], pull: Array) -> NewtonStep[Array]:
        a, slack, _, dual, _ = state
        rooms, z = rooms_at(a), region.centre + affine.directions @ a
        intervals, variance = _tilted(rooms, _centring(rooms))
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

    rooms, z = rooms_at(a), region.centre + affine.directions @ a
    pull = (dual @ region.standard.G - z) @ chosen.rotation

    def with_drift(tilts: Array) -> tuple[TiltedIntervals, Array]:
        intervals, variance = _tilted(rooms, tilts)
        centres = intervals.shrink * (intervals.place + intervals.excess)
        drift = _slopes(intervals) @ chosen.triangle + pull - centres
        return intervals._replace(drift=drift), variance

    def settle(_: int, tilts: Array) -> Array:
        """A drift costs half its square in the log of the acceptance, and the search leaves a great
        one where an interval is far in its tail. Newton's method moves it into the tilts."""
        intervals, variance = with_drift(tilts)
        slopes = eye + (1 - variance)[:, None] * (chosen.triangle - eye)
        return tilts - rooms.shrink * solve_upper(slopes.T, intervals.drift)

    basis = inverse(pivots / norm(pivots)[:, None]) / norm(pivots)
    tilt = Tilt(
        point=a,
        basis=basis,
        triangle=eye - inverse(chosen.triangle.T).T,
        intervals=with_drift(loop(xp, INVERSIONS, settle, _centring(rooms)))[0],
        G=chosen.others[:, None] * affine.G @ basis,
        slack=xp.where(chosen.others, region.slack + affine.G @ a, 1),
        multipliers=dual,
        acceptance=0 * count,
    )
    return with_acceptance(tilt)
