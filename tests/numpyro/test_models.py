import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as nd
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, HMCGibbs, Predictive
from scipy import stats

import jax_lin_ess as le
from benchmarks import problems
from benchmarks.correctness.exact import accept_reject
from jax_lin_ess.numpyro import ConstrainedNormal
from tests.support import assert_feasible, assert_mean, assert_within, named

pytestmark = pytest.mark.usefixtures("usual_promotion")


def posterior(kernel, key, draws=3000):
    mcmc = MCMC(kernel, num_warmup=400, num_samples=draws, progress_bar=False)
    mcmc.run(key)
    assert not np.any(mcmc.get_extra_fields().get("diverging", False))
    return mcmc.get_samples()


def assert_chain_moments(chain, points, weights=None, truth_error=0.0):
    mean = np.average(points, 0, weights)
    for power in (1, 2):
        values = (np.asarray(chain) - mean) ** power
        error = values.std(0) * np.hypot(effective_sample_size(values[None]) ** -0.5, truth_error)
        assert_within(values.mean(0), np.average((points - mean) ** power, 0, weights), error)


@pytest.mark.parametrize(
    "problem",
    [pytest.param(named("paper_both"), marks=pytest.mark.slow), problems.simplex(5)],
    ids=["paper", "simplex"],
)
def test_prior_under_nuts(problem, key):
    x = posterior(NUTS(lambda: numpyro.sample("x", ConstrainedNormal(**problem))), key)["x"]
    exact = accept_reject(problem, 10**6)
    assert_feasible(x, problem)
    assert_chain_moments(x, exact, truth_error=len(exact) ** -0.5)


@pytest.mark.slow
def test_prior_with_latent_mean_and_constraints_keeps_their_priors(key):
    def model():
        edge, tilt = numpyro.sample("theta", nd.Normal(0, 0.5).expand([2]).to_event(1))
        arguments = dict(
            C=[tilt, 1], A=[1, 0], b=-edge, num_draws=512, start=[edge + 1, -tilt * (edge + 1)]
        )
        numpyro.sample("x", ConstrainedNormal([tilt, 0], 1 + edge**2, **arguments))

    draws = posterior(NUTS(model, target_accept_prob=0.9), key, 2000)
    (edge, tilt), x = draws["theta"].T, draws["x"]
    np.testing.assert_allclose(tilt * x[:, 0] + x[:, 1], 0, atol=1e-9)
    assert_chain_moments(draws["theta"], np.array([[-0.5] * 2, [0.5] * 2]))
    mean, sd = tilt / (1 + tilt**2), np.sqrt((1 + edge**2) / (1 + tilt**2))
    ranks = stats.truncnorm.cdf(x[:, 0], (edge - mean) / sd, np.inf, mean, sd)
    assert_chain_moments(ranks, np.linspace(0, 1, 1001))


@pytest.mark.slow
def test_likelihood_with_latent_mean_and_covariance(key):
    data = stats.truncnorm.rvs(-0.5, np.inf, 0.5, size=(60, 2), random_state=0)

    def model():
        mean, log_sd = numpyro.sample("theta", nd.Normal(0, 0.5).expand([2]).to_event(1))
        arguments = dict(lower=0, start=[1, 1], num_draws=512)
        with numpyro.plate("data", len(data)):
            numpyro.sample(
                "x", ConstrainedNormal([mean, mean], jnp.exp(2 * log_sd), **arguments), obs=data
            )

    grid = np.stack(np.meshgrid(np.linspace(-2, 2, 150), np.linspace(-1, 1, 150)), -1).reshape(
        -1, 2
    )
    mean, sd = grid[:, :1], np.exp(grid[:, 1:])
    log_weights = stats.norm.logpdf(data.ravel(), mean, sd) - stats.norm.logcdf(mean / sd)
    log_weights = log_weights.sum(1) - 2 * (grid**2).sum(1)
    draws = posterior(NUTS(model, dense_mass=True), key, 1000)["theta"]
    assert_chain_moments(draws, grid, np.exp(log_weights - log_weights.max()))


@pytest.mark.slow
def test_predictive_with_plates_and_batched_means(key):
    means = np.array([[-1.0], [2.0]])

    def model():
        with numpyro.plate("items", 2):
            numpyro.sample("shared", ConstrainedNormal([0.0], 1, lower=0))
            numpyro.sample("own", ConstrainedNormal(means, 1, lower=0))

    draws = Predictive(model, num_samples=3000, parallel=True)(key)
    assert draws["shared"].shape == draws["own"].shape == (3000, 2, 1)
    assert_mean(draws["shared"][:, None], stats.halfnorm.mean())
    assert_mean(draws["own"][:, None], stats.truncnorm.mean(-means, np.inf, means))
    density = jax.jit(lambda d: d.log_prob(jnp.ones((3, 1, 1))))(
        ConstrainedNormal(means, 1, lower=0)
    )
    truth = stats.truncnorm.logpdf(1, -means.T, np.inf, means.T)
    np.testing.assert_allclose(density, np.tile(truth, (3, 1)), atol=1e-6)


@pytest.mark.slow
def test_gibbs_step_under_hmc_gibbs(key):
    base = le.constrained_normal([0, 0], 1, A=[1, -1])

    def model():
        level = numpyro.sample("level", nd.Normal())
        numpyro.sample(
            "x", ConstrainedNormal([level, 0], 1, A=[1, -1], start=[1, 0], num_draws=512)
        )

    def gibbs_fn(rng_key, gibbs_sites, hmc_sites):
        init, step = le.gibbs(base.with_mean([hmc_sites["level"], 0]))
        return {"x": step(rng_key, init(gibbs_sites["x"]))[0].position}

    draws = posterior(HMCGibbs(NUTS(model), gibbs_fn, ["x"]), key)
    assert_chain_moments(draws["level"], np.array([-1.0, 1.0]))
    assert (draws["x"][:, 0] >= draws["x"][:, 1]).all()
