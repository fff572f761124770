"""The additive hazards mixture cure model."""

from typing import Any

from curemodels.base.model import CureModel
from curemodels.base.study import Part
from curemodels.base.uncertainty import ERROR_NAMES
from curemodels.estimation.additive_mixture import AdditiveMixture
from curemodels.estimation.links import PROBABILITY_LINKS
from curemodels.estimation.numerics import Array
from curemodels.estimation.sample import Sample
from curemodels.estimation.ties import heavy_ties
from curemodels.formula.dataset import Dataset
from curemodels.models._meanings import incidence_meaning


class AdditiveMixtureCure(CureModel):
    r"""A logistic regression for who is uncured, and additive hazards for when they fail.

    .. math:: S(t \mid x, z) = 1 - p + p \exp\{-\Lambda_0(t) - z'\beta t\},
        \quad \operatorname{logit} p = x'\gamma

    It solves estimating equations, so it has no likelihood. The cost grows as rows times distinct
    event times, and the memory as rows.

    Parameters
    ----------
    endog : Surv
        Right-censored outcomes.
    exog : array_like, optional
        The latency design, z.
    exog_incidence : array_like, optional
        The incidence design, x; by default ``exog``. An intercept is added if it has none.
    weights : array_like, optional
        Frequency weights.
    threshold : float, optional
        Count whoever is event-free at this time as cured, even if an event comes later.
    weight_type : {"frequency", "sampling"}
        With survey or propensity weights, each row is one subject and the errors are robust.

    References
    ----------
    Han, He, Sun, Song and Xu (2021). Inference in a mixture additive hazards cure model.
    Statistics and Its Interface 14, 323-338.

    Examples
    --------
    >>> import curemodels as cm
    >>> formula = "Surv(time / 365.25, status) ~ node4 | rx + node4"
    >>> res = cm.AdditiveMixtureCure.from_formula(formula, cm.datasets.load_colon()).fit()
    >>> print(f"{res.params['latency_node4']:.3f} more recurrences a year")
    0.404 more recurrences a year
    """

    _title = "Additive hazards mixture cure model"
    _likelihood = None
    _error_names = {**ERROR_NAMES, "nonrobust": "martingale sandwich"}  # noqa: RUF012

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        exog_incidence: Any = None,
        weights: Any = None,
        *,
        threshold: float | None = None,
        weight_type: str = "frequency",
    ) -> None:
        self._options = {"threshold": threshold, "weight_type": weight_type}
        super().__init__(endog, exog, exog_incidence, weights)
        self._estimator = AdditiveMixture(self._study.time_unit)

    def _data_doubts(self, dataset: Dataset, sample: Sample) -> list[str]:
        if not (reason := heavy_ties(sample)):
            return []
        return [
            f"The additive model takes time as continuous, but {reason}, which biases cure and the "
            "hazard differences. Use CoxMixtureCure, whose ties='discrete' is right for such times."
        ]

    def _parts(self) -> list[Part]:
        unit = " (days)" if self._study.in_days else ""
        latency = (
            f"Hazard differences per unit of time{unit}, among the uncured. A positive "
            "coefficient means earlier events."
        )
        return [
            self._design_part("incidence", *incidence_meaning(PROBABILITY_LINKS["logit"])),
            self._design_part("latency", latency, None),
        ]

    def _to_user(self) -> Array:
        matrix = super()._to_user()
        matrix[len(self._study.x_scaling.scale) :] /= self._study.time_unit
        return matrix

    def _check_fit(self, method: str) -> None:
        sample = self._study.sorted_rows
        self._check_cost(
            len(sample) * len(sample.starts),
            2e10,
            "rows times distinct event times",
            "Round the times to no fewer than 1,000 values, or use CoxMixtureCure",
        )
