import os
import sys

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


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
