"""Sums over batches of draws, whose spread gives the standard error of a mean.

With 32 chains or more, a batch is a group of whole chains. With fewer, each chain is cut into
stretches. If those are not long beside the autocorrelation time, the error is understated.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.formulas.loops import vary_together
from jax_lin_ess.formulas.mixing import stretch_length
from jax_lin_ess.mcmc.driver import Block
from jax_lin_ess.mcmc.plan import Plan

NUM_BATCHES = 32

Total: TypeAlias = Callable[[list[jax.Array], jax.Array], list[jax.Array]]
"""From stacks of values and a weight for each draw, to the weighted sums of a statistic."""


class Batching(NamedTuple):
    """Chain `c` is in group `c % num_groups`."""

    num_chains: int
    num_draws: int

    @staticmethod
    def of(plan: Plan) -> "Batching":
        return Batching(plan.num_chains, plan.num_draws)

    @property
    def total_draws(self) -> float:
        return float(self.num_chains * self.num_draws)

    @property
    def bessel(self) -> float:
        """Bessel's correction of a sample covariance, `N / (N - 1)`."""
        return self.total_draws / max(self.total_draws - 1, 1)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of stretches and of groups. A stretch has `ceil(num_draws / stretches)`
        draws."""
        num_groups = min(self.num_chains, NUM_BATCHES)
        length = stretch_length(self.num_draws, -(-NUM_BATCHES // num_groups))
        return -(-self.num_draws // length), num_groups

    def sizes(self) -> np.ndarray:
        """The number of draws in each batch."""
        num_stretches, num_groups = self.shape
        length = stretch_length(self.num_draws, num_stretches)
        draws = np.minimum(self.num_draws - length * np.arange(num_stretches), length)
        return np.outer(draws, np.bincount(np.arange(self.num_chains) % num_groups))

    def add(
        self, total: Total, sums: list[jax.Array], values: list[jax.Array], block: Block
    ) -> list[jax.Array]:
        """Add a block to the `sums`, which have the leading axes `shape`."""
        (num_stretches, num_groups), size = self.shape, len(block.offsets)
        length = stretch_length(self.num_draws, num_stretches)

        def by_group(array: jax.Array, mode: str) -> jax.Array:
            """From `(size * chains, ...)` to `(groups, draws of a group, ...)`."""
            shape = array.shape[1:]
            spare = [(0, 0), (0, -self.num_chains % num_groups)] + [(0, 0)] * len(shape)
            array = jnp.pad(array.reshape(size, self.num_chains, *shape), spare, mode)
            return array.reshape(size * array.shape[1] // num_groups, num_groups, *shape).swapaxes(
                0, 1
            )

        grouped = [by_group(value, "edge") for value in values]
        place = jnp.arange(size, dtype=np.int32)

        def add_stretch(stretch: jax.Array, sums: list[jax.Array]) -> list[jax.Array]:
            belongs = (place < block.num_draws) & ((block.first_draw + place) // length == stretch)
            weights = jnp.repeat(belongs, self.num_chains).astype(block.offsets.dtype)
            parts = jax.vmap(total)(grouped, by_group(weights, "constant"))
            return [old.at[stretch].add(part) for old, part in zip(sums, parts, strict=True)]

        first, last = block.first_draw // length, (block.first_draw + block.num_draws - 1) // length
        return jax.lax.fori_loop(first, last + 1, add_stretch, vary_together((sums, values))[0])

    def standard_error(self, sums: jax.Array) -> jax.Array:
        """Of the mean of all draws, from the spread of the batches' means. One batch gives NaN.

        A batch of `n_b` draws has a mean of variance `s^2 / n_b`, where `s^2` allows for the
        autocorrelation. It is estimated by `sum of n_b (mean_b - mean)^2`, over one less than the
        number of batches.
        """
        sums = jax.lax.collapse(sums, 0, 2)
        sizes = self.sizes().reshape(-1, *[1] * (sums.ndim - 1)).astype(sums.real.dtype)
        deviations = abs(sums / sizes - sums.sum(0) / self.total_draws)
        largest = deviations.max(0)  # dividing by it keeps the squares within float32's range
        squares = sizes * (deviations / jnp.where(largest > 0, largest, 1)) ** 2
        return largest * jnp.sqrt(squares.sum(0) / (len(sums) - 1) / self.total_draws)
