"""The GHK simulator: standard normals drawn in turn, each truncated by rows in the earlier ones.

The gradient of the mean weight is written out, as one sweep back through the draws. Autodiff would
store a dozen arrays at each step, and XLA would compile a kernel for each. Higher derivatives are
autodiff's, of that sweep.

Where two rows meet, a weight has a kink. It is rounded off over a very narrow band, so that the
gradient is continuous. The second derivative is partly in those kinks, and few draws fall in that
band, so it takes a kernel estimate over a wider one.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, epsilon, namespace, own_arithmetic, where
from jax_lin_ess._numerics.autodiff import tangent_of
from jax_lin_ess._numerics.fusion import stage, staged, total
from jax_lin_ess._numerics.loops import only_if
from jax_lin_ess._numerics.sequential import in_sequence
from jax_lin_ess._numerics.special import LOG_ROOT_TWO_PI
from jax_lin_ess._numerics.tracing import or_numpy, without_tangents
from jax_lin_ess._numerics.truncated import FAR, draw_between
from jax_lin_ess.probability.lattice import log_mean_exp
from jax_lin_ess.probability.polytope import Polytope, first_order_change, last_axis

NARROW = 1e-3
"""That band, in standard deviations of the draw."""

OPEN = 256
"""An interval of fewer roundings than this counts as closed: its mass has no digits."""


SPARE_STEPS = 3
"""With more steps than this that make no draw, it pays to skip the work."""


class Style(NamedTuple):
    dependent: bool  # several rows may truncate one draw
    band: float  # the wider one, in standard deviations of the gap between two limits


class Step(NamedTuple):
    """It meets one row, and may then make a draw. The flags are zero or one."""

    draws: Array
    truncates: Array  # whether the rows met since the last such step apply to this draw
    origin: Array  # the draw less this is the coordinate
    unit: Array  # one over the draw's spread, roughly


class Proposal(NamedTuple):
    polytope: Polytope  # `outward(rows @ coordinates + draw) <= bounds`, a row for each step
    onto: Array  # (steps, r + 1), one at the coordinate that a step draws
    steps: Array  # (steps, 4), a `Step` in each row. Neither has a derivative


class _Kept(NamedTuple):
    log_density: Array
    room: Array
    gap: Array | None


def _across(gap: Array, step: Step) -> Array:
    """How far `gap` is across the narrow band, from zero to one."""
    t = gap * (step.unit / NARROW)
    return where(t > 0, where(t < 1, t, 1), 0)


def _ramp(gap: Array, step: Step) -> Array:
    """`max(gap, 0)`, with a continuous slope."""
    t = _across(gap, step)
    return gap * t * (2 - t)


def _slope(gap: Array, step: Step, wide: float) -> Array:
    """Of `_ramp`. Its own derivative is a one-sided kernel with no first moment. A gap that is the
    same for all draws is a true kink, and gets none."""
    t = _across(without_tangents(gap), step)
    return t * (4 - 3 * t) + tangent_of(_wide_step(wide, gap))


def _wide_step(wide: float, gap: Array) -> Array:
    gap = where(abs(gap) < FAR**0.5, gap, 0)
    s = gap / without_tangents(wide * jnp.sqrt(gap.var(-1, keepdims=True) + 1 / FAR))
    s = where((s > 0) & (s < 1), s, 0)
    return s * s * (60 - s * (200 - s * (225 - 84 * s)))


def _interval(style: Style, room: Array, step: Step) -> tuple[Array, Array, Array | None]:
    """The limits of a draw, and whether they leave it any room."""
    if not style.dependent:
        return -room[0], room[1], None
    width = room[0] + room[1]
    rounded = _ramp(width, step)
    is_open = rounded * step.unit > OPEN * epsilon(room) * (1 + abs(step.origin) * step.unit)
    used = (step.truncates > 0) & is_open
    high = where(_across(width, step) < 1, rounded - room[0], room[1])
    return where(used, -room[0], -FAR), where(used, high, FAR), is_open | (step.truncates == 0)


def _sides(like: Array) -> np.ndarray:
    return np.array([[-1], [1]], like.dtype)


@or_numpy
@functools.partial(jax.jit, static_argnums=0)
def _sweep(
    style: Style, proposal: Proposal, uniforms: Array
) -> tuple[Array, Array, Array, Array, _Kept]:
    """The log weights, the points, the energy's gradient at them, and what each step
    drew."""
    ((energy, rows, bounds), onto, steps), xp = proposal, namespace(uniforms)
    count, seldom = uniforms.shape[1], len(rows) > len(energy) + SPARE_STEPS

    def draw(
        state: tuple[Array, Array | None], level: Array, given: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array | None], Array, _Kept]:
        (log_weights, before), table, u = state, stage(given[0]), given[1]
        bound, afresh, step = table[:2], table[2], Step(*without_tangents(table[3:]))
        room, gap = bound[:, None] - _sides(u) * level, None
        if before is not None:
            pending = where(afresh > 0, FAR, before)
            gap = pending - room
            room = where(_across(gap, step) < 1, pending - _ramp(gap, step), room)
        room = stage(room)
        low, high, is_open = _interval(style, room, step)

        def made() -> tuple[Array, Array]:
            z, log_density = draw_between(stage(low), stage(high), u)
            log_density = log_density if is_open is None else where(is_open, log_density, np.inf)
            return stage(z - step.origin), stage(log_density)

        blank = 0 * u, 0 * u
        x, log_density = only_if(step.draws > 0, made, blank, brief=True) if seldom else made()
        log_weights = log_weights - step.draws * (log_density + LOG_ROOT_TWO_PI)
        return (log_weights, None if before is None else room), x, _Kept(log_density, room, gap)

    afresh = xp.pad(Step(*steps.T).truncates[:-1], (1, 0), constant_values=1)
    given = xp.concatenate([bounds, afresh[:, None], steps], 1), uniforms
    none = xp.zeros((2, count), uniforms.dtype)
    first = none[0], none if style.dependent else None
    (log_weights, _), points, x, kept = in_sequence(draw, rows, onto, (first, count), given)
    points = points + last_axis(energy)[:, None]
    forces = energy @ points
    return log_weights - total(points * forces) / 2, points, forces, x, kept


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _simulate(style: Style, proposal: Proposal, uniforms: Array) -> tuple[Array, Array, Array]:
    log_weights, points, *_ = _sweep(style, proposal, uniforms)
    return *log_mean_exp(log_weights), points


@_simulate.defjvp
@own_arithmetic
def _simulate_jvp(
    style: Style, primals: tuple[Proposal, Array], tangents: tuple[Proposal, Array]
) -> tuple[tuple[Array, Array, Array], tuple[Array, Array, Array]]:
    ((_, rows, _), onto, steps), uniforms = primals
    log_weights, points, forces, x, kept = _sweep(style, *primals)
    value, weights = log_mean_exp(log_weights)
    shares = weights / len(weights)

    def undraw(
        pending: Array | None, pull: Array, given: tuple[Array, Array, Array, _Kept]
    ) -> tuple[Array | None, Array, Array]:
        """From the slope in a draw of minus a log weight, to the log weight's in the room."""
        table, u, x, (log_density, room, gap) = staged(given)
        step, pull = Step(*table), stage(pull)
        z, used = x + step.origin, (step.truncates > 0) & (log_density < np.inf)
        ratios = jnp.exp(where(used & (room < FAR), (z - room) * (z + room) / 2, -np.inf))
        density = jnp.exp(where(used, log_density, 0))
        slopes = ratios * (density + (z - pull) * (u + (_sides(u) - 1) / 2))
        if pending is not None and gap is not None:
            slopes += slopes[1] * (_slope(room[0] + room[1], step, style.band) - 1)
            both = where(step.truncates > 0, slopes, pending)
            slopes = both * _slope(gap, step, style.band)
            pending = both - slopes
        return pending, slopes[1] - slopes[0], slopes @ shares

    first = jnp.zeros_like(kept.room[0]) if style.dependent else None, forces
    given = steps, uniforms, x, kept
    _, _, by_levels, by_bounds = in_sequence(undraw, onto, rows, first, given, reverse=True)
    products = jnp.concatenate([points / 2, by_levels]) @ (points * -shares).T
    gradient = Polytope(products[: len(points)], products[len(points) :], by_bounds)
    change = first_order_change(gradient, tangents[0].polytope)
    return (value, weights, points), (change, jnp.zeros_like(weights), jnp.zeros_like(points))


def simulate(style: Style, proposal: Proposal, uniforms: Array) -> tuple[Array, Array, Array]:
    """The log mean weight. With no derivative, the weights over their mean, and the points."""
    if len(uniforms) < len(onto := proposal.onto):
        uniforms = onto[:, : len(uniforms)] @ (uniforms - 0.5) + 0.5
    found = or_numpy(_simulate)(style, proposal, uniforms)
    return found[0], *without_tangents(found[1:])
