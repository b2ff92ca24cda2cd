"""Each form of the covariance keeps the one interface."""

import numpy as np
import pytest

from jax_lin_ess.prepare.covariance import (
    CovarianceMatrix,
    CovarianceRoot,
    Directions,
    Precision,
    Variances,
)
from jax_lin_ess.prepare.rounding import FLOAT64_ROUNDING, Rounding

RNG = np.random.default_rng(0)
ROOT, CHANGE, OFFSETS = RNG.normal(size=(3, 3, 5))
FORMS = {
    CovarianceMatrix: (ROOT @ ROOT.T, CHANGE[:, :3], lambda a: (a + a.T) / 2),
    CovarianceRoot: (ROOT, CHANGE, lambda a: a @ a.T),
    Precision: (ROOT @ ROOT.T, CHANGE[:, :3], lambda a: np.linalg.inv((a + a.T) / 2)),
    Variances: (ROOT[:, 0] ** 2, CHANGE[:, 0], np.diag),
}


@pytest.mark.parametrize("form", FORMS)
def test_matrix_root_solve_and_tangent(form):
    array, change, as_matrix = FORMS[form]
    cov, truth = form(array), as_matrix(array)
    factor = cov.factorise(np.zeros((0, 3)), Rounding(*[FLOAT64_ROUNDING] * 4))
    forces = np.linalg.solve(truth, OFFSETS)
    np.testing.assert_allclose(cov.matrix(), truth, atol=1e-12)
    np.testing.assert_allclose(factor.root @ factor.root.T, truth, atol=1e-12)
    np.testing.assert_allclose(cov.solve(factor.inverse, OFFSETS), forces, atol=1e-10)

    above, below = (
        -OFFSETS.T @ np.linalg.solve(as_matrix(array + h * change), OFFSETS) for h in (1e-7, -1e-7)
    )
    found = cov.bilinear_tangent(form(change), *[Directions(OFFSETS, forces)] * 2)
    np.testing.assert_allclose(found, (above - below) / 2e-7, rtol=1e-5, atol=1e-6)
