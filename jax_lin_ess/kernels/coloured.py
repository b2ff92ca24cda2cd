"""Kernels of a structured problem: exact draws, or overrelaxed sweeps over a graph's colours.

Overrelaxation takes a variable's quantile `u` in its conditional to `1 - u`, plus a little noise
that is reflected into `[0, 1]`. That move is symmetric, so it is exact under any bounds, and it
carries a smooth field along where plain Gibbs would diffuse.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.kernels.base import Kernel, Noise, State, Transition
from jax_lin_ess.numerics.arrays import Array, epsilon, shared
from jax_lin_ess.numerics.fusion import least, stage, total
from jax_lin_ess.numerics.loops import scan
from jax_lin_ess.numerics.random import Keys, threefry, uniform, unit_interval
from jax_lin_ess.numerics.tracing import fetched
from jax_lin_ess.numerics.truncated import FAR, truncated
from jax_lin_ess.structure.graph import Slabs
from jax_lin_ess.structure.sites import Sites

NOISE = 1.0
"""The noise's half-width is this times the fourth root of the graph's gap, which damps the slowest
mode of a normal about critically (Adler, 1981)."""

SETTLING = 5.0
"""That mode then fades in the inverse root of the gap, in sweeps. The warm-up is so many."""


def _exact(sites: Sites) -> Transition:
    each, anchor = sites.conditionals(sites.anchor), sites.anchor

    def move(state: State, noise: Noise) -> tuple[State, jax.Array]:
        return State(each.offset_at(noise[0])), jnp.ones(len(state.a), bool)

    return Transition(lambda keys: (stage(uniform(keys, anchor.size, anchor.dtype)),), move)


def _product(a: jax.Array, places: jax.Array, weights: jax.Array) -> jax.Array:
    others = a.at[:, places].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return total((others * weights).swapaxes(0, 1))


def _sweeps(sites: Sites) -> Transition:
    graph, anchor, problem, dtype = sites.graph, sites.anchor, sites.problem, sites.anchor.dtype
    assert graph
    low, high = (jnp.clip(bound - anchor, -FAR, FAR) for bound in problem.bounds())
    mode, root = problem.mean - anchor + sites.pull(anchor), sites.unit()
    table = sites.coordinates(jnp.stack([mode, root - 1, low, high]))  # spare places get zeros
    spread = jnp.minimum(NOISE * graph.gap**0.25, 1)

    def move(state: State, noise: Noise) -> tuple[State, jax.Array]:
        step, chain = noise

        def update(a: jax.Array, given: tuple[jax.Array, Slabs]) -> tuple[jax.Array, None]:
            first, (neighbours, weights, walls), size = *given, given[1].weights.shape[-1]
            own = functools.partial(
                jax.lax.dynamic_slice_in_dim, start_index=first, slice_size=size, axis=1,
                allow_negative_indices=False,
            )  # fmt: skip
            (mode, root, low, high), old = stage(own(table)), stage(own(a))
            lean, root = _product(a, neighbours, weights), root + 1
            ends = [jnp.broadcast_to(end, old.shape) for end in (low, high)]
            if walls and sites.rows:
                slack = sites.rows.slack[walls.rows] + _product(a, walls.members, walls.weights)
                reach = (slack.clip(0, FAR) * walls.reach).swapaxes(0, 1)
                down = least(jnp.where(walls.reach[:, None] > 0, reach, FAR))
                up = least(jnp.where(walls.reach[:, None] < 0, -reach, FAR))
                ends = [jnp.maximum(low, old - down), jnp.minimum(high, old + up)]
            law = truncated(mode - lean / root**2, root, *ends)
            place = (first + np.arange(size, dtype=np.int32)).astype(np.uint32)
            words = threefry((chain[:, :1], chain[:, 1:]), step, place)
            nudge, luck = (stage(unit_interval(word, word << 26, dtype)) for word in words)
            u = 1 - abs(1 - abs(1 - law.cdf(old) + spread * (2 * nudge - 1)))
            new = stage(law.quantile(stage(jnp.clip(u, epsilon(u), 1 - epsilon(u)))))
            odds = jnp.exp(law.log_mismatch(new) - law.log_mismatch(old))
            new = stage(jnp.where((luck < odds) & (law.low < law.high), new, old))
            return jax.lax.dynamic_update_slice_in_dim(
                a, new, first, 1, allow_negative_indices=False
            ), None

        a, first = state.a, 0
        for slabs in graph.tiers:
            count, _, size = slabs.weights.shape
            a = scan(update, a, (first + size * jnp.arange(count, dtype=np.int32), slabs))[0]
            first += count * size
        return State(a), jnp.ones(len(a), bool)

    def noise(keys: Keys) -> Noise:
        """Only the keys: a slab's numbers are made where they are used, in the cache."""
        return keys.step, jnp.broadcast_to(keys.chain, (len(keys.step), *keys.chain.shape))

    return Transition(noise, move)


def settling_sweeps(sites: Sites) -> Array:
    return 20 + SETTLING / fetched(sites.graph.gap) ** 0.5 if sites.graph else shared(np.zeros(()))


EXACT = Kernel("independent", lambda sites: sites, _exact)
OVERRELAXED = Kernel("gibbs", lambda sites: sites, _sweeps)


def structured_kernel(sites: Sites) -> Kernel:
    return OVERRELAXED if sites.graph else EXACT
