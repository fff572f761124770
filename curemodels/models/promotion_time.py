"""The promotion time cure model."""

from collections.abc import Mapping
from typing import Any

from curemodels._types import UNSTATED, ColumnLike, LinkLike, Values
from curemodels.estimation.core import Estimate, links
from curemodels.estimation.core.estimator import Settings
from curemodels.estimation.stepwise.promotion import PromotionTime
from curemodels.formula.response import Surv
from curemodels.formula.terms.syntax import Layout
from curemodels.inference.blocks import Blocks
from curemodels.models._meanings import EARLIER_EVENTS, incidence_meaning
from curemodels.models._parameters import with_shared_parameters
from curemodels.models._steps import StepModel


@with_shared_parameters
class PromotionTimeCure(StepModel):
    r"""A bounded cumulative hazard, whose bound sets the chance of cure.

    .. math:: S(t \mid x, z) = \exp\{-\theta F(t \mid z)\}, \quad \theta = \eta(x'\gamma)

    .. math:: 1 - F(t \mid z) = \{1 - F_0(t)\}^{\exp(z'\beta)}

    The chance of cure is :math:`e^{-\theta}`. Without a bar, a formula's terms are x alone.

    Parameters
    ----------
    endog : Surv
        Right-censored outcomes, with any delayed entry; or intervals.
    exog : array_like, optional
        The latency design, z; or x, if ``exog_incidence`` is not given.
    exog_incidence : array_like, optional
        The incidence design, x. An intercept is added if it has none.
    Shared: weights
    link : {"exp", "softplus"} or object
        The positive, increasing function :math:`\eta`; or a statsmodels link, whose inverse it is.
    Shared: threshold, ties, weight_type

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
        endog: Surv,
        exog: Values | None = None,
        exog_incidence: Values | None = None,
        weights: ColumnLike | None = None,
        *,
        link: LinkLike = "exp",
        threshold: float | None = None,
        ties: str = "auto",
        weight_type: str = UNSTATED,
    ) -> None:
        self._options = {"link": link}
        resolved = links.resolve(link, links.RATE_LINKS)
        super().__init__(endog, exog, exog_incidence, weights, weight_type, threshold=threshold)
        if (sample := self._study.sample) is not None and not sample.has_intervals:
            last, cured = sample.event_times[-1], len(sample) - sample.tail
            self._add_facts({"Cure threshold": f"{last:g} ({cured} rows known to be cured)"})
        self._estimator = PromotionTime(resolved, self._choose_ties(ties))

    def _names_of_errors(self, settings: Settings) -> Mapping[str, str]:
        recipe = self._study.recipe
        has_other_terms = recipe.latency.terms or recipe.others
        is_special = has_other_terms or self._estimator.discrete or settings.penalty
        if self._study.counts.is_plain and not (is_special or settings.priors):
            return {**self._error_names, "nonrobust": "information bound"}
        return super()._names_of_errors(settings)

    @classmethod
    def _layout(cls, options: dict[str, Any]) -> Layout:
        return "incidence"

    def _blocks(self) -> Blocks:
        ratios = "hazard ratios of the promotion time"
        incidence = self._design_block("incidence", *incidence_meaning(self._estimator.link))
        latency = self._design_block("latency", f"Log {ratios}. {EARLIER_EVENTS}", ratios)
        return Blocks.of([incidence, latency])

    def _facts(self, estimate: Estimate) -> list[tuple[str, str]]:
        return [("Link", self._estimator.link.name)]
