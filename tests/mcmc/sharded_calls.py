"""Calls on two devices. `test_devices.py` runs this file in a process that has them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import jax_lin_ess as le
from benchmarks.problems import signed_field

KEY, SPLIT = jax.random.key(0), jax.P("c")
MEANS = np.array([[0.0, 0.5], [1, -1]])


def quadrant(mean=(0.0, 0.5), **more):
    return le.constrained_normal(mean, [[1, 0.5], [0.5, 1]], lower=0, **more)


@pytest.fixture(params=["Explicit", "Auto"])
def mesh(request):
    return jax.make_mesh((2,), ("c",), (jax.sharding.AxisType[request.param],))


def on(mesh, array, spec=SPLIT):
    return jax.device_put(array, jax.NamedSharding(mesh, spec))


def assert_same(ours, alone):
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-7), ours, alone)


def spread_calls(mean, mesh):
    dist = quadrant().with_mean(mean)
    options = dict(mesh=mesh, method="gibbs", init=np.ones(2), warmup=5)
    draws = le.sample(KEY, dist, 30, **options)
    average = le.expectation(KEY, dist, lambda x: x[0] > 1, 30, **options).value
    return draws.mean() + average + le.moments(KEY, dist, 30, **options).cov.value.sum()


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize("is_set", [False, True], ids=["plain", "set_mesh"])
def test_draws_combine_with_arrays_on_the_mesh(mesh, is_set, wrap):
    dist, weights = quadrant(), on(mesh, np.arange(4.0)[:, None, None])
    alone = np.asarray(le.sample(KEY, dist, 30)) * np.asarray(weights)
    with jax.set_mesh(mesh if is_set else None):
        weighted = wrap(lambda w: le.sample(KEY, dist, 30, mesh=mesh) * w)(weights)
        draws = wrap(lambda: le.sample(KEY, dist, 30, mesh=mesh))()
        if is_set or wrap is not jax.jit:  # else `jit` knows of no mesh but the automatic one
            assert_same(draws * weights, alone)
    assert_same(weighted, alone)
    assert draws.addressable_shards[0].data.shape == (2, 30, 2)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_spread_draws_can_be_indexed(mesh, wrap):
    first = wrap(lambda: le.sample(KEY, quadrant(), 30, mesh=mesh)[0])()
    assert_same(first, le.sample(KEY, quadrant(), 30)[0])


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize("is_set", [False, True], ids=["plain", "set_mesh"])
def test_gradients_with_a_mesh(mesh, is_set, wrap):
    alone = jax.value_and_grad(spread_calls)(MEANS[1], None)
    with jax.set_mesh(mesh if is_set else None):
        assert_same(wrap(jax.value_and_grad(lambda m: spread_calls(m, mesh)))(MEANS[1]), alone)


def test_calls_without_a_mesh_argument_under_set_mesh(mesh):
    def calls():
        dist = quadrant()
        draws, info = le.sample(KEY, dist, 30, return_info=True)
        init, step = le.gibbs(dist)
        density = le.log_prob(dist, draws, key=KEY)
        return draws, info.r_hat, density, step(KEY, init(dist.start))[0]

    alone = calls()
    with jax.set_mesh(mesh):
        assert_same(calls(), alone)


def everything(key, mean, route):
    dist = {
        "with_mean": lambda: quadrant().with_mean(mean),
        "callback": lambda: quadrant(mean),
        "device": lambda: quadrant(mean, start=1 + 0 * mean),
    }[route]()
    draws = le.sample(key, dist, 5)
    average = le.expectation(key, dist, lambda x: x[0] > 1, 5, method="lin_ess", warmup=2).value
    density = le.log_prob(dist, draws[0, 0], key=key)
    return draws.mean() + average + density


@functools.cache
def batch_of(route):
    """One function for each route, so that JAX finds its programs."""
    return jax.jit(jax.vmap(jax.value_and_grad(functools.partial(everything, route=route), 1)))


@pytest.mark.parametrize("route", ["with_mean", "callback", "device"])
@pytest.mark.parametrize("how", ["shard_map", "vmap"])
def test_a_sharded_batch_of_problems(route, how):
    mesh, keys = jax.make_mesh((2,), ("c",)), jax.random.split(KEY, 2)
    batch = batch_of(route)
    alone = batch(keys, MEANS)
    if how == "shard_map":
        batch = jax.shard_map(batch, mesh=mesh, in_specs=SPLIT, out_specs=SPLIT)
    ours = jax.jit(batch)(on(mesh, keys), on(mesh, MEANS))
    assert_same(ours, alone)
    assert ours[0].addressable_shards[0].data.shape == (1,)


@pytest.mark.parametrize("method", ["auto", "hmc"])
@pytest.mark.parametrize("how", ["shard_map", "vmap", "eager vmap"])
def test_sharded_keys_and_one_problem(how, method):
    mesh, keys, dist = jax.make_mesh((2,), ("c",)), jax.random.split(KEY, 2), quadrant()

    def calls(key):
        init, step = le.lin_ess(dist)
        draws = le.sample(key, dist, 5, method=method)
        mass = le.log_mass(key, dist)
        return draws, mass, step(key, init(dist.start))[0]

    alone = jax.vmap(calls)(keys)
    if how == "shard_map":  # without an inner `vmap`, which would hide what varies
        one = lambda keys: jax.tree.map(lambda a: a[None], calls(keys[0]))  # noqa: E731
        batch = jax.jit(jax.shard_map(one, mesh=mesh, in_specs=SPLIT, out_specs=SPLIT))
    else:
        batch = jax.jit(jax.vmap(calls)) if how == "vmap" else jax.vmap(calls)
    assert_same(batch(on(mesh, keys)), alone)


def test_a_gradient_inside_shard_map_in_a_shared_mean():
    mesh, keys = jax.make_mesh((2,), ("c",)), jax.random.split(KEY, 2)

    def total(mean, keys):
        local = lambda m, k: everything(k[0], m, "with_mean")[None]  # noqa: E731
        run = jax.shard_map(local, mesh=mesh, in_specs=(jax.P(), SPLIT), out_specs=SPLIT)
        return run(mean, keys).sum()

    one = jax.jit(jax.grad(lambda m, k: everything(k, m, "with_mean")))
    with jax.set_mesh(mesh):
        ours = jax.jit(jax.grad(total))(MEANS[1], on(mesh, keys))
    assert_same(ours, one(MEANS[1], keys[0]) + one(MEANS[1], keys[1]))


@pytest.mark.parametrize("placed", ["mean", "new mean", "key"])
def test_results_lie_on_the_device_of_their_input(placed):
    device = jax.devices()[1]
    mean, key = jax.device_put((jnp.zeros(2), KEY), device)
    dist = quadrant(mean) if placed == "mean" else quadrant()
    dist = dist.with_mean(mean) if placed == "new mean" else dist
    key = key if placed == "key" else KEY
    init, step = le.gibbs(dist)
    results = (
        le.sample(key, dist, 30, return_info=True),
        le.moments(key, dist, 30),
        le.expectation(key, dist, jnp.max, 30),
        (le.log_mass(key, dist), le.log_prob(dist, [1, 1], key=key)),
        step(key, init([1, 1])),
    )
    assert {d for leaf in jax.tree.leaves(results) for d in leaf.devices()} == {device}


def test_a_problem_on_one_device_can_be_spread(mesh):
    dist = quadrant(jax.device_put(jnp.array([0, 0.5]), jax.devices()[1]))
    assert_same(le.sample(KEY, dist, 30, mesh=mesh), le.sample(KEY, quadrant(), 30))


@pytest.mark.parametrize("options", [dict(method="independent"), dict(thin="auto")], ids=str)
def test_exact_and_thinned_draws_do_not_depend_on_the_devices(mesh, options):
    spread, alone = (
        le.sample(KEY, quadrant(), 30, mesh=where, return_info=True, **options)
        for where in (mesh, None)
    )
    assert_same((spread[0], spread[1].ess), (alone[0], alone[1].ess))


@pytest.mark.parametrize("structure", ["independent", "field", "rows"])
def test_sparse_draws_do_not_depend_on_the_devices(mesh, structure):
    # Too large for the dense route, which therefore cannot stand in.
    side = 130
    plain = dict(mean=np.zeros(side**2), cov=1)
    problem = {
        "independent": plain | dict(lower=0),
        "field": signed_field(side),
        "rows": plain | dict(A=sparse.kron(sparse.eye_array(side**2 // 2), [[1, -1]])),
    }[structure]
    dist = le.constrained_normal(**problem)

    def calls(where):
        average = le.expectation(KEY, dist, lambda x: x[:3], 10, mesh=where)
        return le.sample(KEY, dist, 10, mesh=where), average.value

    spread = calls(mesh)
    assert len(spread[0].sharding.device_set) == 2
    assert_same(spread, calls(None))
