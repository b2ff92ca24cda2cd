"""Whether two axes of pandas objects have labels in common at different positions.

Labels are compared by their checksums, in an integer array of shape `(length, 3)`. A distribution
keeps one as a leaf, of the same shape with labels or without, so labels never cause a program to be
compiled again. The first two columns are the halves of a 64-bit checksum, since JAX has no 64-bit
integers by default. The third column is the `Kind` of the labels.
"""

import enum
import hashlib
import numbers
from typing import Protocol

import numpy as np

from jax_lin_ess.formulas.arrays import Array, namespace


class PandasIndex(Protocol):
    """What is used of `pandas.Index`. pandas itself is never imported."""

    @property
    def values(self) -> np.ndarray: ...

    def __len__(self) -> int: ...

    def __getitem__(self, position: int, /) -> object: ...

    def equals(self, other: object, /) -> bool: ...


class Kind(enum.IntEnum):
    """In order of how much the labels say about the variables."""

    NONE = 0
    DEFAULT = 1  # the `RangeIndex` that pandas supplies
    GIVEN = 2


def kind_of(index: PandasIndex) -> Kind:
    is_default = getattr(index, "start", None) == 0 and getattr(index, "step", None) == 1
    return Kind.DEFAULT if is_default else Kind.GIVEN


def _checksum(label: object) -> int:
    """An integer or a time is its own checksum. Python's `hash` would differ between processes."""
    if isinstance(label, tuple):
        label = str([_checksum(level) for level in label])
    elif hasattr(label, "to_datetime64"):
        label = int(label.to_datetime64().astype("datetime64[ns]").astype(np.int64))
    if not isinstance(label, str) and isinstance(label, numbers.Real) and label % 1 == 0:
        return int(label) % 2**64  # type: ignore[call-overload]
    text = str(label).encode(errors="backslashreplace")
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest())


def checksums(index: PandasIndex) -> np.ndarray:
    """One unsigned 64-bit integer for each label."""
    labels = np.asarray(index.values)
    if labels.dtype.kind in "mM":
        labels = labels.astype(f"{labels.dtype.kind}8[ns]").view(np.int64)
    if labels.dtype.kind in "iu":
        return labels.astype(np.uint64)
    return np.array([_checksum(label) for label in labels.tolist()], np.uint64)


def encoded(index: PandasIndex) -> Array:
    """The array of shape `(length, 3)` that stands for these labels."""
    high, low = np.divmod(checksums(index), np.uint64(2**32))
    return np.stack([high, low, np.full_like(low, kind_of(index))], 1).astype(np.uint32)


def no_labels(length: int) -> Array:
    return np.zeros((length, 3), np.uint32)


def more_telling(first: Array, second: Array) -> Array:
    """The first labels, unless the second are of a higher `Kind`."""
    return namespace(first).where(second[:, 2:] > first[:, 2:], second, first)


def differ(first: Array, second: Array) -> Array:
    """At each position, whether the two labels differ."""
    return (first[:, :2] != second[:, :2]).any(1)


def _count_displaced(first: Array, second: Array) -> Array:
    """How many labels the two have in common, among the positions at which they differ."""
    xp, length = namespace(first), len(first)
    both, counted = xp.concatenate([first, second]), xp.tile(differ(first, second), 2)
    # The sort is stable, so a label of the first lies just before the same label of the second.
    order = xp.lexsort((both[:, 1], both[:, 0], counted))
    before, after = order[:-1], order[1:]
    across = (before < length) & (after >= length) & counted[before] & counted[after]
    return (across & ~differ(both[before], both[after])).sum()


def out_of_order(first: Array, second: Array) -> Array:
    """Whether a label has one position in `first`, which may be traced, and another in `second`.

    A default index says little: the rows left by a filter, or variables numbered from one, share
    some of its numbers by chance. So it conflicts only with a permutation of itself.
    """
    xp = namespace(first)
    kind, different = xp.minimum(first[0, 2], second[0, 2]), differ(first, second).sum()
    if xp is np and (kind == Kind.NONE or not different):
        return np.array(False)
    displaced = _count_displaced(first, second)
    by_default = (kind == int(Kind.DEFAULT)) & (displaced == different)
    return (displaced > 0) & ((kind == int(Kind.GIVEN)) | by_default)
