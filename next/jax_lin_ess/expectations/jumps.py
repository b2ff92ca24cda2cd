"""What `grad f . velocity` misses where `f` jumps in `x`, as an indicator does.

Draws that move across a jump change the mean of `f` by the size of the jump, times their flux. Take
a short segment through each draw, along its velocity. The change of `f` over the segment, less the
integral of its derivative, is the jump on that segment. It is next to nothing for a smooth `f`.
Divided by the time that the draw needs for the segment, and averaged, it estimates that term.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.expectations.following import Followed
from jax_lin_ess.expectations.variation import split
from jax_lin_ess.formulas.arrays import norm, reciprocal
from jax_lin_ess.formulas.check import spread
from jax_lin_ess.mcmc.random import PROBES, Keys, uniform
from jax_lin_ess.prepare.prepared import Prepared
from jax_lin_ess.prepare.tracing import compiled

REACH = 0.15
"""Half a segment, in standard deviations, or as a share of the way to the boundary if that is less.
It smooths the density across the jump, which biases this term by under one percent."""


class Segments(NamedTuple):
    """For each draw, the segment from `draw - half` to `draw + half`."""

    half: jax.Array  # (count, n)
    rate: jax.Array  # (count,), zeros whose tangent is the speed of the draw, in segments


def _along_ray(dist: Prepared, offsets: jax.Array, slide: jax.Array) -> Segments:
    frame, sampled = dist.geometry.whitened, split(dist, offsets)[0]
    a = dist.standard.coordinates(frame, sampled)
    gauge = jnp.maximum(frame.gauge(a).max(1), jnp.finfo(a.dtype).eps)
    share = REACH * jnp.clip(1 / gauge - 1, 0, 1 / jnp.maximum(norm(a), 1))
    return Segments(share[:, None] * sampled, slide * reciprocal(2 * share))


def _at_random(dist: Prepared, keys: Keys, offsets: jax.Array, carry: jax.Array) -> Segments:
    """The support may move in any direction, and its velocity is not known until the derivative is
    taken. So each draw probes a vector of random signs. The mean of `signs signs'` is the identity,
    so weighting by the velocity's projection on that vector gives the right average."""
    frame, (count, n) = dist.geometry.whitened, offsets.shape
    signs = jnp.sign(uniform(keys, n, offsets.dtype, first=PROBES).swapaxes(0, 1) - 0.5).reshape(
        count, n
    )
    # A variable that is fixed now gets its prior's scale, shrunk as much as that of the others.
    sd, prior = spread(dist.root, dist.standard, frame), dist.root.sd
    shrinkage = (sd * reciprocal(prior)).max()
    scale = jnp.where(sd > 0, sd, prior * jnp.where(shrinkage > 0, shrinkage, 1))
    share = jnp.full(count, REACH, offsets.dtype)
    if dist.fit is not None:
        values = dist.standard.coordinates(frame, offsets) @ frame.G.T
        slack = jnp.minimum(values - frame.low, frame.high - values).clip(0)
        rates = abs(signs * scale @ dist.problem.rows(dist.structure.lower_sides).T) * reciprocal(
            frame.unit
        )
        share = REACH * jnp.where(rates > slack, slack / rates, 1).min(1)
    rate = (carry * (signs * reciprocal(scale))).sum(1) * reciprocal(2 * share)
    return Segments(share[:, None] * signs * scale, rate)


def _segments(dist: Prepared, keys: Keys, offsets: jax.Array, followed: Followed) -> list[Segments]:
    found = [] if dist.fit is None else [_along_ray(dist, offsets, followed.slide)]
    if dist.layout.may_be_singular or dist.standard.C.size:
        found.append(_at_random(dist, keys, offsets, followed.carry))
    return found


segments = compiled(_segments)


@compiled
def _nodes(offsets: jax.Array, segments: Segments) -> jax.Array:
    """The ends and the middle of each segment. Each has the tangent `rate * half`."""
    places = jnp.array([-1, 0, 1], offsets.dtype)[:, None, None]
    return jax.lax.collapse(offsets + (places + segments.rate[:, None]) * segments.half, 0, 2)


@compiled
def _jump(values: jax.Array, rate: jax.Array) -> jax.Array:
    """Something whose tangent is `rate` times the jump on each segment.

    The tangents of the `values` at the nodes are `rate` times the slopes of `f`, and Simpson's rule
    integrates those.
    """
    values = values.reshape(3, len(rate), *values.shape[1:])
    first, middle, last = jax.lax.stop_gradient(values)
    rate = rate.reshape(-1, *[1] * (first.ndim - 1))
    jump = rate * (last - first) - (values[0] + 4 * values[1] + values[2]) / 3
    # A jump shows in the second difference. Without one, a short segment would magnify rounding.
    rounding = 64 * jnp.finfo(values.dtype).eps * (abs(first) + abs(last))
    is_bent = abs(first - 2 * middle + last) > rounding
    return jnp.where(is_bent & (rounding < np.inf), jump, 0)


def jump_terms(
    f: Callable[[jax.Array], list[jax.Array]], offsets: jax.Array, segments: Segments
) -> list[jax.Array]:
    """For each draw and each result of `f`, a term whose tangent is that of the jumps.

    `f` takes a stack of offsets, and must have no derivative in anything else.
    """
    return [_jump(values, segments.rate) for values in f(_nodes(offsets, segments))]
