"""What `grad f . velocity` misses where `f` jumps in `x`, as an indicator does.

Draws that move across a jump change the mean of `f` by the size of the jump, times their flux. Take
a short segment through each draw, along its velocity. The change of `f` over the segment, less the
integral of its derivative, is the jump on that segment. Divided by the time that the draw needs for
the segment, and averaged, it estimates that term.

The integral is by Simpson's rule, whose error could be large for a steep `f`. So the term is left
out for a block of draws in which bisection finds no jump.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.expectations.bisection import Stacked, bisect, is_jump, loop_while, values_at
from jax_lin_ess.expectations.following import Followed
from jax_lin_ess.expectations.variation import split
from jax_lin_ess.formulas.arrays import Array, norm, reciprocal
from jax_lin_ess.formulas.check import variable_sd
from jax_lin_ess.mcmc.driver import Block
from jax_lin_ess.mcmc.random import PROBES, Keys, uniform
from jax_lin_ess.prepare.prepared import Prepared
from jax_lin_ess.prepare.tracing import compiled

REACH = 0.15
"""Half a segment, in standard deviations, or as a share of the way to the boundary if that is less.
It smooths the density across the jump. That biases this term by under one percent in the bulk, and
by three percent at three standard deviations."""

MOST_CROSSING = 0.25
SHORTEST = 1e-5
"""At the right length, an eighth of the segments at most cross a jump. But the standard deviation
across a jump may be far less than those of the variables. So while more than the first share cross
one, all are cut to a quarter, down to the second share of their length."""

BISECTIONS = 16


class Segments(NamedTuple):
    """For each draw, the segment from `draw - half` to `draw + half`."""

    half: Array  # (count, n)
    speed: Array  # (count,), zeros whose tangent is the speed of the draw, in segments


def _along_ray(dist: Prepared, offsets: jax.Array, slide: jax.Array) -> Segments:
    """`half` is a share of the sampled part `a`. Along its ray, the boundary is `1 / gauge - 1`
    such parts away, and a standard deviation is `1 / |a|` of one."""
    frame, sampled = dist.geometry.whitened, split(dist, offsets)[0]
    a = dist.standard.coordinates(frame, sampled)
    gauge = jnp.maximum(frame.gauge(a).max(1), jnp.finfo(a.dtype).eps)
    share = REACH * jnp.clip(1 / gauge - 1, 0, 1 / jnp.maximum(norm(a), 1))
    return Segments(share[:, None] * sampled, slide * reciprocal(2 * share))


def _at_random(dist: Prepared, keys: Keys, offsets: jax.Array, carry: jax.Array) -> Segments:
    """The plane may move in any direction, and its velocity is not known until the derivative is
    taken. So each draw probes `scale * signs`, for a vector of random signs. The mean of
    `signs signs'` is the identity, so the weight `signs' (velocity / scale)` gives the right
    average.
    """
    frame, (count, n) = dist.geometry.whitened, offsets.shape
    uniforms = uniform(keys, n, offsets.dtype, first=PROBES)
    signs = jnp.sign(uniforms - 0.5).reshape(count, n)
    # A variable that is fixed now gets its prior's scale, shrunk as much as that of the others.
    sd, prior = variable_sd(dist.root, dist.standard, frame), dist.root.sd
    shrinkage = (sd * reciprocal(prior)).max()
    scale = jnp.where(sd > 0, sd, prior * jnp.where(shrinkage > 0, shrinkage, 1))

    share = jnp.full(count, REACH, offsets.dtype)
    if dist.fit is not None:
        values = dist.standard.coordinates(frame, offsets) @ frame.G.T
        slack = jnp.minimum(values - frame.low, frame.high - values).clip(0)
        rows = dist.problem.rows(dist.structure.lower_sides)
        slack_change = abs(signs * scale @ rows.T) * reciprocal(frame.unit)
        share = REACH * jnp.where(slack_change > slack, slack / slack_change, 1).min(1)
    weight = (carry * (signs * reciprocal(scale))).sum(1)
    return Segments(share[:, None] * signs * scale, weight * reciprocal(2 * share))


@compiled()
def segments(
    dist: Prepared, block: Block, offsets: jax.Array, followed: Followed
) -> list[Segments]:
    """One set for the slide, and one for the move of the plane, where those can happen."""
    found = [] if dist.fit is None else [_along_ray(dist, offsets, followed.slide)]
    if dist.layout.may_be_singular or dist.standard.C.size:
        found.append(_at_random(dist, block.keys, offsets, followed.carry))
    return found


@compiled()
def _three_points(x: jax.Array, half: jax.Array, factor: Array) -> jax.Array:
    return jnp.stack([x - factor * half, x, x + factor * half])


@compiled()
def _is_too_long(factor: Array, values: jax.Array) -> jax.Array:
    """On a segment that crosses a jump, most of the change is in one half."""
    first, middle, last = values
    crosses = abs(first - 2 * middle + last) > abs(last - first) / 2
    crosses = crosses & is_jump(first, last, abs(last - first).mean(0))
    return (crosses.mean(0).max() > MOST_CROSSING) & (factor > SHORTEST)


def _shortened(f: Stacked, x: jax.Array, half: Array) -> tuple[Array, jax.Array]:
    """The factor by which to shorten the segments, and the values at their three points then."""

    def at_length(factor: Array) -> tuple[Array, jax.Array]:
        return factor, values_at(f, _three_points(x, half, factor))

    first = at_length(np.ones((), x.dtype))
    return loop_while(lambda old: _is_too_long(*old), lambda old: at_length(old[0] / 4), first)


@compiled()
def _nodes(x: jax.Array, segments: Segments, jumps: jax.Array, is_finite: jax.Array) -> jax.Array:
    """The ends and the middle of each segment. Each has the tangent `speed * half`.

    A segment shrinks to its draw if none has `jumps`, or if it leaves the domain of `f`.
    """
    half = jnp.where((jumps.any() & is_finite)[:, None], segments.half, 0)
    places = jnp.array([-1, 0, 1], x.dtype)[:, None, None]
    return jax.lax.collapse(x + (places + segments.speed[:, None]) * half, 0, 2)


@compiled()
def _jump(values: jax.Array, speed: jax.Array) -> jax.Array:
    """Something whose tangent is `speed` times the jump on each segment.

    The tangents of the `values` at the nodes are `speed` times the slopes of `f`, and Simpson's
    rule integrates those.
    """
    values = values.reshape(3, len(speed), *values.shape[1:])
    first, _, last = jax.lax.stop_gradient(values)
    speed = speed.reshape(-1, *[1] * (first.ndim - 1))
    return speed * (last - first) - (values[0] + 4 * values[1] + values[2]) / 3


def jump_terms(f: Stacked, x: jax.Array, segments: Segments) -> list[jax.Array]:
    """For each row of `x` and each result of `f`, a term whose tangent is that of the jumps.

    `f` takes a stack of points, and must have no derivative in anything else.
    """
    half = jax.lax.stop_gradient(segments.half)
    factor, values = _shortened(f, x, half)
    brackets, is_finite = bisect(f, _three_points(x, half, factor), values, BISECTIONS)
    segments = Segments(half * factor, segments.speed / factor)
    jumps = is_jump(brackets.values[0], brackets.values[2], brackets.scale)
    nodes = _nodes(x, segments, jumps, is_finite)
    return [_jump(values, segments.speed) for values in f(nodes)]
