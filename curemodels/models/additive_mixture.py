"""The additive hazards mixture cure model."""

from dataclasses import replace

from curemodels._errors import Doubt, doubted
from curemodels._types import UNSTATED, ColumnLike, Values
from curemodels.base.model import CureModel
from curemodels.diagnostics.doubts.general import near_separation
from curemodels.estimation.additive.estimator import AdditiveMixture
from curemodels.estimation.additive.risk_sets import is_interpolated
from curemodels.estimation.additive.standard import LinYing
from curemodels.estimation.core import Estimate, Sample
from curemodels.estimation.core.links import PROBABILITY_LINKS
from curemodels.estimation.stepwise.ties import heavy_ties
from curemodels.formula.dataset import CleanData
from curemodels.formula.response import Surv
from curemodels.inference.blocks import Blocks
from curemodels.inference.fit import Fit
from curemodels.inference.uncertainty import ERROR_NAMES
from curemodels.models._meanings import EARLIER_EVENTS, incidence_meaning
from curemodels.models._parameters import with_shared_parameters


@with_shared_parameters
class AdditiveMixtureCure(CureModel):
    r"""A logistic regression for who is uncured, and additive hazards for when they fail.

    .. math:: S(t \mid x, z) = 1 - p + p \exp\{-\Lambda_0(t) - z'\beta t\},
        \quad \operatorname{logit} p = x'\gamma

    It solves estimating equations, so it has no likelihood. Its cost grows in proportion to the
    rows.

    Parameters
    ----------
    endog : Surv
        Right-censored outcomes.
    exog : array_like, optional
        The latency design, z.
    Shared: exog_incidence, weights, threshold, weight_type
    kind : {"mixture", "standard"}
        In the standard model nobody is cured: it is Lin and Ying's model. The terms of both sides
        of a bar then act on the hazard.

    References
    ----------
    Han, He, Sun, Song and Xu (2021). Inference in a mixture additive hazards cure model.
    Statistics and Its Interface 14, 323-338.

    Lin and Ying (1994). Semiparametric analysis of the additive risk model. Biometrika 81, 61-71.

    Examples
    --------
    >>> import curemodels as cm
    >>> formula = "Surv(time / 365.25, status) ~ node4 | rx + node4"
    >>> res = cm.AdditiveMixtureCure.from_formula(formula, cm.datasets.load_colon()).fit()
    >>> print(f"{res.params['latency_node4']:.3f} more recurrences a year")
    0.404 more recurrences a year
    """

    _title = "Additive hazards mixture cure model"
    _standard_title = "Additive hazards model"
    _error_names = {**ERROR_NAMES, "nonrobust": "martingale sandwich"}  # noqa: RUF012

    def __init__(
        self,
        endog: Surv,
        exog: Values | None = None,
        exog_incidence: Values | None = None,
        weights: ColumnLike | None = None,
        *,
        threshold: float | None = None,
        weight_type: str = UNSTATED,
        kind: str = "mixture",
    ) -> None:
        self._set_kind(kind, threshold)
        super().__init__(endog, exog, exog_incidence, weights, weight_type, threshold=threshold)
        self._estimator = (AdditiveMixture if self._has_cure else LinYing)(self._study.time.typical)
        has_rows = isinstance(endog, Surv | CleanData)
        if self._has_cure and has_rows and is_interpolated(self._study.sorted_rows):
            self._add_facts({"Approximation": "interpolated sums over the risk sets"})

    def _data_doubts(self, dataset: CleanData, sample: Sample) -> list[Doubt]:
        if not (self._has_cure and (reason := heavy_ties(sample))):
            return []
        return doubted(
            "ties",
            f"The additive model takes time as continuous, but {reason}, which biases cure and the "
            "hazard differences. Use CoxMixtureCure, whose ties='discrete' is right for such "
            "times.",
        )

    def _doubts(self, fit: Fit) -> list[Doubt]:
        return near_separation(fit) if self._has_cure else []

    def _facts(self, estimate: Estimate) -> list[tuple[str, str]]:
        return [] if self._has_cure else [("Kind", "standard")]

    def _blocks(self) -> Blocks:
        unit = " (days)" if self._study.time.in_days else ""
        whose = ", among the uncured" if self._has_cure else ""
        meaning = f"Hazard differences per unit of time{unit}{whose}. {EARLIER_EVENTS}"
        latency = self._design_block("latency", meaning, None)
        per_unit = replace(latency.scaling, scale=latency.scaling.scale * self._study.time.typical)
        incidence = self._design_block("incidence", *incidence_meaning(PROBABILITY_LINKS["logit"]))
        blocks = [incidence, replace(latency, scaling=per_unit)]
        return Blocks.of(blocks if self._has_cure else blocks[1:])
