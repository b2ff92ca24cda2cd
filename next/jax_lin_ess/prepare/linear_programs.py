"""The two linear programs, which are the only calls of SciPy's `linprog`."""

from typing import NamedTuple, TypeAlias

import numpy as np
import scipy

from jax_lin_ess.errors import SolverError

Sparse: TypeAlias = "scipy.sparse.sparray"

TOLERANCE = 1e-9
"""Of feasibility, for HiGHS. It also drops coefficients that are this small."""

RESOLUTION = 1e-6
"""The least slack that is surely not zero, beside offsets of about one."""


class Solution(NamedTuple):
    step: np.ndarray
    slacks: np.ndarray  # the `t` of the program
    duals: np.ndarray  # of the inequalities; not negative


def _maximise(
    rows: Sparse,
    offsets: np.ndarray,
    equalities: Sparse,
    t_matrix: Sparse,
    least_t: float | None,
    row_error: float,
) -> Solution:
    """Maximise `sum(t)` subject to `rows step + offsets >= t_matrix t`, `equalities step = 0`, and
    `least_t <= t <= 1`.

    Two opposite rows that float32 has rounded open into a wedge far away. A penalty of `row_error`
    times the 1-norm of `step` ignores any widening that is so slow. In float64 the solver's own
    tolerance does that.
    """
    sparse, width, count = scipy.sparse, rows.shape[1], t_matrix.shape[1]
    A, C, cost, least_step = rows, equalities, np.zeros(width), None
    if is_penalised := row_error > TOLERANCE:  # `step` is then a difference of two positive vectors
        A, C = sparse.hstack([A, -A]), sparse.hstack([C, -C])
        cost, least_step = np.full(2 * width, row_error), 0

    lines, columns = rows.shape[0] + equalities.shape[0], len(cost) + count
    options = {
        "primal_feasibility_tolerance": TOLERANCE,
        "dual_feasibility_tolerance": TOLERANCE,
        # A sound program takes a few iterations for each row, and a hundredth of this time.
        "maxiter": 1000 + 50 * (lines + columns),
        "time_limit": 5 + 1e-6 * lines * columns * min(lines, columns),
    }
    try:
        result = scipy.optimize.linprog(
            c=np.concatenate([cost, -np.ones(count)]),
            A_ub=sparse.hstack([-A, t_matrix]),
            b_ub=offsets,
            A_eq=sparse.hstack([C, sparse.csc_array((equalities.shape[0], count))]),
            b_eq=np.zeros(equalities.shape[0]),
            bounds=[(least_step, None)] * len(cost) + [(least_t, 1)] * count,
            options=options,
        )
    except ValueError as error:  # a number has overflowed
        result = scipy.optimize.OptimizeResult(status=-1, message=f"{error}.")
    if result.status != 0:
        raise SolverError(
            f"The linear program solver (scipy.optimize.linprog) failed: {result.message} The "
            "constraints may still be satisfiable. Remove nearly parallel rows, or write "
            "equalities in `C` and `d`."
        )
    step = result.x[:width] - (result.x[width : 2 * width] if is_penalised else 0)
    return Solution(step, result.x[len(cost) :], np.maximum(-result.ineqlin.marginals, 0))


def widest_margin(
    rows: Sparse, slack: np.ndarray, equalities: Sparse, row_error: float
) -> Solution:
    """Find the step that makes the least slack greatest, up to one.

    If that margin is not positive, the duals are a Farkas certificate. The paper's own program only
    asks for a feasible point. It ends on a vertex, and cannot tell whether there is an interior.
    """
    ones = scipy.sparse.csc_array(np.ones((rows.shape[0], 1)))
    return _maximise(rows, np.minimum(slack, 1 / TOLERANCE), equalities, ones, None, row_error)


def always_tight(rows: Sparse, equalities: Sparse, row_error: float) -> np.ndarray:
    """For constraints that are all tight at one feasible point, a certificate for those that no
    direction loosens.

    Directions can be added and stretched, so one of them gives a slack of one to all the others at
    once (Freund, Roundy and Todd, 1985).
    """
    eye = scipy.sparse.eye_array(rows.shape[0])
    solution = _maximise(rows, np.zeros(rows.shape[0]), equalities, eye, 0, row_error)
    return np.where(solution.slacks < RESOLUTION, solution.duals, 0)
