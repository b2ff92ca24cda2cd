"""Fields so smooth that float32 cannot hold their least eigenvalues beside their entries."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS
from scipy import sparse

import jax_lin_ess as le
from jax_lin_ess.numpyro import ConstrainedNormal
from tests.sparse.models import filter_matrix, filtered, steps, trends
from tests.support import assert_mean, quick_and_slow

BENDS = [1, -2, 1]


@pytest.fixture(autouse=True)
def _in_float32():
    with jax.enable_x64(False):
        yield


def walk(n, taps):
    """The matrix `D` that makes the field white, rows that make it proper, and typical draws."""
    order, x = len(taps) - 1, np.random.default_rng(0).normal(size=(4, n))
    for _ in range(order):
        x = x.cumsum(1)
    return filter_matrix(n, taps), trends(n, order), x


def space_time(days=200, places=12):
    D = sparse.kron(filter_matrix(days, BENDS), steps(places))
    C = np.r_[np.kron(np.eye(days), np.ones(places)), np.kron(trends(days, 2), np.eye(places)[1:])]
    noise = np.random.default_rng(0).normal(size=(4, days, places))
    return D, C, noise.cumsum(1).cumsum(1).cumsum(2).reshape(4, -1)


FIELDS = {
    "second order": lambda: walk(365, BENDS),
    "long second order": lambda: walk(3000, BENDS),
    "long first order": lambda: walk(100_000, [1, -1]),
    "third order": lambda: walk(200, [1, -3, 3, -1]),
    "space and time": space_time,
}


def on_the_plane(C, x):
    return (x - x @ C.T @ np.linalg.solve(C @ C.T, C)).astype(np.float32)


@pytest.mark.parametrize("name", quick_and_slow(["second order"], FIELDS))
@pytest.mark.parametrize("scale", [1, 1.7])
def test_the_density_has_its_digits(name, scale):
    D, C, x = FIELDS[name]()
    x = on_the_plane(C, scale * x)
    dist = le.constrained_normal(np.zeros(x.shape[1]), precision=D.T @ D / scale**2, C=C)
    want = -((D @ x.T.astype(float)) ** 2).sum(0) / (2 * scale**2)
    assert_allclose(le.log_prob(dist, x) - le.log_prob(dist, 0 * x), want, atol=0.1)


def test_the_density_has_its_slopes_in_a_scale_and_in_the_point():
    D, C, x = walk(365, BENDS)
    x, structure = on_the_plane(C, x)[0], BCOO.from_scipy_sparse(D.T @ D)

    def density(scale, x):
        dist = le.constrained_normal(np.zeros(365), precision=structure / scale**2, C=C)
        return le.log_prob(dist, x)

    in_scale, in_point = jax.jit(jax.grad(density, (0, 1)))(1.3, jnp.asarray(x))
    white = D @ x.astype(float)
    assert_allclose(in_scale, white @ white / 1.3**3 - 363 / 1.3, atol=0.01)
    assert_allclose(in_point, -white @ D / 1.3**2, atol=1e-5)


@pytest.mark.slow
@pytest.mark.long
def test_a_million_variables_stay_on_their_plane(key):
    n = 10**6
    dist = le.constrained_normal(np.zeros(n), precision=filtered(n, [1, -1]), C=np.ones(n))
    assert np.isfinite(le.log_prob(dist, le.sample(key, dist, 2))).all()


@pytest.mark.slow
def test_nuts_finds_the_scale_of_an_observed_walk(key, usual_promotion):
    """Under a gamma prior, the inverse square of the scale has a gamma posterior."""
    D, C, x = walk(365, BENDS)
    x, structure = on_the_plane(C, 0.7 * x)[0], BCOO.from_scipy_sparse(D.T @ D)

    def model():
        strength = numpyro.sample("strength", numpyro.distributions.Gamma(2, 1))
        numpyro.sample("x", ConstrainedNormal(0, precision=strength * structure, C=C), obs=x)

    options = dict(num_chains=16, chain_method="vectorized", progress_bar=False)
    mcmc = MCMC(NUTS(model), num_warmup=100, num_samples=100, **options)
    mcmc.run(key)
    shape, rate = 2 + 363 / 2, 1 + ((D @ x.astype(float)) ** 2).sum() / 2
    strength = np.asarray(mcmc.get_samples(group_by_chain=True)["strength"])
    assert_mean(strength, shape / rate)
    assert_mean((strength - shape / rate) ** 2, shape / rate**2)


@pytest.mark.parametrize("scale", [1.7, 0.31, 23.9])
def test_a_rounded_multiple_of_a_structure_has_its_variance(scale, key):
    n = 600
    precision = BCOO.from_scipy_sparse(filtered(n, BENDS)) / scale**2
    x = le.sample(key, le.constrained_normal(np.zeros(n), precision=precision, C=trends(n, 2)), 250)
    squares = (np.asarray(x, float) ** 2).sum(-1).reshape(-1, 1)
    assert_mean(squares, scale**2 * (n**2 - 4) * (n**2 + 5) / 420)


@pytest.mark.parametrize("held_as", [np.float32, np.float64])
@pytest.mark.parametrize("seed", range(4))
def test_rounding_that_changes_the_variance_is_refused(seed, held_as):
    D = filter_matrix(600, BENDS)
    precision = (D.T * np.random.default_rng(seed).uniform(0.5, 2, 598)) @ D
    given = dict(mean=np.zeros(600), C=trends(600, 2))
    assert le.constrained_normal(**given, precision=precision).ok
    with pytest.raises(ValueError, match="float32"):
        le.constrained_normal(**given, precision=precision.astype(np.float32).astype(held_as))


def test_rounding_that_does_not_matter_is_accepted(key):
    """Independent roundings nearly cancel in a smooth direction."""
    n, D = 10_000, steps(10_000)
    weights = np.random.default_rng(0).uniform(0.5, 2, n - 1)
    precision = ((D.T * weights) @ D).astype(np.float32)
    x = le.sample(key, le.constrained_normal(np.zeros(n), precision=precision, C=np.ones(n)), 100)
    assert_mean(np.square(x[..., -1] - x[..., 0]).reshape(-1, 1), (1 / weights).sum())


@pytest.mark.slow
def test_the_density_under_bounds_has_its_digits():
    """The first two values are observed, and the other bounds are far away."""
    D, _, x = walk(520, BENDS)
    x[:, :2], is_seen = 0, np.arange(520) < 2
    x = x.astype(np.float32)
    bounds = dict(lower=np.where(is_seen, 0, -1e6), upper=np.where(is_seen, 0, np.inf))
    dist = le.constrained_normal(np.zeros(520), precision=D.T @ D / 1.7**2, **bounds)
    found = le.log_prob(dist, x, log_mass=0) - le.log_prob(dist, 0 * x, log_mass=0)
    assert_allclose(found, -((D @ x.T.astype(float)) ** 2).sum(0) / (2 * 1.7**2), atol=0.1)
