"""Student's t, as a normal whose limits are multiplied by a random scale `sqrt(chi^2 / df)`.

The integral over the log of the scale is a trapezoidal rule, on the nodes of `scale_nodes.py`. Each
node is a normal box. All nodes have the same random numbers, so the integrand is smooth, and
neither the value nor a derivative depends on where they lie.

A limit may be any finite number, and the scale as small as one over it. So where either is out of
the float type's range, they are multiplied by way of their logarithms.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import HUGE, Array, epsilon, select, take, where
from jax_lin_ess._numerics.loops import anywhere, iterate
from jax_lin_ess._numerics.special import LOG_ROOT_TWO_PI, polynomial
from jax_lin_ess._numerics.tasks import Tasks, run_tasks
from jax_lin_ess._numerics.tracing import without_tangents
from jax_lin_ess.probability.box import as_batch, at_least, box_of, log_boxes
from jax_lin_ess.probability.integral import Limits
from jax_lin_ess.probability.lattice import Mean, member_keys
from jax_lin_ess.probability.near_one import depths_of, with_rounding
from jax_lin_ess.probability.offsets import Length, Offsets
from jax_lin_ess.probability.quadrature import MOST_DIMENSIONS
from jax_lin_ess.probability.scale_nodes import Nodes, indices_for, nodes_for
from jax_lin_ess.probability.sequential import Method
from jax_lin_ess.probability.sites import search

DROP, DROP_OF_QUADRATURE, DROP_OF_ONE = 12, 20, 45
"""The log of one over the rule's error: where the boxes have random errors, where they come from
quadrature, and where they have one variable in float64."""

SELDOM_LEFT = 0.9
"""If a bound on the chance of leaving the box is under this, that chance is what is integrated."""

CONVERGED, HEAVY = 100, 10
"""Every other node makes a coarser rule. On random boxes the error is under the first times the
square of that one's. Under a `df` of the second it may be more: limits of all sizes then count."""

MOST_PROBES = 40
"""Of the search for the peak, which doubles its step and then bisects."""


def normal_df(like: Array) -> float:
    """From so many degrees of freedom on, the float type cannot tell a t from a normal."""
    return float(2.0 ** round(-1.5 * math.log2(epsilon(like))))


def _stirling_error(a: Array) -> Array:
    """What Stirling's formula lacks of `lgamma(a)`."""
    series = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]
    is_large = a > (10 if a.dtype == np.float64 else 2.5)
    small, inverse = where(is_large, 1, a), 1 / where(is_large, a, 1)
    direct = jax.lax.lgamma(small) - (small - 0.5) * jnp.log(small) + small - LOG_ROOT_TWO_PI
    return where(is_large, inverse * polynomial(inverse**2, series), direct)


def log_kernel(df: Array, count: Array, square: Array, log_unit: Array) -> Array:
    """What stands for the normal's `-r^2 / 2` in the log density of `count` variables, where the
    Mahalanobis distance is `r = sqrt(square) * exp(log_unit)`."""
    a, b = df / 2, (df + count) / 2
    constant = (b - 0.5) * jnp.log1p(count / df) - count / 2
    log_base = 2 * log_unit + jnp.log1p(square / df + jnp.expm1(-2 * log_unit))  # of 1 + r^2 / df
    return constant + (_stirling_error(b) - _stirling_error(a)) - b * log_base


def _curve(x: Array) -> Array:
    """`exp(x) - 1 - x`."""
    near = where(abs(x) < 0.5, x, 0)
    series = near**2 * polynomial(near, [1 / math.factorial(i) for i in range(2, 16)])
    return where(abs(x) < 0.5, series, jnp.exp(x) - 1 - x)


class _Probe(NamedTuple):
    at: Array  # the log scale
    slope: Array  # there, of the normal box's log probability
    next: Array
    below: Array  # the peak lies between this and `above`
    above: Array
    boost: Array
    busy: Array


def _peak(offsets: Offsets, rho: Array, df: Array, start: Array, wanted: Array) -> _Probe:
    """A box's log probability has the slope `n - E |z|^2` in the log scale, for standard normals
    `z`. Expectation propagation gives that. The integrand has one peak, by Prekopa's theorem."""
    n = rho.shape[-1]

    def advance(old: _Probe) -> _Probe:
        at = old.next
        boxes, widths, _ = box_of(offsets.times(jnp.exp(at)[:, None], at[:, None]), rho)
        integrand = as_batch(*at_least(boxes, widths, epsilon(at) ** 0.5)[:2])[0]
        squares = (jax.vmap(search)(integrand.polytope, integrand.sites).change[:, :-1] ** 2).sum(1)
        lost, distance = jnp.maximum(n - squares[:, :-1].sum(1), 0), squares[:, -1]
        rise = lost - distance - df * jnp.expm1(2 * at)
        step = jnp.log((df + lost) / (df * jnp.exp(2 * at) + distance)) / 2
        below, above = where(rise > 0, at, old.below), where(rise > 0, old.above, at)
        onward = where(above - below < np.inf, (below + above) / 2, at + old.boost * step)
        busy = (rise**2 > df / 4) & ((above - below) ** 2 * (df + n) > 0.5)
        new = _Probe(at, lost - distance, onward, below, above, 2 * old.boost, busy)
        return select(old.busy, new, old)

    far = jnp.full_like(df, np.inf)
    first = _Probe(start, df * jnp.expm1(2 * start), start, -far, far, jnp.ones_like(df), wanted)
    return iterate(lambda state: anywhere(state.busy.any()), advance, first, MOST_PROBES)


def _at_node(
    method: Method,
    first: int,
    given: tuple[Offsets, Array, Limits | None, Array, Nodes, Array],
    part: Array,
) -> Array:
    """The log probability of the normal box at one scale, its error and its efficiency."""
    offsets, rho, limits, centre, nodes, key = given
    reach = -math.log(epsilon(centre))
    log_scale = centre + jnp.minimum(nodes.at(first + part)[0], reach)

    def scaled(length: Length) -> Length:
        # Any nearer to zero, a length would leave the probability as it is, to rounding.
        log_size = without_tangents(length.logarithm())
        least = jnp.minimum(centre, where(log_size < np.inf, -log_size, 0)) - reach
        log_factor = jnp.maximum(log_scale, least)
        return length.times(jnp.exp(log_factor), log_factor)

    box, widths, log_ratio = box_of(Offsets(*map(scaled, offsets)), rho)
    limits = limits and limits._replace(rates=limits.rates * jnp.exp(log_scale))
    one = jax.tree.map(lambda leaf: leaf[None], (box, widths, limits))
    value, error, efficiency = take(log_boxes(method, one[0], one[1], key, one[2]), 0)
    return jnp.stack([value + log_ratio, error, efficiency])


def _log1p_square(log_x: Array, df: Array) -> Array:
    """`log(1 + x^2 / df)`."""
    return jnp.logaddexp(0, 2 * log_x - jnp.log(df))


def log_student_boxes(
    method: Method,
    offsets: Offsets,
    rho: Array,
    key: Array,
    limits: Limits | None,
    df: Array,
    heavy: bool,
) -> Mean:
    """`log_boxes` for a t with `df <= normal_df` for each member, and `offsets` in standard
    units. Unless `heavy`, no `df` is under one."""
    (count, n), dtype = offsets.low.value.shape, df.dtype
    drop = DROP_OF_ONE if n == 1 else DROP_OF_QUADRATURE if n <= MOST_DIMENSIONS else DROP
    drop = drop if dtype == np.float64 else min(drop, DROP_OF_QUADRATURE)
    rho = jnp.broadcast_to(rho, (count, n, n))
    fixed, fixed_rho, nu = without_tangents((offsets, rho, df))
    normal, depths = nu >= normal_df(nu), depths_of(fixed.low.value, fixed.high.value)
    log_depths = jnp.stack([fixed.low.logarithm(), fixed.high.logarithm()], -1).reshape(count, -1)
    bounded = (log_depths < np.inf).any(1)

    # Few degrees of freedom leave the peak flat on one side. Its other side is then the centre.
    chances = jnp.exp(-nu[:, None] / 2 * _log1p_square(log_depths, nu[:, None])) / 2
    leaving = where(depths > 0, chances, 1).sum(1) < SELDOM_LEFT
    log_distance = where(leaving, log_depths.min(1), where(depths < 0, log_depths, -np.inf).max(1))
    firm = jnp.maximum(nu, 1)
    start = where(normal | ~bounded, 0, -_log1p_square(log_distance, firm) / 2)
    centre, slope, *_ = _peak(fixed, fixed_rho, firm, start, ~leaving & ~normal)

    distances = centre[:, None] + log_depths if heavy else None
    nodes, indices = nodes_for(df, n, distances, drop), indices_for(drop, heavy)
    from_centre, log_spacing = jax.vmap(lambda own: own.at(indices))(nodes)

    # The log probability is concave in the scale, so its tangent bounds the integrand.
    x, twice = jnp.minimum(without_tangents(from_centre), 30), 2 * centre[:, None]
    bound = slope[:, None] * jnp.expm1(x) + without_tangents(log_spacing)
    bound -= nu[:, None] * (jnp.expm1(twice) * x + jnp.exp(twice) * _curve(2 * x) / 2)
    wanted = bound > -drop - where(leaving, math.log(20 * n), 0 * nu)[:, None]
    wanted = where(normal[:, None], indices == 0, wanted) & bounded[:, None]

    at_node = functools.partial(_at_node, method, int(indices[0]))
    tasks = Tasks(at_node, len(Mean._fields), len(indices), 8 * n**2)
    found = run_tasks(tasks, (offsets, rho, limits, centre, nodes, member_keys(key, count)), wanted)
    logs, (errors, efficiencies) = found[..., 0], without_tangents((found[..., 1], found[..., 2]))

    peak_density = jnp.log(nodes.step * nodes.core * jnp.sqrt(2 * df)) - LOG_ROOT_TWO_PI
    log_scales = centre[:, None] + where(wanted, from_centre, 0)
    log_weights = log_spacing - df[:, None] / 2 * _curve(2 * log_scales)
    log_weights += where(normal, 0, peak_density - _stirling_error(df / 2))[:, None]
    log_weights = where(wanted, log_weights + where(leaving[:, None], 0, logs), -np.inf)
    greatest = jnp.maximum(without_tangents(log_weights).max(1), -HUGE)
    weights = jnp.exp(log_weights - greatest[:, None])
    terms = weights * where(leaving[:, None], -jnp.expm1(logs), 1)
    total, unit = terms.sum(1), jnp.exp(where(leaving, greatest, 0))
    left = where(leaving, unit * total, 0)
    value = where(leaving, jnp.log1p(-left), greatest + jnp.log(where(leaving, 1, total)))

    weights, terms, total, left = without_tangents((weights, terms, total, left))
    coarse = where(normal | (total == 0), 0, abs(terms @ (-1) ** indices.astype(dtype)) / total)
    factor = CONVERGED * (1 + (HEAVY / nu) ** 2)
    of_rule = (coarse * jnp.minimum(factor * coarse, 1) + math.exp(-drop)) * total
    of_boxes = (where(leaving[:, None], weights - terms, weights) * errors).sum(1)
    error = (of_rule + of_boxes) * where(leaving, unit / (1 - left), 1 / total)
    efficiency = where(leaving, 1, (terms * efficiencies).sum(1) / total)
    return with_rounding(Mean(value, where(wanted[:, 0], np.inf, error), efficiency))
