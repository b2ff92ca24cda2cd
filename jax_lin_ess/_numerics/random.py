"""Counter-based random numbers: one value for each chain, step and position.

The generator is JAX's own, Threefry-2x32 (Salmon et al., 2011). JAX runs its rounds as a loop on
CPUs, which costs the kernels a seventh to a quarter of their speed. Unrolled here, they fuse with
what follows. They also run in NumPy, so that starting a few chains compiles nothing.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jax_lin_ess._numerics.arrays import Array, namespace
from jax_lin_ess._numerics.fusion import stage
from jax_lin_ess._numerics.special import normal_quantile
from jax_lin_ess._numerics.tracing import or_numpy

PILOT_EDGE = 1e-6
"""A pilot's uniforms keep this far from 0 and 1, so that they stay inside in float32."""


class Keys(NamedTuple):
    """The PRNG keys of some steps of some chains: a chain's key, with the step as its counter."""

    chain: Array  # (chains, 2) uint32
    step: Array  # (steps,) uint32


class Stream(enum.IntEnum):
    """The uses of one key. Their random numbers are independent."""

    STEPS = 0
    WARMUP = 1
    STARTS = 2
    TRAJECTORIES = 3
    PROBES = 4
    SHIFTS = 5
    ANNEALING = 6
    PILOT = 7


def threefry(key: tuple[Array, Array], left: Array, right: Array) -> tuple[Array, Array]:
    """Encrypt the counter `(left, right)`. All four words broadcast."""
    words = *key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    left, right = left + words[0], right + words[1]
    for group in range(1, 6):
        for bits in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            left = left + right
            right = ((right << bits) | (right >> (32 - bits))) ^ left
        left, right = left + words[group % 3], right + words[(group + 1) % 3] + group
    return left, right


jit_threefry = or_numpy(jax.jit(threefry))
"""As one equation, which a derivative rule need not look into."""


def raw_key(key: jax.Array) -> jax.Array:
    """The bits of a key of any generator."""
    return jax.random.key_data(key) if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else key


def chain_keys(words: Array, num_chains: int, stream: Stream) -> Array:
    """One key a chain, from `raw_key`. It depends on the chain's index, not on their number."""
    xp = namespace(words)
    left, right = xp.uint32(stream), xp.uint32(0x9E3779B9)
    for i in range(0, len(words), 2):
        left, right = threefry((words[i], words[min(i + 1, len(words) - 1)]), left, right)
    index = xp.arange(num_chains, dtype=np.uint32)
    return xp.stack([xp.broadcast_to(left, index.shape), right + index], -1)


def unit_interval(high: Array, low: Array, dtype: DTypeLike) -> Array:
    """Random bits as midpoints of a grid on (0, 1), so that `1 - u` is exact and never 0."""
    if dtype == jnp.float32:
        return ((high >> 9).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-23
    high, low = ((word >> 6).astype(jnp.int32).astype(dtype) for word in (high, low))
    return (high + (low + 0.5) * 2.0**-26) * 2.0**-26


def _uniform(chain: Array, step: Array, position: Array, dtype: DTypeLike) -> Array:
    return unit_interval(*threefry((chain[..., 0], chain[..., 1]), step, position), dtype)


def uniform_rows(keys: Keys, dtype: DTypeLike) -> Callable[[int], Array]:
    """From a position to its uniforms, of shape `(steps * chains,)`."""
    first, second = (jnp.tile(word, len(keys.step)) for word in keys.chain.T)
    step = jnp.repeat(keys.step, len(keys.chain))
    return lambda at: unit_interval(*threefry((first, second), step, jnp.uint32(at)), dtype)


def uniform(
    keys: Keys, size: int, dtype: DTypeLike, offset: int = 0, chains_last: bool = False
) -> Array:
    """Uniforms of shape `(steps, chains, size)`, from positions `offset` onward of each key."""
    chain = keys.chain
    position = namespace(chain).arange(offset, offset + size, dtype=np.uint32)
    if chains_last:
        position, chain = position[None, :, None], chain[None, None]
    else:
        position, chain = position[None, None], chain[None, :, None]
    return _uniform(chain, keys.step[:, None, None], position, dtype)


def normal(
    keys: Keys, size: int, dtype: DTypeLike, offset: int = 0, chains_last: bool = False
) -> Array:
    return normal_quantile(stage(uniform(keys, size, dtype, offset, chains_last)))


def pilot_uniforms(shape: tuple[int, int], like: Array) -> Array:
    """The same at every call, so that preparing a problem needs no key."""
    uniforms = np.random.default_rng(0).uniform(PILOT_EDGE, 1 - PILOT_EDGE, shape)
    return namespace(like).asarray(uniforms, like.dtype)
