"""A pytest plugin that says which of the shared tests do not apply to the package in this folder.

Each entry is a part of a test's name, or of its file's.
"""

import os
from pathlib import Path

os.environ["PYTHONPATH"] = os.pathsep.join(map(str, Path(__file__).parents[:2]))

NOT_WRITTEN_YET = {
    "probabilities": [
        "test_a_posterior_from_float32_gives_the_float64_answer",
        "test_a_monotone_posterior_keeps_its_constraints",
        "test_points_are_judged_in_their_own_type",
        "test_the_density_in_a_far_tail",
        "test_the_scale_of_an_intrinsic_field_has_its_gradient",
        "test_the_mass_is_refused",
        "-log_prob]",
        "-log_mass]",
        "an eager gradient",
        "prepare/test_membership.py",
    ],
    "sparse problems and NumPyro": [
        "test_the_gibbs_step_of_a_large_sparse_problem_is_reversible",
        "test_sparse_draws_do_not_depend_on_the_devices",
    ],
}

RETIRED = {
    "prepare/test_covariance.py": "",
    "mcmc/test_accelerators.py": "",
}

PATTERNS = [*RETIRED, *(name for names in NOT_WRITTEN_YET.values() for name in names)]


def pytest_ignore_collect(collection_path):
    return any(collection_path.as_posix().endswith(pattern) for pattern in PATTERNS) or None


def pytest_collection_modifyitems(config, items):
    left_out = [item for item in items if any(pattern in item.name for pattern in PATTERNS)]
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]
