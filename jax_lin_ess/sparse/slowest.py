"""The directions in which a field varies most, and how quickly sweeps forget a start there.

The precision `Q` is scaled to a unit diagonal, so it is the identity plus a matrix `coupling`. Its
least eigenvalue is called the gap.
"""

from typing import NamedTuple

import numpy as np
import scipy

from jax_lin_ess._numerics.arrays import Array, reciprocal, shared
from jax_lin_ess.prepare.factor import LEAST_TOLERANCE

RESOLUTION = 3.5
"""An eigenvalue far below the rest gains on them by `exp(2 sqrt(least / greatest))` a step. Its
vector may lie on a few variables, and then has one over the root of their number in the start. So
the search goes on until it would have gained that, and `exp(2 RESOLUTION)` more for bad luck."""

CHECKS = 10
"""So many of the least eigenvalues are computed, whenever the steps have grown by one part in so
many."""

FROM_ROUNDING = 1e-9
"""An eigenvector with less than this in the start grew from rounding, outside the start's span."""

LEAST_GAP = 1e-12
"""Lanczos's method resolves no less in float64, and ends at a new vector that is shorter."""

HOPELESS_GAP, LEAST_STEPS = 2e-7, 1000
"""A smaller gap needs more than the longest warm-up, however small it is. The search still takes so
many steps, to see whether it is negative."""

RELAXATION_TIMES = 5.0
"""A warm-up leaves at most `exp(-RELAXATION_TIMES)` of the slowest direction's variance missing."""


def _least_ritz_value(diagonal: list[float], beside: list[float]) -> float:
    lowest = 0, min(len(diagonal), CHECKS) - 1
    values, vectors = scipy.linalg.eigh_tridiagonal(
        diagonal, beside, select="i", select_range=lowest
    )
    return values[np.argmax(abs(vectors[0]) > FROM_ROUNDING)]


def least_eigenvalue(coupling: "scipy.sparse.csr_array", start: np.ndarray | None = None) -> float:
    """Of `coupling` plus the identity, from above, by Lanczos's method.

    It stops once the eigenvalue is resolved, long before its vector is, which SciPy's `eigsh` and
    `lobpcg` wait for. It has no limit on its steps, since an estimate that is not resolved may be
    any number of times too large.
    """
    vector = np.random.default_rng(0).standard_normal(coupling.shape[0]) + 1
    vector = vector if start is None else start
    vector, previous = vector / np.linalg.norm(vector), 0 * vector
    diagonal, beside, greatest, checked = [], [0.0], 1.0, 0
    enough = RESOLUTION + np.log(len(vector)) / 4
    while True:
        image = coupling @ vector - beside[-1] * previous
        diagonal.append(image @ vector)
        image -= diagonal[-1] * vector
        beside.append(float(np.linalg.norm(image)))
        greatest = max(greatest, 1 + diagonal[-1] + beside[-2] + beside[-1])
        steps, is_exhausted = len(diagonal), beside[-1] < LEAST_GAP
        if is_exhausted or steps - checked > checked / CHECKS:
            least, checked = 1 + _least_ritz_value(diagonal, beside[1:-1]), steps
            is_resolved = least / greatest * steps**2 > enough**2
            is_hopeless = least < HOPELESS_GAP and steps > LEAST_STEPS
            if is_resolved or is_hopeless or is_exhausted or least < -LEAST_TOLERANCE:
                return least
        previous, vector = vector, image / beside[-1]


def sweep_gap(curvature: "scipy.sparse.csr_array", moves: "scipy.sparse.csr_array") -> float:
    """The gap of sweeps that step along each row of `moves` in turn.

    `curvature` is the Hessian of the negative log density, so the steps' lengths have the precision
    `moves @ curvature @ moves.T`. If the moves are linearly dependent, that has eigenvalues of zero
    which change no variable. The search starts orthogonal to those, and so passes them over.
    """
    lengths = ((moves @ curvature) * moves).sum(1) ** 0.5
    units = (moves * np.asarray(reciprocal(shared(lengths)))[:, None]).tocsr()
    back, size = units.T.tocsr(), len(lengths)
    coupling = scipy.sparse.linalg.LinearOperator(
        (size, size), lambda v: units @ (curvature @ (back @ v)) - v, dtype=float
    )
    noise = np.random.default_rng(0).standard_normal(moves.shape[1]) + 1
    start = units @ (noise * curvature.diagonal() ** 0.5)
    return least_eigenvalue(coupling, start) if start.any() else 1.0


class Slowest(NamedTuple):
    """The directions in which a field would vary most, if it had no constraints."""

    weights: Array  # `weights @ x` varies along them, with a variance of one or a little more
    damping: Array  # the share of that variance which is still missing is `exp(-damping * sweeps)`


def slowest_directions(
    coupling: "scipy.sparse.csr_array", groups: list[np.ndarray], gap: float
) -> Slowest:
    """For sweeps that update one of the `groups` of variables at a time.

    The mean of such sweeps follows successive overrelaxation (Adler, 1981), under which `x' Q x`
    decays. With two colours its rate is about `4 sqrt(gap)` (Young, 1971). With more, the slow
    directions may turn into each other and hardly fade, as those of a seasonal field do. So that
    iteration is run here, for as long as the warm-up that the gap predicts, and its rate is taken
    from the second half. It starts at `Q^-1 noise`, where each direction has a share of `x' Q x`
    in proportion to its variance.
    """
    Q = (coupling + scipy.sparse.eye_array(coupling.shape[0])).tocsr()
    half = int(RELAXATION_TIMES / gap**0.5 / 2)
    noise = np.random.default_rng(0).standard_normal(Q.shape[0])
    x = scipy.sparse.linalg.cg(Q, noise, maxiter=4 * half)[0]
    weights = x * (x @ (Q @ x)) ** 0.5 / (x @ x)

    factor, rows, energies = 2 - 2 * min(gap, 1 / 4) ** 0.5, [Q[group] for group in groups], []
    for _ in range(2):
        for _ in range(half):
            for group, row in zip(groups, rows, strict=True):
                x[group] -= factor * (row @ x)
        energies.append(x @ (Q @ x))
    decay = energies[1] / energies[0] if energies[1] > 0 else np.finfo(float).tiny
    return Slowest(shared(weights), shared(np.array(-np.log(decay) / half)))
