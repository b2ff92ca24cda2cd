"""Name the package's pytrees, so that `jax.export` can serialise a function that has them."""

import json

import jax

from jax_lin_ess.adapters.steps import ChainState, StepInfo
from jax_lin_ess.chains.diagnostics import SampleInfo
from jax_lin_ess.distribution.fingerprint import Fingerprint
from jax_lin_ess.distribution.geometry import Support
from jax_lin_ess.distribution.normal import ConstrainedNormal
from jax_lin_ess.distribution.prepared import Prepared
from jax_lin_ess.distribution.structured import Structured
from jax_lin_ess.estimates.estimate import Estimate
from jax_lin_ess.estimates.moments import Moments
from jax_lin_ess.fitting.forecast import Forecast
from jax_lin_ess.fitting.frame import Frame
from jax_lin_ess.fitting.proposal import Proposal
from jax_lin_ess.fitting.region import Region
from jax_lin_ess.fitting.tilt import Intervals, Tilt
from jax_lin_ess.problem.arguments import Problem, Rounding
from jax_lin_ess.reduction.paper import Reduction
from jax_lin_ess.structure.graph import Graph, Rows, Slabs, Walls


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
        Slabs,
        Rows,
        Walls,
        Tilt,
        Intervals,
    ):
        jax.export.register_namedtuple_serialization(
            record, serialized_name=f"jax_lin_ess.{record.__name__}"
        )
    for node in (ConstrainedNormal, Prepared, Structured, Problem, SampleInfo):
        jax.export.register_pytree_node_serialization(
            node,
            serialized_name=f"jax_lin_ess.{node.__name__}",
            serialize_auxdata=lambda static: json.dumps(static).encode(),
            deserialize_auxdata=lambda text: tuple(json.loads(text)),
        )
