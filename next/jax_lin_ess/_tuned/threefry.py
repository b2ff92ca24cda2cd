"""Threefry-2x32, the generator behind `jax.random` (Salmon, Moraes, Dror and Shaw, 2011).

On a CPU, JAX runs the rounds of this cipher as a loop. Written out, they fuse into one kernel with
the formula that uses the random numbers. With JAX's loop, draws take up to 1.26 times as long.
"""

import jax
import numpy as np
from jax.typing import DTypeLike

from jax_lin_ess._tuned.polynomials import Array

KEY_PARITY = np.uint32(0x1BD11BDA)
ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
"""The constants of the cipher. Groups of four rounds take the two lists of rotations in turn."""


def _encrypt(key: Array, first: Array, second: Array) -> tuple[Array, Array]:
    words = key[0], key[1], key[0] ^ key[1] ^ KEY_PARITY
    left, right = words[0] + first.astype(np.uint32), words[1] + second.astype(np.uint32)
    for group in range(1, 6):
        for bits in ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = ((right << bits) | (right >> (32 - bits))) ^ left
        left = left + words[group % 3]
        right = right + words[(group + 1) % 3] + group
    return left, right


_encrypt_in_jax = jax.jit(_encrypt)


def threefry(key: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """Encrypt the counter `(first, second)` under `key`, which has two words on its first axis.

    All words are unsigned 32-bit integers, and broadcast against each other.
    """
    is_numpy = not any(isinstance(part, jax.Array) for part in (key, first, second))
    return (_encrypt if is_numpy else _encrypt_in_jax)(key, first, second)


def to_uniform(high: Array, low: Array, dtype: DTypeLike) -> Array:
    """Turn two random words into a uniform number that is never 0 or 1.

    The result is the midpoint of one of 2^23 equal cells in float32, or of 2^52 in float64.
    """

    def leading_bits(word: Array, count: int) -> Array:
        return (word >> (32 - count)).astype(np.int32).astype(dtype)

    if np.dtype(dtype) == np.float32:
        return (leading_bits(high, 23) + 0.5) * 2.0**-23
    return (leading_bits(high, 26) + (leading_bits(low, 26) + 0.5) * 2.0**-26) * 2.0**-26
