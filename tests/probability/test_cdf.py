import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jax_lin_ess as le
from tests.probability import truths
from tests.support import assert_within, quick_and_slow

INF = np.inf


@pytest.mark.parametrize("n", quick_and_slow([2], [1, 3]))
@pytest.mark.truth
def test_quadrature_in_far_tails_thin_boxes_and_at_correlations_near_one(n, dtype):
    rng = np.random.default_rng(n)
    boxes = [truths.random_box(rng, n) for _ in range(40)]
    loading, lower, upper = (np.array(column) for column in zip(*boxes, strict=True))
    lower, upper = (limit.astype(dtype).astype(float) for limit in (lower, upper))
    truth = np.array([truths.log_probability(*b) for b in zip(loading, lower, upper, strict=True)])
    value, error = le.log_cdf(upper, 0, [truths.correlation(a) for a in loading], lower=lower)
    assert value.dtype == dtype and (value <= 0).all()
    tolerance = 1e-8 if dtype == "float64" else 1e-4
    np.testing.assert_allclose(value, truth, tolerance, tolerance)
    if dtype == "float64":
        assert_within(value, truth, error, slack=1e-11 * abs(truth) + 1e-30)


@pytest.mark.parametrize("n", quick_and_slow([2], [3, 5]))
def test_derivatives_are_those_of_the_value(n):
    """The members are ordinary, far out, near one, between the two estimators, and empty."""
    rng = np.random.default_rng(n)
    upper = np.array([[0.3], [-9], [5], [special.ndtri(1 - 0.15 / n)], [-20]]) * np.ones(n)
    upper[0, -1], lower = INF, np.r_[-12, np.full(n - 1, -INF)]
    cov, turn = truths.correlation(rng.uniform(-0.8, 0.8, n)), rng.normal(0, 0.1, (n, n))
    steps = rng.normal(size=(3, n))

    def value(t):
        limits = upper + t * steps[:1], t * steps[1], cov + t * (turn + turn.T)
        return le.log_cdf(*limits, lower=lower + t * steps[2]).value

    def with_slope(t):
        return value(t), jax.jacrev(value)(t)

    run = jax.jit(lambda t: jax.jvp(with_slope, (t,), (1.0,)))
    (at, slope), (_, curvature) = run(0.0)
    above, below = run(1e-4)[0], run(-1e-4)[0]
    assert at[-1] == -INF and slope[-1] == 0
    for exact, high, low in zip((slope, curvature), above, below, strict=True):
        np.testing.assert_allclose(exact[:-1], (high - low)[:-1] / 2e-4, rtol=1e-4)


@pytest.mark.slow
def test_third_derivative_in_a_correlation():
    def value(rho):
        return jnp.exp(le.log_cdf([0, 0], 0, jnp.array([[1, rho], [rho, 1]])).value)

    truth = (1 + 2 * 0.6**2) / (1 - 0.6**2) ** 2.5 / (2 * np.pi)  # of arcsin(rho) / (2 pi)
    assert jax.jit(jax.grad(jax.grad(jax.grad(value))))(0.6) == pytest.approx(truth, rel=1e-7)


@pytest.mark.parametrize("n", quick_and_slow([6], [30]))
@pytest.mark.truth
def test_errors_are_honest_and_p_values_keep_their_digits(n, dtype):
    cases = [(0.7, 0), (0.99, -3), (0.95, 1), (0.7, 2.3), (0.3, 7.4), (0.7, 4), (0.995, 7.2)]
    covs = np.array([truths.correlation(np.full(n, loading)) for loading, _ in cases])
    truth = [truths.log_probability(np.full(n, a), -INF, np.full(n, top)) for a, top in cases]
    upper = np.broadcast_to(np.array(cases)[:, 1:], (100, len(cases), n))
    value, error = (np.asarray(a, float) for a in le.log_cdf(upper, 0, covs))
    assert (value <= 0).all() and ((abs(value - truth) < 2 * error).sum(0) >= 86).all()
    assert ((abs(value - truth) < 2 * error).mean()) > 0.92
    misses = np.expm1(value[:, 4:]) / np.expm1(truth[4:]) - 1
    assert (np.quantile(abs(misses), 0.95, 0) < 0.02).all()


def test_the_error_of_a_tiny_p_value_includes_the_rounding_of_its_logarithm(dtype):
    loading, tops = np.full(6, 0.3), np.linspace(6.5, 8.5, 7)
    truth = [truths.log_probability(loading, -INF, np.full(6, top)) for top in tops]
    upper = np.broadcast_to(tops[:, None], (100, 7, 6))
    found = le.log_cdf(upper, 0, np.tile(truths.correlation(loading), (7, 1, 1)))
    value, error = (np.asarray(a[0], float) for a in found)
    assert (abs(value - truth) < 2 * error + 1e-7 * abs(value)).all()  # the truth has 7 digits
    assert (error < 1e-4 * abs(value)).all()


def test_shapes_broadcast_and_traced_mistakes_give_nan():
    covs = np.array([[[1, 1], [1, 1]], [[1, -1], [-1, 1]], [[1, 2], [2, 1]]], float)
    value, error = jax.jit(le.log_cdf)(np.array([[[0.5, 1]], [[INF, INF]]]), 0.0, covs)
    truth = [special.ndtr(0.5), special.ndtr(0.5) - special.ndtr(-1), np.nan], [1, 1, np.nan]
    np.testing.assert_allclose(np.exp(value), truth, atol=1e-7)
    assert error.shape == (2, 3) and le.log_cdf(np.zeros((0, 2)), 0, np.eye(2)).value.shape == (0,)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 0], 0, [1, 1]), "`cov` has shape"),
        (([0, 0, 0], 0, np.eye(2)), "`upper` does not broadcast"),
        ((0, [0, np.nan], np.eye(2)), "`mean` is NaN"),
        ((0, 0, 1.5 * np.eye(4) - 0.5), "positive semi-definite"),
        ((0, 0, [[1, 0.5], [0, 1]]), "not symmetric"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        le.log_cdf(*arguments)


@pytest.mark.parametrize("platform", quick_and_slow(["cuda"], ["tpu"]))
def test_it_lowers_without_a_callback(platform, dtype):
    for n in (2, 4):
        call = jax.jit(lambda cov: le.log_cdf(0, 0, cov).value)
        text = jax.export.export(call, platforms=[platform])(jnp.eye(n)).mlir_module()
        assert "python_cpu_callback" not in text and "lapack" not in text


@pytest.mark.slow
def test_second_derivative_by_reverse_mode_twice():
    def value(rho):
        return le.log_cdf(np.zeros((2, 4)), 0, rho + (1 - rho) * np.eye(4)).value.sum()

    run = jax.jit(jax.value_and_grad(jax.grad(value)))
    np.testing.assert_allclose(run(0.5)[1], (run(0.5001)[0] - run(0.4999)[0]) / 2e-4, 1e-3)
