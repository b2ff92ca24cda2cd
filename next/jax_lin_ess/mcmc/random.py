"""Random numbers that are a function of a chain's key, the number of the step, and an index.

So a chain's random numbers do not depend on how many other chains there are, on which device it
runs, or on how its steps are cut into blocks.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jax_lin_ess._tuned.fusion import AnyArray, stage
from jax_lin_ess._tuned.polynomials import normal_quantile
from jax_lin_ess._tuned.threefry import threefry, to_uniform
from jax_lin_ess.formulas.arrays import Array, namespace

FIRST_WARM_UP_STEP = 2**31
FIRST_TRIAL_STEP = 2**31 + 2**30
START_STEP = 2**32 - 1
"""A run numbers its steps from zero. These numbers keep apart the steps that the library adds."""

MOST_STEPS = FIRST_WARM_UP_STEP - 2**14
"""Of one chain, with room for a last block."""

FREE_PART = 2**31
PROBES = 2**31 + 2**30
"""The first indices of what a draw needs beyond its sampler: the normals of its free part, and the
signs with which `expectations/jumps.py` probes for jumps."""


class Keys(NamedTuple):
    """Some steps of some chains."""

    chains: jax.Array  # (chains, 2) uint32, a key for each
    steps: Array  # (steps,) uint32


def chain_keys(words: AnyArray, count: int, purpose: int = 0) -> AnyArray:
    """Turn the data of any JAX key into a key for each chain. Each `purpose` gives other keys:
    chains have 0, the trajectories of `expectations/pathwise.py` have 1, and integrals have 2.

    Threefry gives independent numbers for any two different keys, however alike they are. So the
    chain and the purpose are just added to the words, in strides of billions, so that
    nearby seeds do not meet.
    """
    xp = namespace(words)
    words = xp.pad(words, (0, 4 - len(words)))
    # Some generators have four words, in two equal halves. An even multiplier folds those one to
    # one.
    folded = words[:2] + np.uint32(0x85EBCA6A) * words[2:]
    numbers = xp.stack([xp.arange(1, count + 1), xp.full(count, purpose)], 1).astype(np.uint32)
    return folded + np.uint32(0x9E3779B1) * numbers


def uniform_at(key: AnyArray, step: Array, index: Array, dtype: DTypeLike) -> AnyArray:
    """`key` has its two words on the first axis. All else broadcasts."""
    high, low = threefry(key, step, index)
    return cast(AnyArray, to_uniform(high, low, dtype))


def uniform(
    keys: Keys, size: int, dtype: DTypeLike, first: int = 0, chains_last: bool = False
) -> jax.Array:
    """The numbers at `size` indices from `first` on.

    The shape is `(steps, chains, size)`, or with `chains_last` `(steps, size, chains)`.
    """
    key, index = keys.chains.T, jnp.arange(size, dtype=np.uint32) + np.uint32(first)
    key, index = (key, index[:, None]) if chains_last else (key[..., None], index)
    return uniform_at(key, keys.steps[:, None, None], index, dtype)


def normal(
    keys: Keys, size: int, dtype: DTypeLike, first: int = 0, chains_last: bool = False
) -> jax.Array:
    """Standard normal numbers, laid out as in `uniform`."""
    return jnp.asarray(normal_quantile(stage(uniform(keys, size, dtype, first, chains_last))))
