"""Limits and means are subtracted and compared before they are rounded to float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jax_lin_ess as le
from tests.support import quick_and_slow

INF, NOW = np.inf, 1.7e9
LOWER, UPPER = np.array([[-INF, 20], [-7, 5], [3, 3], [15, 15 + 2**-20]]).T[..., None]
"""Seconds from the mean: censored, in an interval, measured, and in a narrow interval."""


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


def log_likelihoods(law):
    with np.errstate(divide="ignore"):
        chances = np.log(law.cdf(UPPER) - law.cdf(LOWER))
    return np.where(LOWER == UPPER, law.logpdf(LOWER), chances)[:, 0]


@pytest.mark.parametrize("df", quick_and_slow([None], [3.0]))
@pytest.mark.parametrize("traced", ["", "mean", "cov"])
def test_unix_times(traced, df):
    truth = log_likelihoods(stats.t(df or INF, scale=10))
    known = {"mean": NOW, "cov": np.array([[100.0]])}  # float32 holds this mean exactly

    def both(moving):
        given = dict(lower=NOW + LOWER, upper=NOW + UPPER, df=df) | known | moving
        return le.log_likelihood(**given).value, le.log_cdf(**given).value

    likelihood, cdf = jax.jit(both)({traced: known[traced]}) if traced else both({})
    np.testing.assert_allclose(likelihood, truth, atol=1e-4)
    np.testing.assert_allclose(cdf, np.where((LOWER == UPPER)[:, 0], -INF, truth), atol=1e-4)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_a_variance_may_be_out_of_the_range_of_float32(unit):
    truth = log_likelihoods(stats.norm(scale=10)) - np.log(unit) * (LOWER == UPPER)[:, 0]
    value = le.log_likelihood(unit * LOWER, unit * UPPER, 0, [[100 * unit**2]]).value
    np.testing.assert_allclose(value, truth, atol=1e-4)


def test_integers_keep_their_digits():
    seconds, nanoseconds = np.array([1_700_000_021], np.int32), np.array([17 * 10**17 + 21])
    value = jax.jit(lambda t: le.log_likelihood(t, t, NOW + 1, [[100.0]]).value)(seconds)
    np.testing.assert_allclose(value, stats.norm.logpdf(20, scale=10), atol=1e-5)
    value = le.log_cdf(nanoseconds, nanoseconds - 20, [[100.0]]).value
    np.testing.assert_allclose(value, stats.norm.logcdf(2), atol=1e-5)


@pytest.mark.parametrize("traced", [False, True])
def test_limits_that_agree_in_the_coarser_type_are_a_measured_value(traced):
    y, mean = np.array([[0.3], [0.7], [NOW + 21.3]]), np.array([[0], [0], [NOW]])
    cov = np.array([[100.0]])

    def either_way(coarse):
        return [
            le.log_likelihood(*limits, mean, cov).value for limits in ((coarse, y), (y, coarse))
        ]

    values = (jax.jit(either_way) if traced else either_way)(jnp.asarray(y))
    np.testing.assert_allclose(values, [stats.norm.logpdf(y, mean, 10)[:, 0]] * 2, 1e-5)


@pytest.mark.parametrize("n", quick_and_slow([2], [4]))
def test_a_narrow_side_has_its_probability_and_its_slope(n):
    """The others have their limits at their conditional means, and correlations of one third."""
    widths, cov = np.array([1e-4, 1e-8, 1e-14]), 0.5 + 0.5 * np.eye(n)
    lower, upper = np.full((3, n), -INF), np.full((3, n), 0.75)
    lower[:, 0], upper[:, 0] = 1.5, 1.5 + widths
    orthant = 0.5 if n == 2 else 1 / 8 + 3 * np.arcsin(1 / 3) / (4 * np.pi)
    truth = stats.norm.logpdf(1.5) + np.log((upper - lower)[:, 0] * orthant)

    def value(t):  # the conditional means stay as they are
        return le.log_cdf(upper, t * cov[0], cov, lower=lower).value

    found, slope = jax.jit(lambda t: jax.jvp(value, (t,), (1.0,)))(0.0)
    np.testing.assert_allclose(found, truth, atol=0.01)
    np.testing.assert_allclose(slope, 1.5, atol=0.01)
