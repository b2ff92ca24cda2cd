"""Keep stored results readable: name the pytrees for `jax.export`, and the old modules for
`pickle`."""

import contextlib
import json
import sys
from types import ModuleType

import jax

from jax_lin_ess.approximation.proposal import Proposal
from jax_lin_ess.approximation.region import AffineMap, Mixing, Region
from jax_lin_ess.approximation.tilt import Tilt, TiltedIntervals
from jax_lin_ess.distribution import ConstrainedNormal, Fingerprint
from jax_lin_ess.errors import ImproperError, InfeasibleError, SolverError, Status
from jax_lin_ess.estimate import Estimate
from jax_lin_ess.expectations.moments import Moments
from jax_lin_ess.interop.blackjax import ChainState, StepInfo
from jax_lin_ess.mcmc.diagnostics import SampleInfo
from jax_lin_ess.prepare.affine_reduction import Reduction
from jax_lin_ess.prepare.covariance import Covariance
from jax_lin_ess.prepare.prepared import Dense, Support
from jax_lin_ess.prepare.problem import Problem
from jax_lin_ess.prepare.rounding import Rounding
from jax_lin_ess.sparse.band import Band, Diagonal, Places
from jax_lin_ess.sparse.entries import Entries
from jax_lin_ess.sparse.field import Field
from jax_lin_ess.sparse.graph import Graph, Groups, Incidence, Pairs, Rows
from jax_lin_ess.sparse.kriging import Equalities, Kriging
from jax_lin_ess.sparse.pairs import Totals
from jax_lin_ess.sparse.problem import Lost, Sparse
from jax_lin_ess.sparse.slowest import Slowest

FORMER_MODULES: dict[str, list[type]] = {
    "estimates.estimate": [Estimate],
    "estimates.moments": [Moments],
    "estimates.expectation": [Estimate, Moments],
    "chains.diagnostics": [SampleInfo],
    "chains.records": [SampleInfo],
    "reduction.paper": [Reduction],
    "geometry.reduction": [Reduction],
    "adapters.steps": [ChainState, StepInfo],
    "steps": [ChainState, StepInfo],
    "problem.errors": [Status, InfeasibleError, ImproperError, SolverError],
}
"""Where a release had the classes of its results. A pickle holds those paths."""


def name_pytrees() -> None:
    """JAX refuses a name that it has already, as it does after `importlib.reload`."""
    results = Estimate, Moments, Reduction, ChainState, StepInfo
    dense = Support, Region, AffineMap, Proposal, Mixing, Rounding, Tilt, TiltedIntervals
    sparse = Graph, Groups, Rows, Incidence, Pairs, Totals, Kriging, Equalities, Band, Diagonal
    for record in (*results, Fingerprint, Lost, Slowest, *dense, *sparse):
        with contextlib.suppress(ValueError):
            jax.export.register_namedtuple_serialization(
                record, serialized_name=f"jax_lin_ess.{record.__name__}"
            )
    prepared = ConstrainedNormal, Dense, Sparse, Field, Entries, Places, Problem
    for node in (*prepared, SampleInfo, *Covariance.__subclasses__()):
        with contextlib.suppress(ValueError):
            jax.export.register_pytree_node_serialization(
                node,
                serialized_name=f"jax_lin_ess.{node.__name__}",
                serialize_auxdata=lambda static: json.dumps(static).encode(),
                deserialize_auxdata=lambda text: tuple(json.loads(text)),
            )


def name_former_modules() -> None:
    for path, classes in FORMER_MODULES.items():
        for name in (f"jax_lin_ess.{path.split('.')[0]}", f"jax_lin_ess.{path}"):
            module = sys.modules.setdefault(name, ModuleType(name))
        vars(module).update({each.__name__: each for each in classes})
