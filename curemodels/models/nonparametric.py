"""Beran's estimator as a cure model."""

from typing import ClassVar

from curemodels._types import UNSTATED, Bandwidth, ColumnLike, Values
from curemodels.estimation.kernel.estimators import Nonparametric
from curemodels.formula.response import Surv
from curemodels.models._kernel import KernelModel, read_bandwidth
from curemodels.models._parameters import with_shared_parameters


@with_shared_parameters
class NonparametricCure(KernelModel):
    """Kaplan-Meier curves with kernel weights; the chance of cure is where a curve ends.

    It assumes no model and has no coefficients. Factors and two-valued columns are matched
    exactly, so with those alone it is Kaplan-Meier by group. A prediction costs one pass over
    the rows for each point.

    Parameters
    ----------
    endog : Surv
        Right-censored or three-status outcomes.
    exog, exog_incidence : array_like, optional
        The covariates; the columns of both are used.
    Shared: weights
    bandwidth : "cv", float, list or dict
        For each continuous covariate, in its own units: the half-width of the kernel, or the
        Gaussian's standard deviation.
    kernel : {"epanechnikov", "biweight", "gaussian"}
        The kernel.
    Shared: threshold, weight_type

    Examples
    --------
    >>> import curemodels as cm
    >>> colon = cm.datasets.load_colon()
    >>> model = cm.NonparametricCure.from_formula("Surv(time, status) ~ age", colon, bandwidth=10)
    >>> res = model.fit()
    >>> res.predict({"age": [40, 60]}).round(3).tolist()
    [0.424, 0.504]
    """

    _title = "Nonparametric cure model (Beran)"
    _methods: ClassVar[dict[str, int]] = {"beran": 0}
    _error_names = dict.fromkeys(("nonrobust", "robust", "cluster"), "weighted Greenwood")

    def __init__(
        self,
        endog: Surv,
        exog: Values | None = None,
        exog_incidence: Values | None = None,
        weights: ColumnLike | None = None,
        *,
        bandwidth: Bandwidth = "cv",
        kernel: str = "epanechnikov",
        threshold: float | None = None,
        weight_type: str = UNSTATED,
    ) -> None:
        self._options = {"bandwidth": bandwidth, "kernel": kernel}
        super().__init__(endog, exog, exog_incidence, weights, weight_type, threshold=threshold)
        self._estimator = Nonparametric(
            kernel, read_bandwidth(bandwidth, kernel, self._smoothed()), self._exact()
        )
