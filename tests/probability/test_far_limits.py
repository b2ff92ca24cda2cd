"""Student's t has mass at every finite limit, however large."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jax_lin_ess as le
from tests.support import assert_within

INF = np.inf


def log_far_tail(log_x, df):
    """`log P(T > x)`, to a relative error of about `df / x^2`."""
    return df * (np.log(df) / 2 - log_x) - np.log(df) - special.betaln(df / 2, 0.5)


def test_one_variable(dtype):
    df, scale = np.array([[0.002], [0.03], [0.5], [1], [30]]), 0.01
    far = np.array([1e13, 1e16, 1e30, np.finfo(dtype).max, 1e300])
    log_tail = log_far_tail(np.log(far) - np.log(scale), df)
    tail, ordinary = np.exp(log_tail), stats.t.sf(2, df)
    cases = [
        (-INF, -far, log_tail),
        (far, INF, log_tail),
        (far / 2, far, log_tail + np.log(2**df - 1)),
        (-far, far, np.log1p(-2 * tail)),
        (2 * scale, far, np.log(ordinary - tail)),
        (-far, 2 * scale, np.log1p(-ordinary - tail)),
    ]
    lower, upper, truth = (
        np.stack([np.broadcast_to(case[i], tail.shape) for case in cases]) for i in range(3)
    )
    value = le.log_cdf(upper[..., None], 0, [[scale**2]], lower=lower[..., None], df=df).value
    np.testing.assert_allclose(value, truth, 1e-9 if dtype == "float64" else 2e-4, 1e-35)


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 4])
def test_several_variables(n):
    """With `cov = eye` the signs are independent of the sizes. Given a huge first value `x`, the
    second is a t with `df + 1` degrees of freedom and the scale `|x| / sqrt(df + 1)`."""
    df, big = np.array([0.02, 1, 5]), float(np.finfo(np.float32).max)
    lower, upper = np.full((3, 1, n), -INF), np.zeros((3, 1, n))
    upper[:, 0, 0], lower[1, 0, 1], upper[1, 0, 1] = [-big, -1e30, 1], -1, 1
    lower[2] = -1e30
    thin = np.log(2 * (df + 1) ** 0.5 * stats.t.pdf(0, df + 1) * df / (df + 1) / 1e30)
    truth = np.stack(
        [
            log_far_tail(np.log(big), df) - (n - 1) * np.log(2),
            log_far_tail(np.log(1e30), df) + thin - (n - 2) * np.log(2),
            stats.t.logcdf(1, df) - (n - 1) * np.log(2),
        ]
    )
    with jax.enable_x64(False):
        value, error = map(np.asarray, le.log_cdf(upper, 0, np.eye(n), lower=lower, df=df))
    checked = np.array([[True] * 3, [True] * 3, [False, True, True]])  # 1e30 is no limit from df=1
    assert (error < 0.01).all()
    assert_within(value[checked], truth[checked], error[checked], slack=1e-3)


@pytest.mark.slow
def test_huge_measured_values_and_their_slopes(dtype):
    x, df, cov = float(np.finfo(dtype).max) ** 0.75, 2.0, np.array([[1, 0.6], [0.6, 1]])
    lower, upper = (
        np.array([[x, -INF], [x, -INF], [0, -INF]]),
        np.array([[x, INF], [x, x], [0, -x]]),
    )
    density = log_far_tail(np.log(x), df) + np.log(df / x)
    truth = [
        density,
        density + stats.t.logcdf(0.4 / 0.8 * (df + 1) ** 0.5, df + 1),
        stats.t.logpdf(0, df) + log_far_tail(np.log(x / 0.8 * (1 + 1 / df) ** 0.5), df + 1),
    ]

    def value(t):
        return le.log_likelihood(lower, upper, 0, t**2 * cov, df=df).value

    found, slope = jax.jit(lambda t: jax.jvp(value, (t,), (1.0,)))(1.0)
    np.testing.assert_allclose(found, truth, 1e-10 if dtype == "float64" else 1e-5)
    np.testing.assert_allclose(slope, df, 1e-3)
