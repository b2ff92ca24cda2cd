"""Prepare a concrete problem on the host: in float64, with exact shapes, and raising errors."""

from typing import NoReturn

import numpy as np
from jax.typing import DTypeLike

from jax_lin_ess.distribution.geometry import Geometry, assemble, fit_from, is_sound
from jax_lin_ess.feasibility.classify import Classified, Conflict, classify
from jax_lin_ess.feasibility.conflict import irreducible
from jax_lin_ess.fitting.fit import with_pilot
from jax_lin_ess.numerics.arrays import Array, on_host
from jax_lin_ess.problem.arguments import Problem, Rounding, describe, spread_name
from jax_lin_ess.problem.errors import InfeasibleError, SolverError
from jax_lin_ess.reduction.factor import Factor, factorise


def solve_classified(found: Classified, factor: Factor) -> Geometry:
    plane, faces = found.plane, found.faces
    for z in (found.z, 0 * found.z):  # the program's point may lie too far out to return from
        region, arrived = fit_from(plane, faces.G, faces.k, z)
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
        gain=gain,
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
    geometry = solve_classified(found, factor)
    if not is_sound(geometry.region, dtype):
        raise SolverError(
            f"{np.dtype(dtype).name} cannot resolve this problem: the region is too thin, or its "
            "scale too extreme. Use float64 (JAX_ENABLE_X64=1), or rescale the variables."
        )
    if len(found.rows):
        geometry = geometry._replace(region=with_pilot(geometry.region))
    return geometry
