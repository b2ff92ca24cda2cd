"""A Monte Carlo estimate."""

from typing import Generic, NamedTuple, TypeVar

Value = TypeVar("Value")


class Estimate(NamedTuple, Generic[Value]):
    """A Monte Carlo estimate. The standard error is held fixed under differentiation."""

    value: Value
    standard_error: Value
