import jax
import numpy as np
import pytest
from scipy import stats

import jax_lin_ess as le
from tests.probability import truths
from tests.support import assert_within, quick_and_slow

INF = np.inf


@pytest.mark.truth
def test_one_variable_in_both_tails(dtype):
    df, upper = np.array([[0.01, 0.3, 1, 2.5, 10, 300, 1e6]]).T, np.array([-9, -2, 0, 0.4, 3, 7])
    upper = upper * np.where((df < 100) & (abs(upper) > 5), 1e3, 1)
    value, error = map(np.asarray, le.log_cdf(upper[..., None], 0, [[1]], df=df))
    truth = np.where(upper > 0, np.log1p(-stats.t.sf(abs(upper), df)), stats.t.logcdf(upper, df))
    tolerance = 1e-11 if dtype == "float64" else 2e-4
    np.testing.assert_allclose(value, truth, tolerance)
    assert value.dtype == dtype and (error < 1e-2 * abs(truth)).all()
    assert (error < tolerance * abs(truth))[df[:, 0] >= 10].all()  # for fewer it is cautious


@pytest.mark.parametrize("n", quick_and_slow([5], [2, 3, 24]))
@pytest.mark.truth
def test_far_tails_thin_boxes_and_p_values(n, dtype):
    loading, one = np.random.default_rng(n).uniform(0.3, 0.9, n), np.ones(n)
    ends = [
        (-INF, 0.5, 0.2),
        (-INF, 0, 3),
        (-2.5, 2.5, 2),
        (1e3, INF, 4),
        (12, INF, 500),
        (40, 40.25, 1.5),
        (-1e3, 1e3, 4),
        (-INF, 9, 200),
    ]
    cases = [(low * one, high * one, df) for low, high, df in ends]
    truth = np.array([truths.log_student_probability(loading, *case) for case in cases])
    lower, upper, df = map(np.array, zip(*cases, strict=True))
    value, error = le.log_cdf(upper, 0, truths.correlation(loading), lower=lower, df=df)
    exact = n <= 3 and dtype == "float64"
    size = np.minimum(abs(truth), 1)
    assert (error < 0.02 * size).all() and (not exact or (abs(value - truth) < 1e-6 * size).all())
    assert_within(value, truth, error, slack=(1e-8 if exact else 2e-5) * abs(truth))


@pytest.mark.slow
def test_against_scipy(key):
    cov, rng = 0.5 + 0.5 * np.eye(4), np.random.default_rng(0)
    upper, mean = np.array([0.3, 1, 2, -0.5]), np.array([0.1, 0, -1, 0.2])
    theirs = stats.multivariate_t(mean, 2 * cov, 3).cdf(upper, maxpts=10**6, random_state=rng)
    assert np.exp(le.log_cdf(upper, mean, 2 * cov, df=3).value) == pytest.approx(theirs, rel=3e-3)

    control, *groups = rng.normal(np.arange(5)[:, None] / 2, 1, (5, 6))
    test = stats.dunnett(*groups, control=control, rng=rng)
    size = abs(test.statistic)[:, None]
    inside = le.log_cdf(size, 0, cov, lower=-size, df=25, key=key, num_draws=4000).value
    np.testing.assert_allclose(-np.expm1(inside), test.pvalue, atol=5e-4)


@pytest.mark.slow
def test_studentized_range_through_a_singular_covariance():
    pairs = (np.eye(4)[:, None] - np.eye(4))[np.triu_indices(4, 1)]
    q, df = np.array([1, 3.9, 12]), np.array([2, 20, 10])
    value = le.log_cdf(q[:, None], 0, pairs @ pairs.T, lower=-q[:, None], df=df).value
    np.testing.assert_allclose(value, stats.studentized_range.logcdf(q, 4, df), 0.01)


@pytest.mark.parametrize("n", quick_and_slow([1], [2, 4]))
def test_derivatives_are_those_of_the_value(n):
    rng = np.random.default_rng(n)
    upper, df = np.array([[0.3], [-20], [15], [1]]) * np.ones(n), np.array([0.7, 5, 3, 1e4])
    cov, steps = truths.correlation(rng.uniform(-0.8, 0.8, n)), rng.normal(size=(2, n))

    def value(t):
        moved = t * steps[0], cov + t * np.outer(steps[1], steps[1]) / 5
        return le.log_cdf(upper, *moved, df=df * (1 + t)).value

    run = jax.jit(lambda t: jax.jvp(lambda t: (value(t), jax.jacrev(value)(t)), (t,), (1.0,)))
    (_, slope), (_, curvature) = run(0.0)
    for exact, high, low in zip((slope, curvature), run(1e-4)[0], run(-1e-4)[0], strict=True):
        np.testing.assert_allclose(exact, (high - low) / 2e-4, rtol=1e-3)


def test_infinite_and_bad_degrees_of_freedom():
    normal = le.log_cdf([-1], 0, [[2]]).value
    assert le.log_cdf([-1], 0, [[2]], df=INF).value == normal
    run = jax.jit(jax.vmap(jax.value_and_grad(lambda df: le.log_cdf([-1], 0, [[2]], df=df).value)))
    value, slope = run(np.array([INF, 1e15, 0, -1, np.nan]))
    np.testing.assert_allclose(value[:2], normal, 1e-12)
    assert (abs(slope[:2]) < 1e-20).all() and np.isnan(value[2:]).all()
    with pytest.raises(ValueError, match=r"`df` is 0.*positive"):
        le.log_cdf([0], 0, [[1]], df=0)
    with pytest.raises(ValueError, match=r"`df` has shape \(3,\)"):
        le.log_cdf(np.zeros((2, 1)), 0, [[1]], df=[1, 2, 3])
