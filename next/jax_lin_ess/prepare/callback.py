"""Prepare traced problems on the host, by one callback for a whole batch. Errors become statuses.

The batch is first prepared as written, in one pass of NumPy. A member for which that proves too
little is then prepared by itself, as a known problem would be, and padded to the same shapes.
"""

import functools
import operator

import jax
import numpy as np

from jax_lin_ess.errors import InfeasibleError, SolverError, Status
from jax_lin_ess.formulas.arrays import Array
from jax_lin_ess.formulas.loops import set_item
from jax_lin_ess.formulas.problem import ABSENT, Problem, Rounding, Structure
from jax_lin_ess.formulas.reduction import Layout
from jax_lin_ess.prepare import host
from jax_lin_ess.prepare.as_written import Outcome, prepare_as_written
from jax_lin_ess.prepare.padding import Shapes, pad
from jax_lin_ess.prepare.prepared import status_of
from jax_lin_ess.prepare.sizes import MOST_WITHOUT_PILOT
from jax_lin_ess.prepare.transfer import HostArguments, call_host

ENTRIES_TOGETHER = 2**15
"""NumPy prepares so many entries of `n` by `n` matrices in one pass, which fit the cache."""


def _shapes(outcome: Outcome, layout: Layout) -> Shapes:
    """The shapes of the result, which leave room for every interval to be a hidden equality."""
    m, r = outcome.geometry.standard.frame.G.shape[-2:]
    q = outcome.structure.equalities.shape[-1] + min(m, r)
    return Shapes(r, m, layout.num_two_sided, layout.num_closing, q)


def _has_dropped_rows(problem: Problem, outcome: Outcome) -> Array:
    """Whether a row was taken for redundant. Only `host.solve` checks that its offset agrees.

    An interval was dropped if its `unit` is zero.
    """
    standard, structure = outcome.geometry.standard, outcome.structure
    is_dependent = (standard.equalities != ABSENT).sum(-1) < structure.equalities.shape[-1]
    lower, upper = problem.offsets(structure.lower_sides), problem.offsets(structure.upper_sides)
    has_limit = np.minimum(lower, upper) < np.inf
    return is_dependent | ((standard.frame.unit == 0) & has_limit).any(-1)


def _prepare_alone(
    layout: Layout,
    dtype: np.dtype,
    shapes: Shapes,
    rounding: Rounding,
    problem: Problem,
    first: Outcome,
) -> Outcome:
    try:
        solved = host.solve(problem, first.root, rounding, dtype, layout.has_free_part)
    except InfeasibleError:
        return first._replace(status=np.array(Status.INFEASIBLE))
    except (SolverError, np.linalg.LinAlgError):
        return first._replace(status=np.array(Status.FAILED))
    except ValueError:
        return first._replace(status=np.array(Status.INVALID))
    status = status_of(solved.geometry.standard, np.array(True))
    return Outcome(status, first.root, *pad(solved.structure, solved.geometry, shapes))


def _prepare_together(
    layout: Layout, dtype: np.dtype, rounding: Rounding, problem: Problem, structure: Structure
) -> Outcome:
    """The arguments have one batch axis."""
    outcome = prepare_as_written(
        layout, dtype, host.CLEARANCE, problem, rounding, root=None, structure=structure, start=None
    )
    is_doubtful = (outcome.status == Status.FAILED) | _has_dropped_rows(problem, outcome)
    shapes = _shapes(outcome, layout)
    structure, geometry = pad(outcome.structure, outcome.geometry, shapes)
    outcome = jax.tree.map(np.array, outcome._replace(structure=structure, geometry=geometry))

    for index in np.flatnonzero(is_doubtful & (outcome.status != Status.INVALID)):
        member = jax.tree.map(operator.itemgetter(index), (problem, outcome))
        alone = _prepare_alone(layout, dtype, shapes, rounding, *member)
        jax.tree.map(lambda batch, leaf, index=index: set_item(batch, index, leaf), outcome, alone)

    if (fit := outcome.geometry.fit) and shapes.coordinates > MOST_WITHOUT_PILOT:
        members = (jax.tree.map(operator.itemgetter(i), fit) for i in range(len(outcome.status)))
        fit = fit._replace(efficiency=np.array([each.with_pilot().efficiency for each in members]))
    return outcome._replace(geometry=outcome.geometry._replace(fit=fit))


@np.errstate(all="ignore")
def _prepare_batch(
    layout: Layout, dtype: np.dtype, rounding: Rounding, arguments: tuple[Problem, Structure]
) -> Outcome:
    count, n = arguments[0].mean.shape
    size, parts = max(ENTRIES_TOGETHER // n**2, 1), []
    for first in range(0, count, size):
        part = jax.tree.map(operator.itemgetter(slice(first, first + size)), arguments)
        parts.append(_prepare_together(layout, dtype, rounding, *part))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def prepare_by_callback(
    layout: Layout, dtype: np.dtype, rounding: Rounding, arguments: HostArguments
) -> Outcome:
    """`arguments` hold a `Problem` and its `Structure` as written.

    All intervals must count as two-sided in `layout`, since the host may merge any two rows.
    """
    prepare = functools.partial(_prepare_batch, layout, dtype, rounding)
    # A problem of NaN is rejected quickly, and its result has the right shapes.
    return call_host(prepare, arguments, example=prepare(arguments.blank()), dtype=dtype)
