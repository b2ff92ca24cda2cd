"""From an integrand and its normal approximation to the steps of a sweep that samples it.

Each coordinate is drawn from the approximation's conditional, with the sites of the rows that
truncate it replaced by their true intervals. The sites of later rows steer it toward them. This is
the guided proposal of `formulas/proposal.py`, but here every row has a step, so that no weight has
a jump, and every formula has a derivative.

Three systems of coordinates follow each other. The integrand's own are `a`. In `e`, the
approximation is standard normal and the rows are lower trapezoidal. The sweep draws `u`, in which a
pivot is a multiple of its row's value, and a free coordinate is that of `e`.
"""

from typing import NamedTuple

import numpy as np

from jax_lin_ess._tuned.fusion import stage
from jax_lin_ess.formulas.arrays import (
    Array,
    diagonal,
    identity,
    namespace,
    norm_or_one,
    reciprocal,
)
from jax_lin_ess.formulas.propagation import Approximation, Integrand
from jax_lin_ess.formulas.proposal import LEAST_CURVATURE
from jax_lin_ess.formulas.smooth import constant, inverse_root, inverse_upper
from jax_lin_ess.formulas.sweep import Steps
from jax_lin_ess.formulas.truncated import FAR, LOG_ROOT_TWO_PI
from jax_lin_ess.probability.ordering import Order, find_order, own_order, rotation_for

KEPT = 0.8
"""A site of curvature `c` keeps `KEPT c^2`. All of `c` would fit the bulk best, but leave tails
that are lighter than the integrand's, and so rare great weights that the standard error misses.
That is worst where many weak sites share one direction."""

KEPT_IF_CROWDED = 0.5
"""The share of `c` that is kept if the rows outnumber the dimensions. Draws with less of it would
often find no room."""


class Proposal(NamedTuple):
    """The sweep has a step for each row, and `a` is the approximation's mean plus `basis u`."""

    rows: Array  # (m,), the row of each step
    row_unit: (
        Array  # (m,), its change when its pivot's `u` changes by one; zero if it truncates none
    )
    coupling: Array  # (m, m), as in `sweep.Steps`
    to_intercepts: Array  # (m, m), takes the shifts of the sites to the intercepts of the steps
    is_closing: Array | None  # as in `sweep.Steps`
    basis: Array  # (r, m); the column of a step that draws no coordinate is zero
    is_pivot: Array  # (m,)
    is_free: Array  # (m,)
    log_jacobian: Array  # of `u` to `a`, less `log(2 pi) / 2` for each pivot
    rows_in_u: Array  # (m, m), each step's row as a function of `u`, over its `row_unit`
    stray: (
        Array  # (m, m), the rest of that, along later steps: zero, but perhaps not its derivative
    )


def steps_of(proposal: Proposal, limits: Array, row_means: Array, shifts: Array) -> Steps:
    """The `limits` have the shape `(2, m, k)`, and the others `(m, k)`, in the rows' own order.

    `k` is one, or the number of draws if each has limits of its own.
    """
    xp, unit, limits = namespace(proposal), proposal.row_unit[:, None], limits[:, proposal.rows]
    in_u = ((limits - row_means[proposal.rows]) * reciprocal(unit)).clip(-FAR, FAR)
    missing = xp.asarray([-FAR, FAR], unit.dtype)[:, None, None] * xp.where(unit < 0, -1, 1)
    first, second = xp.where((xp.abs(limits) < FAR) & (unit != 0), in_u, missing)
    low, high = xp.where(unit < 0, second, first), xp.where(unit < 0, first, second)
    return Steps(proposal.to_intercepts @ shifts, proposal.coupling, low, high, proposal.is_closing)


def is_limited(integrand: Integrand) -> Array:
    """For each row, whether it constrains anything."""
    return ((integrand.low > -FAR) | (integrand.high < FAR)) & (integrand.G != 0).any(-1)


def _order_of_steps(order: Order) -> tuple[Array, Array]:
    """The rows in the order of the sweep, and for each the pivot that it truncates, or `r`.

    The rows of one pivot come together. They are in the order in which they were spent, and each
    free coordinate comes with its own row. The pivot's own row is last.
    """
    xp, (basis, is_pivot, spent_at) = namespace(order), order
    r, rows = len(basis), xp.arange(len(spent_at), dtype=np.int32)
    coordinates = xp.arange(r, dtype=np.int32)
    place = xp.where(is_pivot & (coordinates <= spent_at[:, None]), coordinates, 0).max(1)
    place = xp.where(spent_at < r, place, r)
    is_in_basis = (basis == rows[:, None]).any(1)
    rank = xp.where(is_in_basis & (spent_at == place), 2 * r + 2, 2 * spent_at + ~is_in_basis)
    steps = xp.argsort(place * (2 * r + 3) + rank, stable=True).astype(np.int32)
    return steps, place[steps]


def steer(
    integrand: Integrand, approximation: Approximation, is_crowded: Array, may_close: bool
) -> Proposal:
    """Pass `may_close=False` if the rows are known to be a well-conditioned square matrix."""
    xp, (root, mean, (curvature, _, _)) = namespace(integrand), approximation
    G = integrand.G @ root
    sd = norm_or_one(G)

    # A row is measured by t, its distance from its mean in standard deviations. Its site becomes
    # exp(shift t - kept t^2 / 2), which widens the approximation and leaves its mean.
    normals, curvature = G / sd[:, None], curvature.clip(0, 1)
    kept = curvature * xp.where(is_crowded, KEPT_IF_CROWDED, KEPT * curvature)
    widening = inverse_root(identity(G) - normals.T * (curvature - kept) @ normals)
    normals = normals @ widening
    order = own_order(normals)
    if may_close:
        units = constant(normals / norm_or_one(normals)[:, None])
        order = find_order(units, is_limited(integrand), constant(curvature))
    rotation = rotation_for(normals, order)

    # From here on the rows are in the order of the steps, and t = T e.
    rows, place = _order_of_steps(order)
    # Numbers are compared as floats. With integers, jaxlib 0.10 may abort as it compiles for a CPU.
    numbers = np.arange(len(mean)), order.spent_at[rows], place, rows, order.basis
    coordinates, spent_at, place, own_row, basis = (stage(each.astype(G.dtype)) for each in numbers)
    is_spent = coordinates > spent_at[:, None]
    whole = (normals @ rotation)[rows]
    T, kept = xp.where(is_spent, 0, whole), kept[rows]
    truncates, draws = place[:, None] == coordinates, own_row[:, None] == basis
    is_pivot, onto = (draws & truncates).any(1), draws.astype(T.dtype)

    # Without the sites that truncate it, pivot p has the energy
    # precision_p e_p^2 / 2 + (shift' at_place_p + cross_p e) e_p.
    at_place = xp.where(truncates, T, 0)
    removed = at_place.T * kept @ T
    cross = (identity(G) - 1) * removed
    scale = xp.sqrt(xp.maximum(1 - diagonal(removed), LEAST_CURVATURE))

    # u = P e. A pivot's row of P is that of T, scaled so that u_p has a curvature of one.
    of_basis = onto.T @ T
    factor = scale / xp.where(order.is_pivot, diagonal(of_basis), 1)
    P = xp.where(order.is_pivot[:, None], factor[:, None] * of_basis, identity(G))
    from_u = inverse_upper(P.T).T @ onto.T
    slopes = (cross / scale[:, None] - xp.tril(P, -1)) @ from_u

    # Each row is divided by its coefficient on the u of its pivot.
    unit = xp.where(truncates.any(1), at_place @ (1 / scale), 1)
    in_u = T @ from_u / unit[:, None]
    log_jacobian = xp.log(diagonal(root) * diagonal(widening) / diagonal(P)).sum()
    return Proposal(
        rows=rows,
        row_unit=xp.where(truncates.any(1), unit * sd[rows], 0),
        coupling=xp.where(is_pivot[:, None], xp.tril(onto @ slopes, -1), xp.tril(in_u)),
        to_intercepts=(onto / scale @ at_place.T)[:, xp.argsort(rows)],
        is_closing=~is_pivot if may_close else None,
        basis=root @ widening @ rotation @ from_u,
        is_pivot=is_pivot,
        is_free=draws.any(1) & ~is_pivot,
        log_jacobian=log_jacobian - is_pivot.sum().astype(T.dtype) * LOG_ROOT_TWO_PI,
        rows_in_u=in_u,
        stray=(whole - T) @ from_u / unit[:, None],
    )
