"""Notice when `f` jumps at a place that depends on a parameter, as `x > t` does on `t`.

Autodiff gives such a parameter a slope of zero, which is wrong. There is no scale in which to move
an unknown parameter, so the right slope is not estimated. It is made NaN instead.

The draws give a scale for `x`. Bisection between two draws closes in on any jump that lies between
them. If a small change of a parameter then makes that jump vanish, the parameter has moved it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.formulas.loops import repeat

Function = Callable[[jax.Array, list[jax.Array]], list[jax.Array]]
"""From a stack of offsets and the parameters to stacks of results."""

NUM_PAIRS = 32
"""Of neighbouring draws. Those whose values differ most are searched."""

NUDGE = 1e-3
"""The change of a parameter, relative to its size or to one, whichever is greater."""

VANISHED = 1e-2
"""A difference has vanished when it falls to this share of itself."""


def moves_a_jump(f: Function, offsets: jax.Array, parameters: list[jax.Array]) -> jax.Array:
    """For each parameter, whether it moves a jump of `f` that lies among these draws."""

    def flat(points: jax.Array, parameters: list[jax.Array]) -> jax.Array:
        values = [
            abs(value) if jnp.iscomplexobj(value) else value for value in f(points, parameters)
        ]
        return jnp.concatenate([value.reshape(len(points), -1) for value in values], 1)

    parameters = [jnp.asarray(parameter) for parameter in parameters]
    values = flat(offsets, parameters)
    scale = jnp.where(values.std(0) > 0, values.std(0), 1)

    def distance(first: jax.Array, second: jax.Array) -> jax.Array:
        return (abs(first - second) / scale).max(1)

    differences, chosen = jax.lax.top_k(
        distance(values, jnp.roll(values, 1, 0)), min(NUM_PAIRS, len(values))
    )

    def bisect(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle = (ends[0] + ends[1]) / 2
        left, centre, right = jnp.split(
            flat(jnp.concatenate([ends[0], middle, ends[1]]), parameters), 3
        )
        is_left = (distance(left, centre) >= distance(centre, right))[:, None]
        return jnp.where(is_left, ends[0], middle), jnp.where(is_left, middle, ends[1])

    digits = np.finfo(offsets.dtype).nmant
    ends = jnp.concatenate(repeat(digits, bisect, (offsets[chosen], offsets[chosen - 1])))

    def jumps(nudges: jax.Array) -> jax.Array:
        """Across each pair of ends, when each parameter is moved by so many nudges."""
        moved = []
        for nudge, parameter in zip(nudges, parameters, strict=True):
            # Uneven sizes keep the changes of the entries from cancelling.
            uneven = 1.5 + jnp.sin(jnp.arange(parameter.size)).reshape(parameter.shape)
            moved.append(
                parameter
                + (nudge * uneven * jnp.maximum(abs(parameter), 1)).astype(parameter.dtype)
            )
        return distance(*jnp.split(flat(ends, moved), 2))

    eye = NUDGE * jnp.eye(len(parameters))
    found = jax.vmap(jumps)(jnp.concatenate([0 * eye[:1], eye, -eye]))
    is_jump = found[0] > VANISHED * differences
    up, down = jnp.split(found[1:], 2)
    return (is_jump & (jnp.maximum(up, down) < VANISHED * found[0])).any(1)
