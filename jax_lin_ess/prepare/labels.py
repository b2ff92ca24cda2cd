"""Refuse pandas arguments whose labels are in different orders.

Arguments are matched by position. Each labelled axis runs over something, such as the variables or
the rows of `A`, and the axes that run over one thing must not have a label at different positions.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jax_lin_ess._numerics.arrays import Array, namespace
from jax_lin_ess._numerics.tracing import fetched, possibly, surely
from jax_lin_ess.prepare.arguments import Named, Numbers, as_array
from jax_lin_ess.prepare.label_order import (
    Kind,
    PandasIndex,
    checksums,
    differ,
    encoded,
    kind_of,
    no_labels,
    out_of_order,
)

VARIABLES, BATCH = "variables", "rows of the batch"
INEQUALITIES, EQUALITIES, FACTORS = "inequalities", "equalities", "columns of the factor"

MATRICES = {
    "cov": (VARIABLES, VARIABLES),
    "precision": (VARIABLES, VARIABLES),
    "cov_factor": (VARIABLES, FACTORS),
    "A": (INEQUALITIES, VARIABLES),
    "C": (EQUALITIES, VARIABLES),
    "plane": ("coordinates", VARIABLES),
}
"""What the rows and the columns of each matrix run over. `plane` is an argument of `plot`."""

VECTORS = {"b": INEQUALITIES, "d": EQUALITIES, "offset": "coordinates", "df": BATCH}
"""What the last axis runs over, where it is not the variables."""

REMEDY = (
    "Arguments are matched by position, so put the labels in one order with `.reindex` or `.loc`. "
    "If the positions are right as they are, drop the labels with `.to_numpy()`."
)


class Axis(NamedTuple):
    argument: str
    labels: PandasIndex


class Labels(NamedTuple):
    """Those that a NumPyro distribution keeps, as `label_order.encoded` gives them."""

    variables: Array
    batch: Array  # of the last batch axis


def _is_pandas(kind: type) -> bool:
    return hasattr(kind, "iloc") and hasattr(kind, "axes")


def _indexes(value: object) -> Iterator[tuple[PandasIndex | None, PandasIndex]]:
    """The labels of the last two axes of each Series or frame, which may lie in nested lists."""
    if _is_pandas(type(value)):
        *rows, columns = value.axes  # type: ignore[attr-defined]
        yield (rows[0] if rows else None), columns
    elif isinstance(value, list | tuple):
        kinds = set(map(type, value))  # this keeps a long list of numbers quick
        if any(_is_pandas(kind) or issubclass(kind, list | tuple) for kind in kinds):
            for item in value:
                yield from _indexes(item)


def has_labels(value: object) -> bool:
    return next(_indexes(value), None) is not None


def _role_of_flat_matrix(name: str, n: int) -> str:
    """A Series in place of a matrix runs over the variables, unless there is only one."""
    others = [role for role in MATRICES[name] if role != VARIABLES]
    return others[0] if others and n == 1 else VARIABLES


def _labelled_axes(
    arguments: Named, n: int, column_lengths: Mapping[str, int] | None
) -> dict[str, list[Axis]]:
    """The labelled axes of `arguments`, by what they run over.

    A frame with one column is one vector if it has the length that `column_lengths` gives for its
    argument, or always if that is None. Otherwise the rows of a frame are a batch of vectors.
    """
    found = defaultdict(list)
    for name, value in arguments.items():
        for rows, columns in _indexes(value):
            down, across = MATRICES.get(name, (BATCH, VECTORS.get(name, VARIABLES)))
            if name in MATRICES and rows is None and _is_pandas(type(value)):
                across = _role_of_flat_matrix(name, n)
            elif name == "df":  # no other argument can label a second batch axis
                rows = None
            elif name not in MATRICES and rows is not None and len(columns) == 1:
                is_vector = column_lengths is None or column_lengths.get(name) == len(rows)
                down = across if is_vector else down
            for role, index in (down, rows), (across, columns):
                if index is not None and len(index) > 1 and (role != VARIABLES or len(index) == n):
                    found[role].append(Axis(name, index))
    return found


def _check_pair(role: str, first: Axis, second: Axis) -> None:
    if len(first.labels) != len(second.labels):  # the shapes are refused elsewhere
        return
    ours, theirs = encoded(first.labels), encoded(second.labels)
    if out_of_order(ours, theirs):
        position = int(np.argmax(differ(ours, theirs)))
        names = f"`{first.argument}` and `{second.argument}` have"
        if first.argument == second.argument:
            names = f"`{first.argument}` has"
        raise ValueError(
            f"{names} the labels of the {role} in different orders: position {position} is both "
            f"`{first.labels[position]}` and `{second.labels[position]}`. {REMEDY}"
        )


def _check_axes(role: str, axes: list[Axis]) -> None:
    """An axis is compared with the first that had each of its labels, and not with every other,
    since a list may hold thousands of Series."""
    if all(axis.labels.equals(axes[0].labels) for axis in axes[1:]):
        return
    default = next((axis for axis in axes if kind_of(axis.labels) == Kind.DEFAULT), None)
    given = [axis for axis in axes if kind_of(axis.labels) == Kind.GIVEN]
    first_with: dict[int, int] = {}
    for number, axis in enumerate(given):
        if default:
            _check_pair(role, default, axis)
        earlier = {first_with.setdefault(key, number) for key in checksums(axis.labels).tolist()}
        for other in sorted(earlier - {number}):
            _check_pair(role, given[other], axis)


def check_labels(
    arguments: Named, n: int, column_lengths: Mapping[str, int] | None = None
) -> dict[str, list[Axis]]:
    """Raise if the arguments of one call, on `n` variables, have labels in different orders."""
    found = _labelled_axes(arguments, n, column_lengths)
    for role, axes in found.items():
        _check_axes(role, axes)
    return found


def labels_to_keep(axes: list[Axis], length: int) -> Array:
    """Those of the first axis with labels of its own, or failing that a default index."""
    indexes = [axis.labels for axis in axes if len(axis.labels) == length]
    return encoded(max(indexes, key=kind_of)) if indexes else no_labels(length)


def in_order(name: str, value: Numbers, kept: Array, kept_batch: Array | None = None) -> Numbers:
    """`value`, a point or points, if its labels agree with those that a distribution has `kept`.

    If they do not, it raises. Where the distribution is traced it cannot, and the points are NaN.
    """
    found = check_labels({name: value}, len(kept), None if kept_batch is None else {})
    for role, ours in (VARIABLES, kept), (BATCH, kept_batch):
        if ours is None:
            continue
        previous = None
        for _, index in found[role]:
            if len(index) != len(ours) or index.equals(previous):
                continue
            ours, theirs, previous = fetched(ours), encoded(index), index
            if surely(wrong := out_of_order(ours, theirs)):
                position = int(np.argmax(differ(ours, theirs)))
                raise ValueError(
                    f"`{name}` and the distribution's arguments have the labels of the {role} in "
                    f"different orders: they first differ at position {position}, where `{name}` "
                    f"has `{index[position]}`. {REMEDY}"
                )
            if possibly(wrong):
                value = namespace(wrong).where(wrong, np.nan, as_array(name, value))
    return value
