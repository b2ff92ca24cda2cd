"""The integral of a Gaussian function over a polytope, by importance sampling on a lattice.

The integrand is `exp(-gradient' a - a' precision a / 2)` on `low <= G a <= high`, and its integral
is divided by `(2 pi)^(r / 2)`. So for a standard normal it is a probability. The rows have unit
length, and a missing limit is `FAR`.

`sites.py` fits an approximation, `steering.py` turns that into a sweep, and `lattice.py` averages
the weights. A poor approximation makes the weights uneven, but does not bias them. For Student's t,
each draw first gets a scale of its own, which stretches the limits.
"""

import functools
from typing import NamedTuple

import numpy as np

from jax_lin_ess.formulas.arrays import Array, namespace
from jax_lin_ess.formulas.propagation import Integrand
from jax_lin_ess.formulas.smooth import constant
from jax_lin_ess.formulas.sweep import Steps, sweep
from jax_lin_ess.probability import scale, sliding
from jax_lin_ess.probability.control import map_chunks, map_items, only_if
from jax_lin_ess.probability.corners import rounded_maximum, wide_band
from jax_lin_ess.probability.lattice import (
    DRAWS_AT_ONCE,
    LEAST_LOG,
    Integral,
    Points,
    Rule,
    mean_weight,
)
from jax_lin_ess.probability.scale import Student, Tilted
from jax_lin_ess.probability.sites import approximate_smoothly, stretched
from jax_lin_ess.probability.steering import Proposal, steer, steps_of
from jax_lin_ess.probability.stretching import response, tilted

UNSEEN = 0.1
"""This share of one draw's weight is added to the error if rows close. They may meet so seldom that
no draw shows it."""


class Method(NamedTuple):
    """What is settled before the values are known. Each `False` spares a part of the program."""

    num_draws: int
    eps: float  # of the result's float type
    accuracy: float  # of expectation propagation
    may_close: bool  # the rows may be dependent, or nearly so
    may_turn: bool  # a derivative may turn a row away from those that it depends on


class Task(NamedTuple):
    integrand: Integrand
    guess: tuple[
        Array, Array
    ]  # the precisions and the shifts of the first sites, per unit of `G a`
    is_crowded: Array  # the rows that have limits outnumber the dimensions that they span
    key: Array
    student: Student | None


class _Steered(NamedTuple):
    """The approximation's mean is `means @ powers`, and its sites' shifts are `shifts @ powers`.

    For a normal, `powers` is just one. For a t it is one and `t - 1`, where `t` is the ratio of a
    draw's scale to the likeliest one. The energy, which is the negative log integrand, is the form
    `quadratic` in the sweep's `u` and the powers, stacked in that order.
    """

    proposal: Proposal
    row_means: Array  # (m, powers)
    shifts: Array  # (m, powers)
    quadratic: Array
    least_energy: Array  # its constant term, which is kept apart since it may be huge
    tilt: Tilted | None


def _steer(method: Method, task: Task) -> _Steered:
    xp, student = namespace(task), task.student
    approximation, log_stretch = approximate_smoothly(
        task.integrand, task.guess, student, method.accuracy
    )
    integrand = stretched(task.integrand, student, log_stretch)
    proposal = steer(task.integrand, approximation, task.is_crowded, method.may_close)
    mean = approximation.root @ approximation.mean
    columns, shifts, tilt = [proposal.basis, mean[:, None]], [approximation.sites.shift], None
    if student is not None:
        # `_turning` needs the mean inside at every scale.
        found = response(integrand, approximation, method.may_turn & ~proposal.is_pivot.all())
        columns, shifts = [*columns, found.mean_slope[:, None]], [*shifts, found.shift_slope]
        tilt = tilted(found, student.df, student.log_s + log_stretch)

    basis, m = xp.concatenate(columns, 1), len(integrand.G)
    is_one = xp.arange(basis.shape[1]) == m
    quadratic = basis.T @ (
        integrand.precision @ basis / 2 + xp.where(is_one, integrand.gradient[:, None], 0)
    )
    return _Steered(
        proposal=proposal,
        row_means=integrand.G @ basis[:, m:],
        shifts=xp.stack(shifts, 1),
        quadratic=xp.where(is_one[:, None] & is_one, 0, quadratic),
        least_energy=quadratic[m, m],
        tilt=tilt,
    )


def _turning(steered: _Steered, steps: Steps, stacked: Array, log_weights: Array) -> Array:
    """Zero, with the derivative of the log mean weight that comes of rows that turn.

    A row may come to involve later steps, which the sweep cannot follow. `sliding.py` can.
    That gives the first derivative only.
    """
    xp, stray, m = namespace(stacked), steered.proposal.stray, len(steps.low)
    (proposal, _, _, quadratic, *_), steps, stacked, logs = constant(
        (steered, steps, stacked, log_weights)
    )

    def slopes() -> Array:
        u, dimensions = (
            stacked[:m],
            (proposal.is_pivot | proposal.is_free).sum().astype(stray.dtype),
        )
        outward_slope = (u * ((quadratic + quadratic.T)[:m] @ stacked)).sum(0)
        rates = sliding.rates(
            proposal.rows_in_u @ u, steps.low, steps.high, outward_slope, dimensions
        )
        weights = xp.exp(logs - xp.maximum(logs.max(), LEAST_LOG))
        return rates * (weights / xp.maximum(weights.sum(), 1)) @ u.T

    found = only_if(~proposal.is_pivot.all(), slopes, 0 * proposal.rows_in_u)
    return (found * (stray - constant(stray))).sum()


def _log_weights(method: Method, given: tuple[Task, _Steered], points: Points) -> Array:
    """Up to the terms that all draws share."""
    xp, (task, steered) = namespace(given), given
    proposal, student, dtype = steered.proposal, task.student, steered.quadratic.dtype
    is_pivot, is_free = proposal.is_pivot, proposal.is_free

    # The scale of a t and then the pivots get the first coordinates of the lattice, its best.
    first = 0 if student is None else 2
    ranks = xp.where(is_pivot, is_pivot.cumsum(), is_pivot.sum() + is_free.cumsum()).clip(1) - 1
    coordinates = xp.concatenate([xp.arange(first), first + ranks]).astype(np.uint32)
    uniforms = points.uniforms(coordinates, first + min(proposal.basis.shape), dtype)

    limits = xp.stack([task.integrand.low, task.integrand.high])
    powers, ends, of_scale = xp.ones((1, 1), dtype), limits[..., None], xp.zeros((), dtype)
    if student is not None and steered.tilt is not None:
        log_t, of_scale = scale.draw(steered.tilt, student.df, uniforms[:2])
        powers = xp.stack([xp.ones_like(log_t), xp.expm1(log_t)])
        ends = student.limits_at(limits, log_t + (steered.tilt.centre - student.log_s))
    steps = steps_of(proposal, ends, steered.row_means @ powers, steered.shifts @ powers)
    maximum = functools.partial(rounded_maximum, wide_band(method.num_draws))
    u, log_q = sweep(steps, lambda j: uniforms[first + j], True, maximum)

    # The sweep's density leaves out the free coordinates, which are standard normal.
    of_free = xp.diag(xp.pad(is_free, (0, len(powers))).astype(dtype)) / 2
    stacked = xp.concatenate([u, xp.broadcast_to(powers, (len(powers), len(log_q)))])
    logs = of_scale - (stacked * ((steered.quadratic - of_free) @ stacked)).sum(0) - log_q
    if method.may_turn and xp is not np:
        return logs + _turning(steered, steps, stacked, logs)
    return logs


def _weigh(method: Method, task: Task, steered: _Steered) -> Integral:
    xp, proposal, rule = namespace(task), steered.proposal, Rule.of(method.num_draws)
    found = mean_weight(functools.partial(_log_weights, method), (task, steered), rule, task.key)
    unseen = xp.where(proposal.is_pivot.all(), 0, UNSEEN / method.num_draws).astype(
        found.error.dtype
    )
    log_value = found.log_value - steered.least_energy + proposal.log_jacobian
    return Integral(log_value, xp.hypot(found.error, unseen), found.efficiency)


def integrate(method: Method, tasks: Task) -> Integral:
    """For a batch of tasks, on the first axis of every array."""

    def weigh_all(chunk: tuple[Task, _Steered]) -> Integral:
        return map_items(lambda each: _weigh(method, *each), chunk, together=True)

    steered = map_items(lambda task: _steer(method, task), tasks, together=True)
    return map_chunks(weigh_all, (tasks, steered), max(DRAWS_AT_ONCE // method.num_draws, 1))
