"""Prepare a problem in static shapes, with a status in place of errors: on the device, or on the
host for a batch. There is no linear program here, so hidden equalities are not found.
"""

import functools

import jax
import numpy as np

from jax_lin_ess._numerics.arrays import Array, jit, namespace, select
from jax_lin_ess._numerics.linalg import matvec, norm
from jax_lin_ess.approximation.autocorrelation import SMALL
from jax_lin_ess.approximation.centre import find_centre
from jax_lin_ess.approximation.fit import fit_region, open_region, with_pilot
from jax_lin_ess.approximation.region import Region, standard_map
from jax_lin_ess.errors import Status
from jax_lin_ess.prepare.error_bounds import inconsistent_rows, offset_errors, resolved
from jax_lin_ess.prepare.factor import Factor
from jax_lin_ess.prepare.feasibility import CLEARANCE
from jax_lin_ess.prepare.prepared import Geometry, assemble, is_sound, per_problem
from jax_lin_ess.prepare.problem import Problem, bad_entries
from jax_lin_ess.prepare.reduction import Plane, condition, restrict
from jax_lin_ess.prepare.rounding import Rounding


def _fit_from(plane: Plane, G: Array, k: Array, z: Array) -> tuple[Region, Array]:
    """The region, searched for from `z`, and whether its interior was found."""
    xp, affine = namespace(k), standard_map(plane.W, plane.V, G)
    if k.shape[-1] == 0:
        return open_region(affine, plane.g), affine.log_det == 0
    slack, eye = matvec(G, z) + k, affine.directions
    centre = find_centre(eye, z, G, slack)
    found = (centre.error < 1) & (slack + matvec(G, centre.step) > 0).all(-1)
    # A search that diverged is swapped for an empty one, so that no NaN reaches LAPACK.
    empty = centre._replace(z=0 * z, step=0 * z, change=eye, directions=eye, G=0 * G)
    centre, slack = select(found, (centre, slack), (empty, xp.ones_like(k)))
    return fit_region(affine, affine, plane.g + matvec(plane.W, z), slack, centre), found


def prepare_padded(problem: Problem, rounding: Rounding, start: Array) -> tuple[Geometry, Factor]:
    """Prepare without a linear program. `FAILED` means that this was not enough to be sure."""
    xp, batch = namespace(problem.mean), problem.mean.shape[:-1]
    valid = per_problem(bad_entries(problem.arguments()), len(batch), lambda bad: ~bad)
    problem = select(valid, problem, jax.tree.map(xp.ones_like, problem))
    factor, mean = problem.cov.factorise(problem.C, rounding), problem.mean
    valid = valid & factor.valid

    equalities, (A, b) = (problem.C, problem.d), problem.inequalities()
    plane = condition(mean, factor, *equalities, rounding)
    constraints = restrict(mean, factor, plane, equalities, (A, b), rounding)
    _, errors = offset_errors(problem, factor, rounding)
    contradicted, false = inconsistent_rows(
        mean, factor, plane, equalities, (A, b), constraints.constant, errors, rounding
    )
    sure = ~contradicted.any(-1) & ~factor.flat
    # The host has linear programs and certificates for doubtful cases, and leaves more to them.
    on_device, impossible = xp is not np, (b == -np.inf).any(-1)
    feasible = ~(impossible | (on_device & sure & false.any(-1)))
    sure = sure & ~false.any(-1)
    G, k = select(
        valid & feasible & sure,
        (constraints.G, constraints.k),
        (0 * constraints.G, xp.ones_like(constraints.k)),
    )
    z = xp.nan_to_num(matvec(plane.V, start - plane.g))
    region, arrived = _fit_from(plane, G, k, z)
    tolerance = (1 if on_device else CLEARANCE) * constraints.tolerance(plane, region.centre)
    inside = (region.slack > tolerance).all(-1) & resolved(
        mean, factor, plane, (problem.C, A), constraints, region.slack, norm(region.centre)
    )
    inside = inside & is_sound(region, z.dtype) & arrived & sure

    p, m = problem.d.shape[-1], k.shape[-1]
    geometry = assemble(
        plane.nonzero,
        factor,
        region,
        rows=xp.broadcast_to(xp.arange(p, p + m, dtype=np.int32), k.shape),
        scale=constraints.scale,
        is_equality=xp.broadcast_to(xp.arange(p + m) < p, (*batch, p + m)),
        gain=xp.concatenate([plane.gain, 0 * A.mT], -1),
    )
    status = geometry.status
    for good, code in (
        (inside, Status.FAILED),
        (feasible, Status.INFEASIBLE),
        (valid, Status.INVALID),
    ):
        status = xp.where(good, status, np.int32(code))
    return geometry._replace(status=status), factor


def piloted(geometry: Geometry) -> Geometry:
    m, r = geometry.region.standard.G.shape[-2:]
    return geometry._replace(region=with_pilot(geometry.region)) if m and r > SMALL else geometry


@functools.partial(jit, static_argnums=1)
def prepare_on_device(problem: Problem, rounding: Rounding, start: Array) -> Geometry:
    return piloted(prepare_padded(problem, rounding, start)[0])
