"""Name the package's pytrees, so that `jax.export` can serialise a function that has them."""

import json

import jax

from jax_lin_ess.approximation.forecast import Forecast
from jax_lin_ess.approximation.frame import Frame
from jax_lin_ess.approximation.proposal import Proposal
from jax_lin_ess.approximation.region import Region
from jax_lin_ess.approximation.tilt import Intervals, Tilt
from jax_lin_ess.distribution import ConstrainedNormal, Fingerprint
from jax_lin_ess.estimate import Estimate
from jax_lin_ess.expectations.moments import Moments
from jax_lin_ess.interop.blackjax import ChainState, StepInfo
from jax_lin_ess.mcmc.diagnostics import SampleInfo
from jax_lin_ess.prepare.affine_reduction import Reduction
from jax_lin_ess.prepare.covariance import Covariance
from jax_lin_ess.prepare.prepared import Dense, Support
from jax_lin_ess.prepare.problem import Problem
from jax_lin_ess.prepare.rounding import Rounding
from jax_lin_ess.sparse.graph import Entries, Graph, Rows, Slabs, Walls
from jax_lin_ess.sparse.problem import Sparse


def name_pytrees() -> None:
    results = Estimate, Moments, Reduction, ChainState, StepInfo
    for record in (
        *results,
        Support,
        Region,
        Frame,
        Proposal,
        Forecast,
        Rounding,
        Fingerprint,
        Graph,
        Entries,
        Slabs,
        Rows,
        Walls,
        Tilt,
        Intervals,
    ):
        jax.export.register_namedtuple_serialization(
            record, serialized_name=f"jax_lin_ess.{record.__name__}"
        )
    for node in (
        ConstrainedNormal,
        Dense,
        Sparse,
        Problem,
        SampleInfo,
        *Covariance.__subclasses__(),
    ):
        jax.export.register_pytree_node_serialization(
            node,
            serialized_name=f"jax_lin_ess.{node.__name__}",
            serialize_auxdata=lambda static: json.dumps(static).encode(),
            deserialize_auxdata=lambda text: tuple(json.loads(text)),
        )
