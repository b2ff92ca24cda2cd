"""Classify one concrete problem: a region, a point, or impossible, and then why."""

from typing import NamedTuple

import numpy as np

from jax_lin_ess.feasibility.centre import Centre, find_centre
from jax_lin_ess.feasibility.programs import always_tight, sparse_form, widest_margin
from jax_lin_ess.numerics.arrays import Array, take
from jax_lin_ess.numerics.linalg import identity, norm
from jax_lin_ess.problem.arguments import Problem, Rounding
from jax_lin_ess.reduction.factor import Factor
from jax_lin_ess.reduction.standardise import Faces, Plane, condition, multipliers, restrict

LARGE = 40_000
"""Past this many entries in `G` a dense program is slow: prefer a sparse one."""

CLEARANCE = 8
"""A centre with this many times the slack that rounding could explain needs no linear program."""

NEGLIGIBLE_SHARE = 1e-11
"""An equality whose multiplier is below this share of the largest has no part in a conflict."""


class Classified(NamedTuple):
    """A problem with its hidden equalities conditioned on, and its shapes trimmed."""

    plane: Plane
    faces: Faces
    z: Array  # a point inside
    rows: Array  # for each face, its row in `Problem.constraints`
    is_equality: Array  # for each constraint, whether it is one of the plane's equalities
    centre: Centre | None = None  # as found from the origin, if that search arrived


class Conflict(NamedTuple):
    rows: Array  # constraints that cannot hold together; perhaps more than are needed


def _tightest_of_parallel(faces: Faces) -> Array:
    """Indices of the used faces, less repeats, which would make the approximation too narrow."""
    used = np.flatnonzero(faces.scale)
    used = used[np.argsort(faces.k[used], kind="stable")]
    first: dict[bytes, int] = {}
    for index, row in zip(used, np.round(faces.G[used], 13) + 0.0, strict=True):
        first.setdefault(row.tobytes(), int(index))
    return np.sort(np.fromiter(first.values(), int))


def classify(
    problem: Problem, factor: Factor, rounding: Rounding, among: Array | None = None
) -> Classified | Conflict:
    """Condition on hidden equalities until what is left has an interior, or cannot hold.

    `among` masks the constraints that take part.
    """
    rows, offsets = problem.constraints()
    among = np.ones(len(rows), bool) if among is None else among
    given = among & (np.arange(len(rows)) < len(problem.C))
    is_equality, mean = given.copy(), problem.mean
    for attempt in range(len(rows) + 1):
        equalities, free = (
            (rows[is_equality], offsets[is_equality]),
            np.flatnonzero(among & ~is_equality),
        )
        plane = condition(mean, factor, *equalities, rounding)
        if plane.violated.any():
            return Conflict(np.flatnonzero(is_equality))
        live = plane.live
        plane = plane._replace(W=plane.W[:, live], V=plane.V[live], live=live[live])
        faces = restrict(mean, factor, plane, equalities, (rows[free], offsets[free]), rounding)
        z = np.zeros(live.sum())
        if faces.violated.any():
            blamed, weights = free[faces.violated][:1], np.ones(1)
            break
        # Faces parallel on a singular support part ways when `with_mean` moves it.
        kept = np.flatnonzero(faces.scale) if factor.singular else _tightest_of_parallel(faces)
        faces, free = take(faces, kept), free[kept]
        if not len(kept):
            return Classified(plane, faces, z, free, is_equality)
        large, sparse = faces.G.size > LARGE, None
        if large and not factor.singular:
            sparse = sparse_form(plane, faces, rows[free], equalities[0], norm(factor.root))
        # A flux model has hidden equalities as a rule, and its sparse program is the quicker.
        if not (sparse and len(z) < len(kept)):
            centre = find_centre(identity(faces.G), z, faces.G, faces.k)
            clear = faces.G @ centre.z + faces.k > CLEARANCE * faces.tolerance(plane, centre.z)
            if centre.error < 1 and clear.all():
                return Classified(plane, faces, centre.z, free, is_equality, centre)
        margin = widest_margin(plane, faces, sparse, rounding.constraints)
        if margin.sign > 0:
            return Classified(plane, faces, margin.z, free, is_equality)
        limiting = margin.weights > 0
        if margin.sign < 0:
            blamed, weights = free[limiting], (margin.weights * faces.scale)[limiting]
            break
        if attempt or large:  # the duals name one group at a time, and a flux model has hundreds
            limiting |= always_tight(plane, faces, sparse, margin.z, rounding.constraints)
        is_equality[free[limiting]] = True

    if (is_equality == given).all():
        share = abs(multipliers(plane, rows[blamed], weights)) * norm(
            rows[is_equality] @ factor.root
        )
        is_equality[is_equality] = share > NEGLIGIBLE_SHARE * share.max(initial=0)
    return Conflict(np.union1d(np.flatnonzero(is_equality), blamed))
