"""Draw variables one after another, each from a law that is linear in the earlier ones."""

import itertools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, namespace, put, row, select, shared, take
from jax_lin_ess._numerics.loops import scan

S = TypeVar("S")
X = TypeVar("X")
Y = TypeVar("Y")

LEAST_BLOCK = 16
"""Variables are drawn in blocks of this many or more. One matrix product follows each."""


def block_shape(n: int) -> tuple[int, int]:
    count = max(-(-n // max(LEAST_BLOCK, int(2 * n**0.5))), 1)
    return count, -(-n // count)


def whole_blocks(n: int) -> int:
    """The least number of steps, from `n` on, that `in_sequence` need not pad."""
    return next(k for k in itertools.count(n) if math.prod(block_shape(k)) == k)


def in_sequence(
    draw: Callable[[S, Array, X], tuple[S, Array, Y]],
    reads: Array,
    writes: Array | None,
    first: tuple[S, Array | int],
    inputs: X,
    reverse: bool = False,
) -> tuple[S, Array, Array, Y]:
    """`state, x[j], kept[j] = draw(state, reads[j] @ sums, inputs[j])`, and then
    `sums += outer(writes[j], x[j])`. Returns `state, sums, x, kept`, from the `first` of the two.

    `sums` has a column for each point. To start from zero, give just their number. That is a must
    without `writes`, which is then the identity.
    """
    (state, start), n, xp = first, len(reads), namespace(reads)
    from_zero = isinstance(start, int)
    sums = xp.zeros((reads.shape[1], start), reads.dtype) if isinstance(start, int) else start
    if xp is np:
        sums, outputs, order = sums.copy(), [], slice(None, None, -1 if reverse else 1)
        for j in range(n)[order]:
            state, x, kept = draw(state, reads[j] @ sums, take(inputs, j))
            at = np.array([j]) if writes is None else np.flatnonzero(writes[j])
            put(sums, at, sums[at] + (x if writes is None else writes[j, at, None] * x))
            outputs.append((x, kept))
        x, kept = jax.tree.map(lambda *a: np.stack(a), *outputs[order])
        return state, sums, x, kept
    (blocks, size), length = block_shape(n), len(sums)
    spare, index = blocks * size - n, shared(np.arange(size, dtype=np.int32))
    if writes is None and spare:
        reads, sums = jnp.pad(reads, ((0, 0), (0, spare))), jnp.pad(sums, ((0, spare), (0, 0)))

    def in_blocks(array: Array) -> Array:
        if spare:
            array = jnp.pad(array, [(0, spare)] + [(0, 0)] * (array.ndim - 1), "edge")
        return array.reshape(blocks, size, *array.shape[1:]) if blocks > 1 else array

    def step(
        carry: tuple[S, Array], given: tuple[Array, Array, Array, X]
    ) -> tuple[tuple[S, Array], tuple[Array, Y]]:
        (state, levels), (i, real, column, own) = carry, given
        new, x, kept = draw(state, row(levels, i), own)
        if spare:
            new, x = select(real, (new, x), (state, 0 * x))
        return (new, levels + column[:, None] * x), (x, kept)

    def block(
        carry: tuple[S, Array], given: tuple[Array, Array, Array, Array | None, X]
    ) -> tuple[tuple[S, Array], tuple[Array, Y]]:
        (state, sums), (place, real, read, written, own) = carry, given
        # A level is read before its own step adds to it, so these need no mask.
        columns = (
            jax.lax.dynamic_slice_in_dim(read, place, size, 1).T
            if written is None
            else written @ read.T
        )
        each: tuple[Array, Array, Array, X] = index, real, columns, own
        alone = from_zero and blocks == 1
        levels = jnp.zeros((size, sums.shape[1]), sums.dtype) if alone else read @ sums
        last, found = scan(step, (state, levels), each, reverse)
        state, (x, kept) = last[0], found
        sums = (
            jax.lax.dynamic_update_slice_in_dim(sums, x, place, 0)
            if written is None
            else sums + written.T @ x
        )
        return (state, sums), (x, kept)

    starts = shared(np.arange(0, blocks * size, size, dtype=np.int32))
    real = shared((np.arange(blocks * size) < n).reshape(blocks, size))
    reads, writes, inputs = jax.tree.map(in_blocks, (reads, writes, inputs))
    if blocks == 1:
        (state, sums), (x, kept) = block((state, sums), (starts[0], real[0], reads, writes, inputs))
        return state, sums, x, kept
    given: tuple[Array, Array, Array, Array | None, X] = starts, real, reads, writes, inputs
    (state, sums), stacked = scan(block, (state, sums), given, reverse)
    x, kept = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:n], stacked)
    return state, sums[:length], x, kept
