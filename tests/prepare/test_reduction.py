import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jax_lin_ess as le
from benchmarks.problems import PAPER
from tests.support import as_jax


def test_reduction_is_the_papers(dtype):
    mean, cov, A, b, C, d = PAPER.values()
    E = cov @ C.T @ np.linalg.inv(C @ cov @ C.T)
    F = np.eye(4) - E @ C
    g = F @ mean - E @ d
    ours = jax.jit(le.affine_reduction)(**as_jax(PAPER))
    for value, truth in zip(ours, (E, F, g, A @ F, A @ g + b), strict=True):
        assert value.dtype == dtype
        tolerance = 1e4 * np.finfo(dtype).eps * abs(truth).max()
        np.testing.assert_allclose(value, truth, rtol=0, atol=tolerance)


def test_standardised_problem_is_the_same_distribution():
    from jax_lin_ess.distribution import unwrap

    _, F, g, H, k = le.affine_reduction(**PAPER)
    region = unwrap(le.constrained_normal(**PAPER)).region
    W, G, slack = region.standard.basis, region.standard.G[: len(k)], region.slack[: len(k)]
    sd = np.sqrt(np.diag(H @ PAPER["cov"] @ H.T))
    np.testing.assert_allclose(W @ W.T, F @ PAPER["cov"] @ F.T, atol=1e-9)
    np.testing.assert_allclose(region.reference - W @ region.centre, g, atol=1e-9)
    np.testing.assert_allclose(G @ W.T, H @ PAPER["cov"] @ F.T / sd[:, None], atol=1e-9)
    np.testing.assert_allclose(slack - G @ region.centre, k / sd, atol=1e-9)


def test_reduction_without_equalities_is_the_identity():
    E, F, g, H, k = le.affine_reduction([1, 2], 1, A=[[1, -1]], b=[3])
    assert E.shape == (2, 0)
    assert (F.tolist(), g.tolist(), H.tolist(), k.tolist()) == (
        [[1, 0], [0, 1]],
        [1, 2],
        [[1, -1]],
        [2],
    )


def test_dependent_equalities_are_allowed_and_contradictory_ones_are_nan():
    reduce = jax.vmap(lambda d: le.affine_reduction([0, 0], 1, C=[[1, 1], [2, 2]], d=d).g)
    g = reduce(jnp.array([[-1.0, -2], [-1, -3]]))
    assert g[0].tolist() == pytest.approx([0.5, 0.5])
    assert np.isnan(g[1]).all()


def test_reduction_is_differentiable():
    problem = as_jax(PAPER | {"C": [[1, 0, 0, 0], [0, 1, 2, 0]]})

    def reduce(p):
        return le.affine_reduction(**p | {"cov": (p["cov"] + p["cov"].T) / 2})

    check_grads(jax.jit(reduce), (problem,), order=1, eps=1e-6)
