"""What the chain driver needs of a kernel."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp

from jax_lin_ess._numerics.arrays import Array
from jax_lin_ess._numerics.platforms import Platform
from jax_lin_ess._numerics.random import Keys
from jax_lin_ess.approximation.region import AffineMap, Region
from jax_lin_ess.prepare.prepared import Target

KERNELS = {
    "lin_ess": "lin_ess",
    "gibbs": "gibbs",
    "hmc": "hmc",
    "guided": "guided",
    "rejection": "independent",
    "unconstrained": "independent",
    "inversion": "independent",
    "sweeps": "gibbs",
    "kriging": "independent",
}
"""Each kernel's name, and the `method` that users know it by. A `SampleInfo`, which may have been
stored, holds a place in this table: add to its end."""

Noise: TypeAlias = tuple[jax.Array, ...]


class Coordinates(Protocol):
    """Those in which a kernel keeps its positions."""

    def offsets(self, a: Array) -> Array:
        """From the reference point, in the user's variables."""

    def unit(self) -> Array:
        """A factor for each variable that brings it to a size of about one."""


class State(NamedTuple):
    a: Array  # (chains, r), in the kernel's coordinates
    cache: Array | None = None  # what else the kernel carries, chains first


class Run(NamedTuple):
    """Some steps in a row."""

    state: State  # after the last
    a: jax.Array  # (steps, chains, r)
    moved: jax.Array  # (steps, chains)


class Transition(NamedTuple):
    """A kernel bound to a region. All functions act on every chain at once.

    What does not depend on the state belongs in `noise`, which the driver may call for many steps
    at a time: a few chains then still get matrix-matrix products.
    """

    noise: Callable[[Keys], Noise]  # with the steps on the first axis
    move: Callable[[State, Noise], tuple[State, jax.Array]]  # also returns which chains moved
    refresh: Callable[[State], State] | None = None  # undoes rounding that builds up in `cache`
    run: Callable[[State, Noise, jax.Array], Run] | None = None
    """All the wanted steps of some noise, if there is a quicker way than a `move` for each."""

    @staticmethod
    def from_run(
        noise: Callable[[Keys], Noise], run: Callable[[State, Noise, jax.Array], Run]
    ) -> "Transition":
        def move(state: State, given: Noise) -> tuple[State, jax.Array]:
            state, _, moved = run(state, tuple(part[None] for part in given), jnp.ones(1, bool))
            return state, moved[0]

        return Transition(noise, move, run=run)


BATCHED_ROWS = 1024
"""Draws that a CPU works on together: enough to spread the cost of an operation."""

WIDEST, COPIES = 2**16, 16
"""The most draws that an accelerator works on together, and the copies of each that it holds."""

SHARED = 4
"""Proposals for many steps are drawn by the same kernels. They count as shared by no more steps
than this, since each adds arithmetic."""


def widest(platform: Platform, region: Target) -> int:
    numbers = COPIES * (region.size + region.reference.size)
    return min(platform.fitting(numbers, region.reference.dtype), max(WIDEST // platform.batch, 1))


class Cost(NamedTuple):
    """What "auto" weighs a kernel by."""

    steps: Callable[[Region], Array]  # for each independent draw
    work: Callable[[Region, int], dict[str, Array | float]]  # in one step of one of so many chains
    nanoseconds: Mapping[str, float]  # for each kind of work; `benchmarks.sampling.costs` fits them
    launches: Callable[[Region], Array | float]  # GPU kernels in a step, from `make gpu-check`
    in_equilibrium: Callable[[Array], Array] = lambda steps: steps
    """The `steps` of a chain that is warm, if those of one that is not are more."""

    def per_step(self, region: Region, chains: int, platform: Platform) -> Array | float:
        """The nanoseconds of one chain on a CPU. Elsewhere, the kernels that are launched."""
        if not platform.is_cpu:
            return self.launches(region)
        work = self.work(region, chains)
        return sum(work[kind] * time for kind, time in self.nanoseconds.items())


@functools.singledispatch
def position(region: Target, affine: Coordinates, offsets: Array) -> Array:
    """`offsets` in a kernel's coordinates. A point on the boundary moves a little way in."""
    assert isinstance(region, Region) and isinstance(affine, AffineMap)
    return region.off_the_boundary(affine, offsets @ affine.inverse.T)


@dataclasses.dataclass(frozen=True, eq=False)
class Kernel:
    name: str
    """Its key in `KERNELS`."""
    affine: Callable[..., Coordinates]
    bind: Callable[..., Transition]
    """Both take the kind of region that the kernel is for, and `bind` then the platform."""
    enter: Callable[..., State] = lambda region, a, forget: State(a)
    """The state at `a`, on either backend. With `forget`, a warm-up is to erase that point."""
    batched_rows: int = 0
    """If `noise` is worth drawing for many steps at a time, up to how many of all chains."""
    block_numbers: int = 2**20
    """The most that a block keeps on a CPU, however few draws that leaves it."""
    group_size: Callable[[int], int] = lambda chains: chains
    """The width to compile for. Nearby numbers of chains share one where that costs nothing."""
    cost: Cost | None = None

    settling: Callable[..., Array] | None = None
    """The steps of a default warm-up, for a kernel with no `cost` to give them."""

    bind_backward: Callable[..., Transition] | None = None
    """For a sweep: like `bind`, with the same updates in the opposite order. A sweep in a fixed
    order is not reversible, so the public step takes one of the two at random. A kernel that leaves
    this out must be reversible as it is."""

    @property
    def method(self) -> str:
        return KERNELS[self.name]

    @property
    def code(self) -> int:
        return [*KERNELS].index(self.name)

    @property
    def is_exact(self) -> bool:
        """Whether each step is an independent draw."""
        return self.method == "independent"

    def state_at(self, region: Target, offsets: Array, forget: bool = False) -> State:
        return self.enter(region, position(region, self.affine(region), offsets), forget)
