import jax
import numpy as np
import pytest

from jax_lin_ess._numerics.fusion import index_of_least


@pytest.mark.parametrize("count", [1, 24, 25, 100])
def test_the_least_is_found_at_every_place(count):
    values = np.random.default_rng(0).uniform(1, 2, (count, count)) - np.eye(count)
    values[values > 1.7] = np.inf
    np.testing.assert_array_equal(jax.jit(jax.vmap(index_of_least))(values), np.arange(count))
