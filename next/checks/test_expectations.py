"""Functions that hold state, thresholds, and derivatives of the part that no constraint touches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jax_lin_ess as le
from tests.support import assert_mean, assert_within

HALF_NORMAL = (2 / np.pi) ** 0.5


@pytest.fixture
def half_line():
    return le.constrained_normal(0, 1, lower=0)


@pytest.mark.parametrize("transform", [lambda call: call, jax.jit], ids=["eager", "jit"])
def test_a_function_may_hold_a_key_or_read_a_ref(transform, half_line, key):
    other, factor = jax.random.key(1), jax.new_ref(2.0)

    def average(key):
        def f(x):
            return x[0] * factor[...] + jax.random.uniform(other)

        return le.expectation(key, half_line, f, 2000)

    value, error = transform(average)(key)
    assert_within(value, 2 * HALF_NORMAL + jax.random.uniform(other), error)


@pytest.mark.slow
def test_a_function_may_have_ordered_effects(half_line, key):
    seen = []

    def f(x):
        jax.debug.callback(seen.append, 0, ordered=True)
        return x[0]

    value, error = jax.jit(lambda key: le.expectation(key, half_line, f, 200))(key)
    assert_within(value, HALF_NORMAL, error)
    assert seen


def test_forward_and_reverse_mode_agree_on_a_float_power(key):
    def mean_square(mean):
        dist = le.constrained_normal(mean, 1, lower=-1)
        return le.expectation(key, dist, lambda x: x[0] ** 2.0, 500).value

    np.testing.assert_allclose(jax.jacfwd(mean_square)(0.0), jax.grad(mean_square)(0.0), rtol=1e-9)


@pytest.mark.parametrize("threshold", [0.5, 2.5])
def test_the_slope_in_a_threshold_is_refused_or_under_jit_is_nan(threshold, half_line, key):
    def chance(threshold):
        return le.expectation(key, half_line, lambda x: x[0] > threshold, 2000).value

    with pytest.raises(ValueError, match="`f` jumps in a parameter"):
        jax.grad(chance)(threshold)
    value, slope = jax.jit(jax.value_and_grad(chance))(threshold)
    assert np.isnan(slope)
    assert value == pytest.approx(2 * stats.norm.sf(threshold), abs=0.03)


def test_a_threshold_spoils_no_other_slope(half_line, key):
    """`height` scales a jump without moving it, and `strike` moves only a kink."""

    def payoff(height, strike, threshold):
        def f(x):
            return height * (x[0] > threshold).astype(float) + jnp.maximum(x[0] - strike, 0)

        return le.expectation(key, half_line, f, 4000).value

    slopes = jax.jit(jax.grad(payoff, (0, 1)))(3.0, 1.0, 0.5)
    assert_within(slopes, [2 * stats.norm.sf(0.5), -2 * stats.norm.sf(1)], 0.5 / 8000**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("through", ["sample", "expectation"])
def test_the_slopes_of_variables_that_one_row_leaves_free(through, key):
    """Given `s = sum(x) >= -b`, `x[0]` is a normal whose mean is linear in `s`."""
    variances = np.linspace(1, 2, 8)

    def exact(parameters):
        mean, variance, b = parameters
        total = variance + variances[1:].sum()
        s = stats.truncnorm(-(b + mean) / total**0.5, np.inf, 0, total**0.5)
        share = variance / total
        return (mean + share * s.mean()) ** 2 + share**2 * s.var() + variance * (1 - share)

    def estimate(parameters, key):
        mean, cov = jnp.zeros(8).at[0].set(parameters[0]), jnp.r_[parameters[1], variances[1:]]
        dist = le.constrained_normal(mean, cov, A=np.ones(8), b=parameters[2])
        if through == "sample":
            return (le.sample(key, dist, 500)[..., 0] ** 2).mean()
        return le.expectation(key, dist, lambda x: x[0] ** 2, 500).value

    at = np.array([0.5, 1.5, -2.0])
    truth = [(exact(at + step) - exact(at - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    slope = jax.jit(jax.grad(estimate))
    assert_mean(np.array([[slope(at, each)] for each in jax.random.split(key, 40)]), truth)


@pytest.mark.parametrize(
    "f",
    [
        lambda x, t: jnp.where(x[0] > 0, 10, 0) + (x[1] > t).astype(float),
        lambda x, t: jnp.stack([x[0] > 2, x[1] > t]),
        lambda x, t: x[0] - jnp.where(x[0] > t, 0.1, 0),
    ],
    ids=["beside a larger jump", "beside a rarer one", "against the slope"],
)
def test_a_threshold_is_not_hidden_by_the_rest_of_f(f, key):
    dist = le.constrained_normal([0, 0], 1)
    with pytest.raises(ValueError, match="`f` jumps in a parameter"):
        jax.grad(lambda t: le.expectation(key, dist, lambda x: f(x, t), 2000).value.sum())(0.0)


@pytest.mark.parametrize("value", [0.1, 0.16])
@pytest.mark.parametrize("lower", [None, [-np.inf, 0]])
def test_a_steep_function_of_a_fixed_variable_is_not_taken_for_a_jump(value, lower, key):
    def mean_log(value):
        dist = le.constrained_normal([0, 0], 1, C=[0, 1], d=-value, lower=lower)
        return le.expectation(key, dist, lambda x: jnp.log(x[1]), 100).value

    assert jax.grad(mean_log)(value) == pytest.approx(1 / value)


def test_a_staircase_has_the_slope_of_all_its_steps(key):
    def mean_step(lower, key):
        dist = le.constrained_normal(0, 1, lower=lower)
        return le.expectation(key, dist, lambda x: jnp.floor(50 * x[0]) / 50, 500).value

    def exact(lower):
        steps = np.arange(1, 500) / 50
        return stats.norm.sf(np.maximum(steps, lower)).sum() / stats.norm.sf(lower) / 50

    slope = jax.jit(jax.grad(mean_step))
    found = np.array([[slope(0.51, each)] for each in jax.random.split(key, 40)])
    assert_mean(found, (exact(0.511) - exact(0.509)) / 0.002)


def test_a_function_that_is_peaked_at_the_origin_keeps_its_digits(key):
    with jax.enable_x64(False):
        dist = le.constrained_normal(np.zeros(400), 1)
        value, error = le.expectation(key, dist, lambda x: jnp.exp(-x @ x / 20), 2000)
    assert error < 0.05 * value
    assert_within(value, 1.1**-200, error)


def test_a_second_derivative_in_a_parameter_of_f_is_refused(half_line, key):
    def squared_mean(factor):
        return le.expectation(key, half_line, lambda x: factor * x[0], 100).value ** 2

    with pytest.raises(TypeError, match="first derivatives only"):
        jax.hessian(squared_mean)(1.0)


def test_a_threshold_far_from_zero_is_noticed(key, dtype):
    dist = le.constrained_normal(1000, 1)
    with pytest.raises(ValueError, match="`f` jumps in a parameter"):
        jax.grad(lambda t: le.expectation(key, dist, lambda x: x[0] > t, 500).value)(1000.5)


def test_a_jump_near_an_observed_value_gives_it_no_slope(key):
    def chance(observed):
        dist = le.constrained_normal([0, 0], 1, C=[1, 0], d=-observed)
        return le.expectation(key, dist, lambda x: x[0] > 1, 100).value

    assert jax.grad(chance)(0.9) == 0


def test_a_jump_across_a_narrow_direction_has_its_slope(key):
    """Given `x[2]`, the difference of the others is normal with that mean and a deviation of
    0.05."""
    factor = np.array([[1, 0.05, 1], [1, 0, 0], [0, 0, 1]])

    def chance(observed, key):
        dist = le.constrained_normal(np.zeros(3), factor @ factor.T, C=[0, 0, 1], d=-observed)
        return le.expectation(key, dist, lambda x: x[0] > x[1], 500).value

    slope = jax.jit(jax.grad(chance))
    found = np.array([[slope(0.0, each)] for each in jax.random.split(key, 40)])
    assert_mean(found, stats.norm.pdf(0, scale=0.05))
