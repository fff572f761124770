"""The promotion time cure model."""

from typing import Any

import numpy as np

from curemodels._errors import CureDataError
from curemodels.base.model import CureModel
from curemodels.base.study import Part
from curemodels.estimation import links
from curemodels.estimation.estimator import Estimate
from curemodels.estimation.numerics import is_after
from curemodels.estimation.promotion import PromotionTime
from curemodels.formula.terms.syntax import Layout
from curemodels.models._meanings import incidence_meaning


class PromotionTimeCure(CureModel):
    r"""A bounded cumulative hazard, whose bound sets the chance of cure.

    .. math:: S(t \mid x, z) = \exp\{-\theta F(t \mid z)\}, \quad \theta = \eta(x'\gamma),
        \quad 1 - F(t \mid z) = \{1 - F_0(t)\}^{\exp(z'\beta)}

    The chance of cure is :math:`e^{-\theta}`. Without a bar, a formula's terms are x alone.

    Parameters
    ----------
    endog : Surv
        Right-censored outcomes.
    exog : array_like, optional
        The latency design, z; or x, if ``exog_incidence`` is not given.
    exog_incidence : array_like, optional
        The incidence design, x. An intercept is added if it has none.
    weights : array_like, optional
        Frequency weights.
    link : {"exp", "softplus"} or object
        The positive, increasing function :math:`\eta`; or a statsmodels link, whose inverse it is.
    threshold : float, optional
        Rows censored after this time are known to be cured. It is the last event time by
        default, must not be below that, and changes no estimate.

    References
    ----------
    Portier, El Ghouch and Van Keilegom (2017). Efficiency and bootstrap in the promotion time
    cure model.

    Examples
    --------
    >>> import curemodels as cm
    >>> colon = cm.datasets.load_colon()
    >>> model = cm.PromotionTimeCure.from_formula("Surv(time, status) ~ rx + age + node4", colon)
    >>> res = model.fit()
    >>> print(f"{res.params['incidence_node4']:.4f}")
    0.8796
    """

    _title = "Promotion time cure model"
    _estimator: PromotionTime

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        exog_incidence: Any = None,
        weights: Any = None,
        *,
        link: Any = "exp",
        threshold: float | None = None,
    ) -> None:
        self._options = {"link": link, "threshold": None if threshold is None else float(threshold)}
        self._estimator = PromotionTime(links.resolve(link, links.RATE_LINKS))
        super().__init__(endog, exog, exog_incidence, weights)
        if (sample := self._study.sample) is not None:
            last = sample.event_times[-1]
            threshold = last if threshold is None else threshold
            if np.isnan(threshold) or is_after(last, threshold):
                raise CureDataError(
                    f"threshold={threshold:g} is below the last event, at {last:g}, but nobody "
                    "can have the event after the cure threshold. Raise it, or leave it out."
                )
            cured = int(is_after(sample.time, threshold).sum())
            self._study.facts["Cure threshold"] = f"{threshold:g} ({cured} rows known to be cured)"
        if not self._study.recipe.latency.terms:
            self._error_names = {**self._error_names, "nonrobust": "information bound"}

    @classmethod
    def _layout(cls, options: dict[str, Any]) -> Layout:
        return "incidence"

    def _parts(self) -> list[Part]:
        latency = (
            "Log hazard ratios of the promotion time. A positive coefficient means earlier events."
        )
        return [
            self._design_part("incidence", *incidence_meaning(self._estimator.link)),
            self._design_part("latency", latency, "hazard ratios of the promotion time"),
        ]

    def _facts(self, estimate: Estimate) -> list[tuple[str, str]]:
        return [("Link", self._estimator.link.name)]
