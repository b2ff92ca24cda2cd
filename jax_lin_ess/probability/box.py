"""Boxes under a normal with zero means and unit variances: by quadrature, or as polytopes."""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, epsilon, jit, namespace, reciprocal, where
from jax_lin_ess._numerics.autodiff import with_value
from jax_lin_ess._numerics.fusion import stage
from jax_lin_ess._numerics.linalg import (
    cholesky,
    diagonal,
    identity,
    inverse_lower,
    inverse_root,
    inverse_root_of_identity,
    jitter_for,
    matvec,
    norm,
)
from jax_lin_ess._numerics.special import upper_tail
from jax_lin_ess._numerics.tasks import Tasks, run_tasks
from jax_lin_ess._numerics.tracing import fetched, is_concrete, surely, without_tangents
from jax_lin_ess._numerics.truncated import FAR, NO_DENSITY, log_between, nearest
from jax_lin_ess.probability.integral import Batch, Limits, log_probabilities
from jax_lin_ess.probability.lattice import Mean
from jax_lin_ess.probability.near_one import blended, bounds_of_part, depths_of, with_rounding
from jax_lin_ess.probability.offsets import Offsets
from jax_lin_ess.probability.polytope import Polytope, appended, last_axis, outward
from jax_lin_ess.probability.quadrature import (
    MOST_DIMENSIONS,
    NODES,
    TOLERANCE,
    SmallBox,
    log_small_box,
)
from jax_lin_ess.probability.sequential import Integrand, Method
from jax_lin_ess.probability.sites import Sites

LEAST_WIDTH = 8
"""In roundings of its ends. A thinner interval is widened, and its probability scaled back."""

RARE = {"float32": 1e-2, "float64": 1e-5}
"""Quadrature takes the complement if the limits' own chances add up to less."""

INDEPENDENT = 0.2
"""Variables are plainly independent if the earlier ones leave each this standard deviation."""

SINGULAR = 8
"""A variance of so many roundings, given other variables, is zero."""


class Box(NamedTuple):
    """`low <= y <= high`, `y ~ N(0, correlation)`. A missing limit is `FAR` away."""

    low: Array
    high: Array
    correlation: Array


def _thinnest(like: Array) -> float:
    """In standard deviations. A thinner side is always widened, or its square would underflow."""
    return epsilon(like) ** 2


def box_of(offsets: Offsets, correlation: Array) -> tuple[Box, Array, Array]:
    """For `offsets` in standard deviations: the box, the widths of its sides, and what to add to
    its log probability, since a width that may have underflowed is replaced by a larger one."""
    low, high, width = (
        where(abs(a.value) < FAR, a.value, where(a.value > 0, FAR, np.array(-FAR, a.value.dtype)))
        for a in offsets
    )
    least = _thinnest(width) / 2
    raised = width < least
    log_ratios = where(raised, offsets.width.logarithm() - math.log(least), 0)
    return Box(low, high, correlation), where(raised, least, width), log_ratios.sum(-1)


def at_least(box: Box, width: Array, least: Array | float) -> tuple[Box, Array, Array]:
    """`box` with no side thinner than `least`, nor than its ends resolve. Also the new widths, and
    the log of the ratio of the old volume to the new."""
    xp, place = namespace(width), nearest(box.low, box.high)
    least = xp.maximum(least, LEAST_WIDTH * epsilon(width) * abs(place))
    thin, middle = width < least, (box.low + box.high) / 2
    low = where(thin, middle - least / 2, box.low)
    high = where(thin, middle + least / 2, box.high)
    wider = without_tangents(high - low)
    ratio = where(thin, width, 1) / where(thin, wider, 1)
    return box._replace(low=low, high=high), where(thin, wider, width), xp.log(ratio).sum(-1)


def _widened(box: Box, width: Array) -> tuple[Box, Array, Array]:
    """`box` with no hair-thin side, its widths, and what to add to its log probability.

    Across a thin side the density is flat, so the probability is proportional to the `width`.
    Differences across it would cancel.
    """
    xp, place = namespace(width), nearest(box.low, box.high)
    whitener = inverse_root(without_tangents(box.correlation))
    distance = norm(matvec(whitener, place))[..., None]
    least = epsilon(width) ** 0.25 / (norm(whitener.mT) * (1 + distance))
    return at_least(box, width, xp.fmax(least, _thinnest(width)))


def _is_impossible(boxes: Box) -> Array:
    """Whether a combination of up to three variables that is surely zero cannot be so in the
    box."""
    low, high, rho = without_tangents(boxes)
    xp, n = namespace(low), low.shape[-1]
    first, second = np.triu_indices(n, 1)
    eye = np.eye(n, dtype=low.dtype)
    weights = eye[first] - rho[:, first, second, None] * eye[second]
    if n == MOST_DIMENSIONS:  # the residual of each variable on the other two
        cofactors = xp.cross(xp.roll(rho, -1, 1), xp.roll(rho, -2, 1))
        size = abs(cofactors).max(-1, keepdims=True)
        weights = xp.concatenate(
            [weights, cofactors * reciprocal(size, size > epsilon(low) ** 0.5)], 1
        )
    certain = ((weights @ rho * weights).sum(-1) <= SINGULAR / 2 * epsilon(low)) & weights.any(-1)
    weights = where(abs(weights) > epsilon(low) ** 0.5, weights, 0)
    ends = weights * low[:, None], weights * high[:, None]
    return (certain & ((xp.minimum(*ends).sum(-1) >= 0) | (xp.maximum(*ends).sum(-1) <= 0))).any(-1)


def _of_part(given: tuple[Array, Array], part: Array) -> Array:
    ends = stage(bounds_of_part(given[0], part)[0] * np.array([-1, 1], given[0].dtype))
    return log_small_box(SmallBox(tuple(ends), tuple(given[1])))[None]


@jit
def _quadrature(boxes: Box, wanted: jax.Array) -> jax.Array:
    n, parts = boxes.low.shape[1], wanted.shape[1]
    rho = jnp.stack([boxes.correlation[:, i, j] for i, j in itertools.combinations(range(n), 2)], 1)
    given = jnp.stack([-boxes.low, boxes.high], -1), rho
    return run_tasks(Tasks(_of_part, 1, parts, (2 * NODES) ** (n - 1)), given, wanted)[..., 0]


def _by_quadrature(boxes: Box, widths: Array) -> Mean:
    xp, (boxes, _, log_thinness) = namespace(widths), _widened(boxes, widths)
    if widths.shape[1] == 1:
        value = log_between(boxes.low[:, 0], boxes.high[:, 0]) + log_thinness
        return with_rounding(Mean(value, xp.zeros_like(value), xp.ones_like(value)))
    depths = without_tangents(depths_of(boxes.low, boxes.high))
    rare = upper_tail(depths).sum(1, keepdims=True) < RARE[widths.dtype.name]
    counted = rare & (depths < NO_DENSITY)
    logs = _quadrature(boxes, xp.concatenate([~rare, counted], 1))
    logs = logs if xp is jnp else fetched(logs)
    found = Mean(logs, xp.full_like(logs, TOLERANCE[logs.dtype.name] / 10), xp.ones_like(logs))
    inside, outside = (
        jax.tree.map(lambda leaf, at=at: leaf[:, at], found) for at in (0, slice(1, None))
    )
    value, error, _ = blended(inside, outside, counted, rare[:, 0].astype(logs.dtype))
    return with_rounding(
        Mean(value + log_thinness, error, (~_is_impossible(boxes)).astype(logs.dtype))
    )


def _least_spread(correlation: Array) -> Array:
    """Of the variables given the earlier ones. NaN unless `correlation` is definite."""
    root = cholesky(without_tangents(correlation))
    return diagonal(root).min(-1)


def is_regular(correlation: Array) -> bool:
    return surely(_least_spread(correlation) > INDEPENDENT)


def _root(correlation: Array) -> tuple[Array, Array, Array]:
    """A root, whether its rows are plainly independent, and whether they are dependent. It is NaN
    unless `correlation` is semi-definite, and a column that only rounding has made is zero."""
    fixed, eye = without_tangents(correlation), identity(correlation)
    least = _least_spread(fixed)
    jitter = ((least != least) | (least == 0)).astype(least.dtype)[..., None, None] * jitter_for(
        fixed
    )
    root = cholesky(fixed + jitter * eye)
    noise = (root**2).max(-2, keepdims=True) < SINGULAR * (jitter + epsilon(fixed))
    kept = where(noise, 0, root)
    if not is_concrete(correlation):
        # The Cholesky factor has no derivative at a zero pivot. This root has.
        whitener = where(noise.mT, 0, inverse_lower(kept + noise * eye))
        forces = correlation @ whitener.mT
        turn = inverse_root_of_identity(with_value(whitener @ forces, eye))
        kept = with_value(with_value(forces, kept) @ turn.mT, kept)
    return kept, least > INDEPENDENT, noise.any((-1, -2))


def as_batch(boxes: Box, widths: Array) -> Batch:
    """The boxes as polytopes."""
    xp, (count, n) = namespace(widths), widths.shape
    root, *flags = _root(boxes.correlation)
    # Measured from the nearest limit, a thin interval keeps the digits of its width.
    place, ends = nearest(boxes.low, boxes.high), xp.stack([-boxes.low, boxes.high], -1)
    bounds = without_tangents(ends) - outward(place)
    bounds = where(
        (bounds[..., ::-1] == 0) & (bounds != 0), without_tangents(widths)[..., None], bounds
    )
    rows = appended(xp.broadcast_to(root, (count, n, n)), -place)
    energy = xp.broadcast_to(np.diag(1 - last_axis(rows)), (count, n + 1, n + 1))
    polytope = Polytope(energy, rows, where(ends < FAR, with_value(ends, bounds), FAR))
    integrand = Integrand(
        polytope,
        Sites(*[xp.zeros_like(place)] * 2),
        *(xp.broadcast_to(flag, (count,)) for flag in flags),
    )
    return Batch(integrand, rows, xp.zeros(count, rows.dtype))


def log_boxes(method: Method, boxes: Box, widths: Array, key: Array, limits: Limits | None) -> Mean:
    """Along the first axis, which the correlation may lack. `widths` are `high - low`, to more
    digits than those have. The efficiency is zero if the probability is."""
    xp, (count, n) = namespace(widths), widths.shape
    if n <= MOST_DIMENSIONS:
        each = xp.broadcast_to(boxes.correlation, (count, n, n))
        return _by_quadrature(boxes._replace(correlation=each), widths)
    if not method.thin:
        return log_probabilities(method, as_batch(boxes, widths), key, limits)
    boxes, widths, log_thinness = _widened(boxes, widths)
    found = log_probabilities(method, as_batch(boxes, widths), key, limits)
    return found._replace(log_value=found.log_value + log_thinness)
