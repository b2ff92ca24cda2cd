import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from scipy import sparse, stats

import jax_lin_ess as le
from benchmarks.problems import signed_field
from jax_lin_ess.sparse.slowest import least_eigenvalue
from tests.support import assert_feasible, assert_mean, assert_within

INF = np.inf


@pytest.fixture
def always_sparse(monkeypatch):
    monkeypatch.setattr("jax_lin_ess.sparse.recognise.LEAST_SPARSE", 0)


def censored():
    """A smooth field with a hub, some observed values, a thin interval and a far tail."""
    problem = signed_field(6, order=2, reach=2.0)
    spokes = np.c_[np.ones(35), -np.eye(35)]
    problem["precision"] = sparse.csr_array(problem["precision"] + 0.1 * spokes.T @ spokes)
    problem["lower"][[3, 9, 20, 30]], problem["upper"][[3, 9, 20, 30]] = (
        [1, -1, 0.5, 6],
        [1, -1, 0.51, INF],
    )
    return problem


def with_zeros(problem):
    return problem | {"precision": problem["precision"].toarray()}


@pytest.mark.truth
def test_sweeps_match_the_dense_route(key, dtype, always_sparse):
    problem = censored()
    x = le.sample(key, le.constrained_normal(**problem), 200, num_chains=64)
    assert_feasible(x, problem)
    other = le.sample(
        key, le.constrained_normal(**with_zeros(problem)), 200, num_chains=64, method="gibbs"
    )
    x, other = (np.asarray(a, float) - np.asarray(other, float).mean((0, 1)) for a in (x, other))
    for power in (1, 2):
        assert_mean(x**power - other**power, 0, slack=1e-5)


@pytest.mark.slow
def test_gradients_in_the_mean_and_the_bounds_match_the_dense_route(key, always_sparse):
    problem, rng = censored(), np.random.default_rng(0)
    shift, push, weights = rng.normal(size=(3, 36))

    def average(t, key, precision):
        bounds = {side: problem[side] + t[1] * push for side in ("lower", "upper")}
        dist = le.constrained_normal(t[0] * shift, precision=precision, **bounds)
        return le.expectation(key, dist, lambda x: jnp.tanh(x) @ weights, 200, num_chains=32).value

    found = []
    for precision in (
        BCOO.from_scipy_sparse(problem["precision"]),
        with_zeros(problem)["precision"],
    ):
        run = jax.jit(jax.grad(lambda t, key, precision=precision: average(t, key, precision)))
        found.append(np.array([run(jnp.zeros(2), k) for k in jax.random.split(key, 30)]))
    assert_mean((found[0] - found[1])[:, None], 0)
    assert (found[0].std(0) < 0.25 * abs(found[0].mean(0)).max()).all()


@pytest.mark.slow
@pytest.mark.truth
def test_a_long_chain_between_observations_has_its_known_mean(key):
    """Every other value is observed, so the rest are independent truncated normals."""
    n, rng = 40_001, np.random.default_rng(0)
    steps = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    seen, odd = rng.normal(size=n), np.arange(n) % 2 == 1
    bounds = dict(lower=np.where(odd, 0, seen), upper=np.where(odd, INF, seen))
    dist = le.constrained_normal(np.zeros(n), precision=steps.T @ steps, **bounds)
    middle, sd = (seen[:-1:2] + seen[2::2]) / 2, 0.5**0.5
    truth = stats.truncnorm.mean(-middle / sd, INF, middle, sd)
    value, error = le.expectation(key, dist, lambda x: x[1::2], 200)
    assert_within((value - truth).mean(), 0, np.linalg.norm(error) / len(truth))
    assert np.std(value - truth) < 1.2 * np.mean(error**2) ** 0.5


@pytest.mark.slow
def test_the_default_warm_up_forgets_a_distant_start(key):
    problem = signed_field(40)
    dist = le.constrained_normal(np.full(1600, 30.0), precision=problem["precision"], lower=-1e3)
    x = le.sample(key, dist.with_mean(0), 1, num_chains=64, init=dist.start)
    assert_mean(x.mean(2), 0)
    assert_mean(x.mean(2) ** 2, 10**2 / 1600)


def test_bad_precisions_are_refused():
    steps = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(599, 600))
    walk = steps.T @ steps
    for precision, message in (
        (walk, "improper"),
        (walk - 0.5 * sparse.eye_array(600), "semi-definite"),
        (sparse.tril(walk), "symmetric"),
    ):
        with pytest.raises(ValueError, match=message):
            le.constrained_normal(np.zeros(600), precision=precision, lower=0)


@pytest.mark.parametrize(("n", "weight"), [(50, 0.3), (500, 0.499), (500, 0.6)])
def test_the_least_eigenvalue_of_a_chain_is_found_from_above(n, weight):
    coupling = scipy.sparse.diags_array([-weight, -weight], offsets=[-1, 1], shape=(n, n)).tocsr()
    truth, found = 1 - 2 * weight * np.cos(np.pi / (n + 1)), least_eigenvalue(coupling)
    assert truth <= found < max(1.5 * truth, 0)


def one_close_pair(r, n=100_000):
    beside = np.r_[-r, 0, np.full(n - 3, -0.2)]
    precision = sparse.diags_array([beside, np.ones(n), beside], offsets=[-1, 0, 1])
    return le.constrained_normal(np.zeros(n), precision=precision, lower=0)


def test_one_indefinite_corner_is_seen():
    with pytest.raises(ValueError, match="semi-definite"):
        one_close_pair(1.001)


@pytest.mark.slow
def test_one_slow_corner_is_warmed_up_and_counted(key):
    r = 0.9999
    dist = one_close_pair(r, 20_000)
    truth = (1 + r) / (1 - r**2) ** 0.5 / (8 * np.pi) ** 0.5 / (0.25 + np.arcsin(r) / (2 * np.pi))
    assert_mean(le.sample(key, dist, 1, num_chains=32)[..., 0], truth)
    beside = np.r_[0, -r, 0, np.zeros(8190)]  # between the variables that are watched
    precision = sparse.diags_array([beside, np.ones(8194), beside], offsets=[-1, 0, 1])
    dist = le.constrained_normal(np.zeros(8194), precision=precision, lower=-1e4)
    assert le.sample(key, dist, 16, num_chains=16, return_info=True)[1].ess < 64


@pytest.mark.slow
@pytest.mark.parametrize("route", ["known", "traced", "with_mean", "rows"])
def test_a_walk_far_from_its_mean_is_found(route, key, always_sparse, monkeypatch):
    monkeypatch.setattr("jax_lin_ess.sparse.prepare.SLOW_TO_PREPARE", 0)
    seen = np.arange(201) % 100 == 0
    steps = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(200, 201)).tocsr()
    given = dict(lower=np.where(seen, 1e5, 0), upper=np.where(seen, 1e5, INF))
    given |= dict(
        precision=steps.T @ steps, **(dict(A=steps[:1], b=1e6) if route == "rows" else {})
    )

    def draw(mean):
        if route == "with_mean":
            dist = le.constrained_normal(np.full(201, 1e5), **given).with_mean(mean)
        else:
            dist = le.constrained_normal(mean, **given)
        return le.sample(key, dist, 1, num_chains=128)[..., 50::100] - 1e5

    x = (jax.jit(draw) if route == "traced" else draw)(np.zeros(201))
    assert_mean(x, 0)
    assert_mean(x**2, 25)


def test_a_warm_up_that_is_cut_short_warns(key):
    bends = sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(998, 1000))
    dist = le.constrained_normal(np.zeros(1000), precision=bends.T @ bends, lower=-1e6, upper=1e6)
    with pytest.raises(le.MixingWarning, match="longer `warmup`"):
        le.sample(key, dist, 1)
