"""Combine a value over the batch of an enclosing `vmap`; without one, these do nothing.

Control flow on a batched value runs every branch and masks every step. On these it does not.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp


def _over_batch(combine: Callable[[jax.Array, int], jax.Array]) -> Callable[[jax.Array], jax.Array]:
    function = jax.custom_batching.custom_vmap(lambda value: value)
    function.def_vmap(lambda size, batched, value: (function(combine(value, 0)), False))
    return function


sum_over_batch = _over_batch(jnp.sum)
max_over_batch = _over_batch(lambda value, axis: jnp.max(value, axis, initial=0))
