"""The arcs of an ellipse that lie inside linear constraints, and a uniform choice among them.

Along the ellipse, a constraint's slack is `p cos(theta) + q sin(theta) + k`. With
`s = -cot(theta / 2)` it is negative where

    (k + p) s^2 - 2 q s + (k - p) < 0,

which is an interval of `s`, or nowhere. The current point, `theta = 0`, is at both ends of the `s`
axis. Lengths of arcs are measured in `theta / 2`, so the whole ellipse has length `pi`. `arccot`
has the range `[0, pi]`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jax_lin_ess._tuned.fusion import stage
from jax_lin_ess._tuned.polynomials import arccot


class Arc(NamedTuple):
    start: jax.Array  # on the `s` axis
    length: jax.Array


def blocked_intervals(slack: jax.Array, p: jax.Array, q: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The interval of `s` that each constraint blocks, or `(inf, -inf)`. `slack` is `k + p > 0`."""
    opposite = slack - 2 * p  # the slack at theta = pi
    discriminant = q * q - slack * opposite
    root = jnp.sqrt(jnp.maximum(discriminant, 0))
    # This form of the quadratic's two roots subtracts no nearly equal numbers.
    larger = jnp.where(q < 0, q - root, q + root)
    far, near = larger / slack, opposite / larger
    return (
        jnp.where(discriminant > 0, jnp.where(q < 0, far, near), jnp.inf),
        jnp.where(discriminant > 0, jnp.where(q < 0, near, far), -jnp.inf),
    )


def _length(start: jax.Array, end: jax.Array) -> jax.Array:
    """Of the arc between two finite values of `s`, by the formula for `cot(a - b)`."""
    return arccot((1 + start * end) / (end - start))


def _length_through_current(first_start: jax.Array, last_end: jax.Array) -> jax.Array:
    """Of the arc that holds the current point, from the last blocked interval round to the first.

    If nothing is blocked, each of its two parts would be the whole ellipse.
    """
    return jnp.minimum(stage(arccot(last_end)) + arccot(-first_start), jnp.pi)


def choose_by_sorting(starts: jax.Array, ends: jax.Array, u: jax.Array) -> Arc:
    """Choose a free arc with probability in proportion to its length, by the uniform number `u`.

    Sort the starts and the ends of the blocked intervals separately. There is a gap after the
    `i`-th end if the next start comes later.
    """
    is_blocking = starts <= ends
    last_end = jnp.where(is_blocking, ends, -jnp.inf).max()
    blocking = jnp.where(is_blocking, jnp.stack([starts, ends]), jnp.inf)
    starts, ends = jnp.sort(blocking, stable=False)
    following = jnp.append(starts[1:], jnp.inf)
    lengths = jnp.where((ends < following) & (following < jnp.inf), _length(ends, following), 0)
    lengths = jnp.append(_length_through_current(starts[0], last_end), lengths)
    totals = jnp.cumsum(lengths)
    chosen = jnp.argmax((totals > u * totals[-1]) & (lengths > 0))
    return Arc(jnp.append(last_end, ends)[chosen], lengths[chosen])


class _Walk(NamedTuple):
    cursor: jax.Array  # everything up to this `s` has been passed
    kept: Arc
    total: jax.Array  # the length of the free arcs so far
    u: jax.Array  # uniform, and independent of the choices so far


def choose_by_walking(starts: jax.Array, ends: jax.Array, u: jax.Array) -> Arc:
    """A choice with the same law, and no sort.

    It walks along `s`, and keeps one arc by reservoir sampling.
    Each turn jumps to the farthest end of the intervals that have started, or across a gap. A few
    turns nearly always cover them all.
    """
    first_start, last_end = starts.min(), ends.max()

    def turn(walk: _Walk) -> _Walk:
        has_started = starts <= walk.cursor
        reach = jnp.where(has_started, ends, -jnp.inf).max()
        next_start = jnp.where(has_started, last_end, starts).min()
        is_gap = reach <= walk.cursor
        length = stage(jnp.where(is_gap, _length(walk.cursor, next_start), 0))
        total = walk.total + length
        mark = walk.u * total
        takes_over = mark < length
        return _Walk(
            cursor=jnp.where(is_gap, next_start, reach),
            kept=Arc(
                jnp.where(takes_over, walk.cursor, walk.kept.start),
                jnp.where(takes_over, length, walk.kept.length),
            ),
            total=total,
            u=jnp.where(takes_over, mark / length, (mark - length) / walk.total),
        )

    length = _length_through_current(first_start, last_end)
    end_of_first = jnp.where(starts <= first_start, ends, -jnp.inf).max()
    first = _Walk(end_of_first, Arc(last_end, length), length, u)
    return jax.lax.while_loop(lambda walk: walk.cursor < last_end, turn, first).kept


def half_angle(arc: Arc, u: jax.Array) -> jax.Array:
    """`theta / 2` at the share `u` of `arc`, between `-pi / 2` and `pi / 2`.

    The current point is in the middle of that range, so an angle near it keeps its digits.
    """
    start = jnp.where(arc.start < 0, 1, -1) * arccot(abs(arc.start))
    angle = start + u * arc.length
    return stage(jnp.where(angle > jnp.pi / 2, angle - jnp.pi, angle))
