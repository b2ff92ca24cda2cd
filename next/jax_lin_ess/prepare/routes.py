"""Choose where a problem is prepared, and where its mean is moved.

| What is traced                      | Where it is prepared                                     |
| ----------------------------------- | -------------------------------------------------------- |
| Nothing, as under an eager `grad`   | On the host                                              |
| Anything, with no `start`           | On the host, by a callback                               |
| Only the mean, with a known `start` | On the host around `start`; the device then moves it (*) |
| Anything else, with a `start`       | On the device                                            |

(*) Not under a singular covariance, whose support depends on the mean.
"""

import contextlib
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.errors import Status
from jax_lin_ess.formulas.arrays import Array
from jax_lin_ess.formulas.membership import origin_is_inside
from jax_lin_ess.formulas.problem import Problem, Rounding, Structure
from jax_lin_ess.formulas.reduction import Layout
from jax_lin_ess.formulas.root import Root
from jax_lin_ess.prepare import host, moving
from jax_lin_ess.prepare.as_written import Outcome, as_written, is_valid, prepare_as_written
from jax_lin_ess.prepare.callback import prepare_by_callback
from jax_lin_ess.prepare.padding import Shapes, pad, rounded_up
from jax_lin_ess.prepare.prepared import Prepared, status_of
from jax_lin_ess.prepare.sizes import MOST_WITHOUT_PILOT
from jax_lin_ess.prepare.tracing import compiled, is_known, to_jax, to_numpy, without_tangents
from jax_lin_ess.prepare.transfer import HostArguments

DEVICE_CLEARANCE = 8
"""In roundings. The device has no linear program to turn to, so it asks less than the host does."""

LONGEST_MOVE = 1e4
"""In standard deviations. A known move from or to a mean that is farther out starts anew."""


def _assemble(
    problem: Problem, rounding: Rounding, layout: Layout, dtype: np.dtype, outcome: Outcome
) -> Prepared:
    prepared = Prepared(
        status=outcome.status,
        problem=problem,
        rounding=Rounding(*map(np.float64, rounding)),
        root=outcome.root,
        structure=outcome.structure,
        standard=outcome.geometry.standard,
        fit=outcome.geometry.fit,
        is_stale=np.array(False),
        layout=layout,
    )
    return to_jax(prepared, dtype)


def _with_arguments(prepared: Prepared, problem: Problem) -> Prepared:
    """Put back the `problem` whose values were prepared, since it may carry tangents."""
    return dataclasses.replace(prepared, problem=to_jax(problem, prepared.dtype))


def _as_stored(rounding: Rounding, dtype: np.dtype) -> Rounding:
    """Arguments lose digits in `dtype`, so tolerances for them are no finer than that."""
    return Rounding(*(max(float(error), 2 * float(np.finfo(dtype).eps)) for error in rounding))


def _prepare_known(problem: Problem, rounding: Rounding, dtype: np.dtype) -> Prepared:
    values = to_numpy(problem)
    if not is_valid(values):
        raise ValueError("An argument is NaN or infinite.")
    root = host.checked_root(values, rounding)
    structure, layout, geometry, _ = host.solve(values, root, rounding, dtype)
    if geometry.fit:
        geometry = geometry._replace(fit=geometry.fit.with_pilot())

    m, r = geometry.standard.frame.G.shape
    m = rounded_up(m, least_step=2)
    layout = layout._replace(num_two_sided=min(rounded_up(layout.num_two_sided, 2), m))
    q = len(structure.equalities)
    shapes = Shapes(rounded_up(r), m, layout.num_two_sided, layout.num_closing, q)
    status = status_of(geometry.standard, np.array(True))
    outcome = Outcome(status, root, *pad(structure, geometry, shapes))
    return _assemble(problem, rounding, layout, dtype, outcome)


@compiled(num_static=1)
def _prepare_on_device(
    layout: Layout,
    problem: Problem,
    rounding: Rounding,
    root: Root | None,
    structure: Structure,
    start: jax.Array,
) -> Outcome:
    outcome = prepare_as_written(
        layout, start.dtype, DEVICE_CLEARANCE, problem, rounding, root, structure, start
    )
    status, root, _, geometry = outcome
    holds = origin_is_inside(problem, root, geometry, rounding.constraints)
    status = jnp.where(holds | (status > Status.POINT), status, np.int32(Status.FAILED))
    if geometry.fit and len(geometry.standard.V) > MOST_WITHOUT_PILOT:
        geometry = geometry._replace(fit=geometry.fit.with_pilot())
    return outcome._replace(status=status, geometry=geometry)


def _known_root(values: Problem, rounding: Rounding) -> Root | None:
    """The root, if the covariance is known and valid. It tells the `Layout` whether the matrix is
    singular, and spares the device a factorisation."""
    if is_known(values.spread):
        spread = to_numpy(values.spread)
        with contextlib.suppress(ValueError):
            return host.checked_root(dataclasses.replace(values, spread=spread), rounding)
    return None


def _prepare_traced(
    values: Problem, rounding: Rounding, dtype: np.dtype, start: Array | None
) -> Prepared:
    root = _known_root(values, rounding)
    structure, layout = as_written(values, root)
    if start is None:
        layout = layout._replace(num_two_sided=len(structure.lower_sides))
        arguments = HostArguments.of((values, structure), dtype)
        outcome = prepare_by_callback(layout, dtype, rounding, arguments)
    else:
        rounding = _as_stored(rounding, dtype)
        given = values, Rounding(*map(np.float64, rounding)), root, structure, start
        outcome = _prepare_on_device(layout, *to_jax(given, dtype))
    return _assemble(values, rounding, layout, dtype, outcome)


def _as_if_traced(prepared: Prepared) -> Prepared:
    """Without the pilot's result, if a traced problem of this size would have none."""
    if prepared.fit is None or len(prepared.standard.V) > MOST_WITHOUT_PILOT:
        return prepared
    return dataclasses.replace(prepared, fit=prepared.fit._replace(efficiency=None))


def _prepare_values(
    values: Problem, rounding: Rounding, dtype: np.dtype, start: Array | None
) -> Prepared:
    """For a problem under some transformation. Each error of the host is a `ValueError`, and the
    last route turns it into a status."""
    with contextlib.suppress(ValueError):
        if is_known(values):
            return _prepare_known(values, rounding, dtype)
        if start is not None and is_known(around_start := dataclasses.replace(values, mean=start)):
            prepared = _prepare_known(around_start, rounding, dtype)
            if not prepared.layout.may_be_singular:
                return with_mean(_as_if_traced(prepared), values.mean)
    return _prepare_traced(values, rounding, dtype, start)


def prepare(problem: Problem, rounding: Rounding, dtype: np.dtype, start: Array | None) -> Prepared:
    """A known problem that is bad raises an error. A traced one gets a status."""
    if is_known(problem):
        return _prepare_known(problem, rounding, dtype)
    values, start = without_tangents((problem, start))
    return _with_arguments(_prepare_values(values, rounding, dtype, start), problem)


def _prepare_anew(prepared: Prepared, dtype: np.dtype) -> Prepared:
    return _prepare_known(prepared.problem, _as_stored(prepared.rounding, dtype), dtype)


def _with_known_mean(prepared: Prepared, mean: Array) -> Prepared:
    dtype, (old, mean) = prepared.dtype, to_numpy((prepared, mean))
    moved = moving.shifted(old, mean)
    distance = max(np.abs(each.standard.frame.gradient).max(initial=0) for each in (old, moved))
    if moved.ok and (old.layout.may_be_singular or distance > LONGEST_MOVE):
        return _prepare_anew(moved, dtype)
    return to_jax(moved, dtype)


def with_mean(prepared: Prepared, mean: Array) -> Prepared:
    """Move the mean, and mark the fit as stale. A problem that has failed keeps its status.

    A singular support moves with the mean, and the region in it is then found again at once.
    """
    old, value = without_tangents((prepared, mean))
    if is_known(old, value):
        moved = _with_known_mean(old, value)
    else:
        moved = moving.move(old, to_jax(value, old.dtype))
    return _with_arguments(moved, dataclasses.replace(prepared.problem, mean=mean))


def fitted(prepared: Prepared) -> Prepared:
    """`prepared` with an approximation that suits its mean."""
    values, dtype = without_tangents(prepared), prepared.dtype
    if prepared.fit is None or (is_known(values.is_stale) and not values.is_stale):
        return prepared
    if not is_known(values):
        return _with_arguments(moving.refit_if_stale(values), prepared.problem)
    if not values.ok:
        return prepared
    refitted = moving.refit(to_numpy(values), dtype, limits_hold=True)
    refitted = to_jax(refitted, dtype) if refitted.ok else _prepare_anew(values, dtype)
    return _with_arguments(refitted, prepared.problem)
