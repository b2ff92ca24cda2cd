"""Linear algebra, the barrier method, sequential draws and the callback, each on its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scipy import optimize

from jax_lin_ess._numerics import linalg
from jax_lin_ess._numerics.arrays import own_arithmetic
from jax_lin_ess._numerics.barrier import NewtonStep, first_iterate, minimise_barrier
from jax_lin_ess._numerics.callback import call_host, packed
from jax_lin_ess._numerics.sequential import in_sequence
from jax_lin_ess._numerics.tasks import Tasks, run_tasks

RNG = np.random.default_rng(0)
ROWS, OFFSETS = RNG.normal(size=(9, 4)), RNG.normal(size=9)
OFFSETS = abs(OFFSETS) - ROWS @ np.full(4, 3.0)  # the origin is outside


def centre(G, k):
    def newton(state, pull):
        curvature = np.eye(G.shape[1]) + G.T * (state.dual / state.slack) @ G
        step = np.linalg.solve(curvature, pull @ G - state.point)
        return NewtonStep(G @ step, abs(step).max(), lambda share: state.point + share * step)

    first = first_iterate(np.zeros(G.shape[1]), k, np.maximum(abs(k), 1))
    return minimise_barrier(newton, first, 1e-9, 1e-12)


def test_the_barrier_method_reaches_the_minimum_from_outside():
    found = centre(ROWS, OFFSETS)
    slack = ROWS @ found.point + OFFSETS
    assert OFFSETS.min() < 0 < slack.min() and found.error <= 1e-9
    np.testing.assert_allclose(found.point, ROWS.T @ (1 / slack), rtol=1e-7)


def test_the_barrier_method_does_not_claim_to_arrive_without_an_interior():
    G, k = np.array([[1.0], [-1.0]]), np.array([-1.0, 0.5])
    assert optimize.linprog([0], -G, k, bounds=(None, None)).status == 2
    assert centre(G, k).error > 1


def test_pivots_are_lapacks_on_both_backends_and_in_a_batch():
    truth = scipy.linalg.qr(ROWS.T, pivoting=True)[2][:4]
    np.testing.assert_array_equal(linalg.pivot_order(ROWS), truth)
    np.testing.assert_array_equal(linalg.pivot_order(np.stack([ROWS, -ROWS])), [truth, truth])
    np.testing.assert_array_equal(jax.jit(linalg.pivot_order)(ROWS), truth)


@pytest.mark.parametrize("shape", [(5, 5), (150, 150), (3, 5, 5)])
def test_inverse_roots_whiten(shape):
    root = np.random.default_rng(1).normal(size=shape)
    matrix = root @ root.mT + np.eye(shape[-1])
    found = linalg.inverse_root(matrix)
    np.testing.assert_allclose(found, np.linalg.inv(np.linalg.cholesky(matrix)), atol=1e-10)
    with np.errstate(invalid="ignore"):
        assert np.isnan(linalg.inverse_root(-matrix)).any((-2, -1)).all()


@pytest.mark.parametrize("n", [3, 37])
@pytest.mark.parametrize("backend", [np, jnp], ids=["numpy", "jax"])
def test_linear_draws_in_sequence_solve_a_triangular_system(n, backend):
    rng = np.random.default_rng(n)
    matrix, noise = rng.normal(size=(n, n)) / n, rng.normal(size=(n, 2))

    def draw(total, level, own):
        return total + level + own, level + own, level

    truth = np.linalg.solve(np.eye(n) - np.tril(matrix, -1), noise)
    first = backend.zeros(2), backend.zeros((n, 2))
    for writes, reverse in ((None, False), (np.eye(n), False), (np.eye(n)[::-1], True)):
        order = slice(None, None, -1 if reverse else 1)
        reads, writes, inputs = jax.tree.map(backend.asarray, (matrix[order], writes, noise[order]))
        total, sums, x, levels = own_arithmetic(in_sequence)(
            draw, reads, writes, first, inputs, reverse
        )
        np.testing.assert_allclose([sums, x[order], levels[order] + noise], [truth] * 3, atol=1e-12)
        np.testing.assert_allclose(total, truth.sum(0), atol=1e-12)


def test_the_callback_is_called_once_for_a_batch_and_keeps_float64_constants(dtype):
    calls, fine = [], np.array([1 + 2.0**-40])

    def on_host(arguments):
        calls.append(len(arguments[0]))
        return arguments[0] * (arguments[1] - 1) * 2.0**40

    def run(x):
        return call_host(on_host, packed((x, fine), x.dtype), np.zeros(1), x.dtype)

    x = jnp.arange(6.0).reshape(2, 3, 1)
    np.testing.assert_array_equal(jax.jit(jax.vmap(jax.vmap(run)))(x), x)
    assert calls == [6]


def _wave(member, part):
    return jnp.stack([jnp.sin(member @ member + part.astype(member.dtype)), member[0]])


@pytest.mark.parametrize("together", [1, 2])
def test_tasks_in_chunks_have_the_derivatives_of_all_at_once(together):
    rng = np.random.default_rng(0)
    members, wanted = rng.normal(size=(2, 3, 2)), rng.random((3, 4)) < 0.6

    def in_chunks(members):
        return (run_tasks(Tasks(_wave, 2, 4, together), members, wanted)[..., 0] ** 3).sum()

    def at_once(members):
        return (
            jnp.where(wanted, jnp.sin((members**2).sum(1)[:, None] + np.arange(4.0)[None]), 0) ** 3
        ).sum()

    for order in (lambda f: f, jax.grad, jax.hessian, lambda f: jax.jacrev(jax.grad(f))):
        found, truth = (jax.jit(jax.vmap(order(f)))(members) for f in (in_chunks, at_once))
        np.testing.assert_allclose(found, truth, atol=1e-10)
