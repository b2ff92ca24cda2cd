"""Random numbers that are a function of a chain's key, the number of the step, and a position.

So a chain's draws do not depend on how many other chains there are, on which device it runs, or on
how its steps are cut into blocks.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jax_lin_ess._tuned.fusion import stage
from jax_lin_ess._tuned.polynomials import normal_quantile
from jax_lin_ess._tuned.threefry import threefry, to_uniform

FIRST_WARM_UP_STEP = 2**31
FIRST_PILOT_STEP = 2**31 + 2**30
START_STEP = 2**32 - 1
"""The steps that give draws are numbered from zero. These numbers keep the others apart."""

FREE_PART = 2**31
PROBES = 2**31 + 2**30
"""The first positions for the numbers that a draw needs beyond those of its sampler."""


class Keys(NamedTuple):
    """Some steps of some chains."""

    chains: jax.Array  # (chains, 2) uint32, a key for each
    steps: jax.Array  # (steps,) uint32


def chain_keys(words: jax.Array, count: int, purpose: int = 0) -> jax.Array:
    """Turn the data of any JAX key into a key for each chain. Different purposes are independent.

    Threefry gives independent numbers for any two different keys, however alike they are. So the
    chain and the purpose are just added to the words, in steps that no two seeds are apart by.
    """
    words = jnp.pad(words, (0, 4 - len(words)))
    folded = words[:2] + np.uint32(0x85EBCA6A) * words[2:]  # some generators have four words
    numbers = jnp.stack([jnp.arange(1, count + 1), jnp.full(count, purpose)], 1).astype(np.uint32)
    return folded + np.uint32(0x9E3779B1) * numbers


def uniform_at(key: jax.Array, step: ArrayLike, position: ArrayLike, dtype: DTypeLike) -> jax.Array:
    """`key` has its two words on the first axis. All else broadcasts."""
    return to_uniform(*threefry(key, step, position), dtype)


def uniform(
    keys: Keys, size: int, dtype: DTypeLike, first: int = 0, chains_last: bool = False
) -> jax.Array:
    """The numbers at `size` positions from `first` on.

    The shape is `(steps, chains, size)`, or with `chains_last` `(steps, size, chains)`.
    """
    key, position = keys.chains.T, jnp.arange(size, dtype=np.uint32) + np.uint32(first)
    key, position = (key, position[:, None]) if chains_last else (key[..., None], position)
    return uniform_at(key, keys.steps[:, None, None], position, dtype)


def normal(
    keys: Keys, size: int, dtype: DTypeLike, first: int = 0, chains_last: bool = False
) -> jax.Array:
    """Standard normal numbers, laid out as in `uniform`."""
    return normal_quantile(stage(uniform(keys, size, dtype, first, chains_last)))
