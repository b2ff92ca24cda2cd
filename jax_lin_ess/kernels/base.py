"""What the chain driver needs of a kernel."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import jax

from jax_lin_ess.fitting.frame import Frame
from jax_lin_ess.fitting.region import Region
from jax_lin_ess.numerics.arrays import Array
from jax_lin_ess.numerics.random import Keys
from jax_lin_ess.structure.sites import Sites

AnyRegion: TypeAlias = Region | Sites
AnyFrame: TypeAlias = Frame | Sites
Noise: TypeAlias = tuple[jax.Array, ...]


class State(NamedTuple):
    a: Array  # (chains, r), in the kernel's frame
    cache: Array | None = None  # what else the kernel carries, chains first


class Transition(NamedTuple):
    """A kernel bound to a region. All functions act on every chain at once.

    What does not depend on the state belongs in `noise`, which the driver may call for many steps
    at a time: a few chains then still get matrix-matrix products.
    """

    noise: Callable[[Keys], Noise]  # with the steps on the first axis
    move: Callable[[State, Noise], tuple[State, jax.Array]]  # also returns which chains moved
    refresh: Callable[[State], State] | None = None  # undoes rounding that builds up in `cache`


class Cost(NamedTuple):
    """What "auto" weighs a kernel by."""

    steps: Callable[[Region], Array]  # for each independent draw
    work: Callable[[Region, int], dict[str, Array | float]]  # in one step of one of so many chains
    nanoseconds: Mapping[str, float]  # for each kind of work; `benchmarks/costs.py` prints them

    def per_draw(self, region: Region, chains: int) -> Array:
        work = self.work(region, chains)
        return self.steps(region) * sum(
            work[kind] * time for kind, time in self.nanoseconds.items()
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Kernel:
    name: str
    frame: Callable[..., AnyFrame]
    bind: Callable[..., Transition]
    """Both take the kind of region that the kernel is for."""
    enter: Callable[[Region, Array, bool], State] = lambda region, a, forget: State(a)
    """The state at `a`, on either backend. With `forget`, a warm-up is to erase that point."""
    batches_noise: bool = False
    """Whether `noise` is worth drawing for many steps at a time."""
    lanes: Callable[[int], int] = lambda chains: chains
    """The width to compile for. Nearby numbers of chains share one where that costs nothing."""
    cost: Cost | None = None

    def state_at(self, region: AnyRegion, offsets: Array, forget: bool = False) -> State:
        if isinstance(region, Sites):
            return State(region.coordinates(offsets))
        frame = self.frame(region)
        assert isinstance(frame, Frame)
        return self.enter(region, region.off_the_faces(frame, offsets @ frame.inverse.T), forget)
