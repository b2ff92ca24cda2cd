"""Each route of inference, with each kind of latent argument, in each shape of site.

The model is `theta ~ N(0, 0.5)`, `x` truncated below, and `y ~ N(x, 0.3)`. The truth is a grid.
"""

import contextlib
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as nd
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, SVI, DiscreteHMCGibbs, Predictive, Trace_ELBO, autoguide
from scipy import stats

from jax_lin_ess.numpyro import ConstrainedNormal
from tests.support import assert_within

pytestmark = pytest.mark.usefixtures("usual_promotion")

SEEN, NOISE = np.array([1.0, 2.0]), 0.3
LATENT = {
    "nothing": lambda theta, xp: (0.5, 1.0, 0.0),
    "mean": lambda theta, xp: (theta, 1.0, 0.0),
    "cov": lambda theta, xp: (0.5, xp.exp(theta), 0.0),
    "bound": lambda theta, xp: (0.5, 1.0, theta - 1),
}
SHAPES = {"plain": 1, "plate": 3, "to_event": 3}
ROUTES = "nuts", "AutoNormal", "AutoMultivariateNormal", "predictive", "scan", "gibbs"
# One site with a latent bound makes NumPyro renew every bijector, so there each shape runs alone.
CELLS = [
    (route, latent, shapes)
    for route, latent in itertools.product(ROUTES, LATENT)
    for shapes in ([[shape] for shape in SHAPES] if latent == "bound" else [[*SHAPES]])
]
QUICK = [("AutoNormal", "bound", ["plate"]), ("gibbs", "bound", ["plain"])]


def marks_of(route, latent, shapes):
    """The two normal guides share their set-up, and a latent covariance takes the path of a latent
    mean. So those cells are left to `make test-all`, but for one under NUTS."""
    if (route, latent, shapes) in QUICK:
        return []
    is_variant = route == "AutoMultivariateNormal" or (latent == "cov" and route != "nuts")
    return [pytest.mark.slow, pytest.mark.long] if is_variant else [pytest.mark.slow]


def model_of(route, latent, shapes):
    def sites(theta, _):
        mean, variance, lower = LATENT[latent](theta, jnp)
        for shape in shapes:
            prior = ConstrainedNormal(mean * np.ones(2), variance, lower=lower)
            prior = prior.expand([3]).to_event(1) if shape == "to_event" else prior
            with numpyro.plate("items", 3) if shape == "plate" else contextlib.nullcontext():
                x = numpyro.sample(shape, prior)
                noisy = nd.Normal(x, NOISE).to_event(prior.event_dim)
                numpyro.sample(f"seen_{shape}", noisy, obs=np.broadcast_to(SEEN, x.shape))
        return theta, None

    def model():
        if route == "gibbs":
            numpyro.sample("coin", nd.Bernoulli(0.5))
        theta = numpyro.sample("theta", nd.Normal(0, 0.5))
        scan(sites, theta, None, length=2) if route == "scan" else sites(theta, None)

    return model


def true_means(latent, repeats, observed):
    """Of `theta` and the two variables."""
    theta, excess = np.linspace(-3, 3, 121)[:, None], np.arange(0.002, 20, 0.004)
    mean, variance, lower = np.broadcast_arrays(*LATENT[latent](theta, np), theta)[:3]
    x, sd = lower + excess, np.sqrt(variance)
    prior = stats.norm.pdf(x, mean, sd) / stats.norm.sf(lower, mean, sd)
    joint = prior * stats.norm.pdf(SEEN[:, None, None], x, NOISE) ** observed
    weights = stats.norm.pdf(theta[:, 0], 0, 0.5) * joint.sum(2).prod(0) ** repeats
    means = np.vstack([theta.T, (joint * x).sum(2) / joint.sum(2)])
    return means @ weights / weights.sum()


def infer(route, model, key):
    if route == "predictive":
        return Predictive(model, num_samples=4000, parallel=True)(key)
    if route.startswith("Auto"):
        guide = getattr(autoguide, route)(model)
        steps = numpyro.optim.Adam(lambda step: 0.05 * 0.998**step)
        fit = SVI(model, guide, steps, Trace_ELBO(8)).run(key, 2000, progress_bar=False)
        return guide.sample_posterior(key, fit.params, sample_shape=(4000,))
    kernel = DiscreteHMCGibbs(NUTS(model)) if route == "gibbs" else NUTS(model)
    mcmc = MCMC(kernel, num_warmup=300, num_samples=2000, progress_bar=False)
    mcmc.run(key)
    return mcmc.get_samples()


@pytest.fixture
def quick_compiling():
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.mark.parametrize(
    ("route", "latent", "shapes"),
    [pytest.param(*cell, marks=marks_of(*cell)) for cell in CELLS],
    ids=["-".join([route, latent, *shapes]) for route, latent, shapes in CELLS],
)
def test_cell(route, latent, shapes, key, quick_compiling):
    model = model_of(route, latent, shapes)
    if latent == "bound" and route in ("AutoNormal", "AutoMultivariateNormal", "gibbs"):
        with pytest.raises((TypeError, ValueError), match=r"bound \+ excess"):
            infer(route, model, key)
        return
    draws = jax.tree.map(np.asarray, infer(route, model, key))
    repeats = sum(SHAPES[shape] for shape in shapes) * (1 + (route == "scan"))
    truth = true_means(latent, repeats, observed=route != "predictive")
    for shape in shapes:
        found = np.c_[draws["theta"], draws[shape].reshape(len(draws[shape]), -1, 2).mean(1)]
        error = found.std(0) / effective_sample_size(found[None]) ** 0.5
        # A guide is a normal in the unconstrained space, and so only near the posterior.
        assert_within(found.mean(0), truth, error, slack=0.03 * route.startswith("Auto"))
