"""Exact Hamiltonian Monte Carlo, bouncing off the boundary (Pakman and Paninski, 2014).

Between bounces `z(time) = z cos(time) + v sin(time)`. With `p = G z`, `q = G v` and
`t = tan(time / 2)`, constraint `i` is hit where `(k - p) t^2 + 2 q t + (k + p) = 0`. The motion is
linear in the impulses, so only the slacks are followed, and `z` is put together at the end.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jax_lin_ess._numerics.arrays import HUGE, Array, namespace
from jax_lin_ess._numerics.fusion import index_of_least, stage
from jax_lin_ess._numerics.loops import while_loop
from jax_lin_ess._numerics.platforms import Platform
from jax_lin_ess._numerics.random import Keys, normal, uniform
from jax_lin_ess.approximation.region import Region
from jax_lin_ess.mcmc.kernel import Cost, Kernel, Noise, State, Transition

MOST_BOUNCES = 3000
"""A trajectory is shortened until it is expected to bounce no more often than this."""

WIDTHS, STEPS_PER_DRAW = 2.0, 1.3
"""A trajectory crosses about two standard deviations, which leaves this autocorrelation time."""

SPARE_BOUNCES, SLOWEST_CHAIN = 6, 1.3
"""Chains fly together, so each waits for the one that bounces most: a line in the mean number."""


WAIT = 10
"""An accelerator waits for the host after each bounce. That counts as so many kernels."""


class _Flight(NamedTuple):
    slack: jax.Array
    rate: jax.Array  # of the slack
    impulses: jax.Array  # what each constraint has added to the final position
    remaining: jax.Array  # tan(time left / 2)


def _keeps_gram(m: int, r: int) -> bool:
    """Whether to store `G @ G.T`: if it is no more than four times `G`, or under 32 MiB."""
    return m <= max(4 * r, 2048)


def _rotation(t: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`cos(time) - 1` and `sin(time)`."""
    sine = 2 * t / (1 + t * t)
    return -t * sine, sine


def duration(region: Region, widths: float) -> tuple[jax.Array, jax.Array]:
    """A time to cross `widths` standard deviations, and the share of it that is affordable."""
    xp = namespace(region.mixing.width)
    wanted = xp.minimum(widths * region.mixing.width, jnp.pi / 2)
    return wanted, xp.minimum(MOST_BOUNCES / (wanted * region.mixing.bounce_rate + 1 / HUGE), 1)


def dynamics(
    region: Region,
) -> Callable[[jax.Array, jax.Array, jax.Array], tuple[jax.Array, jax.Array]]:
    """`(a, velocity, time) -> (a, moved)` for every chain, with `time < pi`."""
    G, centre = region.standard.G, region.centre
    (m, r), k = G.shape, region.slack - G @ centre
    gram = G @ G.T if _keeps_gram(m, r) else None
    least = jnp.finfo(G.dtype).eps * region.slack

    def bounce(flight: _Flight) -> _Flight:
        slack, q = flight.slack, flight.rate
        opposite = 2 * k - slack
        discriminant = q * q - slack * opposite
        root = jnp.sqrt(jnp.maximum(discriminant, 0))
        meets = (discriminant > 0) & ((q < 0) | (opposite < 0))
        above = jnp.where(meets, jnp.where(q < 0, slack, q + root), jnp.inf)
        t = above / jnp.where(meets, jnp.where(q < 0, root - q, -opposite), 1)
        constraint = index_of_least(t)
        soonest = t[constraint]
        hit = soonest < flight.remaining
        step = jnp.minimum(soonest, flight.remaining)
        remaining = (flight.remaining - step) / (1 + flight.remaining * step)

        along, across = map(stage, _rotation(step))
        speed = q[constraint] + along * q[constraint] - across * (slack[constraint] - k[constraint])
        kick = stage(jnp.where(hit, 2 * abs(speed), 0))
        push = G @ G[constraint] if gram is None else gram[constraint]
        return _Flight(
            slack=jnp.maximum(slack + along * (slack - k) + across * q, 0),
            rate=q + along * q - across * (slack - k) + kick * push,
            impulses=flight.impulses.at[constraint].add(kick * _rotation(remaining)[1]),
            remaining=remaining,
        )

    def launch(a: jax.Array, velocity: jax.Array, total: jax.Array) -> _Flight:
        slack = jnp.maximum(region.slack + G @ a, least)
        return _Flight(slack, G @ velocity, 0 * slack, total)

    def land(
        a: jax.Array, velocity: jax.Array, total: jax.Array, flight: _Flight
    ) -> tuple[jax.Array, jax.Array]:
        along, across = _rotation(total)
        end = a + (along * (a + centre) + across * velocity + flight.impulses @ G)
        moved = (flight.remaining == 0) & ((region.slack + G @ end).min() >= 0)
        return jnp.where(moved, end, a), moved

    def fly(a: jax.Array, velocity: jax.Array, time: jax.Array) -> tuple[jax.Array, jax.Array]:
        # The limit is the same in both directions, so rejecting at it keeps the chain exact.
        wanted, share = duration(region, 3.0)
        limit = 200 + 10 * wanted * share * region.mixing.bounce_rate
        start = a, velocity, jnp.tan(time / 2)
        # A chain that has arrived takes steps of no length, so the loop needs no mask.
        _, flight = while_loop(
            lambda carry: (carry[0] < limit) & (carry[1].remaining > 0).any(),
            lambda carry: (carry[0] + 1, jax.vmap(bounce)(carry[1])),
            (0 * limit, jax.vmap(launch)(*start)),
        )
        return jax.vmap(land)(*start, flight)

    return fly


def bind(region: Region, platform: Platform) -> Transition:
    centre, fly, (wanted, share) = region.centre, dynamics(region), duration(region, WIDTHS)

    def noise(keys: Keys) -> Noise:
        # One random time for each step and chain rules out periodic orbits.
        time = wanted * share * (0.8 + 0.4 * uniform(keys, 1, centre.dtype)[..., 0])
        return normal(keys, centre.size, centre.dtype, offset=1), time

    def move(state: State, noise: Noise) -> tuple[State, jax.Array]:
        a, moved = fly(state.a, *noise)
        return State(a), moved

    return Transition(noise, move)


def _steps(region: Region) -> Array:
    return STEPS_PER_DRAW / duration(region, WIDTHS)[1] ** 2


def _work(region: Region, chains: int) -> dict[str, Array | float]:
    (m, r), (wanted, share) = region.standard.G.shape, duration(region, WIDTHS)
    bounces = SPARE_BOUNCES + SLOWEST_CHAIN * wanted * share * region.mixing.bounce_rate
    return {
        "bounces": bounces,
        "constraints": bounces * m,
        "operations": bounces / chains,
        "pushes": bounces * (0 if _keeps_gram(m, r) else m * r),
        "products": m * r,
    }


def _launches(region: Region) -> Array | float:
    return 10 + (12 + WAIT) * _work(region, 1)["bounces"]


_NANOSECONDS = {
    "bounces": 48,
    "constraints": 2.7,
    "operations": 720,
    "pushes": 0.05,
    "products": 1.8,
}
HMC = Kernel(
    "hmc", lambda region: region.standard, bind, cost=Cost(_steps, _work, _NANOSECONDS, _launches)
)
