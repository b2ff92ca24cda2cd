"""Every public step is in detailed balance, so a step that a likelihood ratio accepts is exact.

Let `x` be an exact draw and `x'` the position after one step. The step is reversible if `(x, x')`
has the distribution of `(x', x)`. Every statistic that changes sign when the two are swapped then
has mean zero.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, stats

import jax_lin_ess as le
from benchmarks.correctness.exact import accept_reject
from tests.support import METHODS, assert_mean

SHARES = dict(
    mean=np.array([0.4, 0.1, 0.3, 0.0]),
    cov=0.1 * (np.diag([1, 2, 0.5, 1]) + 0.3),
    A=np.eye(4),
    b=np.zeros(4),
    C=np.ones((1, 4)),
    d=-np.ones(1),
)


def exact_draws(problem, count):
    draws = accept_reject(problem, 30 * count)
    assert len(draws) >= count
    return draws[:count]


def after_one_step(key, algorithm, x):
    init, step = algorithm
    move = jax.jit(jax.vmap(lambda key, x: step(key, init(x))[0].position))
    return np.asarray(move(jax.random.split(key, len(x)), x), float)


def assert_reversible(before, after, blocks=1):
    """The statistic is `f(x) @ M @ f(x')`, where `f` holds the variables, their squares and a one.

    `M` is the antisymmetric part of the mean of `outer(f(x), f(x'))` over the first half of the
    pairs, so it points to any imbalance there. The statistic is averaged over the second half.
    If the variables fall into independent `blocks`, it is a sum of one such term for each.
    """
    assert (abs(after - before).max(1) > 1e-4).mean() > 0.5, "A chain that stays is reversible."

    def features(x):
        z = ((x - before.mean(0)) / before.std(0)).reshape(len(x), blocks, -1)
        f = np.concatenate([z, (z**2 - 1) / 2, np.ones_like(z[..., :1])], -1)
        return np.split(f.swapaxes(0, 1), 2, axis=1)

    (old_first, old_second), (new_first, new_second) = features(before), features(after)
    M = (old_first.mT @ new_first - new_first.mT @ old_first) / len(before)
    assert_mean(((old_second @ M) * new_second).sum((0, 2))[:, None], 0)


@pytest.mark.parametrize("method", METHODS)
def test_a_step_is_reversible_under_bounds_and_an_equality(method, key, dtype):
    x, dist = exact_draws(SHARES, 40_000), le.constrained_normal(**SHARES)
    assert_reversible(x, after_one_step(key, getattr(le, method)(dist), x))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_step_is_reversible_after_with_mean(method, key):
    dist = le.constrained_normal(**SHARES | {"mean": np.array([-1.0, 1, 0, 0.5])})
    x = exact_draws(SHARES, 40_000)
    algorithm = getattr(le, method)(dist.with_mean(SHARES["mean"]))
    assert_reversible(x, after_one_step(key, algorithm, x))


@pytest.mark.slow
def test_a_guided_step_is_reversible_in_a_program_compiled_for_an_unmoved_mean(key):
    unmoved = le.constrained_normal(**SHARES | {"mean": np.array([-1.0, 1, 0, 0.5])})
    x = exact_draws(SHARES, 40_000)

    def move(key, x, dist):
        init, step = le.guided(dist)
        return step(key, init(x))[0].position

    given = jax.random.split(key, len(x)), jnp.asarray(x)
    program = jax.jit(jax.vmap(move, (0, 0, None))).lower(*given, unmoved).compile()
    assert_reversible(x, np.asarray(program(*given, unmoved.with_mean(SHARES["mean"]))))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_step_is_reversible_far_in_a_tail(method, key):
    """The mean moves there after preparation, so HMC meets more bounces than it allows for."""
    mean = np.array([-150.0, -100])
    x = stats.truncnorm(-mean, np.inf, loc=mean).rvs((100_000, 2), random_state=0)
    dist = le.constrained_normal([0, 0], 1, lower=0).with_mean(mean)
    assert_reversible(x, after_one_step(key, getattr(le, method)(dist), x))


@pytest.mark.slow
def test_a_step_is_reversible_if_its_problem_is_prepared_from_the_position(key):
    def move(key, x, cov):
        init, step = le.gibbs(le.constrained_normal(**SHARES | {"cov": cov}, start=x))
        return step(key, init(x))[0].position

    x = exact_draws(SHARES, 10_000)
    after = jax.jit(jax.vmap(move, (0, 0, None)))(jax.random.split(key, len(x)), x, SHARES["cov"])
    assert_reversible(x, np.asarray(after))


def field_with_hubs():
    """A chain of 23 variables that are all tied to one more, which is positive."""
    links = np.zeros((24, 24))
    links[0, 1:] = 0.3
    links[np.arange(1, 23), np.arange(2, 24)] = 1
    links += links.T
    precision = np.diag(links.sum(1) + 0.1) - links
    return dict(mean=np.zeros(24), cov=np.linalg.inv(precision), A=np.eye(24)[:1], b=np.zeros(1))


BLOCKS = {
    "precision": field_with_hubs(),
    "rows": dict(mean=np.zeros(3), cov=np.eye(3), A=np.diff(np.eye(3), axis=0), b=np.zeros(2)),
    "totals": SHARES | {"cov": np.diag([0.1, 0.2, 0.05, 0.1])},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BLOCKS)
def test_the_gibbs_step_of_a_large_sparse_problem_is_reversible(name, key, dtype):
    """The 600 variables are independent copies of a block that rejection can draw."""
    block, chains = BLOCKS[name], 600
    copies = 600 // len(block["mean"])
    matrices = {part: block[part] for part in "AC" if part in block}
    matrices["precision"] = np.linalg.inv(block["cov"]).round(10)
    dist = le.constrained_normal(
        **{part: np.tile(block[part], copies) for part in ("mean", "b", "d") if part in block},
        **{
            part: sparse.block_diag([sparse.csr_array(matrix)] * copies, "csr")
            for part, matrix in matrices.items()
        },
    )
    x = exact_draws(block, chains * copies).reshape(chains, -1)
    assert_reversible(x, after_one_step(key, le.gibbs(dist), x), copies)


def test_gibbs_steps_accepted_by_a_likelihood_ratio_keep_the_posterior(key):
    """A normal likelihood makes the posterior another constrained normal."""
    measured, variance = np.array([0.5, 0.05, 0.4, 0.05]), 0.02
    precision = np.linalg.inv(SHARES["cov"])
    cov = np.linalg.inv(precision + np.eye(4) / variance)
    mean = cov @ (precision @ SHARES["mean"] + measured / variance)
    x = exact_draws(SHARES | {"mean": mean, "cov": cov}, 20_000)
    init, step = le.gibbs(le.constrained_normal(**SHARES))

    def log_likelihood(x):
        return -((x - measured) ** 2).sum() / (2 * variance)

    def move(x, key):
        step_key, accept_key = jax.random.split(key)
        proposed = step(step_key, init(x))[0].position
        log_ratio = log_likelihood(proposed) - log_likelihood(x)
        return jnp.where(-jax.random.exponential(accept_key) < log_ratio, proposed, x), None

    def chain(x, key):
        return jax.lax.scan(move, x, jax.random.split(key, 30))[0]

    change = np.asarray(jax.jit(jax.vmap(chain))(x, jax.random.split(key, len(x)))) - x
    assert change.any(1).mean() > 0.5
    assert_mean(change[:, None], 0)
