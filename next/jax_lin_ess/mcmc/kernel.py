"""What a sampler provides to the driver."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.formulas.arrays import Array, select
from jax_lin_ess.formulas.fit import Fit
from jax_lin_ess.formulas.frame import Frame
from jax_lin_ess.formulas.tilting import Tilt
from jax_lin_ess.mcmc.random import Keys
from jax_lin_ess.prepare.prepared import Prepared

Carry = TypeVar("Carry")
Noise = TypeVar("Noise")


class Target(NamedTuple):
    """All that a sampler knows of the distribution."""

    frame: Frame  # in whose coordinates the sampler keeps its positions
    fit: Fit | None
    tilt: Tilt | None  # only for rejection

    def without_variables(self) -> "Target":
        """With an empty `point` and `basis` in each frame. No sampler reads those, and without them
        one compiled sampler serves any number of variables."""

        def strip(frame: Frame) -> Frame:
            empty = np.zeros((0, len(frame.gradient)), frame.gradient.dtype)
            return dataclasses.replace(frame, point=empty[:, :0].ravel(), basis=empty)

        fit = self.fit and self.fit._replace(
            whitened=strip(self.fit.whitened), edges=strip(self.fit.edges)
        )
        return Target(strip(self.frame), fit, self.tilt)


class State(NamedTuple):
    """Of some chains, which are on the first axis of every array."""

    position: jax.Array  # (chains, r)
    memory: tuple[jax.Array, ...] = ()  # whatever else the sampler carries from step to step


class Steps(NamedTuple):
    state: State  # after the last active step
    path: jax.Array  # (steps, chains, r), the position after each step
    moved: jax.Array  # (steps, chains)


def position_only(target: Target, position: jax.Array, keys: Keys, is_arbitrary: bool) -> State:
    return State(position)


Run: TypeAlias = Callable[[State, Keys, jax.Array], Steps]
"""`run(state, keys, is_active)` takes a *chunk* of steps, one for each of `keys.steps`. The state
stands still from the first step that is not active, and `path` and `moved` then mean nothing."""


class Kernel(NamedTuple):
    """A Markov transition that leaves the constrained normal invariant.

    Preparation has replaced any flat prior by a very wide one, so `z` is always standard normal.
    """

    name: str
    frame: Callable[[Prepared], Frame]

    bind: Callable[[Target], Run]
    """It does the work that all chunks share."""

    init: Callable[[Target, jax.Array, Keys, bool], State] = position_only
    """`init(target, position, keys, is_arbitrary)`. An arbitrary position is one that a warm-up is
    meant to erase."""

    chunk_draws: int = 0
    """How many steps of all chains together a chunk should have. The work that needs no position is
    done for all of them at once, so that a few chains get matrix-matrix products."""

    tile: int = 128
    """The chains that a CPU works on together. More would leave the cache, or XLA would split each
    small operation over threads, at a cost greater than the operation's."""

    is_independent: bool = False
    """Whether each step is an independent draw."""


def scan_steps(
    step: Callable[[Carry, Noise], tuple[Carry, jax.Array, jax.Array]],
    carry: Carry,
    noise: Noise,
    is_active: jax.Array,
) -> tuple[Carry, jax.Array, jax.Array]:
    """Scan `step`, which returns its next carry, the positions, and which chains moved."""

    def masked(
        old: Carry, given: tuple[Noise, jax.Array]
    ) -> tuple[Carry, tuple[jax.Array, jax.Array]]:
        new, position, moved = step(old, given[0])
        return select(given[1], new, old), (position, moved)

    carry, outputs = jax.lax.scan(masked, carry, (noise, is_active))
    return carry, *outputs


def pulled_inside(frame: Frame, position: Array) -> jax.Array:
    """Move a point that is on the boundary, where a chain could stick, a little way in.

    A point that is outside by over a hundredth is in an interval too thin for its float type. To
    pull it all the way would also shrink its other coordinates, so it is pulled by a hundredth
    only. The caller must have checked that the point is in the region, up to rounding.
    """
    gauge = frame.gauge(position).max(-1, keepdims=True, initial=0)
    is_on_boundary = gauge > 1 - 16 * jnp.finfo(position.dtype).eps
    return jnp.where(is_on_boundary, 0.999 / gauge.clip(0.5, 1.01), 1) * position
