"""However few draws are asked for, they are right or the user is told."""

import jax
import numpy as np
import pytest
from scipy import sparse

import jax_lin_ess as le
from tests.sparse.models import filtered, ordered_pairs
from tests.support import assert_mean

INF = np.inf


def pinned(n, first, lower):
    """The `first` variables are zero, and the others are above `lower`."""
    is_pinned = np.arange(n) < first
    return dict(lower=np.where(is_pinned, 0, lower), upper=np.where(is_pinned, 0, INF))


def assert_free_sums(x, mean):
    """The sum of a pair is free of their order, and so is normal."""
    z = (np.asarray(x, float).reshape(-1, 2).sum(1, keepdims=True) - mean) / 2**0.5
    assert_mean(z, 0)
    assert_mean(z**2, 1)


def first_draw_after_a_move(key, dist, mean, is_traced):
    def draw(mean):
        return le.sample(key, dist.with_mean(mean), 1)

    return (jax.jit(draw) if is_traced else draw)(mean)


@pytest.mark.parametrize(
    ("high", "low", "is_traced"),
    [
        (15, 5, False),
        pytest.param(15, 5, True, marks=pytest.mark.slow),
        pytest.param(-400, -700, False, marks=pytest.mark.slow),
        pytest.param(1015, 1005, True, marks=pytest.mark.slow),
    ],
)
def test_draws_under_rows_follow_the_mean(high, low, is_traced, key):
    dist = le.constrained_normal(np.zeros(600), 1, A=ordered_pairs(600))
    x = first_draw_after_a_move(key, dist, np.tile([high, low], 300) * 1.0, is_traced)
    assert_free_sums(x, high + low)


@pytest.mark.slow
@pytest.mark.parametrize(("large", "is_traced"), [(300, True), (300, False), (30_000, False)])
def test_draws_under_a_total_follow_the_mean(large, is_traced, key):
    """The total is what the variables would add up to by themselves."""
    total = large + 599 * (2 / np.pi) ** 0.5
    dist = le.constrained_normal(np.zeros(600), 1, C=np.ones(600), d=-total, lower=0)
    x = first_draw_after_a_move(key, dist, np.r_[large, np.zeros(599)], is_traced)
    np.testing.assert_allclose(x[:, 0, 0], large, atol=5)


@pytest.mark.slow
def test_a_moved_mean_has_its_gradient(key):
    dist = le.constrained_normal(np.zeros(600), 1, A=ordered_pairs(600))

    def average(level):
        return le.expectation(key, dist.with_mean(level), lambda x: x.mean(), 100).value

    np.testing.assert_allclose(jax.value_and_grad(average)(20.0), (20, 1), atol=0.05)


@pytest.mark.slow
def test_a_traced_move_that_float32_cannot_follow_gives_nan(key):
    """The chains are held as offsets from a point near the old mean."""
    with jax.enable_x64(False):
        dist = le.constrained_normal(np.full(2002, 2e6), 1, A=ordered_pairs(2002))
        assert np.isnan(first_draw_after_a_move(key, dist, np.zeros(2002), True)).all()
        assert_free_sums(first_draw_after_a_move(key, dist, np.zeros(2002), False), 0)


@pytest.mark.slow
@pytest.mark.parametrize("is_argument", [False, True])
def test_pressed_rows_are_warmed_up(is_argument, key):
    def draw(dist):
        return le.sample(key, dist, 1)

    dist = le.constrained_normal(np.tile([30, 0], 1001), 1, A=ordered_pairs(2002))
    assert_free_sums((jax.jit(draw) if is_argument else draw)(dist), 30)


@pytest.mark.slow
def test_one_pressed_row_among_many_is_warmed_up(key):
    dist = le.constrained_normal(np.r_[60, np.zeros(2001)], 1, A=ordered_pairs(2002))
    assert_free_sums(le.sample(key, dist, 1, num_chains=128)[..., :2], 60)


@pytest.mark.slow
def test_rows_that_are_pressed_too_hard_are_not_passed_in_silence(key):
    dist = le.constrained_normal(np.tile([1000, 0], 1001), 1, A=ordered_pairs(2002))
    with pytest.raises(le.MixingWarning, match="longer `warmup`"):
        le.sample(key, dist, 1)
    assert np.isnan(jax.jit(lambda dist: le.sample(key, dist, 1, num_chains=1))(dist)).all()


@pytest.mark.parametrize(
    ("n", "period"), [(8000, 2), (8000, 7), pytest.param(603, 4, marks=pytest.mark.slow)]
)
def test_a_long_seasonal_field_warns(n, period, key):
    given = dict(precision=filtered(n, [1] * period), **pinned(n, period - 1, -1e5))
    with pytest.raises(le.MixingWarning, match="longer `warmup`"):
        le.sample(key, le.constrained_normal(np.zeros(n), **given), 1)


@pytest.mark.slow
@pytest.mark.parametrize(("taps", "ridge"), [([1] * 4, 0.02), ([1] * 7, 0.2), ([1, -2, 1], 0.002)])
def test_fields_whose_slow_directions_swing_have_their_variance(taps, ridge, key):
    """The bound is never met, so the covariance is the inverse of the precision."""
    precision = filtered(600, taps) + ridge * sparse.eye_array(600)
    dist = le.constrained_normal(np.zeros(600), precision=precision, lower=-1e5)
    x = le.sample(key, dist, 1, num_chains=32)
    assert_mean((x**2).sum(-1), np.trace(np.linalg.inv(precision.toarray())))


@pytest.mark.parametrize("period", [2, 4])
def test_an_improper_field_warns(period, key):
    given = dict(precision=filtered(5000, [1] * period), lower=np.r_[0, np.full(4999, -INF)])
    with pytest.raises(le.MixingWarning, match="proper"):
        le.sample(key, le.constrained_normal(np.zeros(5000), **given), 1)


def test_the_warning_is_given_for_an_argument_of_jit(key):
    given = dict(precision=filtered(601, [1, -2, 1]), **pinned(601, 2, -1e9))
    dist = le.constrained_normal(np.zeros(601), **given)
    with pytest.raises(le.MixingWarning, match="longer `warmup`"):
        jax.jit(lambda dist: le.sample(key, dist.with_mean(1), 1))(dist)
