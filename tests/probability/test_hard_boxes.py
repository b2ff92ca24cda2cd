"""Boxes that are singular or nearly so, and limits that no draw comes near."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jax_lin_ess as le
from tests.probability import truths
from tests.support import assert_within, quick_and_slow

INF = np.inf
ROUTES = {"known": le.log_cdf, "traced": jax.jit(le.log_cdf)}


def test_neighbouring_keys_are_unrelated():
    first, second = (
        le.log_cdf(
            np.zeros((100, 7, 6)),
            0,
            np.tile(0.5 + 0.5 * np.eye(6), (7, 1, 1)),
            key=jax.random.key(seed),
        ).value
        for seed in (0, 1)
    )
    assert not np.isin(first, second).any()


@pytest.mark.parametrize("route", quick_and_slow(["log_cdf"], ["log_mass"]))
@pytest.mark.truth
def test_slope_in_a_bound_is_right_in_its_tail(route, key):
    loading = np.array([0.9, 0.7, -0.6, 0.8, 0.5])
    lower, upper = np.array([0.2, -INF, 1, -0.5]), np.array([0.9, -0.3, INF, 0.1])
    cov, rest = truths.correlation(loading), np.sqrt(1 - (loading[0] * loading[1:]) ** 2)

    def chance(first):
        box = dict(upper=jnp.append(first, upper), lower=np.append(-INF, lower))
        if route == "log_cdf":
            return jnp.exp(le.log_cdf(mean=0, cov=cov, **box).value)
        return jnp.exp(le.log_mass(key, le.constrained_normal(np.zeros(5), cov, **box), 1000).value)

    def truth(first):
        ends = ((end - first * loading[0] * loading[1:]) / rest for end in (lower, upper))
        left = loading[1:] * np.sqrt(1 - loading[0] ** 2) / rest
        return stats.norm.logpdf(first) + truths.log_probability(left, *ends)

    at = np.arange(-2.0, 6)
    found = jax.jit(jax.vmap(jax.grad(chance)))(at)
    np.testing.assert_allclose(np.log(found), [truth(first) for first in at], atol=0.05)


@pytest.mark.parametrize("n", quick_and_slow([4], [16, 24]))
@pytest.mark.truth
def test_correlations_near_one_have_honest_errors_and_steady_p_values(n):
    cases = list(
        itertools.product(
            [0.99, 0.9999, 1 - 1e-8], [(-1.94, 1.94), (-INF, 2.22), (-INF, 0), (-INF, 5)]
        )
    )
    loadings = [np.full(n, rho**0.5) for rho, _ in cases]
    lower, upper = np.array([ends for _, ends in cases]).T[..., None] * np.ones(n)
    truth = np.array(
        [truths.log_probability(*box) for box in zip(loadings, lower, upper, strict=True)]
    )
    covs = [truths.correlation(loading) for loading in loadings]
    value, error = map(np.asarray, le.log_cdf(np.tile(upper, (100, 1, 1)), 0, covs, lower=lower))
    misses = abs(value - truth) / (error + 1e-6 * abs(truth))
    assert ((misses > 2).sum(0) <= 14).all() and (misses > 2).mean() < 0.08
    assert (np.quantile(abs(np.expm1(value) / np.expm1(truth) - 1), 0.95, 0) < 0.02).all()


@pytest.mark.parametrize("route", quick_and_slow(["known"], ROUTES))
def test_a_huge_variance_shared_by_two_variables(route):
    cov, mean = np.diag([0.04, 0.04, 0.09, 1, 1]), np.array([-12, 11, -0.3, 0, 0])
    cov[:2, :2] += 4e6 * np.array([[1, -1], [-1, 1]])
    total = -1 / 0.08**0.5
    pair = (
        0.08**0.5
        * (stats.norm.pdf(total) + total * stats.norm.cdf(total))
        * stats.norm.pdf(0)
        / 2e3
    )
    orders = np.array([np.random.default_rng(seed).permutation(5) for seed in range(12)])
    found = ROUTES[route](INF, mean[orders], cov[orders[..., None], orders[:, None]], lower=0.0)
    np.testing.assert_allclose(found.value, np.log(pair * stats.norm.cdf(-1) / 4), atol=0.03)


@pytest.mark.parametrize("route", quick_and_slow(["known"], ROUTES))
def test_a_variable_may_be_listed_twice_and_may_contradict_itself(route, dtype):
    loading, upper = np.array([0.8, 0.6, -0.5, 0.7]), np.array([0.5, 0.4, 1, 0.3])
    for order in ([0, 1, 2, 3, 4], [4, 1, 0, 3, 2]):
        rows = np.stack([np.r_[np.eye(4), sign * np.eye(4)[1:2]][order] for sign in (1, -1, -1)])
        uppers = np.stack([np.append(upper, last)[order] for last in (-0.2, 0.5, -0.6)])
        value, error = ROUTES[route](uppers, 0.0, rows @ truths.correlation(loading) @ rows.mT)
        truth = [
            truths.log_probability(loading, -INF, np.array([0.5, -0.2, 1, 0.3])),
            truths.log_probability(loading, np.array([-INF, -0.5, -INF, -INF]), upper),
        ]
        assert_within(value[:2], truth, error[:2])
        assert error.max() < 0.01 and value[2] == -INF
    assert ROUTES[route](np.array([-1, 0.5]), 0.0, np.array([[1.0, -1], [-1, 1]])).value == -INF


@pytest.mark.slow
def test_slope_of_a_singular_covariance_in_its_factor(key):
    """The third row depends on the first two, until it turns toward the fourth."""
    factor, upper = (
        np.array([[1, 0, 0], [0.3, 1, 0], [1, 1, 0], [0.2, -0.4, 1.0]]),
        np.array([0.5, 0.4, 0.2, 0.1]),
    )

    def value(t, order=slice(None)):
        rows = (factor + t * np.outer(np.eye(4)[2], [0, 0, 1]))[order]
        return le.log_cdf(upper[order], 0, rows @ rows.T, key=key, num_draws=2**16).value

    last = np.array([0, 1, 3, 2])
    truth = (value(0.02, last) - value(-0.02, last)) / 0.04
    assert abs(truth) > 0.03 and jax.grad(value)(0.0) == pytest.approx(float(truth), rel=0.1)


@pytest.mark.parametrize("seed", quick_and_slow([0], range(1, 6)))
def test_an_estimate_does_not_depend_on_how_rows_nearly_coincide(seed, key):
    """Polygons with bunches of rows, whose mass is a one-dimensional integral."""
    rng = np.random.default_rng(seed)
    angles = np.repeat(rng.uniform(0, 2 * np.pi, 3), 3) + rng.normal(size=9) * 10 ** rng.uniform(
        -4, -1, 9
    )
    A, b = np.c_[np.cos(angles), np.sin(angles)], np.repeat(rng.uniform(0.2, 1, 3), 3)
    rays = np.linspace(0, 2 * np.pi, 400_000, endpoint=False)
    gauge = (-A @ [np.cos(rays), np.sin(rays)] / b[:, None]).max(0).clip(1e-3)
    truth = np.log(-np.expm1(-0.5 / gauge**2).mean())
    value, error = le.log_mass(key, le.constrained_normal(np.zeros(2), 1, A=A, b=b))
    assert error < 1e-3
    assert_within(value, truth, error)


@np.errstate(divide="ignore")
def test_a_row_is_met_although_rounding_left_its_site_negative():
    from jax_lin_ess.probability.ordering import schedule

    rows, curvature = np.array([[1, 0], [0, 1], [0.6, 0.8]]), np.array([0.5, 0.5, -1e-20])
    assert (schedule(rows, curvature, np.int32(-1), np.True_).stage < 2).all()
