"""The derivatives of the probability `P` of a small box (Plackett, 1954).

Adaptive quadrature cannot be differentiated in reverse, and need not be. With `phi` for normal
densities and `P(. | .)` for the probability of the other variables' limits,

    dP / d high_i = phi(high_i) P(. | x_i = high_i),

and likewise with a minus sign for `low_i`. The normal density solves `d phi / d rho_ij =
d^2 phi / dx_i dx_j`, so

    dP / d rho_ij = sum over the four corners (s, t) of +- phi(s, t) P(. | x_i = s, x_j = t).

Those are boxes of fewer variables, whose derivatives come from the same rule.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.formulas.arrays import Array, epsilon, namespace
from jax_lin_ess.formulas.smooth import constant
from jax_lin_ess.formulas.truncated import LOG_ROOT_TWO_PI, log_mass
from jax_lin_ess.probability.quadrature import (
    SmallBox,
    given_first,
    log_value,
    multipliers,
    residual_sd,
)

NEGLIGIBLE_LOG = 750
"""A density that is smaller than the probability by this in its logarithm has underflowed."""

LOST = 1e-3
"""A slope of `log P` is a ratio of probabilities, and has the rounding of their logarithms. Where
that is over this, the slope of the log density at the mode is more accurate."""


def _each_first(box: SmallBox) -> SmallBox:
    """On a new last axis, the box with each variable first in turn, and the next one second."""
    n = len(box.low)

    def turned(arrays: tuple[Array, ...], by: int) -> jax.Array:
        in_turn = (arrays[(i + by) % len(arrays)] for i in range(n))
        return jnp.stack(jnp.broadcast_arrays(*in_turn), -1)

    low, high = (tuple(turned(ends, by) for by in range(n)) for ends in (box.low, box.high))
    with_next = box.rho[0], *box.rho[:0:-1]
    return SmallBox(low, high, tuple(turned(with_next, by) for by in (0, 2, 1)[: len(box.rho)]))


def _at_ends(box: SmallBox, log_total: Array) -> tuple[SmallBox, jax.Array, jax.Array]:
    """Put the first variable at its lower and its upper limit, on a new first axis.

    Returns the box of the rest, whether there is any density, and `log(phi(limit) / total)`.
    """
    ends = jnp.stack(jnp.broadcast_arrays(box.low[0], box.high[0]))
    is_present = ends**2 / 2 < NEGLIGIBLE_LOG - constant(log_total)
    x = jnp.where(is_present, ends, 0)
    return given_first(box, x), is_present, -(x**2) / 2 - LOG_ROOT_TWO_PI - log_total


def _ratio(log_ratio: Array, is_present: Array) -> jax.Array:
    is_present = is_present & (log_ratio < 80)  # which rounding may have spoilt
    return jnp.where(is_present, jnp.exp(jnp.where(is_present, log_ratio, 0)), 0)


def _is_lost(value: Array) -> Array:
    return ~(epsilon(value) * jnp.abs(value) < LOST)[..., None]


def _sides(box: SmallBox, value: Array) -> tuple[SmallBox, jax.Array, jax.Array]:
    """`_at_ends` for each variable in turn."""
    return _at_ends(_each_first(box), jnp.where(_is_lost(value), 0, value[..., None]))


def _slopes(box: SmallBox, value: Array, side_values: Array | None) -> SmallBox:
    """The gradient of `value = log P`. Three variables need the values of their sides."""
    n, first_rho = len(box.low), _each_first(box).rho[0]
    rest, is_side, log_factor = _sides(box, value)
    on_sides = _with_slopes(rest, side_values, None) if n == 3 else log_mass(*rest.low, *rest.high)
    at_low, at_high = _ratio(log_factor + on_sides, is_side)

    last, is_corner, log_factor = _at_ends(rest, jnp.log(residual_sd(first_rho)) - log_factor)
    on_corners = log_mass(*last.low, *last.high) if n == 3 else 0
    corners = _ratio(log_factor + on_corners, is_corner & is_side)
    with_next = corners[0, 0] - corners[0, 1] - corners[1, 0] + corners[1, 1]

    at_mode, is_lost = jnp.stack(jnp.broadcast_arrays(*multipliers(box)), -1), _is_lost(value)
    by_low = jnp.where(is_lost, -jnp.maximum(at_mode, 0), -at_low)
    by_high = jnp.where(is_lost, jnp.maximum(-at_mode, 0), at_high)
    with_next = jnp.where(is_lost, at_mode * jnp.roll(at_mode, -1, -1), with_next)
    by_rho = tuple(with_next[..., i] for i in (0, 2, 1)[: len(box.rho)])
    return SmallBox(jnp.unstack(by_low, axis=-1), jnp.unstack(by_high, axis=-1), by_rho)


def _inner_product(first: SmallBox, second: SmallBox) -> jax.Array:
    return jax.tree.reduce(jnp.add, jax.tree.map(jnp.multiply, first, second))


@jax.custom_jvp
def _with_slopes(box: SmallBox, value: Array, side_values: Array | None) -> Array:
    """`value`, as a function of the box.

    The term that is added is zero. It has the first derivative, for where JAX drops the rule below.
    """
    change = jax.tree.map(jnp.subtract, box, constant(box))
    return value + _inner_product(_slopes(constant(box), value, side_values), change)


@_with_slopes.defjvp
def _with_slopes_jvp(
    primals: tuple[SmallBox, Array, Array | None], tangents: tuple[SmallBox, Array, Array | None]
) -> tuple[Array, Array]:
    box, value = primals[0], _with_slopes(*primals)
    return value, _inner_product(_slopes(box, value, primals[2]), tangents[0])


def log_small_box(box: SmallBox) -> Array:
    """The log probability, with its derivatives."""
    if len(box.low) == 1:
        return log_mass(*box.low, *box.high)
    value, side_values = log_value(constant(box), keeps_p_values=True), None
    if namespace(box) is np:
        return value
    if len(box.low) == 3:
        side_values = log_value(_sides(constant(box), value)[0], keeps_p_values=False)
    return _with_slopes(box, value, side_values)
