"""A small conditional variance is used if the input has its digits, and is otherwise refused."""

import jax
import numpy as np
import pytest
from scipy import stats

import jax_lin_ess as le
from tests.support import quick_and_slow

INF = np.inf
SITES = np.array([3, 0, 6, 1, 5, 2, 4]) / 6


def smooth(length, nugget=0.0):
    return np.exp(-(((SITES[:, None] - SITES) / length) ** 2) / 2) + nugget * np.eye(7)


COVARIANCES = [smooth(0.3), smooth(0.5), smooth(0.8), smooth(2, 1e-8)]
COVARIANCES += [shared + np.eye(7) for shared in (1e3, 1e5, 1e6, 1e7, 1e9)]


def typical_rows(cov, censored, df=None):
    """The limits of rows whose first values are censored from above, and their likelihoods."""
    y = np.random.default_rng(0).normal(size=(16, 7)) @ np.linalg.cholesky(cov).T
    root = np.linalg.cholesky(cov[::-1, ::-1])
    white, k = np.linalg.solve(root, y[:, ::-1].T).T, 7 - censored
    log_det, rest = np.log(np.diag(root)[:k]).sum(), root[k:, k:]
    if df:
        spread = (df + (white[:, :k] ** 2).sum(1)) / (df + k)
        density = stats.multivariate_t(shape=np.eye(k), df=df).logpdf(white[:, :k])
        chance = stats.t.logcdf(white[:, k] / spread**0.5, df + k)
    else:
        density, sd = stats.norm.logpdf(white[:, :k]).sum(1), np.linalg.norm(rest, axis=1)
        given = stats.multivariate_normal(cov=rest @ rest.T / np.outer(sd, sd))
        chance = given.logcdf(white[:, k:] @ rest.T / sd)
    return np.where(np.arange(7) < censored, -INF, y), y, density - log_det + chance


@pytest.mark.parametrize("case", quick_and_slow([(1, None), (2, None)], [(1, 4.0)]))
def test_a_known_float64_covariance_keeps_its_digits_in_float32(case):
    with jax.enable_x64(False):
        for cov in COVARIANCES:
            lower, upper, truth = typical_rows(cov, *case)
            value = le.log_likelihood(lower, upper, 0, cov, df=case[1]).value
            assert value.dtype == np.float32
            np.testing.assert_allclose(value, truth, atol=2e-3)


def test_it_does_so_beside_a_traced_mean():
    cov = smooth(0.6)
    lower, upper, truth = typical_rows(cov, 1)
    with jax.enable_x64(False):
        value = jax.jit(lambda mean: le.log_likelihood(lower + 2, upper + 2, mean, cov).value)(2.0)
    np.testing.assert_allclose(value, truth, atol=0.02)


def test_a_float32_covariance_is_right_or_loud():
    lower, upper, truth = map(
        np.array, zip(*(typical_rows(a, 1) for a in COVARIANCES), strict=True)
    )
    with jax.enable_x64(False):
        run = jax.jit(lambda cov: le.log_likelihood(lower, upper, 0, cov[:, None]).value)
        value = np.asarray(run(np.array(COVARIANCES)))
        assert (np.isnan(value) | (abs(value - truth) < 0.3)).all()
        assert not np.isnan(value[[0, 4]]).any()  # these two have the digits

        cov = (1e7 + np.eye(2)).astype(np.float32)
        with pytest.raises(ValueError, match=r"`cov` leaves a censored value at index \[0\]"):
            le.log_likelihood([[-INF, 5]], [[4, 5]], 0, cov)
        with pytest.raises(ValueError, match="singular in float32 on the variables observed"):
            le.log_likelihood([[4, 5]], [[4, 5]], 0, cov)


def test_a_sliver_between_censored_values_is_right_or_loud():
    """The two differ by a normal of variance 2, and the box asks for a difference of over 1."""
    cov, gap = 1e9 + np.eye(2), stats.norm(0, 2**0.5)
    truth = stats.norm.logpdf(0, 0, 1e9**0.5) + np.log(2 * gap.pdf(1) - gap.sf(1))
    with jax.enable_x64(False):
        value = jax.jit(lambda: le.log_likelihood([-INF, 1], [0, INF], 0, cov).value)()
    assert np.isnan(value) or abs(value - truth) < 0.1


@pytest.mark.parametrize("traced", [False, True])
def test_a_copy_of_a_measured_value_is_inside_or_outside_its_interval(traced):
    lower, upper = [[1, 0.9], [1, 1.1], [1, 1]], [[1, 1.1], [1, INF], [1, INF]]
    with jax.enable_x64(False):
        run = jax.jit(le.log_likelihood) if traced else le.log_likelihood
        value = run(np.array(lower), np.array(upper), 0.0, np.ones((2, 2))).value
    np.testing.assert_allclose(value, stats.norm.logpdf(1) + np.array([0, -INF, 0]), 1e-5)
