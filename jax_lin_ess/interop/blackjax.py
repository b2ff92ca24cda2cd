"""Each kernel as a BlackJAX-style `(init, step)` pair, for loops of one's own.

Every step is reversible: with `p` for the density and `K` for the transition,

    p(x) K(x, x') = p(x') K(x', x).

Accepting `x'` with probability `min(1, L(x') / L(x))` then leaves `p L` invariant, for any
likelihood `L`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jax_lin_ess._numerics.arrays import jit, take
from jax_lin_ess._numerics.autodiff import not_differentiable
from jax_lin_ess._numerics.devices import public
from jax_lin_ess._numerics.loops import only_if
from jax_lin_ess._numerics.platforms import Platform, by_platform
from jax_lin_ess._numerics.random import Keys, Stream, chain_keys, raw_key, uniform
from jax_lin_ess._numerics.tracing import possibly
from jax_lin_ess.distribution import ConstrainedNormal, in_order_of, unwrap, unwrap_any
from jax_lin_ess.mcmc.choice import candidates, guided_unless_moved
from jax_lin_ess.mcmc.gibbs import GIBBS
from jax_lin_ess.mcmc.guided import GUIDED
from jax_lin_ess.mcmc.hmc import HMC
from jax_lin_ess.mcmc.kernel import Kernel, State, Transition
from jax_lin_ess.mcmc.lin_ess import LIN_ESS
from jax_lin_ess.mcmc.unconstrained import UNCONSTRAINED
from jax_lin_ess.prepare.arguments import Numbers, as_point, check_key
from jax_lin_ess.prepare.membership import checked_points
from jax_lin_ess.prepare.prepared import Prepared, Target
from jax_lin_ess.prepare.routes import fitted_for_chains
from jax_lin_ess.sparse.problem import Structured

_NO_DERIVATIVE = (
    "A kernel's step cannot be differentiated: the derivative of one transition says nothing of "
    "the distribution's. Differentiate `sample`, `expectation` or `moments` instead, or apply "
    "`jax.lax.stop_gradient` to the distribution and the position."
)


class ChainState(NamedTuple):
    """Only the position, so a state stays valid when the mean or the kernel changes."""

    position: jax.Array


class StepInfo(NamedTuple):
    moved: jax.Array


class Init(Protocol):
    def __call__(self, position: Numbers, rng_key: jax.Array | None = None) -> ChainState: ...


class SamplingAlgorithm(NamedTuple):
    """`init(position, rng_key=None) -> state` and `step(key, state) -> (state, info)`."""

    init: Init
    step: Callable[[jax.Array, ChainState], tuple[ChainState, StepInfo]]


def _reversible_move(
    kernel: Kernel, region: Target, platform: Platform, key: jax.Array, state: State
) -> tuple[State, jax.Array]:
    """One step of one chain, and whether it moved.

    A sweep is a product `K_1 ... K_r` of reversible updates, so its time reversal is `K_r ... K_1`.
    A fair coin chooses between the two, and their average is its own time reversal.
    """
    chain = chain_keys(raw_key(key), 1, Stream.STEPS)

    def move(transition: Transition) -> tuple[State, jax.Array]:
        noise = transition.noise(Keys(chain, step=jnp.zeros(1, jnp.uint32)))
        return transition.move(state, take(noise, 0))

    forward = kernel.bind(region, platform)
    if kernel.bind_backward is None:
        return move(forward)
    backward = kernel.bind_backward(region, platform)
    heads = uniform(Keys(chain, step=jnp.ones(1, jnp.uint32)), 1, state.a.dtype)[0, 0, 0] < 0.5
    # Under `vmap`, a `lax.cond` would copy the problem's matrices for each member of the batch.
    result = only_if(heads, lambda: move(forward), otherwise=(state, jnp.zeros(1, bool)))
    return only_if(~heads, lambda: move(backward), otherwise=result)


def _move(
    kernel: Kernel, platform: Platform, given: tuple[Prepared, jax.Array, jax.Array]
) -> tuple[ChainState, StepInfo]:
    (dist, key, position), region = given, given[0].region
    state = kernel.state_at(region, (position - region.reference)[None])
    state, moved = _reversible_move(kernel, region, platform, key, state)
    new = dist.problem.clip(region.reference + kernel.affine(region).offsets(state.a[0]))
    good = dist.ok & jnp.isfinite(position).all()
    position = jnp.where(good, jnp.where(moved[0], new, position), jnp.nan)
    return ChainState(position), StepInfo(moved[0] & good)


@functools.partial(jit, static_argnums=(0, 1))
def _step(
    kernel: Kernel, fitted: bool, dist: Prepared, key: jax.Array, position: jax.Array
) -> tuple[ChainState, StepInfo]:
    def move(kernel: Kernel) -> tuple[ChainState, StepInfo]:
        return by_platform(functools.partial(_move, kernel), (dist, key, position))

    return move(kernel) if fitted else guided_unless_moved(dist, move)


def _algorithm(kernel: Kernel, wrapped: ConstrainedNormal) -> SamplingAlgorithm:
    dist, fitted = unwrap_any(wrapped), True
    if isinstance(dist, Structured) and (kernel is GIBBS or not dist.num_constraints):
        (kernel,) = candidates(dist)
    else:
        dist = unwrap(wrapped, f"The `{kernel.name}` step")
        kernel = kernel if dist.region.num_constraints else UNCONSTRAINED
        if kernel is GUIDED:
            dist = fitted_for_chains(dist)
            fitted = not possibly(dist.needs_refit)

    @public
    def init(position: Numbers, rng_key: jax.Array | None = None) -> ChainState:
        position = in_order_of(wrapped, "position", position)
        point = not_differentiable(
            as_point("position", position, dist.num_variables), _NO_DERIVATIVE
        )
        point, inside = checked_points(dist, "position", point)
        return ChainState(jnp.where(inside, point, jnp.nan))

    @public
    def step(rng_key: jax.Array, state: ChainState) -> tuple[ChainState, StepInfo]:
        check_key(rng_key)
        fixed, position = not_differentiable((dist, state.position), _NO_DERIVATIVE)
        return _step(kernel, fitted, fixed, rng_key, position)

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
    return _algorithm(GIBBS, dist)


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
