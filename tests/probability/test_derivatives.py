"""`log_mass` and `log_prob` as a likelihood: exact derivatives and honest errors."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy import special, stats

import jax_lin_ess as le
from benchmarks import problems
from benchmarks.correctness.exact import accept_reject
from tests.expectations import quadrature
from tests.support import assert_mean, quick_and_slow

INF = np.inf
TRIANGLE = dict(A=np.array([[1, 0.2], [-0.3, 1], [-1, -1.0]]), b=np.array([0.5, 0.4, 1.2]))
REGIONS = {
    "orthant": (5, dict(lower=0)),
    "ordering": (8, dict(A=np.diff(np.eye(8), axis=0), lower=[0] + 7 * [-INF])),
    "box_as_rows": (2, dict(A=np.r_[np.eye(2), -2 * np.eye(2)], b=1)),
    "simplex": (4, dict(C=np.ones(4), d=-1, lower=0)),
    "many_faces": (8, {k: problems.random_polytope(8, 14)[k] for k in "Ab"}),
    "large_prism": (3, dict(A=np.c_[TRIANGLE["A"], np.zeros(3)], b=6)),
}


@pytest.mark.parametrize("name", quick_and_slow(["orthant"], REGIONS))
def test_gradient_matches_differences_with_a_fixed_key(name, key):
    (n, constraints), rng = REGIONS[name], np.random.default_rng(0)
    mean, root = rng.normal(0, 0.3, n), np.eye(n) + rng.normal(0, 0.2, (n, n))
    shift, turn = rng.normal(size=n), rng.normal(size=(n, n))

    def value(t):
        dist = le.constrained_normal(mean + t * shift, cov_factor=root + t * turn, **constraints)
        return le.log_mass(key, dist, 2000).value

    np.testing.assert_allclose(
        jax.jit(jax.grad(value))(0.0), (value(1e-6) - value(-1e-6)) / 2e-6, 1e-5
    )


@pytest.mark.slow
def test_hessian_of_a_polygon_has_the_share_of_its_corners(key):
    def problem(t):
        return dict(mean=t[:2], cov=np.eye(2), A=TRIANGLE["A"], b=TRIANGLE["b"] + t[2:])

    def log_mass(t):
        return np.log(quadrature.mass(problem(t)))

    def second(u, v):
        return log_mass(u + v) - log_mass(u - v) - log_mass(v - u) + log_mass(-u - v)

    truth = [[second(u, v) / 4e-6 for u in 1e-3 * np.eye(5)] for v in 1e-3 * np.eye(5)]
    run = jax.jit(
        jax.hessian(lambda t, k: le.log_mass(k, le.constrained_normal(**problem(t))).value)
    )
    found = np.array([run(jnp.zeros(5), k) for k in jax.random.split(key, 30)])
    assert_mean(found[:, None], truth, slack=1e-5)
    assert found.std(0).max() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("constraints", [dict(lower=np.zeros(4)), TRIANGLE], ids=["box", "cut"])
def test_bfgs_succeeds_on_a_truncated_fit(constraints, key):
    n = len(constraints.get("lower", "xy"))
    faces = constraints if "A" in constraints else dict(A=np.eye(n), b=np.zeros(n))
    data = accept_reject(dict(mean=np.full(n, 0.3), cov=0.2 * (np.eye(n) + 0.5), **faces), 20_000)

    def loss(theta):
        cov = jnp.exp(theta[n]) * (np.eye(n) + theta[n + 1] ** 2)
        return -le.log_prob(
            le.constrained_normal(theta[:n], cov, **constraints), data, key=key
        ).mean()

    run = jax.jit(jax.value_and_grad(loss))
    fit = scipy.optimize.minimize(run, np.r_[np.zeros(n), -1, 1], jac=True, method="BFGS")
    assert fit.success
    np.testing.assert_allclose(fit.x, [0.3] * n + [np.log(0.2), 0.5**0.5], atol=0.1)


@pytest.mark.slow
def test_a_turning_row_that_was_parallel_to_another(key):
    problem = dict(mean=np.array([0.3, 0.8]), cov=np.eye(2), b=np.array([0.5, 1]))
    A = np.array([[1, 0], [-1, 0.0]])
    truth = quadrature.gradient(lambda p: np.log(quadrature.mass(problem | p)), {"A": A})["A"]
    found = jax.grad(lambda A: le.log_mass(key, le.constrained_normal(A=A, **problem)).value)(A)
    np.testing.assert_allclose(found, truth, atol=0.01)


@pytest.mark.slow
def test_a_traced_batch_mixes_quadrature_with_a_singular_member(key):
    def value(top, rho):
        dist = le.constrained_normal([0, 0], jnp.array([[1, rho], [rho, 1]]), upper=[top, 1])
        return le.log_mass(key, dist, 2000).value

    slopes = jax.value_and_grad(jax.grad(value))
    slope, curvature = jax.jit(jax.vmap(slopes, (None, 0)))(0.0, jnp.array([0.0, 1.0]))
    np.testing.assert_allclose(slope, (2 / np.pi) ** 0.5, rtol=0.02)
    np.testing.assert_allclose(curvature, -2 / np.pi, rtol=0.02)


def tukey(groups, q):
    pairs = itertools.permutations(np.eye(groups), 2)
    return dict(mean=np.zeros(groups), cov=1, A=[a - b for a, b in pairs], b=q)


@np.errstate(divide="ignore")
def range_tail(groups, q):
    """The chance that the range of standard normals exceeds `q`, by the place of the least."""
    t = np.linspace(-12, 8, 20_001)
    above = special.ndtr(-t)
    some = -np.expm1((groups - 1) * np.log1p(-special.ndtr(-t - q) / above))
    return groups * (stats.norm.pdf(t) * above ** (groups - 1) * some).sum() * 1e-3


def flat_simplex(n):
    truth = np.log(n) / 2 - special.gammaln(n) - (n - 1) / 2 * np.log(2e6 * np.pi)
    return dict(mean=np.full(n, 1 / n), cov=1e6, C=np.ones(n), d=-1, lower=0), truth


WALK = dict(mean=np.zeros(40), cov_factor=np.tri(40), lower=0), np.log(special.comb(80, 40) / 4**40)
FAMILIES = {
    **{
        f"tukey_{groups}_{q}": (tukey(groups, q), np.log1p(-range_tail(groups, q)))
        for groups, q in [(4, 2), (4, 3.9), (4, 10.4), (12, 3), (12, 4.6), (12, 11)]
    },
    "simplex_5": flat_simplex(5),
    "simplex_60": flat_simplex(60),
    "walk": WALK,
}


@pytest.mark.parametrize("name", quick_and_slow(["tukey_12_11"], FAMILIES))
def test_two_standard_errors_cover_the_truth(name, key):
    dist, truth = le.constrained_normal(**FAMILIES[name][0]), FAMILIES[name][1]
    value, error = np.transpose([le.log_mass(k, dist, 8000) for k in jax.random.split(key, 100)])
    assert (value <= 0).all() and (abs(value - truth) < 2 * error).sum() >= 89
    if truth > -0.1:
        assert np.quantile(abs(np.expm1(value) / np.expm1(truth) - 1), 0.95) < 0.02


@pytest.mark.slow
def test_slope_of_a_p_value_with_many_dependent_rows(key):
    def log_p(q):
        return jnp.log(-jnp.expm1(le.log_mass(key, le.constrained_normal(**tukey(12, q))).value))

    truth = np.log(range_tail(12, 7.001) / range_tail(12, 6.999)) / 0.002
    assert jax.grad(log_p)(7.0) == pytest.approx(truth, rel=0.01)


@pytest.mark.slow
def test_slope_of_a_large_region_is_that_of_its_value(key):
    """A rising, bounded Gaussian process on 80 knots, in its length scale."""
    t = np.linspace(0, 1, 80)

    @jax.jit
    @jax.value_and_grad
    def run(log_length, key):
        r = np.sqrt(3) * abs(t[:, None] - t[None]) / jnp.exp(log_length)
        region = dict(A=np.diff(np.eye(80), axis=0), lower=0, upper=1)
        dist = le.constrained_normal(np.full(80, 0.5), (1 + r) * jnp.exp(-r) / 4, **region)
        return le.log_mass(key, dist, 4000).value

    slopes = np.array([run(-1.0, k)[1] for k in jax.random.split(key, 4)])
    assert slopes.std() < 0.02 * abs(slopes.mean())
    differences = (run(-1 + 1e-4, key)[0] - run(-1 - 1e-4, key)[0]) / 2e-4
    assert run(-1.0, key)[1] == pytest.approx(float(differences), rel=1e-4)
