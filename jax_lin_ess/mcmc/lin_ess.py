"""LIN-ESS: elliptical slice sampling under linear constraints (Gessner et al., 2020).

Draw `nu ~ N(0, I)` and move to `z cos(theta) + nu sin(theta)`, with `theta` uniform over all the
arcs of that ellipse that lie in the region. With `p = G z`, `q = G nu` and `s = -cot(theta / 2)`,
constraint `i` blocks the interval where `(k + p) s^2 - 2 q s + (k - p) < 0`. The current point is
at both ends of the `s` axis. A CPU merges the intervals by masked minima and maxima, since XLA's
sort is slow there and a few rounds nearly always cover them. An accelerator sorts them, since it
would wait for the host after each round.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jax_lin_ess._numerics.arrays import Array, epsilon, namespace
from jax_lin_ess._numerics.fusion import FEW, least, stage
from jax_lin_ess._numerics.loops import while_loop
from jax_lin_ess._numerics.platforms import Platform
from jax_lin_ess._numerics.random import Keys, normal, uniform
from jax_lin_ess._numerics.special import arccot, sine
from jax_lin_ess.approximation.region import Region
from jax_lin_ess.mcmc.kernel import BATCHED_ROWS, Kernel, Noise, State, Transition


class _Arc(NamedTuple):
    begin: jax.Array  # on the `s` axis
    length: jax.Array  # in half angles


class _Walk(NamedTuple):
    """A walk along the `s` axis that keeps one of the arcs it has passed, by their lengths."""

    cursor: jax.Array  # all up to here has been passed
    begin: jax.Array  # of the kept arc
    length: jax.Array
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


def _length(begin: jax.Array, end: jax.Array) -> jax.Array:
    return arccot((1 + begin * end) / (end - begin))


def _around(first: jax.Array, last: jax.Array) -> jax.Array:
    """The length of the arc through the current point."""
    return stage(arccot(last)) + arccot(-first)


def _arc_by_walking(low: jax.Array, high: jax.Array, choice: jax.Array) -> _Arc:
    first, last = stage(least(low)), stage(-least(-high))

    def advance(walk: _Walk) -> _Walk:
        passed = low <= walk.cursor
        reach = stage(-least(jnp.where(passed, -high, jnp.inf)))
        following = stage(least(jnp.where(passed, last, low)))
        is_gap = reach <= walk.cursor
        length = stage(jnp.where(is_gap, _length(walk.cursor, following), 0))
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

    around = _around(first, last)
    cursor = -least(jnp.where(low <= first, -high, jnp.inf))
    walk = _Walk(cursor, last, around, around, choice)
    walk = while_loop(lambda walk: walk.cursor < last, advance, walk)
    return _Arc(walk.begin, walk.length)


def _arc_by_sorting(low: jax.Array, high: jax.Array, choice: jax.Array) -> _Arc:
    """With both kinds of end in order, a gap is where an interval starts after as many as came
    before it have ended. The last end begins the arc through the current point."""
    blocks = low <= high
    starts, ends = jnp.sort(jnp.where(blocks, jnp.stack([low, high]), jnp.inf), stable=False)
    following = jnp.append(starts[1:], jnp.inf)
    lengths = jnp.where(following < jnp.inf, _length(ends, following), 0)
    lengths = jnp.where(following > ends, lengths, 0)
    last = jnp.where(blocks, high, -jnp.inf).max()
    begins, lengths = jnp.append(last, ends), jnp.append(_around(starts[0], last), lengths)
    totals = jnp.cumsum(lengths)
    kept = jnp.argmax((totals > choice * totals[-1]) & (lengths > 0))
    return _Arc(begins[kept], lengths[kept])


def draw_half_angle(
    platform: Platform, low: jax.Array, high: jax.Array, choice: jax.Array, position: jax.Array
) -> jax.Array:
    """`theta / 2`, uniform over what the intervals leave free."""
    arc = (_arc_by_walking if platform.is_cpu else _arc_by_sorting)(low, high, choice)
    # Half angles are taken modulo pi, which keeps those near the current point accurate.
    begin = jnp.where(arc.begin < 0, 1, -1) * arccot(abs(arc.begin))
    return stage(begin + position * arc.length)


def enter(region: Region, a: Array, forget: bool = False) -> State:
    slack = region.slack[None] + a @ region.standard.G.T
    return State(a, namespace(a).maximum(slack, epsilon(a) * region.slack[None]))


def bind(region: Region, platform: Platform) -> Transition:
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
        half = draw_half_angle(platform, *blocked_intervals(slack, slack - k, q), u[0], u[1])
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
