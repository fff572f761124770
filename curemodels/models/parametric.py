"""Parametric cure models."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from curemodels._errors import CureDataError, check_choice
from curemodels._types import ColumnLike, Family, LinkLike, Values
from curemodels.base.model import CureModel
from curemodels.diagnostics import doubts, parametric
from curemodels.diagnostics.latency import latency_test
from curemodels.estimation.core import Array, Estimate, Sample, links, quiet
from curemodels.estimation.parametric import distributions
from curemodels.estimation.parametric.estimator import Parametric
from curemodels.formula.dataset import Dataset
from curemodels.formula.response import Surv
from curemodels.formula.terms.syntax import Layout
from curemodels.inference.fit import Fit, Part
from curemodels.models._meanings import incidence_meaning


class ParametricCure(CureModel):
    r"""A cure model with a named distribution, which extrapolates beyond follow-up.

    .. math:: \text{mixture: } S = 1 - p + p S_u, \qquad
        \text{promotion: } S = \exp\{-\theta (1 - S_u)\}

    Latency terms act on the log time of :math:`S_u`; for the Gompertz, on its log hazard. Without
    a bar, a formula's terms serve both parts of a mixture, and only the incidence of a promotion
    model.

    Parameters
    ----------
    endog : Surv
        Outcomes with right, left or interval censoring, and delayed entry.
    exog : array_like, optional
        The latency design. An intercept is added if it has none.
    exog_incidence : array_like, optional
        The incidence design; by default ``exog``. An intercept is added if it has none.
    weights : array_like, optional
        Frequency weights.
    dist : str or object
        "exponential", "weibull", "lognormal", "loglogistic", "gamma", "gengamma" or "gompertz".
        Or an object with ``logsf(time, location, *shapes)``, ``logpdf`` likewise, and the names
        of its unconstrained ``shapes``.
    kind : {"mixture", "promotion"}
        The form of the model.
    link : str or object, optional
        For a mixture "logit" (the default), "probit" or "cloglog"; for a promotion model "exp"
        (the default) or "softplus".
    background : str or array_like, optional
        Each row's expected hazard at its own time, for relative survival. Predictions are then
        of net survival and the excess hazard.
    weight_type : {"frequency", "sampling"}
        With survey or propensity weights, each row is one subject and the errors are robust.

    Examples
    --------
    >>> import curemodels as cm
    >>> colon = cm.datasets.load_colon()
    >>> model = cm.ParametricCure.from_formula("Surv(time, status) ~ 1", colon, dist="lognormal")
    >>> res = model.fit()
    >>> res.predict(colon.head(1), which="survival", times=36500).round(2).to_numpy().tolist()
    [[0.46]]
    """

    _title = "Parametric cure model"
    _responses = ("entry", "interval", "mixed")
    _likelihood = "parametric"
    _latency_intercept = True
    _estimator: Parametric

    def __init__(
        self,
        endog: Surv,
        exog: Values | None = None,
        exog_incidence: Values | None = None,
        weights: ColumnLike | None = None,
        *,
        dist: str | Family = "weibull",
        kind: str = "mixture",
        link: LinkLike | None = None,
        background: ColumnLike | None = None,
        weight_type: str = "frequency",
    ) -> None:
        check_choice("kind", kind, ("mixture", "promotion"))
        named = links.PROBABILITY_LINKS if kind == "mixture" else links.RATE_LINKS
        resolved = links.resolve(next(iter(named)) if link is None else link, named)
        family = distributions.resolve(dist)
        self._options = {"dist": dist, "kind": kind, "link": link}
        super().__init__(endog, exog, exog_incidence, weights, weight_type, background=background)
        self._estimator = Parametric(family, kind, resolved, self._study.time_unit)
        if background is not None:
            name = background if isinstance(background, str) else "given"
            self._study.facts["Background hazard"] = f"{name}; predictions are net of it"

    @classmethod
    def _layout(cls, options: dict[str, Any]) -> Layout:
        return "incidence" if options.get("kind") == "promotion" else "both"

    def _check_response(self, response: Surv) -> None:
        super()._check_response(response)
        if (wrong := (response.time == 0) & (response.status > 0)).any():
            raise CureDataError(
                f"{response.names[-2]!r} has an event at time 0 in {wrong.sum()} rows, where a "
                "continuous distribution has none. "
                + parametric.early_remedy(response, 0, parametric.recording_unit(response))
            )

    def _data_doubts(self, dataset: Dataset, sample: Sample) -> list[str]:
        return parametric.unsuitable_times(dataset.response, sample)

    def _parts(self) -> list[Part]:
        dist, shapes = self._estimator.dist, list(self._estimator.dist.shapes)
        whose = "Among the uncured" if self._estimator.is_mixture else "Of the promotion time"
        return [
            self._design_part("incidence", *incidence_meaning(self._estimator.link)),
            self._design_part(
                "latency", f"{whose}: {dist.meaning[0].lower()}{dist.meaning[1:]}", dist.ratio
            ),
            Part("", shapes, shapes, "Shape", f"Of the {dist.name} distribution, as estimated."),
        ]

    def _to_user(self) -> Array:
        return np.asarray(block_diag(super()._to_user(), np.diag(self._estimator.units)))

    def _facts(self, estimate: Estimate) -> list[tuple[str, str]]:
        model = self._estimator
        return [("Distribution", model.dist.name), ("Kind", model.kind), ("Link", model.link.name)]

    def _specials(self, estimate: Estimate) -> dict[str, Callable[..., Any]]:
        mixture = {"latency_test": latency_test} if self._estimator.is_mixture else {}
        return {**mixture, "cure_test": parametric.cure_test}

    def _label(self) -> str:
        link = f", {self._estimator.link.name}" if self._options["link"] else ""
        return f"{self._estimator.dist.name} {self._estimator.kind}{link}"

    def _doubts(self, fit: Fit) -> list[str]:
        model, estimate = self._estimator, fit.estimate
        shapes = estimate.params[len(estimate.params) - len(model.units) :] * model.units
        found = [doubt] if (doubt := model.dist.doubt(shapes)) else []
        found += parametric.no_evidence_of_cure(model, fit)
        if estimate.rival is not None and (gap := (estimate.llf or 0.0) - estimate.rival) < 2:
            found.append(
                f"The likelihood has a second maximum, only {gap:.2g} lower, which the errors do "
                "not count: the data hardly tell an effect on cure from one on timing. Keep each "
                "term on one side of the bar, or transform a skewed one."
            )
        return found + (doubts.near_separation(fit) if model.is_mixture else [])

    @quiet
    def _by_row(self, params: Any) -> tuple[Array, Array]:
        sample = self._study.sorted_rows
        values, scores = self._estimator.likelihood(sample).by_row(
            self._standardised(params), len(sample)
        )
        scores = scores @ np.linalg.inv(self._to_user()) * sample.weights[:, None]
        return sample.unsort(values * sample.weights), sample.unsort(scores)

    def loglikeobs(self, params: Values) -> Array:
        """Each row's weighted part of `loglike`."""
        return self._by_row(params)[0]

    def score_obs(self, params: Values) -> Array:
        """Each row's weighted part of `score`."""
        return self._by_row(params)[1]
