"""Cure models: survival analysis when some subjects never have the event."""

from curemodels import datasets, simulate
from curemodels._errors import CureDataError, CureWarning
from curemodels._version import __version__
from curemodels.base.results import load
from curemodels.formula.response import Surv
from curemodels.models.additive_mixture import AdditiveMixtureCure
from curemodels.models.cox_mixture import CoxMixtureCure
from curemodels.models.kernel_mixture import KernelMixtureCure
from curemodels.models.nonparametric import NonparametricCure
from curemodels.models.parametric import ParametricCure
from curemodels.models.promotion_time import PromotionTimeCure
from curemodels.models.single_index import SingleIndexCure

__all__ = [
    "AdditiveMixtureCure",
    "CoxMixtureCure",
    "CureDataError",
    "CureWarning",
    "KernelMixtureCure",
    "NonparametricCure",
    "ParametricCure",
    "PromotionTimeCure",
    "SingleIndexCure",
    "Surv",
    "__version__",
    "datasets",
    "load",
    "simulate",
]
