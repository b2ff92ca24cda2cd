import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, stats

import jax_lin_ess as le
from tests.support import assert_feasible, assert_mean, assert_within

INF = np.inf
SIDES = [
    (0, INF),
    (-INF, -2),
    (-1, 0.5),
    (2**10, INF),
    (3, 3 + 2**-10),
    (-40, -39.875),
    (-INF, INF),
]
LOWER, UPPER = np.tile(SIDES, (5, 1)).T
N = len(LOWER)


@pytest.mark.truth
def test_draws_mass_and_density_match_scipy(key, dtype):
    dist = le.constrained_normal(np.zeros(N), 4, lower=LOWER, upper=UPPER)
    truth = stats.truncnorm(LOWER / 2, UPPER / 2, scale=2)
    x = le.sample(key, dist, 500)
    ranks = truth.cdf(np.asarray(x, float)).reshape(-1, N)
    assert x.dtype == dtype
    assert_feasible(x, dict(lower=LOWER, upper=UPPER))
    assert_mean(np.c_[ranks, ranks**2][:, None], [1 / 2] * N + [1 / 3] * N)
    point = np.asarray(x[0, 0], float)
    density = truth.logpdf(point).sum()
    np.testing.assert_allclose(le.log_prob(dist, point), density, atol=1e-3)
    mass = stats.norm.logpdf(point, scale=2).sum() - density
    np.testing.assert_allclose(le.log_mass(key, dist).value, mass, rtol=1e-6)
    chained, info = le.sample(key, dist, 500, return_info=True)
    np.testing.assert_allclose(chained, x, rtol=1e-5, atol=1e-6)
    assert info.method == "independent"


@pytest.mark.slow
def test_traced_gradients_need_no_host(key):
    def estimates(mean, variance, lower):
        dist = le.constrained_normal(mean * jnp.ones(N), variance, lower=lower)
        both = le.expectation(key, dist, lambda x: (x.mean(), (x > 1.0).mean()), 2000).value
        return jnp.stack(
            [*both, le.sample(key, dist, 2000).mean(), le.log_mass(key, dist).value / N]
        )

    def truth(mean, variance, lower):
        law = stats.truncnorm((lower - mean) / variance**0.5, INF, mean, variance**0.5)
        return np.array(
            [law.mean(), law.sf(1), law.mean(), stats.norm.logsf(lower, mean, variance**0.5)]
        )

    at, run = np.array([0.2, 1.5, 0.4]), jax.jit(jax.jacrev(estimates, (0, 1, 2)))
    program = run.lower(*at)
    assert "python_cpu_callback" not in program.as_text()
    slopes = np.array([(truth(*at + h) - truth(*at - h)) / 2e-5 for h in 1e-5 * np.eye(3)])
    found = np.array(program.compile()(*at))
    np.testing.assert_allclose(found[:, [0, 2, 3]], slopes[:, [0, 2, 3]], atol=0.004)
    np.testing.assert_allclose(found[:, 1], slopes[:, 1], atol=0.04)


def test_a_large_problem_written_as_rows(key):
    n = 20_000
    signs = np.where(np.arange(n) % 2, 2.0, -3.0)
    dist = le.constrained_normal(np.zeros(n), 1, A=sparse.diags_array(signs), b=-abs(signs))
    init, step = le.gibbs(dist.with_mean(signs))
    x = np.sign(signs) * np.asarray(step(key, init(dist.start))[0].position)
    assert x.min() >= 1 and "20000" in repr(dist)
    assert_within(x[1::2].mean(), stats.truncnorm.mean(-1, INF, 2), 0.008)
    for refused, name in (
        (lambda: le.moments(key, dist, 10), "`moments`"),
        (lambda: le.sample(key, dist, 10, method="hmc"), 'method="hmc"'),
    ):
        with pytest.raises(ValueError, match=name):
            refused()


def test_observed_certain_and_impossible_variables(key):
    variances, lower, upper = (
        np.r_[0, np.ones(N - 1)],
        np.r_[0, 2, np.zeros(N - 2)],
        np.full(N, 2.0),
    )
    dist = le.constrained_normal(np.ones(N), variances, lower=lower, upper=upper)
    assert dist.dimension == N - 2 and le.log_mass(key, dist).value == -INF
    np.testing.assert_array_equal(le.sample(key, dist, 1)[..., :2], np.tile([1, 2], (4, 1, 1)))
    with pytest.raises(le.InfeasibleError, match=r"lower\[7\], upper\[7\]"):
        le.constrained_normal(np.zeros(3000), 1, lower=np.arange(3000), upper=6)
    traced = jax.jit(lambda top: le.constrained_normal(np.ones(N), 1, lower=0, upper=top))
    assert traced(-1.0).status == le.Status.INFEASIBLE


@pytest.mark.slow
def test_the_dense_methods_still_take_it(key):
    dist = le.constrained_normal(np.zeros(N), np.eye(N), A=np.eye(N))
    x, info = le.sample(key, dist, 50, num_chains=64, method="hmc", return_info=True)
    assert info.method == "hmc"
    assert_mean(x, stats.halfnorm.mean())
    cov = le.moments(key, dist, 2000).cov
    assert_within(cov.value, stats.halfnorm.var() * np.eye(N), cov.standard_error.max())
    init, step = le.lin_ess(dist)
    assert (step(key, init(dist.start))[0].position >= 0).all()

    def moved(mean):
        init, step = le.lin_ess(dist.with_mean(mean))
        return step(key, init(dist.start))[0].position

    program = jax.jit(moved).lower(1.0)
    assert "python_cpu_callback" not in program.as_text() and (program.compile()(1.0) >= 0).all()


def test_an_interval_that_float32_rounds_away_is_not_taken_for_an_observation():
    with jax.enable_x64(False):
        assert le.constrained_normal(np.zeros(N), 1, lower=1, upper=1 + 1e-8).dimension == N
        with pytest.raises(ValueError, match="Use float64"):
            le.constrained_normal(np.zeros(3000), 1, lower=1, upper=1 + 1e-8)


def test_a_few_traced_variables_need_no_host(key):
    def draw(mean):
        return le.sample(key, le.constrained_normal(mean, 1, lower=0), 5)

    assert "callback" not in str(jax.make_jaxpr(draw)(jnp.zeros(2)))
