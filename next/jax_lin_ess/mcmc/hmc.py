"""Exact Hamiltonian Monte Carlo, which bounces off the boundary (Pakman and Paninski, 2014).

For `z ~ N(0, I)` subject to `G z + k >= 0`, a particle with velocity `v` moves on
`z cos(time) + v sin(time)`. With `p = G z`, `q = G v` and `t = tan(time / 2)`, it meets a constraint
where

    (k - p) t^2 + 2 q t + (k + p) = 0,

and there its velocity is reflected. A reflection adds a multiple of one normal to the velocity, and
the motion is linear. So only the slacks are followed, and the position is put together at the end.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jax_lin_ess._tuned.fusion import stage
from jax_lin_ess.formulas.arrays import Array, reciprocal
from jax_lin_ess.formulas.fit import Fit
from jax_lin_ess.formulas.frame import Frame
from jax_lin_ess.formulas.loops import vary_together
from jax_lin_ess.mcmc.kernel import Kernel, Run, State, Steps, Target, scan_steps
from jax_lin_ess.mcmc.random import Keys, normal, uniform

WIDTHS = 2.0
"""A trajectory lasts long enough to cross this many of the distribution's standard deviations."""

MOST_BOUNCES = 3000
"""A trajectory is shortened until it is expected to bounce no more often than this."""


def bounce_rate(frame: Frame, fit: Fit) -> Array:
    """The expected bounces in unit time, in a `frame` in which the prior is standard normal.

    By Rice's formula, a face is met at the rate of the density there, times the mean speed toward
    it, which is `1 / sqrt(2 pi)`.
    """
    density = fit.density * frame.unit * reciprocal(fit.whitened.unit)
    return density.sum() / math.sqrt(2 * math.pi)


def _rotation(t: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`cos(time) - 1` and `sin(time)`, for `t = tan(time / 2)`."""
    sin = 2 * t / (1 + t * t)
    return -t * sin, sin


class _Flight(NamedTuple):
    slack: jax.Array
    q: jax.Array  # the rate of change of the slacks
    impulses: jax.Array  # the multiple of each normal that the bounces add to the final position
    remaining: jax.Array  # tan(time left / 2)


class Billiard(NamedTuple):
    """The dynamics in one frame. Positions are `a = z - centre`."""

    G: jax.Array  # (faces, r)
    slack_at_centre: jax.Array
    centre: jax.Array
    gram: jax.Array | None  # G G', unless it would be far larger than G

    @staticmethod
    def of(frame: Frame) -> "Billiard":
        G, slack = map(jnp.asarray, frame.faces())
        gram = G @ G.T if len(G) <= max(4 * G.shape[1], 2048) else None
        return Billiard(G, slack, jnp.asarray(frame.gradient), gram)

    def _bounce(self, k: jax.Array, flight: _Flight) -> _Flight:
        """Fly to the next face and bounce, or fly to the end. A flight that has ended stays put."""
        slack, q = flight.slack, flight.q
        opposite = 2 * k - slack  # k - p
        discriminant = q * q - slack * opposite
        root = jnp.sqrt(jnp.maximum(discriminant, 0))
        meets = (discriminant > 0) & ((q < 0) | (opposite < 0))
        numerator = jnp.where(meets, jnp.where(q < 0, slack, q + root), jnp.inf)
        times = numerator / jnp.where(meets, jnp.where(q < 0, root - q, -opposite), 1)
        face = jnp.argmin(times)
        t = jnp.minimum(times[face], flight.remaining)
        remaining = (flight.remaining - t) / (1 + flight.remaining * t)

        cos_less_one, sin = map(stage, _rotation(t))
        speed = q[face] + cos_less_one * q[face] - sin * (slack[face] - k[face])
        kick = stage(jnp.where(times[face] < flight.remaining, 2 * abs(speed), 0))
        cosines = self.G @ self.G[face] if self.gram is None else self.gram[face]
        return _Flight(
            slack=jnp.maximum(slack + cos_less_one * (slack - k) + sin * q, 0),
            q=q + cos_less_one * q - sin * (slack - k) + kick * cosines,
            impulses=flight.impulses.at[face].add(kick * _rotation(remaining)[1]),
            remaining=remaining,
        )

    def fly(
        self, a: jax.Array, velocity: jax.Array, time: jax.Array, most_bounces: Array
    ) -> tuple[jax.Array, jax.Array]:
        """Move each row of `a` for its `time < pi`. Return the positions, and which have moved.

        A trajectory with too many bounces is rejected. Its time reversal has as many, so that keeps
        the chain exact.
        """
        G, k, t = self.G, self.slack_at_centre - self.G @ self.centre, jnp.tan(time / 2)
        slack = jnp.maximum(
            self.slack_at_centre + a @ G.T, jnp.finfo(a.dtype).eps * self.slack_at_centre
        )
        first = (
            jnp.zeros_like(most_bounces),
            _Flight(slack, velocity @ G.T, jnp.zeros_like(slack), t),
        )
        _, flight = jax.lax.while_loop(
            lambda carry: (carry[0] < most_bounces) & (carry[1].remaining > 0).any(),
            lambda carry: (carry[0] + 1, jax.vmap(self._bounce, (None, 0))(k, carry[1])),
            vary_together(first),
        )
        cos_less_one, sin = _rotation(t[:, None])
        end = a + (cos_less_one * (a + self.centre) + sin * velocity + flight.impulses @ G)
        moved = (flight.remaining == 0) & ((self.slack_at_centre + end @ G.T).min(1) >= 0)
        return jnp.where(moved[:, None], end, a), moved


def bounce_limit(expected: Array) -> Array:
    """A number of bounces that a trajectory with so many `expected` hardly ever reaches."""
    return 200 + 15 * expected


def _run(
    billiard: Billiard,
    duration: jax.Array,
    limit: Array,
    state: State,
    keys: Keys,
    is_active: jax.Array,
) -> Steps:
    def step(a: jax.Array, number: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        own = keys._replace(steps=number[None])
        # A random duration rules out periodic orbits.
        time = duration * (0.8 + 0.4 * uniform(own, 1, a.dtype)[0, :, 0])
        a, moved = billiard.fly(a, normal(own, a.shape[1], a.dtype, first=1)[0], time, limit)
        return a, a, moved

    a, path, moved = scan_steps(step, state.position, keys.steps, is_active)
    return Steps(State(a), path, moved)


def bind(target: Target) -> Run:
    """A quarter of the period gives an independent draw where nothing is in the way."""
    assert target.fit
    rate = bounce_rate(target.frame, target.fit)
    duration = jnp.minimum(jnp.minimum(WIDTHS * target.fit.width, jnp.pi / 2), MOST_BOUNCES / rate)
    return functools.partial(
        _run, Billiard.of(target.frame), duration, bounce_limit(duration * rate)
    )


HMC = Kernel("hmc", lambda dist: dist.standard.frame, bind)
