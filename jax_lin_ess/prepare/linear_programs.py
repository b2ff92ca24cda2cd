"""The linear programs, on the host: the only calls of SciPy's `linprog`."""

from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import scipy

from jax_lin_ess._numerics.arrays import MARGIN, Array, reciprocal, shared
from jax_lin_ess._numerics.linalg import norm
from jax_lin_ess.errors import SolverError
from jax_lin_ess.prepare.reduction import Plane, ReducedConstraints

if TYPE_CHECKING:
    Matrix: TypeAlias = np.ndarray | scipy.sparse.sparray

TOLERANCE = 1e-9
"""The feasibility tolerance asked of HiGHS, which also drops coefficients this small."""

RESOLUTION = 1e-6
"""The least margin that the solver tells from zero: ten times its default tolerance."""

ZOOM = 1e-5
"""A margin below the resolution is magnified until that resolution is a tenth."""

ITERATIONS, SECONDS = (1000, 50), (5.0, 1e-6)
"""A solver's limits: a constant, and so much for each row and column, or for each operation of a
dense factorisation. A sound program takes a few iterations a row, and a hundredth of that time."""

SPARSE = 10
"""A program is posed in the user's variables if it has this many times fewer entries there."""

FAINT_WEIGHT = 100
"""A dual under this many roundings of the greatest only cancels the rounding of the other rows."""


class Margin(NamedTuple):
    """The largest slack that all constraints can have at once."""

    sign: int  # +1: an interior. 0: hidden equalities. -1: infeasible.
    z: Array
    weights: Array  # of the constraints that limit it


class SparseProgram(NamedTuple):
    """The constraints in the user's variables, where they may be far sparser than `G`."""

    inequalities: "scipy.sparse.csr_array"
    equalities: "scipy.sparse.csr_array"
    to_z: Array


def is_sparser(A: Array, C: Array, G: Array) -> bool:
    return bool(SPARSE * (np.count_nonzero(A) + np.count_nonzero(C)) <= G.size)


def sparse_form(
    plane: Plane, constraints: ReducedConstraints, A: Array, C: Array, sd: Array
) -> SparseProgram:
    """For a regular covariance with deviations `sd`."""
    rows = constraints.scale[:, None] * A * sd, reciprocal(norm(C * sd))[:, None] * C * sd
    return SparseProgram(
        scipy.sparse.csr_array(rows[0]), scipy.sparse.csr_array(rows[1]), plane.V * sd
    )


def _maximise(
    G: Array | SparseProgram, k: np.ndarray, slacks: "Matrix", least: float | None, drag: float
) -> tuple[Array, Array, Array]:
    """Maximise `sum(t) - drag |z|_1` subject to `G z + k >= slacks @ t` and `least <= t <= 1`.

    Two opposed constraints, once rounded, open into a wedge far away. The drag ignores any widening
    so slow that rounding may have caused it. In float64 that is below the solver's tolerance.
    """
    rows, equalities, to_z = G if isinstance(G, SparseProgram) else (G, G[:0], None)
    r, count, split = rows.shape[1], slacks.shape[1], drag > TOLERANCE
    width, p = 2 * r if split else r, equalities.shape[0]

    def joined(matrix: "Matrix", last: "Matrix") -> "Matrix":
        blocks = [-matrix, matrix, last] if split else [-matrix, last]
        return scipy.sparse.hstack([scipy.sparse.csc_array(block) for block in blocks])

    program = {
        "c": np.r_[np.full(width, drag if split else 0.0), -np.ones(count)],
        "A_ub": joined(rows, slacks),
        "b_ub": k,
        "A_eq": joined(equalities, scipy.sparse.csc_array((p, count))),
        "b_eq": np.zeros(p),
        "bounds": [(0 if split else None, None)] * width + [(least, 1)] * count,
    }
    strict = {"primal_feasibility_tolerance": TOLERANCE, "dual_feasibility_tolerance": TOLERANCE}
    attempts: dict[str, dict[str, float]] = {"highs": strict, "highs-ipm": {}}
    lines, columns = len(k) + p, width + count
    limits = {
        "maxiter": ITERATIONS[0] + ITERATIONS[1] * (lines + columns),
        "time_limit": SECONDS[0] + SECONDS[1] * lines * columns * min(lines, columns),
    }
    for method, options in attempts.items():
        try:
            result = scipy.optimize.linprog(**program, method=method, options=options | limits)
        except ValueError as error:  # a number that overflowed
            reason = f"{error}."
            break
        if result.status == 0:
            z = result.x[:r] - result.x[r:width] if split else result.x[:r]
            z = z if to_z is None else to_z @ z
            return z, result.x[width:], np.maximum(-result.ineqlin.marginals, 0)
        reason = result.message
    raise SolverError(
        f"The linear program solver (scipy.optimize.linprog) failed: {reason} The "
        "constraints may still be satisfiable. Remove nearly parallel rows, or write equalities "
        "in `C` and `d`."
    )


def widest_margin(
    plane: Plane, constraints: ReducedConstraints, sparse: SparseProgram | None, drag: float
) -> Margin:
    """Maximise the smallest slack, up to one standard deviation.

    The paper's program decides feasibility as well, but ends on a vertex, where no chain can move.
    """
    G, k = constraints.G, constraints.k
    z, zoom = shared(np.zeros(G.shape[1])), 1.0
    while True:
        offsets = np.minimum((G @ z + k) / zoom, 1 / TOLERANCE + max(0, -float(k.min())))
        step, _, weights = _maximise(sparse or G, offsets, np.ones((len(k), 1)), None, drag)
        z = z + zoom * step
        slack, tolerance = G @ z + k, constraints.tolerance(plane, z)
        weights = weights * (weights > max(TOLERANCE, FAINT_WEIGHT * drag) * weights.max())
        margin, rounding = float(weights @ slack), float(weights @ tolerance)
        if (slack > tolerance).all() or (slack.min() > 0 and margin > rounding):
            return Margin(1, z, weights)
        if margin < -max(2 * rounding, RESOLUTION * zoom):
            return Margin(-1, z, weights)
        # The solver's tolerance is coarser than a thin slab: magnify before calling it zero.
        if RESOLUTION * zoom <= rounding or zoom < ZOOM**3:
            break
        zoom *= ZOOM
    if not weights.any():
        raise SolverError(
            "The region is thinner than the rounding of its constraints allows the linear program "
            "to resolve. Pass float64 arrays, or shift the variables so that it lies near zero."
        )
    return Margin(0, z, weights)


def always_tight(
    plane: Plane,
    constraints: ReducedConstraints,
    sparse: SparseProgram | None,
    z: Array,
    drag: float,
) -> np.ndarray:
    """Weights on all constraints through the feasible `z` that no direction of the region
    leaves."""
    tight, weights = (
        constraints.G @ z + constraints.k <= MARGIN * constraints.tolerance(plane, z),
        np.zeros(len(constraints.k)),
    )
    count = int(tight.sum())
    if count:
        rows = (
            sparse._replace(inequalities=sparse.inequalities[tight])
            if sparse
            else constraints.G[tight]
        )
        _, slack, duals = _maximise(rows, np.zeros(count), scipy.sparse.eye(count), 0, drag)
        weights[tight] = np.where(slack < RESOLUTION, duals, 0)
    return weights
