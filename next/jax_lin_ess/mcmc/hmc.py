"""Exact Hamiltonian Monte Carlo, which bounces off the boundary (Pakman and Paninski, 2014).

For `z ~ N(0, I)` subject to `G z + k >= 0`, a particle with velocity `v` moves on
`z cos(time) + v sin(time)`. With `p = G z`, `q = G v` and `t = tan(time / 2)`, it meets a
constraint where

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

MOST_EXPECTED_BOUNCES = 3000
"""A trajectory is shortened until it is expected to bounce no more often than this."""


def bounce_rate(frame: Frame, fit: Fit) -> Array:
    """The expected bounces in unit time, in a `frame` in which the prior is standard normal.

    By Rice's formula, a face is met at the rate of the density there, times the mean speed toward
    it, which is `1 / sqrt(2 pi)`. `fit.density` is that at the ends of each interval, per unit of
    the whitened frame.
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
    """The dynamics in one frame, whose `directions` are taken for the identity.

    Positions are `a = z - z0`, where `z0` is the origin.
    """

    G: jax.Array  # (faces, r), with rows of unit length
    slack_at_origin: jax.Array
    z0: jax.Array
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
        # The least positive root has one stable form for a slack that falls, and one for a slack
        # that rises. The second is positive only if the far side of the ellipse is outside.
        is_falling = q < 0
        meets = (discriminant > 0) & (is_falling | (opposite < 0))
        numerator = jnp.where(is_falling, slack, q + root)
        denominator = jnp.where(is_falling, root - q, -opposite)
        to_face = jnp.where(meets, numerator, jnp.inf) / jnp.where(meets, denominator, 1)
        face = jnp.argmin(to_face)
        t = jnp.minimum(to_face[face], flight.remaining)
        remaining = (flight.remaining - t) / (1 + flight.remaining * t)  # tan of a difference

        cos_less_one, sin = map(stage, _rotation(t))
        speed = q[face] + cos_less_one * q[face] - sin * (slack[face] - k[face])
        kick = stage(jnp.where(to_face[face] < flight.remaining, 2 * abs(speed), 0))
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
        G, k, t = self.G, self.slack_at_origin - self.G @ self.z0, jnp.tan(time / 2)
        least_slack = jnp.finfo(a.dtype).eps * self.slack_at_origin
        slack = jnp.maximum(self.slack_at_origin + a @ G.T, least_slack)
        flight = _Flight(slack, velocity @ G.T, jnp.zeros_like(slack), t)
        _, flight = jax.lax.while_loop(
            lambda carry: (carry[0] < most_bounces) & (carry[1].remaining > 0).any(),
            lambda carry: (carry[0] + 1, jax.vmap(self._bounce, (None, 0))(k, carry[1])),
            vary_together((jnp.zeros_like(most_bounces), flight)),
        )
        cos_less_one, sin = _rotation(t[:, None])
        end = a + (cos_less_one * (a + self.z0) + sin * velocity + flight.impulses @ G)
        moved = (flight.remaining == 0) & ((self.slack_at_origin + end @ G.T).min(1) >= 0)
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
    def step(a: jax.Array, number: Array) -> tuple[jax.Array, jax.Array, jax.Array]:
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
    duration = jnp.minimum(WIDTHS * target.fit.greatest_sd, jnp.pi / 2)
    duration = jnp.minimum(duration, MOST_EXPECTED_BOUNCES / rate)
    limit = bounce_limit(duration * rate)
    return functools.partial(_run, Billiard.of(target.frame), duration, limit)


HMC = Kernel("hmc", lambda dist: dist.standard.frame, bind)
