"""Prepare traced problems on the host, by one callback for a whole batch. It never raises.

The batch is first prepared as written, in one pass of NumPy. A member for which that proves too
little is then prepared by itself, as a known problem would be, and padded to the same shapes.
"""

import functools

import jax
import numpy as np

from jax_lin_ess.errors import InfeasibleError, SolverError, Status
from jax_lin_ess.formulas.loops import set_item
from jax_lin_ess.formulas.problem import ABSENT, Problem, Rounding, Structure
from jax_lin_ess.formulas.reduction import Layout
from jax_lin_ess.prepare import host
from jax_lin_ess.prepare.padding import Sizes, pad
from jax_lin_ess.prepare.prepared import status_of
from jax_lin_ess.prepare.sizes import MOST_WITHOUT_PILOT
from jax_lin_ess.prepare.traced import Outcome, prepare_as_written
from jax_lin_ess.prepare.transfer import HostArguments, call_host

ENTRIES_TOGETHER = 2**15
"""NumPy prepares so many entries of `n` by `n` matrices in one pass. They then stay in the cache."""


def _sizes(outcome: Outcome, layout: Layout) -> Sizes:
    """The shapes of the result, which leave room for every interval to be a hidden equality."""
    m, r = outcome.geometry.standard.frame.G.shape[-2:]
    return Sizes(r, m, layout.num_two_sided, outcome.structure.equalities.shape[-1] + min(m, r))


def _has_dropped_rows(problem: Problem, outcome: Outcome) -> np.ndarray:
    """Whether a row was taken for redundant. Only `host.solve` checks that its offset agrees."""
    standard, structure = outcome.geometry.standard, outcome.structure
    is_dependent = (standard.equalities != ABSENT).sum(-1) < structure.equalities.shape[-1]
    has_limit = np.minimum(*map(problem.offsets, structure[1:3])) < np.inf
    return is_dependent | ((standard.frame.unit == 0) & has_limit).any(-1)


def _prepare_alone(
    layout: Layout,
    dtype: np.dtype,
    sizes: Sizes,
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
    return Outcome(status, first.root, *pad(solved.structure, solved.geometry, sizes))


def _prepare_together(
    layout: Layout, dtype: np.dtype, rounding: Rounding, problem: Problem, structure: Structure
) -> Outcome:
    """The arguments have one batch axis."""
    start = np.nan_to_num(np.clip(problem.mean, problem.lower, problem.upper))
    outcome = prepare_as_written(
        layout, dtype, host.CLEARANCE, problem, rounding, None, structure, start
    )
    is_doubtful = (outcome.status == Status.FAILED) | _has_dropped_rows(problem, outcome)
    sizes = _sizes(outcome, layout)
    outcome = Outcome(
        outcome.status, outcome.root, *pad(outcome.structure, outcome.geometry, sizes)
    )
    outcome = jax.tree.map(np.array, outcome)

    for index in np.flatnonzero(is_doubtful & (outcome.status != Status.INVALID)):
        member = jax.tree.map(lambda leaf, index=index: leaf[index], (problem, outcome))
        alone = _prepare_alone(layout, dtype, sizes, rounding, *member)
        jax.tree.map(lambda batch, leaf, index=index: set_item(batch, index, leaf), outcome, alone)

    if (fit := outcome.geometry.fit) and sizes.coordinates > MOST_WITHOUT_PILOT:
        members = (jax.tree.map(lambda leaf, i=i: leaf[i], fit) for i in range(len(start)))
        fit = fit._replace(efficiency=np.array([each.with_pilot().efficiency for each in members]))
    return outcome._replace(geometry=outcome.geometry._replace(fit=fit))


@np.errstate(all="ignore")
def _prepare_batch(
    layout: Layout, dtype: np.dtype, rounding: Rounding, arguments: tuple[Problem, Structure]
) -> Outcome:
    count, n = arguments[0].mean.shape
    size, parts = max(ENTRIES_TOGETHER // n**2, 1), []
    for first in range(0, count, size):
        part = jax.tree.map(lambda leaf, first=first: leaf[first : first + size], arguments)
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
