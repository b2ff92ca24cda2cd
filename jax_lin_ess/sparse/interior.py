"""A point well inside sparse rows and bounds: their analytic centre, found on the host.

The variables are taken as independent. The barrier's curvature at the centre also predicts how the
rows slow the sweeps.
"""

import contextlib
from typing import NamedTuple

import numpy as np
import scipy

from jax_lin_ess._numerics.arrays import Array, reciprocal, shared, take
from jax_lin_ess._numerics.barrier import Iterate, NewtonStep, first_iterate, minimise_barrier
from jax_lin_ess._numerics.callback import call_host, packed
from jax_lin_ess._numerics.tracing import cast
from jax_lin_ess.errors import InfeasibleError, SolverError
from jax_lin_ess.prepare.problem import Problem, describe
from jax_lin_ess.prepare.rounding import FLOAT64_ROUNDING
from jax_lin_ess.sparse.graph import LEAST_GAP, Entries, least_eigenvalue

NARROW_BAND = 32
"""Orderings and blocks have such a band, which LAPACK solves with no search for an order."""

ACCURACY = 0.5
"""In each variable's conditional standard deviation. The point is only where the chains start."""

THINNEST = 1e-12
"""A slack below this many standard deviations means that the constraints close on each other."""

FAINT = 1e-3
"""A dual below this share of the greatest has no part in a conflict, nor has such a residual."""


MOST_NAMED = 10


class Interior(NamedTuple):
    point: np.ndarray  # in the float type that is asked for
    slack: np.ndarray  # of the rows
    gap: np.ndarray  # as of a `Graph`


def _solve(matrix: "scipy.sparse.csr_array", right: np.ndarray) -> np.ndarray:
    lower = scipy.sparse.tril(matrix, format="coo")
    if (width := (lower.row - lower.col).max()) > NARROW_BAND:
        factor = scipy.sparse.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
        return factor.solve(right)
    band = np.zeros((width + 1, len(right)))
    band[lower.row - lower.col, lower.col] = lower.data
    return scipy.linalg.solveh_banded(band, right, lower=True, check_finite=False)


def _centre(G: "scipy.sparse.csr_array", k: np.ndarray) -> Iterate[Array]:
    """Toward the minimum of `|z|^2 / 2 - sum(log(G z + k))`."""
    eye, columns = scipy.sparse.eye_array(G.shape[1], format="csr"), G.T.tocsr()
    latest = first_iterate(*map(shared, (np.zeros(G.shape[1]), k, np.maximum(abs(k), 1))))

    def newton(state: Iterate[Array], pull: Array) -> NewtonStep[Array]:
        nonlocal latest
        latest, curvature = state, eye + (columns * (state.dual / state.slack)).tocsr() @ G
        step = _solve(curvature, columns @ pull - state.point)
        size = (abs(step) * curvature.diagonal() ** 0.5).max()
        return NewtonStep(G @ step, size, lambda length: state.point + length * step)

    try:
        return minimise_barrier(newton, latest, ACCURACY, THINNEST)
    except (np.linalg.LinAlgError, RuntimeError):  # the curvature has outgrown float64
        return latest


def _refusal(indices: np.ndarray, shape: tuple[int, int], conflict: bool) -> ValueError:
    """`constraints` count through the rows, the lower bounds and the upper ones."""
    m, n = shape
    labels = [
        ("A", i) if i < m else ("lower", i - m) if i < m + n else ("upper", i - m - n)
        for i in sorted(indices.tolist())
    ]
    names = ", ".join(map(describe, labels[:MOST_NAMED])) + ", ..." * (len(labels) > MOST_NAMED)
    if conflict:
        return InfeasibleError(
            f"No point satisfies these constraints: {names}. Relax or remove one of them, and "
            "check the signs: the convention is A x + b >= 0.",
            labels,
        )
    return SolverError(
        f"These constraints leave no room that the float type resolves: {names}. A problem of "
        "this size can hold no equality but `lower == upper`. Substitute the variables that they "
        "tie together, loosen them, or use float64 (JAX_ENABLE_X64=1)."
    )


@np.errstate(all="ignore")
def find_interior(
    problem: Problem, coupling: Entries | None, A: "scipy.sparse.csr_array", dtype: np.dtype
) -> Interior:
    """`problem` is in float64. Raises a `ValueError` that names the constraints, if it finds no
    point."""
    mean, sd, lower, upper = map(
        np.asarray, (problem.mean, problem.cov.array**0.5, *problem.bounds())
    )
    free = np.flatnonzero(lower < upper)
    if not (sd > 0).all():
        raise SolverError("With sparse rows of `A`, write a variance of zero as `lower == upper`.")
    point, eye = np.where(lower < upper, mean, lower), scipy.sparse.eye_array(len(mean))
    rows, offsets = scipy.sparse.vstack([A, eye, -eye], "csr"), np.r_[problem.b, -lower, upper]
    G, k = (rows[:, free] * sd[free]).tocsr(), rows @ point + offsets
    scale = np.asarray(reciprocal(shared((G * G).sum(1) ** 0.5), shared(np.isfinite(k))))
    rounding = max(FLOAT64_ROUNDING, np.finfo(dtype).eps) * (abs(rows) @ abs(point))
    if (false := (scale == 0) & ~(k >= -rounding)).any():
        raise _refusal(np.flatnonzero(false)[:1], A.shape, True)
    if not len(free):
        return Interior(point.astype(dtype), k[: A.shape[0]], np.ones(()))
    used = np.flatnonzero(scale)
    G, k = (G[used] * scale[used, None]).tocsr(), k[used] * scale[used]
    z, _, _, dual, error = _centre(G, k)
    if (
        not error <= ACCURACY
    ):  # the duals have grown into weights under which the constraints cancel
        dual = dual / dual.max()
        conflict = dual @ k < -abs(dual @ G) @ (1 + abs(z)) / FAINT - THINNEST
        raise _refusal(used[dual > FAINT], A.shape, conflict)
    point[free] += sd[free] * z
    point = point.astype(dtype)
    slack = rows @ point + offsets
    if (lost := slack[used] * scale[used] < (G @ z + k) / 2).any():
        raise _refusal(used[lost], A.shape, False)

    curvature = (G.T * dual**2) @ G
    if coupling:
        prior = scipy.sparse.csr_array((coupling.values, coupling[:2]), eye.shape)[free][:, free]
        curvature = curvature + prior * sd[free] * sd[free, None]
    unit, own = (1 + curvature.diagonal()) ** -0.5, scipy.sparse.diags_array(curvature.diagonal())
    gap = least_eigenvalue(((curvature - own) * unit * unit[:, None]).tocsr())
    return Interior(point, slack[: A.shape[0]], np.array(np.clip(gap, LEAST_GAP, 1)))


def interior_by_callback(
    problem: Problem, coupling: Entries | None, A: "scipy.sparse.csr_array", dtype: np.dtype
) -> Interior:
    """A gap of zero says that no point was found."""
    failed = Interior(np.zeros(A.shape[1]), np.ones(A.shape[0]), np.zeros(()))

    def find(problem: Problem) -> Interior:
        with contextlib.suppress(ValueError):
            if np.isfinite(problem.mean).all():
                return find_interior(problem, coupling, A, dtype)
        return failed

    def find_each(problems: Problem) -> Interior:
        found = (find(take(problems, i)) for i in range(len(problems.mean)))
        return Interior(*map(np.stack, zip(*found, strict=True)))

    return call_host(find_each, packed(cast(problem, dtype), dtype), failed, dtype)
