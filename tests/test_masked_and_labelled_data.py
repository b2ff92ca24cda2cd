"""Masks and pandas labels in the data of `log_cdf` and `log_likelihood`, and in points."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jax_lin_ess as le

EYE = np.eye(2)
ROWS = pd.DataFrame([[1.0, 2], [3, 4], [5, 6]], ["p", "q", "r"], ["a", "b"])
POINT, REFUSAL = ROWS.loc["p"], "different orders"


@pytest.mark.parametrize(
    "y",
    [
        np.ma.masked_equal([[1.0, -999], [-999, -999]], -999),
        np.ma.masked_equal([[1, -999], [-999, -999]], -999),
        np.ma.masked_invalid([[1, np.nan], [np.inf, np.nan]]),
        list(np.ma.masked_equal([[1.0, -999], [-999, -999]], -999)),
        [[1, np.ma.masked], [np.ma.masked, np.ma.masked]],
    ],
    ids=["floats", "integers", "nan", "rows", "lists"],
)
def test_a_masked_value_is_missing_and_a_masked_limit_is_none(y):
    with warnings.catch_warnings(action="error", category=UserWarning):
        found = le.log_likelihood(y, y, 0, EYE), le.log_cdf(y, 0, EYE)
        found += (le.log_cdf(np.inf, 0, EYE, lower=y),)
    truth = stats.norm.logpdf(1), stats.norm.logcdf(1), stats.norm.logsf(1)
    for estimate, first_row in zip(found, truth, strict=True):
        np.testing.assert_allclose(estimate.value, [first_row, 0], atol=1e-9)


def test_a_value_masked_in_one_limit_is_censored_by_the_other():
    lower, upper = np.ma.masked_equal([-999, 1], -999), np.ma.masked_equal([0.5, -999], -999)
    with warnings.catch_warnings(action="error", category=UserWarning):
        value = le.log_likelihood(lower, upper, 0, EYE).value
    np.testing.assert_allclose(value, stats.norm.logcdf(0.5) + stats.norm.logsf(1))


def test_a_mask_that_one_limit_has_lost_gets_a_warning():
    y = np.ma.masked_equal([0.5, -999], -999)
    with pytest.warns(
        UserWarning, match=r"`lower` is masked at index \[1\].*both limits"
    ) as caught:
        le.log_likelihood(y, np.where(y > 2, np.inf, y), 0, EYE)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("function", [le.log_cdf, le.log_likelihood])
@pytest.mark.parametrize(
    "change",
    [
        dict(upper=ROWS[::-1]),
        dict(upper=ROWS[["b", "a"]]),
        dict(upper=[POINT, POINT, POINT[::-1]]),
        dict(mean=POINT[::-1]),
        dict(mean=ROWS[["a"]][::-1]),
        dict(cov=pd.DataFrame(EYE, ["b", "a"], ["b", "a"])),
        dict(cov=[pd.DataFrame(EYE, ["a", "b"], ["b", "a"])]),
        dict(df=ROWS["a"][::-1]),
    ],
)
def test_data_in_another_order_are_refused(function, change):
    with pytest.raises(ValueError, match=REFUSAL):
        function(**dict(lower=ROWS, upper=ROWS, mean=0, cov=EYE) | change)


def test_filtered_rows_are_matched_with_a_default_index_by_position():
    y, mean = ROWS.set_axis([0, 2, 5]), pd.DataFrame(ROWS.to_numpy())
    np.testing.assert_allclose(le.log_likelihood(y, y, mean, EYE).value, 2 * stats.norm.logpdf(0))


def test_a_point_in_another_order_is_refused(key):
    dist, swapped = le.constrained_normal(POINT, 1, lower=0), ROWS[["b", "a"]]
    assert le.gibbs(dist).init(POINT).position.tolist() == [1, 2]
    for points in POINT[::-1], POINT[::-1].to_frame(), swapped, [POINT, POINT, POINT[::-1]]:
        for call in (
            lambda x: le.log_prob(dist, x),
            lambda x: le.sample(key, dist, 1, num_chains=3, init=x),
            lambda x: le.moments(key, dist, 1, num_chains=3, init=x),
            lambda x: le.expectation(key, dist, lambda x: x, 1, num_chains=3, init=x),
            *(step(dist).init for step in (le.gibbs, le.guided, le.hmc, le.lin_ess)),
        ):
            with pytest.raises(ValueError, match=REFUSAL):
                call(points)


def test_a_traced_distribution_gives_nan_for_points_in_another_order():
    @jax.jit
    def at_points(dist):
        return le.log_prob(dist, ROWS, log_mass=0), le.gibbs(dist).init(POINT).position

    same, other = (le.constrained_normal(mean, 1, lower=0) for mean in (POINT, POINT[::-1]))
    assert all(np.isfinite(result).all() for result in at_points(same))
    assert all(np.isnan(result).all() for result in at_points(other))
