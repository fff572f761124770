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


@pytest.fixture
def colon():
    return cm.datasets.load_colon()


@pytest.fixture
def small():
    return common.small_colon()


@pytest.fixture(params=common.MODELS)
def name(request):
    """The name of each of the seven model classes."""
    return request.param


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
