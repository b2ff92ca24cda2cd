"""Prepare a concrete problem on the host: in float64, with exact shapes, and raising errors."""

from typing import NoReturn

import numpy as np
from jax.typing import DTypeLike

from jax_lin_ess.distribution.geometry import Geometry, assemble, fit_from, is_sound
from jax_lin_ess.feasibility.classify import Classified, Conflict, classify
from jax_lin_ess.feasibility.conflict import irreducible
from jax_lin_ess.fitting.fit import with_pilot
from jax_lin_ess.numerics.arrays import Array, on_host, shared
from jax_lin_ess.problem.arguments import Problem, Rounding, describe, spread_name
from jax_lin_ess.problem.errors import InfeasibleError, SolverError
from jax_lin_ess.reduction.factor import Factor, factorise

SMALL_COUNTS = (0, 2, 6, 12, 16)
"""Faces are padded to one of these numbers, or else to a multiple of eight or more, so that a
problem with a row more or less mostly finds its programs compiled."""


def _rounded_up(count: int) -> int:
    step = max(8, 2 ** (count.bit_length() - 5))
    return next((small for small in SMALL_COUNTS if small >= count), count + -count % step)


def padded(found: Classified, m: int, r: int) -> Classified:
    """`found` with `m` faces and `r` dimensions, of which the new ones are unused."""

    def grow(array: Array, *shape: int, fill: float = 0) -> Array:
        grown = np.full(shape, fill, array.dtype)
        grown[tuple(map(slice, array.shape))] = array
        return shared(grown)

    plane, faces, centre, n = found.plane, found.faces, found.centre, len(found.plane.g)
    if centre is not None:
        centre = centre._replace(faces=grow(centre.faces, m, r)) if r == len(found.z) else None
    return found._replace(
        plane=plane._replace(
            W=grow(plane.W, n, r), V=grow(plane.V, r, n), live=grow(plane.live, r)
        ),
        faces=faces._replace(
            G=grow(faces.G, m, r), k=grow(faces.k, m, fill=1), scale=grow(faces.scale, m)
        ),
        z=grow(found.z, r),
        rows=grow(found.rows, m),
        centre=centre,
    )


def solve_classified(found: Classified, factor: Factor) -> Geometry:
    plane, faces, origin = found.plane, found.faces, 0 * found.z
    # A linear program's point may lie too far out to return from.
    for z in (origin,) if found.centre else (found.z, origin):
        region, arrived = fit_from(plane, faces.G, faces.k, z, found.centre)
        if arrived:
            break
    else:
        raise SolverError(
            "The region has an interior, but Newton's method could not reach its centre. Remove "
            "nearly parallel rows, or write very thin slabs as equalities in `C` and `d`."
        )
    gain = np.zeros((len(plane.g), len(found.is_equality)))
    gain[:, found.is_equality] = plane.gain
    rows = found.rows.astype(np.int32)
    return assemble(
        plane,
        factor,
        region,
        rows=rows,
        scale=faces.scale,
        is_equality=found.is_equality,
        gain=shared(gain),
    )


def _raise_conflict(problem: Problem, factor: Factor, rounding: Rounding, rows: Array) -> NoReturn:
    labels = problem.labels()
    conflict = [labels[row] for row in irreducible(problem, factor, rounding, rows)]
    names = map(describe, conflict)
    where = " on the support of the singular covariance" if factor.singular else ""
    raise InfeasibleError(
        f"No point{where} satisfies these constraints: {', '.join(names)}. Relax or remove one of "
        "them, and check the signs: the conventions are A x + b >= 0 and C x + d = 0.",
        conflict,
    )


@np.errstate(all="ignore")
def prepare_on_host(problem: Problem, rounding: Rounding, dtype: DTypeLike) -> Geometry:
    problem = on_host(problem)
    factor, name = factorise(problem, rounding.spread), spread_name(problem.form)
    if not factor.symmetric:
        raise ValueError(
            f"`{name}` is not symmetric. If it is a Cholesky factor, pass it as `cov_factor`."
        )
    if not factor.definite:
        needed = "definite" if name == "precision" else "semi-definite"
        raise ValueError(
            f"`{name}` is not positive {needed}, by more than rounding explains. Check its "
            "entries, add to its diagonal, or pass a square root of the covariance as `cov_factor`."
        )
    found = classify(problem, factor, rounding)
    if isinstance(found, Conflict):
        _raise_conflict(problem, factor, rounding, found.rows)
    geometry = solve_classified(padded(found, _rounded_up(len(found.rows)), len(found.z)), factor)
    if not is_sound(geometry.region, dtype):
        raise SolverError(
            f"{np.dtype(dtype).name} cannot resolve this problem: the region is too thin, or its "
            "scale too extreme. Use float64 (JAX_ENABLE_X64=1), or rescale the variables."
        )
    if len(found.rows):
        geometry = geometry._replace(region=with_pilot(geometry.region))
    return geometry
