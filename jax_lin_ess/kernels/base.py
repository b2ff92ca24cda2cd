"""What the chain driver needs of a kernel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jax_lin_ess.fitting.frame import Frame
from jax_lin_ess.fitting.region import Region
from jax_lin_ess.numerics.random import Keys


class State(NamedTuple):
    a: jax.Array  # (chains, r), in the kernel's frame
    cache: Any = ()  # whatever else the kernel carries, chains first


class Transition(NamedTuple):
    """A kernel bound to a region. All functions act on every chain at once.

    What does not depend on the state belongs in `noise`, which the driver calls for many steps at
    a time: a few chains then still get matrix-matrix products.
    """

    frame: Frame
    noise: Callable[[Keys], Any]  # arrays with the steps on their first axis
    move: Callable[[State, Any], tuple[State, jax.Array]]  # also returns which chains moved
    enter: Callable[[jax.Array], State] = State
    refresh: Callable[[State], State] | None = None  # undoes rounding that builds up in `cache`
    restart: Callable[[jax.Array], State] | None = (
        None  # `enter`, for a point that is to be forgotten
    )


class Kernel(NamedTuple):
    name: str
    bind: Callable[[Region], Transition]
    # For a kernel that "auto" may take: its steps for each independent draw, and the nanoseconds
    # of a step on a CPU, given the number of chains.
    forget: Callable[[Region], Any] = lambda region: 1
    cost: Callable[[Region, int], Any] = lambda region, chains: 0
