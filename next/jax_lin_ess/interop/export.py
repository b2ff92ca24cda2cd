"""Name the pytrees for `jax.export`, so that functions of them can be stored."""

import contextlib
import json

import jax

from jax_lin_ess.api.affine_reduction import Reduction
from jax_lin_ess.api.distribution import ConstrainedNormal
from jax_lin_ess.api.steps import ChainState, StepInfo
from jax_lin_ess.formulas.conditionals import Closing, Conditionals
from jax_lin_ess.formulas.fit import Fit
from jax_lin_ess.formulas.frame import Frame
from jax_lin_ess.formulas.problem import Problem, Rounding, Structure
from jax_lin_ess.formulas.reduction import Layout, Standard
from jax_lin_ess.formulas.root import DenseRoot, DiagonalRoot
from jax_lin_ess.mcmc.info import SampleInfo
from jax_lin_ess.prepare.prepared import Prepared
from jax_lin_ess.results import Estimate, Moments

RESULTS = Estimate, Moments, Reduction, ChainState, StepInfo
PARTS = Rounding, Structure, DenseRoot, DiagonalRoot, Fit, Conditionals, Closing
DATACLASSES = ConstrainedNormal, SampleInfo, Prepared, Problem, Standard, Frame


def _read_static_fields(text: bytes) -> tuple[object, ...]:
    """JSON has made a list of the one static field that is a tuple, the `Layout`."""
    return tuple(Layout(*field) if isinstance(field, list) else field for field in json.loads(text))


def name_pytrees() -> None:
    """Register every type that a result or a distribution holds. It is called on import.

    JAX refuses a name that it has already, as it does after `importlib.reload`.
    """
    for named_tuple in (*RESULTS, *PARTS):
        with contextlib.suppress(ValueError):
            name = f"jax_lin_ess.{named_tuple.__name__}"
            jax.export.register_namedtuple_serialization(named_tuple, serialized_name=name)
    for dataclass in DATACLASSES:
        with contextlib.suppress(ValueError):
            jax.export.register_pytree_node_serialization(
                dataclass,
                serialized_name=f"jax_lin_ess.{dataclass.__name__}",
                serialize_auxdata=lambda fields: json.dumps(fields).encode(),
                deserialize_auxdata=_read_static_fields,
            )
