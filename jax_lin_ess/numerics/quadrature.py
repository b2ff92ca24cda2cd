"""Adaptive quadrature of a log-concave function, in logarithms.

The panel with the largest error is halved until the errors are small. Lobatto's nodes include a
panel's ends, and a log-concave function has one peak, so nothing can hide between them.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from jax_lin_ess.numerics.arrays import epsilon
from jax_lin_ess.numerics.loops import while_loop

NODES = 24
"""Enough for half of a normal density in one panel."""

MOST_PANELS = 48
"""Enough to follow two cliffs a millionth of the range wide."""

TOLERANCE = {"float32": 2e-5, "float64": 2e-8}
"""Of the highest Legendre coefficients. The rule is exact to twice their degree, so on a smooth
function its error is about their square."""


class _Panels(NamedTuple):
    used: jax.Array
    table: jax.Array  # (4, MOST_PANELS): middle, half-width, log integral, log error
    unfinished: jax.Array


@functools.cache
def _rule() -> tuple[np.ndarray, np.ndarray]:
    """Nodes, and the columns that give the integral and the two highest coefficients."""
    nodes = np.r_[-1, legendre.Legendre.basis(NODES - 1).deriv().roots().real, 1]
    coefficients = np.linalg.inv(legendre.legvander(nodes, NODES - 1))
    return nodes, coefficients[[0, -2, -1]].T * [2, 1, 1]


def log_integral(
    log_f: Callable[[jax.Array], jax.Array], low: jax.Array, high: jax.Array
) -> jax.Array:
    """Of `exp(log_f)` from `low` to `high`. It has no derivative."""
    dtype, slots = low.dtype, np.arange(MOST_PANELS, dtype=np.int32)
    nodes, columns = (array.astype(dtype) for array in _rule())

    def halve(old: _Panels) -> _Panels:
        worst = jnp.argmax(old.table[3]).astype(np.int32)
        half = old.table[1, worst] / 2
        middles = old.table[0, worst] + half * np.array([-1, 1], dtype)
        values = jax.vmap(log_f)((middles[:, None] + half * nodes).ravel()).reshape(2, NODES)
        peaks = values.max(1)
        sums = abs(jnp.exp(values - peaks[:, None]) @ columns) * half
        logs = jnp.log(jnp.stack([sums[:, 0], sums[:, 1] + sums[:, 2]])) + peaks
        new = jnp.concatenate([jnp.stack([middles, jnp.full(2, half)]), logs])
        table = jnp.where(slots == old.used, new[:, 1:], old.table)
        table = jnp.where(slots == worst, new[:, :1], table)
        largest, error = table[2:].max(1)
        tolerance = TOLERANCE[dtype.name] + 4 * epsilon(low) * abs(largest)
        unfinished = (error - largest > jnp.log(tolerance)) & (old.used < MOST_PANELS - 1)
        return _Panels(old.used + 1, table, unfinished)

    whole = jnp.stack([(low + high) / 2, (high - low) / 2, -np.inf, np.inf])
    table = jnp.where(slots == 0, whole[:, None], -np.inf)
    first = _Panels(jnp.int32(1), table, jnp.ones((), bool))
    return jax.nn.logsumexp(while_loop(lambda panels: panels.unfinished, halve, first).table[2])
