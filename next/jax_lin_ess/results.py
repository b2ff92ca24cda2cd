"""The types of results that more than one folder makes."""

from typing import Generic, NamedTuple, TypeVar

import jax

Value = TypeVar("Value")


class Estimate(NamedTuple, Generic[Value]):
    """A Monte Carlo estimate, as a named tuple.

    Attributes:
        value: The estimate.
        standard_error: Its standard error, in the same shape. It has no derivative.
    """

    value: Value
    standard_error: Value


class Moments(NamedTuple):
    """The result of `moments`, a named tuple.

    Attributes:
        mean: An `Estimate` of shape `(n,)`.
        cov: An `Estimate` of shape `(n, n)`.
    """

    mean: Estimate[jax.Array]
    cov: Estimate[jax.Array]
