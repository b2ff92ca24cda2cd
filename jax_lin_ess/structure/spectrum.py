"""How slowly sweeps mix, from the least eigenvalue of a sparse precision."""

import numpy as np
import scipy

MOST_LANCZOS_STEPS, RESOLUTION = 1000, 3
"""Lanczos's method sees an eigenvalue once it has taken a few times its inverse root in steps."""


def least_eigenvalue(coupling: "scipy.sparse.csr_array") -> float:
    """Of `coupling` plus the identity, from above."""
    vector = np.random.default_rng(0).standard_normal(coupling.shape[0]) + 1
    vector, previous, least = vector / np.linalg.norm(vector), 0 * vector, 1.0
    diagonal, beside = [], [0.0]
    for step in range(1, MOST_LANCZOS_STEPS + 1):
        image = coupling @ vector - beside[-1] * previous
        diagonal.append(image @ vector)
        image -= diagonal[-1] * vector
        beside.append(float(np.linalg.norm(image)))
        least = 1 + scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[1:-1], "i", (0, 0))[0]
        if least * step**2 > RESOLUTION**2 or least < -1e-6 or beside[-1] < 1e-12:
            break
        previous, vector = vector, image / beside[-1]
    return least
