"""Draw variables one after another, each from a law that is linear in the earlier ones."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, namespace, row, shared, take
from jax_lin_ess._numerics.loops import scan

S = TypeVar("S")
X = TypeVar("X")

LEAST_BLOCK = 16
"""Variables are drawn in blocks of this many or more. One matrix product follows each."""


def block_shape(n: int) -> tuple[int, int]:
    count = max(-(-n // max(LEAST_BLOCK, int(2 * n**0.5))), 1)
    return count, -(-n // count)


def in_sequence(
    draw: Callable[[S, Array, X], tuple[S, Array]],
    matrix: Array,
    state: S,
    inputs: X,
    points: int,
) -> tuple[S, Array]:
    """`state, x[j] = draw(state, matrix[j, :j] @ x[:j], inputs[j])`, for `x` of `(n, points)`.

    The sums are carried forward, and not `x`: a reverse derivative would keep a copy of that for
    every step.
    """
    n = len(matrix)
    if namespace(matrix) is np:
        drawn = np.empty((n, points), matrix.dtype)
        for j in range(n):
            state, drawn[j] = draw(state, matrix[j, :j] @ drawn[:j], take(inputs, j))
        return state, shared(drawn)
    blocks, size = block_shape(n)
    spare, index = blocks * size - n, shared(np.arange(size, dtype=np.int32))

    def in_blocks(array: Array) -> Array:
        array = jnp.pad(array, [(0, spare)] + [(0, 0)] * (array.ndim - 1), "edge")
        return array.reshape(blocks, size, *array.shape[1:])

    def step(
        carry: tuple[S, Array], given: tuple[Array, Array, Array, X]
    ) -> tuple[tuple[S, Array], Array]:
        (state, levels), (i, real, column, own) = carry, given
        new, x = draw(state, row(levels, i), own)
        if spare:
            new = jax.tree.map(lambda a, b: jnp.where(real, a, b), new, state)
        return (new, levels + column[:, None] * x), x

    def block(
        carry: tuple[S, Array], given: tuple[Array, Array, Array, X]
    ) -> tuple[tuple[S, Array], Array]:
        (state, levels), (b, real, columns, own) = carry, given
        within = jax.lax.dynamic_index_in_dim(columns, b, 1, False)
        (state, _), x = scan(step, (state, row(levels, b)), (index, real, within, own))
        return (state, levels + jnp.einsum("ibj,ip->bjp", columns, x)), x

    columns = jnp.pad(jnp.tril(matrix, -1).T, (0, spare)).reshape(blocks, size, blocks, size)
    real = (np.arange(blocks * size) < n).reshape(blocks, size)
    given = (
        shared(np.arange(blocks, dtype=np.int32)),
        shared(real),
        columns,
        jax.tree.map(in_blocks, inputs),
    )
    first = state, jnp.zeros((blocks, size, points), matrix.dtype)
    (state, _), x = block(first, take(given, 0)) if blocks == 1 else scan(block, first, given)
    return state, x.reshape(-1, points)[:n]
