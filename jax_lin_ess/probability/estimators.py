"""Take the direct formulas where they hold, and importance sampling where they do not.

The choice depends on values alone, so a known and a traced problem get the same number. A traced
one compiles both routes, and runs the second only if it must.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, own_arithmetic, shared
from jax_lin_ess._numerics.autodiff import nan_past_first_order
from jax_lin_ess._numerics.loops import either, only_if
from jax_lin_ess._numerics.random import raw_key
from jax_lin_ess._numerics.tracing import (
    fetched,
    fetched_if_small,
    is_concrete,
    on_device,
    possibly,
    surely,
    without_tangents,
)
from jax_lin_ess.estimate import Estimate
from jax_lin_ess.prepare.perturbation import is_zero, no_tangent
from jax_lin_ess.prepare.prepared import Dense
from jax_lin_ess.prepare.problem import Problem
from jax_lin_ess.probability.direct import (
    DEFINITE,
    density_error_bound,
    direct_mass,
    mass_error_bound,
)
from jax_lin_ess.probability.importance import importance_mass
from jax_lin_ess.probability.lattice import Mean
from jax_lin_ess.probability.layout import Layout, lay_out, may_fit, sizes

T = TypeVar("T")

LEAST_EFFICIENCY = 0.1
"""Under this, importance sampling's sorted constraints and finished fit are the more accurate."""

LARGE, PILOT = 200, 512
"""A known problem of more variables is first tried with so many draws, before any compiling."""

DRAWS_A_NUMBER = 256
"""This program takes seconds to compile, so NumPy is worth this many times its usual work."""

NEVER = shared(np.array(False))


class Tried(NamedTuple):
    mass: Estimate[jax.Array]
    good: Array
    rigid: Array  # if so, the derivative in `A` and `C` is missing


def is_regular(dist: Dense) -> Array:
    """Whether preparing found nothing that the direct formulas would overlook."""
    support = fetched(without_tangents(dist.support))
    hidden = support.is_equality[dist.problem.d.size :].any()
    return dist.ok & ~hidden & ~support.intrinsic


def guarded(usable: Array, tree: T) -> T:
    """`tree`, with no derivative unless `usable`: a discarded NaN would spoil a gradient."""
    if is_concrete(usable):
        return tree
    return jax.tree.map(
        lambda a: a if is_concrete(a) else jnp.where(usable, a, jax.lax.stop_gradient(a)), tree
    )


def _layout(problem: Problem) -> Layout | None:
    if not problem.b.size and not problem.d.size:
        return None
    lower, upper = fetched(problem.bounds())
    bounded = ((lower > -np.inf) | (upper < np.inf))[: max(problem.lower.size, problem.upper.size)]
    return lay_out(*fetched((problem.A, problem.C, bounded)))


def has_no_cuts(problem: Problem) -> Array:
    """Whether the region is plainly a box in independent rows, and so has an interior."""
    values = without_tangents(problem)
    if not sum(a.size for a in (problem.b, problem.lower, problem.upper)):
        return density_error_bound(fetched(values)).relative < DEFINITE
    if not may_fit(problem):
        return NEVER
    layout = _layout(values)
    return mass_error_bound(*fetched((values, layout)))[1] & ~(
        layout.cuts.any() if layout else NEVER
    )


def smooth_mass(key: jax.Array, problem: Problem, num_draws: int, regular: Array) -> Tried:
    zero = shared(np.zeros((), problem.mean.dtype))
    skipped = Tried(Estimate(zero, zero), NEVER, NEVER)
    if not may_fit(problem) or not possibly(regular):
        return skipped
    values = without_tangents(problem)
    layout = _layout(values)
    if layout and not possibly(layout.fits):
        return skipped
    error_bound, usable = mass_error_bound(*fetched((values, layout)))
    usable, rigid = usable & regular, layout.rigid if layout else NEVER

    def with_cuts(cut: bool) -> Mean:
        size = num_draws * min(sizes(problem)) // DRAWS_A_NUMBER
        given = guarded(usable, problem), layout, on_device(raw_key(key))
        arguments, rows, key_data = fetched_if_small(size, given)
        return direct_mass(arguments, rows, cut, key_data, num_draws)

    def tried() -> Tried:
        cut = layout.cuts.any() if layout else NEVER
        found = either(cut, lambda: with_cuts(True), lambda: with_cuts(False))
        value, _, efficiency = fetched(without_tangents(found))
        good = (efficiency > LEAST_EFFICIENCY) & error_bound.allows(value)
        return Tried(Estimate(*found[:2]), good, NEVER)

    if surely(usable) and is_concrete(values) and len(problem.mean) > LARGE:
        key_data, cut = shared(np.zeros(2, np.uint32)), bool(layout and layout.cuts.any())
        pilot = direct_mass(fetched(values), layout, cut, key_data, PILOT)
        usable = pilot.efficiency > LEAST_EFFICIENCY
    found = only_if(usable, tried, skipped)
    return found._replace(rigid=found.good & rigid if possibly(rigid) else NEVER)


def or_fallback(found: T, good: Array, fallback: Callable[..., T], *given: object) -> T:
    """`found` if it is `good`, and otherwise `fallback(*given)`, which closes over no tracer."""
    if is_concrete(good):
        return found if surely(good) else fallback(*given)
    return only_if(~good, lambda: nan_past_first_order(fallback, given, ~good), found)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _turning(num_draws: int, key: jax.Array, dist: Dense, rigid: Array) -> jax.Array:
    """Zero, with importance sampling's derivative in `A` and `C` where `rigid`."""
    return jnp.zeros((), dist.dtype)


@own_arithmetic
def _turning_jvp(
    num_draws: int,
    primals: tuple[jax.Array, Dense, Array],
    tangents: tuple[jax.Array, Dense, Array],
) -> tuple[jax.Array, jax.Array]:
    (key, dist, rigid), change = primals, tangents[1].problem
    zero = _turning(num_draws, key, dist, rigid)
    moving = {name: getattr(change, name) for name in "AC" if not is_zero(getattr(change, name))}
    if not moving:
        return zero, no_tangent(zero)

    def mass(rows: dict[str, jax.Array]) -> jax.Array:
        turned = dataclasses.replace(dist, problem=dist.problem.replacing(rows))
        fallback = functools.partial(importance_mass, num_draws=num_draws)
        return or_fallback(Estimate(zero, zero), ~rigid, fallback, key, turned).value

    rows = {name: getattr(dist.problem, name) for name in moving}
    return zero, jax.jvp(mass, (rows,), (moving,))[1]


_turning.defjvp(_turning_jvp, symbolic_zeros=True)


def with_turning(tried: Tried, key: jax.Array, dist: Dense, num_draws: int) -> Tried:
    if not possibly(tried.rigid) or is_concrete(dist.problem.A, dist.problem.C):
        return tried
    value = tried.mass.value + _turning(num_draws, key, dist, tried.rigid)
    return tried._replace(mass=tried.mass._replace(value=value))
