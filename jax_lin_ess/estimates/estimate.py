"""A Monte Carlo estimate."""

from typing import Generic, NamedTuple, TypeVar

import jax

Value = TypeVar("Value")


class Estimate(NamedTuple, Generic[Value]):
    """A Monte Carlo estimate. The standard error is held fixed under differentiation."""

    value: Value
    standard_error: Value


class Weighted(NamedTuple):
    offsets: jax.Array  # (points, n), from the anchor
    weights: jax.Array  # (points,), up to a factor


class Integral(NamedTuple):
    """A log mass plus `|centre|^2 / 2`, and the points behind it if a derivative needs them.

    In a far tail the two terms nearly cancel, and the density needs what is left.
    """

    value: jax.Array
    error: jax.Array
    points: Weighted | None
