"""Each sampler as a BlackJAX-style `(init, step)` pair, for loops of one's own.

Every step is reversible: with `p` for the density and `K` for the transition,

    p(x) K(x, x') = p(x') K(x', x).

Accepting `x'` with probability `min(1, L(x') / L(x))` then leaves `p L` invariant, for any
likelihood `L`. No step depends on `start`, so that may be the position of the chain.
"""

from __future__ import annotations  # so that `help` shows short types

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import numpy as np

from jax_lin_ess.api.arrays import Numbers, as_point, key_words
from jax_lin_ess.api.distribution import ConstrainedNormal, unwrap, with_checked_labels
from jax_lin_ess.api.placement import public
from jax_lin_ess.api.points import checked_points
from jax_lin_ess.expectations.rules import not_differentiable
from jax_lin_ess.formulas.arrays import namespace
from jax_lin_ess.mcmc.gibbs import REVERSIBLE_GIBBS
from jax_lin_ess.mcmc.guided import GUIDED
from jax_lin_ess.mcmc.hmc import HMC
from jax_lin_ess.mcmc.kernel import Kernel
from jax_lin_ess.mcmc.lin_ess import LIN_ESS
from jax_lin_ess.mcmc.single_step import single_step
from jax_lin_ess.prepare.routes import fitted
from jax_lin_ess.prepare.tracing import on_host, to_jax, without_tangents

NO_DERIVATIVE = (
    "A sampler's step cannot be differentiated: the derivative of one transition says nothing of "
    "the distribution's. Differentiate `sample`, `expectation` or `moments` instead, or apply "
    "`jax.lax.stop_gradient` to the distribution and the position."
)


class ChainState(NamedTuple):
    """Only the position, so a state stays valid when the mean or the sampler changes.

    `init` checks that it is in the region, and `step` does not. Call `init` again if the
    constraints change.
    """

    position: jax.Array


class StepInfo(NamedTuple):
    moved: jax.Array


class Init(Protocol):
    def __call__(self, position: Numbers, rng_key: jax.Array | None = None) -> ChainState: ...


class SamplingAlgorithm(NamedTuple):
    """`init(position, rng_key=None) -> state` and `step(key, state) -> (state, info)`."""

    init: Init
    step: Callable[[jax.Array, ChainState], tuple[ChainState, StepInfo]]


def _algorithm(kernel: Kernel, dist: ConstrainedNormal) -> SamplingAlgorithm:
    # A fit for another mean would make the guided sampler stick. The others hardly mind it.
    prepared = fitted(unwrap(dist)) if kernel is GUIDED else unwrap(dist)

    @public
    def init(position: Numbers, rng_key: jax.Array | None = None) -> ChainState:
        position = with_checked_labels(dist, "position", position)
        given = as_point("position", position, len(prepared.point))
        point, is_inside = on_host(checked_points(prepared, "position", given))
        point = to_jax(namespace(point, is_inside).where(is_inside, point, np.nan), prepared.dtype)
        return ChainState(not_differentiable(point, given, NO_DERIVATIVE))

    @public
    def step(rng_key: jax.Array, state: ChainState) -> tuple[ChainState, StepInfo]:
        fixed, position = without_tangents((prepared, state.position))
        position, moved = single_step(kernel, fixed, key_words(rng_key), position)
        position = not_differentiable(position, (prepared.problem, state.position), NO_DERIVATIVE)
        return ChainState(position), StepInfo(moved)

    return SamplingAlgorithm(init, step)


def lin_ess(dist: ConstrainedNormal) -> SamplingAlgorithm:
    """Make a step of LIN-ESS, the paper's sampler, for a loop of your own.

    A step is uniform over the feasible arcs of a random ellipse. It is reversible, so it may be
    accepted by a likelihood ratio.

    Args:
        dist: From `constrained_normal`.

    Returns:
        A pair `(init, step)`, as in BlackJAX. `init(position)` takes shape `(n,)`, and gives a
        state. `step(key, state)` gives `(state, info)`, with `state.position` and `info.moved`.
        It cannot be differentiated.

    Example:
        >>> import jax, jax_lin_ess as le
        >>> dist = le.constrained_normal([0, 0], 1, A=[1, -1])
        >>> init, step = le.lin_ess(dist)
        >>> state, info = step(jax.random.key(0), init(dist.start))
        >>> print(state.position[0] >= state.position[1])
        True
    """
    return _algorithm(LIN_ESS, dist)


def gibbs(dist: ConstrainedNormal) -> SamplingAlgorithm:
    """Make a step of Gibbs sampling, for a loop of your own.

    A step is one sweep along whitened axes that follow the constraints. A fair coin chooses its
    direction. That makes it reversible, so it may be accepted by a likelihood ratio.

    Args:
        dist: From `constrained_normal`.

    Returns:
        A pair `(init, step)`, as in BlackJAX. `init(position)` takes shape `(n,)`, and gives a
        state. `step(key, state)` gives `(state, info)`, with `state.position` and `info.moved`.
        It cannot be differentiated.

    Example:
        >>> import jax, jax_lin_ess as le
        >>> dist = le.constrained_normal([0, 0], 1, A=[1, -1])
        >>> init, step = le.gibbs(dist)
        >>> state, info = step(jax.random.key(0), init(dist.start))
        >>> print(state.position[0] >= state.position[1])
        True
    """
    return _algorithm(REVERSIBLE_GIBBS, dist)


def hmc(dist: ConstrainedNormal) -> SamplingAlgorithm:
    """Make a step of exact Hamiltonian Monte Carlo, for a loop of your own.

    A step is one trajectory, which bounces off the boundary. It is reversible, so it may be
    accepted by a likelihood ratio.

    Args:
        dist: From `constrained_normal`.

    Returns:
        A pair `(init, step)`, as in BlackJAX. `init(position)` takes shape `(n,)`, and gives a
        state. `step(key, state)` gives `(state, info)`, with `state.position` and `info.moved`.
        It cannot be differentiated.

    Example:
        >>> import jax, jax_lin_ess as le
        >>> dist = le.constrained_normal([0, 0], 1, A=[1, -1])
        >>> init, step = le.hmc(dist)
        >>> state, info = step(jax.random.key(0), init(dist.start))
        >>> print(state.position[0] >= state.position[1])
        True
    """
    return _algorithm(HMC, dist)


def guided(dist: ConstrainedNormal) -> SamplingAlgorithm:
    """Make a step of independence Metropolis, for a loop of your own.

    A step proposes from an approximation of the whole target. It is reversible, so it may be
    accepted by a likelihood ratio.

    Args:
        dist: From `constrained_normal`.

    Returns:
        A pair `(init, step)`, as in BlackJAX. `init(position)` takes shape `(n,)`, and gives a
        state. `step(key, state)` gives `(state, info)`, with `state.position` and `info.moved`.
        It cannot be differentiated.

    Example:
        >>> import jax, jax_lin_ess as le
        >>> dist = le.constrained_normal([0, 0], 1, A=[1, -1])
        >>> init, step = le.guided(dist)
        >>> state, info = step(jax.random.key(0), init(dist.start))
        >>> print(state.position[0] >= state.position[1])
        True
    """
    return _algorithm(GUIDED, dist)
