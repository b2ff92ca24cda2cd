"""Refuse pandas arguments whose labels are in different orders.

Arguments are matched by position. Each labelled axis runs over something, such as the variables or
the rows of `A`, and the axes that run over one thing must not have a label at different positions.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jax_lin_ess.api.arrays import Named, Numbers, as_array
from jax_lin_ess.api.label_order import (
    Kind,
    PandasIndex,
    checksums,
    differ,
    encoded,
    kind_of,
    no_labels,
    out_of_order,
)
from jax_lin_ess.formulas.arrays import Array, namespace
from jax_lin_ess.prepare.tracing import is_known

VARIABLES = "variables"

MATRICES = {
    "cov": (VARIABLES, VARIABLES),
    "precision": (VARIABLES, VARIABLES),
    "cov_factor": (VARIABLES, "columns of the factor"),
    "A": ("inequalities", VARIABLES),
    "C": ("equalities", VARIABLES),
    "plane": ("coordinates", VARIABLES),
}
"""The *roles* of each matrix: what its rows and its columns run over. `plane` belongs to `plot`."""

VECTORS = {
    "b": "inequalities",
    "d": "equalities",
    "offset": "coordinates",
    "df": "rows of the batch",
}
"""The role of the last axis of any other argument, where it is not the variables."""

REMEDY = (
    "Arguments are matched by position, so put the labels in one order with `.reindex` or `.loc`. "
    "If the positions are right as they are, drop the labels with `.to_numpy()`."
)


class Axis(NamedTuple):
    argument: str
    labels: PandasIndex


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


def _roles(
    name: str, value: object, is_one_column: bool, has_rows: bool, n: int
) -> tuple[str, str]:
    """What the rows and the columns of a Series or a frame in the argument `name` run over.

    | The argument is | The pandas object is              | Its rows         | Its last axis     |
    | --------------- | --------------------------------- | ---------------- | ----------------- |
    | A vector        | A frame of one column             | The vector's     |                   |
    | A vector        | A Series, or a wider frame        | A batch          | The vector's      |
    | A matrix        | A frame, or a Series in a list    | The matrix's own | The matrix's own  |
    | A matrix        | A Series in place of the whole    |                  | See below         |
    """
    if name not in MATRICES:
        role = VECTORS.get(name, VARIABLES)
        return role if is_one_column else "rows of the batch", role
    down, across = MATRICES[name]
    if _is_pandas(type(value)) and not has_rows:
        # A Series in place of a matrix runs over the variables, unless there is only one.
        other = across if down == VARIABLES else down
        across = other if n == 1 else VARIABLES
    return down, across


def _refuse_one_label(name: str, index: PandasIndex, n: int) -> None:
    """One number stands for all variables, but one that has a label was meant for that variable."""
    if kind_of(index) == Kind.GIVEN:
        raise ValueError(
            f"`{name}` has one entry, for `{index[0]}`, but there are {n} variables. Give it an "
            "entry for each with `.reindex`, or pass a plain number to mean all of them."
        )


def _labelled_axes(arguments: Named, n: int, is_batch: bool) -> dict[str, list[Axis]]:
    """The labelled axes of `arguments`, by their roles. An axis of the wrong length is left out,
    since its shape is refused elsewhere."""
    found = defaultdict(list)
    for name, value in arguments.items():
        for rows, columns in _indexes(value):
            is_one_column = rows is not None and len(columns) == 1 and not is_batch
            roles = _roles(name, value, is_one_column, rows is not None, n)
            for role, index in zip(roles, (rows, columns), strict=True):
                if index is None:
                    continue
                if role == VARIABLES and rows is None and len(index) == 1 < n:
                    _refuse_one_label(name, index, n)
                elif len(index) > 1 and (role != VARIABLES or len(index) == n):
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


def check_labels(arguments: Named, n: int, is_batch: bool = False) -> list[Axis]:
    """Raise if the arguments of one call, on `n` variables, have labels in different orders.

    In a call that `is_batch`, the rows of a frame are members of the batch even if it has one
    column. Returns the axes that run over the variables.
    """
    found = _labelled_axes(arguments, n, is_batch)
    for role, axes in found.items():
        _check_axes(role, axes)
    return found[VARIABLES]


def labels_to_keep(axes: list[Axis], n: int) -> Array:
    """Those of the first axis with labels of its own, or failing that a default index."""
    return encoded(max((axis.labels for axis in axes), key=kind_of)) if axes else no_labels(n)


def check_kept_labels(name: str, value: Numbers, kept: Array) -> Numbers:
    """`value`, a point or points, if its labels agree with those that a distribution has `kept`.

    If they do not, it raises. Where the distribution is traced it cannot, and the points are NaN.
    """
    previous = None
    for _, index in check_labels({name: value}, len(kept)):
        if index.equals(previous):
            continue
        ours, theirs, previous = np.asarray(kept) if is_known(kept) else kept, encoded(index), index
        is_wrong = out_of_order(ours, theirs)
        if not is_known(is_wrong):
            value = namespace(is_wrong).where(is_wrong, np.nan, as_array(name, value))
        elif is_wrong:
            position = int(np.argmax(differ(ours, theirs)))
            raise ValueError(
                f"`{name}` and the distribution's arguments have the labels of the variables in "
                f"different orders: they first differ at position {position}, where `{name}` "
                f"has `{index[position]}`. {REMEDY}"
            )
    return value
