"""Prepare traced problems on the host: one callback for a whole batch, which never raises."""

import functools

import jax
import numpy as np
from jax.typing import DTypeLike

from jax_lin_ess._numerics.arrays import is_floating, put, shared, take
from jax_lin_ess._numerics.callback import call_host, packed
from jax_lin_ess.approximation.autocorrelation import SMALL
from jax_lin_ess.errors import ImproperError, SolverError, Status
from jax_lin_ess.prepare.factor import Factor
from jax_lin_ess.prepare.feasibility import Conflict
from jax_lin_ess.prepare.host import fit_located, locate
from jax_lin_ess.prepare.padded import piloted, prepare_padded
from jax_lin_ess.prepare.prepared import Geometry, is_sound
from jax_lin_ess.prepare.problem import Problem
from jax_lin_ess.prepare.rounding import Rounding

TOGETHER = 1024
"""Small problems that NumPy prepares in one pass: their arrays stay in the cache."""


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
        return fit_located(found, factor, *geometry.region.standard.G.shape)
    except ImproperError:
        return with_status(Status.INVALID)
    except (SolverError, np.linalg.LinAlgError):
        return geometry


def _prepare_batch(
    problems: Problem, rounding: Rounding, dtype: DTypeLike, like: Geometry
) -> Geometry:
    """Prepare problems along the first axis: tiny ones together, larger ones in turn."""
    count, n = problems.mean.shape
    whole = jax.tree.map(
        lambda leaf: np.zeros((count, *leaf.shape), dtype if is_floating(leaf) else leaf.dtype),
        like,
    )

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
    for index in (
        [slice(i, i + TOGETHER) for i in range(0, count, TOGETHER)] if together else range(count)
    ):
        settle(index)
    return whole


@functools.partial(jax.jit, static_argnums=(0, 1))
def _prepare_packed(rounding: Rounding, dtype: np.dtype, problem: Problem) -> Geometry:
    """The callback closes over nothing but shapes, so one compiled program serves every call."""
    # A blank problem gives those. It takes less time to prepare than the code takes to trace.
    blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape[:-1]), problem)
    with np.errstate(all="ignore"):
        example = piloted(prepare_padded(blank, rounding, blank.mean)[0])
    prepare = functools.partial(_prepare_batch, rounding=rounding, dtype=dtype, like=example)
    return call_host(prepare, problem, example, dtype)


def prepare_by_callback(problem: Problem, rounding: Rounding, dtype: np.dtype) -> Geometry:
    return _prepare_packed(rounding, dtype, packed(problem, dtype))
