"""Draws as ArviZ data."""

from __future__ import annotations  # so that `help` shows short types

import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from jax_lin_ess.api.arrays import Numbers
from jax_lin_ess.api.labels import check_labels
from jax_lin_ess.api.masks import refuse_masked
from jax_lin_ess.interop.optional import require

if TYPE_CHECKING:
    from arviz import InferenceData


def _read_names(var_names: Iterable[str], shape: tuple[int, ...]) -> list[str]:
    if isinstance(var_names, set | frozenset):
        raise ValueError("`var_names` is a set, which has no order. Pass a list.")
    names = [var_names] if isinstance(var_names, str) else list(map(str, var_names))
    if not len(names) == len(set(names)) == shape[-1]:
        raise ValueError(
            f"`var_names` has {len(names)} names, {len(set(names))} of them distinct, but "
            f"`draws` has shape {shape}. Pass {shape[-1]} distinct names."
        )
    if taken := sorted({"chain", "draw"} & set(names)):
        raise ValueError(f"`var_names` has {taken[0]!r}, which ArviZ keeps for an axis. Rename it.")
    return names


def _without_slashes(posterior: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """ArviZ 1 keeps its data in a tree, where a slash would begin a branch."""
    paths = [name for name in posterior if "/" in name]
    renamed = {
        name.replace("/", "\N{DIVISION SLASH}"): values for name, values in posterior.items()
    }
    if len(renamed) < len(posterior):
        raise ValueError(f"`var_names` has {paths[0]!r}, and ArviZ takes no '/'. Rename it.")
    if paths:
        warnings.warn(
            f"ArviZ takes no '/' in a name, so {paths[0]!r} has a division slash, U+2215, in its "
            "place. Rename it in `var_names` to choose another.",
            stacklevel=3,
        )
    return renamed


def to_arviz(draws: Numbers, var_names: Iterable[str] | None = None) -> InferenceData:
    """Convert draws to ArviZ's format. This needs ArviZ, and does not work under `jit`.

    Args:
        draws: Shape `(chains, draws, n)`, as from `sample`.
        var_names: `n` names, for one scalar each. By default there is one vector, `x`.

    Returns:
        An `InferenceData` on ArviZ 0.23, or a `DataTree` on 1.x, with a posterior group.

    Example:
        >>> import jax, jax_lin_ess as le
        >>> dist = le.constrained_normal([0, 0], 1, A=[1, -1])
        >>> data = le.to_arviz(le.sample(jax.random.key(0), dist, 1000), ["high", "low"])
        >>> data.posterior["high"].shape
        (4, 1000)
    """
    arviz = require("arviz", "`to_arviz`", "arviz")
    array = np.array(refuse_masked("draws", draws))
    if array.ndim != 3:
        raise ValueError(
            f"`draws` has shape {array.shape}. Pass (chains, draws, n), as from `sample`."
        )
    check_labels({"draws": draws}, array.shape[-1])  # it may be a list of frames
    posterior = {"x": array}
    if var_names is not None:
        names = _read_names(var_names, array.shape)
        posterior = dict(zip(names, np.moveaxis(array, -1, 0), strict=True))
    # Version 0.23 accepts the newer call too, and silently misreads it.
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=posterior)
    return arviz.from_dict({"posterior": _without_slashes(posterior)})
