"""Cut a large batch of factorisations on a CPU into small ones, also under `vmap`.

jaxlib 0.10 shares a large batch of factorisations among XLA's threads, and blocks one thread to
wait for the others. If as many such calls are under way as there are cores, none of them returns.
A single matrix of any size is safe. This file buys no speed. It prevents that hang.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax

Result = TypeVar("Result")

MOST_OPERATIONS = 200_000
"""jaxlib keeps a batch in the calling thread if it estimates no more operations than this."""


def in_small_batches(
    routine: Callable[[jax.Array], Result], cubes: int
) -> Callable[[jax.Array], Result]:
    """Wrap a `routine` for which jaxlib estimates at most `cubes * n^3` operations at size `n`.

    The result computes the same, but has no reverse-mode derivative.
    """

    @jax.custom_batching.custom_vmap
    def wrapped(matrices: jax.Array) -> Result:
        *batch, rows, columns = matrices.shape
        batch_size = MOST_OPERATIONS // max(cubes * rows * columns * max(rows, columns), 1)
        if math.prod(batch) <= max(batch_size, 1):
            return routine(matrices)

        def in_turn(matrices: jax.Array) -> Result:
            flat = matrices.reshape(-1, rows, columns)
            results = jax.lax.map(routine, flat, batch_size=max(batch_size, 1))
            return jax.tree.map(lambda leaf: leaf.reshape(*batch, *leaf.shape[1:]), results)

        return jax.lax.platform_dependent(matrices, cpu=in_turn, default=routine)

    @wrapped.def_vmap
    def with_another_axis(_: int, __: list[bool], matrices: jax.Array) -> tuple[Result, Result]:
        results = wrapped(matrices)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped
