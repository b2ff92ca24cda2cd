"""The three routes from a problem to its geometry.

* Concrete input is prepared on the host in float64, with exact shapes, and errors are raised.
* Traced input goes through the same code in one callback (`callback.py`), padded to static shapes.
* Traced input with a `start` stays on the device, and cannot find hidden equalities.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.errors import InfeasibleError, SolverError, Status
from jax_lin_ess.geometry.centre import find_centre
from jax_lin_ess.geometry.factor import Factor, factorise
from jax_lin_ess.geometry.feasibility import Classified, Conflict, classify, irreducible
from jax_lin_ess.geometry.inputs import Problem, Rounding, bad_entries, describe, spread_name
from jax_lin_ess.geometry.proposal import pilot
from jax_lin_ess.geometry.region import Frame, Region, fit_region, open_region
from jax_lin_ess.geometry.standardise import Plane, condition, orthonormal_basis, restrict
from jax_lin_ess.numerics.backend import (
    Array,
    full_precision,
    identity,
    matvec,
    namespace,
    on_host,
    select,
)

SMALL = 16
"""Up to this width a traced problem skips the pilot, and Gibbs is the one kernel compiled."""


class Support(NamedTuple):
    """How the region came from the arguments: what derivatives and `with_mean` need."""

    live: Array  # (r,)
    rows: Array  # (m,), each face's row in `Problem.constraints`
    scale: Array  # (m,), which makes that row a unit face
    pinned: Array  # (constraints,), given or hidden equalities
    gain: Array  # (n, constraints), the paper's E; zero for the other rows
    whitener: Array  # (width, n), a left inverse of the covariance's root
    singular: Array
    log_volume: Array  # of x per unit volume of z


class Geometry(NamedTuple):
    status: Array
    support: Support
    region: Region


def _geometry(plane: Plane, factor: Factor, region: Region, **rows: Array) -> Geometry:
    xp, live = namespace(plane.g), plane.live
    _, triangle = orthonormal_basis(plane.W, live)
    log_volume = xp.log(abs(xp.diagonal(triangle, axis1=-2, axis2=-1))).sum(-1)
    support = Support(
        live, whitener=factor.inverse, singular=factor.singular, log_volume=log_volume, **rows
    )
    status = xp.where(live.any(-1), int(Status.OK), int(Status.POINT)).astype(np.int32)
    return Geometry(status, support, region)


def _fit(plane: Plane, G: Array, k: Array, z: Array) -> tuple[Region, Array]:
    """The region, searched for from `z`, and whether its interior was found."""
    xp, zero = namespace(k), 0 * plane.g[..., 0]
    frame = Frame(plane.W, plane.V, G, identity(G), zero)
    if k.shape[-1] == 0:
        return open_region(frame, plane.g), zero == 0
    slack = matvec(G, z) + k
    centre = find_centre(frame.directions, z, G, slack)
    found = (centre.error < 1) & (slack + matvec(G, centre.step) > 0).all(-1)
    # A search that diverged is swapped for an empty one, so that no NaN reaches LAPACK.
    eye = frame.directions
    empty = centre._replace(z=0 * z, step=0 * z, change=eye, directions=eye, faces=0 * G)
    centre, slack = select(found, (centre, slack), (empty, xp.ones_like(k)))
    return fit_region(frame, frame, plane.g + matvec(plane.W, z), slack, centre), found


def with_pilot(region: Region) -> Region:
    return region._replace(forecast=region.forecast._replace(proposals=pilot(region.proposal)))


def _per_problem(tree: Any, ndim: int, test: Any) -> Array:
    """Whether `test` holds for every entry of each problem, given `ndim` batch axes."""
    leaves = jax.tree.leaves(tree)
    results = (test(leaf).all(tuple(range(ndim, leaf.ndim))) for leaf in leaves)
    return functools.reduce(lambda a, b: a & b, results)


def is_sound(region: Region, dtype: Any) -> Array:
    """Whether the anchor is inside and `dtype` can hold every number."""
    limits = jnp.finfo(dtype)
    finite = _per_problem(region, region.anchor.ndim - 1, lambda leaf: abs(leaf) <= limits.max)
    return finite & (region.slack > limits.tiny).all(-1)


def solve_classified(found: Classified, factor: Factor) -> Geometry:
    plane, faces = found.plane, found.faces
    for z in (found.z, 0 * found.z):  # the program's point may lie too far out to return from
        region, arrived = _fit(plane, faces.G, faces.k, z)
        if arrived:
            break
    else:
        raise SolverError(
            "The region has an interior, but Newton's method could not reach its centre. Remove "
            "nearly parallel rows, or write very thin slabs as equalities in `C` and `d`."
        )
    gain = np.zeros((len(plane.g), len(found.pinned)))
    gain[:, found.pinned] = plane.gain
    rows = found.rows.astype(np.int32)
    return _geometry(
        plane, factor, region, rows=rows, scale=faces.scale, pinned=found.pinned, gain=gain
    )


def _raise_conflict(problem: Problem, factor: Factor, rounding: Rounding, rows: Array) -> None:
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
def prepare_concrete(problem: Problem, rounding: Rounding, dtype: Any) -> Geometry:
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
    assert isinstance(found, Classified)
    geometry = solve_classified(found, factor)
    if not is_sound(geometry.region, dtype):
        raise SolverError(
            f"{np.dtype(dtype).name} cannot resolve this problem: the region is too thin, or its "
            "scale too extreme. Use float64 (JAX_ENABLE_X64=1), or rescale the variables."
        )
    if len(found.rows):
        geometry = geometry._replace(region=with_pilot(geometry.region))
    return geometry


def prepare_padded(problem: Problem, rounding: Rounding, start: Array) -> tuple[Geometry, Factor]:
    """Prepare without a linear program. `FAILED` means that no interior was found."""
    xp, batch = namespace(problem.mean), problem.mean.shape[:-1]
    valid = _per_problem(bad_entries(problem.arguments()), len(batch), lambda bad: ~bad)
    problem = select(valid, problem, jax.tree.map(xp.ones_like, problem))
    factor = factorise(problem, rounding.spread)
    valid = valid & factor.symmetric & factor.definite

    equalities, (A, b) = (problem.C, problem.d), problem.inequalities()
    plane = condition(problem.mean, factor, *equalities, rounding)
    faces = restrict(problem.mean, factor, plane, equalities, (A, b), rounding)
    feasible = ~(plane.violated.any(-1) | faces.violated.any(-1))
    G, k = select(valid & feasible, (faces.G, faces.k), (0 * faces.G, xp.ones_like(faces.k)))
    z = xp.nan_to_num(matvec(plane.V, start - plane.g))
    region, arrived = _fit(plane, G, k, z)
    margin = 8 if xp is np else 1  # the host can ask a linear program about the doubtful cases
    inside = (region.slack > margin * faces.tolerance(plane, region.centre)).all(-1)
    inside = inside & is_sound(region, z.dtype) & arrived

    p, m = problem.d.shape[-1], k.shape[-1]
    geometry = _geometry(
        plane,
        factor,
        region,
        rows=xp.broadcast_to(xp.arange(p, p + m, dtype=np.int32), k.shape),
        scale=faces.scale,
        pinned=xp.broadcast_to(xp.arange(p + m) < p, (*batch, p + m)),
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
@full_precision
def prepare_on_device(problem: Problem, rounding: Rounding, start: Array) -> Geometry:
    return piloted(prepare_padded(problem, rounding, start)[0])


def refit(region: Region) -> Region:
    """Fit again after the mean has moved, starting from the old fit."""
    frame = region.whitened
    centre = find_centre(frame.directions, region.centre, frame.faces, region.slack)
    fitted = fit_region(region.standard, frame, region.anchor, region.slack, centre)
    return fitted if region.forecast.proposals is None else with_pilot(fitted)


refit_on_device = jax.jit(full_precision(refit))
