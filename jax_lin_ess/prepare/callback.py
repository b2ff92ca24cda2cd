"""Prepare traced problems on the host: one callback for a whole batch, which never raises."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jax_lin_ess._numerics.arrays import Array, put, shared, take
from jax_lin_ess._numerics.loops import varying_like
from jax_lin_ess.errors import ImproperError, SolverError, Status
from jax_lin_ess.mcmc.choice import SMALL
from jax_lin_ess.prepare.covariance import Factor
from jax_lin_ess.prepare.feasibility import Conflict
from jax_lin_ess.prepare.host import fit_located, locate
from jax_lin_ess.prepare.padded import piloted, prepare_padded
from jax_lin_ess.prepare.prepared import Geometry, is_sound
from jax_lin_ess.prepare.problem import Problem, Rounding


def _prepare_one(
    problem: Problem, rounding: Rounding, geometry: Geometry, factor: Factor
) -> Geometry:
    """Settle by linear programs a problem that Newton's method left `FAILED`."""

    def with_status(status: Status) -> Geometry:
        return geometry._replace(status=shared(np.array(status, np.int32)))

    try:
        found = locate(problem, factor, rounding)
        if isinstance(found, Conflict):
            return with_status(Status.INFEASIBLE)
        return fit_located(found, factor, *geometry.region.standard.faces.shape)
    except ImproperError:
        return with_status(Status.INVALID)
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
        status = np.where(unsound, Status.FAILED, geometry.status)
        geometry = geometry._replace(status=shared(status))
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


def check_host() -> None:
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError:
        raise RuntimeError(
            "A traced problem is prepared by a callback, which needs JAX's CPU backend, and "
            "JAX_PLATFORMS leaves that out. Add it, as in JAX_PLATFORMS=cuda,cpu; or pass `start`; "
            "or call `constrained_normal` outside `jit`."
        ) from None


def as_bytes(leaf: Array) -> Array:
    """Floats cross as bytes. JAX would round a float64 constant to its default type, and the
    callback's thread may not see a local switch to float64."""
    if isinstance(leaf, jax.Array):
        return jax.lax.bitcast_convert_type(leaf, jnp.uint8)
    return np.array(leaf, order="C")[..., None].view(np.uint8)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _call_host(rounding: Rounding, dtype: np.dtype, problem: Problem) -> Geometry:
    """The callback closes over nothing but shapes, so one compiled program serves every call."""
    shapes = jax.tree.map(lambda raw: jax.ShapeDtypeStruct(raw.shape[:-1], dtype), problem)
    like = _padded_shapes(shapes, rounding, dtype)

    def callback(problem: Problem) -> Geometry:
        batch = np.broadcast_shapes(
            *(raw.shape[: problem.mean.ndim - 2] for raw in jax.tree.leaves(problem))
        )

        def read(raw: np.ndarray, one: jax.ShapeDtypeStruct) -> np.ndarray:
            values = np.ascontiguousarray(raw).view(f"f{raw.shape[-1]}")[..., 0].astype(np.float64)
            return np.broadcast_to(values, batch + one.shape).reshape(math.prod(batch), *one.shape)

        result = _prepare_batch(jax.tree.map(read, problem, shapes), rounding, dtype, like)
        result = jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), result)
        return jax.tree.map(lambda a: as_bytes(a) if a.dtype == dtype else a, result)

    def on_the_wire(leaf: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        return (
            jax.ShapeDtypeStruct((*leaf.shape, dtype.itemsize), np.uint8)
            if leaf.dtype == dtype
            else leaf
        )

    def as_floats(leaf: jax.Array) -> jax.Array:
        return jax.lax.bitcast_convert_type(leaf, dtype) if leaf.dtype == jnp.uint8 else leaf

    wire = jax.tree.map(on_the_wire, like)
    return jax.tree.map(
        as_floats, jax.pure_callback(callback, wire, problem, vmap_method="expand_dims")
    )


def prepare_by_callback(problem: Problem, rounding: Rounding, dtype: np.dtype) -> Geometry:
    """NumPy leaves of `problem` are copied now, and reach the host in float64."""
    check_host()
    widened = jax.tree.map(
        lambda a: a.astype(dtype if isinstance(a, jax.Array) else np.float64), problem
    )
    return varying_like(
        _call_host(rounding, dtype, jax.tree.map(as_bytes, widened)), lambda: problem
    )
