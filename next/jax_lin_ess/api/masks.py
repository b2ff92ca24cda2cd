"""NumPy's masked arrays. A masked bound is no bound, and any other masked value is refused.

`np.asarray` drops a mask and keeps the placeholder beneath it, so masks are read before that.
"""

import contextlib
import warnings
from collections.abc import Callable
from typing import TypeAlias, TypeVar, cast

import numpy as np

Value = TypeVar("Value")

_Replace: TypeAlias = Callable[[np.ma.MaskedArray, tuple[int, ...]], np.ndarray]
"""It takes a masked array and its index in the lists around it, and gives a plain array."""


def _replace_masked(value: object, replace: _Replace, index: tuple[int, ...] = ()) -> object:
    """`value` with plain arrays in place of its masked arrays, which may lie in nested lists."""
    if isinstance(value, np.ma.MaskedArray):
        return replace(value, index) if np.ma.is_masked(value) else np.asarray(value)
    # Looking only at the distinct types keeps a long list of numbers quick.
    kinds = set(map(type, value)) if isinstance(value, list | tuple) else ()
    if any(issubclass(kind, list | tuple | np.ma.MaskedArray) for kind in kinds):
        items = enumerate(cast(list[object], value))
        return [_replace_masked(item, replace, (*index, i)) for i, item in items]
    return value


def refuse_masked(name: str, value: Value) -> Value:
    """`value` without masked arrays. Raises if any of its entries is masked."""
    remedy = "Fill the values in with `np.ma.filled`, or leave them out."
    if name == "b":
        remedy = "To drop those inequalities, pass `np.ma.filled(b, np.inf)` with `b` as floats."

    def refuse(array: np.ma.MaskedArray, index: tuple[int, ...]) -> np.ndarray:
        first = [*index, *np.argwhere(np.ma.getmaskarray(array))[0].tolist()]
        place = f" at index {first}" if first else ""
        raise ValueError(
            f"`{name}` is masked{place}, and a masked value has a meaning only in `lower` and "
            f"`upper`. {remedy}"
        )

    return cast(Value, _replace_masked(value, refuse))


def warn_of_lost_mask(name: str, limit: object, other_name: str, other: object) -> None:
    """`np.where` drops a mask, so two limits from one masked array may have lost it on one side.

    The `other` limit then holds the very placeholder that this one hides.
    """
    is_suspect = np.array(False)
    # A traced limit cannot be compared, and a malformed one is refused later.
    with contextlib.suppress(TypeError, ValueError):
        hidden = np.asarray(_replace_masked(limit, lambda array, _: array.data), float)
        is_masked = np.isnan(np.asarray(fill_masked(limit, np.nan), float))
        is_suspect = is_masked & np.isfinite(hidden) & (hidden == np.asarray(other, float))
    if is_suspect.any():
        warnings.warn(
            f"`{name}` is masked at index {np.argwhere(is_suspect)[0].tolist()}, where "
            f"`{other_name}` has no mask and holds the same number, so the value is read as "
            "censored at that number. If it is missing, mask it in both limits: `np.where` drops a "
            f"mask, and `np.ma.where` keeps it. If it is censored, make `{name}` infinite there.",
            stacklevel=6,
        )


def fill_masked(value: Value, fill: float) -> Value:
    """`value` with `fill` wherever it is masked. Integers become floats, to hold an infinity."""

    def filled(array: np.ma.MaskedArray, _: tuple[int, ...]) -> np.ndarray:
        return np.where(array.mask, fill, array.data)

    return cast(Value, _replace_masked(value, filled))
