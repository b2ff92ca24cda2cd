"""How a problem or a run can end: status codes, errors and warnings."""

import enum
from collections.abc import Iterable


class Status(enum.IntEnum):
    """The outcome of preparing a problem. Compares with `dist.status`, also under `jit`."""

    OK = 0
    """The constraints leave a region."""
    POINT = 1
    """The constraints leave one point."""
    INFEASIBLE = 2
    """No point satisfies the constraints."""
    INVALID = 3
    """An argument is not finite, the covariance is improper, or `start` is outside."""
    FAILED = 4
    """A solver or the float type could not settle the problem."""


class InfeasibleError(ValueError):
    """No point satisfies the constraints.

    `conflict` holds pairs such as `("A", 3)` or `("upper", 0)`: constraints that cannot hold
    together, but can once any one of them is removed.
    """

    def __init__(self, message: str, conflict: Iterable[tuple[str, int]] = ()) -> None:
        super().__init__(message)
        self.conflict = tuple(conflict)


class ImproperError(ValueError):
    """A singular precision leaves a direction in which the density cannot be normalised."""


class SolverError(ValueError, RuntimeError):
    """The problem may be sound, but a solver or the float type could not settle it."""


class MixingWarning(UserWarning):
    """The chains disagree or do not move, so their draws misrepresent the distribution."""
