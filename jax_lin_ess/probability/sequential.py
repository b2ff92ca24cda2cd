"""The integral over a polytope: the GHK simulator, with a look ahead.

Each coordinate is drawn from its conditional under the sites of the rows still to come, and
truncated by the rows that end at it. That is plain GHK after a triangular change of coordinates,
which is made here. It is smooth in the polytope, so a derivative is that of the value.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jax_lin_ess._numerics.arrays import Array, namespace, rsqrt, select, shared, take, where
from jax_lin_ess._numerics.autodiff import tangent_of
from jax_lin_ess._numerics.linalg import diagonal, inverse_lower, qr
from jax_lin_ess._numerics.loops import only_if
from jax_lin_ess._numerics.sequential import whole_blocks
from jax_lin_ess._numerics.tracing import or_numpy, without_tangents
from jax_lin_ess._numerics.truncated import FAR
from jax_lin_ess.probability.ghk import Proposal, Step, Style, simulate
from jax_lin_ess.probability.lattice import Mean, mean_weight
from jax_lin_ess.probability.ordering import Schedule, own_order, schedule
from jax_lin_ess.probability.polytope import (
    Polytope,
    first_order_change,
    last_axis,
    outward,
    sampled_gradient,
)
from jax_lin_ess.probability.sites import Followed, Sites, follow, least_share, search, whitening

TEMPER = 0.8
"""Times a site's share of its row's precision, this much of its curvature is used. All of it would
fit the bulk best, but leave tails lighter than the target's, and so rare great weights that the
standard error misses. That is worst where many sites share one direction."""

CROWDED_TEMPER = 0.4
"""This much of each is used if the rows outnumber the dimensions that they span. Draws with less
of it often find no room."""

UNSEEN = 0.1
"""Of one draw's weight, added to the error: rows may meet so seldom that no draw shows it."""

FEW_ROWS = 256
"""So many are put in order by a matrix product, which XLA need not compile."""


class Method(NamedTuple):
    """What is known of a polytope while tracing. Each `False` leaves a part of the program out."""

    num_draws: int
    dependent: bool = True  # the rows may be dependent, or nearly so
    turning: bool = False  # dependent rows may be differentiated apart
    relative: bool = False  # the integral is wanted, and not its share of the whole
    thin: bool = False  # a side of a box may be thinner than the rounding of its ends


class Integrand(NamedTuple):
    polytope: Polytope
    sites: Sites  # a first guess
    regular: Array  # there are as many plainly independent rows as dimensions
    turning: Array  # as `Method.turning`, by the values


def _one_hot(index: Array, size: int, like: Array) -> Array:
    return (index[:, None] == np.arange(size, dtype=np.int32)).astype(like.dtype)


def _rotation(rows: Array, plan: Schedule) -> Array:
    """After which `rows` are lower trapezoidal."""
    xp, origin, (m, size) = namespace(rows), last_axis(rows), rows.shape
    basis = xp.append(plan.basis, np.int32(m + size - 1))
    basis = _one_hot(basis, m, rows) @ rows * (1 - origin) + _one_hot(basis - m, size, rows)
    axes, triangle = qr(basis.T)
    order = _one_hot(xp.append(plan.draw_order, np.int32(size - 1)), size, rows)
    return axes @ (order * xp.sign(diagonal(without_tangents(triangle)))).T


def _proposal(
    method: Method, white: Polytope, followed: Followed, plan: Schedule
) -> tuple[Proposal, Polytope | None, Array]:
    """For `follow`'s results. Also the derivatives that the proposal has no place for, and the log
    of the factor that its weights lack."""
    sites, means, shares = followed
    xp, origin, (m, size) = namespace(means), last_axis(white.rows), white.rows.shape
    last = plan.stage != xp.append(plan.stage[1:], np.int32(-1))
    crowded = shared(np.array(m >= size))
    if method.dependent and m < size:
        crowded = ~(last | (plan.stage == size - 1)).all()
    curvature = where(crowded, CROWDED_TEMPER, TEMPER * shares) * sites.curvature
    sites = Sites(curvature, sites.shift + (curvature - sites.curvature) * means)
    wider = whitening(white, sites)
    axes = wider @ _rotation(white.rows @ wider, plan)
    rows, bounds, forces = white.rows, white.bounds, sites.forces(white.rows)
    if m <= FEW_ROWS:
        order = _one_hot(plan.rows, m, rows)
        rows, bounds, forces = order @ rows, order @ bounds, order @ forces
    else:
        rows, bounds, forces = take((rows, bounds, forces), plan.rows)

    # The rows that end at a coordinate give up their sites, which changes its conditional.
    column = np.arange(size, dtype=np.int32)
    closes = (column == plan.closing[:, None]) & (origin == 0)
    conditionals = np.eye(size, dtype=means.dtype) - where(closes, rows @ axes, 0).T @ forces @ axes
    precision = where(origin == 1, 1, diagonal(conditionals))
    precision = where(precision > least_share(means), precision, least_share(means))
    unit = rsqrt(precision)
    # It must not lean on the small coordinates that are drawn after one of those rows is met.
    drawn = (column == plan.stage[:, None]) & (origin == 0)
    late = closes.T.astype(unit.dtype) @ drawn.astype(unit.dtype) > 0
    conditionals = (
        where(column == column[:, None], precision, where(late, 0, conditionals)) * unit[:, None]
    )
    centres = conditionals @ origin * (1 - origin)
    shift = np.eye(size, dtype=means.dtype) - tangent_of(centres)[:, None] * origin
    polytope = Polytope(white.energy, rows, bounds).moved(
        axes @ inverse_lower(conditionals) @ shift
    )
    energy = polytope.energy

    steep = where(closes, polytope.rows, 0).sum(1)
    scale = 1 / where(steep != 0, steep, 1)
    room = polytope.room(abs(scale))
    room = where(steep[:, None] < 0, room[:, ::-1], room)

    centre, spread = (
        closes.astype(unit.dtype) @ without_tangents(xp.stack([centres, precision * unit], 1))
    ).T
    truncates = last & (plan.stage == plan.closing)
    onto, draws = (drawn & last[:, None]).astype(unit.dtype), last & (plan.stage < size - 1)
    steps = xp.stack(
        Step(
            draws.astype(unit.dtype),
            truncates.astype(unit.dtype),
            where(truncates, centre, 0),
            1 / where(spread > 0, spread, 1),
        ),
        1,
    )
    earlier = where(column < plan.stage[:, None], polytope.rows * scale[:, None], 0)
    corner = np.diag(origin) == 1
    own = Polytope(
        where(corner, 0, energy), earlier, where(room < FAR, room + outward(centre), FAR)
    )
    if spare := whole_blocks(m) - m:  # steps that do nothing
        rows, bounds, onto = (
            xp.pad(a, ((0, spare), (0, 0)), constant_values=fill)
            for a, fill in ((own.rows, 0), (own.bounds, FAR), (onto, 0))
        )
        own = own._replace(rows=rows, bounds=bounds)
        steps = xp.concatenate([steps, np.tile(np.array([0, 0, 0, 1], unit.dtype), (spare, 1))])

    turning = None
    if method.turning:  # a row may come to involve coordinates that are drawn after it is met
        later = where((column >= plan.stage[:, None]) & ~closes & (origin == 0), polytope.rows, 0)
        turning = without_tangents(polytope._replace(energy=own.energy))
        turning = turning._replace(rows=turning.rows + tangent_of(later))
    log_factor = xp.log(diagonal(wider) * unit).sum() - where(corner, energy, 0).sum() / 2
    return Proposal(own, onto, steps), turning, log_factor


def _weigh(
    style: Style, given: tuple[Proposal, Polytope | None, Array], uniforms: Array
) -> tuple[Array, Array]:
    proposal, turned, turning = given
    value, weights, points = simulate(style, proposal, uniforms)
    if turned:
        fixed = without_tangents(turned)
        slopes = only_if(
            turning,
            lambda: sampled_gradient(fixed, points, weights / len(weights)).rows,
            0 * fixed.rows,
        )
        value += tangent_of(first_order_change(slopes, turned.rows))
    return value, weights


@or_numpy
@functools.partial(jax.jit, static_argnums=0)
def integrate(method: Method, integrand: Integrand, first: Array, key: Array) -> Mean:
    """The log integral. Row `first` is met first; -1 stands for none."""
    (polytope, sites, regular, turning), xp = integrand, namespace(key)
    m, r = len(polytope.rows), len(polytope.energy) - 1
    fit = search(polytope, sites)
    if method.dependent:
        loadings = fit.white.rows[:, :-1]
        variance = (loadings**2).sum(1)
        normals = where(
            (polytope.bounded & (variance > 0))[:, None], loadings * rsqrt(variance)[:, None], 0
        )
        plan = schedule(normals, (fit.sites[0] * variance).clip(max=1), first, ~regular)
    if m == r:
        own = own_order(m, first)
        plan = select(regular, own, plan) if method.dependent else own
    *given, log_factor = _proposal(method, *follow(polytope, fit), plan)
    style = Style(method.dependent, min(4 * method.num_draws ** (-1 / 3), 0.15))
    found = mean_weight(
        functools.partial(_weigh, style),
        (*given, turning),
        key,
        min(m, r),
        method.num_draws,
        width=m,
    )
    value = found.log_value + log_factor + xp.log(diagonal(fit.change)).sum()
    return Mean(
        value,
        where(regular, found.error, found.error + UNSEEN / method.num_draws),
        found.efficiency,
    )
