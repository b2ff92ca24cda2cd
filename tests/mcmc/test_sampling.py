import signal
import tracemalloc
import warnings

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jax_lin_ess as le
from tests.support import assert_mean, named

pytestmark = pytest.mark.filterwarnings("ignore:.*ArviZ")


@pytest.fixture(scope="module")
def dist():
    return le.constrained_normal(**named("paper_both"))


def test_the_same_key_gives_the_same_draws_inside_and_outside_jit(dist, key):
    draws, info = le.sample(key, dist, 10, return_info=True)
    jitted, traced_info = jax.jit(lambda d: le.sample(key, d, 10, return_info=True))(dist)
    assert draws.shape == (4, 10, 4)
    assert info.method == traced_info.method
    np.testing.assert_allclose(jitted, draws, atol=1e-9)
    np.testing.assert_array_equal(le.sample(jax.random.PRNGKey(0), dist, 10), draws)
    assert not np.allclose(le.sample(jax.random.key(1), dist, 10), draws)


def test_warmup_and_thinning_pick_steps_of_one_chain(dist, key):
    options = dict(method="gibbs", init=dist.start, num_chains=3)
    steps = le.sample(key, dist, 1300, warmup=0, **options)
    thinned = le.sample(key, dist, 183, warmup=13, thin=7, **options)
    np.testing.assert_allclose(thinned, steps[:, 13 + 6 :: 7], atol=1e-9)


def test_init_goes_on_from_the_last_draws(key):
    dist = le.constrained_normal(**named("monotone_gp"))
    last = np.asarray(le.sample(key, dist, 1, num_chains=8)[:, -1])
    following = le.sample(key, dist, 1, num_chains=8, method="lin_ess", init=last)[:, 0]
    assert 0 < abs(following - last).mean() < 0.1 * abs(last - last.mean(0)).mean()


@pytest.mark.truth
def test_without_inequalities_draws_are_independent(key):
    dist = le.constrained_normal(**named("paper_equalities"))
    draws, info = le.sample(key, dist, 500, num_chains=64, method="lin_ess", return_info=True)
    assert info.method == "independent"
    centred = np.asarray(draws - draws.mean((0, 1), keepdims=True))
    assert_mean(centred[:, 1:] ** 2 * (centred[:, :-1] ** 2 - centred.var((0, 1))), 0)


def test_a_batch_of_problems(key, dtype):
    def mean_of(key, mean):
        return le.sample(key, le.constrained_normal(mean, 1, lower=0), 20, num_chains=64)

    means = jnp.linspace(-20, 3, 30)[:, None]
    draws = jax.jit(jax.vmap(mean_of))(jax.random.split(key, 30), means)
    truth = stats.truncnorm.mean(-np.asarray(means, float), np.inf, np.asarray(means, float))
    assert_mean(draws.transpose(1, 2, 0, 3), truth)


@pytest.mark.slow
def test_a_batch_runs_one_kernel(key):
    def info_of(mean):
        dist = le.constrained_normal(mean, 0.5 * np.eye(20) + 0.5, lower=0)
        return le.sample(key, dist, 5, return_info=True)[1]

    means = jnp.zeros((3, 20)).at[1].set(jnp.nan)
    assert " cond[" in str(jax.make_jaxpr(jax.vmap(info_of))(means))
    assert len(set(jax.vmap(info_of)(means).method)) == 1


def test_unmixed_chains_warn_and_say_what_to_change(key):
    dist = le.constrained_normal(**named("simplex"))
    with pytest.warns(le.MixingWarning, match='method="auto"') as caught:
        draws, info = le.sample(key, dist, 201, method="lin_ess", return_info=True)
    assert caught[0].filename == __file__
    truth = max(arviz.rhat(np.asarray(draws[..., i]), method="split") for i in range(50))
    assert info.r_hat == pytest.approx(float(truth), rel=1e-6)
    assert info.moved > 0.99
    with pytest.warns(le.MixingWarning):
        le.moments(key, dist, 200, method="lin_ess")


def test_good_runs_do_not_warn():
    dist = le.constrained_normal(**named("simplex"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(20):
            le.sample(jax.random.key(seed), dist, 200)
    assert not [w for w in caught if w.category is le.MixingWarning]


def test_progress_is_shown_and_leaves_the_draws_unchanged(dist, key, capsys):
    draws = le.sample(key, dist, 3000, progress=True)
    assert "100%" in capsys.readouterr().err
    np.testing.assert_array_equal(draws, le.sample(key, dist, 3000))
    assert not capsys.readouterr().err


def test_a_long_run_can_be_interrupted(dist, key):
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    options = dict(method="gibbs", thin=512, progress=True)
    le.sample(key, dist, 1, warmup=1, **options)
    try:
        signal.alarm(1)
        with pytest.raises(KeyboardInterrupt):
            le.sample(key, dist, 1, warmup=2 * 10**9, **options)
    finally:
        signal.signal(signal.SIGALRM, previous)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(num_draws=0), "`num_draws` must be an integer"),
        (dict(num_chains=2.5), "`num_chains` must be an integer"),
        (dict(thin=0), "`thin`"),
        (dict(warmup=-1), "`warmup`"),
        (dict(method="nuts"), "`method` must be one of.*gibbs"),
        (dict(init=np.zeros((3, 4))), r"`init` has shape \(3, 4\)"),
        (dict(init=np.zeros((4, 4))), r"`init\[0\]` is not a point"),
        (dict(key=0), "`key` must be one PRNG key"),
        (dict(mesh="cpu"), "`mesh`"),
        (dict(num_draws=10**9, num_chains=10**5), "GiB.*`moments`"),
        (dict(thin=10**10), "limit for one chain"),
    ],
)
def test_bad_requests_are_refused_before_allocating(options, message, dist, key):
    tracemalloc.start()
    with pytest.raises(ValueError, match=message):
        le.sample(**{"key": key, "dist": dist, "num_draws": 5} | options)
    assert tracemalloc.get_traced_memory()[1] < 10**8
    tracemalloc.stop()


def test_a_traced_init_outside_spoils_only_its_chain(dist, key):
    init = jnp.stack([dist.start, jnp.zeros(4)])
    draws = jax.jit(lambda x: le.sample(key, dist, 3, num_chains=2, method="gibbs", init=x))(init)
    assert np.isfinite(draws[0]).all()
    assert np.isnan(draws[1]).all()


@pytest.mark.slow
def test_memory_does_not_grow_with_steps(dist, key):
    def scratch(function, draws, **options):
        call = jax.jit(
            lambda d: function(key, d, draws, num_chains=4096, method="gibbs", **options)
        )
        return call.lower(dist).compile().memory_analysis().temp_size_in_bytes

    assert scratch(le.sample, 1000, warmup=10**6, thin=1000) < 0.05 * 4096 * 1000 * 4 * 8
    assert scratch(le.moments, 10**6, warmup=0) < 10**7
