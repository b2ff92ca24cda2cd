import math
import re

import jax
import numpy as np
import pytest
from jax.test_util import check_grads

import jax_lin_ess as le
from jax_lin_ess._numerics import linalg


def test_no_batch_is_so_large_that_lapack_waits_for_other_threads():
    """Two such calls at once hung a probit's gradient on two cores."""
    cov = np.eye(16) + np.zeros((1000, 1, 1))
    gradient = jax.jit(jax.grad(lambda cov: le.log_cdf(0, 0, cov).value.sum()))
    calls = re.findall(r"@lapack_.*? : \(tensor<([\dx]+)xf64", gradient.lower(cov).as_text())
    shapes = [list(map(int, shape.split("x"))) for shape in calls]
    assert shapes and all(math.prod(shape) * shape[-1] <= linalg.MOST_WORK for shape in shapes)


def test_a_batch_taken_in_parts_keeps_its_order():
    roots = np.tril(np.random.default_rng(0).random((7, 11, 20, 20))) + np.eye(20)[None, None]
    np.testing.assert_allclose(jax.vmap(linalg.cholesky)(roots @ roots.mT), roots, atol=1e-10)


@pytest.mark.slow
def test_derivatives_of_qr(usual_promotion):
    matrix = jax.numpy.array(np.random.default_rng(0).normal(size=(4, 4)))
    check_grads(jax.jit(linalg.qr), (matrix,), 2)
