"""Notice when `f` jumps at a place that depends on a parameter, as `x > t` does on `t`.

Autodiff gives such a parameter a slope of zero, which is wrong. There is no scale in which to move
an unknown parameter, so the right slope is not estimated. The caller raises an error instead, or
under `jit` makes the slope NaN.

The draws give a scale for `x`. Bisection between two draws closes in on a jump that lies between
them. If a small change of a parameter then makes that jump vanish, the parameter has moved it. This
is a search and no proof: it may miss a jump that few draws cross, or that hides among many others.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.expectations.bisection import bisect, is_jump, values_at

Function = Callable[[jax.Array, list[jax.Array]], list[jax.Array]]
"""From a stack of points and the parameters to stacks of results."""

NUDGE = 1e-3
"""The change of a parameter, relative to its size or to one, whichever is greater."""


def _nudged(parameters: list[jax.Array], which: int, sign: int) -> list[jax.Array]:
    """Uneven sizes keep the changes of the entries from cancelling."""
    old = jnp.asarray(parameters[which])
    uneven = (1.5 + np.sin(np.arange(old.size))).reshape(old.shape).astype(old.dtype)
    new = old + sign * NUDGE * uneven * jnp.maximum(abs(old), 1)
    return [*parameters[:which], new, *parameters[which + 1 :]]


def moves_a_jump(f: Function, x: jax.Array, parameters: list[jax.Array]) -> jax.Array:
    """For each parameter, whether it moves a jump of `f` between successive rows of `x`."""
    previous = jnp.roll(x, 1, 0)
    points = jnp.stack([previous, (previous + x) / 2, x])

    def as_given(x: jax.Array) -> list[jax.Array]:
        return f(x, parameters)

    brackets, _ = bisect(as_given, points, values_at(as_given, points), np.finfo(x.dtype).nmant)

    def jumps_under(parameters: list[jax.Array]) -> jax.Array:
        first, last = values_at(lambda x: f(x, parameters), brackets.points[::2])
        return is_jump(first, last, brackets.scale)

    def is_moved_by(which: int) -> jax.Array:
        up, down = (jumps_under(_nudged(parameters, which, sign)) for sign in (1, -1))
        return (before & ~up & ~down).any()

    before = jumps_under(parameters)
    return jnp.stack([is_moved_by(which) for which in range(len(parameters))])
