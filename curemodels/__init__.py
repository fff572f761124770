"""Cure models: survival analysis when some subjects never have the event."""

from curemodels import datasets, simulate
from curemodels._errors import CureDataError, CureWarning
from curemodels._reconstruction import Reconstruction, reconstruct
from curemodels._version import __version__
from curemodels.base.combined.averaged import average
from curemodels.base.combined.competing import CompetingResults, competing
from curemodels.base.hypothesis import HypothesisTest
from curemodels.base.manuscript import summary_table
from curemodels.base.model import CureModel
from curemodels.base.plotting import plot_compare
from curemodels.base.pooled import pool
from curemodels.base.predicted import Prediction
from curemodels.base.results import CureResults, compare, load
from curemodels.diagnostics.covariates import covariate_test
from curemodels.diagnostics.follow_up import check_follow_up
from curemodels.diagnostics.without_model import cumulative_incidence, net_survival
from curemodels.estimation.parametric.knots import Spline
from curemodels.formula.response import Surv
from curemodels.graphics.kaplan_meier import plot_km
from curemodels.models.additive_mixture import AdditiveMixtureCure
from curemodels.models.cox_mixture import CoxMixtureCure
from curemodels.models.kernel_mixture import KernelMixtureCure
from curemodels.models.nonparametric import NonparametricCure
from curemodels.models.odds_mixture import OddsMixtureCure
from curemodels.models.parametric import ParametricCure
from curemodels.models.promotion_time import PromotionTimeCure
from curemodels.models.single_index import SingleIndexCure
from curemodels.planning.trial import Trial
from curemodels.population.life_table import LifeTable

__all__ = [
    "AdditiveMixtureCure",
    "CompetingResults",
    "CoxMixtureCure",
    "CureDataError",
    "CureModel",
    "CureResults",
    "CureWarning",
    "HypothesisTest",
    "KernelMixtureCure",
    "LifeTable",
    "NonparametricCure",
    "OddsMixtureCure",
    "ParametricCure",
    "Prediction",
    "PromotionTimeCure",
    "Reconstruction",
    "SingleIndexCure",
    "Spline",
    "Surv",
    "Trial",
    "__version__",
    "average",
    "check_follow_up",
    "compare",
    "competing",
    "covariate_test",
    "cumulative_incidence",
    "datasets",
    "load",
    "net_survival",
    "plot_compare",
    "plot_km",
    "pool",
    "reconstruct",
    "simulate",
    "summary_table",
]
