"""Whether points lie in the region, up to rounding: one test, with one tolerance."""

import dataclasses
import functools
from typing import Protocol, TypeVar

import jax
import numpy as np

from jax_lin_ess._numerics.arrays import FEW_ROUNDINGS, MARGIN, Array, epsilon, jit, namespace
from jax_lin_ess._numerics.linalg import norm
from jax_lin_ess._numerics.tracing import (
    cast,
    fetched_if_small,
    is_concrete,
    or_numpy,
    surely,
    without_tangents,
)
from jax_lin_ess.errors import Status
from jax_lin_ess.prepare.arguments import Numbers, as_point
from jax_lin_ess.prepare.prepared import Dense, Prepared
from jax_lin_ess.prepare.problem import Problem
from jax_lin_ess.prepare.rounding import FLOAT32_ROUNDING

D = TypeVar("D", bound=Prepared)

ROUNDINGS = 64
"""By how many roundings of its terms a point that the user computed may break a constraint."""

SOLVER_ERROR = 1e-9
"""The least that is allowed to a chain's start, which may have come from an optimiser."""

SUPPORT_MARGIN = 8
"""A direction that was cut from a singular covariance had at most the root of its rounding for a
standard deviation. A point may lie this many of those off the support."""


class Matrix(Protocol):
    """Dense or sparse."""

    def __abs__(self) -> "Matrix": ...

    def __matmul__(self, columns: Array, /) -> Array: ...


def point_error(points: Array, dtype: np.dtype) -> float:
    """The relative error to allow `points`, in their own type or `dtype`, whichever is coarser.

    Half precision has no digits to be generous with, and gets one rounding.
    """
    eps = max(epsilon(points), float(np.finfo(dtype).eps))
    return max(ROUNDINGS * min(eps, FLOAT32_ROUNDING / 2), eps)


def satisfies(
    problem: Problem,
    A: Matrix,
    x: Array,
    error: float | Array,
    summed_error: Array,
    equality_error: float | Array = 0.0,
) -> Array:
    """Whether each row of `x` meets the constraints, of which `A` has the inequalities' rows.

    Each entry may be off by a relative `error`. As a term of a row it may be off by `summed_error`
    more, since a point that meets a row has usually been solved for.
    """
    xp, (lower, upper), own = namespace(x), problem.bounds(), error * abs(x)
    checks = [xp.isfinite(x) & (x + own >= lower[None]) & (x - own <= upper[None])]
    allowed = (own + summed_error).T
    if problem.b.size:
        checks.append((A @ x.T + abs(A) @ allowed).T + problem.b[None] >= 0)
    if problem.d.size:
        miss = abs(x @ problem.C.T + problem.d[None])
        checks.append(miss <= (abs(problem.C) @ allowed).T + equality_error)
    return xp.concatenate(checks, -1).all(-1)


def meets_constraints(dist: Dense, x: Array, error: float | Array) -> Array:
    """`satisfies`, less strict by what rounding did to `dist` itself."""
    xp, problem, point = namespace(x), dist.problem, dist.region.reference
    basis, (lower, upper) = dist.region.fitted.basis, problem.bounds()
    error, sd = error + MARGIN * dist.rounding.constraints, norm(basis)
    off_support = xp.where(dist.support.singular, dist.rounding.cov**0.5, 0)
    allowed = error * (abs(point) + sd) + off_support * sd

    # The reference point and the directions may miss the constraints, and so may every draw.
    relaxed = dataclasses.replace(
        problem,
        b=problem.b + 2 * xp.maximum(-(problem.A @ point + problem.b), 0),
        lower=lower - allowed - 2 * xp.maximum(lower - point, 0),
        upper=upper + allowed + 2 * xp.maximum(point - upper, 0),
    )
    miss = abs(problem.C @ point + problem.d) + FEW_ROUNDINGS * norm(problem.C @ basis)
    return satisfies(relaxed, problem.A, x, error, allowed[None], 2 * miss[None])


@functools.singledispatch
def rows_inside(dist: Prepared, x: Array, error: float | Array) -> Array:
    """`contains`, for points of shape `(count, n)`."""
    assert isinstance(dist, Dense)
    inside = meets_constraints(dist, x, error)
    if dist.full_rank:
        return inside
    affine, reference = dist.region.standard, dist.region.reference
    offset, sd = x - reference[None], norm(affine.basis)[None]
    size = abs(x) + abs(reference)[None] + sd
    allowed = error * (size + size @ abs(affine.inverse).T @ abs(affine.basis).T)
    allowed = allowed + SUPPORT_MARGIN * dist.rounding.cov**0.5 * sd
    on_support = (abs(offset - offset @ affine.inverse.T @ affine.basis.T) <= allowed).all(-1)
    return inside & (on_support | ~dist.support.singular)


@or_numpy
@jit
def contains(dist: Prepared, points: Array, error: float | jax.Array) -> Array:
    """Whether each of `points`, `(..., n)`, is in the region, up to a relative `error`."""
    return rows_inside(dist, points.reshape(-1, dist.num_variables), error).reshape(
        points.shape[:-1]
    )


def checked_points(dist: Prepared, name: str, points: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`points` in the distribution's float type, and which are inside. Raises if it can tell."""
    error = max(point_error(points, dist.dtype), SOLVER_ERROR)
    points = cast(points, dist.dtype)
    strict, (dist, points) = is_concrete(dist, points), without_tangents((dist, points))
    if not is_concrete(dist, points):
        return points, contains(dist, points, error)
    with jax.core.eval_context():
        inside = contains(
            *fetched_if_small(points.size + dist.dense_entries, (dist, points)), error
        )
        if strict and dist.ok and not surely(inside):
            which = f"`{name}[{np.argmin(inside)}]`" if inside.ndim else f"`{name}`"
            raise ValueError(
                f"{which} is not a point of the region: it is not finite, breaks a constraint, or "
                f"lies off a singular covariance's support. Leave `{name}` out to have one found."
            )
    return points, inside


def with_start(dist: D, start: Numbers | None) -> D:
    if start is None:
        return dist
    point, inside = checked_points(dist, "start", as_point("start", start, dist.num_variables))
    return dataclasses.replace(dist.unless(inside, Status.INVALID), start=point)
