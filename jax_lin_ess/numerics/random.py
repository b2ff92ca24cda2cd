"""Counter-based random numbers: one value for each chain, step and position.

The generator is JAX's own, Threefry-2x32 (Salmon et al., 2011). `jax.random` runs its rounds as a
loop on CPUs; unrolled here, they fuse with what follows and run several times faster.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jax_lin_ess.numerics.fusion import stage
from jax_lin_ess.numerics.special import normal_quantile


class Keys(NamedTuple):
    """The PRNG keys of some steps of some chains: a chain's key, with the step as its counter."""

    chain: jax.Array  # (chains, 2) uint32
    step: jax.Array  # (steps,) uint32


def threefry(key: jax.Array, left: jax.Array, right: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Encrypt the counter `(left, right)` under `key[..., :2]`."""
    words = key[..., 0], key[..., 1], key[..., 0] ^ key[..., 1] ^ np.uint32(0x1BD11BDA)
    left, right = left + words[0], right + words[1]
    for group in range(1, 6):
        for bits in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            left = left + right
            right = ((right << bits) | (right >> (32 - bits))) ^ left
        left, right = left + words[group % 3], right + words[(group + 1) % 3] + group
    return left, right


def chain_keys(key: jax.Array, num_chains: int, purpose: int | jax.Array = 0) -> jax.Array:
    """One key a chain. It depends on the chain's index, not on how many chains there are."""
    typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    words = (jax.random.key_data(key) if typed else key).reshape(-1, 2)
    index = jnp.arange(num_chains, dtype=jnp.uint32)
    pair = index, jnp.full_like(index, 0x9E3779B9) + purpose
    for word in words:
        pair = threefry(word, *pair)
    return jnp.stack(pair, -1)


def unit_interval(high: jax.Array, low: jax.Array, dtype: DTypeLike) -> jax.Array:
    """Random bits as midpoints of a grid on (0, 1), so that `1 - u` is exact and never 0."""
    if dtype == jnp.float32:
        return ((high >> 9).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-23
    high, low = ((word >> 6).astype(jnp.int32).astype(dtype) for word in (high, low))
    return (high + (low + 0.5) * 2.0**-26) * 2.0**-26


def uniform(
    keys: Keys, size: int, dtype: DTypeLike, offset: int = 0, chains_last: bool = False
) -> jax.Array:
    """Uniforms of shape `(steps, chains, size)`, from positions `offset` onward of each key."""
    position, chain = jnp.arange(offset, offset + size, dtype=jnp.uint32), keys.chain
    if chains_last:
        position, chain = position[None, :, None], chain[None, None]
    else:
        position, chain = position[None, None], chain[None, :, None]
    return unit_interval(*threefry(chain, keys.step[:, None, None], position), dtype)


def normal(
    keys: Keys, size: int, dtype: DTypeLike, offset: int = 0, chains_last: bool = False
) -> jax.Array:
    return normal_quantile(stage(uniform(keys, size, dtype, offset, chains_last)))
