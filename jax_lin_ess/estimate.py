"""A Monte Carlo estimate."""

from typing import Generic, NamedTuple, TypeVar

from jax_lin_ess.prepare.arguments import as_count

Value = TypeVar("Value")

MOST_DRAWS = 2**27
"""Eight rounds of this many still count in 32 bits."""


class Estimate(NamedTuple, Generic[Value]):
    """A Monte Carlo estimate, as a named tuple.

    Attributes:
        value: The estimate.
        standard_error: Its standard error, in the same shape. It has no derivative.
    """

    value: Value
    standard_error: Value


def as_effort(num_draws: object) -> int:
    count = as_count("num_draws", num_draws, 1)
    if count > MOST_DRAWS:
        raise ValueError(
            f"`num_draws`={count:,} is past the limit, {MOST_DRAWS:,}. Average over keys."
        )
    return count
