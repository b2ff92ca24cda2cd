"""One problem gives the same answers on every route, and on both sides of every threshold."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose
from scipy import sparse, stats

import jax_lin_ess as le
from tests.support import assert_mean, assert_within

N, SEEDS = 6, range(4)
KINDS = {
    "independent": ("cov", "bounds"),
    "field": ("precision", "bounds"),
    "rows": ("cov", "bounds", "A"),
    "total": ("precision", "bounds", "C"),
    "equalities": ("precision", "C"),
}
CHAIN = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(N - 1, N)).tocsr()


def random_problem(kind, seed):
    """The arrays that vary, the matrices, and a point inside. Scales span two powers of ten."""
    rng, parts = np.random.default_rng(seed), KINDS[kind]
    unit = 10 ** rng.uniform(-1, 1)
    inside = unit * rng.normal(size=N)
    arrays, matrices = {"mean": inside + 2 * unit * rng.normal(size=N)}, {}
    if "cov" in parts:
        arrays["cov"] = unit**2 * rng.uniform(0.3, 3, N)
    else:
        matrices["precision"] = CHAIN.T @ CHAIN + 0.5 * sparse.eye_array(N)
    if "bounds" in parts:
        gaps = np.where(rng.uniform(size=(2, N)) < 0.7, unit * rng.uniform(0.1, 2, (2, N)), np.inf)
        arrays |= {"lower": inside - gaps[0], "upper": inside + gaps[1]}
    if "A" in parts:
        matrices["A"], arrays["b"] = CHAIN[::2], unit / 2 - CHAIN[::2] @ inside
    if "C" in parts:
        matrices["C"], arrays["d"] = np.arange(1.0, N + 1), -np.arange(1, N + 1) @ inside
    return arrays, matrices, inside


def written_out(matrices):
    return {k: v.toarray() if sparse.issparse(v) else v for k, v in matrices.items()}


@contextlib.contextmanager
def structure_at_any_size():
    with pytest.MonkeyPatch.context() as patch:
        for name in ("recognise.LEAST_SPARSE", "recognise.LEAST_INDEPENDENT", "prepare.SLOW_GAP"):
            patch.setattr(f"jax_lin_ess.sparse.{name}", 0)
        patch.setattr("jax_lin_ess.sparse.prepare.SLOW_TO_PREPARE", 0)
        yield


def answers(dist, point):
    key = jax.random.key(1)
    mass = le.log_mass(key, dist)
    draws = le.sample(key, dist, 100, num_chains=64)
    density = le.log_prob(dist, point, log_mass=mass) + mass.value
    return jax.tree.map(np.asarray, (dist.dimension, le.mode(dist), density, mass, draws))


@functools.cache
def reference(kind, seed):
    arrays, matrices, inside = random_problem(kind, seed)
    with jax.enable_x64(True):
        return answers(le.constrained_normal(**arrays, **written_out(matrices)), inside)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_route_gives_the_same_answers(kind, dtype):
    matrices = random_problem(kind, 0)[1]

    def dense(arrays, start=None):
        return le.constrained_normal(**arrays, **written_out(matrices), start=start)

    def structured(arrays):
        with structure_at_any_size():
            return le.constrained_normal(**arrays, **matrices)

    routes = {"known": dense, "traced": jax.jit(dense), "sparse": structured}
    routes |= {"sparse, traced": jax.jit(structured), "start": jax.jit(dense)}
    for seed in SEEDS:
        (arrays, _, inside), want = random_problem(kind, seed), reference(kind, seed)
        for name, route in routes.items():
            dist = route(arrays, inside) if name == "start" else route(arrays)
            dimension, mode, density, mass, draws = answers(dist, inside)
            unit, centre = want[4].std(), want[4].mean((0, 1))
            assert dimension == want[0], name
            assert_allclose(mode, want[1], atol=1e-3 * unit, err_msg=name)
            assert_allclose(density, want[2], rtol=1e-4, atol=1e-4, err_msg=name)
            error = np.hypot(mass.standard_error, want[3].standard_error)
            assert_within(mass.value, want[3].value, error, 1e-4 * abs(want[3].value))
            for power in (1, 2):
                # The halves are shifted, since two routes may share their random numbers.
                other = np.roll(want[4], 32, 0)
                assert_mean((draws - centre) ** power - (other - centre) ** power, 0)


@pytest.mark.parametrize("n", [2, 2001])
def test_float32_keeps_its_digits_at_any_size(n, key):
    with jax.enable_x64(False):
        thin = le.constrained_normal(np.full(n, 100.00001), 1e-10, lower=100.00003)
        assert_allclose(le.log_mass(key, thin).value / n, stats.norm.logsf(2), atol=0.01)
        for variance in (1e39, 1e60):
            flat = le.constrained_normal(np.zeros(n), variance, lower=0, upper=1)
            x = le.sample(key, flat, 8, num_chains=64)
            assert_mean(x.reshape(64, -1), 0.5)
            assert_mean(x.reshape(64, -1) ** 2, 1 / 3)


@pytest.mark.slow
def test_a_moved_mean_keeps_the_digits_too(key):
    with jax.enable_x64(False):
        dist = le.constrained_normal(np.full(2001, 100), 1e-10, lower=100.00003)
        found = le.log_mass(key, dist.with_mean(100.00002)).value / 2001
    assert_allclose(found, stats.norm.logsf(1), atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 5, 32, 33])
def test_independent_variables_need_no_key_at_any_size(n, dtype):
    mean, sd = np.linspace(-8, 2, n), np.linspace(0.5, 2, n)
    want = stats.truncnorm.logpdf(1, -mean / sd, (3 - mean) / sd, mean, sd).sum()
    for spelling in (
        dict(cov=sd**2, lower=0, upper=3),
        dict(precision=np.diag(sd**-2), A=2 * np.eye(n), upper=3),
    ):
        got = le.log_prob(le.constrained_normal(mean, **spelling), np.ones(n))
        assert_allclose(got, want, rtol=1e-8 if dtype == "float64" else 1e-4)


def test_every_spelling_keeps_the_structure():
    n, eye = 20_000, jnp.eye(40)
    for spelling in (
        dict(mean=np.zeros((n, 1)), cov=np.ones((n, 1))),
        dict(mean=np.zeros(n), cov=1, C=np.zeros((0, n)), d=np.zeros(0), A=np.zeros((0, n))),
    ):
        assert le.constrained_normal(**spelling, lower=0).dimension == n
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        matrices = [BCOO.fromdense(eye, **o) for o in ({"nse": 50}, {"n_batch": 1}, {"n_dense": 1})]
        matrices += [BCOO.fromdense(jnp.eye(50))[5:45, 5:45], BCSR.fromdense(eye, nse=45)]
    for matrix in matrices:
        dist = le.constrained_normal(-np.ones(40), precision=matrix, A=matrix, b=-np.arange(40))
        assert "observed" in repr(dist)
        assert_allclose(le.mode(dist), np.arange(40))
