"""Draws as ArviZ data."""

import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from jax_lin_ess.interop.optional import require
from jax_lin_ess.prepare.arguments import Numbers

if TYPE_CHECKING:
    from arviz import InferenceData

SLASH = "\N{DIVISION SLASH}"


def to_arviz(draws: Numbers, var_names: Iterable[str] | None = None) -> "InferenceData":
    """`draws`, of shape `(chains, draws, n)`, as the posterior group of ArviZ data.

    That is one vector `x`, or with `var_names` one scalar for each name. The result is an
    `InferenceData` on ArviZ 0.23 and a `DataTree` on 1.x. It does not work under `jit`.
    """
    arviz, draws = require("arviz", "`to_arviz`", "arviz"), np.array(draws)
    if draws.ndim != 3:
        raise ValueError(
            f"`draws` has shape {draws.shape}. Pass (chains, draws, n), as from `sample`."
        )
    posterior = {"x": draws}
    if var_names is not None:
        names = [var_names] if isinstance(var_names, str) else list(map(str, var_names))
        if not len(names) == len(set(names)) == draws.shape[-1]:
            raise ValueError(
                f"`var_names` has {len(names)} names, {len(set(names))} of them distinct, but "
                f"`draws` has shape {draws.shape}. Pass {draws.shape[-1]} distinct names."
            )
        if taken := sorted({"chain", "draw"} & set(names)):
            raise ValueError(
                f"`var_names` has {taken[0]!r}, which ArviZ keeps for an axis. Rename it."
            )
        posterior = dict(zip(names, np.moveaxis(draws, -1, 0), strict=True))
    # Version 0.23 accepts the newer call too, and silently misreads it.
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=posterior)
    if paths := [name for name in posterior if "/" in name]:
        renamed = {name.replace("/", SLASH): values for name, values in posterior.items()}
        if len(renamed) < len(posterior):
            raise ValueError(f"`var_names` has {paths[0]!r}, and ArviZ takes no '/'. Rename it.")
        warnings.warn(
            f"ArviZ takes no '/' in a name, so {paths[0]!r} has a division slash, U+2215, in its "
            "place. Rename it in `var_names` to choose another.",
            stacklevel=2,
        )
        posterior = renamed
    return arviz.from_dict({"posterior": posterior})
