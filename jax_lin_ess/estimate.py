"""A Monte Carlo estimate."""

from typing import Generic, NamedTuple, TypeVar

import jax

from jax_lin_ess.prepare.arguments import as_count

Value = TypeVar("Value")

MOST_DRAWS = 2**27
"""Eight rounds of this many still count in 32 bits."""


class Estimate(NamedTuple, Generic[Value]):
    """A Monte Carlo estimate. The standard error is held fixed under differentiation."""

    value: Value
    standard_error: Value


class Weighted(NamedTuple):
    offsets: jax.Array  # (points, n), from the reference point
    weights: jax.Array  # (points,), up to a factor


class Integral(NamedTuple):
    """A log mass plus `|centre|^2 / 2`, and the points behind it if a derivative needs them.

    In a far tail the two terms nearly cancel, and the density needs what is left.
    """

    value: jax.Array
    error: jax.Array
    points: Weighted | None


def as_effort(num_draws: object) -> int:
    count = as_count("num_draws", num_draws, 1)
    if count > MOST_DRAWS:
        raise ValueError(
            f"`num_draws`={count:,} is past the limit, {MOST_DRAWS:,}. Average over keys."
        )
    return count
