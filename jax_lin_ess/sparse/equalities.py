"""What the host works out about sparse equalities: their rank, and what they leave improper."""

import numpy as np
import scipy

from jax_lin_ess.errors import ImproperError

RIDGE = 1e-13
"""On the Gram matrix of unit rows. The pivot of a dependent row is in proportion to it."""

LEVEL = 8
"""A row of a precision whose sum is within so many roundings of its diagonal adds up to zero."""

MOST_NAMED = 5


def _pivots(matrix: "scipy.sparse.sparray") -> np.ndarray:
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    factor = scipy.sparse.linalg.splu(matrix.tocsc(), "COLAMD", **options)
    return abs(factor.U.diagonal())[factor.perm_c]


def independent_rows(C: "scipy.sparse.csr_array") -> tuple[np.ndarray, float]:
    """A basis among the rows, and the log determinant of its Gram matrix."""
    lengths = (C * C).sum(1) ** 0.5
    if not len(kept := np.flatnonzero(lengths)):
        return kept, 0.0
    unit = (C[kept] / lengths[kept, None]).tocsr()
    gram, ridge = unit @ unit.T, RIDGE * scipy.sparse.eye_array(len(kept))
    own = _pivots(gram + 4 * ridge) < 1.5 * _pivots(gram + ridge)
    log_det = np.log(_pivots(gram[own][:, own])).sum() + 2 * np.log(lengths[kept[own]]).sum()
    return kept[own], float(log_det)


def components(matrix: "scipy.sparse.sparray") -> np.ndarray:
    return scipy.sparse.csgraph.connected_components(matrix, directed=False)[1]


def has_a_level(precision: "scipy.sparse.csr_array", rounding: float) -> np.ndarray:
    """For each row, whether it does not add up to zero, as all of an intrinsic field's do."""
    return abs(precision.sum(1)) > LEVEL * rounding * precision.diagonal()


def describe_component(members: np.ndarray) -> str:
    if len(members) == 1:
        return f"variable {members[0]}, which has no neighbour"
    named = ", ".join(map(str, members[:MOST_NAMED])) + ", ..." * (len(members) > MOST_NAMED)
    return f"the component of {len(members):,} variables that holds {named}"


def improper(members: np.ndarray) -> ImproperError:
    return ImproperError(
        f"`precision` is singular, and the constraints leave open the level of "
        f"{describe_component(members)}, so the density is improper. Give each component a row of "
        "`C`, such as a zero sum; or observe one of its variables with `lower == upper`; or add to "
        "the diagonal of `precision`."
    )


def check_levels(
    precision: "scipy.sparse.csr_array", C: "scipy.sparse.csr_array", rounding: float
) -> None:
    """Each component without a level needs a row of its own that does not add up to zero on it."""
    part = components(precision)
    level = np.bincount(part, has_a_level(precision, rounding)) > 0
    member = scipy.sparse.csr_array((~level[part] * 1.0, (np.arange(len(part)), part)))
    holds = (abs(C @ member) > LEVEL * rounding * (abs(C) @ member)).tocsr()
    # SciPy 1.14 takes only 32-bit indices here.
    holds.indices, holds.indptr = holds.indices.astype(np.int32), holds.indptr.astype(np.int32)
    holder = scipy.sparse.csgraph.maximum_bipartite_matching(holds)
    for index in np.flatnonzero(~level & (holder < 0))[:1]:
        raise improper(np.flatnonzero(part == index))
