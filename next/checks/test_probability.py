"""Each hand-written derivative against autodiff of the plain formula, and what the release
lacks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from jax_lin_ess.formulas import smooth, truncated
from jax_lin_ess.probability.corners import rounded_maximum
from scipy import stats

import jax_lin_ess as le
from benchmarks import problems
from jax_lin_ess.probability import plackett
from jax_lin_ess.probability.quadrature import SmallBox
from tests.support import assert_within

SHAPE = np.array([[2, 0.3, -0.4], [0.3, 1, 0.2], [-0.4, 0.2, 1.5]])
TURN = np.array([[0.3, 1, -0.5], [1, -0.2, 0.4], [-0.5, 0.4, 0.6]])


def halves(n):
    return (1 + np.eye(n)) / 2


def plain_quantile(slope, low, high, p):
    start, stop = special.ndtr(low + slope), special.ndtr(high + slope)
    z = special.ndtri(start + p * (stop - start))
    return z - slope, jax.scipy.stats.norm.logpdf(z) - jnp.log(stop - start)


def plain_box(t):
    """By a fixed Gauss-Legendre rule in all three variables."""
    nodes, weights = np.polynomial.legendre.leggauss(16)
    low, high, (a, b, c) = box_at(t)
    axes = [(lo + hi) / 2 + (hi - lo) / 2 * nodes for lo, hi in zip(low, high, strict=True)]
    x, rho = jnp.stack(jnp.meshgrid(*axes), -1), jnp.array([[1, a, b], [a, 1, c], [b, c, 1]])
    mass = jnp.einsum(
        "ijk,i,j,k", jax.scipy.stats.multivariate_normal.pdf(x, jnp.zeros(3), rho), *[weights] * 3
    )
    return jnp.log(mass * jnp.prod(jnp.array(high) - jnp.array(low)) / 8)


def box_at(t):
    return SmallBox(
        (t - 1, -t - 0.5, 2 * t), (1 - t, 1 + 2 * t, 2 + t), (0.3 + t, -0.2 - t, 0.4 + t / 2)
    )


RULES = {
    "quantile": (
        lambda t: jnp.stack(truncated.quantile(0.3 + t, -1 + 2 * t, 0.8 - t, jnp.array(0.7))),
        lambda t: jnp.stack(plain_quantile(0.3 + t, -1 + 2 * t, 0.8 - t, 0.7)),
    ),
    "log_mass": (
        lambda t: truncated.log_mass(0.5 + t, 2 - 3 * t),
        lambda t: jnp.log(special.ndtr(2 - 3 * t) - special.ndtr(0.5 + t)),
    ),
    "inverse_root": (
        lambda t: smooth.inverse_root(SHAPE + t * TURN),
        lambda t: jnp.linalg.inv(jnp.linalg.cholesky(SHAPE + t * TURN)).T,
    ),
    "inverse_upper": (
        lambda t: smooth.inverse_upper(jnp.triu(SHAPE + t * TURN)),
        lambda t: jnp.linalg.inv(jnp.triu(SHAPE + t * TURN)),
    ),
    "plackett": (lambda t: plackett.log_small_box(box_at(t)), plain_box),
}


@pytest.mark.parametrize(
    "name", [*list(RULES)[:-1], pytest.param("plackett", marks=pytest.mark.slow)]
)
def test_a_rule_gives_two_derivatives_of_the_plain_formula_even_in_a_loop(name, usual_promotion):
    def derivatives(function):
        def in_loop(t):
            return jax.lax.map(lambda shift: jnp.exp(function(t + shift)).sum(), jnp.zeros(2)).sum()

        return jax.jit(jax.value_and_grad(jax.grad(in_loop)))(jnp.zeros(()))

    np.testing.assert_allclose(*map(derivatives, RULES[name]), rtol=1e-6)


def test_a_rounded_corner_gives_the_mean_of_a_maximum_its_curvature():
    """`E max(Z, t)` has the slope `Phi(t)` and the curvature `phi(t)`."""
    z = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    slope = jax.grad(lambda t: rounded_maximum(0.1, t + 0 * z, jnp.asarray(z)).mean())
    found = jax.jit(jax.value_and_grad(slope))(0.4)
    np.testing.assert_allclose(found, [stats.norm.cdf(0.4), stats.norm.pdf(0.4)], atol=1e-3)


def test_small_known_calls_compile_nothing(key, compiled):
    dist = le.constrained_normal(**problems.orthant(6))
    compiled()
    for n in 2, 3, 8, 21:
        for df in None, 5:
            value, error = le.log_cdf(np.zeros(n), 0, halves(n), df=df, key=key)
            assert_within(value, -np.log(n + 1), error, slack=1e-12)
    le.log_likelihood([0, -np.inf], [0, 0], 0, halves(2))
    le.log_prob(dist, np.ones(6), log_mass=le.log_mass(key, dist))
    assert compiled() == []


@pytest.mark.parametrize("n", [3, 6])
def test_numpy_and_jax_give_the_same_number(n):
    upper = np.linspace(-1, 1, n)
    found = jax.jit(le.log_cdf)(upper, 0.0, halves(n))
    np.testing.assert_allclose(found, le.log_cdf(upper, 0, halves(n)), rtol=1e-7)


def test_the_looks_of_a_sequential_trial_have_an_error_under_one_percent():
    u = (np.arange(500) + 0.5) / 500
    rows = np.array(
        [
            (1 - u) ** a * u**b * (u <= end)
            for a, b in [(0, 0), (0.5, 0), (0, 1)]
            for end in (0.3, 0.5, 0.7, 0.8)
        ]
    )
    cov = np.corrcoef(np.c_[rows, -rows])
    truth = (
        np.random.default_rng(0).multivariate_normal(np.zeros(12), cov, 10**6).max(1) < 0
    ).mean()
    found = np.exp(le.log_cdf(np.zeros((16, 12)), 0, cov).value)
    assert ((found / truth - 1) ** 2).mean() ** 0.5 < 0.01


def test_a_few_rows_on_many_variables_have_their_mass_and_its_slopes(key):
    n = 20_000
    A = (np.arange(n) % 4 == np.arange(4)[:, None]) / (n / 4) ** 0.5

    def mass(variances):
        return le.log_mass(key, le.constrained_normal(np.zeros(n), variances, A=A, b=-3), 500).value

    value, slopes = jax.value_and_grad(mass)(jnp.ones(n))
    assert value == pytest.approx(4 * stats.norm.logsf(3), abs=1e-6)
    np.testing.assert_allclose(slopes, 6 / n * stats.norm.pdf(3) / stats.norm.sf(3), rtol=1e-5)


def test_the_memory_of_a_likelihood_is_that_of_a_chunk():
    y = np.zeros((100_000, 100), "float32")
    total = jax.jit(lambda mean: le.log_likelihood(y, y, mean, halves(100)).value.sum())
    program = total.lower(jnp.zeros(100, "float32")).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2**30


@pytest.mark.slow
def test_a_hessian_through_a_loop_over_covariances(usual_promotion):
    y = np.random.default_rng(0).normal(size=(3, 10))

    def value(s):
        return le.log_likelihood(y, y, 0, halves(10) + s * np.eye(10)).value.sum()

    def plain(s):
        return jax.scipy.stats.multivariate_normal.logpdf(
            y, np.zeros(10), halves(10) + s * np.eye(10)
        ).sum()

    def twice(s):
        return jax.lax.map(lambda shift: value(s + shift), jnp.zeros(2)).sum()

    found = [jax.jit(second)(1.0) for second in (jax.hessian(twice), jax.grad(jax.grad(twice)))]
    np.testing.assert_allclose(found, 2 * jax.hessian(plain)(1.0), rtol=1e-9)


@pytest.mark.slow
def test_annealing_takes_over_where_weights_are_said_to_collapse(key, monkeypatch):
    monkeypatch.setattr("jax_lin_ess.api.integrals.COLLAPSED", 2.0)
    cov = problems.orthant(7)["cov"]

    def estimate(mean, lower):
        return le.log_mass(key, le.constrained_normal(mean, cov, lower=lower))

    run = jax.value_and_grad(estimate, (0, 1), has_aux=True)
    (value, error), (by_mean, by_lower) = run(jnp.zeros(7), jnp.zeros(7))
    assert 0.005 < error < 0.05
    assert_within(value, -np.log(8), error)
    moments = le.moments(key, le.constrained_normal(**problems.orthant(7)), 20_000)
    truth = np.linalg.solve(cov, moments.mean.value)
    np.testing.assert_allclose([by_mean, -by_lower], [truth, truth], atol=0.05)


@pytest.mark.parametrize("end", [np.inf, -np.inf])
def test_an_interval_at_infinity_is_empty_in_any_place(end):
    lower, upper = np.array([0, end, 0]), np.array([np.inf, end, 1])
    for shift in range(3):
        found = le.log_likelihood(np.roll(lower, shift), np.roll(upper, shift), 0, np.eye(3))
        assert found.value == -np.inf


def test_a_negative_conditional_variance_gives_nan():
    cov = np.array([[1, 0, 0.9], [0, 1, 0.9], [0.9, 0.9, 1]])
    run = jax.jit(lambda cov: le.log_likelihood([0, 0, -np.inf], [0, 0, 1], 0, cov).value)
    assert np.isnan(run(cov))


@pytest.mark.parametrize("width", [1e-4, 1e-7, 1e-10])
@pytest.mark.parametrize("copy_is_thin", [True, False])
def test_a_thin_side_counts_once_under_a_singular_covariance(width, copy_is_thin):
    cov = np.eye(4) + np.diag([1, 0, 0], 1) + np.diag([1, 0, 0], -1)
    lower, upper = np.array([1, 1, -np.inf, -np.inf]), np.array([1 + width, 1 + width, 0, 0])
    if not copy_is_thin:
        lower[1], upper[1] = 0, 2
    truth = stats.norm.logpdf(1 + width / 2) + np.log((upper - lower)[0] / 4)
    value, error = le.log_cdf(upper, 0, cov, lower=lower)
    assert error < 1e-3
    assert_within(value, truth, error)


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_the_nearer_of_two_parallel_limits_is_the_one_that_counts(order):
    cov = np.eye(4) + np.diag([1, 0, 0], 1) + np.diag([1, 0, 0], -1)
    upper = np.r_[np.array([-3, -3.00033])[order], 0, 0]
    value = le.log_cdf(upper, 0, cov).value
    assert value == pytest.approx(stats.norm.logcdf(-3.00033) - np.log(4), abs=1e-7)


@pytest.mark.slow
def test_many_known_rows_have_a_slope_in_the_degrees_of_freedom():
    y = np.random.default_rng(0).normal(size=(4000, 100))
    slope = jax.grad(lambda df: le.log_likelihood(y, y, 0, np.eye(100), df=df).value.sum())(9.0)
    above, below = (
        stats.multivariate_t(shape=np.eye(100), df=9 + h).logpdf(y).sum() for h in (1e-4, -1e-4)
    )
    assert slope == pytest.approx((above - below) / 2e-4, rel=1e-6)
