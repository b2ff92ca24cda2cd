"""Choose where a problem is prepared. This is the one place in the folder that asks what is traced.

| What is traced                      | Where it is prepared                                    |
| ----------------------------------- | ------------------------------------------------------- |
| Nothing, as under an eager `grad`   | On the host                                             |
| Anything, with no `start`           | On the host, by a callback                              |
| Only the mean, with a known `start` | On the host around `start`; the device then moves it    |
| Anything else, with a `start`       | On the device                                           |
"""

import contextlib
import dataclasses

import jax
import numpy as np

from jax_lin_ess.errors import Status
from jax_lin_ess.formulas.arrays import Array
from jax_lin_ess.formulas.membership import origin_is_inside
from jax_lin_ess.formulas.problem import Problem, Rounding, Structure
from jax_lin_ess.formulas.reduction import Layout
from jax_lin_ess.formulas.root import Root
from jax_lin_ess.prepare import host, moving
from jax_lin_ess.prepare.callback import prepare_by_callback
from jax_lin_ess.prepare.padding import Sizes, pad, rounded_up
from jax_lin_ess.prepare.prepared import Prepared, status_of
from jax_lin_ess.prepare.sizes import MOST_WITHOUT_PILOT
from jax_lin_ess.prepare.traced import Outcome, as_written, is_valid, prepare_as_written
from jax_lin_ess.prepare.tracing import compiled, is_known, to_jax, to_numpy, without_tangents
from jax_lin_ess.prepare.transfer import HostArguments

DEVICE_CLEARANCE = 8
"""In roundings. The device has no linear program to turn to, so it asks less than the host does."""

LONGEST_MOVE = 1e4
"""In standard deviations. A known mean that is, or was, farther from the region is prepared afresh."""


def _assemble(
    problem: Problem, rounding: Rounding, layout: Layout, dtype: np.dtype, outcome: Outcome
) -> Prepared:
    status, root, structure, (standard, fit) = outcome
    rounding = Rounding(*map(np.float64, rounding))
    parts = status, problem, rounding, root, structure, standard, fit, np.array(False)
    return Prepared(*to_jax(parts, dtype), layout=layout)


def _on_host(problem: Problem, values: Problem, rounding: Rounding, dtype: np.dtype) -> Prepared:
    """Prepare the known `values` of `problem`, which may carry tangents."""
    values = to_numpy(values)
    if not is_valid(values):
        raise ValueError("An argument is NaN or infinite.")
    root = host.checked_root(values, rounding)
    structure, layout, geometry, _ = host.solve(values, root, rounding, dtype)
    if geometry.fit:
        geometry = geometry._replace(fit=geometry.fit.with_pilot())

    m, r = geometry.standard.frame.G.shape
    m = rounded_up(m, least_step=2)
    layout = layout._replace(num_two_sided=min(rounded_up(layout.num_two_sided, 2), m))
    sizes = Sizes(rounded_up(r), m, layout.num_two_sided, len(structure.equalities))
    status = status_of(geometry.standard, np.array(True))
    outcome = Outcome(status, root, *pad(structure, geometry, sizes))
    return _assemble(problem, rounding, layout, dtype, outcome)


def _in_jax(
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
    holds = origin_is_inside(problem, root, geometry, rounding) | (status > Status.POINT)
    if geometry.fit and len(geometry.standard.V) > MOST_WITHOUT_PILOT:
        geometry = geometry._replace(fit=geometry.fit.with_pilot())
    status = jax.numpy.where(holds, status, np.int32(Status.FAILED))
    return outcome._replace(status=status, geometry=geometry)


_on_device = compiled(_in_jax, num_static=1)


def _known_root(values: Problem, rounding: Rounding) -> Root | None:
    """The root, if the covariance is known and valid. It is then factorised once, in float64."""
    if is_known(values.spread):
        spread = to_numpy(values.spread)
        with contextlib.suppress(ValueError):
            return host.checked_root(dataclasses.replace(values, spread=spread), rounding)
    return None


def _in_static_shapes(
    problem: Problem, values: Problem, rounding: Rounding, dtype: np.dtype, start: Array | None
) -> Prepared:
    root = _known_root(values, rounding)
    structure, layout = as_written(values, root)
    if start is None:
        layout = layout._replace(num_two_sided=len(structure.lower_sides))
        arguments = HostArguments.of((values, structure), dtype)
        outcome = prepare_by_callback(layout, dtype, rounding, arguments)
    else:
        # Known arguments lose digits in `dtype`, so the tolerances are no finer than that.
        rounding = Rounding(*(max(error, 2 * float(np.finfo(dtype).eps)) for error in rounding))
        given = values, Rounding(*map(np.float64, rounding)), root, structure, start
        outcome = _on_device(layout, *to_jax(given, dtype))
    return _assemble(problem, rounding, layout, dtype, outcome)


def prepare(problem: Problem, rounding: Rounding, dtype: np.dtype, start: Array | None) -> Prepared:
    """A known problem that is bad raises an error. A traced one gets a status."""
    if is_known(problem):
        return _on_host(problem, problem, rounding, dtype)
    values, start = without_tangents((problem, start))
    with contextlib.suppress(ValueError):  # the routes below turn an error into a status
        if is_known(values):
            return _on_host(problem, values, rounding, dtype)
        around_start = dataclasses.replace(values, mean=start)
        if start is not None and is_known(around_start):
            prepared = _on_host(problem, around_start, rounding, dtype)
            if not prepared.layout.may_be_singular:
                return with_mean(_as_if_traced(prepared), problem.mean)
    return _in_static_shapes(problem, values, rounding, dtype, start)


def _as_if_traced(prepared: Prepared) -> Prepared:
    """Without the pilot's result, if a traced problem of this size would have none."""
    if prepared.fit is None or len(prepared.standard.V) > MOST_WITHOUT_PILOT:
        return prepared
    return dataclasses.replace(prepared, fit=prepared.fit._replace(efficiency=None))


_move_on_device = compiled(moving.move)
_refit_on_device = compiled(moving.refit_if_stale)


def with_mean(prepared: Prepared, mean: Array) -> Prepared:
    """Known values are fitted again at once. Traced ones are only moved, and marked as stale."""
    problem = dataclasses.replace(prepared.problem, mean=to_jax(mean, prepared.dtype))
    old, mean = without_tangents((prepared, mean))
    if not is_known(old, mean):
        return dataclasses.replace(_move_on_device(old, to_jax(mean, old.dtype)), problem=problem)

    dtype, (old, mean) = old.dtype, to_numpy((old, mean))
    moved = moving.shifted(old, mean)
    distance = max(abs(each.standard.frame.gradient).max(initial=0) for each in (old, moved))
    if old.ok and (old.layout.may_be_singular or distance > LONGEST_MOVE):
        rounding = (max(float(error), 2 * float(np.finfo(dtype).eps)) for error in old.rounding)
        stored = Rounding(*rounding)
        return _on_host(problem, moved.problem, stored, dtype)
    moved = moving.refit(moved, np.array(True), dtype) if moved.fit else moved
    return dataclasses.replace(to_jax(moved, dtype), problem=problem)


def fitted(prepared: Prepared) -> Prepared:
    """`prepared` with an approximation that suits its mean."""
    values = without_tangents(prepared)
    if prepared.fit is None or (is_known(values.is_stale) and not values.is_stale):
        return prepared
    return dataclasses.replace(_refit_on_device(values), problem=prepared.problem)
