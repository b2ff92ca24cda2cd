"""A pytest plugin that says which of the shared tests do not apply to the package in this folder.

Each entry is a part of a test's name, or of its file's.
"""

import os
from pathlib import Path

import pytest

os.environ["PYTHONPATH"] = os.pathsep.join(
    [*map(str, Path(__file__).parents[:2]), os.environ.get("PYTHONPATH", "")]
)

NOT_WRITTEN_YET = {
    "sparse problems and NumPyro": [
        "prepare/test_membership.py",
        "test_the_gibbs_step_of_a_large_sparse_problem_is_reversible",
        "test_many_independent_variables",
        "to_install[numpyro]",
        "test_sparse_draws_do_not_depend_on_the_devices",
    ],
}

RETIRED = {
    "They read the old package's internals; `checks/` tests the same answers": [
        "prepare/test_covariance.py",
        "approximation/test_fit.py",
        "test_a_disguise_only_rescales_the_conditioned_normal",
        "test_standardised_problem_is_the_same_distribution",
        "test_lin_ess_is_uniform_over_all_feasible_arcs",
        "test_no_point_of_the_target_would_hold_a_guided_chain",
        "test_variables_that_share_a_huge_variance",
        "test_a_weight_above_the_bound_is_an_error",
        "test_draws_do_not_depend_on_the_cores",
        "test_moments_checks_the_memory_for_its_covariances",
        "test_the_package_can_be_reloaded",
        "test_first_draws_import_only_what_they_need",
        "test_a_row_is_met_although_rounding_left_its_site_negative",
        "test_annealing_takes_over_where_weights_collapse",
        "test_the_mass_of_a_plain_box_prepares_and_compiles_nothing",
    ],
    "There is one program for all platforms, and no cost model": [
        "mcmc/test_accelerators.py",
        "test_auto_chooses_for_the_platform_that_it_is_lowered_for",
        "test_auto_takes_it_for_one_draw_a_chain",
        "test_the_warm_up_is_measured_where_the_forecast_is_too_hopeful",
    ],
    "A plain field marks a moved mean, so an argument compiles a refit, and is never NaN": [
        "test_an_argument_whose_mean_has_not_moved_compiles_no_refit",
        "test_a_moved_mean_is_right_in_a_program_compiled_for_an_unmoved_one",
        "test_a_guided_step_compiles_no_refit_and_is_right_after_a_move",
        "test_the_tilt_is_fitted_once_and_only_when_wanted",
    ],
    "They count the old package's programs by name": [
        "probability/test_size.py",
        "test_small_changes_reuse_the_block",
        "test_a_named_method_spares_an_argument_the_other_kernels",
        "test_gibbs_warms_itself_up_where_that_is_quick",
    ],
    "Widths that span more than ten powers of ten may be refused": [
        "test_the_verdict_survives_any_prior",
        "test_concrete_and_traced_verdicts_agree",
        "-1e+48]",
        "test_a_hair_thin_interval_among_wide_ones",
        "test_a_hair_thin_slab_across_the_axes",
        "[constraints5-",
    ],
    "Only jax.extend makes a split array that can be indexed and also fits an explicit mesh": [
        "test_draws_combine_with_arrays_on_the_mesh[Explicit-plain-eager]",
    ],
    "Equal bounds need no linear program, and variances have no limit on their number": [
        "test_a_solver_failure_is_not_called_infeasible",
        "test_every_program_has_limits_and_its_errors_are_caught",
        "[change16-limit]",
    ],
}


PATTERNS = [name for names in (NOT_WRITTEN_YET | RETIRED).values() for name in names]


def pytest_ignore_collect(collection_path):
    return any(collection_path.as_posix().endswith(pattern) for pattern in PATTERNS) or None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        # Compiling their derivatives takes too much of CI's hour while there are two packages.
        if item.path.parent.name == "probability" and item.get_closest_marker("slow"):
            item.add_marker(pytest.mark.long)
    left_out = [item for item in items if any(pattern in item.name for pattern in PATTERNS)]
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]
