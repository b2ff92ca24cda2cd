"""Which inequalities are the sides of a box, and which cut corners off it.

Parallel rows share one interval. Independent ones are the box's variables, the pivots. All of this
follows from the rows and from which bounds are finite, so it stays the same while a model's mean,
covariance and offsets move.
"""

from typing import NamedTuple

import numpy as np

from jax_lin_ess._numerics.arrays import MANY_ROUNDINGS, Array, epsilon, jit, namespace, reciprocal
from jax_lin_ess._numerics.linalg import norm, pivot_order, solve_upper
from jax_lin_ess._numerics.tracing import or_numpy
from jax_lin_ess.prepare.problem import Problem

FEW_DIMENSIONS, MOST_ROWS = 6, 256
"""Up to here, corners may be cut. In more dimensions a cut makes the weights too uneven."""

PARALLEL = 8
"""Unit rows within so many roundings of each other are multiples of one row."""


class Layout(NamedTuple):
    leader: Array  # (rows,), the first row that each is parallel to
    ratio: Array  # (rows,), of each to its leader; zero if it constrains nothing
    pivots: Array  # (k,)
    nonzero: Array  # (k,); the others keep shapes static
    cuts: Array  # (rows,), leaders that are not pivots
    involves: Array  # (rows, k), which pivots a cut depends on
    fits: Array  # whether this describes the region
    rigid: Array  # whether a turn of some row would change the layout


def sizes(problem: Problem) -> tuple[int, int]:
    """The number of rows, and of dimensions."""
    n = len(problem.mean)
    return len(problem.b) + max(problem.lower.size, problem.upper.size), n - len(problem.d)


def may_fit(problem: Problem) -> bool:
    rows, dimensions = sizes(problem)
    few = dimensions <= FEW_DIMENSIONS and rows <= MOST_ROWS
    return dimensions > 0 and (few or len(problem.b) <= 2 * dimensions)


def all_rows(A: Array, bounded: bool) -> Array:
    return namespace(A).concatenate([A, np.eye(A.shape[1], dtype=A.dtype)]) if bounded else A


def coefficients(rows: Array, basis: Array) -> Array:
    """Of `rows` in `basis`, whose rows are independent or zero."""
    xp = namespace(rows)
    spare = xp.diag(~basis.any(1)).astype(basis.dtype)
    orthogonal, triangle = xp.linalg.qr(xp.concatenate([basis.T, spare]))
    return solve_upper(triangle, (rows @ orthogonal[: rows.shape[1]]).T).T


def _merged(units: Array) -> tuple[Array, Array]:
    xp = namespace(units)
    index, cosines, eps = np.arange(len(units), dtype=np.int32), units @ units.T, epsilon(units)
    leader = (abs(cosines) > 1 - MANY_ROUNDINGS * eps).argmax(1).astype(np.int32)
    sign = xp.sign(cosines[index, leader])
    parallel = abs(units - sign[:, None] * units[leader]).max(1) < PARALLEL * eps
    parallel = parallel & (leader[leader] == leader)
    return xp.where(parallel, leader, index), xp.where(parallel, sign, 1)


def _cut(layout: Layout, units: Array, C: Array) -> Layout:
    """`layout`, whose `cuts` are all the leaders, with a basis of them for its pivots."""
    xp = namespace(units)
    k, plane = len(layout.pivots), xp.linalg.qr(C.T)[0].T if len(C) else C
    along = (units - units @ plane.T @ plane) * layout.cuts[:, None]
    preference = np.linspace(1, 0.99, len(units), dtype=units.dtype)[:, None]  # settles ties
    pivots = pivot_order(along * preference)[:k]
    left = abs(xp.diag(xp.linalg.qr(along[pivots].T, mode="r")))  # by the earlier pivots
    nonzero = left > epsilon(units) ** (1 / 3)
    basis = along[pivots] * nonzero[:, None]
    parts = coefficients(along, basis)
    cuts = layout.cuts & ~((pivots == np.arange(len(units))[:, None]) & nonzero).any(1)
    zero = (
        MANY_ROUNDINGS * epsilon(units) * (1 + abs(parts).max()) / xp.where(nonzero, left, 1).min()
    )
    involves = (abs(parts) > zero) & cuts[:, None]
    fits = (abs(along - parts @ basis).max() < zero) & (involves.any(1) == cuts).all()
    # The last variable is the one that every cut depends on most.
    shares = abs(parts) * reciprocal(norm(parts))[:, None] * involves
    least = xp.where(nonzero, xp.where(cuts[:, None], shares, 1).min(0), -1)
    order = xp.argsort(least.round(4), stable=True)
    involves = involves[:, order]
    rigid = (cuts & ~(involves[:, -1] & nonzero.all())).any() | (
        cuts.any() & (k < len(C.T) - len(C))
    )
    return layout._replace(
        pivots=pivots[order],
        nonzero=nonzero[order],
        cuts=cuts,
        involves=involves,
        fits=fits,
        rigid=layout.rigid | rigid,
    )


@or_numpy
@jit
def lay_out(A: Array, C: Array, bounded: Array) -> Layout:
    """`bounded` says which variables have a finite bound, and is empty if none was given."""
    xp = namespace(A)
    rows = all_rows(A, bool(bounded.size))
    length = norm(rows) * xp.concatenate([xp.ones(len(A), bool), bounded])
    units, dimensions = rows * reciprocal(length)[:, None], A.shape[1] - len(C)
    (leader, sign), k = _merged(units), min(len(rows), dimensions)
    leads = (leader == np.arange(len(rows))) & (length > 0)
    pivots = xp.argsort(~leads, stable=True)[:k].astype(np.int32)
    layout = Layout(
        leader=leader,
        ratio=sign * length * reciprocal(length[leader]),
        pivots=pivots,
        nonzero=leads[pivots],
        cuts=leads,
        involves=xp.zeros((len(rows), k), bool),
        fits=leads.sum() <= k,
        rigid=(~leads & (length > 0)).any(),
    )
    if dimensions > FEW_DIMENSIONS or not (len(A) or len(C)):
        return layout._replace(cuts=xp.zeros_like(leads))
    return _cut(layout, units, C * reciprocal(norm(C))[:, None])
