"""Whether points lie in the region, up to rounding."""

import dataclasses
from typing import TypeVar

import jax
import numpy as np

from jax_lin_ess._numerics.arrays import Array, epsilon, namespace, own_arithmetic
from jax_lin_ess._numerics.linalg import norm
from jax_lin_ess._numerics.tracing import (
    cast,
    is_concrete,
    on_host_if_small,
    surely,
    without_tangents,
)
from jax_lin_ess.errors import Status
from jax_lin_ess.prepare.arguments import Numbers, as_point
from jax_lin_ess.prepare.prepared import Prepared
from jax_lin_ess.prepare.problem import FLOAT32_ROUNDING
from jax_lin_ess.sparse.prepared import Structured, within_bounds

D = TypeVar("D", bound=Prepared | Structured)

ROUNDINGS = 64
"""By how many roundings of its terms a point that the user computed may break a constraint."""

SOLVER_ERROR = 1e-9
"""The same in float64, where the point may have come from an optimiser."""


def point_error(points: Array, dtype: np.dtype, roundings: int = ROUNDINGS) -> float:
    """The relative error to allow `points`, in their own type or `dtype`, whichever is coarser.

    Half precision has no digits to be generous with, and gets one rounding.
    """
    eps = max(epsilon(points), float(np.finfo(dtype).eps))
    return max(roundings * min(eps, FLOAT32_ROUNDING / 2), eps)


def with_start(dist: D, start: Numbers | None) -> D:
    if start is None:
        return dist
    point, inside = checked_points(dist, "start", as_point("start", start, dist.num_variables))
    return dataclasses.replace(dist.unless(inside, Status.INVALID), start=point)  # type: ignore[return-value]


def checked_points(
    dist: Prepared | Structured, name: str, points: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """`points` in the distribution's float type, and which are inside. Raises if it can tell."""
    error = max(point_error(points, dist.dtype), SOLVER_ERROR)
    points = cast(points, dist.dtype)
    strict, (dist, points) = is_concrete(dist, points), without_tangents((dist, points))
    if not is_concrete(dist, points):
        return points, contains(dist, points, error)
    with jax.core.eval_context():
        size = (
            0
            if isinstance(dist, Structured)
            else points.size + dist.num_variables * dist.region.size
        )
        inside = on_host_if_small(contains, size, dist, points)(dist, points, error)
        if strict and dist.ok and not surely(inside):
            which = f"`{name}[{np.argmin(inside)}]`" if inside.ndim else f"`{name}`"
            raise ValueError(
                f"{which} is not a point of the region: it is not finite, breaks a constraint, or "
                f"lies off a singular covariance's support. Leave `{name}` out to have one found."
            )
    return points, inside


def satisfies(dist: Prepared, x: Array, error: float | jax.Array) -> Array:
    """Whether the point `x` meets the constraints, up to a relative `error`."""
    return _satisfies(dist, x[None], error)[0]


def _satisfies(dist: Prepared, x: Array, error: float | jax.Array) -> Array:
    xp, problem, region = namespace(x), dist.problem, dist.region
    spread, (lower, upper) = norm(region.whitened.basis), problem.bounds()
    blur = xp.where(dist.support.singular, dist.rounding.spread**0.5, 0) * spread
    size = abs(x) + (abs(region.anchor) + spread)[None]
    slop = (error + 4 * dist.rounding.constraints) * size + blur[None]
    # The library's own plane may be off by the rounding of its factorisation.
    gap = abs(problem.C @ region.anchor + problem.d) + 16 * norm(problem.C @ region.whitened.basis)
    offset = problem.b + 2 * xp.maximum(-(problem.A @ region.anchor + problem.b), 0)
    lower = lower - 2 * xp.maximum(lower - region.anchor, 0)
    upper = upper + 2 * xp.maximum(region.anchor - upper, 0)
    checks = (
        xp.isfinite(x),
        x @ problem.A.T + offset[None] >= -slop @ abs(problem.A).T,
        abs(x @ problem.C.T + problem.d[None]) <= slop @ abs(problem.C).T + 2 * gap[None],
        (x + slop >= lower[None]) & (x - slop <= upper[None]),
    )
    return xp.concatenate(checks, -1).all(-1)


@jax.jit
@own_arithmetic
def contains(dist: Prepared | Structured, points: Array, error: float | jax.Array) -> Array:
    """Whether each of `points`, `(..., n)`, is in the region, up to a relative `error`."""
    if isinstance(dist, Structured):
        return within_bounds(dist, points, error)
    x, frame, anchor = (
        points.reshape(-1, dist.num_variables),
        dist.region.standard,
        dist.region.anchor,
    )
    inside = _satisfies(dist, x, error)
    if not dist.full_rank:
        offset, spread = x - anchor[None], norm(frame.basis)[None]
        size = abs(x) + abs(anchor)[None] + spread
        slop = error * (size + size @ abs(frame.inverse).T @ abs(frame.basis).T)
        slop = slop + 8 * dist.rounding.spread**0.5 * spread
        on_support = (abs(offset - offset @ frame.inverse.T @ frame.basis.T) <= slop).all(-1)
        inside = inside & (on_support | ~dist.support.singular)
    return inside.reshape(points.shape[:-1])
