"""The effective sample size, from sums over short stretches of each chain.

Their autocovariances are added up as far as Geyer's (1992) rule trusts them, so the stretches need
not be long beside the autocorrelation time, and no draw need be kept.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.chains.plan import Block
from jax_lin_ess.numerics.arrays import Array, namespace

STRETCHES = 1024
"""Of all chains together. The least size over many variables is biased by the noise in each."""

MOST_WATCHED = 4096
"""Of more variables, only so many are watched, at even intervals."""


def watched(array: Array) -> Array:
    return array[..., :: -(-array.shape[-1] // MOST_WATCHED)]


def stretch_count(num_chains: int) -> int:
    return 2 * max(STRETCHES // (2 * num_chains), 1)


def _length(num_draws: int, count: int) -> int:
    return -(-num_draws // count)


def stretch_of(block: Block, keep: int, num_draws: int, count: int) -> Array:
    """For each of a block's draws; `count` for a place that it does not use."""
    xp = namespace(block.first)
    index = xp.arange(keep, dtype=np.int32)
    return xp.where(index < block.size, (block.first + index) // _length(num_draws, count), count)


class Trace(NamedTuple):
    sums: Array  # (stretches, chains, watched variables)

    def add(self, offsets: jax.Array, stretch: jax.Array) -> "Trace":
        return Trace(jnp.asarray(self.sums).at[stretch].add(watched(offsets), mode="drop"))

    def least_size(self, num_draws: int, variances: Array) -> Array:
        xp, (count, chains, _) = namespace(self.sums), self.sums.shape
        length, total = _length(num_draws, count), float(chains * num_draws)
        sizes = np.clip(num_draws - length * np.arange(count), 0, length).astype(variances.dtype)
        centred = self.sums - sizes[:, None, None] * (self.sums.sum((0, 1)) / total)
        power = (abs(xp.fft.rfft(centred, 2 * count, 0)) ** 2).sum(1)
        lagged = xp.fft.irfft(power, 2 * count, 0)[:count] / total
        pairs = lagged[::2] + lagged[1::2]
        # The first pair always counts, and no later one for more than those before it.
        falling = jax.lax.cummin(pairs) if xp is jnp else np.minimum.accumulate(pairs)
        spread = 2 * (pairs[0] + falling[1:].clip(0).sum(0)) - lagged[0]
        variances = watched(variances)
        times = xp.where(variances > 0, spread / xp.where(variances > 0, variances, 1), 0)
        least = 1 / max(float(np.log10(total)), 1)  # as in Stan and ArviZ
        return total / xp.where(variances.any(), times.max().clip(least), 1)
