"""Prepare traced problems on the host: one callback for a whole batch, which never raises."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jax_lin_ess.distribution.geometry import Geometry, is_sound
from jax_lin_ess.distribution.host import solve_classified
from jax_lin_ess.distribution.padded import piloted, prepare_padded
from jax_lin_ess.feasibility.classify import Classified, Conflict, classify
from jax_lin_ess.kernels.choice import SMALL
from jax_lin_ess.numerics.arrays import Array, put, take
from jax_lin_ess.numerics.tracing import is_concrete
from jax_lin_ess.problem.arguments import Problem, Rounding
from jax_lin_ess.problem.errors import SolverError, Status
from jax_lin_ess.reduction.factor import Factor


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
        found.is_equality,
    )


def _prepare_one(
    problem: Problem, rounding: Rounding, geometry: Geometry, factor: Factor
) -> Geometry:
    """Settle by linear programs a problem that Newton's method left `FAILED`."""
    try:
        found = classify(problem, factor, rounding)
        if isinstance(found, Conflict):
            return geometry._replace(status=np.int32(Status.INFEASIBLE))
        return solve_classified(_padded(found, *geometry.region.standard.faces.shape), factor)
    except (SolverError, np.linalg.LinAlgError):
        return geometry


@np.errstate(all="ignore")
def _prepare_batch(
    problems: Problem, rounding: Rounding, dtype: DTypeLike, like: Geometry
) -> Geometry:
    """Prepare problems along the first axis: tiny ones together, larger ones in turn."""
    count, n = problems.mean.shape
    whole = jax.tree.map(lambda leaf: np.zeros((count, *leaf.shape), leaf.dtype), like)

    def store(index: int | slice, geometry: Geometry) -> None:
        geometry = piloted(geometry)
        unsound = (geometry.status <= Status.POINT) & ~is_sound(geometry.region, dtype)
        geometry = geometry._replace(status=np.where(unsound, Status.FAILED, geometry.status))
        jax.tree.map(lambda array, part: put(array, index, part), whole, geometry)

    def settle(index: int | slice) -> None:
        part = take(problems, index)
        try:
            geometry, factor = prepare_padded(part, rounding, part.mean)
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


@np.errstate(all="ignore")
def _padded_shapes(problem: Problem, rounding: Rounding, dtype: DTypeLike) -> Geometry:
    """Those of a blank problem, which takes less time to prepare than the code takes to trace."""
    blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape), problem)
    geometry = piloted(prepare_padded(blank, rounding, blank.mean)[0])
    return jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, dtype if a.dtype.kind == "f" else a.dtype), geometry
    )


def prepare_by_callback(problem: Problem, rounding: Rounding, dtype: DTypeLike) -> Geometry:
    """Concrete leaves of `problem` reach the host directly, in their own precision."""
    leaves, structure = jax.tree.flatten(problem)
    traced = {i: leaf.astype(dtype) for i, leaf in enumerate(leaves) if not is_concrete(leaf)}
    known: list[Array | None] = [None if i in traced else leaf for i, leaf in enumerate(leaves)]
    like = _padded_shapes(problem, rounding, dtype)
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
        result = _prepare_batch(jax.tree.unflatten(structure, arrays), rounding, dtype, like)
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
