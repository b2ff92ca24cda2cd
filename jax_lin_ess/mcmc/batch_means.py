"""Averages summed as the draws pass, in batches whose spread gives the standard error."""

import abc
import functools
import typing
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, namespace, own_arithmetic, reciprocal, shared
from jax_lin_ess.mcmc.plan import Block

BATCHES = 32
"""About this many batch means give a standard error that is itself good to an eighth."""

R = TypeVar("R")


class Setting(NamedTuple):
    """The arrays that a statistic needs beside the draws. Only `constants` have a derivative."""

    constants: list[jax.Array]
    reference: jax.Array
    bounds: tuple[jax.Array, jax.Array]


class Batches(NamedTuple):
    """Sums over batches of draws, `(stretches of time, groups of chains, ...)`.

    Separate chains are independent, so time is cut up only when there are few of them.
    """

    totals: list[Array]
    counts: Array
    baselines: list[Array]  # subtracted before summing, so that float32 keeps its digits

    def means(self) -> list[Array]:
        return [total.sum((0, 1)) / self.counts.sum().astype(total.dtype) for total in self.totals]

    def standard_error(self, totals: Array) -> Array:
        """Of the pooled mean of `totals`, taking the batches as independent."""
        xp, count = namespace(totals), self.counts.sum()
        shares = (self.counts / count).reshape(self.counts.shape + (1,) * (totals.ndim - 2))
        residuals = abs(totals - shares.astype(totals.dtype) * totals.sum((0, 1), keepdims=True))
        freedom = (1 - (shares**2).sum()).astype(residuals.dtype)
        most = residuals.max((0, 1), keepdims=True)  # squares might not fit in float32
        root = xp.sqrt(((residuals * reciprocal(most)) ** 2).sum((0, 1)) / freedom)
        return root * most[0, 0] / count.astype(residuals.dtype)


class Stretches(NamedTuple):
    """A block's draws in equal parts, and the stretch of the whole run that each part lies in."""

    rows: Array  # (parts, longest)
    valid: Array  # (parts, longest)
    membership: Array  # (stretches, parts)


def batch_shape(num_chains: int) -> tuple[int, int]:
    return -(-BATCHES // num_chains), min(num_chains, BATCHES)


def cut(block: Block, keep: int, num_draws: int, parts: int) -> Stretches:
    xp = namespace(block.first)
    edges = xp.arange(parts + 1, dtype=np.int32) * block.size // parts
    rows = edges[:-1, None] + xp.arange(-(-keep // parts), dtype=np.int32)[None]
    middle = (block.first + (edges[:-1] + edges[1:]) // 2).astype(np.float32) + 0.5
    stretch = xp.minimum((middle * (parts / num_draws)).astype(np.int32), parts - 1)
    # Spare places repeat a real draw, since the statistic may be undefined anywhere else.
    return Stretches(
        xp.minimum(rows, block.size - 1),
        rows < edges[1:, None],
        stretch == xp.arange(parts)[:, None],
    )


class Statistic(abc.ABC):
    """Arrays to average over the draws.

    It owns every compiled program that depends on it, so that they are freed when it is.
    """

    pure = True
    """Whether it has no effects, such as printing."""

    def __init__(self) -> None:
        self._programs: dict[Callable[..., object], Callable[..., object]] = {}

    @abc.abstractmethod
    def shapes(self, reference: jax.Array) -> list[jax.ShapeDtypeStruct]: ...

    @abc.abstractmethod
    def baselines(self, setting: Setting) -> list[jax.Array]:
        """Typical values."""

    @abc.abstractmethod
    def total(self, setting: Setting, offsets: jax.Array, weights: jax.Array) -> list[jax.Array]:
        """The weighted sums over draws, given as offsets from the reference point, less the
        baselines."""

    def compiled(
        self, function: Callable[..., R], static_argnums: Sequence[int] = ()
    ) -> Callable[..., R]:
        """`function` under `jit`, with this statistic as its first argument."""
        if function not in self._programs:
            bound = own_arithmetic(functools.partial(function, self))
            bound.__name__ = function.__name__
            self._programs[function] = jax.jit(bound, static_argnums=static_argnums)
        return typing.cast(Callable[..., R], self._programs[function])

    def no_batches(self, num_chains: int, reference: jax.Array) -> Batches:
        batches, shapes = batch_shape(num_chains), self.shapes(reference)
        return Batches(
            totals=[shared(np.zeros(batches + like.shape, like.dtype)) for like in shapes],
            counts=shared(np.zeros(batches, reference.dtype)),
            baselines=[shared(np.zeros(like.shape, like.dtype)) for like in shapes],
        )

    def add(
        self, batches: Batches, setting: Setting, offsets: jax.Array, parts: Stretches
    ) -> Batches:
        """Add a block's `offsets`, `(keep, chains, n)`."""
        (stretches, groups), chains = batches.counts.shape, offsets.shape[1]

        def in_batches(array: jax.Array, mode: str) -> jax.Array:
            """From `(stretches, rows, chains, ...)` to `(stretches, draws, groups, ...)`."""
            if spare := -chains % groups:
                array = jnp.pad(array, [(0, 0), (0, 0), (0, spare), (0, 0)][: array.ndim], mode)
            return array.reshape(stretches, -1, groups, *array.shape[3:])

        weights = jnp.broadcast_to(parts.valid[..., None], (*parts.valid.shape, chains))
        weights = in_batches(weights.astype(offsets.dtype), "constant")
        points = in_batches(jnp.take(offsets, parts.rows, 0, mode="clip"), "edge")
        totals = jax.vmap(jax.vmap(functools.partial(self.total, setting), 1))(points, weights)

        def added(old: jax.Array, new: jax.Array) -> jax.Array:
            return old + (new if stretches == 1 else jnp.tensordot(parts.membership, new, 1))

        totals = jax.tree.map(added, batches.totals, totals)
        return Batches(totals, added(batches.counts, weights.sum(1)), self.baselines(setting))
