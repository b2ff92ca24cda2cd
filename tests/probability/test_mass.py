import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy import stats

import jax_lin_ess as le
from benchmarks import problems
from benchmarks.correctness.exact import accept_reject
from tests.cases import LOG_MASS, SOLVABLE
from tests.support import REFERENCE, assert_within, named, prepare, quick_and_slow


@pytest.mark.parametrize(
    "name",
    quick_and_slow(
        ["paper_inequalities", "monotone_gp", "fifty_sigma"],
        [*problems.SUITE, "nonnegative_regression", *LOG_MASS],
    ),
)
def test_log_mass_matches_the_reference(name, key, dtype):
    problem, truth = LOG_MASS.get(name) or (named(name), REFERENCE[name]["log_mass"])
    estimate = le.log_mass(key, le.constrained_normal(**problem), given_hidden=True)
    assert estimate.value == pytest.approx(truth, abs=0.03)


@pytest.mark.parametrize("name", ["sorted_50", "more_faces_than_dimensions", "orthant"])
@pytest.mark.truth
def test_log_mass_interval_covers_the_truth(name, key):
    problem, truth = LOG_MASS.get(name) or (problems.orthant(20), -np.log(21))
    dist = le.constrained_normal(**problem)
    value, error = np.transpose([le.log_mass(k, dist, 4000) for k in jax.random.split(key, 100)])
    assert (abs(value - truth) < 2 * error).sum() >= 90
    assert error.mean() < 1.5 * value.std()


@pytest.mark.truth
@pytest.mark.slow
def test_annealing_takes_over_where_weights_collapse(key, monkeypatch):
    monkeypatch.setattr("jax_lin_ess.probability.normaliser.COLLAPSED", 2.0)
    dist = le.constrained_normal(**problems.orthant(7))

    def estimate(mean):
        return le.log_mass(key, dist.with_mean(mean), 20_001)

    (value, error), gradient = jax.value_and_grad(estimate, has_aux=True)(jnp.zeros(7))
    assert 0.005 < error < 0.05
    assert_within(value, -np.log(8), error)
    truth = np.linalg.solve(problems.orthant(7)["cov"], le.moments(key, dist, 20_000).mean.value)
    np.testing.assert_allclose(gradient, truth, atol=0.05)


@pytest.mark.parametrize("route", ["concrete", "traced"])
def test_hidden_equalities_have_no_mass_unless_given(route, key):
    dist = prepare(SOLVABLE["lower_equals_upper"].problem, route)
    assert le.log_mass(key, dist).value == -np.inf
    given = le.log_mass(key, dist, given_hidden=True).value
    assert given == pytest.approx(stats.norm.logcdf(1 / 0.75**0.5), abs=1e-6)
    assert le.log_mass(key, prepare(named("paper_equalities"), route)) == (0, 0)


@pytest.mark.parametrize("route", ["concrete", "traced"])
@pytest.mark.truth
def test_log_prob_matches_scipy(route, key, dtype):
    dist = prepare(dict(mean=[1], cov=4, lower=0, upper=3), route)
    x = np.array([-1, 0, 0.5, 3, 3.01])
    truth = stats.truncnorm.logpdf(x, -0.5, 1, 1, 2)
    np.testing.assert_allclose(le.log_prob(dist, x[:, None], key=key), truth, atol=1e-5)

    _, F, g, _, _ = (np.asarray(a, float) for a in le.affine_reduction([1, 2], [1, 3], C=[1, 2]))
    plane = prepare(dict(mean=[1, 2], cov=[1, 3], C=[1, 2]), route)
    variance = np.trace(F @ np.diag([1, 3]) @ F.T)
    truth = stats.norm.logpdf(np.linalg.norm([2, -1] - g), scale=variance**0.5)
    np.testing.assert_allclose(
        le.log_prob(plane, [[2, -1], [2, -1.01]]), [truth, -np.inf], atol=1e-4
    )
    line = prepare(dict(mean=[0, 0], cov=np.ones((2, 2))), route)
    truth = stats.multivariate_normal([0, 0], np.ones((2, 2)), allow_singular=True).logpdf([1, 1])
    np.testing.assert_allclose(le.log_prob(line, [[1, 1], [1, 0]]), [truth, -np.inf], atol=1e-5)


def test_log_prob_has_the_gradient_of_its_values():
    def density(theta):
        cov = jnp.array([[theta[0], 0.3, 0], [0.3, 1, theta[1]], [0, theta[1], 2]])
        dist = le.constrained_normal(theta[2:5], cov, C=[theta[5], 1, 1], d=theta[6])
        return le.log_prob(dist, jnp.array([0.5, 1, -(0.5 * theta[5] + 1 + theta[6])]))

    theta = np.array([1.5, 0.2, 0.1, -0.3, 0.4, 0.7, -0.2])
    truth = scipy.optimize.approx_fprime(theta, jax.jit(density), 1e-7)
    np.testing.assert_allclose(jax.jit(jax.grad(density))(theta), truth, atol=1e-5)


def test_log_prob_needs_a_normaliser():
    dist = le.constrained_normal([0, 0], [[1, 0.5], [0.5, 1]], lower=0)
    with pytest.raises(ValueError, match="Pass `key`"):
        le.log_prob(dist, [1, 1])
    with pytest.raises(ValueError, match="given_hidden"):
        le.log_prob(dist, [1, 1], log_mass=-np.inf)


@pytest.mark.slow
def test_maximum_likelihood_recovers_the_untruncated_normal(key):
    mean, root = np.array([0.3, -0.2]), np.array([[1, 0], [0.5, 0.8]])
    faces = dict(A=np.array([[1, 0], [1, 1.0]]), b=np.array([0, 0.5]))
    data = accept_reject(dict(mean=mean, cov=root @ root.T, **faces), 100_000)

    @jax.jit
    @jax.value_and_grad
    def loss(theta):
        factor = jnp.array([[theta[2], 0], [theta[3], theta[4]]])
        dist = le.constrained_normal(theta[:2], cov_factor=factor, **faces)
        return -le.log_prob(dist, data, key=key).mean()

    fit = scipy.optimize.minimize(loss, [1, 1, 1, 0, 1], jac=True, method="L-BFGS-B")
    np.testing.assert_allclose(fit.x, [*mean, 1, 0.5, 0.8], atol=0.06)


@pytest.mark.slow
@pytest.mark.long
def test_log_mass_of_a_polytope_with_many_active_constraints(key):
    dist = le.constrained_normal(**problems.random_polytope(100, 400))
    value, error = np.transpose([le.log_mass(k, dist) for k in jax.random.split(key, 4)])
    assert error.max() < 0.2
    assert_within(value, value.mean(), error)


def test_the_mass_of_a_plain_box_prepares_and_compiles_nothing(key, compiled, monkeypatch):
    problem = problems.orthant(6)
    dist, prepared = (
        le.constrained_normal(**problem),
        le.constrained_normal(**problem, start=np.ones(6)),
    )
    compiled()
    with monkeypatch.context() as patch:
        patch.delattr("jax_lin_ess.prepare.routes.prepare_on_host")
        found = le.log_mass(key, dist, 512)
    assert compiled() == []
    assert found.value == pytest.approx(float(le.log_mass(key, prepared, 512).value), abs=1e-4)
    problem["mean"] += 1
    np.testing.assert_allclose(le.mode(dist), 0, atol=1e-6)
