"""A point well inside sparse rows and bounds: their analytic centre, found on the host.

The variables are taken as independent. The barrier's curvature at the centre also predicts how the
rows slow the sweeps.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from jax_lin_ess._numerics.arrays import Array, reciprocal, shared, take
from jax_lin_ess._numerics.barrier import Iterate, NewtonStep, first_iterate, minimise_barrier
from jax_lin_ess._numerics.callback import call_host, packed
from jax_lin_ess._numerics.tracing import cast
from jax_lin_ess.errors import SolverError
from jax_lin_ess.prepare.problem import Label, Problem
from jax_lin_ess.prepare.rounding import FLOAT64_ROUNDING
from jax_lin_ess.sparse.band import cut_into_blocks
from jax_lin_ess.sparse.conflicts import infeasible, no_room
from jax_lin_ess.sparse.pairs import Sums
from jax_lin_ess.sparse.recognise import Recognised
from jax_lin_ess.sparse.slowest import LEAST_GAP, sweep_gap

NARROW_BAND = 32
"""Orderings and blocks have such a band, which LAPACK solves with no search for an order."""

WIDE, MOST_ITERATIONS = 4, 1000
"""A graph whose band is so many times a lattice's is well connected, and so conjugate gradients
converge quickly on it."""

ACCURACY = 0.5
"""In each variable's conditional standard deviation. The point is only where the chains start."""

THINNEST = 1e-12
"""A slack below this many standard deviations means that the constraints close on each other."""

FAINT = 1e-3
"""A dual below this share of the greatest has no part in a conflict, nor has such a residual."""

ON_THE_PLANE = 1e-10
"""The relative residual to which a Newton step keeps the totals. The last point is put back."""


class Interior(NamedTuple):
    point: np.ndarray  # in the float type that is asked for
    slack: np.ndarray  # of the rows
    gap: np.ndarray  # as of a `Graph`


class Centre(NamedTuple):
    point: np.ndarray
    slack: np.ndarray
    curvature: "scipy.sparse.csr_array"  # of the normal and the barrier

    def with_gap(self, moves: "scipy.sparse.csr_array") -> Interior:
        gap = np.clip(sweep_gap(self.curvature, moves), LEAST_GAP, 1)
        return Interior(self.point, self.slack, np.array(gap))


def _fills_in(matrix: "scipy.sparse.csr_array") -> bool:
    """Whether its factor may be dense: its graph is no forest, and far wider than a lattice."""
    n, (rows, columns) = matrix.shape[0], matrix.tocoo().coords
    if matrix.nnz < 3 * n:
        return False
    return np.bincount(cut_into_blocks(n, rows, columns)).max() > WIDE * n**0.5


def _solver(matrix: "scipy.sparse.csr_array") -> Callable[[np.ndarray], np.ndarray]:
    lower = scipy.sparse.tril(matrix, format="coo")
    if (width := (lower.row - lower.col).max()) > NARROW_BAND:
        if not _fills_in(matrix):
            return scipy.sparse.linalg.splu(
                matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0
            ).solve
        options = {"rtol": ON_THE_PLANE, "maxiter": MOST_ITERATIONS}
        rough = scipy.sparse.diags_array(1 / matrix.diagonal())
        return lambda right: scipy.sparse.linalg.cg(matrix, right, M=rough, **options)[0]
    band = np.zeros((width + 1, matrix.shape[0]))
    band[lower.row - lower.col, lower.col] = lower.data
    factor = scipy.linalg.cholesky_banded(band, lower=True, check_finite=False), True
    return lambda right: scipy.linalg.cho_solve_banded(factor, right, check_finite=False)


def _step(
    curvature: "scipy.sparse.csr_array", totals: "scipy.sparse.csr_array", force: np.ndarray
) -> np.ndarray:
    """Newton's, keeping the `totals`. Without rows, conjugate gradients need one iteration."""
    solve, count = _solver(curvature), totals.shape[0]
    if not count:
        return solve(force)
    schur = scipy.sparse.linalg.LinearOperator(
        (count, count), lambda pull: totals @ solve(pull @ totals), dtype=float
    )
    rough = scipy.sparse.diags_array(1 / ((totals * totals) @ (1 / curvature.diagonal())))
    pull = scipy.sparse.linalg.cg(
        schur, totals @ solve(force), rtol=ON_THE_PLANE, maxiter=MOST_ITERATIONS, M=rough
    )[0]
    return solve(force - pull @ totals)


def _centre(
    G: "scipy.sparse.csr_array", k: np.ndarray, totals: "scipy.sparse.csr_array"
) -> Iterate[Array]:
    """Toward the minimum of `|z|^2 / 2 - sum(log(G z + k))` where `totals @ z = 0`."""
    eye, columns = scipy.sparse.eye_array(G.shape[1], format="csr"), G.T.tocsr()
    latest = first_iterate(*map(shared, (np.zeros(G.shape[1]), k, np.maximum(abs(k), 1))))

    def newton(state: Iterate[Array], pull: Array) -> NewtonStep[Array]:
        nonlocal latest
        latest, curvature = state, eye + (columns * (state.dual / state.slack)).tocsr() @ G
        step = _step(curvature, totals, columns @ pull - state.point)
        size = (abs(step) * curvature.diagonal() ** 0.5).max()
        return NewtonStep(G @ step, size, lambda length: state.point + length * step)

    try:
        return minimise_barrier(newton, latest, ACCURACY, THINNEST)
    except (np.linalg.LinAlgError, RuntimeError):  # the curvature has outgrown float64
        return latest


def _error(labels: list[Label], conflict: bool) -> ValueError:
    """The `labels` of a conflict are only suspects, which `conflicts.refusal` then examines."""
    return infeasible(labels) if conflict else no_room(labels)


def _onto_plane(
    sums: Sums, d: np.ndarray, point: np.ndarray, variances: np.ndarray, rounding: float
) -> np.ndarray:
    """The nearest point that meets the equalities, which may be redundant."""
    C, mixing, totals = sums
    solve = _solver((mixing.T @ mixing).tocsr())
    for _ in range(2):  # the second pass removes the rounding of the first
        size, excess = abs(C) @ abs(point) + abs(d), solve((C @ point + d) @ mixing)
        point = point - variances * ((excess / ((totals * totals) @ variances)) @ totals)
    if (missed := abs(C @ point + d) > len(point) ** 0.5 * rounding * size).any():
        raise _error([("C", row) for row in np.flatnonzero(missed).tolist()], True)
    return point


def _conditional_means(found: Recognised, point: np.ndarray, rounding: float) -> np.ndarray:
    """Of each variable, with the others on the plane. A smooth field meets a total evenly, and
    independent variables by their variances, so the likelier of those two points is taken."""
    problem, precision, _, sums = found
    assert sums and precision is not None
    mean, variances, d = map(np.asarray, (problem.mean, problem.cov.array, problem.d))
    gaps = (
        _onto_plane(sums, d, point, v, rounding) - mean for v in (variances, np.ones(len(mean)))
    )
    gap = min(gaps, key=lambda gap: gap @ precision @ gap)
    return mean + gap - variances * (precision @ gap)


@np.errstate(all="ignore")
def find_centre(found: Recognised, dtype: np.dtype) -> Centre:
    """The problem is in float64. Raises a `ValueError` that names the constraints, if it finds no
    point."""
    problem, precision, A, sums = found
    mean, sd, lower, upper = map(
        np.asarray, (problem.mean, problem.cov.array**0.5, *problem.bounds())
    )
    if not (sd > 0).all():
        raise SolverError("With sparse rows, write a variance of zero as `lower == upper`.")
    n, movable, d = len(mean), lower < upper, np.asarray(problem.d)
    point, eye = np.where(movable, mean, lower), scipy.sparse.eye_array(n, format="csr")
    A, totals, eps = (
        eye[:0] if A is None else A,
        eye[:0],
        max(FLOAT64_ROUNDING, np.finfo(dtype).eps),
    )
    if sums:
        if not movable[sums.totals.indices].all():
            raise SolverError("A variable of `C` is observed, by traced bounds.")
        if precision is not None:
            point = np.where(movable, _conditional_means(found, point, eps), point)
        point, alone = _onto_plane(sums, d, point, sd**2, eps), np.diff(sums.totals.indptr) == 1
        movable[sums.totals[alone].indices], totals = False, sums.totals[~alone]
    free, m = np.flatnonzero(movable), A.shape[0]
    rows, offsets = scipy.sparse.vstack([A, eye, -eye], "csr"), np.r_[problem.b, -lower, upper]

    def refusal(indices: np.ndarray, conflict: bool) -> ValueError:
        tied = np.flatnonzero(abs(sums.C) @ abs(rows[indices]).sum(0)).tolist() if sums else []
        labels = [
            ("A", i) if i < m else ("lower", i - m) if i < m + n else ("upper", i - m - n)
            for i in sorted(indices.tolist())
        ]
        return _error([("C", row) for row in tied] + labels, conflict)

    G, k = (rows[:, free] * sd[free]).tocsr(), rows @ point + offsets
    scale = np.asarray(reciprocal(shared((G * G).sum(1) ** 0.5), shared(np.isfinite(k))))
    if (false := (scale == 0) & ~(k >= -eps * (abs(rows) @ abs(point)))).any():
        raise refusal(np.flatnonzero(false)[:1], True)
    prior = eye / sd**2 if precision is None else precision
    if not len(free):
        return Centre(point.astype(dtype), k[:m], prior.tocsr())
    used, totals = np.flatnonzero(scale), totals[:, free] * sd[free]
    totals = (totals / (totals * totals).sum(1)[:, None] ** 0.5).tocsr()
    G, k = (G[used] * scale[used, None]).tocsr(), k[used] * scale[used]
    z, _, _, dual, error = _centre(G, k, totals)
    if not error <= ACCURACY:
        dual = dual / dual.max()  # these have grown into weights under which the constraints cancel
        left = dual @ G - totals @ (dual @ G) @ totals
        conflict = dual @ k < -abs(left) @ (1 + abs(z)) / FAINT - THINNEST
        raise refusal(used[dual > FAINT], conflict)
    point[free] += sd[free] * z
    pushes = rows[used] * (scale[used] * dual)[:, None]
    curvature = (prior + pushes.T @ pushes).tocsr()
    point = _onto_plane(sums, d, point, 1 / curvature.diagonal(), eps) if sums else point
    point = point.astype(dtype)
    slack = rows @ point + offsets
    if (lost := slack[used] * scale[used] < (G @ z + k) / 2).any():
        raise refusal(used[lost], False)
    return Centre(point, slack[:m], curvature)


def interior_by_callback(
    found: Recognised, moves: "scipy.sparse.csr_array | None", dtype: np.dtype
) -> Interior:
    """A gap of zero says that no point was found."""
    given, matrices = found.problem, found[1:]
    failed = Interior(np.zeros(len(given.mean)), np.ones(len(given.b)), np.zeros(()))

    def find(problem: Problem) -> Interior:
        with contextlib.suppress(ValueError):
            if np.isfinite(problem.mean).all():
                centre = find_centre(Recognised(problem, *matrices), dtype)
                return centre.with_gap(single_moves(problem) if moves is None else moves)
        return failed

    def find_each(problems: Problem) -> Interior:
        found = (find(take(problems, i)) for i in range(len(problems.mean)))
        return Interior(*map(np.stack, zip(*found, strict=True)))

    return call_host(find_each, packed(cast(given, dtype), dtype), failed, dtype)


def single_moves(problem: Problem) -> "scipy.sparse.csr_array":
    return scipy.sparse.eye_array(len(problem.mean), format="csr")[np.less(*problem.bounds())]
