"""Whether points lie in the region, up to rounding."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.distribution.prepared import Prepared
from jax_lin_ess.numerics.arrays import epsilon, full_precision
from jax_lin_ess.numerics.linalg import norm
from jax_lin_ess.numerics.tracing import cast, is_concrete
from jax_lin_ess.problem.errors import Status
from jax_lin_ess.problem.reading import Numbers, as_point

ROUNDINGS = 64
"""By how many roundings of its terms a point that the user computed may break a constraint."""

SOLVER_ERROR = 1e-9
"""The same in float64, where the point may have come from an optimiser."""


def with_start(dist: Prepared, start: Numbers | None) -> Prepared:
    if start is None:
        return dist
    start = as_point("start", start, dist.num_variables)
    start, inside = checked_points(dist, "start", start)
    status = dist.status
    if not is_concrete(inside):
        status = jnp.where(dist.ok & ~inside, np.int32(Status.INVALID), status)
    return dataclasses.replace(dist, status=status, start=start)


def checked_points(dist: Prepared, name: str, points: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`points` in the distribution's float type, and which are inside. Raises if it can tell."""
    error = max(ROUNDINGS * epsilon(points), ROUNDINGS * epsilon(dist.start), SOLVER_ERROR)
    points = cast(points, dist.dtype)
    if not is_concrete(dist, points):
        points = jax.lax.stop_gradient(points)
        return points, contains(jax.lax.stop_gradient(dist), points, error)
    with jax.core.eval_context():
        inside = contains(dist, points, error)
        if dist.ok and not np.all(np.asarray(inside)):
            which = f"`{name}[{np.argmin(inside)}]`" if inside.ndim else f"`{name}`"
            raise ValueError(
                f"{which} is not a point of the region: it is not finite, breaks a constraint, or "
                f"lies off a singular covariance's support. Leave `{name}` out to have one found."
            )
    return points, inside


def satisfies(dist: Prepared, x: jax.Array, error: float | jax.Array) -> jax.Array:
    """Whether `x` meets the constraints, up to a relative `error`."""
    problem, region = dist.problem, dist.region
    spread = norm(region.whitened.basis)
    blur = jnp.where(dist.support.singular, dist.rounding.spread**0.5, 0) * spread
    slop = (error + 4 * dist.rounding.constraints) * (abs(x) + abs(region.anchor) + spread) + blur
    # The library's own plane may be off by the rounding of its factorisation.
    gap = abs(problem.C @ region.anchor + problem.d) + 16 * norm(problem.C @ region.whitened.basis)
    anchor_deficit = jnp.maximum(-(problem.A @ region.anchor + problem.b), 0)
    checks = (
        jnp.isfinite(x),
        x @ problem.A.T + problem.b >= -(slop @ abs(problem.A).T + 2 * anchor_deficit),
        abs(x @ problem.C.T + problem.d) <= slop @ abs(problem.C).T + 2 * gap,
        abs(problem.clip(x) - x) <= slop,
    )
    return jnp.concatenate(checks, -1).all(-1)


@jax.jit
@full_precision
def contains(dist: Prepared, x: jax.Array, error: float | jax.Array) -> jax.Array:
    """Whether each point of `x` is in the region, up to a relative `error`."""
    inside = satisfies(dist, x, error)
    if dist.full_rank:
        return inside
    frame, offset = dist.region.standard, x - dist.region.anchor
    size = abs(x) + abs(dist.region.anchor) + norm(frame.basis)
    slop = error * (size + size @ abs(frame.inverse).T @ abs(frame.basis).T)
    slop = slop + 8 * dist.rounding.spread**0.5 * norm(frame.basis)
    on_support = (abs(offset - offset @ frame.inverse.T @ frame.basis.T) <= slop).all(-1)
    return inside & (on_support | ~dist.support.singular)
