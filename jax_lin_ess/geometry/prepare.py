"""The three routes from a problem to its geometry.

* Concrete input is prepared on the host in float64, with exact shapes, and errors are raised.
* Traced input goes through the same code in one callback, padded to static shapes.
* Traced input with a `start` stays on the device, and cannot find hidden equalities.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.errors import InfeasibleError, SolverError, Status
from jax_lin_ess.geometry.centre import Centre, find_centre
from jax_lin_ess.geometry.factor import Factor, factorise
from jax_lin_ess.geometry.feasibility import Classified, Conflict, classify, irreducible
from jax_lin_ess.geometry.inputs import Problem, Rounding, bad_entries, describe, spread_name
from jax_lin_ess.geometry.proposal import pilot_efficiency
from jax_lin_ess.geometry.region import Frame, Region, fit_region, open_region
from jax_lin_ess.geometry.standardise import Plane, condition, restrict
from jax_lin_ess.numerics.backend import (
    Array,
    full_precision,
    identity,
    is_concrete,
    matvec,
    namespace,
    put,
    select,
    take,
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
    padded = xp.concatenate([plane.W, identity(plane.W) * ~live[..., None]], -2)
    triangle = xp.linalg.qr(padded, mode="r")
    log_volume = xp.log(abs(xp.diagonal(triangle, axis1=-2, axis2=-1))).sum(-1)
    support = Support(
        live, whitener=factor.inverse, singular=factor.singular, log_volume=log_volume, **rows
    )
    status = xp.where(live.any(-1), int(Status.OK), int(Status.POINT)).astype(np.int32)
    return Geometry(status, support, region)


def _fit(plane: Plane, G: Array, k: Array, z: Array) -> tuple[Region, Centre | None]:
    frame = Frame(plane.W, plane.V, G, identity(G), 0 * plane.g[..., 0])
    if k.shape[-1] == 0:
        return open_region(frame, plane.g), None
    slack = matvec(G, z) + k
    centre = find_centre(frame.directions, z, G, slack)
    point = plane.g + matvec(plane.W, z)
    return fit_region(frame, frame, point, slack, centre), centre


def with_pilot(region: Region) -> Region:
    share = pilot_efficiency(region.proposal)
    return region._replace(forecast=region.forecast._replace(efficiency=share))


def _per_problem(tree: Any, ndim: int, test: Any) -> Array:
    """Whether `test` holds for every entry of each problem, given `ndim` batch axes."""
    leaves = jax.tree.leaves(tree)
    results = (test(leaf).all(tuple(range(ndim, leaf.ndim))) for leaf in leaves)
    return functools.reduce(lambda a, b: a & b, results)


def _is_sound(region: Region, dtype: Any) -> Array:
    """Whether the anchor is inside and `dtype` can hold every number."""
    limits = jnp.finfo(dtype)
    finite = _per_problem(region, region.anchor.ndim - 1, lambda leaf: abs(leaf) <= limits.max)
    return finite & (region.slack > limits.tiny).all(-1)


def _solve_classified(found: Classified, factor: Factor) -> Geometry:
    plane, faces = found.plane, found.faces
    # The linear program's point may lie far out; from the mean Newton's method is often quicker.
    region, centre = _fit(plane, faces.G, faces.k, found.z)
    if centre is not None and not (centre.error < 1 and _is_sound(region, float)):
        region, _ = _fit(plane, faces.G, faces.k, 0 * found.z)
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
    geometry = _solve_classified(found, factor)
    if not _is_sound(geometry.region, dtype):
        raise SolverError(
            f"{np.dtype(dtype).name} cannot resolve this problem: the region is too thin, or its "
            "scale too extreme. Use float64 (JAX_ENABLE_X64=1), or rescale the variables."
        )
    if len(found.rows):
        geometry = geometry._replace(region=with_pilot(geometry.region))
    return geometry


def _prepare_padded(problem: Problem, rounding: Rounding, start: Array) -> tuple[Geometry, Factor]:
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
    region, centre = _fit(plane, G, k, z)
    margin = 8 if xp is np else 1  # the host can ask a linear program about the doubtful cases
    inside = (region.slack > margin * faces.tolerance(plane, region.centre)).all(-1)
    inside = inside & _is_sound(region, z.dtype) & (centre is None or centre.error < 1)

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


def _needs_pilot(region: Region) -> bool:
    return region.slack.shape[-1] > 0 and region.centre.shape[-1] > SMALL


@functools.partial(jax.jit, static_argnums=1)
@full_precision
def prepare_on_device(problem: Problem, rounding: Rounding, start: Array) -> Geometry:
    geometry, _ = _prepare_padded(problem, rounding, start)
    region = geometry.region
    return geometry._replace(region=with_pilot(region) if _needs_pilot(region) else region)


def _padded(found: Classified, m: int, r: int) -> Classified:
    def grow(array: Array, *shape: int, fill: float = 0) -> Array:
        spare = [(0, new - old) for new, old in zip(shape, array.shape, strict=True)]
        return np.pad(array, spare, constant_values=fill)

    plane, faces, n = found.plane, found.faces, len(found.plane.g)
    return Classified(
        plane._replace(W=grow(plane.W, n, r), V=grow(plane.V, r, n), live=grow(plane.live, r)),
        faces._replace(
            G=grow(faces.G, m, r), k=grow(faces.k, m, fill=1), scale=grow(faces.scale, m)
        ),
        grow(found.z, r),
        grow(found.rows, m),
        found.pinned,
    )


def _prepare_one(
    problem: Problem, rounding: Rounding, geometry: Geometry, factor: Factor
) -> Geometry:
    """Settle by linear programs a problem that Newton's method left `FAILED`."""
    try:
        found = classify(problem, factor, rounding)
        if isinstance(found, Conflict):
            return geometry._replace(status=np.int32(Status.INFEASIBLE))
        return _solve_classified(_padded(found, *geometry.region.standard.faces.shape), factor)
    except (SolverError, np.linalg.LinAlgError):
        return geometry


@np.errstate(all="ignore")
def _prepare_batch(problems: Problem, rounding: Rounding, dtype: Any, like: Geometry) -> Geometry:
    """Prepare problems along the first axis: tiny ones together, larger ones in turn."""
    count, n = problems.mean.shape
    whole = jax.tree.map(lambda leaf: np.zeros((count, *leaf.shape), leaf.dtype), like)

    def store(index: Any, geometry: Geometry) -> None:
        if _needs_pilot(geometry.region):
            geometry = geometry._replace(region=with_pilot(geometry.region))
        unsound = (geometry.status <= Status.POINT) & ~_is_sound(geometry.region, dtype)
        geometry = geometry._replace(status=np.where(unsound, Status.FAILED, geometry.status))
        jax.tree.map(lambda array, part: put(array, index, part), whole, geometry)

    def settle(index: int | slice) -> None:
        part = take(problems, index)
        try:
            geometry, factor = _prepare_padded(part, rounding, part.mean)
        except np.linalg.LinAlgError:
            geometry = None
        if isinstance(index, int):
            if geometry is None:
                whole.status[index] = Status.FAILED
            elif geometry.status == Status.FAILED:
                store(index, _prepare_one(part, rounding, geometry, factor))
            else:
                store(index, geometry)
            return
        members = np.arange(count)[index]
        if geometry is not None:
            store(index, geometry)
            members = members[geometry.status == Status.FAILED]
        for member in members.tolist():
            settle(member)

    together = count > 1 and n <= SMALL
    for index in [slice(i, i + 1024) for i in range(0, count, 1024)] if together else range(count):
        settle(index)
    return whole


def prepare_by_callback(problem: Problem, rounding: Rounding, dtype: Any) -> Geometry:
    """Concrete leaves of `problem` reach the host directly, in their own precision."""
    leaves, structure = jax.tree.flatten(problem)
    traced = {i: leaf.astype(dtype) for i, leaf in enumerate(leaves) if not is_concrete(leaf)}
    known = [None if i in traced else leaf for i, leaf in enumerate(leaves)]
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, dtype), problem)
    like = jax.eval_shape(lambda p: prepare_on_device(p, rounding, p.mean), shapes)
    leaf_shapes = [leaf.shape for leaf in leaves]

    # Floats cross as bytes: the callback's thread may not see a local switch to float64.
    def callback(given: dict[int, Array]) -> Geometry:
        given = {i: np.ascontiguousarray(raw).view(dtype)[..., 0] for i, raw in given.items()}
        i, first = next(iter(given.items()))
        batch = first.shape[: first.ndim - len(leaf_shapes[i])]
        arrays = [
            np.broadcast_to(given.get(i, known[i]), batch + shape)
            .reshape(int(np.prod(batch)), *shape)
            .astype(np.float64)
            for i, shape in enumerate(leaf_shapes)
        ]
        result = _prepare_batch(structure.unflatten(arrays), rounding, dtype, like)
        result = jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), result)
        return jax.tree.map(
            lambda a: a[..., None].view(np.uint8) if a.dtype == dtype else a, result
        )

    def as_bytes(leaf: Array) -> Array:
        return jax.lax.bitcast_convert_type(leaf, jnp.uint8) if leaf.dtype == dtype else leaf

    def as_floats(leaf: Array) -> Array:
        return jax.lax.bitcast_convert_type(leaf, dtype) if leaf.dtype == jnp.uint8 else leaf

    wire = jax.eval_shape(lambda tree: jax.tree.map(as_bytes, tree), like)
    given = jax.tree.map(as_bytes, jax.lax.stop_gradient(traced))
    return jax.tree.map(
        as_floats, jax.pure_callback(callback, wire, given, vmap_method="broadcast_all")
    )


def refit(region: Region) -> Region:
    """Fit again after the mean has moved, starting from the old fit."""
    frame = region.whitened
    centre = find_centre(frame.directions, region.centre, frame.faces, region.slack)
    fitted = fit_region(region.standard, frame, region.anchor, region.slack, centre)
    return fitted if region.forecast.efficiency is None else with_pilot(fitted)


refit_on_device = jax.jit(full_precision(refit))


def on_host(tree: Any) -> Any:
    """NumPy arrays, with floats in float64."""
    floating = functools.partial(jnp.issubdtype, arg2=jnp.floating)
    return jax.tree.map(lambda a: np.asarray(a, float if floating(a.dtype) else None), tree)


def cast(tree: Any, dtype: Any) -> Any:
    """Device arrays, with floats in `dtype`. Concrete leaves stay concrete inside `jit`."""

    def convert(leaf: Array) -> Array:
        floating = jnp.issubdtype(leaf.dtype, jnp.floating)
        if not is_concrete(leaf):
            return leaf.astype(dtype) if floating else leaf
        with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
            return jax.device_put(np.array(leaf, dtype if floating else None, order="C"))

    return jax.tree.map(convert, tree)
