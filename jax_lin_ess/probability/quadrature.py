"""Boxes of one to three dimensions, by adaptive quadrature in logarithms.

The value integrates the first variable against the probability of the others given it. The panel
with the largest error is halved until the errors are small. Lobatto's nodes include a panel's ends,
and a log-concave function has one peak, so nothing can hide between them.

The derivative is Plackett's (1954). In a bound it is the density on that side, and in a correlation
the density on the edges that the two variables share. Each is a box of fewer dimensions.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from jax_lin_ess._numerics.arrays import (
    FEW_ROUNDINGS,
    MARGIN,
    Array,
    epsilon,
    own_arithmetic,
    rsqrt,
    where,
)
from jax_lin_ess._numerics.fusion import stage
from jax_lin_ess._numerics.loops import while_loop
from jax_lin_ess._numerics.special import LOG_ROOT_TWO_PI
from jax_lin_ess._numerics.truncated import FAR, NO_DENSITY, log_between

NODES = 24
"""Enough for half of a normal density in one panel."""

MOST_PANELS = 48
"""Enough to follow two cliffs a millionth of the range wide."""

TOLERANCE = {"float32": 2e-5, "float64": 2e-8}
"""Of the highest Legendre coefficients. The rule is exact to twice their degree, so on a smooth
function its error is about their square."""


class Box(NamedTuple):
    """`low <= y <= high`, `y ~ N(0, correlation)`. A missing limit is `FAR` away."""

    low: Array
    high: Array
    correlation: Array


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


def log_quadrature(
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
        table = where(slots == old.used, new[:, 1:], old.table)
        table = where(slots == worst, new[:, :1], table)
        largest, error = table[2:].max(1)
        tolerance = TOLERANCE[dtype.name] + MARGIN * epsilon(low) * abs(largest)
        unfinished = (error - largest > jnp.log(tolerance)) & (old.used < MOST_PANELS - 1)
        return _Panels(old.used + 1, table, unfinished)

    whole = jnp.stack([(low + high) / 2, (high - low) / 2, -np.inf, np.inf])
    table = where(slots == 0, whole[:, None], -np.inf)
    first = _Panels(jnp.int32(1), table, jnp.ones((), bool))
    return jax.nn.logsumexp(while_loop(lambda panels: panels.unfinished, halve, first).table[2])


MOST_DIMENSIONS = 3

REACH = {"float32": 6.5, "float64": 8.0}
"""Standard deviations from the mode, past which no mass is left to that type's tolerance."""

LOST = 1e-3
"""A derivative is a ratio of probabilities, with the rounding of their logarithms. Where that is
over this, the derivative of the density at the mode is the more accurate."""


def _residual_unit(rho: jax.Array) -> jax.Array:
    """One over the standard deviation that a correlation leaves."""
    variance = (1 - rho) * (1 + rho)
    return rsqrt(where(variance > 0, variance, epsilon(rho) / FEW_ROUNDINGS))


def _reordered(box: Box, order: np.ndarray) -> Box:
    """By products, which XLA need not compile."""
    picks = np.eye(len(box.low), dtype=box.low.dtype)[order]
    return Box(picks @ box.low, picks @ box.high, picks @ box.correlation @ picks.mT)


@jax.jit
def _given_first(box: Box, x: jax.Array) -> Box:
    rho = box.correlation[0, 1:]
    unit = _residual_unit(rho)
    partial = (box.correlation[1:, 1:] - jnp.outer(rho, rho)) * jnp.outer(unit, unit)
    partial = where(abs(partial) < 1, partial, jnp.sign(partial))
    low, high = (
        where(abs(end) < FAR, (end - rho * x) * unit, end) for end in (box.low[1:], box.high[1:])
    )
    return Box(low, high, partial)


def _mode(box: Box) -> list[jax.Array]:
    """Each variable's distance from its mean given the earlier ones, in standard deviations."""
    n, rho, free = len(box.low), box.correlation, jnp.zeros_like(box.low[0])
    if n > 1:  # where the first variable would be, were it free
        others = _mode(Box(box.low[1:], box.high[1:], rho[1:, 1:]))
        free = rho[0, 1] * others[0]
        if n > 2:
            free += (rho[0, 2] - rho[0, 1] * rho[1, 2]) * _residual_unit(rho[1, 2]) * others[1]
    x = where(free < box.low[0], box.low[0], where(free > box.high[0], box.high[0], free))
    return [x, *_mode(_given_first(box, x))] if n > 1 else [x]


@jax.jit
def _integrated(box: Box) -> jax.Array:
    if len(box.low) == 1:
        return log_between(stage(box.low[0]), stage(box.high[0]))
    peak, reach = _mode(box)[0], REACH[box.low.dtype.name]

    def log_f(t: jax.Array) -> jax.Array:
        return _integrated(_given_first(box, peak + t)) - t * (peak + t / 2)

    low, high = jnp.maximum(box.low[0] - peak, -reach), jnp.minimum(box.high[0] - peak, reach)
    return log_quadrature(log_f, low, high) - peak**2 / 2 - LOG_ROOT_TWO_PI


@jax.custom_jvp
def _log_probability(box: Box) -> jax.Array:
    return _integrated(box)


def log_small_box(box: Box) -> jax.Array:
    return _log_probability(box) if len(box.low) > 1 else log_between(box.low[0], box.high[0])


def _density_on_boundary(box: Box, depth: int, log_total: jax.Array) -> jax.Array:
    """Of the first `depth` variables at each choice of their bounds, signed, over the total."""

    def at(x: jax.Array, side: jax.Array) -> jax.Array:
        present = x**2 < NO_DENSITY**2 - 2 * jax.lax.stop_gradient(log_total)
        x = where(present, x, 0)
        rest, share = _given_first(box, x), log_total + x**2 / 2 + LOG_ROOT_TWO_PI
        if depth > 1:
            share -= jnp.log(_residual_unit(box.correlation[0, 1]))
            density = _density_on_boundary(rest, depth - 1, where(present, share, 0)).sum()
        else:
            exponent = (log_small_box(rest) if rest.low.size else 0) - share
            density = jnp.exp(where(present & (exponent < 2 * NO_DENSITY), exponent, 0))
        return where(present, side * density, 0)

    return jax.vmap(at)(jnp.stack([box.low[0], box.high[0]]), jnp.array([-1, 1], box.low.dtype))


@_log_probability.defjvp
@own_arithmetic
def _log_probability_jvp(primals: tuple[Box], tangents: tuple[Box]) -> tuple[jax.Array, jax.Array]:
    (box,), (change,), n = primals, tangents, len(primals[0].low)
    value = _log_probability(box)
    lost = epsilon(value) * abs(value) > LOST

    def densities(depth: int) -> tuple[np.ndarray, jax.Array]:
        firsts = itertools.combinations(range(n), depth)
        orders = np.array([[*first, *sorted({*range(n)} - {*first})] for first in firsts])
        each = functools.partial(_density_on_boundary, depth=depth, log_total=where(lost, 0, value))
        return orders, jax.vmap(each)(_reordered(box, orders))

    (_, sides), (pairs, edges) = densities(1), densities(2)
    exact = sides[:, 0] @ change.low + sides[:, 1] @ change.high
    picks = np.eye(n, dtype=value.dtype)[pairs]
    exact += ((picks[:, 0].T * edges.sum(1)) @ picks[:, 1] * change.correlation).sum()
    at_mode = jax.jvp(lambda box: -sum(z**2 for z in _mode(box)) / 2, primals, tangents)[1]
    return value, where(lost, at_mode, exact)
