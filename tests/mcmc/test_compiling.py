"""What is compiled, and what is kept."""

import gc
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import log_ndtr
from scipy import stats

import jax_lin_ess as le
from benchmarks import problems
from tests.support import assert_moments, quick_and_slow


def polytope(seed=0, faces=5):
    return le.constrained_normal(**problems.random_polytope(3, faces, seed))


@pytest.mark.parametrize("method", ["gibbs", "guided"])
def test_small_changes_reuse_the_block(method, key, compiled):
    jax.clear_caches()
    dist, options = polytope(), dict(method=method, warmup=20)
    assert compiled() == []
    le.sample(key, dist, 1000, **options)
    assert compiled() == ["_start", "advance"]

    le.sample(key, dist, 1000, method=method, warmup=7, thin=3)
    le.sample(key, polytope(seed=1), 1000, **options)
    le.sample(key, polytope(faces=4), 1000, **options)
    le.sample(key, dist, 2500, **options)
    assert compiled() == []

    le.moments(key, dist, 1000, **options)
    le.expectation(key, dist, lambda x: x[0] > 0.3, 1000, **options)
    assert compiled() == ["add", "add"]

    le.sample(key, dist, 1000, num_chains=8, **options)
    jax.grad(lambda m: le.moments(key, dist.with_mean(m), 99, **options).mean.value[0])(jnp.ones(3))
    assert "advance" not in compiled()


@pytest.mark.parametrize(("method", "blocks"), [("gibbs", 1), ("lin_ess", 2), ("auto", 3)])
def test_a_named_method_spares_an_argument_the_other_kernels(method, blocks, key):
    dist = le.constrained_normal(**problems.random_polytope(20, 20))
    program = jax.make_jaxpr(lambda dist: le.sample(key, dist, 5, method=method))(dist)
    assert str(program).count("name=advance") == blocks


@pytest.mark.parametrize("method", ["auto", "guided"])
def test_an_argument_whose_mean_has_not_moved_compiles_no_refit(method, key):
    def program(dist):
        return str(jax.make_jaxpr(lambda dist: le.sample(key, dist, 5, method=method))(dist))

    assert "cholesky" in program(polytope().with_mean(1))
    assert "cholesky" not in program(polytope())


@pytest.mark.parametrize("method", quick_and_slow(["guided"], ["auto", "independent"]))
def test_a_moved_mean_is_right_in_a_program_compiled_for_an_unmoved_one(method, key):
    dist = le.constrained_normal([0, 0], 1, lower=0)
    draw = jax.jit(lambda d: le.sample(key, d, 200, num_chains=64, method=method))
    draw = draw.lower(dist).compile()
    for mean in ([0, 0], [-6, 4]):
        truth = stats.truncnorm(-np.array(mean), np.inf, mean)
        assert_moments(draw(dist.with_mean(mean)), truth.mean(), truth.std())
    assert np.isnan(draw(dist.with_mean([-1000, 0]))).all()


@pytest.mark.slow
def test_a_guided_step_compiles_no_refit_and_is_right_after_a_move(key):
    def chain(key, dist):
        init, step = le.guided(dist)
        keys = jax.random.split(key, 200)
        return jax.lax.scan(lambda state, key: step(key, state), init(dist.start), keys)[0].position

    dist, keys = le.constrained_normal([0, 0], 1, lower=0), jax.random.split(key, 4000)
    program = jax.jit(jax.vmap(chain, (0, None))).lower(keys, dist)
    assert "potrf" not in program.as_text()
    assert "potrf" in jax.jit(chain).lower(key, dist.with_mean(1)).as_text()
    for mean in ([0, 0], [-6, 4]):
        truth = stats.truncnorm(-np.array(mean), np.inf, mean)
        x = program.compile()(keys, dist.with_mean(mean) if any(mean) else dist)
        assert_moments(x[:, None], truth.mean(), truth.std())


@pytest.mark.parametrize(("method", "chains"), [("guided", 6), ("gibbs", 50)])
def test_draws_do_not_depend_on_the_cores(method, chains, key, monkeypatch):
    from jax_lin_ess.mcmc import run

    def draws(cores):
        monkeypatch.setattr(run, "cpu_cores", lambda: cores)
        return le.sample(key, polytope(), 20, num_chains=chains, method=method, warmup=10)

    np.testing.assert_allclose(draws(1), draws(3), atol=1e-6)


def test_gibbs_warms_itself_up_where_that_is_quick(key, compiled):
    dist = le.constrained_normal(**problems.paper_inequalities())
    assert le.sample(key, dist, 100, return_info=True)[1].method == "guided"
    jax.clear_caches(), compiled()
    le.sample(key, dist, 100, method="gibbs")
    assert compiled() == ["advance"]


def test_first_draws_import_only_what_they_need():
    program = """
import sys, jax, jax_lin_ess as le
le.sample(jax.random.key(0), le.constrained_normal([0, 0], 1, A=[1, 1]), 10)
needless = "chex", "scipy.optimize", "scipy.stats", "jax_lin_ess.probability"
assert not [name for name in needless if name in sys.modules]
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_problems_of_one_shape_share_a_trace():
    traced_once = jax.jit(chex.assert_max_traces(lambda d: d.start, n=1))
    assert not np.allclose(traced_once(polytope(0)), traced_once(polytope(1)))


def test_a_function_is_known_by_what_it_does(key, compiled):
    dist, setting = le.constrained_normal([0, 0], 1, lower=0), {}

    def above(x):
        return x[0] > setting["threshold"]

    for threshold, chance in ((0.5, 0.6171), (2.0, 0.0455), (np.array(1.0), 0.3173)):
        setting["threshold"] = threshold
        assert le.expectation(key, dist, above, 4000).value == pytest.approx(chance, abs=0.02)
    compiled()
    le.expectation(key, dist, lambda y: y[0] > 3.0, 4000)
    assert compiled() == []


def footprint():
    """Memory mappings, and resident megabytes."""
    gc.collect()
    own = Path("/proc/self")
    pages = int((own / "statm").read_text().split()[1])
    return np.array([len((own / "maps").read_text().splitlines()), pages / 256])


CALLS = {
    "a new lambda": lambda key, dist, i: le.expectation(key, dist, lambda x: x[0] ** 2, 5),
    "a new constant": lambda key, dist, i: le.expectation(key, dist, lambda x: x[0] > i / 9, 5),
    "a new formula": lambda key, dist, i: le.expectation(key, dist, lambda x: x[0] ** (i + 1), 5),
    "an eager gradient": lambda key, dist, i: jax.grad(
        lambda m: le.log_mass(key, le.constrained_normal(m, 1, lower=0), 512).value
    )(np.full(2, i / 1000)),
    "an eager batch": lambda key, dist, i: jax.vmap(
        lambda m: le.constrained_normal(m, 1, lower=np.full(2, i / 1000)).start
    )(np.zeros((2, 2))),
}


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="reads Linux's figures")
@pytest.mark.parametrize("name", CALLS)
def test_many_calls_leave_memory_flat(name, key):
    # The allocator needs about a hundred compilations to reach its high-water mark.
    dist, count = polytope(), 150 if name == "a new formula" else 1000
    for i in range(150):
        CALLS[name](key, dist, i)
    before = footprint()
    for i in range(150, 150 + count):
        CALLS[name](key, dist, i)
    mappings, megabytes = footprint() - before
    assert mappings < 200
    assert megabytes < 60


def test_a_function_with_derivative_rules_compiles_once_and_keeps_them(key, compiled):
    dist = le.constrained_normal([0, 0], 1, lower=0)
    for _ in range(2):
        compiled()
        le.expectation(key, dist, lambda x: jax.nn.relu(x[0] - 1) + log_ndtr(x[1]), 100)
    assert compiled() == []

    def average(shift, slope):
        same = jax.custom_jvp(lambda x: x)
        same.defjvps(lambda tangent, *_: slope * tangent)
        return le.expectation(key, dist, lambda x: same(x[0] + shift), 100).value

    for slope in (2.0, 3.0):
        assert jax.grad(average)(0.0, slope) == pytest.approx(slope)


def test_the_package_can_be_reloaded():
    program = """
import importlib, jax_lin_ess as le
importlib.reload(le.interop.serialisation)
assert importlib.reload(le).mode(le.constrained_normal([1, 2], 1, upper=0)).tolist() == [0, 0]
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_moments_checks_the_memory_for_its_covariances(key, monkeypatch):
    monkeypatch.setattr("jax_lin_ess.mcmc.options._host_memory", lambda: 2**33)
    with pytest.raises(ValueError, match=r"`moments`.*GiB.*`expectation`"):
        le.moments(key, le.constrained_normal(np.zeros(10_000), 1, lower=0), 10)


def test_a_partly_manual_shard_map_is_told_to_pass_a_start():
    mesh = jax.sharding.AbstractMesh(
        (2, 2), ("a", "b"), axis_types=(jax.sharding.AxisType.Auto,) * 2
    )

    def trace(**start):
        def local(mean):
            return le.constrained_normal(mean[0], 1, A=[1, 1], **start).start[None]

        specs = dict(in_specs=jax.P("a"), out_specs=jax.P("a"), axis_names={"a"})
        return jax.eval_shape(jax.shard_map(local, mesh=mesh, **specs), jnp.ones((2, 2)))

    with pytest.raises(NotImplementedError, match="Pass `start`"):
        trace()
    assert trace(start=[1, 1]).shape == (2, 2)
