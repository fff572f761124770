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
    "test_random_effects.py::test_an_unseen_level_gets_the_average_over_effects",
    "test_random_effects.py::test_sandwich_and_bootstrap_agree_with_the_model_when_it_holds",
    "test_linear_time.py::test_single_index_replicates_of_a_large_sample_may_stop_sooner",
    "test_single_index.py::test_a_focus_on_events_finds_the_index_under_heavy_censoring",
    "test_single_index.py::test_a_later_bootstrap_is_checked_too",
    "test_single_index.py::test_the_errors_of_the_papers_design_are_not_doubted",
    "test_single_index.py::test_the_intervals_that_warn_are_those_that_miss_and_the_remedy_covers",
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
