"""Cure models: survival analysis when some subjects never have the event."""

from curemodels import datasets, simulate
from curemodels._errors import CureDataError, CureWarning
from curemodels._version import __version__
from curemodels.base.results import load
from curemodels.formula.response import Surv
from curemodels.models.cox_mixture import CoxMixtureCure
from curemodels.models.promotion_time import PromotionTimeCure

__all__ = [
    "CoxMixtureCure",
    "CureDataError",
    "CureWarning",
    "PromotionTimeCure",
    "Surv",
    "__version__",
    "datasets",
    "load",
    "simulate",
]
