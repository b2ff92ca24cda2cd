import jax
import numpy as np
import pytest

import jax_lin_ess as le
from tests.support import REFERENCE, assert_within, named


@pytest.mark.truth
def test_moments_and_expectation_are_those_of_the_draws(key, dtype):
    dist, reference = le.constrained_normal(**named("paper_both")), REFERENCE["paper_both"]
    (mean, cov), info = le.moments(key, dist, 3001, num_chains=37, return_info=True)
    assert info.r_hat < 1.01
    assert_within(mean.value, reference["mean"], mean.standard_error)
    assert_within(cov.value, reference["cov"], cov.standard_error)
    estimate = le.expectation(key, dist, lambda x: {"x": x, "high": x[0] > 0}, 3001, num_chains=37)
    draws = np.asarray(le.sample(key, dist, 3001, num_chains=37), float)
    np.testing.assert_allclose(estimate.value["x"], draws.mean((0, 1)), atol=1e-4)
    np.testing.assert_allclose(estimate.value["high"], (draws[..., 0] > 0).mean(), atol=1e-4)


@pytest.mark.parametrize("chains", [1, 40])
def test_standard_errors_allow_for_autocorrelation(chains, key):
    dist = le.constrained_normal([0, 0], 1, lower=[3, 0])
    options = dict(num_chains=chains, method="lin_ess", warmup=100)
    run = jax.vmap(lambda key: le.moments(key, dist, 8000 // chains, **options))
    mean, cov = run(jax.random.split(key, 200))
    assert mean.standard_error[:, 1].mean() > 1.5 * 0.6 / 8000**0.5
    for estimate in (mean, cov):
        np.testing.assert_allclose(
            estimate.value.std(0), estimate.standard_error.mean(0), rtol=0.25
        )
