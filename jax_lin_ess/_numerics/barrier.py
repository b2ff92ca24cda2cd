"""The primal-dual Newton method for `min f(z) - sum(weights * log(G z + k))`, with `f` convex.

It may start outside `G z + k > 0` (Nocedal and Wright, 2006, chapter 19). The caller brings the
linear algebra, dense or sparse. This module keeps the slacks and their duals, and chooses the
lengths of the steps.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from jax_lin_ess._numerics.arrays import Array, namespace, reciprocal
from jax_lin_ess._numerics.loops import iterate

Point = TypeVar("Point")

TO_BOUNDARY = 0.95
"""The share of the way to a boundary that one step may go, as in any interior-point method."""

LEAST_PRODUCT = 1e-2
"""Of a slack and its dual, over their product at the minimum. Less would stall the steps."""

MOST_STEPS = 100


class Iterate(NamedTuple, Generic[Point]):
    point: Point  # with all that the caller's `newton` reads, if there is a batch
    slack: Array  # positive
    infeasibility: Array  # `G z + k - slack`; zero once the point is inside
    dual: Array
    error: Array


class NewtonStep(NamedTuple, Generic[Point]):
    """The solution of `(f'' + G' diag(dual / slack) G) step = G' pull - f'`."""

    d_slack: Array  # `G @ step`
    size: Array  # of the step, which counts toward the error
    moved: Callable[[Array], Point]  # the point after this share of the step


def first_iterate(point: Point, slack: Array, guess: Array) -> Iterate[Point]:
    """Where the constraints have `slack`, for which the positive `guess` stands at first."""
    never = namespace(slack).full(slack.shape[:-1], np.inf, slack.dtype)
    return Iterate(point, guess, slack - guess, 1 / guess, never)


def minimise_barrier(
    newton: Callable[[Iterate[Point], Array], NewtonStep[Point]],
    first: Iterate[Point],
    accuracy: float,
    least_slack: float,
    weights: Callable[[Iterate[Point]], Array | float] = lambda _: 1.0,
) -> Iterate[Point]:
    """Take the steps `newton(iterate, pull)`. They have arrived if the error is within `accuracy`.

    Without an interior they never do, and stop once a slack is below `least_slack`.
    """
    xp = namespace(first.slack)

    def longest(value: Array, change: Array) -> Array:
        share = (-change * reciprocal(value)).max(-1, keepdims=True, initial=0)
        return 1 / xp.maximum(share / TO_BOUNDARY, 1)

    def advance(old: Iterate[Point]) -> Iterate[Point]:
        (_, slack, infeasibility, dual, _), weight = old, weights(old)
        step = newton(old, (weight - dual * infeasibility) / slack)
        d_slack = step.d_slack + infeasibility
        d_dual = (weight - dual * d_slack) / slack - dual
        length = longest(slack, d_slack)
        slack = slack + length * d_slack
        dual = xp.maximum(dual + longest(dual, d_dual) * d_dual, LEAST_PRODUCT * weight / slack)
        error = step.size + abs(dual * slack - weight).max(-1, initial=0) + (length[..., 0] < 1)
        return Iterate(step.moved(length), slack, (1 - length) * infeasibility, dual, error)

    def unfinished(state: Iterate[Point]) -> Array:
        return (state.error > accuracy) & (state.slack > least_slack).all(-1)

    return iterate(unfinished, advance, first, MOST_STEPS)
