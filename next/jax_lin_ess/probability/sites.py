"""Expectation propagation as a smooth function of the integrand.

The approximation only steers the draws, but the estimate for a fixed key depends on it. So the
gradient is the slope of that estimate only if the rounds of `formulas/propagation.py` are
differentiated too. They are a `scan` of fixed length here, which skips those that are not needed.
"""

from typing import NamedTuple

import numpy as np

from jax_lin_ess.formulas.arrays import Array, epsilon, namespace, select
from jax_lin_ess.formulas.loops import scan
from jax_lin_ess.formulas.propagation import (
    MOST_ROUNDS,
    Approximation,
    Integrand,
    Round,
    first_round,
    next_round,
)
from jax_lin_ess.formulas.smooth import constant, inverse_root
from jax_lin_ess.probability.control import only_if, recomputed
from jax_lin_ess.probability.scale import Student
from jax_lin_ess.probability.stretching import response, step_to_peak

SETTLED = 0.3
"""The scale of a t moves only after a round whose error was less than this."""


class _State(NamedTuple):
    round: Round
    log_stretch: Array  # of the limits, in that round
    next_stretch: Array  # its logarithm for the next
    error: Array


def stretched(integrand: Integrand, student: Student | None, log_stretch: Array) -> Integrand:
    if student is None:
        return integrand
    limits = namespace(integrand).stack([integrand.low, integrand.high])
    low, high = student.limits_at(limits, log_stretch[None])[..., 0]
    return integrand._replace(low=low, high=high)


def _update(given: tuple[Integrand, Student | None, _State]) -> _State:
    integrand, student, old = given
    xp, integrand = namespace(given), stretched(integrand, student, old.next_stretch)
    # A greater precision would leave the factorisation no digits. Without an interior it would
    # also grow until it overflowed.
    new = next_round(integrand, old.round, inverse_root, epsilon(integrand.G) ** -0.75)
    if student is None:
        return old._replace(round=new, error=new.error)
    found, log_s = (
        response(integrand, new.approximation, is_scaled=False),
        student.log_s + old.next_stretch,
    )
    step = xp.where(new.error < SETTLED, step_to_peak(found, student.df, log_s), 0)
    # A step of a standard deviation of `log s` counts as an error of about a sixth.
    error = xp.maximum(new.error, constant(abs(step) * xp.sqrt(student.df + found.widening) / 4))
    new = new._replace(shift=new.shift * xp.exp(step))  # the sites move with the limits
    return _State(new, old.next_stretch, old.next_stretch + step, error)


def approximate_smoothly(
    integrand: Integrand, guess: tuple[Array, Array], student: Student | None, accuracy: float
) -> tuple[Approximation, Array]:
    """Start from sites whose precisions and shifts are the `guess`. The rows have unit length.

    For a t, the limits are stretched to the likeliest scale on the way. The second result is the
    logarithm of that stretch.
    """

    def maybe_update(old: _State, _: Array) -> tuple[_State, None]:
        is_busy = old.error > accuracy

        def update() -> _State:
            return select(is_busy, recomputed(_update)((integrand, student, old)), old)

        return only_if(is_busy, update, old), None

    xp, first = namespace(integrand), first_round(integrand, *guess)
    zero = xp.zeros_like(first.error)
    rounds = xp.arange(MOST_ROUNDS, dtype=np.int32)
    last = scan(maybe_update, _State(first, zero, zero, first.error), rounds)[0]
    return last.round.approximation, last.log_stretch
