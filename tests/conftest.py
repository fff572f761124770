import os

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import curemodels as cm
from tests import common

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# These count as if they had the marker ``slow``, with all their parameters.
SLOW = {
    "test_all_causes.py::test_errors_match_finite_differences",
    "test_bootstrap.py::test_bootstrap_agrees_with_the_sandwich",
    "test_changing_effects.py::test_periods_are_episodes_cut_by_hand",
    "test_checks.py::test_latency_test",
    "test_closed_forms.py::test_cluster_errors_are_derivatives_in_the_weights",
    "test_cohorts.py::test_a_discounted_mean",
    "test_competing.py::test_bootstrapped_fits_are_resampled_together",
    "test_competing.py::test_draws_have_the_errors",
    "test_competing.py::test_the_chances_sum_to_one_and_never_fall_in_any_order",
    "test_competing_summary.py::test_crude_chances_are_the_averages",
    "test_derivatives.py::test_loglike_score_and_hessian_agree",
    "test_draws.py::test_draws_are_survival_curves",
    "test_episodes.py::test_cutting_and_shuffling_change_nothing",
    "test_equation.py::test_each_family_is_rebuilt",
    "test_firth.py::test_a_penalty_in_the_wrong_place_is_redirected",
    "test_fits.py::test_every_model_meets_the_hazard_at_exit_and_integrates",
    "test_for_papers.py::test_at_risk_takes_times",
    "test_for_papers.py::test_figures_fit_a_journals_column",
    "test_for_papers.py::test_numbers_at_risk_follow_later_ticks_and_limits",
    "test_for_papers.py::test_one_time_is_the_end_of_the_axis",
    "test_forecast.py::test_the_expected_count_is_the_sum_of_conditional_chances",
    "test_forecast.py::test_the_interval_is_that_of_drawing_the_fit_and_then_each_row",
    "test_frames.py::test_any_time_zone",
    "test_habits.py::test_other_names",
    "test_habits.py::test_terms_expand_as_patsys_do",
    "test_influence.py::test_influence_agrees_with_refits",
    "test_intervals.py::test_errors_are_the_curvature_of_the_profile",
    "test_intervals.py::test_the_fit_is_the_maximum_that_a_general_optimiser_finds",
    "test_invariances.py::test_a_few_awkward_rows_in_a_sound_study_seldom_need_an_excuse",
    "test_invariances.py::test_integer_weights_equal_repeated_rows",
    "test_linear_time.py::test_additive_mixture",
    "test_linear_time.py::test_average_restricted_mean_of_many_subjects",
    "test_linear_time.py::test_kernel_mixture",
    "test_linear_time.py::test_kernel_mixture_with_a_factor_and_its_bootstrap",
    "test_linear_time.py::test_single_index",
    "test_linear_time.py::test_single_index_replicates_of_a_large_sample_may_stop_sooner",
    "test_linear_time.py::test_summary_names_an_approximation_in_use",
    "test_many_levels.py::test_codes_give_what_columns_give",
    "test_many_scenarios.py::test_a_factor_that_is_kept_as_codes",
    "test_many_scenarios.py::test_shifted_designs_are_those_of_each_level",
    "test_many_variances.py::test_many_errors_are_within_a_hundredth",
    "test_new_rows.py::test_any_rows_get_their_own_predictions",
    "test_new_rows.py::test_summaries_keep_their_value_from_the_fit",
    "test_offsets.py::test_an_offset_at_the_fitted_slope_leaves_the_rest",
    "test_panels.py::test_both_forms_of_the_information_are_the_gradient_s_derivative",
    "test_parametric.py::test_predictions_follow_from_survival",
    "test_plots.py::test_an_interpolated_band_is_close_to_the_exact_one",
    "test_plots.py::test_every_plot_draws_the_models_numbers",
    "test_plots.py::test_large_data_are_thinned",
    "test_plots.py::test_long_labels_and_dollars_stay_text_inside_the_figure",
    "test_pooling.py::test_limits_are_possible",
    "test_priors.py::test_a_fixed_value_equals_its_offset",
    "test_profiles.py::test_the_direct_iteration_agrees_with_a_search_over_fits",
    "test_proportional.py::test_a_true_model_has_uniform_pvalues",
    "test_random_effects.py::test_an_unseen_level_gets_the_average_over_effects",
    "test_random_effects.py::test_sandwich_and_bootstrap_agree_with_the_model_when_it_holds",
    "test_regularized.py::test_more_columns_than_rows",
    "test_remedies.py::test_events_at_or_near_zero_keep_the_plateau",
    "test_results.py::test_every_inherited_member_is_right_or_refuses",
    "test_rows.py::test_a_row_is_dropped_only_if_it_needs_the_missing_value",
    "test_rows.py::test_a_subset_keeps_what_query_keeps",
    "test_scales.py::test_axes_fit_rare_events_and_legends_keep_clear",
    "test_single_index.py::test_a_focus_on_events_finds_the_index_under_heavy_censoring",
    "test_single_index.py::test_a_later_bootstrap_is_checked_too",
    "test_single_index.py::test_the_errors_of_the_papers_design_are_not_doubted",
    "test_single_index.py::test_the_intervals_that_warn_are_those_that_miss_and_the_remedy_covers",
    "test_spline_search.py::test_few_events_get_the_highest_maximum",
    "test_splines.py::test_derivatives_with_every_kind_of_row",
    "test_splines.py::test_no_unit_or_origin_is_special",
    "test_splines.py::test_one_degree_of_freedom_is_a_named_family",
    "test_storage.py::test_remove_data",
    "test_strata.py::test_fits_match_a_dense_likelihood",
    "test_strata.py::test_one_stratum_is_the_plain_fit",
    "test_subgroups.py::test_a_plain_average_is_the_weighted_mean_of_the_rows",
    "test_ties.py::test_small_strata_are_not_heavily_tied_by_chance",
    "test_turnbull.py::test_groups_without_events_or_without_censoring",
    "test_validation.py::test_late_entry_recovers_the_scores_of_the_whole_population",
    "test_weights.py::test_scaling_changes_no_estimate_error_or_warning",
    "test_zero.py::test_it_is_a_logistic_regression_and_a_fit_to_the_rest",
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if f"{item.path.name}::{item.name.partition('[')[0]}" in SLOW:
            item.add_marker(pytest.mark.slow)


def pytest_configure():
    # Workers inherit these. Each has one core, on which more threads would only wait.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(variable, "1")


@pytest.fixture
def colon():
    return cm.datasets.load_colon()


@pytest.fixture
def small():
    return common.small_colon()


@pytest.fixture(params=common.MODELS)
def name(request):
    """The name of each model class in ``common.MODELS``."""
    return request.param
