"""A singular precision that the constraints make proper."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jax_lin_ess as le
from tests.support import assert_mean


def walk(n, order=1):
    steps = np.diff(np.eye(n), order, axis=0)
    return steps.T @ steps


def draws(dist):
    return np.asarray(le.sample(jax.random.key(0), dist, 200, num_chains=64), float)


@pytest.mark.parametrize("route", ["concrete", "callback", "device"])
def test_a_random_walk_with_a_zero_sum(route, dtype):
    def prepare(precision):
        start = np.zeros(5) if route == "device" else None
        return le.constrained_normal(np.arange(5), precision=precision, C=np.ones(5), start=start)

    dist = (prepare if route == "concrete" else jax.jit(prepare))(walk(5))
    assert_mean((draws(dist) - np.arange(-2, 3)) ** 2, np.array([1.2, 0.6, 0.4, 0.6, 1.2]))
    peak = np.log(np.linalg.eigvalsh(walk(5))[1:] / (2 * np.pi)).sum() / 2
    assert le.log_prob(dist, np.arange(-2, 3), log_mass=0) == pytest.approx(peak, abs=1e-4)


def test_the_scale_of_an_intrinsic_field_has_its_gradient():
    x = np.array([1.0, 0, -2, 1])

    def log_prob(scale):
        return le.log_prob(le.constrained_normal(0 * x, precision=scale * walk(4), C=np.ones(4)), x)

    assert jax.grad(log_prob)(2.0) == pytest.approx(3 / 2 / 2 - x @ walk(4) @ x / 2)


@pytest.mark.parametrize("route", ["concrete", "traced", "start"])
def test_uniform_on_a_simplex(route, dtype, key):
    def prepare(total):
        start = np.full(4, 0.5) if route == "start" else None
        shares = dict(C=np.ones(4), d=-total, lower=0, start=start)
        return le.constrained_normal(np.full(4, 1e3), precision=0, **shares)

    dist = (prepare if route == "concrete" else jax.jit(prepare))(2.0)
    assert_mean(draws(dist) ** 2, 4 * 2 / (4 * 5))
    volume = 2**3 * 4**0.5 / special.factorial(3)
    assert le.log_prob(dist, [1, 0.5, 0.5, 0], key=key) == pytest.approx(-np.log(volume), abs=0.01)
    assert le.log_prob(dist, [1, 0.5, 0.5, 0], log_mass=0) == 0


def test_uniform_on_a_box_of_very_different_sides(key):
    sides = np.array([1e-12, 1, 1e12])
    dist = le.constrained_normal(np.zeros(3), precision=0, lower=0, upper=sides)
    assert_mean((draws(dist) / sides) ** 2, 1 / 3)
    assert le.log_prob(dist, sides / 3, key=key) == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("estimator", ["moments", "sample", "log_prob"])
def test_gradients_with_a_flat_level(estimator, dtype, key):
    """`x0` is uniform on `[0, top]`, and `x1 - x0` is normal."""

    def loss(top, shift, scale, extra):
        precision = scale * jnp.asarray(walk(2)) + extra * jnp.diag(jnp.array([1.0, 0]))
        bounds = dict(lower=[0, -np.inf], upper=jnp.array([top, np.inf]))
        dist = le.constrained_normal(jnp.array([0, shift]), precision=precision, **bounds)
        if estimator == "log_prob":
            return le.log_prob(dist, [0.5, 2.0], key=key)
        if estimator == "sample":
            return (le.sample(key, dist, 500, num_chains=64)[..., 1] ** 2).mean()
        mean, cov = le.moments(key, dist, 2000, num_chains=64)
        return mean.value[1] ** 2 + cov.value[1, 1]

    top, shift, scale = 2.0, 0.5, 4.0
    if estimator == "log_prob":
        truth = [-1 / top, scale * 1.0, 1 / (2 * scale) - 1 / 2, (top**2 / 3 - 0.25) / 2]
    else:
        extra = -(top**4 * 4 / 45 + 2 * shift * top**3 / 12) / 2
        truth = [2 * top / 3 + shift, top + 2 * shift, -1 / scale**2, extra]
    found = jax.grad(loss, (0, 1, 2, 3))(top, shift, scale, 0.0)
    np.testing.assert_allclose(found, truth, rtol=0.04, atol=0.02)


@pytest.mark.parametrize(
    "problem",
    [
        dict(precision=0),
        dict(precision=0, lower=0),
        dict(precision=walk(4), A=np.diff(np.eye(4), axis=0)),
        dict(precision=walk(4), upper=1),
        dict(precision=walk(4, 2), C=np.ones(4)),
        dict(precision=[1, 1, 0, 0], lower=[0, 0, 0, -np.inf], upper=1),
    ],
)
def test_an_improper_density_is_refused(problem):
    with pytest.raises(ValueError, match=r"`precision` is singular.*improper"):
        le.constrained_normal(np.zeros(4), **problem)
    status = jax.jit(lambda mean: le.constrained_normal(mean, **problem).status)(np.zeros(4))
    assert status == le.Status.INVALID


@pytest.mark.parametrize("problem", [dict(lower=0, upper=1), dict(C=[1, 1], upper=1)])
def test_the_mass_is_refused(problem, key):
    def mass(mean):
        return le.log_mass(key, le.constrained_normal(mean, precision=walk(2), **problem)).value

    with pytest.raises(ValueError, match="`log_mass` has no meaning"):
        mass(np.zeros(2))
    assert np.isnan(jax.jit(mass)(np.zeros(2)))
    assert le.log_mass(key, le.constrained_normal([0, 0], precision=walk(2), C=[1, 1])).value == 0
