"""Classify one concrete problem: a region, a point, or impossible, and then why."""

from typing import NamedTuple

import numpy as np

from jax_lin_ess.geometry.centre import find_centre
from jax_lin_ess.geometry.factor import Factor
from jax_lin_ess.geometry.inputs import Problem, Rounding
from jax_lin_ess.geometry.programs import always_tight, sparse_form, widest_margin
from jax_lin_ess.geometry.standardise import Faces, Plane, condition, multipliers, restrict
from jax_lin_ess.numerics.backend import Array, norm, reciprocal, take

LARGE = 40_000
"""Past this many entries in `G` a dense program is slow: prefer a sparse one, or Newton steps."""


class Classified(NamedTuple):
    """A problem with its hidden equalities conditioned on, and its shapes trimmed."""

    plane: Plane
    faces: Faces
    z: Array  # a point inside
    rows: Array  # for each face, its row in `Problem.constraints`
    pinned: Array  # for each constraint, whether it is one of the plane's equalities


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
    pinned, mean = given.copy(), problem.mean
    for attempt in range(len(rows) + 1):
        equalities, free = (rows[pinned], offsets[pinned]), np.flatnonzero(among & ~pinned)
        plane = condition(mean, factor, *equalities, rounding)
        if plane.violated.any():
            return Conflict(np.flatnonzero(pinned))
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
            return Classified(plane, faces, z, free, pinned)
        large, sparse = faces.G.size > LARGE, None
        if large and not factor.singular:
            sparse = sparse_form(plane, faces, rows[free], equalities[0], norm(factor.root))
        if large and not (sparse and len(z) < len(kept)):
            z = find_centre(np.eye(len(z)), z, faces.G, faces.k).z
            if (faces.G @ z + faces.k > 8 * faces.tolerance(plane, z)).all():
                return Classified(plane, faces, z, free, pinned)
        margin = widest_margin(plane, faces, sparse, rounding.constraints)
        if margin.sign > 0:
            return Classified(plane, faces, margin.z, free, pinned)
        limiting = margin.weights > 0
        if margin.sign < 0:
            blamed, weights = free[limiting], (margin.weights * faces.scale)[limiting]
            break
        if attempt or large:  # the duals name one group at a time, and a flux model has hundreds
            limiting |= always_tight(plane, faces, sparse, margin.z, rounding.constraints)
        pinned[free[limiting]] = True

    if (pinned == given).all():
        share = abs(multipliers(plane, rows[blamed], weights)) * norm(rows[pinned] @ factor.root)
        pinned[pinned] = share > 1e-11 * share.max(initial=0)
    return Conflict(np.union1d(np.flatnonzero(pinned), blamed))


def irreducible(problem: Problem, factor: Factor, rounding: Rounding, rows: Array) -> Array:
    """Shrink conflicting `rows` until removing any one of them ends the conflict."""
    normals, offsets = problem.constraints()

    def conflicts(subset: Array) -> bool:
        among = np.isin(np.arange(len(normals)), subset)
        return isinstance(classify(problem, factor, rounding, among), Conflict)

    def is_circuit(subset: Array) -> bool:
        """Whether the rows have one linear dependence, and it needs them all."""
        G = normals[subset] @ factor.root
        if len(subset) > G.shape[1] + 1 or not np.isfinite(offsets[subset]).all():
            return False
        left, values, _ = np.linalg.svd(G * reciprocal(norm(G))[:, None])
        return (values > 1e-5).sum() == len(subset) - 1 and abs(left[:, -1]).min() > 1e-5

    if not conflicts(rows):
        rows = np.arange(len(normals))
    chunk = len(rows)
    while chunk > 1 and not is_circuit(rows):
        chunk = (chunk + 1) // 2
        for group in np.array_split(rows, -(-len(rows) // chunk)):
            rest = np.setdiff1d(rows, group)
            rows = rest if conflicts(rest) else rows
    return rows
