"""NumPy's masked arrays. A masked bound is no bound, and any other masked value is refused.

`np.asarray` drops a mask and keeps the placeholder beneath it, so masks are read first.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterable
from typing import TypeAlias, TypeVar, cast

import numpy as np

T = TypeVar("T")

_Replace: TypeAlias = Callable[[np.ma.MaskedArray, tuple[int, ...]], np.ndarray]
"""It takes a masked array and its index in the lists around it, and gives a plain array."""

REMEDIES = {
    "b": "To drop those inequalities, pass `np.ma.filled(b, np.inf)` with `b` as floats.",
    "value": (
        "For rows with missing values, add `log_likelihood` as a factor. Otherwise fill the values "
        "in with `np.ma.filled`, or leave their rows out."
    ),
}
USUAL_REMEDY = "Fill the values in with `np.ma.filled`, or leave them out."


def _may_hold_masks(items: Iterable[object]) -> bool:
    """Looking at the distinct types alone keeps a long list of numbers quick."""
    return any(issubclass(kind, list | tuple | np.ma.MaskedArray) for kind in set(map(type, items)))


def _replace_masked(value: object, replace: _Replace, index: tuple[int, ...] = ()) -> object:
    """`value` with plain arrays in place of its masked arrays, which may lie in nested lists."""
    if isinstance(value, np.ma.MaskedArray):
        return replace(value, index) if np.ma.is_masked(value) else np.asarray(value)
    if isinstance(value, list | tuple) and _may_hold_masks(value):
        return [_replace_masked(item, replace, (*index, i)) for i, item in enumerate(value)]
    return value


def refuse_masked(name: str, value: T) -> T:
    """`value` without masked arrays. Raises if any of its values is masked."""

    def refuse(array: np.ma.MaskedArray, index: tuple[int, ...]) -> np.ndarray:
        first = [*index, *np.argwhere(np.ma.getmaskarray(array))[0].tolist()]
        place = f" at index {first}" if first else ""
        raise ValueError(
            f"`{name}` is masked{place}, and a masked value has a meaning only in `lower` and "
            f"`upper`. {REMEDIES.get(name, USUAL_REMEDY)}"
        )

    return cast(T, _replace_masked(value, refuse))


def _filled(value: T, fill: float) -> T:
    """`np.where` makes floats of integers, which `np.ma.filled` would not."""
    return cast(T, _replace_masked(value, lambda array, _: np.where(array.mask, fill, array.data)))


def open_masked_bounds(lower: T, upper: T) -> tuple[T, T]:
    """The bounds, with an infinite one wherever one is masked."""
    return _filled(lower, -np.inf), _filled(upper, np.inf)


def _placeholders(limit: object) -> np.ndarray | None:
    """The numbers beneath the mask of `limit`, and NaN elsewhere. None if it has no mask."""
    if not isinstance(limit, np.ma.MaskedArray) or limit is np.ma.masked:
        return None
    return np.where(limit.mask, limit.data, np.nan) if np.ma.is_masked(limit) else None


def open_masked_limits(lower: T, upper: T) -> tuple[T, T]:
    """`open_masked_bounds` for data: a value masked in both limits is missing, and a value masked
    in one is censored by the other.

    `np.where` drops a mask, so limits that were computed from one masked array may have lost it on
    one side. That side then holds the very placeholder that the other hides, which gets a warning.
    """
    opened = open_masked_bounds(lower, upper)
    sides = ("lower", lower, "upper", opened[1]), ("upper", upper, "lower", opened[0])
    for name, limit, other_name, other in sides:
        if (hidden := _placeholders(limit)) is None:
            continue
        suspect = np.array(False)
        # A traced limit cannot be compared, and a malformed one is refused later.
        with contextlib.suppress(TypeError, ValueError):
            suspect = (hidden == np.asarray(other, float)) & np.isfinite(hidden)
        if suspect.any():
            warnings.warn(
                f"`{name}` is masked at index {np.argwhere(suspect)[0].tolist()}, where "
                f"`{other_name}` has no mask and holds the same number, so the value is read as "
                "censored at that number. If it is missing, mask it in both limits: `np.where` "
                f"drops a mask, and `np.ma.where` keeps it. If it is censored, make `{name}` "
                "infinite there.",
                stacklevel=5,
            )
    return opened
