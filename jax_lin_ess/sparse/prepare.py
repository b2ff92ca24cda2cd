"""Prepare a sparse problem in linear time, unless the dense route would do better."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, jit, namespace, on_host, own_arithmetic, shared
from jax_lin_ess._numerics.tracing import cast, fetched, is_concrete, or_numpy, without_tangents
from jax_lin_ess.errors import InfeasibleError, SolverError, Status
from jax_lin_ess.mcmc.choice import LONGEST_WARMUP
from jax_lin_ess.prepare.arguments import MAX_ENTRIES, Named, check_entries
from jax_lin_ess.prepare.prepared import Dense, Prepared
from jax_lin_ess.prepare.problem import Problem, bad_entries, rounding_of
from jax_lin_ess.prepare.routes import around, prepare
from jax_lin_ess.sparse.conflicts import conflict_of_bounds, infeasible, refusal
from jax_lin_ess.sparse.entries import Entries
from jax_lin_ess.sparse.graph import Graph, Rows, build_graph
from jax_lin_ess.sparse.interior import find_centre, interior_by_callback, single_moves
from jax_lin_ess.sparse.pairs import Totals, directions
from jax_lin_ess.sparse.problem import Lost, Sparse, Structured
from jax_lin_ess.sparse.recognise import Recognised, read_constraints
from jax_lin_ess.sparse.start import near_the_mode
from jax_lin_ess.sparse.warm_up import predicted_sweeps

SLOW_TO_PREPARE = 2000
"""Variables past which the dense route is not asked to take a doubtful sparse problem."""


SLOW_GAP = 0.02
"""Rows that leave sweeps a smaller gap, as a long ordering does, make a problem doubtful."""

RESOLVED = 0.01
"""Of a standard deviation or an interval, the most that one rounding may be."""


def _empty(problem: Problem) -> Array:
    """Which variables have no value left."""
    mean, lower, upper = problem.mean, problem.lower, problem.upper
    outside = (problem.cov.array == 0) & ((mean < lower) | (mean > upper))
    return (lower > upper) | (lower == np.inf) | (upper == -np.inf) | outside


@or_numpy
@jit
def _settle(problem: Problem) -> tuple[Array, Array, Array]:
    """The status, the reference point, and a start that is off the boundary."""
    xp, lower, upper = namespace(problem.mean), problem.lower, problem.upper
    bad = [(problem.cov.array < 0), *bad_entries(problem.arguments()).values()]
    free = (lower < upper) & (problem.cov.array > 0)
    status = xp.where(free.any(), int(Status.OK), int(Status.POINT))
    status = xp.where(_empty(problem).any(), int(Status.INFEASIBLE), status)
    status = xp.where(xp.stack([each.any() for each in bad]).any(), int(Status.INVALID), status)
    reference = xp.clip(problem.mean, lower, upper)
    sd = xp.sqrt(problem.cov.array)
    margin = xp.where(
        free, xp.minimum(sd / (2 + abs(reference - problem.mean) / sd), (upper - lower) / 2), 0
    )
    return status.astype(np.int32), reference, xp.clip(reference, lower + margin, upper - margin)


def _fixed_values(problem: Problem) -> np.ndarray:
    """The mean of each variable that has no variance, and NaN for the others."""
    mean, variances = without_tangents((problem.mean, problem.cov.array))
    return np.where(np.asarray(variances) == 0, mean, np.nan)


def _refuse(problem: Problem) -> None:
    if (negative := problem.cov.array < 0).any():
        raise ValueError(
            f"`cov` is not positive semi-definite: variance {negative.argmax()} is negative."
        )
    lower, upper = map(np.asarray, problem.bounds())
    raise infeasible(conflict_of_bounds(lower, upper, _fixed_values(problem)))


def _rounded_away(given: Array) -> Array:
    if not is_concrete(given):
        return jnp.zeros(given.shape, np.float32)
    with np.errstate(all="ignore"):
        exact = np.asarray(given, float)
        return shared(np.nan_to_num(exact - exact.astype(np.float32), posinf=0, neginf=0))


def _in_float32(problem: Problem, graph: Graph | None) -> tuple[Problem, Lost]:
    variances, limits = problem.cov.array, np.finfo(np.float32)
    stretch = shared(np.ones(variances.shape))
    if is_concrete(variances):
        held = np.where(variances > 0, np.clip(variances, limits.tiny, limits.max), variances)
        stretch = shared(
            np.sqrt(np.divide(variances, held, out=np.ones(held.shape), where=held > 0))
        )
        problem = problem.replacing({"cov": shared(held)})
    lost = map(_rounded_away, (problem.mean, *problem.bounds()))
    of_precision = None
    if graph and graph.coupling and graph.diagonal is not None:
        of_precision = _rounded_away(graph.diagonal), _rounded_away(graph.coupling.values)
    return problem, Lost(next(lost), next(lost), next(lost), stretch, of_precision)


@own_arithmetic
def settled(
    problem: Problem, graph: Graph | None, dtype: np.dtype, lost: Lost | None = None
) -> Sparse:
    """Known values that leave nothing to sample raise."""
    if dtype == np.float32 and lost is None:
        problem, lost = _in_float32(problem, graph)
    problem, graph, lost = cast((problem, graph, lost), dtype)
    status, reference, start = _settle(fetched(without_tangents(problem)))
    if is_concrete(problem) and status > Status.POINT:
        _refuse(fetched(problem))
    status, reference, start = cast((status, reference, start), dtype)
    dist = Sparse(status, start, problem, reference, graph, lost)
    if graph and (point := graph.point) is not None:
        found = (fetched(graph.gap) > 0) | ~dist.ok
        dist = dataclasses.replace(dist, start=point, reference=point).unless(found, Status.FAILED)
    return dist


@np.errstate(all="ignore")
def is_plainly_sound(problem: Problem, dtype: np.dtype) -> bool:
    """Unless known bounds conflict, or `dtype` is too coarse for them. The dense route names the
    rows of a conflict, forgives its rounding, and measures a thin region before it rounds it."""
    if not is_concrete(problem):
        return True
    (lower, upper), limits = problem.bounds(), np.finfo(dtype)
    variances = problem.cov.array
    size = np.maximum(abs(problem.mean), abs(np.clip(problem.mean, lower, upper)))
    room = np.minimum(np.sqrt(variances), upper - lower)
    coarse = (room > 0) & (np.maximum(limits.eps * size, limits.tiny**0.5) > RESOLVED * room)
    return not (_empty(problem) | (variances < 0) | (variances > limits.max) | coarse).any()


def _graph(found: Recognised, dtype: np.dtype) -> tuple[Graph, Array]:
    """Also the gap that the precision leaves by itself, which is always known."""
    problem, precision, A, sums = found
    n, bounds = len(problem.mean), problem.bounds()
    known = np.array(bounds) if is_concrete(bounds) else None
    if A is None and sums is None:
        graph = build_graph(n, precision, A, known, None)
        return graph, graph.gap
    settled(problem, None, dtype)  # which raises for bad bounds
    values, free = without_tangents(problem), np.ones(n, bool) if known is None else np.less(*known)
    if is_concrete(values):
        centre = find_centre(found._replace(problem=(values := on_host(values))), dtype)
        moves = directions(sums, free, centre.curvature.diagonal() ** -0.5) if sums else None
        interior = centre.with_gap(single_moves(values) if moves is None else moves)
    else:
        moves = directions(sums, free, np.ones(n)) if sums else None
        interior = interior_by_callback(found._replace(problem=values), moves, dtype)
    graph, (point, slack, gap) = build_graph(n, precision, A, known, moves), interior
    with_rows = graph._replace(
        rows=None if A is None else Rows(Entries.of(A), shared(slack)),
        totals=sums and Totals(Entries.of(sums.C), _by_place(Entries.of(sums.totals), graph)),
        point=shared(point),
        gap=namespace(gap).minimum(gap, graph.gap),
        has_moved=shared(np.array(False)),
    )
    return with_rows, graph.gap


def _by_place(matrix: Entries, graph: Graph) -> Entries:
    return dataclasses.replace(matrix, columns=graph.place[matrix.columns], width=len(graph.order))


def _prepare(found: Recognised, dtype: np.dtype) -> Sparse:
    problem = found.problem
    check_entries(problem.arguments())
    if is_concrete(problem):
        lower, upper = problem.bounds()
        if ((lower < upper) & (lower.astype(dtype) == upper.astype(dtype))).any():
            raise SolverError(
                f"{dtype} cannot tell some `lower` from its `upper`. Use float64 "
                "(JAX_ENABLE_X64=1), shift the variables, or make the two equal."
            )
    if all(matrix is None for matrix in found[1:]):
        return settled(problem, None, dtype)
    graph, gap = _graph(found, dtype)
    is_slow = bool(predicted_sweeps(gap, graph.totals is not None) > LONGEST_WARMUP)
    dist = dataclasses.replace(settled(problem, graph, dtype), is_slow=is_slow)
    if graph.point is not None or not is_concrete(without_tangents(dist)):
        return dist
    reference = near_the_mode(dist).reference
    start = _settle(fetched(without_tangents(dataclasses.replace(dist.problem, mean=reference))))[2]
    return dataclasses.replace(dist, reference=reference, start=cast(start, dtype))


def prepare_sparse(
    found: Recognised, constraints: Named, dtype: np.dtype, has_start: bool
) -> Sparse | None:
    """None where the dense route is at hand, and would do better. A conflict is named in terms of
    the `constraints` that the user gave."""
    problem, n = found.problem, len(found.problem.mean)

    def prepared() -> Sparse:
        try:
            return _prepare(found, dtype)
        except InfeasibleError as error:
            as_given = read_constraints(constraints, _fixed_values(problem))
            raise refusal(as_given, [*error.conflict]) from None

    quick = n <= SLOW_TO_PREPARE
    if quick and not is_plainly_sound(problem, dtype):
        return None
    if found.A is None and found.sums is None:
        return prepared()
    possible = n * max(n, len(problem.b) + len(problem.d)) <= MAX_ENTRIES
    if not is_concrete(without_tangents(problem)):
        return None if possible and (quick or has_start) else prepared()
    try:
        dist = prepared()
    except ValueError as error:  # the dense route finds hidden equalities
        if possible and (quick or not isinstance(error, InfeasibleError)):
            return None
        raise
    return (
        None if possible and quick and dist.graph and fetched(dist.graph.gap) < SLOW_GAP else dist
    )


@around.register
def _around(dist: Sparse, mean: Array) -> Sparse:
    lost = dist.lost and dist.lost._replace(mean=_rounded_away(mean))
    graph = dist.graph
    if graph and graph.point is not None:
        graph = graph._replace(has_moved=shared(np.array(True)))
    moved = settled(dist.problem.replacing({"mean": mean}), graph, dist.dtype, lost)
    return dataclasses.replace(moved, is_slow=dist.is_slow).unless(dist.ok, Status.INVALID)


def as_dense(dist: Prepared, use: str = "This") -> Dense:
    """For a `use` that needs the dense geometry, which a sparse problem then gets."""
    if isinstance(dist, Dense):
        return dist
    assert isinstance(dist, Structured)
    dist.check_dense(use)
    problem = jax.tree.map(fetched, dist).dense_problem()
    # If only the mean is traced, a known point lets the rest be prepared once, while tracing.
    independent = isinstance(dist, Sparse) and not dist.graph
    known = independent and is_concrete(problem.cov, problem.bounds()) and problem.cov.array.all()
    point = shared(np.clip(0, *problem.bounds())) if known else None
    dense = prepare(problem, rounding_of(problem), dist.dtype, point)
    return dataclasses.replace(dense, start=dist.start).unless(dist.ok, Status.INVALID)
