import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jax_lin_ess.probability.lattice import mean_over_batches


@pytest.mark.parametrize("empty", [0, 2, None])
def test_batches_in_turn_have_the_derivatives_of_their_whole_mean(dtype, empty):
    points = jnp.asarray(np.random.default_rng(0).normal(size=(4, 6)), dtype)

    def log_weights(t, index):
        values = jnp.sin(t[0] * points[index]) + t[1] ** 2 * points[index] - 40
        return values if empty is None else jnp.where(index == empty, -np.inf, values)

    def in_turn(t):
        return mean_over_batches(lambda i: log_weights(t, i), jnp.arange(4), 8).log_value

    def at_once(t):
        return jax.nn.logsumexp(jnp.stack([log_weights(t, i) for i in range(4)]), b=1 / 24)

    t = jnp.array([0.7, 1.3], dtype)
    for order in (lambda f: f, jax.grad, jax.hessian, lambda f: jax.jacrev(jax.grad(f))):
        found, truth = (jax.jit(order(f))(t) for f in (in_turn, at_once))
        np.testing.assert_allclose(found, truth, rtol=2000 * jnp.finfo(dtype).eps)
