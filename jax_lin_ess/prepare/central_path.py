"""Find the centre of a region that standard coordinates cannot resolve.

The search starts from a point inside, which a surrogate found. It works in the user's own numbers,
in a basis that suits variances of very different sizes. It follows the central path: the prior is
brought in by stages, so that Newton's method never has far to go. Each stage starts afresh from the
arguments, so that rounding does not build up.
"""

from typing import NamedTuple

import numpy as np

from jax_lin_ess._numerics.arrays import MANY_ROUNDINGS, MARGIN, Array, epsilon, reciprocal, shared
from jax_lin_ess._numerics.linalg import norm, pivot_order, solve_upper, whitening
from jax_lin_ess.approximation.centre import Centre, at_rest, find_centre_from_inside, has_arrived
from jax_lin_ess.approximation.region import AffineMap, standard_map
from jax_lin_ess.prepare.certificate import Uncertain
from jax_lin_ess.prepare.error_bounds import free_variables
from jax_lin_ess.prepare.factor import Factor
from jax_lin_ess.prepare.feasibility import Classified
from jax_lin_ess.prepare.located import Located
from jax_lin_ess.prepare.problem import Problem
from jax_lin_ess.prepare.reduction import UNREACHABLE, arithmetic_error
from jax_lin_ess.prepare.rounding import Rounding
from jax_lin_ess.prepare.surrogate import split_support

FLAT, NOISE_ALONE = 1e-200, 1e-300
"""Weights in the choice of pivots: under a flat prior, and of a variable that only noise moves."""

NEAR, STRIDE, MOST_STAGES = 30.0, 5.0, 250
"""A stage weakens the prior until its mean is `NEAR` standard deviations away, or `STRIDE` times
less than the stage before did. The last is enough for any distance that float64 can square."""

LEGIBLE = 1e3
"""A slack of this many roundings is read from the point. A smaller one is carried along."""

RIDGE = 1e-6
"""A flat direction gets a normal this many times wider than the region, which changes the log
density by about the square of it."""

SLACK_ERROR, PATH_ERROR = 0.01, 1e-9
"""A slack that was carried along must match the one read from the point: to a share of itself that
no draw would show, plus the share of its terms that the stages may have lost."""

WEDGE = 0.01, 1e-12
"""Unit rows that are apart by the first angle at the centre, and by less than the second in the
arguments, were parted by rounding."""


class Graded(NamedTuple):
    """`x = point + basis @ a`. Each column moves one variable, and none with a tighter prior.

    The prior's precision in `a` is then well conditioned once its diagonal is scaled.
    """

    basis: Array  # (n, r)
    inverse: Array  # (r, n), which reads only the variable of each column
    gain: Array  # (n, equalities), which moves only the others


def graded_basis(found: Classified, C: Array, tightness: Array, rounding: float) -> Graded:
    """From a surrogate's plane. `tightness` is one over each variable's standard deviation."""
    plane, units = found.plane, norm(found.factor.root)
    (n, r), weight = plane.W.shape, np.maximum(tightness * units, FLAT)
    if r == n:
        order = np.eye(n)[np.argsort(-weight, kind="stable")]
        return Graded(shared(order.T * units[:, None]), shared(order / units), 0 * plane.gain)

    # A variable that is fixed must not seem to move: a tight prior would pin the direction.
    through = reciprocal(units)[:, None] * abs(plane.gain)
    noise = MARGIN * arithmetic_error(units) * (1 + through @ norm(C * units))
    if found.factor.nonzero.sum() - r < len(C):
        noise = noise + MARGIN * rounding * through @ (abs(C) @ norm(plane.W))
    rows = plane.W * reciprocal(units)[:, None]
    pivots = pivot_order(
        rows, lambda _, left: left * np.where(left > MARGIN * noise, weight, NOISE_ALONE)
    )
    rotation, triangle = np.linalg.qr(rows[pivots].T)
    unit_basis = rows @ rotation * np.sign(np.diag(triangle))
    kept = abs(unit_basis) > noise[:, None]
    kept[pivots] = np.tril(kept[pivots]) | np.eye(r, dtype=bool)
    unit_basis, inverse = np.where(kept, unit_basis, 0), np.zeros((r, n))
    inverse[:, pivots] = np.linalg.inv(unit_basis[pivots].T).T / units[pivots]
    basis = unit_basis * units[:, None]
    gain = plane.gain - basis @ (inverse @ plane.gain)
    gain[pivots] = 0
    return Graded(shared(basis), shared(inverse), gain)


class _End(NamedTuple):
    x: Array
    change: Array  # from the centre's coordinates to the graded ones
    centre: Centre


def _follow(
    problem: Problem, factor: Factor, found: Classified, graded: Graded, x: Array, slack: Array
) -> _End:
    rows, offsets = problem.constraints()
    (A, b), (C, d) = ((rows[i], offsets[i]) for i in (found.rows, found.is_equality))
    directions, G = factor.inverse @ graded.basis, A @ graded.basis
    tied = ~free_variables(factor)
    # Under a weakened prior the barrier would push the point far out wherever the region is open.
    first, tether = x, reciprocal(abs(x) + abs(problem.mean) + norm(factor.root))
    weight, finals = 0.0, 0
    for _ in range(MOST_STAGES):
        away = (x - problem.mean) * tied
        x = x - (away - found.factor.root @ (found.factor.inverse @ away)) * tied
        x = x - graded.gain @ (C @ x + d)
        read, rounding = A @ x + b, epsilon(x) * (abs(A) @ abs(x) + abs(b))
        slack = shared(np.where(read > LEGIBLE * rounding, read, slack))
        z = factor.inverse @ (x - problem.mean)
        weight = min(1.0, max(STRIDE * weight, NEAR / max(float(norm(z)), 1.0))) if len(b) else 1.0
        pull, level = weight * directions, weight * z
        if weight < 1:
            pull = shared(np.vstack([pull, tether[:, None] * graded.basis]))
            level = shared(np.r_[level, tether * (x - first)])
        change = whitening(shared(np.vstack([pull, G / slack[:, None]])))
        if len(b):
            centre = find_centre_from_inside(pull @ change, level, G @ change, slack)
        else:
            step = -level @ (pull @ change)
            centre = at_rest(level + pull @ change @ step, pull @ change, G, slack)
            centre = centre._replace(step=step)
        x, slack = x + graded.basis @ (change @ centre.step), centre.slack
        if not np.isfinite(x).all():
            break
        finals += bool(weight == 1 and has_arrived(centre))
        if finals > 1 and (norm(centre.step) < NEAR or finals > 4):
            return _End(x, change @ centre.change, centre)
    raise Uncertain(found.rows)


def _check(problem: Problem, found: Classified, graded: Graded, end: _End, error: float) -> None:
    """Refuse a result that the user's numbers contradict, beyond a relative `error`."""
    (rows, offsets), basis = problem.constraints(), graded.basis @ end.change
    equal, slack = np.flatnonzero(found.is_equality), end.centre.slack
    extent = abs(end.x) + norm(abs(graded.basis) @ abs(end.change))
    extent = extent + abs(graded.gain) @ (abs(rows[equal]) @ extent + abs(offsets[equal]))
    size, level = abs(rows) @ extent + abs(offsets), rows @ end.x + offsets
    if (off := norm(rows[equal] @ basis) > error * size[equal]).any():
        raise Uncertain(equal[off])
    if (
        off := abs(level[found.rows] - slack) > SLACK_ERROR * slack + error * size[found.rows]
    ).any():
        raise Uncertain(found.rows[off])
    # Constraints that are parallel in the arguments must not have closed into a wedge by rounding.
    near = slack < LEGIBLE * epsilon(slack) * (abs(rows[found.rows]) @ norm(basis))
    if near.sum() > 1:
        given, held = found.constraints.G[near], end.centre.G[near]
        held = held * reciprocal(norm(held))[:, None]
        if np.linalg.matrix_rank(held, tol=WEDGE[0]) > np.linalg.matrix_rank(given, tol=WEDGE[1]):
            raise Uncertain(found.rows[near])


def _ridge(flat: Factor, graded: Graded, basis: Array) -> Array:
    """Rows that join the prior's, so that the flat directions have a standard deviation."""
    free, _, tied = split_support(flat)
    rows = shared(np.vstack([np.eye(len(free))[free], tied]))
    width = norm(rows @ basis)
    varies = norm(rows @ graded.basis) > RIDGE**2 * (abs(rows) @ norm(graded.basis))
    rows = RIDGE / len(rows) ** 0.5 * reciprocal(width, varies)[:, None] * rows
    return rows @ graded.basis @ graded.inverse


def by_central_path(
    problem: Problem, factor: Factor, rounding: Rounding, found: Classified, flat: Factor | None
) -> Located:
    """`found` is in a surrogate's coordinates. `flat` has the null space of a singular
    precision."""
    rows, _ = problem.constraints()
    plane, A = found.plane, rows[found.rows]
    graded = graded_basis(
        found, rows[found.is_equality], norm(factor.inverse.T), rounding.constraints
    )
    slack = (found.constraints.G @ found.z + found.constraints.k) / found.constraints.scale
    end = _follow(problem, factor, found, graded, plane.g + plane.W @ found.z, slack)
    basis, centre = graded.basis @ end.change, end.centre
    _check(
        problem,
        found,
        graded,
        end,
        MANY_ROUNDINGS * (rounding.constraints + float(factor.support_error)) + PATH_ERROR,
    )

    whitener, z, directions = factor.inverse, centre.z, centre.directions
    if flat is not None:
        ridge = _ridge(flat, graded, basis)
        whitener, directions = (
            shared(np.vstack(pair)) for pair in ((whitener, ridge), (directions, ridge @ basis))
        )
        z = shared(np.r_[z, np.zeros(len(ridge))])
    to_graded = whitening(whitener @ graded.basis)
    axes = whitener @ graded.basis @ to_graded
    W, V, G = graded.basis @ to_graded, axes.T @ whitener, A @ graded.basis @ to_graded

    kept = np.flatnonzero(centre.slack < UNREACHABLE * norm(G))
    scale = reciprocal(norm(G[kept]))
    affine = AffineMap(
        basis=basis,
        inverse=solve_upper(end.change, graded.inverse),
        G=centre.G[kept] * scale[:, None],
        directions=axes.T @ directions,
        log_det=shared(np.log(np.diagonal(end.change) / np.diagonal(to_graded)).sum()),
    )
    slack = centre.slack[kept] * scale
    return Located(
        standard=standard_map(W, V, G[kept] * scale[:, None]),
        affine=affine,
        point=end.x if len(kept) else end.x - W @ (axes.T @ z),
        slack=slack,
        centre=at_rest(axes.T @ z, affine.directions, affine.G, slack),
        rows=found.rows[kept],
        scale=scale,
        is_equality=found.is_equality,
        gain=graded.gain - W @ (V @ graded.gain),
    )
