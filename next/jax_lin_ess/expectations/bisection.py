"""Close in on the jumps of a function along line segments.

The *bend* of `f` on a segment is `f(first) - 2 f(middle) + f(last)`. A single jump gives a bend of
its own size, and that of a smooth `f` falls to a quarter with each halving. So each step keeps the
half that bends more. A change that outlasts the steps is a jump.

Only some segments are searched, so a small jump that few of them cross may be missed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jax_lin_ess.formulas.loops import vary_together
from jax_lin_ess.prepare.tracing import compiled, is_known

NUM_SEARCHED = 32
"""So many segments that bend most are searched. So are as many others, or one large jump would hide
all the smaller ones."""

LEAST_JUMP = 1e-2
"""As a share of the mean change of that result over the segments."""

ROUNDINGS = 64


class Brackets(NamedTuple):
    """Segments, with the values at their first, middle and last points."""

    ends: jax.Array  # (2, count, n)
    values: jax.Array  # (3, count, results)
    scale: jax.Array  # (results,), the mean change over the first segments


def _bend(values: jax.Array, scale: jax.Array) -> jax.Array:
    """The change itself counts a little, since equal jumps in the two halves give no bend."""
    first, middle, last = values
    size = abs(first - 2 * middle + last) + LEAST_JUMP * abs(last - first)
    return jnp.nan_to_num(size / scale, posinf=0).max(1)


@compiled()
def _points_at(ends: jax.Array, shares: tuple[float, ...]) -> jax.Array:
    return jnp.concatenate([(1 - share) * ends[0] + share * ends[1] for share in shares])


@compiled()
def as_table(results: list[jax.Array]) -> jax.Array:
    """Stacks of results as one real matrix, with a row for each point."""
    parts = [[each.real, each.imag] if jnp.iscomplexobj(each) else [each] for each in results]
    return jnp.concatenate([part.reshape(len(part), -1) for each in parts for part in each], 1)


@compiled()
def _choose(ends: jax.Array, table: jax.Array) -> tuple[Brackets, jax.Array]:
    values = table.reshape(3, ends.shape[1], -1)
    is_finite = jnp.isfinite(values).all((0, 2))
    change = jnp.where(is_finite[:, None], abs(values[2] - values[0]), 0).mean(0)
    scale = jnp.where(change > 0, change, 1)
    count = min(NUM_SEARCHED, len(is_finite))
    bending_most = jax.lax.top_k(_bend(values, scale), count)[1]
    others = jnp.arange(count, dtype=bending_most.dtype) * (len(is_finite) // count)
    chosen = jnp.concatenate([bending_most, others])
    return Brackets(ends[:, chosen], values[:, chosen], scale), is_finite


@compiled()
def _halve(old: Brackets, at_quarters: jax.Array) -> Brackets:
    (first, last), (early, late) = old.ends, jnp.split(at_quarters, 2)
    middle = (first + last) / 2
    left = jnp.stack([old.values[0], early, old.values[1]])
    right = jnp.stack([old.values[1], late, old.values[2]])
    is_left = (_bend(left, old.scale) >= _bend(right, old.scale))[:, None]
    ends = jnp.where(is_left, jnp.stack([first, middle]), jnp.stack([middle, last]))
    return Brackets(ends, jnp.where(is_left, left, right), old.scale)


def bisect(
    f: Callable[[jax.Array], list[jax.Array]], ends: jax.Array, num_steps: int
) -> tuple[Brackets, jax.Array]:
    """Return what is left of the segments that were searched, and on which of all `f` is finite.

    `f` takes a stack of points. Known values get a Python loop, so that a new `f` compiles none.
    """

    def step(_: int, old: Brackets) -> Brackets:
        return _halve(old, as_table(f(_points_at(old.ends, (0.25, 0.75)))))

    brackets, is_finite = _choose(ends, as_table(f(_points_at(ends, (0.0, 0.5, 1.0)))))
    if not is_known(brackets):
        return jax.lax.fori_loop(0, num_steps, step, vary_together(brackets)), is_finite
    for index in range(num_steps):
        brackets = step(index, brackets)
    return brackets, is_finite


@compiled()
def is_jump(first: jax.Array, last: jax.Array, scale: jax.Array) -> jax.Array:
    """For each bracket and each result, whether the values at its two ends are far apart."""
    rounding = ROUNDINGS * jnp.finfo(first.dtype).eps * (abs(first) + abs(last))
    return abs(last - first) > LEAST_JUMP * scale + rounding
