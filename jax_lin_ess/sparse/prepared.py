"""A structured problem, prepared in linear time. What it cannot do falls to the dense route."""

import dataclasses

import jax
import numpy as np

from jax_lin_ess._numerics.arrays import Array, namespace, own_arithmetic, scattered
from jax_lin_ess._numerics.tracing import (
    cast,
    fetched,
    is_concrete,
    on_host_if_known,
    without_tangents,
)
from jax_lin_ess.errors import InfeasibleError, SolverError, Status
from jax_lin_ess.prepare.arguments import MAX_ENTRIES, check_entries
from jax_lin_ess.prepare.prepared import Verdict
from jax_lin_ess.prepare.problem import Problem, bad_entries, describe, rounding_of
from jax_lin_ess.sparse.graph import Graph, build_graph
from jax_lin_ess.sparse.interior import with_rows
from jax_lin_ess.sparse.recognise import Entries, Recognised
from jax_lin_ess.sparse.sites import Sites

RESOLVED = 0.01
"""Of a standard deviation or an interval, the most that one rounding may be."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Structured(Verdict):
    """Independent variables with bounds; or, with a `graph`, a sparse precision or sparse rows.

    The graph holds those matrices: `problem` has the diagonal of one, and the `b` of the other.
    """

    problem: Problem
    anchor: jax.Array
    graph: Graph | None

    @property
    def region(self) -> Sites:
        return Sites(self.anchor, self.problem, self.graph)

    @property
    def dimension(self) -> Array:
        problem = fetched(without_tangents(self.problem))
        return ((problem.lower < problem.upper) & (problem.spread > 0)).sum(-1)

    def check_dense(self, use: str) -> None:
        n, m = self.num_variables, len(self.problem.b)
        if n * max(n, m) > MAX_ENTRIES:
            size = f"{n:,} variables" + (f" under {m:,} rows" if m > n else "")
            raise ValueError(
                f"{use} needs dense matrices, and {size} are past their limit of "
                f"{int(MAX_ENTRIES**0.5):,} squared. Use `sample` or `expectation` with the "
                "default method, or the `gibbs` step; `expectation` has gradients in the mean and "
                "the bounds, and gives variances as the mean of `x**2`."
            )


def _empty(problem: Problem) -> Array:
    """Which variables have no value left."""
    mean, lower, upper = problem.mean, problem.lower, problem.upper
    outside = (problem.spread == 0) & ((mean < lower) | (mean > upper))
    return (lower > upper) | (lower == np.inf) | (upper == -np.inf) | outside


@jax.jit
@own_arithmetic
def _settle(problem: Problem) -> tuple[Array, Array, Array]:
    """The status, the anchor, and a start that is off the faces."""
    xp, lower, upper = namespace(problem.mean), problem.lower, problem.upper
    bad = [
        (problem.spread < 0).any(),
        *(b.any() for b in bad_entries(problem.arguments()).values()),
    ]
    free = (lower < upper) & (problem.spread > 0)
    status = xp.where(free.any(), int(Status.OK), int(Status.POINT))
    status = xp.where(_empty(problem).any(), int(Status.INFEASIBLE), status)
    status = xp.where(xp.stack(bad).any(), int(Status.INVALID), status)
    anchor = xp.clip(problem.mean, lower, upper)
    sd = xp.sqrt(problem.spread if problem.form == "variances" else 1 / problem.spread)
    margin = xp.where(
        free, xp.minimum(sd / (2 + abs(anchor - problem.mean) / sd), (upper - lower) / 2), 0
    )
    return status.astype(np.int32), anchor, xp.clip(anchor, lower + margin, upper - margin)


def _refuse(problem: Problem) -> None:
    if (problem.spread < 0).any():
        raise ValueError(
            f"`cov` is not positive semi-definite: variance {problem.spread.argmin()} is negative."
        )
    index = int(_empty(problem).argmax())
    sides = ("lower", problem.lower[index] > -np.inf), ("upper", problem.upper[index] < np.inf)
    conflict = [(name, index) for name, finite in sides if finite]
    raise InfeasibleError(
        f"No point satisfies these constraints: {', '.join(map(describe, conflict))}. Relax or "
        "remove one of them. A row of `A` with one entry counts here as a bound on its variable.",
        conflict,
    )


@own_arithmetic
def settled(problem: Problem, graph: Graph | None, dtype: np.dtype) -> Structured:
    """Known values that leave nothing to sample raise."""
    problem, graph = cast((problem, graph), dtype)
    status, anchor, start = on_host_if_known(_settle, without_tangents(problem))
    if is_concrete(problem) and status > Status.POINT:
        _refuse(fetched(problem))
    status, anchor, start = cast((status, anchor, start), dtype)
    dist = Structured(status=status, start=start, problem=problem, anchor=anchor, graph=graph)
    if graph and graph.rows:
        point = graph.rows.point
        found = (fetched(graph.gap) > 0) | ~dist.ok
        dist = dataclasses.replace(dist, start=point, anchor=point).unless(found, Status.FAILED)
    return dist


@np.errstate(all="ignore")
def is_plainly_sound(problem: Problem, dtype: np.dtype) -> bool:
    """Unless known bounds conflict, or `dtype` is too coarse for them. The dense route names the
    rows of a conflict, forgives its rounding, and measures a thin region before it rounds it."""
    if not is_concrete(problem):
        return True
    (lower, upper), limits = problem.bounds(), np.finfo(dtype)
    variances = problem.spread if problem.form == "variances" else 1 / problem.spread
    size = np.maximum(abs(problem.mean), abs(np.clip(problem.mean, lower, upper)))
    room = np.minimum(np.sqrt(variances), upper - lower)
    coarse = (room > 0) & (np.maximum(limits.eps * size, limits.tiny**0.5) > RESOLVED * room)
    return not (_empty(problem) | (variances < 0) | (variances > limits.max) | coarse).any()


def prepare_structured(found: Recognised, dtype: np.dtype) -> Structured:
    problem, coupling, A = found
    check_entries(problem.arguments())
    if is_concrete(problem):
        lower, upper = problem.bounds()
        if ((lower < upper) & (lower.astype(dtype) == upper.astype(dtype))).any():
            raise SolverError(
                f"{dtype} cannot tell some `lower` from its `upper`. Use float64 "
                "(JAX_ENABLE_X64=1), shift the variables, or make the two equal."
            )
    if not coupling and A is None:
        return settled(problem, None, dtype)
    bounds, index = problem.bounds(), np.zeros(0, np.int32)
    known = np.array(bounds) if is_concrete(bounds) else None
    diagonal = np.asarray(problem.spread) if coupling else np.ones(len(problem.mean))
    entries = coupling or Entries(index, index, np.zeros(0))
    graph = build_graph(diagonal, entries, A, known, rounding_of(problem).spread)
    if A is not None:
        settled(problem, None, dtype)  # which raises for bad bounds
        graph = with_rows(graph, problem, entries, A, dtype)
    return settled(problem, graph, dtype)


def within_bounds(dist: Structured, x: Array, error: float | Array) -> Array:
    problem, xp, slop = dist.problem, namespace(x), error * abs(x)
    inside = xp.isfinite(x) & (x + slop >= problem.lower) & (x - slop <= problem.upper)
    inside = (inside & ((problem.spread > 0) | (abs(x - problem.mean) <= slop))).all(-1)
    if rows := dist.region.rows:
        (index, columns, values), size = rows.entries, slop + error * abs(dist.anchor)
        terms = values * x[..., columns] + abs(values) * size[..., columns]
        offsets = xp.broadcast_to(problem.b, (*x.shape[:-1], len(problem.b)))
        inside = inside & (scattered("add", offsets.T, index, terms.T).T >= 0).all(-1)
    return inside
