"""Batches, the bijector, and what else NumPyro expects of a distribution."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as nd
import pytest
from numpyro.distributions import biject_to, constraints
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import initialize_model
from scipy import stats

import jax_lin_ess as le
from jax_lin_ess.numpyro import ConstrainedNormal, callers, support
from tests.support import assert_feasible, assert_mean, named, quick_and_slow

pytestmark = pytest.mark.usefixtures("usual_promotion")

RNG, INF = np.random.default_rng(0), np.inf
REGIONS = {
    "box": dict(lower=[0, -INF, -1e6, -INF, 3], upper=[INF, 2, 1e6, INF, 3.001]),
    "bounded_ordering": dict(A=np.diff(np.eye(5), axis=0), lower=0, upper=1),
    "many_faces": dict(A=RNG.normal(size=(30, 5)), b=1),
    "simplex": dict(C=np.ones(5), d=-1, lower=0),
    "hidden_equality": dict(A=[[1, -1, 0, 0, 0], [0, 1, -1, 0, 0], [-1, 0, 1, 0, 0]], upper=2),
}


@pytest.mark.parametrize("name", quick_and_slow(["bounded_ordering"], REGIONS))
def test_bijector_is_one_to_one_and_knows_its_jacobian(name, dtype):
    dist = ConstrainedNormal(np.zeros(5), 1, **REGIONS[name])
    bijector, u = (
        biject_to(dist.support),
        jnp.asarray(np.random.default_rng(1).normal(0, 1.5, (50, 5))),
    )
    x, rank, tolerance = bijector(u), int(dist.dist.dimension), 1e-6 if dtype == "float64" else 0.02
    assert_feasible(x, REGIONS[name])
    assert dist.support(x).all() and not bijector.codomain(x + np.array([-9, 9, 0, 0, 9])).any()
    u = bijector.inv(x)
    np.testing.assert_allclose(bijector(u), x, atol=tolerance / 100)
    stretches = np.linalg.svd(jax.vmap(jax.jacfwd(bijector))(u))[1][:, :rank]
    truth = np.log(stretches).sum(1) + (5 - rank) * stats.norm.logpdf(0)
    np.testing.assert_allclose(bijector.log_abs_det_jacobian(u, x), truth, atol=tolerance)


@pytest.mark.parametrize("name", quick_and_slow(["box"], ["bounded_ordering", "simplex"]))
def test_bijector_is_the_same_for_any_mean_and_when_traced(name):
    region, u = REGIONS[name], jnp.linspace(-1, 1, 5)

    def image(mean, cov, region):
        return biject_to(ConstrainedNormal(mean, cov, **region).support)(u)

    arrays = {k: jnp.asarray(np.array(v, float)) for k, v in region.items()}
    traced = jax.jit(image)(np.arange(5.0), np.eye(5) + 1, arrays)
    np.testing.assert_allclose(traced, image(np.zeros(5), 1, region), atol=1e-9)
    assert not isinstance(ConstrainedNormal(u, 1, **arrays).support, constraints.greater_than)


@pytest.mark.slow
def test_every_argument_takes_batch_axes(key):
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(3, 1, 2, 2))
    batched = dict(
        mean=rng.normal(size=(4, 2)), cov=roots @ roots.mT + np.eye(2),
        A=rng.normal(size=(4, 1, 2)), b=rng.uniform(3, 4, (3, 4, 1)), lower=-rng.random((3, 1, 1)),
    )  # fmt: skip
    dist = ConstrainedNormal(**batched)
    x = dist.sample(key, (5,))
    assert dist.batch_shape == (3, 4) and x.shape == (5, 3, 4, 2) and dist.support(x).all()
    cores = dict(mean=(2,), cov=(2, 2), A=(1, 2), b=(1,), lower=(2,))
    one = {k: np.broadcast_to(v, (3, 4, *cores[k]))[2, 1] for k, v in batched.items()}
    truth = le.log_prob(le.constrained_normal(**one), x[:, 2, 1], key=key)
    np.testing.assert_allclose(dist.log_prob(x)[:, 2, 1], truth, atol=2e-3)


@pytest.mark.slow
def test_gradient_of_a_likelihood_with_bounds_for_each_observation():
    lower, cov = np.array([[0.0, 0], [1, -INF], [-1, 2]]), np.array([[1, 0.5], [0.5, 1]])

    def truth(mean):
        masses = [stats.multivariate_normal.cdf(mean - edge, cov=cov) for edge in lower]
        return (stats.multivariate_normal.logpdf([2, 3], mean, cov) - np.log(masses)).sum()

    slope = jax.grad(lambda mean: ConstrainedNormal(mean, cov, lower=lower).log_prob([2, 3]).sum())
    differences = [(truth(h) - truth(-h)) / 2e-4 for h in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(jax.jit(slope)(np.zeros(2)), differences, rtol=1e-6)


def test_independent_variables_match_scipy_in_a_batch(key, dtype):
    lower, variances = np.array([[0, -INF], [2**10, 1], [-3, 1 - 2**-16]]), np.array([1, 4, 9])
    dist = ConstrainedNormal([0, 1], variances[:, None, None], lower=lower, upper=[INF, 1 + 2**-15])
    x, sd = np.array([[1, 0], [2**10 + 2**-8, 1], [-2, 1]]), variances[:, None] ** 0.5
    limits = (lower - [0, 1]) / sd, np.array([INF, 2**-15]) / sd
    truth = stats.truncnorm.logpdf(x, *limits, [0, 1], sd).sum(1)
    np.testing.assert_allclose(dist.log_prob(x), truth, atol=1e-4)


@pytest.mark.slow
def test_mean_and_variance(key):
    lower = np.array([[0.0], [2.0], [-1.0]])
    dist = ConstrainedNormal([0.0], 1, lower=lower).expand([2, 3])
    assert dist.mean.shape == dist.variance.shape == (2, 3, 1)
    np.testing.assert_allclose(dist.mean[0], stats.truncnorm.mean(lower, INF), atol=0.015)
    np.testing.assert_allclose(dist.variance[0], stats.truncnorm.var(lower, INF), rtol=0.04)


def test_a_column_keeps_its_meaning_and_warns_where_it_could_be_a_batch():
    with pytest.warns(UserWarning, match=r"shape \(2,\).*\(batch, 2\)"):
        dist = ConstrainedNormal(np.zeros((2, 2)), 1, lower=[[0], [5]])
    assert dist.support(np.array([1.0, 6.0])).all()
    with warnings.catch_warnings(action="error"):
        assert ConstrainedNormal(np.zeros(2), 1, lower=[[0], [5]]).batch_shape == ()


def test_bad_arguments_and_values_are_reported():
    with pytest.raises(le.InfeasibleError, match=r"member \[1\]"):
        ConstrainedNormal([0, 0], 1, lower=[[0, 0], [0, 2], [0, 0]], upper=1)
    with pytest.raises(le.InfeasibleError):
        jax.jit(lambda mean: ConstrainedNormal(mean, 1, A=[1, 1], b=-3, upper=1))(np.zeros(2))
    with pytest.raises(ValueError, match="do not broadcast"):
        ConstrainedNormal(np.zeros((3, 2)), 1, lower=np.zeros((4, 2)))
    with pytest.warns(UserWarning, match="Out-of-support"):
        assert ConstrainedNormal([0], 1, lower=0, validate_args=True).log_prob([-1]) == -INF


def test_a_wrapper_that_would_freeze_a_latent_support_is_refused(key):
    def model():
        prior = ConstrainedNormal(np.zeros((3, 2)), 1, lower=numpyro.sample("edge", nd.Normal()))
        numpyro.sample("x", nd.Independent(prior, 1))

    with pytest.raises(TypeError, match="to_event"):
        initialize_model(key, model)


@pytest.mark.parametrize("name", [*support.STALE_ROUTES, *callers.GIBBS_BLOCK])
def test_an_upgrade_cannot_silently_turn_off_the_guard_against_a_frozen_support(name, monkeypatch):
    with warnings.catch_warnings(action="error"):
        assert not callers.is_running(name)
    monkeypatch.delattr(f"numpyro.{name}")
    with pytest.warns(RuntimeWarning, match="cannot refuse"):
        nd.biject_to(support.MovingConstraints(ConstrainedNormal([0], 1)._batch, np.dtype(float)))


@pytest.mark.slow
@pytest.mark.long
def test_a_singular_covariance_carries_the_support_with_a_latent_mean(key):
    def model():
        gap = numpyro.sample("gap", nd.Normal())
        prior = ConstrainedNormal(
            jnp.array([0, gap]), np.ones((2, 2)), lower=[0, -INF], num_draws=512
        )
        numpyro.sample("x", prior)

    mcmc = MCMC(NUTS(model), num_warmup=200, num_samples=2000, progress_bar=False)
    mcmc.run(key)
    gap, x = mcmc.get_samples()["gap"], mcmc.get_samples()["x"]
    np.testing.assert_allclose(x[:, 1] - x[:, 0], gap, atol=1e-9)
    assert_mean(np.c_[gap**2, x[:, 0]].reshape(20, -1, 2), [1, stats.halfnorm.mean()])


@pytest.mark.slow
def test_draws_and_images_of_the_papers_problem_have_a_density(key, dtype):
    dist = ConstrainedNormal(**named("paper_both"))
    images = biject_to(dist.support)(jax.random.normal(key, (200, 4)))
    assert jnp.isfinite(dist.log_prob(jnp.vstack([images, dist.sample(key, (200,))]))).all()


def test_many_independent_variables_stay_sparse(key, dtype):
    n = 20_000
    dist = ConstrainedNormal(jnp.zeros(n, dtype), 1, lower=np.repeat([[0.0], [1.0]], n, 1))
    x, truth = dist.sample(key), stats.truncnorm([[0], [1]], np.inf)
    assert x.shape == (2, n) and x.dtype == dtype
    assert stats.kstest(truth.cdf(x).ravel(), "uniform").pvalue > 1e-4
    np.testing.assert_allclose(dist.log_prob(x), truth.logpdf(x).sum(1), 1e-4)
    onto = biject_to(dist.support)
    np.testing.assert_allclose(onto(onto.inv(x)), x, 1e-4, 1e-6)
