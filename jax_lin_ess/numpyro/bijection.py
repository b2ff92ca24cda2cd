"""A smooth map from all of `R^n` onto a region, made from its constraints alone.

Independent rows are the pivots `y`. Each has an interval, onto which a logistic curve takes its
`u`; it meets an end exponentially. Every other constraint is a cut with a slack `s`, and adds
`log(s)` times its normal to `u`. The sum is the gradient of a convex function, so it is one to one,
and Newton's method inverts it. On a simplex that is the softmax. Directions off the support are
spare, and get a standard normal density.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, epsilon, jit
from jax_lin_ess._numerics.loops import while_loop
from jax_lin_ess._numerics.special import LOG_ROOT_TWO_PI
from jax_lin_ess.sparse.field import Field

MOST_STEPS = 200
"""Each moves a logarithm by about one or more, until the last few."""


POWER = 2
"""From the nearer end to the middle, the gap grows as this power of `u`. With an exponential, a
distant bulk would be too narrow for NUTS to find; with a line, a wide one would meet a wall."""

JITTER = 8
"""Roundings that are added to a diagonal, so that a Cholesky factor exists."""

CONVERGED = 0.3
"""Newton's method stops at a step of `epsilon` to this power. Two more steps follow, and each
squares the error."""


def _eased(u: Array, odds: Array) -> tuple[Array, Array]:
    """The logistic's argument, which is `-odds` in the middle, and the log of its slope."""
    side, last = jnp.where(odds < 0, 1, -1), abs(odds) / POWER
    ahead, knee = side * u / POWER, jnp.expm1(last)
    slowed = jnp.log1p(jnp.where(ahead > 0, jnp.where(ahead < knee, ahead, knee), 0))
    beyond = jnp.where(ahead > 0, jnp.where(ahead < knee, 0, (ahead - knee) / (1 + knee)), ahead)
    return side * POWER * (slowed + beyond), -slowed


def _uneased(t: Array, odds: Array) -> Array:
    side = jnp.where(odds < 0, 1, -1)
    slowed = jnp.clip(side * t, 0, abs(odds)) / POWER
    return side * POWER * jnp.expm1(slowed) + (t - side * POWER * slowed) * jnp.exp(slowed)


class Sides(NamedTuple):
    """The curve passes through the point nearest zero that is not near an end, with a slope of
    about one there. So a distant end neither moves the start nor costs float32 its digits."""

    low: Array  # `FAR` if there is none
    high: Array

    def _shape(self) -> tuple[Array, Array, Array, Array]:
        """That point, its distances to the ends, and the unit of `u`."""
        margin = jnp.minimum((self.high - self.low) / 2, 1)
        middle = jnp.clip(0, self.low + margin, self.high - margin)
        below, above = (
            jnp.maximum(middle - self.low, margin),
            jnp.maximum(self.high - middle, margin),
        )
        return middle, below, above, jnp.maximum(1 / (1 / below + 1 / above), 1)

    def unit(self) -> Array:
        return self._shape()[3]

    def forward(self, u: Array) -> tuple[Array, Array]:
        """The point, and the log of its slope."""
        middle, below, above, unit = self._shape()
        width, odds = below + above, jnp.log(below) - jnp.log(above)
        t, log_easing = _eased(u / unit, odds)
        near = jnp.where(abs(t) < 1, t, 0)
        central = middle + jnp.expm1(near) / (1 / below + jnp.exp(near) / above)
        rises = t + odds > 0
        # The gap to the nearer end, written so that a missing far end does not round it.
        out, end = jnp.where(rises, -t, t), jnp.where(rises, above, below)
        other = jnp.where(rises, below, above)
        crowding = jnp.log1p(jnp.exp(out) * (end / other))
        log_gap = out + jnp.log(end * (width / other)) - crowding
        outer = jnp.where(rises, self.high - jnp.exp(log_gap), self.low + jnp.exp(log_gap))
        return jnp.where(abs(t) < 1, central, outer), log_gap - crowding - jnp.log(
            unit
        ) + log_easing

    def inverse(self, y: Array) -> Array:
        middle, below, above, unit = self._shape()

        def log_share(gap: Array, whole: Array, change: Array) -> Array:
            near = abs(change) < whole / 2
            far = jnp.log(jnp.maximum(gap, epsilon(y) ** 2 * whole) / whole)
            return jnp.where(near, jnp.log1p(jnp.where(near, change, 0) / whole), far)

        rise = log_share(y - self.low, below, y - middle)
        t = rise - log_share(self.high - y, above, middle - y)
        return unit * _uneased(t, jnp.log(below) - jnp.log(above))


class Cuts(NamedTuple):
    """`rows @ y + offsets >= 0`. An unused one is `1 >= 0`."""

    rows: Array
    offsets: Array

    def scales(self, sides: Sides) -> Array:
        return jnp.maximum(self.rows @ sides.forward(0 * sides.low)[0] + self.offsets, 1)


def _newton_system(
    rows: Array, slopes: Array, log_slack: Array, right: Array
) -> tuple[Array, Array]:
    """Solve with `exp(log_slack) + rows slopes rows^T`, and give the log of its determinant less
    that of its first term. The matrix that is factored is the smaller of the two that would do."""
    weights = jnp.exp(-log_slack / 2)
    scaled, right = weights[:, None] * rows * jnp.sqrt(slopes), weights * right
    tall = rows.shape[0] > rows.shape[1]
    gram = scaled.T @ scaled if tall else scaled @ scaled.T
    root = jnp.linalg.cholesky(gram + jnp.diag(1 + JITTER * epsilon(gram) * jnp.diag(gram)))
    solved = jax.scipy.linalg.cho_solve((root, True), right @ scaled if tall else right)
    return weights * (right - scaled @ solved if tall else solved), 2 * jnp.log(
        jnp.diag(root)
    ).sum()


def _newton_step(sides: Sides, cuts: Cuts, u: Array, pull: Array) -> tuple[Array, Array]:
    """For `pull = scale log(slack / scale)`. Also what the cuts take off the log Jacobian."""
    scales, (y, log_slopes) = cuts.scales(sides), sides.forward(u - pull @ cuts.rows)
    miss = cuts.rows @ y + cuts.offsets - scales * jnp.exp(pull / scales)
    return _newton_system(cuts.rows, jnp.exp(log_slopes), pull / scales, miss)


def _pull(sides: Sides, cuts: Cuts, u: Array) -> Array:
    fixed = jax.lax.stop_gradient((sides, cuts, u))

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step = _newton_step(fixed[0], fixed[1], fixed[2], state[1])[0]
        size = abs(jnp.append(step / scales, step @ fixed[1].rows / fixed[0].unit())).max()
        # This damping always descends on a sum of exponentials (Bach, 2010).
        return state[0] + 1, state[1] + step * jnp.where(size > 0, jnp.log1p(size) / size, 0), size

    scales, enough = fixed[1].scales(fixed[0]), epsilon(u) ** CONVERGED
    first = jnp.int32(0), jnp.zeros_like(scales), jnp.full((), np.inf, u.dtype)
    _, pull, size = while_loop(lambda s: (s[0] < MOST_STEPS) & (s[2] > enough), advance, first)
    pull = jnp.where(size <= enough, pull, np.nan)
    for _ in range(2):  # at the solution these move nothing, and carry two derivatives
        pull = pull + _newton_step(sides, cuts, u, pull)[0]
    return pull


class Chart(NamedTuple):
    """`y = inverse @ x` and `x = origin + basis @ y`."""

    origin: Array
    basis: Array
    inverse: Array
    projector: Array  # onto the support's directions
    log_det: Array


class Bijection(NamedTuple):
    sides: Sides
    spare: Array
    bounds: tuple[Array, Array]  # of x
    chart: Chart | None = None  # without one, `y` is `x`
    cuts: Cuts | None = None


Applied: TypeAlias = Callable[[Bijection | Field, Array], Array]


@functools.singledispatch
@jit
def forward(bijection: Bijection | Field, u: Array) -> tuple[Array, Array]:
    """The point; and the log Jacobian determinant plus the log density of the spare part."""
    assert isinstance(bijection, Bijection)
    (sides, spare, bounds, chart, cuts), crowding = bijection, jnp.zeros((), u.dtype)
    free = jnp.where(spare, 0, u)
    if cuts:
        pull = _pull(sides, cuts, free)
        free, crowding = free - pull @ cuts.rows, _newton_step(sides, cuts, free, pull)[1]
    x, log_slopes = sides.forward(free)
    log_weight = jnp.where(spare, -(u**2) / 2 - LOG_ROOT_TWO_PI, log_slopes).sum() - crowding
    if chart:
        x = chart.origin + chart.projector @ (chart.basis @ jnp.where(spare, 0, x))
        log_weight = log_weight + chart.log_det
    return jnp.where(
        x > bounds[0], jnp.where(x < bounds[1], x, bounds[1]), bounds[0] + 0 * x
    ), log_weight


@functools.singledispatch
@jit
def inverse(bijection: Bijection | Field, x: Array) -> Array:
    """The `u` with no spare part."""
    assert isinstance(bijection, Bijection)
    sides, spare, _, chart, cuts = bijection
    y = chart.inverse @ x if chart else x
    u = sides.inverse(y)
    if cuts:
        scales = cuts.scales(sides)
        slack = jnp.maximum(cuts.rows @ y + cuts.offsets, epsilon(y) * scales)
        u = u + scales * jnp.log(slack / scales) @ cuts.rows
    return jnp.where(spare, 0, u)
