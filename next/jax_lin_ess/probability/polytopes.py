"""The probability of a polytope: the integral over it, or near one the chance of leaving it."""

from typing import NamedTuple

import numpy as np

from jax_lin_ess.formulas.arrays import Array, epsilon, namespace
from jax_lin_ess.formulas.smooth import constant
from jax_lin_ess.probability.control import map_items, only_if, with_gradient_at_once
from jax_lin_ess.probability.integral import Method, Task, integrate
from jax_lin_ess.probability.lattice import Integral
from jax_lin_ess.probability.near_one import Slabs, chance_of_leaving
from jax_lin_ess.probability.ordering import trapezoidal
from jax_lin_ess.probability.scale import Student

SELDOM = 0.1
"""If the log probability is nearer to zero, the chance of leaving is what counts. Up to twice this
the two estimates are blended, so that the value has no step."""


class Polytopes(NamedTuple):
    """A batch, on the first axis of every array."""

    task: Task
    slabs: Slabs  # the same regions, in coordinates that make the normal a standard one
    log_whole: Array  # the integral without limits
    slabs_per_unit: Array  # (m,), by which a slab's limit moves when the integrand's moves by one


def fading(t: Array) -> Array:
    """From one at `t <= 0` to zero at `t >= 1`, with three continuous derivatives."""
    t = t.clip(0, 1)
    return 1 - t**4 * (35 - t * (84 - t * (70 - 20 * t)))


def _by_leaving(
    method: Method, slabs: Slabs, student: Student | None, key: Array, is_wanted: Array
) -> tuple[Array, Array]:
    """The log probability of one region and its error. Both are zero if it is not wanted."""
    xp, zero = namespace(slabs), 0 * slabs.low[0]

    def estimate(given: tuple[Slabs, Student | None, Array, Array]) -> tuple[Array, Array]:
        slabs, student, key, is_wanted = given
        # The estimate depends on the coordinates, and those that it is given may change abruptly.
        slabs = slabs._replace(normals=trapezoidal(slabs.normals, method.may_close))
        log_chance, error, efficiency = chance_of_leaving(slabs, student, key, method.num_draws)
        chance = xp.where(is_wanted & (efficiency > 0), xp.exp(log_chance.clip(max=-0.5)), 0)
        rounding = 2 * epsilon(chance) * xp.abs(log_chance)
        return xp.log1p(-chance), constant((error + rounding) * chance / (1 - chance))

    given = slabs, student, ~key, is_wanted  # any other key gives independent shifts
    return only_if(is_wanted, lambda: with_gradient_at_once(estimate)(given), (zero, zero))


def log_probability(method: Method, polytopes: Polytopes, is_relative: bool = False) -> Integral:
    """With `is_relative`, the result is the integral, which is not divided by the whole."""
    xp, (task, slabs, log_whole, _) = namespace(polytopes), polytopes
    direct = integrate(method, task)
    log_mass = direct.log_value - log_whole
    share = xp.where(direct.efficiency > 0, fading(-log_mass / SELDOM - 1), 0)
    given = slabs, task.student, task.key, share > 0
    by_leaving, error = map_items(lambda each: _by_leaving(method, *each), given)

    values = (direct.log_value, by_leaving + log_whole) if is_relative else (log_mass, by_leaving)
    return Integral(
        log_value=(1 - share) * values[0] + share * values[1],
        error=constant(xp.hypot((1 - share) * direct.error, share * error)),
        efficiency=xp.where(share < 1, direct.efficiency, np.ones((), share.dtype)),
    )
