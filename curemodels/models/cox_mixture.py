"""The Cox mixture cure model."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from curemodels._errors import Doubt, check_choice, doubted, warn
from curemodels._types import UNSTATED, ColumnLike, LinkLike, Times, Values
from curemodels.diagnostics.doubts.general import near_separation
from curemodels.estimation.core import quiet
from curemodels.estimation.core.estimator import Estimator, Settings
from curemodels.estimation.core.numerics import step_values
from curemodels.formula.response import Surv
from curemodels.inference import intervals
from curemodels.inference.fit import Fit
from curemodels.models._mixture import StepMixture
from curemodels.models._parameters import with_shared_parameters
from curemodels.prediction.requests import baseline_frame, check_times


@with_shared_parameters
class CoxMixtureCure(StepMixture):
    r"""A binary regression for who is uncured, and proportional hazards for when they fail.

    .. math:: S(t \mid x, z) = 1 - p + p \exp\{-\Lambda(t) e^{z'\beta}\}, \quad p = g^{-1}(x'\gamma)

    ``fit`` takes ``method="newton"``, ``"em"`` or ``"pseudo"``.

    Parameters
    ----------
    endog : Surv
        Right-censored outcomes, with any delayed entry; or intervals.
    exog : array_like, optional
        The latency design, z.
    Shared: exog_incidence, weights
    link : {"logit", "probit", "cloglog"}
        The link g. A statsmodels link object also serves.
    zero_tail : bool
        Count rows that are censored after the last event as cured.
    Shared: ties, threshold, weight_type
    subject : str or array_like, optional
        With ``Surv(start, stop, event)``, the column that says whose episode each row is. Latency
        covariates may then change from one episode to the next.
    Shared: entry
    kind : {"mixture", "standard"}
        In the standard model nobody is cured: it is Cox's model. The terms of both sides
        of a bar then act on the hazard.

    References
    ----------
    Sugimoto and Hamasaki (2006). Properties of estimators of baseline hazard functions in a
    semiparametric cure model.

    Examples
    --------
    >>> import curemodels as cm
    >>> colon = cm.datasets.load_colon()
    >>> res = cm.CoxMixtureCure.from_formula("Surv(time, status) ~ age | rx + node4", colon).fit()
    >>> res.predict(colon.head(2), which="cure").round(2).tolist()
    [0.37, 0.67]
    """

    _title = "Cox mixture cure model"
    _standard_title = "Cox model"
    _methods: ClassVar[dict[str, int]] = {"newton": 200, "em": 5000, "pseudo": 200}

    def __init__(
        self,
        endog: Surv,
        exog: Values | None = None,
        exog_incidence: Values | None = None,
        weights: ColumnLike | None = None,
        *,
        link: LinkLike = "logit",
        zero_tail: bool = True,
        ties: str = "auto",
        threshold: float | None = None,
        weight_type: str = UNSTATED,
        subject: ColumnLike | None = None,
        entry: ColumnLike | None = None,
        kind: str = "mixture",
    ) -> None:
        shared: dict[str, Any] = {"threshold": threshold, "weight_type": weight_type}
        shared |= {"subject": subject, "entry": entry, "kind": kind}
        self._set_up((endog, exog, exog_incidence, weights), link, zero_tail, ties, **shared)

    def _check_fit(self, method: str) -> None:
        self._traits.plus(self._study.traits).require(method)

    def _estimator_for(self, settings: Settings) -> Estimator:
        if settings.method == "pseudo":
            return replace(self._estimator, discrete=False)
        return super()._estimator_for(settings)

    def _doubts(self, fit: Fit) -> list[Doubt]:
        if fit.estimator.discrete == self._estimator.discrete:
            return near_separation(fit)
        return doubted(
            "ties",
            "method='pseudo' treats ties as Breslow does, and so shrinks the hazard ratios. Use "
            "method='newton'.",
        )

    def _default_cov_type(self, method: str) -> str:
        return "bootstrap" if method == "pseudo" else super()._default_cov_type(method)

    @quiet
    def baseline(
        self, params: Values, method: str = "em", times: Times | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The cumulative hazard of the uncured at covariates zero, if ``params`` were known.

        These are the two estimators of Sugimoto and Hamasaki, without a zero tail and with
        Breslow's ties. Their errors leave out the uncertainty of ``params``, which
        `CureResults.baseline` counts.

        Parameters
        ----------
        params : array_like
            The coefficients, in the order of ``results.params``.
        method : {"em", "pseudo"}
            The paper's equation (2) with variance (16), or (1) with variance (12). The pseudo
            estimator is NaN, with a warning, from the first jump whose equation has no root.
        times : array_like, optional
            By default the event times.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``se``, ``ci_lower`` and ``ci_upper``, by time.
        """
        check_choice("method", method, ("em", "pseudo"))
        self._traits.plus(self._study.traits).require("known baseline")
        sample, standard = self._study.sorted_rows, self._standardised(params)
        grid = sample.event_times
        at = grid if times is None else check_times(times, "times", self._study)
        levels, variance = self._estimator.baseline_at(sample, standard, method)
        risk = np.exp(self._study.at_zero().latency.predictor(standard))
        value, se = (step_values(grid, v * risk, at) for v in (levels, np.sqrt(variance)))
        if np.isnan(value).any():
            warn(
                "The pseudo baseline's jump equation has no root at time "
                f"{grid[np.isnan(levels)][0]:g}, "
                "so it is NaN from there on. method='em' exists at all times."
            )
        limits = intervals.wald(value, se, intervals.critical_value(alpha), "log")
        return baseline_frame(at, np.array([value, se, *limits]))
