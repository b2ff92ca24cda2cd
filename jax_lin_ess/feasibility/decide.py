"""Classify a problem in one set of coordinates after another, until the answer can be trusted."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jax_lin_ess.feasibility.certificate import Uncertain, state
from jax_lin_ess.feasibility.classify import Classified, Conflict, Coordinates, classify
from jax_lin_ess.feasibility.stand_in import stand_in
from jax_lin_ess.numerics.arrays import Array, shared
from jax_lin_ess.problem.arguments import Problem, Rounding
from jax_lin_ess.problem.errors import SolverError
from jax_lin_ess.reduction.factor import Factor
from jax_lin_ess.reduction.standardise import UNREACHABLE

T = TypeVar("T")

MOST_STAND_INS = 6

EMPHASIS = 100
"""The weight of the rows that one stand-in got wrong, in choosing the next."""


def decide(
    problem: Problem,
    factor: Factor,
    rounding: Rounding,
    finish: Callable[[Classified], T],
    among: np.ndarray | None = None,
) -> T | Conflict:
    """`finish` of a region, or a conflict. `finish` may refuse coordinates with a `SolverError`.

    Every verdict is certified, so the order is a matter of speed: the user's normal goes first.
    """
    among = np.ones(len(problem.labels()), bool) if among is None else among
    statement = functools.cache(lambda: state(problem, factor, rounding))

    def attempt(coordinates: Coordinates) -> T | Conflict:
        found = classify(problem, coordinates, statement, rounding, among)
        return found if isinstance(found, Conflict) else finish(found)

    if not factor.flat:
        with contextlib.suppress(SolverError, np.linalg.LinAlgError):
            return attempt(Coordinates(problem.mean, factor, UNREACHABLE))
    importance, tries = among * 1.0, 1
    while True:
        try:
            mean, other = stand_in(problem, factor, importance)
            return attempt(Coordinates(shared(mean), other, np.inf))
        except np.linalg.LinAlgError:
            raise Uncertain(np.flatnonzero(among)) from None
        except Uncertain as doubt:
            if tries == MOST_STAND_INS:
                raise
            importance[doubt.rows] *= EMPHASIS
            tries += 1


def closes(problem: Problem, directions: Factor, rounding: Rounding) -> bool:
    """Whether the constraints stop every ray in the support of `directions`."""

    def through_zero(offsets: Array, absent: float) -> Array:
        return shared(np.where(np.isfinite(offsets), 0, absent))

    cone = dataclasses.replace(
        problem,
        mean=0 * problem.mean,
        d=0 * problem.d,
        b=through_zero(problem.b, np.inf),
        lower=through_zero(problem.lower, -np.inf),
        upper=through_zero(problem.upper, np.inf),
    )
    return decide(cone, directions, rounding, lambda found: len(found.z)) == 0
