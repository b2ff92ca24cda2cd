"""What is kept of the draws as they pass: the draws, running sums, and mixing diagnostics."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.kernels.choice import KERNELS
from jax_lin_ess.problem.errors import MixingWarning

Total = Callable[[Any, jax.Array, jax.Array], Any]
"""`(parameters, offsets, weights) -> pytree`: a weighted sum over draws, each less the anchor."""

BATCHES = 32
"""About this many batch means give a standard error."""

FEWEST_TO_JUDGE = 20


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class SampleInfo:
    """How a run went. A pytree, so it can be returned from `jit` and `vmap`.

    Attributes:
        r_hat: The worst split R-hat over the variables; NaN with fewer than four draws a chain.
        moved: The share of steps, after warm-up, that moved their chain.
    """

    r_hat: jax.Array
    moved: jax.Array
    _kernel: jax.Array

    @property
    def method(self) -> Any:
        """The kernel's name, or a nested list of names for a batch. Read it outside `jit`."""
        return np.array([kernel.name for kernel in KERNELS])[np.asarray(self._kernel)].tolist()

    def __repr__(self) -> str:
        method = self.method if type(self._kernel) is type(jnp.empty(0)) else "<traced>"
        return f"SampleInfo(method={method!r}, r_hat={self.r_hat}, moved={self.moved})"


def store(draws: jax.Array, block: jax.Array, first: jax.Array, valid: jax.Array) -> jax.Array:
    """Write the `valid` ones of `block`, `(keep, chains, n)`, into `draws` from index `first`."""
    keep, count = len(block), draws.shape[1]
    at = jnp.clip(first, 0, count - keep)
    if count % keep:  # the last block hangs over the end
        block, valid = jnp.roll(block, first - at, 0), jnp.roll(valid, first - at)
        old = jax.lax.dynamic_slice_in_dim(draws, at, keep, 1).swapaxes(0, 1)
        block = jnp.where(valid[:, None, None], block, old)
    return jax.lax.dynamic_update_slice_in_dim(draws, block.swapaxes(0, 1), at, 1)


class Halves(NamedTuple):
    """Sums over the first and the second half of each chain, each `(chains, n)`."""

    first: jax.Array
    first_squares: jax.Array
    second: jax.Array
    second_squares: jax.Array

    def add(self, offsets: jax.Array, index: jax.Array, count: int) -> "Halves":
        half = count // 2
        first, second = (
            jnp.where(((index >= low) & (index < low + half))[:, None, None], offsets, 0)
            for low in (0, count - half)
        )
        terms = first, first**2, second, second**2
        return Halves(*(total + term.sum(0) for total, term in zip(self, terms, strict=True)))

    def r_hat(self, count: int) -> jax.Array:
        half = count // 2
        if half < 2:
            return jnp.full((), jnp.nan, self.first.dtype)
        means = jnp.stack([self.first, self.second]) / half
        squares = jnp.stack([self.first_squares, self.second_squares]) / half
        within = jnp.maximum((squares - means**2).mean((0, 1)), 0) * half / (half - 1)
        between = means.var((0, 1), ddof=1)
        return jnp.sqrt(
            (half - 1) / half + jnp.where(between > 0, between / within, 1 / half).max()
        )


class Batches(NamedTuple):
    """Sums over batches of draws, `(groups of chains, stretches of time, ...)`.

    Separate chains are independent, so time is cut up only when there are few of them.
    """

    totals: Any
    counts: jax.Array

    def add(
        self, total: Total, parameters: Any, offsets: jax.Array, valid: jax.Array, at: jax.Array
    ) -> "Batches":
        (keep, chains, n), groups = offsets.shape, len(self.counts)
        spare = [(0, -chains % groups), (0, 0)]
        # Spare places repeat a real draw, since `total` may be undefined anywhere else.
        offsets = jnp.pad(offsets.swapaxes(0, 1), [*spare, (0, 0)], "edge").reshape(groups, -1, n)
        weights = jnp.broadcast_to(valid.astype(offsets.dtype), (chains, keep))
        weights = jnp.pad(weights, spare).reshape(groups, -1)
        new = Batches(jax.vmap(total, (None, 0, 0))(parameters, offsets, weights), weights.sum(1))
        return jax.tree.map(lambda old, term: old.at[:, at].add(term), self, new)


def warn_unless_mixed(info: SampleInfo, num_draws: int, thin: int, auto: bool) -> None:
    """R-hat squared exceeds one by the inverse of a half chain's effective size, plus noise."""
    if num_draws < FEWEST_TO_JUDGE or info.method == "independent":
        return
    r_hat, moved = float(info.r_hat), float(info.moved)
    if r_hat**2 > 1.1 + 40 / num_draws or moved * thin < 0.01:
        other = "" if auto else 'use method="auto", or '
        narrow = (
            " float32 may be too coarse: try float64." if info.r_hat.dtype == np.float32 else ""
        )
        warnings.warn(
            f'The chains of method "{info.method}" have not mixed (split R-hat {r_hat:.2f}, '
            f"{moved:.0%} of steps moved), so the draws may misrepresent the distribution. To mend "
            f"this, {other}raise `thin` or `num_draws`.{narrow if moved < 0.5 else ''}",
            MixingWarning,
            stacklevel=4,
        )
