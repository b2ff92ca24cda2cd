"""Name constraints of a large problem that cannot hold together, but can without any one of them.

Write the rows of `A`, and those of `C` with both signs, as `G x + h >= 0`. The linear program

    minimise t  subject to  G x + h + t >= 0,  lower <= x <= upper,  t >= 0

has a positive minimum if there is a conflict. Its dual solution then gives weights under which the
constraints cancel and their offsets add up to less than zero (Farkas's lemma). The simplex method
ends at a vertex, where no constraint with a weight can be spared (Gleeson and Ryan, 1990).
"""

from typing import NamedTuple

import numpy as np
import scipy

from jax_lin_ess.errors import InfeasibleError, SolverError
from jax_lin_ess.prepare.problem import Label, describe
from jax_lin_ess.prepare.rounding import FLOAT64_ROUNDING

MOST_NAMED = 10
"""Constraints that a message lists. `InfeasibleError.conflict` has them all."""

CLEAR_VIOLATION, MOST_PASSES = 1e-4, 4
"""The solver's tolerance is absolute. So a smaller `t` than this is magnified, and solved for
again, up to so many times."""

NEGLIGIBLE = 1e-11
"""A weight under this share of the greatest, or of the terms that it cancels, is rounding."""

SECONDS = 120
"""The time limit of one linear program."""


class Constraints(NamedTuple):
    """As the user gave them, in float64. A variable with no variance is `fixed` at its mean. That
    is part of the normal, so a conflict may rest on it without naming it."""

    A: "scipy.sparse.csr_array"
    b: np.ndarray
    C: "scipy.sparse.csr_array"
    d: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    fixed: np.ndarray  # NaN for the other variables


def _listed(labels: list[Label]) -> str:
    return ", ".join(map(describe, labels[:MOST_NAMED])) + ", ..." * (len(labels) > MOST_NAMED)


def infeasible(conflict: list[Label]) -> InfeasibleError:
    return InfeasibleError(
        f"No point satisfies these constraints: {_listed(conflict)}. Relax or remove one of them, "
        "and check the signs: the conventions are A x + b >= 0 and C x + d = 0.",
        conflict,
    )


def no_room(labels: list[Label]) -> SolverError:
    return SolverError(
        f"These constraints leave no room that the solver can resolve: {_listed(labels)}. They may "
        "conflict, or hide an equality, which a problem of this size must not. Write that with `C` "
        "or as `lower == upper`, loosen them, or use float64 (JAX_ENABLE_X64=1)."
    )


def conflict_of_bounds(lower: np.ndarray, upper: np.ndarray, fixed: np.ndarray) -> list[Label]:
    """The bounds of the first variable that they leave no value, if there is one."""
    for names, is_empty in (
        (["lower"], (lower == np.inf) | (lower > fixed)),
        (["upper"], (upper == -np.inf) | (upper < fixed)),
        (["lower", "upper"], lower > upper),
    ):
        if is_empty.any():
            return [(name, int(is_empty.argmax())) for name in names]
    return []


def _inverse_sizes(matrix: "scipy.sparse.csr_array", axis: int) -> np.ndarray:
    greatest = abs(matrix).max(axis).toarray().ravel()
    return 1 / np.where(greatest > 0, greatest, 1)


def _weights(
    G: "scipy.sparse.csr_array",
    h: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    is_relaxed: np.ndarray,
) -> tuple[np.ndarray, np.ndarray] | None:
    """The dual solution: a weight for each row, and one for each variable, which is positive on a
    lower bound and negative on an upper one. Only the rows that are `is_relaxed` get the term `t`.
    None if the solver finds no conflict that holds one of those."""
    row_scale = _inverse_sizes(G, 1)
    G = (G * row_scale[:, None]).tocsr()
    column_scale = _inverse_sizes(G, 0)
    G, h, lower, upper = G * column_scale, h * row_scale, lower / column_scale, upper / column_scale
    rows = -scipy.sparse.hstack([G, 1.0 * is_relaxed[:, None]], "csc")
    cost, x = np.r_[np.zeros(len(lower)), 1], np.clip(0, lower, upper)
    for _ in range(MOST_PASSES):
        # Measure from the latest point, in units of its worst violation.
        h = h + G @ x
        if not (unit := -h.min()) > 0:
            return None
        h, lower, upper = h / unit, (lower - x) / unit, (upper - x) / unit
        bounds = np.c_[np.r_[lower, 0], np.r_[upper, np.inf]]
        result = scipy.optimize.linprog(
            cost, rows, h, bounds=bounds, method="highs-ds", options={"time_limit": SECONDS}
        )
        if result.status != 0:
            return None
        if result.fun > CLEAR_VIOLATION:
            of_rows = -result.ineqlin.marginals
            of_rows = np.where(of_rows > NEGLIGIBLE * of_rows.max(), of_rows, 0)
            of_bounds = (result.lower.marginals + result.upper.marginals)[:-1]
            of_bounds[abs(of_bounds) <= NEGLIGIBLE * (of_rows @ abs(G))] = 0
            return of_rows * row_scale, of_bounds / column_scale
        x = np.clip(result.x[:-1], lower, upper)
    return None


def _find_conflict(given: Constraints, suspects: np.ndarray) -> list[Label]:
    """A conflict, or an empty list if none is found beyond the rounding of the offsets.

    Most conflicts lie near the `suspects`, which are variables. So the program first has only the
    rows that hold one. Then it has all rows but relaxes only those, which lets the solver eliminate
    most of the others before it starts. Last it relaxes all.
    """
    if conflict := conflict_of_bounds(given.lower, given.upper, given.fixed):
        return conflict
    if (given.b == -np.inf).any():
        return [("A", int(given.b.argmin()))]
    is_fixed = ~np.isnan(given.fixed)
    lower, upper = (np.where(is_fixed, given.fixed, end) for end in (given.lower, given.upper))
    G = scipy.sparse.vstack([given.C, -given.C, given.A], "csr")
    h, p = np.r_[given.d, -given.d, given.b], len(given.d)
    is_near = (abs(G[:, suspects]).sum(1) > 0) | (np.diff(G.indptr) == 0)

    every = np.ones(len(h), bool)
    for chosen, is_relaxed in ((is_near, is_near), (every, is_near), (every, every)):
        rows = np.flatnonzero(chosen & (h < np.inf))
        columns = np.unique(np.r_[G[rows].indices, 0])  # a program needs some variable
        part = G[rows][:, columns], h[rows], lower[columns], upper[columns], is_relaxed[rows]
        if not len(rows) or not (weights := _weights(*part)):
            continue
        of_rows, of_bounds = weights
        ends = np.select([of_bounds > 0, of_bounds < 0], [lower[columns], upper[columns]])
        offsets = np.r_[of_rows * h[rows], -of_bounds * ends]
        if offsets.sum() < -FLOAT64_ROUNDING / 4 * abs(offsets).sum():
            used, is_bound = rows[of_rows > 0], ~is_fixed[columns]
            named = {
                "C": np.unique(used[used < 2 * p] % max(p, 1)),
                "A": used[used >= 2 * p] - 2 * p,
                "lower": columns[is_bound & (of_bounds > 0)],
                "upper": columns[is_bound & (of_bounds < 0)],
            }
            return [(name, i) for name, indices in named.items() for i in indices.tolist()]
    return []


def refusal(given: Constraints, suspects: list[Label]) -> ValueError:
    """The error for a problem in which no point was found, where the `suspects` were in the way.

    They need not be a conflict, nor all needed for one, and a bound among them may stand for a row
    of `A` with one entry.
    """
    indices = {name: [i for of, i in suspects if of == name] for name in given._fields}
    in_rows = given.A[indices["A"]].indices, given.C[indices["C"]].indices
    variables = np.unique(np.r_[*in_rows, indices["lower"], indices["upper"]]).astype(int)
    conflict = _find_conflict(given, variables)
    return infeasible(conflict) if conflict else no_room(suspects)
