"""The samplers' parts, what is compiled, and what an accelerator is given."""

import functools
import importlib

import jax
import numpy as np
import pytest
from jax_lin_ess.api import memory, options
from jax_lin_ess.api.distribution import unwrap
from jax_lin_ess.formulas.conditionals import log_density
from jax_lin_ess.formulas.proposal import propose
from jax_lin_ess.formulas.tilting import find_tilt
from jax_lin_ess.prepare.tracing import to_numpy
from scipy import stats

import jax_lin_ess as le
from benchmarks import problems
from jax_lin_ess.mcmc import arcs, run, warm_up
from tests.mcmc.test_effective import WITH_LONG_TAILS, cornered
from tests.support import (
    METHODS,
    REFERENCE,
    assert_feasible,
    assert_mean,
    assert_moments,
    assert_within,
    named,
    quick_and_slow,
)


def truth(name):
    return [REFERENCE[name][part] for part in ("mean", "sd", "mean_error")]


def polytope(seed=0, faces=6):
    return le.constrained_normal(**problems.random_polytope(3, faces, seed))


@pytest.mark.parametrize("choose", [arcs.choose_by_walking, arcs.choose_by_sorting])
def test_lin_ess_is_uniform_over_all_feasible_arcs(choose):
    """Of the blocked arcs two overlap, one lies in another, and the last is empty."""
    corners = np.array([0.5, 2.0, 3.3, 5.0, 2.3, 5.1, 1.0])
    p, q, k = -np.cos(corners), -np.sin(corners), np.r_[np.cos([0.2, 0.5, 0.1, 0.4, 0.4, 0.1]), 2]
    blocked = arcs.blocked_intervals(k + p, p, q)
    draw = jax.vmap(lambda u: arcs.half_angle(choose(*blocked, u[0]), u[1]))
    half = jax.jit(draw)(np.random.default_rng(0).uniform(size=(50_000, 2)))
    grid = np.linspace(0, 2 * np.pi, 200_000)
    free = grid[(np.outer(np.cos(grid), p) + np.outer(np.sin(grid), q) + k > 0).all(1)]
    assert (np.diff(free) > 0.1).sum() == 4
    assert stats.ks_2samp(2 * np.asarray(half) % (2 * np.pi), free).pvalue > 1e-4


@pytest.mark.parametrize("name", quick_and_slow(["uniform simplex"], WITH_LONG_TAILS))
def test_no_point_of_the_target_would_hold_a_guided_chain(name, key):
    """A chain stays for about as many steps as its weight is times the mean. Guided draws would
    seldom show those points, so they come from Gibbs."""
    dist = le.constrained_normal(**WITH_LONG_TAILS[name]())
    x = le.sample(key, dist, 100, num_chains=256, method="gibbs", thin=3).reshape(25_600, -1)
    prepared = to_numpy(unwrap(dist))
    fit, frame = prepared.fit, prepared.fit.edges
    u = prepared.standard.coordinates(frame, np.asarray(x) - frame.point).T
    uniforms = np.random.default_rng(0).uniform(size=(len(u), 4000))
    with np.errstate(all="ignore"):
        usual = propose(frame, fit.is_pivot, fit.conditionals, lambda j: uniforms[j])[1]
        found = frame.log_density(u) - log_density(fit.conditionals, u)
    assert np.exp(found.max() - usual.max()) / np.exp(usual - usual.max()).mean() < 30


@pytest.mark.slow
def test_the_first_draw_is_right_where_the_forecast_is_too_hopeful(key):
    dist = cornered()
    x = np.asarray(le.sample(key, dist, 1500, num_chains=256, method="gibbs"))
    settled = x[:, 500:]
    error = settled.mean(1).std(0) / len(x) ** 0.5
    assert_moments(x[:, :1], settled.mean((0, 1)), settled.std((0, 1)), error)


@pytest.mark.parametrize("shared", [4e2, 4e6, 4e10])
def test_rejection_of_variables_that_share_a_huge_variance(shared, key):
    """Their sum is then a normal of its own, and the density of either is flat given that."""
    cov = np.diag([0.04, 0.04, 0.09])
    cov[:2, :2] += shared * np.array([[1, -1], [-1, 1]])
    dist = le.constrained_normal([-0.5, -0.5, -0.3], cov, lower=0)
    total = stats.norm(-1, 0.08**0.5)
    first, second = (total.expect(lambda s, k=k: s**k, lb=0, ub=3) for k in (1, 2))
    x = le.sample(key, dist, 500, num_chains=16, method="independent")
    assert_mean(x[..., :2], second / first / 2)
    with np.errstate(all="ignore"):
        assert find_tilt(to_numpy(unwrap(dist).fit), np.finfo(float).eps).acceptance > 0.5


def test_a_weight_above_the_bound_is_an_error(key, monkeypatch):
    def too_low(fit, eps):
        tilt = find_tilt(fit, eps)
        return tilt._replace(log_bound=tilt.log_bound - 0.2)

    monkeypatch.setattr(options, "find_tilt", too_low)
    dist = le.constrained_normal(**named("paper_both"))
    with pytest.raises(ValueError, match="above its bound"):
        le.sample(key, dist, 500, num_chains=16, method="independent")


@pytest.mark.parametrize(("method", "chains"), [("guided", 6), ("gibbs", 48)])
def test_draws_do_not_depend_on_the_cores(method, chains, key, monkeypatch):
    def draws(groups):
        monkeypatch.setattr(run, "count_groups", lambda *_: groups)
        return le.sample(key, polytope(), 20, num_chains=chains, method=method, warmup=10)

    np.testing.assert_allclose(draws(1), draws(3), atol=1e-6)


@pytest.mark.slow
def test_threads_do_not_spoil_the_products_of_a_large_problem(key):
    """See the comment in `mcmc/block.py` on transposed products."""
    x = le.sample(key, le.constrained_normal(**named("probit")), 60, num_chains=64, method="gibbs")
    assert_feasible(x, named("probit"))
    assert_moments(x, *truth("probit"))


@pytest.mark.parametrize("count", [1, 300])
@pytest.mark.parametrize("method", quick_and_slow(["auto"], [*METHODS, "independent"]))
def test_draws_are_the_same_inside_and_outside_jit(method, count, key, dtype):
    draw = functools.partial(le.sample, key, num_draws=count, method=method)
    dist = le.constrained_normal([0, 0], 1, A=[1, -1])
    np.testing.assert_allclose(jax.jit(draw)(dist), draw(dist), atol=1e-3)


@pytest.mark.parametrize("method", ["gibbs", "guided"])
def test_small_changes_reuse_the_block(method, key, compiled):
    draw = functools.partial(le.sample, key, method=method, warmup=20)
    jax.clear_caches()
    dist = polytope()
    assert compiled() == []
    draw(dist, 1000)
    assert compiled().count("_advance") == 1

    draw(dist, 1000, warmup=7, thin=3)
    draw(polytope(seed=1), 1000)
    draw(polytope(faces=5), 1000)
    assert "_advance" not in compiled()
    draw(dist, 2500)
    le.moments(key, dist, 1000, method=method, warmup=20)
    le.expectation(key, dist, lambda x: x[0] > 0.3, 1000, method=method, warmup=20)
    assert "_advance" not in compiled()


def test_a_growing_problem_mostly_reuses_its_block(key, compiled):
    for n in range(17, 33):
        le.sample(key, le.constrained_normal(np.zeros(n), 1 + np.eye(n), lower=0), 256)
    assert compiled().count("_advance") <= 2


@pytest.mark.parametrize("method", quick_and_slow(["guided"], ["auto", "independent"]))
def test_a_moved_mean_is_right_in_a_program_compiled_for_an_unmoved_one(method, key):
    dist = le.constrained_normal([0, 0], 1, lower=0)
    draw = jax.jit(lambda dist: le.sample(key, dist, 200, num_chains=64, method=method))
    draw, move = draw.lower(dist).compile(), jax.jit(dist.with_mean)
    for mean in np.array([[0.0, 0], [-6, 4], [-100, 0]]):
        law = stats.truncnorm(-mean, np.inf, mean)
        assert_moments(draw(move(mean)), law.mean(), law.std())
        assert_moments(draw(dist.with_mean(mean)), law.mean(), law.std())


@pytest.mark.slow
def test_a_guided_step_is_right_after_a_move(key):
    def chain(key, mean):
        init, step = le.guided(dist.with_mean(mean))
        keys = jax.random.split(key, 200)
        return jax.lax.scan(lambda state, key: step(key, state), init(dist.start), keys)[0].position

    dist, mean = le.constrained_normal([0, 0], 1, lower=0), np.array([-6.0, 4])
    x = jax.jit(jax.vmap(chain, (0, None)))(jax.random.split(key, 4000), mean)
    law = stats.truncnorm(-mean, np.inf, mean)
    assert_moments(x[:, None], law.mean(), law.std())


@pytest.fixture
def accelerator(monkeypatch):
    """The CPU is given the code that is meant for other platforms."""
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, cpu, default: default(*args))
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.parametrize("method", [*METHODS, "independent"])
def test_the_code_for_an_accelerator_gives_right_draws(method, key, dtype, accelerator):
    draw = functools.partial(le.sample, num_draws=40, num_chains=4096, method=method, thin=2)
    x = jax.jit(draw)(key, le.constrained_normal(**named("paper_both")))
    assert_feasible(x, named("paper_both"))
    assert_moments(x, *truth("paper_both"))
    assert_moments(x[:, :1], *truth("paper_both"))


@pytest.mark.slow
def test_its_lin_ess_is_right_where_an_ellipse_has_many_arcs(key, dtype, accelerator):
    dist = le.constrained_normal(**named("orthant"))
    x, info = le.sample(key, dist, 5, num_chains=512, method="lin_ess", thin=100, return_info=True)
    assert info.moved > 0.99
    assert_moments(x, *truth("orthant"))


def test_moments_checks_the_memory_for_its_covariances(key, monkeypatch):
    monkeypatch.setattr(memory, "_host_memory", lambda: 2**33)
    with pytest.raises(ValueError, match=r"`moments`.*GiB.*`expectation`"):
        le.moments(key, le.constrained_normal(np.zeros(10_000), 1, A=np.ones(10_000)), 10)


def test_the_package_can_be_reloaded():
    reloaded = importlib.reload(le)
    assert reloaded.mode(le.constrained_normal([1, 2], 1, upper=0)).tolist() == [0, 0]


@pytest.mark.parametrize("choose", [arcs.choose_by_walking, arcs.choose_by_sorting])
def test_an_ellipse_that_nothing_blocks_is_one_whole_arc(choose):
    blocked = arcs.blocked_intervals(np.full(3, 9.0), np.ones(3), np.ones(3))
    u = np.linspace(0.01, 0.99, 50)
    half = jax.jit(jax.vmap(lambda u: arcs.half_angle(choose(*blocked, u), u)))(u)
    np.testing.assert_allclose(half, np.pi * (u - u.round()), atol=1e-12)


def test_guided_chains_reject_from_their_first_draws_on(key):
    """With nearly equal weights, chains that all began with the same mark would accept everything
    for a hundred steps, and give draws of the proposal."""
    dist = le.constrained_normal([0, 0], [[1, 0.7], [0.7, 1]], lower=0)
    options = dict(num_chains=20_000, method="guided", return_info=True)
    early, late = (le.sample(key, dist, 5, warmup=steps, **options)[1] for steps in (20, 600))
    assert late.moved < 0.998
    assert_within(early.moved, late.moved, (2 * (1 - late.moved) / 100_000) ** 0.5)


def test_auto_does_not_propose_from_the_fit_of_another_mean(key):
    dist = le.constrained_normal([0, 0], 1, lower=0)
    mean, init = np.array([-20.0, 30]), np.tile([0.05, 30], (64, 1))
    draw = jax.jit(lambda mean: le.sample(key, dist.with_mean(mean), 200, num_chains=64, init=init))
    law = stats.truncnorm(-mean, np.inf, mean)
    assert_moments(draw(mean)[:, 20:], law.mean(), law.std())


def test_a_warm_up_that_is_given_up_gives_a_warning_even_for_one_draw(key, monkeypatch):
    monkeypatch.setattr(warm_up, "MIXED_R_HAT", 0)
    with pytest.warns(le.MixingWarning, match="warm-up was given up"):
        le.sample(key, polytope(), 1)


def test_thinning_is_not_raised_for_the_noise_in_the_worst_of_many_variables(key, monkeypatch):
    """These draws are independent, so the least thinning is enough."""
    trials, measure = [], warm_up.effective_size
    monkeypatch.setattr(warm_up, "effective_size", lambda *a: trials.append(a) or measure(*a))
    dist = le.constrained_normal(np.zeros(1000), 1, A=np.eye(2, 1000))
    le.sample(key, dist, 10, thin="auto")
    assert 1 <= len(trials) <= 3
