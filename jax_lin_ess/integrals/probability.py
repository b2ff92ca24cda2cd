"""The log probabilities of boxes or polytopes, by whichever integrator suits them.

Points inside a box that is seldom left would never see it left. There the chance of leaving is
computed instead: the sum, over the bounds, of the chance that this is the last one broken.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.integrals.batch import Integrator, integrate_each
from jax_lin_ess.integrals.box import Box, log_tail, widened
from jax_lin_ess.integrals.inside import chance_inside
from jax_lin_ess.integrals.small import MOST_DIMENSIONS, log_small_box
from jax_lin_ess.integrals.union import chance_beyond
from jax_lin_ess.integrals.weights import Mean
from jax_lin_ess.numerics.arrays import Array, epsilon, namespace, own_arithmetic
from jax_lin_ess.numerics.interval import NO_DENSITY, log_between
from jax_lin_ess.numerics.linalg import cholesky
from jax_lin_ess.numerics.quadrature import NODES, TOLERANCE
from jax_lin_ess.numerics.tracing import without_tangents
from jax_lin_ess.numerics.truncated import FAR

SELDOM = 0.1
"""If the chances of breaking each bound add up to less, the chance of leaving is what is estimated.
Up to twice this the two estimates are blended, so that the value has no step."""

RARE = {"float32": 1e-2, "float64": 1e-5}
"""The same for quadrature, which is accurate enough to go further."""

MOST_PARTS = 32
"""Each part has a fit of its own, at a cubic cost. More bounds are sampled as one union."""

DRAWS_A_BOUND, ENOUGH_DRAWS = 1024, 2**15
"""The least effort for that union, which keeps its chance within 2%."""

ROUNDINGS = 8
"""Of the value, which are added to its error."""


def _part(box: Box, part: Array) -> Box:
    """Part 0 is the box. The others start with the broken variable, and free those before it."""
    xp = namespace(box.low)
    n, upper, index = len(box.low), part & 1 == 0, np.arange(len(box.low), dtype=np.int32)
    first = xp.maximum(part - 1, 0) >> 1
    free = first + index >= n
    turn = (index == xp.where(free, index - n, index)[:, None] + first).astype(box.low.dtype)
    low, high, broken = turn @ box.low, turn @ box.high, (part > 0) & (index == 0)
    return Box(
        xp.where(broken & upper, high, xp.where(broken | free, -FAR, low)),
        xp.where(broken & ~upper, low, xp.where(broken | free, FAR, high)),
        turn @ box.correlation @ turn.T,
    )


@jax.jit
@own_arithmetic
def _by_quadrature(box: Box, part: Array, words: Array) -> Mean:
    value = log_small_box(_part(box, part))
    return Mean(value, jnp.full_like(value, TOLERANCE[value.dtype.name] / 10), jnp.ones_like(value))


def _by_draws(num_draws: int, box: Box, part: Array, words: Array) -> Mean:
    return chance_inside(box if box.extra else _part(box, part), words, num_draws)


def _as_union(num_draws: int, box: Box, part: Array, words: Array) -> Mean:
    normals = box.intervals().rows @ cholesky(box.correlation)
    normals = namespace(words).stack([-normals, normals], 1).reshape(-1, len(box.low))
    return chance_beyond(normals, box.depths(), words, num_draws)


def _fading(t: Array) -> Array:
    """From one at zero to zero at one, with three continuous derivatives."""
    xp = namespace(t)
    t = xp.where(t > 0, xp.where(t < 1, t, 1), 0)
    return 1 - t**4 * (35 - t * (84 - t * (70 - 20 * t)))


def _blended(boxes: Box, words: Array, num_draws: int) -> Mean:
    xp = namespace(boxes.low)
    n, depths = boxes.low.shape[1], boxes.depths()
    bound, exact = xp.exp(log_tail(depths)).sum(1), n <= MOST_DIMENSIONS and not boxes.extra
    integrator: Integrator
    if exact:
        share = (bound < RARE[bound.dtype.name]).astype(bound.dtype)
        integrator, points = _by_quadrature, (2 * NODES) ** (n - 1)
    else:
        share = _fading(bound / SELDOM - 1)
        integrator, points = functools.partial(_by_draws, num_draws), num_draws
    whole, parts = share[:, None] < 1, (share[:, None] > 0) & (depths < NO_DENSITY)
    if boxes.extra or 2 * n > MOST_PARTS:
        parts = parts.any(1, keepdims=True)
        effort = max(num_draws, min(DRAWS_A_BOUND * depths.shape[1], ENOUGH_DRAWS))
        inside = integrate_each(integrator, points, boxes, whole, words)
        outside = integrate_each(functools.partial(_as_union, effort), effort, boxes, parts, ~words)
    else:
        inside = integrate_each(integrator, points, boxes, xp.hstack([whole, parts]), words)
        outside = jax.tree.map(lambda leaf: leaf[:, 1:], inside)
    chances = xp.where(parts, xp.exp(outside.log_value), 0)
    value = (1 - share) * inside.log_value[:, 0] + share * xp.log1p(-chances.sum(1))
    spread = without_tangents(chances * outside.error)
    most = spread.max(1, keepdims=True) + xp.finfo(spread.dtype).tiny
    spread = xp.linalg.norm(spread / most, axis=1) * most[:, 0] / (1 - chances.sum(1))
    error = xp.hypot((1 - share) * inside.error[:, 0], share * spread)
    efficiency = xp.where(whole, inside.efficiency[:, :1], 1)[:, 0]
    return Mean(xp.where(value > 0, 0, value), error, efficiency)


def log_probabilities(boxes: Box, widths: Array, words: Array, num_draws: int) -> Mean:
    """Along the first axis. `widths` are `high - low`, to more digits than those have."""
    xp = namespace(widths)
    boxes, log_thinness = widened(boxes, widths)
    if widths.shape[1] == 1 and not boxes.extra:
        value = log_between(boxes.low[:, 0], boxes.high[:, 0])
        found = Mean(value, xp.zeros_like(value), xp.ones_like(value))
    else:
        found = _blended(boxes, words, num_draws)
    value = found.log_value + log_thinness
    error = found.error + ROUNDINGS * epsilon(value) * abs(value)
    return Mean(value, *without_tangents((error, found.efficiency)))
