import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jax_lin_ess as le
from tests.support import (
    REFERENCE,
    assert_feasible,
    assert_mean,
    assert_moments,
    named,
    prepare,
    quick_and_slow,
)


def draw(key, dist, count=500, **options):
    return le.sample(key, dist, count, **{"num_chains": 16, "method": "independent"} | options)


@pytest.mark.parametrize(
    "name",
    quick_and_slow(
        ["paper_both"],
        ["paper_inequalities", "orthant", "far_tail", "nonnegative_regression", "ecoli_core"],
    ),
)
def test_draws_are_independent_and_have_the_reference_moments(name, key, dtype):
    x, info = draw(key, le.constrained_normal(**named(name)), return_info=True)
    truth = REFERENCE[name]
    assert_feasible(x, named(name))
    assert_moments(x, truth["mean"], truth["sd"], truth.get("mean_error", 0))
    assert (info.method, info.ess, info.moved) == ("independent", 8000, 1)
    widest = np.asarray(x[..., np.argmax(truth["sd"])], float)
    widest = widest - widest.mean()
    assert_mean(widest[:, 1:] * widest[:, :-1], 0)
    assert (np.diff(widest) != 0).mean() > 0.999


@pytest.mark.slow
@pytest.mark.parametrize("route", ["concrete", "traced"])
def test_an_ordering_has_the_order_statistics(route, key):
    dist = prepare(dict(mean=np.zeros(20), cov=1, A=np.diff(np.eye(20), axis=0)), route)
    u = stats.norm.cdf(jax.jit(draw)(key, dist)).reshape(-1, 20)
    for i in range(20):
        assert stats.kstest(u[:, i], stats.beta(i + 1, 20 - i).cdf).pvalue > 1e-5


@pytest.mark.slow
@pytest.mark.truth
def test_thin_intervals_and_far_tails_have_their_laws(key, dtype):
    """The others are pinned so closely that the first has its conditional law."""
    cov, bounds = 0.5 + np.eye(3) / 2, dict(lower=[-1, 0, 0], upper=[2, 1e-6, np.inf])
    dist = le.constrained_normal([-1000 / 3, 0, -1000], cov, **bounds)
    x, sd = np.asarray(draw(key, dist), float).reshape(-1, 3), (2 / 3) ** 0.5
    given = -1000 / 3 + (1000 + 0) / 3
    assert stats.kstest(x[:, 0], stats.truncnorm(-1 / sd, 2 / sd, given, sd).cdf).pvalue > 1e-5
    assert stats.kstest(x[:, 1], stats.uniform(0, 1e-6).cdf).pvalue > 1e-5
    rate = np.linalg.solve(cov, [1000 / 3, 0, 1000])[2]
    assert stats.kstest(x[:, 2], stats.expon(0, 1 / rate).cdf).pvalue > 1e-5


@pytest.mark.parametrize("shared", [4e2, 4e6, 4e10])
def test_variables_that_share_a_huge_variance(shared, key):
    """Their sum is then a normal of its own, and the density of either is flat given that."""
    from jax_lin_ess.distribution import unwrap_for
    from jax_lin_ess.prepare.routes import tilted

    cov = np.diag([0.04, 0.04, 0.09])
    cov[:2, :2] += shared * np.array([[1, -1], [-1, 1]])
    dist = le.constrained_normal([-0.5, -0.5, -0.3], cov, lower=0)
    total = stats.norm(-1, 0.08**0.5)
    first, second = (total.expect(lambda s, k=k: s**k, lb=0, ub=3) for k in (1, 2))
    assert_mean(draw(key, dist)[..., :2], second / first / 2)
    assert unwrap_for(tilted, dist).region.tilt.acceptance > 0.5


def test_the_tilt_is_fitted_once_and_only_when_wanted(key):
    from jax_lin_ess.distribution import unwrap_for
    from jax_lin_ess.prepare.routes import tilted

    dist = le.constrained_normal(**named("paper_both"))
    le.sample(key, dist, 10)
    assert "refined" not in vars(dist)
    assert unwrap_for(tilted, dist) is unwrap_for(tilted, dist)
    assert unwrap_for(tilted, dist.with_mean(np.ones(4))) is not unwrap_for(tilted, dist)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gibbs", "guided", "hmc", "lin_ess"])
def test_the_kernels_agree_with_exact_draws(method, key):
    rng = np.random.default_rng(3)
    dist = le.constrained_normal(rng.normal(size=5), 1, A=rng.normal(size=(9, 5)), b=1)
    exact, x = (draw(key, dist, num_chains=64, method=m) for m in ("independent", method))
    for statistic in (np.asarray, np.square, lambda x: np.sin(3 * x)):
        assert_mean(statistic(x) - statistic(exact), 0)


@pytest.mark.slow
def test_a_batch_of_means_has_the_draws_and_gradients_of_its_members(key):
    dist, means = le.constrained_normal([0.0, 0], 1, lower=0), jnp.array([[0.0, 1], [-3, 0.5]])
    batch = jax.jit(jax.vmap(lambda mean: draw(key, dist.with_mean(mean))))(means)
    for mean, x in zip(means, batch, strict=True):
        assert_moments(x, stats.truncnorm.mean(-mean, np.inf, mean))
    slope = jax.grad(lambda mean: draw(key, dist.with_mean(mean), 2000)[..., 0].mean())(means[0])
    np.testing.assert_allclose(slope, [1 - 2 / np.pi, 0], atol=0.03)


def test_draws_do_not_depend_on_how_many_are_made(key):
    dist = le.constrained_normal(**named("paper_both"))
    np.testing.assert_allclose(draw(key, dist, 7, num_chains=4), draw(key, dist)[:4, :7], 1e-10)


@pytest.mark.slow
def test_a_hopeless_problem_raises_at_once_or_gives_nan(key):
    dist = le.constrained_normal(**named("monotone_gp"))
    with pytest.raises(ValueError, match=r'accept about \de-0\d.*thin="auto"'):
        draw(key, dist)
    assert np.isnan(jax.jit(draw)(key, dist)).all()


def test_a_weight_above_the_bound_is_an_error(key):
    from jax_lin_ess.distribution import unwrap_for
    from jax_lin_ess.prepare.routes import tilted

    dist = le.constrained_normal(**named("paper_both"))
    region = unwrap_for(tilted, dist).region
    intervals = region.tilt.intervals._replace(log_mass=region.tilt.intervals.log_mass - 0.2)
    region = region._replace(tilt=region.tilt._replace(intervals=intervals))
    vars(dist)["refined"][tilted] = dataclasses.replace(unwrap_for(tilted, dist), region=region)
    with pytest.raises(ValueError, match="above its bound"):
        draw(key, dist)


def test_auto_takes_it_for_one_draw_a_chain(key):
    dist = le.constrained_normal(**named("paper_both"))
    assert le.sample(key, dist, 1, return_info=True)[1].method == "independent"
