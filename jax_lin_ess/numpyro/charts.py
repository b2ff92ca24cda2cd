"""Make the `Bijection` of a problem: choose its pivots, and drop the cuts that add nothing.

The result depends on the support's plane and the rows alone, and not on how the plane was found.
NumPyro trains with the bijection of one trace and evaluates with that of another.

Choose the bijection onto each support of a batch, from its constraints alone if it can.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, jit, namespace, reciprocal, shared
from jax_lin_ess._numerics.autodiff import guarded, or_fallback
from jax_lin_ess._numerics.linalg import norm, pivot_order
from jax_lin_ess._numerics.tracing import (
    NEVER,
    fetched,
    is_concrete,
    or_numpy,
    possibly,
    without_tangents,
)
from jax_lin_ess._numerics.truncated import FAR
from jax_lin_ess.distribution import from_problem, unwrap
from jax_lin_ess.numpyro.batch import Batch, at_points, over
from jax_lin_ess.numpyro.bijection import Applied, Bijection, Chart, Cuts, Sides
from jax_lin_ess.numpyro.unprepared import (
    constraints_only,
    is_separable,
    is_singular,
    only_bounds,
    typed,
)
from jax_lin_ess.prepare.perturbation import differentiable_map
from jax_lin_ess.prepare.prepared import Dense
from jax_lin_ess.prepare.problem import Problem, rounding_of
from jax_lin_ess.prepare.reduction import orthonormal_basis
from jax_lin_ess.probability.plain import plain_frame

CLEAR = 0.05
"""Of the candidates that the earlier pivots leave this much of, the first is taken. So the choice
seldom changes while a latent row turns."""

MOST_COMPARISONS = 2**22
"""Cuts are compared in pairs, up to this many pairs times variables."""

SAME_ROW = 256
"""Roundings by which unit rows may differ after a projection, and be taken for one."""

CONSTANT_ROW = 32, 1e-8
"""A unit row is constant on the support if its projection is under so many roundings, or under the
second number: a support that comes from a covariance has half of float64's digits."""


class AffineHull(NamedTuple):
    origin: Array  # its point nearest zero
    projector: Array


@or_numpy
@jit
def _hull_through(point: Array, W: Array, nonzero: Array, ok: Array) -> AffineHull:
    along = orthonormal_basis(W, nonzero)[0]
    for _ in range(2):  # the second pass removes the rounding that came with the point
        point = point - along @ (point @ along)
    return AffineHull(namespace(W).where(ok, point, np.nan), along @ along.T)


def hull_of(dist: Dense) -> AffineHull:
    affine = (dist.region.reference, dist.region.standard.basis) if is_concrete(dist) else None
    return _hull_through(
        *fetched((*(affine or differentiable_map(dist)), dist.support.nonzero, dist.ok))
    )


def hull_of_rows(C: Array, d: Array) -> AffineHull:
    """The rows are independent."""
    xp = namespace(d) if is_concrete(C) else namespace(C)
    eye = xp.eye(C.shape[1], dtype=C.dtype)
    if not len(C):
        return AffineHull(0 * eye[0], eye)
    across, triangle = xp.linalg.qr(C.T)
    return AffineHull(-across @ xp.linalg.solve(triangle.T, d), eye - across @ across.T)


@or_numpy
@jit
def onto_bounds(lower: Array, upper: Array) -> Bijection:
    xp, spare = namespace(lower), lower >= upper
    low, high = (
        xp.where(spare, -1, xp.maximum(lower, -FAR)),
        xp.where(spare, 1, xp.minimum(upper, FAR)),
    )
    return Bijection(Sides(low, high), spare, (xp.where(lower > upper, np.nan, lower), upper))


def _choose(candidates: Array, tiers: Array, tolerances: Array, dimension: Array) -> Array:
    """A basis, from the highest tier that has any independent row left. Tier zero is for the
    directions past the support's `dimension`."""
    xp = namespace(candidates)

    def merit(j: int, left: Array) -> Array:
        eligible = (left > tolerances) & ((tiers > 0) == (j + 0.5 < dimension))
        return xp.where(eligible, tiers + xp.minimum(left, CLEAR), -1)

    return pivot_order(candidates, merit)


def _least(rows: Array, offsets: Array, sides: Sides, tolerance: Array) -> Array:
    """Of each `rows @ y + offsets` over the intervals, plus what rounding may have taken off."""
    xp = namespace(rows)
    terms = xp.where(rows > tolerance, rows * sides.low, 0)
    terms = terms + xp.where(rows < -tolerance, rows * sides.high, 0)
    return terms.sum(-1) + offsets + tolerance * (abs(terms).sum(-1) + abs(offsets))


def _needed(cuts: Cuts, sides: Sides, tolerance: Array, slop: Array) -> Array:
    """Those that neither the intervals imply, nor the intervals and one other cut."""
    (rows, offsets), index = cuts, np.arange(len(cuts.offsets))
    needed = _least(rows, offsets, sides, tolerance) < -slop
    if rows.size * len(rows) > MOST_COMPARISONS:
        return needed
    slop = slop + tolerance * (abs(offsets[:, None]) + abs(offsets))
    looser = _least(rows[:, None] - rows, offsets[:, None] - offsets, sides, tolerance) >= -slop
    return needed & ~(looser & needed & (~looser.T | (index[:, None] > index))).any(1)


@or_numpy
@jit
def _onto_region(problem: Problem, hull: AffineHull, eps: Array) -> tuple[Bijection, Array]:
    xp, n, (origin, projector) = namespace(hull.origin), len(hull.origin), hull
    (rows, offsets), eye = problem.inequalities(), xp.eye(n, dtype=origin.dtype)
    scale = reciprocal(norm(rows)) * (offsets < FAR)
    rows, offsets = rows * scale[:, None], xp.where(scale > 0, offsets, 0) * scale
    rows, offsets = rows @ projector, offsets + rows @ origin
    rounding, noise = SAME_ROW * eps, xp.maximum(CONSTANT_ROW[0] * eps, CONSTANT_ROW[1])
    varies = norm(without_tangents(rows)) > noise
    scale = varies / xp.sqrt(xp.where(varies, (rows * rows).sum(1), 1))
    rows, offsets = rows * scale[:, None], offsets * scale

    # The rows of `A` go before the bounds, and axes along the support before those across it.
    candidates = xp.concatenate([rows, projector, eye - projector])
    counts = len(problem.b), len(rows) - len(problem.b), n, n
    tiers = shared(np.repeat(np.array([2 + CLEAR / 2, 2, 1, 0], origin.dtype), counts))
    tolerances = xp.maximum(noise * xp.concatenate([scale, xp.ones(2 * n, scale.dtype)]), eps**0.5)
    chosen = _choose(*without_tangents((candidates, tiers, tolerances, xp.trace(projector))))
    is_pivot, spare = chosen < len(rows), chosen >= len(rows) + n
    orthogonal, triangle = xp.linalg.qr(candidates[chosen].T)
    inverse = xp.where(
        is_pivot[:, None], candidates[chosen], (orthogonal * xp.sign(xp.diag(triangle))).T
    )
    log_det = -xp.log(abs(xp.where(is_pivot, xp.diag(triangle), 1))).sum()
    basis = xp.linalg.inv(inverse)

    slopes = xp.where(is_pivot, rows @ basis, 0)
    size = abs(without_tangents(slopes))
    involved = size > rounding * size.max(initial=1)
    own = involved & (involved.sum(1, keepdims=True) == 1)
    ends = -offsets[:, None] * reciprocal(slopes, own)
    low = xp.where(own & (slopes > 0), ends, -FAR).max(0, initial=-FAR)
    high = xp.where(own & (slopes < 0), ends, FAR).min(0, initial=FAR)
    sides, is_cut = Sides(low, high), involved.sum(1) > 1
    cuts = Cuts(xp.where(is_cut[:, None], slopes, 0), xp.where(is_cut, offsets, 1))
    slop = rounding * (rounding + abs(origin).sum())  # an exact tie must not turn on rounding
    needed = _needed(*without_tangents((cuts, sides, rounding, slop)))
    cuts = Cuts(xp.where(needed[:, None], slopes, 0), xp.where(needed, offsets, 1))
    chart = Chart(origin, basis, inverse, projector, log_det)
    return Bijection(sides, spare, problem.bounds(), chart, cuts if len(rows) else None), needed


def onto_region(problem: Problem, hull: AffineHull, dtype: np.dtype) -> Bijection:
    """It reads only the inequalities. Known ones keep just the cuts that are needed."""
    bijection, needed = _onto_region(problem, hull, np.finfo(dtype).eps)
    if bijection.cuts and isinstance(needed, np.ndarray):
        kept = Cuts(*(array[needed] for array in bijection.cuts))
        bijection = bijection._replace(cuts=kept if needed.any() else None)
    return jax.tree.map(lambda a: a if a.dtype == bool else a.astype(dtype), bijection)


def _from_constraints(dtype: np.dtype, problem: Problem) -> tuple[Bijection, Array]:
    """Also whether it holds: traced rows may hide an equality, which takes preparing to find."""
    if only_bounds(problem):
        bounds = (bound.astype(dtype) for bound in problem.bounds())
        return onto_bounds(*bounds), ~NEVER
    if is_concrete(problem):
        return onto_region(
            problem, hull_of(unwrap(from_problem(problem, dtype, None))), dtype
        ), ~NEVER
    problem = typed(problem, dtype)
    holds = plain_frame(without_tangents(problem), rounding_of(problem))[1]
    problem = guarded(holds, problem)
    return onto_region(problem, hull_of_rows(problem.C, problem.d), dtype), holds


def with_bijection(function: Applied, batch: Batch, dtype: np.dtype, x: Array) -> Array:
    """`function(bijection, point)` over the batch."""

    def from_prepared(member: Batch) -> Bijection:
        dist = unwrap(from_problem(member.problem, dtype, member.start))
        return onto_region(constraints_only(member.problem), hull_of(dist), dtype)

    def applied(bijection: Bijection, x: Array) -> Array:
        return at_points(function, batch.rank, bijection, x)

    x = namespace(x).broadcast_to(x, (*np.broadcast_shapes(batch.shape, x.shape[:-1]), x.shape[-1]))
    x = x.astype(dtype)
    if batch.fields:
        return at_points(function, batch.rank, batch.fields.plane, x)
    constraints, singular = constraints_only(batch.problem), is_singular(batch, dtype)
    if is_separable(batch.problem) and possibly(singular):  # a certain variable is a bound
        problem, xp = batch.problem, np if is_concrete(batch) else jnp
        ends = (xp.where(problem.cov.array == 0, problem.mean, end) for end in problem.bounds())
        constraints = dataclasses.replace(
            constraints, **dict(zip(("lower", "upper"), ends, strict=True))
        )
        singular = NEVER
    own = over(functools.partial(_from_constraints, dtype), batch.rank, constraints)
    good = own[1].all() & ~singular
    found = applied(*guarded(good, (own[0], x))) if possibly(good) else x
    return or_fallback(
        found, good, lambda b, x: applied(over(from_prepared, b.rank, b), x), batch, x
    )
