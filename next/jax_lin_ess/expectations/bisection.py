"""Close in on the jumps of a function along line segments.

The *bend* of `f` on a segment is `f(first) - 2 f(middle) + f(last)`. A single jump gives a bend of
its own size, and that of a smooth `f` falls to a quarter with each halving. So each step keeps the
half that bends more. A change that outlasts the steps is a jump.

Only some segments are searched, so a small jump that few of them cross may be missed.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.formulas.arrays import Array
from jax_lin_ess.formulas.loops import vary_together
from jax_lin_ess.prepare.tracing import compiled, is_known

State = TypeVar("State")
Stacked: TypeAlias = Callable[[jax.Array], list[jax.Array]]
"""From a stack of points to stacks of results."""

NUM_SEARCHED = 32
"""So many segments that bend most are searched. So are as many others, or one large jump would hide
all the smaller ones."""

LEAST_JUMP = 1e-2
"""As a share of the mean change of that result over the segments."""

ROUNDINGS = 64


class Brackets(NamedTuple):
    """Segments, by their first, middle and last points, with the values at exactly those points."""

    points: jax.Array  # (3, count, n)
    values: jax.Array  # (3, count, results)
    scale: jax.Array  # (results,), the mean change over the first segments


def _bend(values: jax.Array, scale: jax.Array) -> jax.Array:
    """The change itself counts a little, since equal jumps in the two halves give no bend."""
    first, middle, last = values
    size = abs(first - 2 * middle + last) + LEAST_JUMP * abs(last - first)
    return jnp.nan_to_num(size / scale, posinf=0).max(1)


@compiled()
def _midpoints(points: jax.Array) -> jax.Array:
    """Of the two halves of each segment, as one stack."""
    return jax.lax.collapse((points[:-1] + points[1:]) / 2, 0, 2)


@compiled()
def _as_table(results: list[jax.Array]) -> jax.Array:
    """Stacks of results as one real matrix, with a row for each point."""
    parts = [[each.real, each.imag] if jnp.iscomplexobj(each) else [each] for each in results]
    return jnp.concatenate([part.reshape(len(part), -1) for each in parts for part in each], 1)


@compiled()
def _choose(points: jax.Array, values: jax.Array) -> tuple[Brackets, jax.Array]:
    is_finite = jnp.isfinite(values).all((0, 2))
    change = jnp.where(is_finite[:, None], abs(values[2] - values[0]), 0).mean(0)
    scale = jnp.where(change > 0, change, 1)
    count = min(NUM_SEARCHED, len(is_finite))
    bending_most = jax.lax.top_k(_bend(values, scale), count)[1]
    others = jnp.arange(count, dtype=bending_most.dtype) * (len(is_finite) // count)
    chosen = jnp.concatenate([bending_most, others])
    return Brackets(points[:, chosen], values[:, chosen], scale), is_finite


@compiled()
def _halve(old: Brackets, midpoints: jax.Array, at_midpoints: jax.Array) -> Brackets:
    def halves(three: jax.Array, between: jax.Array) -> tuple[jax.Array, jax.Array]:
        early, late = jnp.split(between, 2)
        return jnp.stack([three[0], early, three[1]]), jnp.stack([three[1], late, three[2]])

    points, values = halves(old.points, midpoints), halves(old.values, at_midpoints)
    is_first = (_bend(values[0], old.scale) >= _bend(values[1], old.scale))[:, None]
    return Brackets(jnp.where(is_first, *points), jnp.where(is_first, *values), old.scale)


def values_at(f: Stacked, points: jax.Array) -> jax.Array:
    """From points of shape `(k, count, n)` to values of shape `(k, count, results)`."""
    return _as_table(f(jax.lax.collapse(points, 0, 2))).reshape(*points.shape[:2], -1)


def loop_while(
    unfinished: Callable[[State], Array], step: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop`. Known values get Python's loop, so that a new `f` compiles none."""
    if not is_known(state):
        return jax.lax.while_loop(unfinished, step, vary_together(state))
    while unfinished(state):
        state = step(state)
    return state


def bisect(
    f: Stacked, points: jax.Array, values: jax.Array, num_steps: int
) -> tuple[Brackets, jax.Array]:
    """Return what is left of the segments that were searched, and on which of all `f` is finite.

    `points` and `values` are as in `Brackets`.
    """

    def step(state: tuple[Array, Brackets]) -> tuple[Array, Brackets]:
        count, old = state
        midpoints = _midpoints(old.points)
        return count + 1, _halve(old, midpoints, _as_table(f(midpoints)))

    first, is_finite = _choose(points, values)
    none_yet: Array = np.zeros((), np.int32)
    _, last = loop_while(lambda state: state[0] < num_steps, step, (none_yet, first))
    return last, is_finite


@compiled()
def is_jump(first: jax.Array, last: jax.Array, scale: jax.Array) -> jax.Array:
    """For each bracket and each result, whether the values at its two ends are far apart."""
    rounding = ROUNDINGS * jnp.finfo(first.dtype).eps * (abs(first) + abs(last))
    return abs(last - first) > LEAST_JUMP * scale + rounding
