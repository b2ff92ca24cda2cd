"""The probability of a box of up to three standard normals, without random numbers.

The first variable is integrated against the probability of the others given it, which is a box of
one variable fewer. `plackett.py` gives the result its derivatives.
"""

from typing import NamedTuple

import jax
import numpy as np

from jax_lin_ess._tuned.fusion import stage
from jax_lin_ess.formulas.arrays import Array, epsilon, namespace
from jax_lin_ess.formulas.loops import iterate
from jax_lin_ess.formulas.truncated import FAR, LOG_ROOT_TWO_PI, log_mass, rough_log_mass
from jax_lin_ess.probability.adaptive import NODES, log_integral
from jax_lin_ess.probability.control import map_chunks
from jax_lin_ess.probability.lattice import DRAWS_AT_ONCE

MOST_VARIABLES = 3


class SmallBox(NamedTuple):
    """`low[i] <= x_i <= high[i]`, with `FAR` for a missing limit. Each array may hold a batch."""

    low: tuple[Array, ...]
    high: tuple[Array, ...]
    rho: tuple[Array, ...]  # the correlations: of 0 and 1, of 0 and 2, and of 1 and 2


def residual_sd(rho: Array) -> Array:
    """Of one variable given another. It is never zero, so that it can be divided by."""
    return namespace(rho).sqrt(namespace(rho).maximum((1 - rho) * (1 + rho), epsilon(rho) / 8))


def given_first(box: SmallBox, x: Array) -> SmallBox:
    """The box of the other variables, standardised, where the first has the value `x`."""
    xp, with_first = namespace(box), box.rho[: len(box.low) - 1]
    units = [1 / residual_sd(rho) for rho in with_first]

    def moved(ends: tuple[Array, ...]) -> tuple[Array, ...]:
        each = zip(ends[1:], with_first, units, strict=True)
        return tuple(
            xp.where(xp.abs(end) < FAR, (end - rho * x) * unit, end) for end, rho, unit in each
        )

    partial = [(rho - with_first[0] * with_first[1]) * units[0] * units[1] for rho in box.rho[2:]]
    return SmallBox(moved(box.low), moved(box.high), tuple(rho.clip(-1, 1) for rho in partial))


def _mode_of_first(box: SmallBox) -> Array:
    """Where the first variable would be at the mode if it had no limits, or the nearest limit."""
    others = multipliers(SmallBox(box.low[1:], box.high[1:], box.rho[2:]))
    free = sum(rho * multiplier for rho, multiplier in zip(box.rho, others, strict=False))
    return namespace(box).clip(free + 0 * box.low[0], box.low[0], box.high[0])


def multipliers(box: SmallBox) -> list[Array]:
    """Lagrange's multipliers at the mode of the box, which are the precision times that mode."""
    if not box.low:
        return []
    x = _mode_of_first(box)
    given = zip(box.rho, multipliers(given_first(box, x)), strict=False)
    others = [multiplier / residual_sd(rho) for rho, multiplier in given]
    return [x - sum(rho * other for rho, other in zip(box.rho, others, strict=False)), *others]


def _integrate(box: SmallBox) -> Array:
    if len(box.low) == 1:
        return rough_log_mass(stage(box.low[0]), stage(box.high[0]))
    xp, mode = namespace(box), stage(_mode_of_first(box))
    at_nodes, centre = jax.tree.map(lambda leaf: leaf[..., None], (box, mode))

    def log_f(t: Array) -> Array:
        """At `mode + t`, and relative to the normal density at the mode."""
        return _integrate(given_first(at_nodes, centre + t)) - t * (centre + t / 2)

    reach = 6.5 if mode.dtype == np.float32 else 8.0  # no mass is left beyond it
    low, high = xp.maximum(box.low[0] - mode, -reach), xp.minimum(box.high[0] - mode, reach)
    return log_integral(log_f, low, high) - mode**2 / 2 - LOG_ROOT_TWO_PI


def rare(like: Array) -> float:
    """The complement is integrated if the limits' own chances add up to less than this."""
    return 1e-2 if like.dtype == np.float32 else 1e-5


def _part(box: SmallBox, part: Array) -> SmallBox:
    """Part 0 is the box. In part `1 + 2 i`, variable `i` is the first one outside, and is below its
    interval. In part `2 + 2 i` it is above. Together the others make up the complement."""
    xp, low, high = namespace(box), [], []
    for i, (own_low, own_high) in enumerate(zip(box.low, box.high, strict=True)):
        is_inside = (part == 0) | (part > 2 + 2 * i)
        low.append(xp.where(is_inside, own_low, xp.where(part == 2 + 2 * i, own_high, -FAR)))
        high.append(xp.where(is_inside, own_high, xp.where(part == 1 + 2 * i, own_low, FAR)))
    return SmallBox(tuple(low), tuple(high), box.rho)


def _near_one_by_complement(box: SmallBox) -> Array:
    """A probability near one has its digits only if the chance of leaving is what is integrated."""
    xp, zeros = namespace(box), 0 * box.low[0]
    most_leaving = -sum(map(log_mass, box.low, box.high))
    is_rare = xp.asarray(most_leaving < rare(zeros))
    num_parts = xp.where(is_rare.any(), 1 + 2 * len(box.low), 1)

    def add_part(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        part, inside, outside = state
        each = _part(box, part)
        value = _integrate(each)
        is_empty = xp.stack([low >= high for low, high in zip(*each[:2], strict=True)]).any(0)
        chance = xp.where(is_empty | (part == 0) | ~is_rare, 0, xp.exp(value))
        return part + 1, xp.where(part == 0, value, inside), outside + chance

    first = xp.zeros((), np.int32), zeros, zeros
    _, inside, outside = iterate(lambda state: state[0] < num_parts, add_part, first, limit=7)
    return xp.where(is_rare, xp.log1p(-outside), inside)


def log_value(box: SmallBox, keeps_p_values: bool) -> Array:
    """The log probability of two or three variables. `box` must have no tangents.

    With `keeps_p_values`, a result near zero has its relative accuracy.
    """
    xp, shape = namespace(box), np.broadcast_shapes(*(leaf.shape for leaf in jax.tree.leaves(box)))
    flat = jax.tree.map(lambda leaf: xp.broadcast_to(leaf, shape).ravel(), box)
    size = max(DRAWS_AT_ONCE // (2 * NODES) ** (len(box.low) - 1), 1)
    integrate = _near_one_by_complement if keeps_p_values else _integrate
    return map_chunks(integrate, flat, size).reshape(shape)
