"""Prepare a problem in static shapes, with a status in place of errors: on the device, or on the
host for a batch. There is no linear program here, so hidden equalities are not found."""

import functools

import jax
import numpy as np

from jax_lin_ess.distribution.geometry import Geometry, assemble, fit_from, is_sound, per_problem
from jax_lin_ess.feasibility.classify import CLEARANCE
from jax_lin_ess.fitting.fit import with_pilot
from jax_lin_ess.kernels.choice import SMALL
from jax_lin_ess.numerics.arrays import Array, namespace, own_arithmetic, select
from jax_lin_ess.numerics.linalg import matvec
from jax_lin_ess.problem.arguments import Problem, Rounding, bad_entries
from jax_lin_ess.problem.errors import Status
from jax_lin_ess.reduction.factor import Factor, factorise
from jax_lin_ess.reduction.standardise import condition, restrict


def prepare_padded(problem: Problem, rounding: Rounding, start: Array) -> tuple[Geometry, Factor]:
    """Prepare without a linear program. `FAILED` means that no interior was found."""
    xp, batch = namespace(problem.mean), problem.mean.shape[:-1]
    valid = per_problem(bad_entries(problem.arguments()), len(batch), lambda bad: ~bad)
    problem = select(valid, problem, jax.tree.map(xp.ones_like, problem))
    factor = factorise(problem, rounding.spread)
    valid = valid & factor.symmetric & factor.definite

    equalities, (A, b) = (problem.C, problem.d), problem.inequalities()
    plane = condition(problem.mean, factor, *equalities, rounding)
    faces = restrict(problem.mean, factor, plane, equalities, (A, b), rounding)
    feasible = ~(plane.violated.any(-1) | faces.violated.any(-1))
    G, k = select(valid & feasible, (faces.G, faces.k), (0 * faces.G, xp.ones_like(faces.k)))
    z = xp.nan_to_num(matvec(plane.V, start - plane.g))
    region, arrived = fit_from(plane, G, k, z)
    margin = CLEARANCE if xp is np else 1  # only the host has a linear program for doubtful cases
    inside = (region.slack > margin * faces.tolerance(plane, region.centre)).all(-1)
    inside = inside & is_sound(region, z.dtype) & arrived

    p, m = problem.d.shape[-1], k.shape[-1]
    geometry = assemble(
        plane,
        factor,
        region,
        rows=xp.broadcast_to(xp.arange(p, p + m, dtype=np.int32), k.shape),
        scale=faces.scale,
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
    m, r = geometry.region.standard.faces.shape[-2:]
    return geometry._replace(region=with_pilot(geometry.region)) if m and r > SMALL else geometry


@functools.partial(jax.jit, static_argnums=1)
@own_arithmetic
def prepare_on_device(problem: Problem, rounding: Rounding, start: Array) -> Geometry:
    return piloted(prepare_padded(problem, rounding, start)[0])
