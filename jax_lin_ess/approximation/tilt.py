"""Tilted proposals, whose weights have a proven bound (Botev, 2017).

In coordinates that make the pivot constraints triangular, each coordinate in turn is drawn from a
unit normal with a tilted mean, truncated to its interval. The earlier coordinates only shift that
interval, and the log of its mass is concave in the shift. The tilts are chosen to cancel a tangent
of each, so the log weight is a sum of gaps below tangents, less a multiple of the other slacks. No
term is positive, wherever the tangents touch: a poor choice only lowers the acceptance.

A draw is kept as the pivots' slacks, less those at the point of contact, so float32 resolves far
tails and thin intervals.
"""

from typing import NamedTuple

import numpy as np

from jax_lin_ess._numerics.arrays import Array, epsilon, namespace
from jax_lin_ess._numerics.fusion import stage
from jax_lin_ess._numerics.loops import only_if
from jax_lin_ess._numerics.random import pilot_uniforms
from jax_lin_ess._numerics.sequential import in_sequence
from jax_lin_ess._numerics.truncated import Interval

PILOT_NUMBERS, PILOT_DRAWS = 2**15, (256, 8192)
"""In few dimensions a weight is nearly all or nothing, and a small rate needs many draws."""

WEIGHT_ERROR = 1e-7, 8
"""Of a log weight: what the special functions leave, and so many times the error of a magnified
interval's mass for each coordinate. That mass has two thirds of the digits."""


class TiltedIntervals(NamedTuple):
    """Of each coordinate at the point of contact. A hair-thin one is magnified, with its slope
    kept, until its mass has digits; that changes its law by less than their rounding."""

    shrink: Array  # the true width over the magnified one
    near: Array  # the point nearest to the untruncated mean, measured from that
    place: Array  # that point, from the point of contact
    low: Array  # the ends, from that point
    high: Array
    excess: Array  # the mean, from that point
    log_mass: Array  # plus `near^2 / 2`
    drift: Array  # by which the tilt misses the one that would centre the draws


class Tilt(NamedTuple):
    point: Array  # (r,), of contact, in whitened coordinates
    basis: Array  # (r, r), from a draw to those
    triangle: Array  # (r, r), how far the earlier entries of a draw move each pivot
    intervals: TiltedIntervals
    G: Array  # (m, r), zero for a constraint that ends an interval
    slack: Array  # (m,), at the point of contact
    multipliers: Array  # (m,)
    acceptance: Array  # as a pilot found it


def tolerance(tilt: Tilt) -> float:
    """How far above zero rounding may put a log weight."""
    return WEIGHT_ERROR[0] + WEIGHT_ERROR[1] * tilt.point.size * epsilon(tilt.point) ** (2 / 3)


def propose_tilted(tilt: Tilt, uniforms: Array) -> tuple[Array, Array]:
    """Draws, and the logs of their weights over the bound, from `uniforms` of `(r, draws)`."""
    xp = namespace(uniforms)

    def draw(
        log_weight: Array, lean: Array, given: tuple[Array, Array]
    ) -> tuple[Array, Array, None]:
        own, u = TiltedIntervals(*stage(given[0])), stage(given[1])
        true_shift = stage(-lean - own.drift)
        shift = own.shrink * true_shift
        inside = xp.minimum(xp.maximum(-own.near - shift, own.low), own.high)
        moved = inside + shift
        ends = own.near + moved, own.low - inside, own.high - inside
        origin = xp.where((ends[1] < 0) & (ends[2] > 0), 0, ends[0])
        interval = Interval(*map(stage, (origin, *ends[1:])))
        tails = interval.tails()
        depth, log_mass = interval.invert(tails, u), tails.log_mass()
        gap = log_mass - own.log_mass + own.excess * shift - inside * own.near
        gap = gap - (moved**2 + (1 - own.shrink**2) * true_shift**2) / 2
        return log_weight + gap, stage(own.shrink * (depth + inside + own.place)), None

    given = xp.stack(tilt.intervals, 1), uniforms
    first = 0 * uniforms[0], uniforms.shape[1]
    log_weight, x, _, _ = in_sequence(draw, tilt.triangle, None, first, given)

    def other_constraints() -> Array:
        slack = tilt.slack[:, None] + tilt.G @ x
        return xp.where(slack >= 0, -tilt.multipliers[:, None] * slack, -np.inf).sum(0)

    return x, log_weight + only_if(tilt.G.any(), other_constraints, 0 * uniforms[0], brief=True)


def with_acceptance(tilt: Tilt) -> Tilt:
    xp, r = namespace(tilt.point), tilt.point.size
    count = np.clip(PILOT_NUMBERS // r, *PILOT_DRAWS)

    log_weights = propose_tilted(tilt, pilot_uniforms((r, count), tilt.point))[1]
    return tilt._replace(acceptance=xp.nan_to_num(xp.exp(log_weights.clip(max=0))).mean())
