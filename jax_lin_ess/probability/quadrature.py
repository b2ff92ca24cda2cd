"""Boxes of one to three dimensions, by adaptive quadrature in logarithms.

The value integrates the first variable against the probability of the others given it. The panel
with the largest error is halved until the errors are small. Lobatto's nodes include a panel's ends,
and a log-concave function has one peak, so nothing can hide between them.

The derivative is Plackett's (1954). In a bound it is the density on that side, and in a correlation
the density on the edges that the two variables share. Each is a box of fewer dimensions.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from jax_lin_ess._numerics.arrays import (
    FEW_ROUNDINGS,
    MARGIN,
    epsilon,
    own_arithmetic,
    rsqrt,
    where,
)
from jax_lin_ess._numerics.fusion import stage
from jax_lin_ess._numerics.loops import anywhere, while_loop
from jax_lin_ess._numerics.special import LOG_ROOT_TWO_PI
from jax_lin_ess._numerics.truncated import FAR, NO_DENSITY, log_between

NODES = 24
"""Enough for half of a normal density in one panel."""

MOST_PANELS = 48
"""Enough to follow two cliffs a millionth of the range wide."""

TOLERANCE = {"float32": 2e-5, "float64": 2e-8}
"""Of the highest Legendre coefficients. The rule is exact to twice their degree, so on a smooth
function its error is about their square."""


class SmallBox(NamedTuple):
    """Of standard normals. The arrays may have more axes, on the right, for many boxes."""

    ends: tuple[jax.Array, ...]  # of each variable, low and high; a missing one is `FAR` away
    rho: tuple[jax.Array, ...]  # the correlations above the diagonal, row by row


class _Panels(NamedTuple):
    used: jax.Array
    table: jax.Array  # (..., 4, MOST_PANELS): middle, half-width, log integral, log error
    greatest: jax.Array  # (..., 2), the panels of the greatest integral and of the greatest error
    picked: jax.Array  # (..., 4, 2), their columns


@functools.cache
def _rule() -> tuple[np.ndarray, np.ndarray]:
    """Nodes, and the columns that give the integral and the two highest coefficients."""
    nodes = np.r_[-1, legendre.Legendre.basis(NODES - 1).deriv().roots().real, 1]
    coefficients = np.linalg.inv(legendre.legvander(nodes, NODES - 1))
    return nodes, coefficients[[0, -2, -1]].T * [2, 1, 1]


def log_quadrature(
    log_f: Callable[[jax.Array], jax.Array], low: jax.Array, high: jax.Array
) -> jax.Array:
    """Of `exp(log_f)` from each `low` to its `high`. `log_f` gets one more axis, for the nodes.
    There is no derivative."""
    dtype, slots = low.dtype, np.arange(MOST_PANELS, dtype=np.int32)
    nodes, columns = (array.astype(dtype) for array in _rule())
    sides, pooled = np.array([-1, 1], dtype), np.array([[1, 0, 0], [0, 1, 1]], dtype)

    def unfinished(panels: _Panels) -> jax.Array:
        largest, error = panels.picked[..., 2, 0], panels.picked[..., 3, 1]
        tolerance = TOLERANCE[dtype.name] + MARGIN * epsilon(low) * abs(largest)
        return (panels.used == 1) | (jnp.exp(error - largest) > tolerance)

    def halve(old: _Panels) -> _Panels:
        middle, half = old.picked[..., 0, 1:], old.picked[..., 1, 1:] / 2
        values = stage(log_f(middle + half * (sides[:, None] + nodes).ravel()))
        values = values.reshape(*low.shape, 2, NODES)
        peaks = values.max(-1, keepdims=True)
        sums = abs(jnp.exp(values - peaks) @ columns) @ pooled.T
        places = jnp.stack([middle + half * sides, half + 0 * sides], -2)
        new = jnp.concatenate([places, (jnp.log(sums * half[..., None]) + peaks).mT], -2)
        busy = unfinished(old)[..., None, None]
        table = where(busy & (slots == old.used), new[..., 1:], old.table)
        table = where(busy & (slots == old.greatest[..., None, 1:]), new[..., :1], table)
        greatest = jax.lax.argmax(table[..., 2:, :], low.ndim + 1, np.int32)
        picked = jnp.take_along_axis(table, greatest[..., None, :], -1, mode="promise_in_bounds")
        return _Panels(old.used + 1, table, greatest, picked)

    def goes_on(panels: _Panels) -> jax.Array:
        return anywhere(unfinished(panels).any()) & (panels.used < MOST_PANELS)

    whole = jnp.stack([low + high, high - low, low, low], -1)[..., None] / 2 + 0 * sides
    empty = jnp.full((*low.shape, 4, MOST_PANELS), -np.inf, dtype)
    first = _Panels(jnp.int32(1), empty, jnp.zeros((*low.shape, 2), np.int32), whole)
    _, table, _, picked = while_loop(goes_on, halve, first)
    largest = picked[..., 2, 0]
    shares = jnp.exp(table[..., 2, :] - largest[..., None]) @ np.ones(MOST_PANELS, dtype)
    return where(largest > -np.inf, largest + jnp.log(shares), largest)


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


def _given_first(box: SmallBox, x: jax.Array) -> SmallBox:
    units = [_residual_unit(rho) for rho in box.rho[: len(box.ends) - 1]]
    ends = tuple(
        where(abs(end) < FAR, (end - rho * x) * unit, end)
        for end, rho, unit in zip(box.ends[1:], box.rho, units, strict=False)
    )
    if len(ends) < 2:
        return SmallBox(ends, ())
    partial = (box.rho[2] - box.rho[0] * box.rho[1]) * (units[0] * units[1])
    return SmallBox(ends, (where(abs(partial) < 1, partial, jnp.sign(partial)),))


def _mode(box: SmallBox) -> jax.Array:
    """Of the first variable: where it would be, were it free, or else the nearest end."""
    (low, high), others = box.ends[0], SmallBox(box.ends[1:], box.rho[2:])
    free = sum(rho * pull for rho, pull in zip(box.rho, _multipliers(others), strict=False))
    return where(free < low, low, where(free > high, high, free))


def _multipliers(box: SmallBox) -> list[jax.Array]:
    """Lagrange's, which are the precision times the mode."""
    if not box.ends:
        return []
    x = _mode(box)
    given = zip(box.rho, _multipliers(_given_first(box, x)), strict=False)
    others = [_residual_unit(rho) * pull for rho, pull in given]
    return [x - sum(rho * pull for rho, pull in zip(box.rho, others, strict=False)), *others]


def _integrated(box: SmallBox) -> jax.Array:
    if len(box.ends) == 1:
        return log_between(*stage(box.ends[0]))
    peak, reach = stage(_mode(box)), REACH[box.ends[0].dtype.name]
    at_nodes, centre = jax.tree.map(lambda leaf: leaf[..., None], (box, peak))

    def log_f(t: jax.Array) -> jax.Array:
        return _integrated(_given_first(at_nodes, centre + t)) - t * (centre + t / 2)

    low, high = (
        jnp.maximum(box.ends[0][0] - peak, -reach),
        jnp.minimum(box.ends[0][1] - peak, reach),
    )
    return log_quadrature(log_f, low, high) - peak**2 / 2 - LOG_ROOT_TWO_PI


@jax.custom_jvp
def _log_probability(box: SmallBox) -> jax.Array:
    return _integrated(box)


def log_small_box(box: SmallBox) -> jax.Array:
    return _log_probability(box) if box.rho else log_between(*box.ends[0])


def _each_first(box: SmallBox) -> SmallBox:
    """On a new last axis, the box with each variable first in turn, and the next one second."""
    n = len(box.ends)

    def turned(arrays: tuple[jax.Array, ...], by: int) -> jax.Array:
        in_turn = (arrays[(i + by) % len(arrays)] for i in range(n))
        return jnp.stack(jnp.broadcast_arrays(*in_turn), -1)

    ends = tuple(turned(box.ends, by) for by in range(n))
    cycle = box.rho[0], *box.rho[:0:-1]  # of each variable with the next
    return SmallBox(ends, tuple(turned(cycle, by) for by in (0, 2, 1)[: len(box.rho)]))


def _on_sides(box: SmallBox, log_total: jax.Array) -> tuple[SmallBox, jax.Array, jax.Array]:
    """With a new first axis for the first variable's ends: the rest given each, whether it has any
    density, and the log of the total over that density."""
    present = box.ends[0] ** 2 < NO_DENSITY**2 - 2 * jax.lax.stop_gradient(log_total)
    x = where(present, box.ends[0], 0)
    rest = _given_first(box._replace(ends=tuple(end[:, None] for end in box.ends)), x)
    return rest, present, where(present, log_total + x**2 / 2 + LOG_ROOT_TWO_PI, 0)


def _signed_density(rest: SmallBox, present: jax.Array, log_total: jax.Array) -> jax.Array:
    exponent = (log_small_box(rest) if rest.ends else 0) - log_total
    density = jnp.exp(where(present & (exponent < 2 * NO_DENSITY), exponent, 0))
    return where(present, density, 0) * _signs(density)


def _signs(like: jax.Array) -> np.ndarray:
    return np.array([-1, 1], like.dtype).reshape(2, *[1] * (like.ndim - 1))


@_log_probability.defjvp
@own_arithmetic
def _log_probability_jvp(
    primals: tuple[SmallBox], tangents: tuple[SmallBox]
) -> tuple[jax.Array, jax.Array]:
    (box,), change, value = primals, _each_first(tangents[0]), _log_probability(*primals)
    turned, lost = _each_first(box), (epsilon(value) * abs(value) > LOST)[..., None]
    rest, present, log_total = _on_sides(turned, where(lost, 0, value[..., None]))
    sides = _signed_density(rest, present, log_total)
    last, both, log_total = _on_sides(rest, log_total - jnp.log(_residual_unit(turned.rho[0])))
    edges = (_signed_density(last, both & present, log_total) * _signs(sides)).sum((0, 1))

    found = _multipliers(box)
    pulls, next_pulls = (jnp.stack(found[i:] + found[:i], -1) for i in (0, 1))
    sides = where(lost, where(pulls * _signs(sides) < 0, -pulls, 0), sides)
    edges = where(lost, pulls * next_pulls, edges) * (len(box.rho) / len(box.ends))
    return value, ((sides * change.ends[0]).sum(0) + edges * change.rho[0]).sum(-1)
