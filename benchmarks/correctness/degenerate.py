"""Random degenerate problems whose status and dimension are known by construction."""

from typing import NamedTuple

import jax
import numpy as np
from scipy import linalg

import jax_lin_ess as le


class Known(NamedTuple):
    problem: dict
    status: le.Status
    dimension: int | None


def degenerate_problem(rng):
    """Constraints around a point, with dependent equalities, hidden ones, and perhaps a
    contradiction."""
    n = int(rng.integers(1, 8))
    rank = int(rng.integers(1, n + 1)) if rng.random() < 0.3 else n
    root = np.linalg.qr(rng.standard_normal((n, n)))[0][:, :rank] * rng.uniform(0.3, 3, rank)
    mean = rng.standard_normal(n)
    point = mean + root @ rng.standard_normal(rank) * rng.choice([1, 1, 30])
    normals = np.linalg.qr(rng.standard_normal((rank, rank)))[0] @ np.linalg.pinv(root)
    given = int(rng.integers(0, rank + 1)) * int(rng.random() < 0.5)
    hidden = int(rng.integers(0, rank - given + 1)) * int(rng.random() < 0.6)

    C = np.vstack(
        [normals[:given], rng.standard_normal((rng.integers(3), given)) @ normals[:given]]
    )
    # Rows with a positive combination that vanishes can only hold with equality.
    closed = normals[given : given + hidden]
    closed = np.vstack([closed, -rng.uniform(0.5, 2, (min(hidden, 1), hidden)) @ closed])
    loose = rng.standard_normal((rng.integers(0, 2 * n + 1), n))
    A = np.vstack([closed, loose])
    slack = np.r_[np.zeros(len(closed)), rng.uniform(0.1, 1, len(loose))]
    status = le.Status.POINT if given + hidden == rank else le.Status.OK
    if hidden and rng.random() < 0.3:
        slack[0], status = -rng.uniform(0.1, 1), le.Status.INFEASIBLE
    problem = dict(mean=mean, cov=root @ root.T, A=A, b=slack - A @ point, C=C, d=-C @ point)
    return Known(problem, status, rank - given - hidden)


def disguise(problem, rng):
    """The same problem with redundant, shuffled and rescaled rows, in other `units`."""
    A, b, C, d = (problem[name] for name in "AbCd")
    n = A.shape[1]
    again = rng.integers(0, max(len(A), 1), min(len(A), 2))
    A = np.vstack([A, A[again], np.zeros((1, n)), np.ones((1, n))])
    b = np.r_[b, b[again], 1, np.inf]
    order, units = rng.permutation(len(A)), 10 ** rng.uniform(-4, 4, n)
    by_A, by_C = 10 ** rng.uniform(-9, 9, len(A)), 10 ** rng.uniform(-9, 9, len(C))
    disguised = dict(
        mean=problem["mean"] * units,
        cov=problem["cov"] * np.outer(units, units),
        A=(A * by_A[:, None] / units)[order],
        b=(b * by_A)[order],
        C=C * by_C[:, None] / units,
        d=d * by_C,
    )
    return disguised, units


def classify(problem):
    """The status, and the distribution or else the conflict."""
    try:
        dist = le.constrained_normal(**problem)
    except le.InfeasibleError as error:
        return le.Status.INFEASIBLE, error.conflict
    return le.Status(int(dist.status)), dist


def worst_violation(problem, x):
    """How far any of the points `x` breaks a constraint, relative to that row's own terms."""
    x = np.asarray(x, float).reshape(-1, len(problem["mean"]))
    size = abs(x).max(0) + abs(problem["mean"]) + np.sqrt(np.diag(problem["cov"]))
    worst = 0.0
    for rows, offsets in ("Ab", "Cd"):
        if rows in problem:
            level = x @ problem[rows].T + problem[offsets]
            excess = (abs(level) if rows == "C" else -level) / (abs(problem[rows]) @ size + 1e-100)
            worst = np.max(excess, initial=worst)
    return worst


def with_other_prior(problem, rng):
    """The same constraints and support, under variances from 1e-24 to 1e24 and a mean far off."""
    n, cov, mean = len(problem["mean"]), problem["cov"], problem["mean"]
    sd = np.sqrt(np.diag(cov))
    regular = np.linalg.eigvalsh(cov / np.outer(sd, sd))[0] > 1e-9
    apart = regular and rng.random() < 0.7  # to rescale a singular support would tilt it
    factors = 10 ** rng.uniform(-12, 12, n if apart else 1) * np.ones(n)
    if regular and rng.random() < 0.5:
        mean = mean + sd * rng.standard_normal(n) * 10 ** rng.uniform(0, 6)
    if regular and rng.random() < 0.5:
        cov = np.diag(sd**2)
    return problem | dict(mean=mean, cov=cov * np.outer(factors, factors))


def posterior(seen, grid, noise, by):
    """A Gaussian process's covariance on `grid`, in the float type of the points."""

    def kernel(a, b):
        return np.exp(-((a[:, None] - b) ** 2) / 2)

    gram, cross = (
        kernel(seen, seen) + noise * np.eye(len(seen), dtype=seen.dtype),
        kernel(seen, grid),
    )
    # NumPy would solve in float64.
    if by == "solve":
        return kernel(grid, grid) - cross.T @ linalg.lu_solve(linalg.lu_factor(gram), cross)
    half = linalg.solve_triangular(linalg.cholesky(gram, lower=True), cross, lower=True)
    return kernel(grid, grid) - half.T @ half


def known_posterior(rng):
    """Bounds on a Gaussian process whose covariance comes of float32 arithmetic."""
    seen, grid = (
        np.sort(rng.uniform(0, 5, rng.integers(3, n)), None).astype("float32") for n in (80, 40)
    )
    cov = posterior(seen, grid, 10 ** rng.uniform(-2.5, 0), rng.choice(["solve", "cholesky"]))
    n = len(grid)
    problem = dict(mean=np.full(n, 0.01), cov=cov, A=np.eye(n), b=np.zeros(n))
    return Known(problem, le.Status.OK, None)


def random_case(seed):
    """In turn: a problem in disguise, one under another prior, and now and then a posterior."""
    rng, dtype = np.random.default_rng(seed), ("float64", "float32")[seed % 2]
    if seed % 20 == 19:
        return known_posterior(rng), dtype
    known, wide = degenerate_problem(rng), seed % 4 > 1
    problem = with_other_prior(known.problem, rng) if wide else known.problem
    if not wide or seed % 8 < 4:
        problem, _ = disguise(problem, rng)
    # float32 cannot hold variances so far apart, so there only the constraints are rounded.
    kept = ("mean", "cov") if wide else ()
    rounded = {name: v if name in kept else v.astype(dtype) for name, v in problem.items()}
    return known._replace(problem=rounded), dtype


@jax.jit
def _traced_verdict(problem):
    dist = le.constrained_normal(**problem)
    return dist.status, dist.dimension


def fault_in_problem(seed, traced=False):
    """What the library gets wrong about a random case, if anything. It needs float64 enabled."""
    known, dtype = random_case(seed)
    try:
        status, dist = classify(known.problem)
    except ValueError as error:
        return str(error)
    if status != known.status:
        return f"{status.name}, not {known.status.name}"
    again = _traced_verdict(known.problem) if traced else None
    if again and again[0] != status:
        return f"{le.Status(int(again[0])).name} when traced, not {status.name}"
    if status == le.Status.INFEASIBLE:
        return None
    if known.dimension not in (None, dimension := int(dist.dimension)):
        return f"dimension {dimension}, not {known.dimension}"
    if again and again[1] != dimension:
        return f"dimension {again[1]} when traced, not {dimension}"
    violation = worst_violation(known.problem, dist.start)
    return None if violation < 1e3 * np.finfo(dtype).eps else f"start outside by {violation:.1e}"
