"""How a problem or a run can end: status codes, errors and warnings."""

import enum
from collections.abc import Iterable


class Status(enum.IntEnum):
    """The outcome of preparing a problem. Compare it with `dist.status`, also under `jit`.

    Attributes:
        OK: The constraints leave a region.
        POINT: The constraints leave one point.
        INFEASIBLE: No point satisfies the constraints.
        INVALID: An argument is not finite, the covariance is improper, or `start` is outside.
        FAILED: A solver or the float type could not settle the problem.
    """

    OK = 0
    POINT = 1  # every later code is a failure
    INFEASIBLE = 2
    INVALID = 3
    FAILED = 4


class InfeasibleError(ValueError):
    """A `ValueError` for constraints that no point satisfies.

    Attributes:
        conflict: Pairs such as `("A", 3)` or `("upper", 0)`. These constraints cannot hold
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
    """The chains disagree or do not move, so their draws may misrepresent the distribution."""
