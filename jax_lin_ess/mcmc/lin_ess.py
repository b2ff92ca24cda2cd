"""LIN-ESS: elliptical slice sampling under linear constraints (Gessner et al., 2020).

Draw `nu ~ N(0, I)` and move to `z cos(theta) + nu sin(theta)`, with `theta` uniform over all the
arcs of that ellipse that lie in the region. With `p = G z`, `q = G nu` and `s = -cot(theta / 2)`,
constraint `i` blocks the interval where `(k + p) s^2 - 2 q s + (k - p) < 0`. The current point is
at both ends of the `s` axis. The intervals are merged by masked minima and maxima, since XLA's sort
is slow on CPUs and a few rounds nearly always cover them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jax_lin_ess._numerics.arrays import Array, epsilon, namespace
from jax_lin_ess._numerics.fusion import FEW, least, stage
from jax_lin_ess._numerics.loops import while_loop
from jax_lin_ess._numerics.random import Keys, normal, uniform
from jax_lin_ess._numerics.special import arccot, sine
from jax_lin_ess.approximation.region import Region
from jax_lin_ess.mcmc.kernel import BATCHED_ROWS, Kernel, Noise, State, Transition


class _Walk(NamedTuple):
    """A walk along the `s` axis that keeps one of the arcs it has passed, by their lengths."""

    cursor: jax.Array  # all up to here has been passed
    begin: jax.Array  # of the kept arc
    length: jax.Array  # in half angles
    total: jax.Array
    choice: jax.Array  # a uniform, rescaled after each use


def blocked_intervals(slack: jax.Array, p: jax.Array, q: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each constraint's interval of `s`; `(inf, -inf)` where the ellipse stays inside it."""
    opposite = slack - 2 * p
    discriminant = q * q - slack * opposite
    root = jnp.sqrt(jnp.maximum(discriminant, 0))
    big = jnp.where(q < 0, q - root, q + root)
    one, other = big / slack, opposite / big
    return (
        jnp.where(discriminant > 0, jnp.where(q < 0, one, other), jnp.inf),
        jnp.where(discriminant > 0, jnp.where(q < 0, other, one), -jnp.inf),
    )


def draw_half_angle(
    low: jax.Array, high: jax.Array, choice: jax.Array, position: jax.Array
) -> jax.Array:
    """`theta / 2`, uniform over what the intervals leave free."""
    first, last = stage(least(low)), stage(-least(-high))

    def advance(walk: _Walk) -> _Walk:
        passed = low <= walk.cursor
        reach = stage(-least(jnp.where(passed, -high, jnp.inf)))
        following = stage(least(jnp.where(passed, last, low)))
        is_gap = reach <= walk.cursor
        cotangent = (1 + walk.cursor * following) / (following - walk.cursor)
        length = stage(jnp.where(is_gap, arccot(cotangent), 0))
        total = walk.total + length
        mark = walk.choice * total
        keep = mark < length
        return _Walk(
            cursor=jnp.where(is_gap, following, reach),
            begin=jnp.where(keep, walk.cursor, walk.begin),
            length=jnp.where(keep, length, walk.length),
            total=total,
            choice=jnp.where(keep, mark / length, (mark - length) / walk.total),
        )

    around = stage(arccot(last)) + arccot(-first)  # the arc through the current point
    cursor = -least(jnp.where(low <= first, -high, jnp.inf))
    walk = _Walk(cursor, last, around, around, choice)
    walk = while_loop(lambda walk: walk.cursor < last, advance, walk)
    # Half angles are taken modulo pi, which keeps those near the current point accurate.
    begin = jnp.where(walk.begin < 0, 1, -1) * arccot(abs(walk.begin))
    return stage(begin + position * walk.length)


def enter(region: Region, a: Array, forget: bool = False) -> State:
    slack = region.slack[None] + a @ region.standard.G.T
    return State(a, namespace(a).maximum(slack, epsilon(a) * region.slack[None]))


def bind(region: Region) -> Transition:
    G, centre = region.standard.G, region.centre
    k, dtype = region.slack - G @ centre, centre.dtype
    floor = jnp.finfo(dtype).eps * region.slack
    chains_last = len(G) <= FEW  # so that vectors run along the longer axis

    def noise(keys: Keys) -> Noise:
        nu = normal(keys, centre.size, dtype, offset=2, chains_last=chains_last)
        q = G @ nu if chains_last else nu @ G.T
        return nu, q, uniform(keys, 2, dtype, chains_last=chains_last)

    def move(state: State, noise: Noise) -> tuple[State, jax.Array]:
        (a, slack), (nu, q, u) = state, noise
        assert slack is not None
        half = draw_half_angle(*blocked_intervals(slack, slack - k, q), u[0], u[1])
        rise, run = sine(half), sine(jnp.pi / 2 - abs(half))
        along, across = stage(-2 * rise**2), stage(2 * rise * run)  # cos(theta) - 1, sin(theta)
        # A step that rounding pushes outside stays put; drawing again would bias the chain.
        moved = stage(least(slack + along * (slack - k) + across * q)) > 0
        along, across = jnp.where(moved, along, 0), jnp.where(moved, across, 0)
        slack = jnp.maximum(slack + along * (slack - k) + across * q, floor)
        return State(a + (along * (a + centre) + across * nu), slack), moved

    def move_all(state: State, noise: Noise) -> tuple[State, jax.Array]:
        if not chains_last:
            return jax.vmap(move)(state, noise)
        state = jax.tree.map(lambda array: stage(array.T), state)
        return jax.vmap(move, in_axes=1)(state, noise)

    return Transition(noise, move_all, refresh=lambda state: enter(region, state.a))


LIN_ESS = Kernel("lin_ess", lambda region: region.standard, bind, enter, batched_rows=BATCHED_ROWS)
