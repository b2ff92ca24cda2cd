"""Name the constraints that make a problem infeasible, and no others."""

import numpy as np

from jax_lin_ess.feasibility.classify import Conflict
from jax_lin_ess.feasibility.decide import decide
from jax_lin_ess.numerics.arrays import reciprocal
from jax_lin_ess.numerics.linalg import norm
from jax_lin_ess.problem.arguments import Problem, Rounding
from jax_lin_ess.problem.errors import SolverError
from jax_lin_ess.reduction.factor import Factor

CLEARLY_NONZERO = 1e-5
"""For unit rows. A doubtful case only loses a shortcut."""


def irreducible(
    problem: Problem, factor: Factor, rounding: Rounding, conflict: Conflict
) -> np.ndarray:
    """Shrink the rows of a `conflict` until removing any one of them ends the conflict."""
    (normals, offsets), rows = problem.constraints(), conflict.rows

    def conflicts(subset: np.ndarray) -> bool:
        among = np.isin(np.arange(len(normals)), subset)
        try:
            return isinstance(decide(problem, factor, rounding, lambda _: None, among), Conflict)
        except SolverError:
            return False

    def is_circuit(subset: np.ndarray) -> bool:
        """Whether the rows have one linear dependence, and it needs them all."""
        G = normals[subset] @ conflict.factor.root
        if len(subset) > G.shape[1] + 1 or not np.isfinite(offsets[subset]).all():
            return False
        left, values, _ = np.linalg.svd(G * reciprocal(norm(G))[:, None])
        return (values > CLEARLY_NONZERO).sum() == len(subset) - 1 and abs(
            left[:, -1]
        ).min() > CLEARLY_NONZERO

    chunk = len(rows)
    while chunk > 1 and not is_circuit(rows):
        chunk = (chunk + 1) // 2
        for group in np.array_split(rows, -(-len(rows) // chunk)):
            rest = np.setdiff1d(rows, group)
            rows = rest if conflicts(rest) else rows
    return rows
