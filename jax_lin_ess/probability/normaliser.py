"""The mass of a problem's region, and the integral that normalises its density."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import (
    Array,
    epsilon,
    jit,
    namespace,
    reciprocal,
    select,
    shared,
    take,
    where,
)
from jax_lin_ess._numerics.autodiff import or_fallback
from jax_lin_ess._numerics.linalg import inverse_root, matvec, norm
from jax_lin_ess._numerics.loops import only_if, scan
from jax_lin_ess._numerics.tracing import (
    fetched,
    fetched_if_small,
    is_concrete,
    on_device,
    or_numpy,
    possibly,
    runs_now,
    surely,
    without_tangents,
)
from jax_lin_ess._numerics.truncated import nearest
from jax_lin_ess.prepare.prepared import Dense
from jax_lin_ess.prepare.problem import Problem
from jax_lin_ess.prepare.routes import fitted
from jax_lin_ess.probability.annealing import annealed
from jax_lin_ess.probability.box import Box, log_boxes
from jax_lin_ess.probability.frame import Frame, Moving, as_polytope, paired_rows, standardised
from jax_lin_ess.probability.integral import Batch, Limits, log_probabilities
from jax_lin_ess.probability.lattice import Mean, log_mean_exp, task_key
from jax_lin_ess.probability.quadrature import MOST_DIMENSIONS
from jax_lin_ess.probability.sequential import Method

TOLERANCE = {"float32": 2e-3, "float64": 1e-6}
"""The most that rounding may put into the result, if the intervals are taken as a box."""

MANY_DIMENSIONS = 32
"""Past this many, intervals that number under half of them are taken as a box of their own."""

DRAWS_A_NUMBER = 256
"""The program takes seconds to compile, so NumPy is worth this many times its usual work."""

COLLAPSED = 0.01
"""Below this efficiency the weights' own spread cannot be trusted."""

MOST_ROUNDS = 8
"""Where the weights are uneven, up to this many times `num_draws` are used."""

APART = np.uint32(2**24)
"""The keys of two rounds: more than the parts of one integral."""

SPARE_ROWS, LARGE = 16, 200
"""Uneven weights are rare unless the rows outnumber the variables by the first, or those are more
than the second. Otherwise a traced call does not compile the remedies."""


class Plan(NamedTuple):
    """All that is decided while tracing."""

    method: Method
    moving: Moving
    as_box: bool


def _as_box(method: Method, batch: Batch, key: Array, limits: Limits | None) -> Mean:
    """The efficiency is zero where the textbook's formulas would cancel, as in a far tail."""
    xp, polytope = namespace(key), batch.integrand.polytope
    sd = xp.sqrt(where(polytope.bounded, (batch.rows[..., :-1] ** 2).sum(-1), 1))
    normals, eye = batch.rows[..., :-1] / sd[..., None], np.eye(sd.shape[1], dtype=sd.dtype)
    rho, room = (
        where(eye == 1, 1, normals @ normals.mT),
        polytope._replace(rows=batch.rows).room(1 / sd),
    )
    low, high = -room[..., 0], room[..., 1]
    limits = limits and limits._replace(rates=limits.rates / xp.repeat(sd, 2, -1))
    box, width = Box(low, high, rho), polytope.bounds.sum(-1) / sd

    whitener, place = inverse_root(without_tangents(rho)), without_tangents(nearest(low, high))
    rounding = (
        epsilon(sd) * (whitener**2).sum(-2).max() * (1 + (matvec(whitener, place) ** 2).sum() / 2)
    )
    good = (rounding < TOLERANCE[sd.dtype.name]) & (width > 0).all()
    if len(eye) == 1 and not method.relative:  # nothing cancels
        good = (width > 0).all()
    box, width = select(
        good, (box, width), (Box(0 * sd, 0 * sd + 1, shared(eye[None])), 0 * sd + 1)
    )
    found = log_boxes(method._replace(relative=False, turning=False), box, width, key, limits)
    if method.relative:
        found = found._replace(log_value=found.log_value + batch.log_whole)
    return found._replace(efficiency=found.efficiency * good)


@or_numpy
@functools.partial(jit, static_argnums=0)
def _integrate(plan: Plan, problem: Problem, frame: Frame, pairs: Array, key: Array) -> Mean:
    form, relative = standardised(problem, frame, plan.moving), plan.method.relative
    if not len(pairs):
        zero = 0 * frame.fitted.log_det
        return Mean(form.log_whole if relative else zero, zero, zero + 1)
    batch, limits = as_polytope(problem, frame, form, pairs, plan.moving, relative)
    found = take(
        (_as_box if plan.as_box else log_probabilities)(plan.method, batch, key, limits), 0
    )
    if relative:
        return found._replace(log_value=found.log_value + frame.fitted.log_det)
    cancelled = (
        epsilon(found.error)
        * (frame.centre**2).sum()
        * abs(without_tangents(found.log_value)).clip(max=1)
    )
    return found._replace(error=found.error + cancelled)


def _in_rounds(run: Callable[[Array], Mean], key: Array, num_draws: int) -> Mean:
    """As many independent estimates as the first one's error asks for, pooled."""

    def rounds_for(first: Mean) -> Array:
        _, error, efficiency = fetched(without_tangents(first))
        return ((efficiency > COLLAPSED) * error**2 * num_draws).clip(1, MOST_ROUNDS) // 1

    def one(needed: Array, index: Array) -> tuple[Array, Mean]:
        blank = Mean(*[0 * needed] * 3)
        found = only_if(index < needed, lambda: run(task_key(key, index * APART)), blank)
        return jnp.where(index == 0, rounds_for(found), needed), found

    first, indices = run(key), np.arange(MOST_ROUNDS, dtype=np.uint32)
    if is_concrete(count := rounds_for(first)):
        if not count > 1:
            return first
        others = [run(task_key(key, i * APART)) for i in indices[1 : int(count)]]
        rounds, indices = (
            jax.tree.map(lambda *a: namespace(a[0]).stack(a), first, *others),
            indices[: int(count)],
        )
    else:  # XLA drops `first`, and compiles the integrator once
        count, rounds = scan(one, jnp.ones((), count.dtype), shared(indices))
    xp = namespace(rounds.log_value)
    value, weights = log_mean_exp(xp.where(indices < count, rounds.log_value, -np.inf))
    shares = weights / len(indices)
    square = (shares**2 * reciprocal(rounds.efficiency)).sum() * count
    return Mean(
        value + xp.log(len(indices) / count), norm(shares * rounds.error), reciprocal(square)
    )


def estimate(
    method: Method,
    problem: Problem,
    frame: Frame,
    moving: Moving,
    key: Array,
    prepared: Callable[[], Dense],
) -> Mean:
    """The log mass, or if `method.relative` the log integral of `Standardised`'s density.

    `key` is from `integral_key`. The efficiency is zero where the result cannot be trusted.
    `prepared` is called only if the weights may have collapsed.
    """
    pairs, dimensions, n = shared(paired_rows(problem)), frame.centre.size, len(problem.mean)
    pairs = pairs if dimensions and frame.slack.size else pairs[:0]
    narrows = moving.cov and moving.support and not problem.cov.is_diagonal
    method, count = method._replace(turning=moving.rows or narrows), len(pairs)

    def run(as_box: bool, key: Array) -> Mean:
        size = method.num_draws * count // DRAWS_A_NUMBER + dimensions**2
        given = fetched_if_small(size, (problem, frame, pairs, on_device(key)))
        return _integrate(Plan(method, moving, as_box), *given)

    def general() -> Mean:
        hard = len(problem.b) + len(problem.d) > n + SPARE_ROWS or n > LARGE
        if not hard and not runs_now(without_tangents((problem, frame, key))):
            found = run(False, key)
            return found._replace(efficiency=found.efficiency * (found.efficiency > COLLAPSED))
        found = _in_rounds(functools.partial(run, False), key, method.num_draws)
        collapsed = fetched(without_tangents(found.efficiency)) <= COLLAPSED
        if not possibly(collapsed):
            return found
        dist = fitted(prepared())
        remedy = functools.partial(annealed, method, moving)
        return or_fallback(found, ~(collapsed & dist.ok), remedy, dist, frame, key, collapsed)

    if not count:
        return run(False, key)
    few = count <= min(MOST_DIMENSIONS, n - len(problem.d))
    if surely(frame.support.intrinsic) or not (few or MANY_DIMENSIONS < dimensions >= 2 * count):
        return general()
    found = run(True, key)
    cancels = method.relative and found.error.dtype == np.float32
    if count == 1 and not cancels and not problem.cov.can_be_improper:
        return found if possibly(found.efficiency) else general()
    efficiency, intrinsic = fetched(without_tangents((found.efficiency, frame.support.intrinsic)))
    return only_if(~(efficiency > COLLAPSED) | intrinsic, general, found)
