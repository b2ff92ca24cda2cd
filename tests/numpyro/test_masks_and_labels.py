"""NumPy's masks and pandas' labels in the NumPyro distribution."""

import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
import scipy.sparse
from numpyro.distributions import biject_to
from numpyro.infer.util import log_density
from scipy import stats

from jax_lin_ess.numpyro import ConstrainedNormal

pytestmark = pytest.mark.usefixtures("usual_promotion")

ROWS = pd.DataFrame([[1.0, 2], [3, 4], [5, 6]], ["p", "q", "r"], ["a", "b"])
MEAN, REFUSAL = ROWS.loc["p"], "different orders"


def observed(dist, value):
    return log_density(lambda: numpyro.sample("x", dist, obs=value), (), {}, {})[0]


def test_a_masked_bound_is_no_bound():
    lower = np.ma.masked_equal([[0, 9], [9, 0], [9, 9]], 9)
    truth = 2 * stats.norm.logpdf(1) + np.log([2, 2, 1])
    for bound in lower, list(lower):
        dist = ConstrainedNormal([0, 0], 1, lower=bound, upper=np.ma.masked)
        np.testing.assert_allclose(dist.log_prob(np.ones(2)), truth)


def test_any_other_masked_value_is_refused():
    x = np.ma.masked_equal([1.0, -999], -999)
    with pytest.raises(ValueError, match="`mean` is masked"):
        ConstrainedNormal(x, 1)
    dist = ConstrainedNormal([0, 0], 1, lower=0)
    for wrapped in dist, dist.expand([3]), dist.expand([3]).to_event(1), dist.mask(np.array(True)):
        with pytest.raises(ValueError, match="masked"):
            observed(wrapped, x)


@pytest.mark.parametrize(
    "change",
    [
        dict(lower=MEAN[::-1]),
        dict(lower=MEAN[::-1].to_frame()),
        dict(lower=ROWS[::-1]),
        dict(upper=ROWS[["b", "a"]]),
        dict(upper=ROWS[["a"]][::-1]),
        dict(upper=[MEAN, MEAN, MEAN[::-1]]),
        dict(A=np.eye(2), b=ROWS[::-1]),
        dict(cov=pd.DataFrame(np.eye(2), ["b", "a"], ["b", "a"])),
    ],
)
def test_arguments_in_another_order_are_refused(change):
    with pytest.raises(ValueError, match=REFUSAL):
        ConstrainedNormal(**dict(mean=ROWS, cov=1) | change)


def test_values_in_another_order_are_refused():
    dist = ConstrainedNormal(ROWS, 1, lower=ROWS)
    truth = 2 * stats.halfnorm.logpdf(1)
    for value in ROWS + 1, pd.DataFrame(ROWS.to_numpy() + 1):
        np.testing.assert_allclose(dist.log_prob(value), truth)
    for value in ROWS[::-1], ROWS[["b", "a"]], MEAN[::-1]:
        for call in (
            dist.log_prob,
            dist.to_event(1).log_prob,
            dist.support,
            biject_to(dist.support).inv,
        ):
            with pytest.raises(ValueError, match=REFUSAL):
                call(value)
        with pytest.raises(ValueError, match=REFUSAL):
            observed(dist, value)


def test_a_traced_distribution_gives_nan_for_values_in_another_order():
    density = jax.jit(lambda dist: dist.log_prob(ROWS))
    assert np.isfinite(density(ConstrainedNormal(MEAN, 1, lower=0))).all()
    assert np.isnan(density(ConstrainedNormal(MEAN[::-1], 1, lower=0))).all()


def test_the_prepared_problem_and_a_sparse_field_keep_the_labels():
    with pytest.raises(ValueError, match=REFUSAL):
        ConstrainedNormal(MEAN, 1, lower=0).dist.with_mean(MEAN[::-1])
    mean = pd.Series(np.arange(14.0), [f"x{i}" for i in range(14)])
    precision = scipy.sparse.diags([-1.0, 3, -1], [-1, 0, 1], (14, 14))
    with pytest.raises(ValueError, match=REFUSAL):
        ConstrainedNormal(mean, precision=precision, C=np.ones(14)).log_prob(mean.sort_index())
