import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jax_lin_ess as le
from tests.probability import truths
from tests.support import assert_within, quick_and_slow

INF = np.inf


def mixed_rows(rng, count, n):
    """Observed, missing, and censored on the left, on the right or on both sides."""
    x, kind = rng.normal(size=(count, n)), rng.choice(5, (count, n), p=[0.4] + [0.15] * 4)
    kind[:3] = np.array([[0], [1], [2]])
    lower = np.choose(kind, [x, -INF, -INF, x, x - 0.5])
    return lower, np.choose(kind, [x, INF, x, INF, x + 0.5])


def by_hand(loading, lower, upper):
    """Given some variables of a one-factor model, the others have one factor too."""
    seen, rest = lower == upper, 1 - loading**2
    censored = ~seen & (np.isfinite(lower) | np.isfinite(upper))
    cov = truths.correlation(loading[seen])
    value = stats.multivariate_normal(cov=cov).logpdf(lower[seen]) if seen.any() else 0.0
    if not censored.any():
        return value
    variance = 1 / (1 + (loading**2 / rest)[seen].sum())
    mean = loading * variance * ((loading / rest)[seen] @ lower[seen])
    sd = np.sqrt(loading**2 * variance + rest)
    box = loading * variance**0.5 / sd, (lower - mean) / sd, (upper - mean) / sd
    return value + truths.log_probability(*(a[censored] for a in box))


@pytest.mark.parametrize("n", quick_and_slow([5], [1, 3]))
@pytest.mark.truth
def test_mixed_rows_with_traced_patterns(n, dtype):
    rng = np.random.default_rng(n)
    (lower, upper), loading = mixed_rows(rng, 24, n), rng.uniform(-0.9, 0.9, (24, n))
    truth = np.array([by_hand(*row) for row in zip(loading, lower, upper, strict=True)])
    sd, mean = 10 ** rng.uniform(-1, 1, n), rng.normal(size=n)
    truth -= (lower == upper) @ np.log(sd)
    cov = np.array([truths.correlation(a) for a in loading]) * np.outer(sd, sd)
    run, limits = jax.jit(le.log_likelihood), (mean + sd * lower, mean + sd * upper)
    value, error = map(np.asarray, run(*limits, mean, cov))
    censored = ((lower < upper) & (np.isfinite(lower) | np.isfinite(upper))).sum(1)
    rounding = (1e-11 if dtype == "float64" else 3e-5) * (1 + abs(truth))
    assert value.dtype == dtype and (error[censored == 0] == 0).all() and (error < 0.01).all()
    assert (error < rounding)[censored == 1].all()
    assert_within(value, truth, error, slack=rounding)

    bad_mean, bad_cov = np.tile(mean, (24, 1)), cov.copy()
    limits[0][3, 0], bad_mean[4, 0], bad_cov[5] = np.nan, np.nan, -cov[5]
    limits[0][6, 0], limits[1][6, 0] = 1, 0
    spoilt = np.asarray(run(*limits, bad_mean, bad_cov).value)
    assert np.isnan(spoilt[3:6]).all() and spoilt[6] == -INF
    np.testing.assert_allclose(spoilt[7:], value[7:], 1e-3)


@pytest.mark.parametrize("case", quick_and_slow([(2, None)], [(4, None), (2, 3.0)]))
def test_derivatives_are_those_of_the_value(case):
    n, df = case
    rng = np.random.default_rng(n)
    (lower, upper), cov = mixed_rows(rng, 12, n), truths.correlation(rng.uniform(-0.8, 0.8, n))
    steps, turn = rng.normal(size=(2, 1, n)), rng.normal(0, 0.1, (n, n))

    def value(t):
        limits = lower + t * steps[0], upper + t * steps[0]
        moved = t * steps[1], cov + t * (turn + turn.T)
        return le.log_likelihood(*limits, *moved, df=df and df + t).value.sum()

    run = jax.jit(lambda t: jax.jvp(jax.value_and_grad(value), (t,), (1.0,)))
    (_, slope), (_, curvature) = run(0.0)
    for exact, high, low in zip((slope, curvature), run(1e-4)[0], run(-1e-4)[0], strict=True):
        np.testing.assert_allclose(exact, (high - low) / 2e-4, rtol=1e-3)


@pytest.mark.slow
def test_student_rows(dtype):
    cov, x = truths.correlation(np.array([0.9, 0.5, -0.6])) * 2, np.array([3, -1, 0.5])
    lower, upper = np.array([x, [3, -1, -INF], [3, -INF, -INF]]), np.array([x, x, [3, INF, INF]])
    slopes, df = np.linalg.solve(cov[:2, :2], cov[2, :2]), 4
    square = x[:2] @ np.linalg.solve(cov[:2, :2], x[:2])
    scale = np.sqrt((cov[2, 2] - slopes @ cov[2, :2]) * (df + square) / (df + 2))
    truth = [
        stats.multivariate_t(shape=cov, df=df).logpdf(x),
        stats.multivariate_t(shape=cov[:2, :2], df=df).logpdf(x[:2])
        + stats.t.logcdf(x[2], df + 2, slopes @ x[:2], scale),
        stats.t.logpdf(3, df, scale=2**0.5),
    ]
    run = jax.jit(lambda df: le.log_likelihood(lower, upper, 0, cov, df=df).value)
    tolerance = 1e-11 if dtype == "float64" else 3e-5
    np.testing.assert_allclose(run(4.0), truth, tolerance)
    np.testing.assert_allclose(run(INF), le.log_likelihood(lower, upper, 0, cov).value, tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("traced", [False, True])
def test_one_long_row(traced):
    """The field is Markov, and no two censored sites are neighbours, so each has a closed form."""
    n, rho, rng = 1000, 0.8, np.random.default_rng(0)
    cov = rho ** abs(np.arange(n)[:, None] - np.arange(n))
    x, hidden = np.linalg.cholesky(cov) @ rng.normal(size=n), np.arange(n) % 10 == 5
    mean = (np.roll(x, 1) + np.roll(x, -1))[hidden] * rho / (1 + rho**2)
    truth = stats.norm.logcdf(x[hidden], mean, np.sqrt((1 - rho**2) / (1 + rho**2))).sum()
    truth += stats.multivariate_normal(cov=cov[~hidden][:, ~hidden]).logpdf(x[~hidden])
    run = jax.jit(le.log_likelihood) if traced else le.log_likelihood
    assert run(np.where(hidden, -INF, x), x, 0, cov).value == pytest.approx(truth, abs=1e-6)


@pytest.mark.slow
def test_a_censored_variable_that_the_observed_ones_determine(dtype):
    root = np.array([[1, 0], [0.3, 0.7], [1.3, 0.7]])
    lower, upper = [[1, 2, 2.5], [1, 2, 3.5], [1, -INF, 3]], [[1, 2, 3.5], [1, 2, 4], [1, 2.5, INF]]
    cov, value = root @ root.T, le.log_likelihood(lower, upper, 0, root @ root.T).value
    third = stats.norm.logpdf(1) + np.log(np.diff(stats.norm.cdf([2, 2.5], 0.3, 0.7))[0])
    truth = [stats.multivariate_normal(cov=cov[:2, :2]).logpdf([1, 2]), -INF, third]
    np.testing.assert_allclose(value, truth, 1e-4)


def test_frames_and_bad_input():
    frame = pd.DataFrame({"a": [0.5, None], "b": [1, 2]})
    with pytest.raises(ValueError, match=r"`lower` is NaN at index \[1, 0\].*-inf in `lower`"):
        le.log_likelihood(frame, frame, 0, np.eye(2))
    value, error = le.log_likelihood(frame.fillna(-INF), frame.fillna(INF), 0, np.eye(2))
    np.testing.assert_allclose(value, [stats.norm.logpdf([0.5, 1]).sum(), stats.norm.logpdf(2)])
    assert not error.any()
    with pytest.raises(ValueError, match=r"singular in float64 on the variables observed at .*0"):
        le.log_likelihood(frame.fillna(-INF), frame.fillna(INF), 0, np.ones((2, 2)))
    assert le.log_likelihood(jnp.zeros((0, 2)), 0, 0, np.eye(2)).value.shape == (0,)
