"""Prepare a concrete problem on the host: in float64, with exact shapes, and raising errors."""

from typing import NoReturn

import numpy as np
from jax.typing import DTypeLike

from jax_lin_ess._numerics.arrays import on_host, shared
from jax_lin_ess.approximation.fit import fit_region, open_region, with_pilot
from jax_lin_ess.errors import ImproperError, InfeasibleError, SolverError
from jax_lin_ess.prepare.central_path import by_central_path
from jax_lin_ess.prepare.factor import Factor, flat_directions
from jax_lin_ess.prepare.feasibility import Classified, Conflict, closes, decide, irreducible
from jax_lin_ess.prepare.located import Located, in_standard_coordinates
from jax_lin_ess.prepare.prepared import Geometry, assemble, is_sound
from jax_lin_ess.prepare.problem import Problem, describe
from jax_lin_ess.prepare.rounding import Rounding

SMALL_COUNTS = (0, 2, 6, 12, 16)
"""Constraints are padded to one of these numbers, or else to a multiple of eight or more, so that a
problem with a row more or less mostly finds its programs compiled."""


def _rounded_up(count: int) -> int:
    step = max(8, 2 ** (count.bit_length() - 5))
    return next((small for small in SMALL_COUNTS if small >= count), count + -count % step)


def locate(problem: Problem, factor: Factor, rounding: Rounding) -> Located | Conflict:
    flat = flat_directions(problem.cov.array, rounding) if factor.flat else None

    def finish(found: Classified) -> Located:
        if found.factor is factor:
            return in_standard_coordinates(problem, found)
        if flat is not None and not closes(problem, flat, rounding):
            raise ImproperError(
                "`precision` is singular, to the rounding of its type, and the constraints leave a "
                "direction open in which it is flat, so the density is improper. Bound that "
                "direction, fix it with `C` and `d`, or add to the diagonal of `precision`."
            )
        return by_central_path(problem, factor, rounding, found, flat)

    return decide(problem, factor, rounding, finish)


def fit_located(found: Located, factor: Factor, m: int, r: int) -> Geometry:
    """The geometry, padded to `m` constraints and `r` dimensions."""
    nonzero, found = np.arange(r) < found.centre.z.size, found.padded(m, r)
    if m:
        region = fit_region(found.standard, found.affine, found.point, found.slack, found.centre)
    else:
        region = open_region(found.standard, found.point)
    gain = np.zeros((len(found.point), len(found.is_equality)))
    gain[:, found.is_equality] = found.gain
    return assemble(
        shared(nonzero),
        factor,
        region,
        rows=shared(found.rows.astype(np.int32)),
        scale=found.scale,
        is_equality=shared(found.is_equality),
        gain=shared(gain),
    )


def _raise_conflict(
    problem: Problem, factor: Factor, rounding: Rounding, found: Conflict
) -> NoReturn:
    labels = problem.labels()
    conflict = [labels[row] for row in irreducible(problem, factor, rounding, found)]
    names = map(describe, conflict)
    where = " on the support of the singular covariance" if factor.singular else ""
    raise InfeasibleError(
        f"No point{where} satisfies these constraints: {', '.join(names)}. Relax or remove one of "
        "them, and check the signs: the conventions are A x + b >= 0 and C x + d = 0.",
        conflict,
    )


def _check_covariance(factor: Factor, name: str) -> None:
    if factor.asymmetry:
        raise ValueError(
            f"`{name}` is not symmetric: opposite entries differ by {float(factor.asymmetry):.2g} "
            "of the diagonal's size, more than rounding explains. If it is a Cholesky factor, pass "
            "it as `cov_factor`. If it was computed with `inv`, use `solve`, or float64."
        )
    if factor.negativity:
        raise ValueError(
            f"`{name}` is not positive semi-definite: its least eigenvalue is "
            f"{float(factor.negativity):.2g} times the greatest in size, more than rounding "
            "explains. Check its entries, compute it in float64, add to its diagonal, or pass a "
            "square root of the covariance as `cov_factor`."
        )


@np.errstate(all="ignore")
def prepare_on_host(problem: Problem, rounding: Rounding, dtype: DTypeLike) -> Geometry:
    problem = on_host(problem)
    factor = problem.cov.factorise(problem.C, rounding)
    _check_covariance(factor, problem.cov.name)
    found = locate(problem, factor, rounding)
    if isinstance(found, Conflict):
        _raise_conflict(problem, factor, rounding, found)
    geometry = fit_located(found, factor, _rounded_up(len(found.rows)), found.centre.z.size)
    if not is_sound(geometry.region, dtype):
        raise SolverError(
            f"{np.dtype(dtype).name} cannot resolve this problem: the region is too thin, or its "
            "scale too extreme. Use float64 (JAX_ENABLE_X64=1), or rescale the variables."
        )
    if len(found.rows):
        return geometry._replace(region=with_pilot(geometry.region))
    return geometry
