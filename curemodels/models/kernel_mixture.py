"""The mixture cure model with a free latency."""

from typing import Any

from curemodels._types import UNSTATED, Bandwidth, ColumnLike, LinkLike, Values
from curemodels.estimation.core import Array, Estimate, links
from curemodels.estimation.kernel.estimators import KernelMixture
from curemodels.formula.response import Surv
from curemodels.formula.terms.syntax import Layout
from curemodels.inference.blocks import Blocks
from curemodels.models._kernel import KernelModel, read_bandwidth
from curemodels.models._meanings import incidence_meaning
from curemodels.models._parameters import with_shared_parameters


@with_shared_parameters
class KernelMixtureCure(KernelModel):
    r"""A binary regression for who is uncured, and no model for when they fail.

    .. math:: S(t \mid x, z) = 1 - p + p S_u(t \mid x, z), \quad p = g^{-1}(x'\gamma)

    The regression is fitted to Beran's chance of being uncured at each row, smoothed over the
    latency terms and any incidence variable that they omit. With one continuous covariate, a fit
    costs in proportion to the rows; with more, rows times distinct covariate values. The default
    errors take 200 refits, and ``cov_type="robust"`` a few. With either, the limits and tests
    of the coefficients and of cure are a jackknife's, and allow for the bias of smoothing.

    Parameters
    ----------
    endog : Surv
        Right-censored outcomes.
    exog : array_like, optional
        The covariates that the latency may depend on.
    Shared: exog_incidence, weights
    link : {"logit", "probit", "cloglog"} or object
        The link g.
    bandwidth : "cv", float, list or dict
        As in `NonparametricCure`.
    kernel : {"epanechnikov", "biweight", "gaussian"}
        The kernel.
    Shared: threshold, weight_type

    References
    ----------
    Patilea and Van Keilegom. A general approach for cure models in survival analysis. Preprint.

    Examples
    --------
    >>> import curemodels as cm
    >>> colon = cm.datasets.load_colon()
    >>> model = cm.KernelMixtureCure.from_formula("Surv(time, status) ~ age", colon, bandwidth=10)
    >>> model.fit(cov_type=None).params.round(4).tolist()
    [0.4122, -0.0056]
    """

    _title = "Kernel mixture cure model"
    _cov_types = ("bootstrap", "robust", "cluster")
    _estimator: KernelMixture

    def __init__(
        self,
        endog: Surv,
        exog: Values | None = None,
        exog_incidence: Values | None = None,
        weights: ColumnLike | None = None,
        *,
        link: LinkLike = "logit",
        bandwidth: Bandwidth = "cv",
        kernel: str = "epanechnikov",
        threshold: float | None = None,
        weight_type: str = UNSTATED,
    ) -> None:
        self._options = {"link": link, "bandwidth": bandwidth, "kernel": kernel}
        super().__init__(endog, exog, exog_incidence, weights, weight_type, threshold=threshold)
        widths = read_bandwidth(bandwidth, kernel, self._smoothed())
        self._estimator = KernelMixture(
            kernel, widths, self._exact(), links.resolve(link, links.PROBABILITY_LINKS)
        )

    @classmethod
    def _layout(cls, options: dict[str, Any]) -> Layout:
        return "both"

    def _blocks(self) -> Blocks:
        incidence = self._design_block("incidence", *incidence_meaning(self._estimator.link))
        return Blocks.of([incidence])

    def _facts(self, estimate: Estimate) -> list[tuple[str, str]]:
        facts = [("Link", self._estimator.link.name), *super()._facts(estimate)]
        own = self._bandwidth(estimate)
        if ((wider := estimate.bandwidth[-len(own) :]) > own).any():
            facts.append(("Bandwidth of curves", self._list_bandwidths(wider)))
        if self._estimator.grid(self._study.sorted_rows, estimate):
            facts.append(("Approximation", "the covariate and time are binned for the regression"))
        return facts

    def _bandwidth(self, estimate: Estimate) -> Array:
        return estimate.bandwidth[: len(self._smoothed())]
