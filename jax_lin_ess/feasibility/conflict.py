"""Name the constraints that make a problem infeasible, and no others."""

import numpy as np

from jax_lin_ess.feasibility.classify import Conflict, classify
from jax_lin_ess.numerics.arrays import Array, reciprocal
from jax_lin_ess.numerics.linalg import norm
from jax_lin_ess.problem.arguments import Problem, Rounding
from jax_lin_ess.reduction.factor import Factor

CLEARLY_NONZERO = 1e-5
"""For unit rows. A doubtful case only loses a shortcut."""


def irreducible(problem: Problem, factor: Factor, rounding: Rounding, rows: Array) -> Array:
    """Shrink conflicting `rows` until removing any one of them ends the conflict."""
    normals, offsets = problem.constraints()

    def conflicts(subset: Array) -> bool:
        among = np.isin(np.arange(len(normals)), subset)
        return isinstance(classify(problem, factor, rounding, among), Conflict)

    def is_circuit(subset: Array) -> bool:
        """Whether the rows have one linear dependence, and it needs them all."""
        G = normals[subset] @ factor.root
        if len(subset) > G.shape[1] + 1 or not np.isfinite(offsets[subset]).all():
            return False
        left, values, _ = np.linalg.svd(G * reciprocal(norm(G))[:, None])
        return (values > CLEARLY_NONZERO).sum() == len(subset) - 1 and abs(
            left[:, -1]
        ).min() > CLEARLY_NONZERO

    if not conflicts(rows):
        rows = np.arange(len(normals))
    chunk = len(rows)
    while chunk > 1 and not is_circuit(rows):
        chunk = (chunk + 1) // 2
        for group in np.array_split(rows, -(-len(rows) // chunk)):
            rest = np.setdiff1d(rows, group)
            rows = rest if conflicts(rest) else rows
    return rows
