"""The base of every model class: data in, an estimator run, results out."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from curemodels._errors import (
    CureConvergenceWarning,
    CureDataError,
    UnsupportedError,
    check_choice,
    check_count,
    warn,
)
from curemodels.base import storage
from curemodels.base.interface import ModelInterface
from curemodels.base.results import CureResults
from curemodels.base.study import Part, Study, checksum
from curemodels.base.uncertainty import ERROR_NAMES, check_cov_kwds, with_errors
from curemodels.diagnostics.doubts import near_separation
from curemodels.diagnostics.result import HypothesisTest
from curemodels.estimation.estimator import Estimate, Estimator, Settings
from curemodels.estimation.numerics import Array, quiet
from curemodels.estimation.plateau import missing_plateau
from curemodels.estimation.sample import Covariates, Sample
from curemodels.estimation.scaling import Scaling
from curemodels.formula import checks, reading
from curemodels.formula.dataset import Dataset, Recipe
from curemodels.formula.response import Surv
from curemodels.formula.terms.design import Design
from curemodels.formula.terms.syntax import Layout
from curemodels.formula.threshold import read_threshold, with_threshold
from curemodels.inference.fitted import Fitted

_Model = TypeVar("_Model", bound="CureModel")

_OTHER_RESPONSES = {
    "entry": ("delayed entry", "ParametricCure"),
    "interval": ("interval censoring", "ParametricCure"),
    "mixed": ("three-status data", "NonparametricCure, SingleIndexCure or ParametricCure"),
}


class CureModel(ModelInterface):
    """What every cure model can do. Use one of its subclasses."""

    _title: ClassVar[str]
    _methods: ClassVar[dict[str, int]] = {"newton": 200}  # each with its default maxiter
    _cov_types: ClassVar[tuple[str, ...]] = ("nonrobust", "robust", "cluster", "bootstrap")
    _error_names: Mapping[str, str] = ERROR_NAMES
    _responses: ClassVar[tuple[str, ...]] = ()  # besides right censoring
    _negative_times: ClassVar[bool] = False
    _curve_errors: ClassVar[str | None] = None  # set if curves ignore the fit's own replicates

    _options: dict[str, Any]

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("curemodels."):
            storage.MODELS[cls.__name__] = cls

    def __init__(
        self, endog: Any, exog: Any, exog_incidence: Any, weights: Any, background: Any = None
    ) -> None:
        # statsmodels' constructor is not called: it would copy the designs and take their rank.
        if not isinstance(endog, Dataset | Study):
            endog = reading.from_arrays(
                endog, exog, exog_incidence, self._layout(self._options), weights, background
            )
        self._study = endog if isinstance(endog, Study) else self._prepare(endog)

    @classmethod
    def from_formula(
        cls: type[_Model],
        formula: str,
        data: Any,
        subset: Any = None,
        missing: str = "drop",
        weights: Any = None,
        eval_env: Any = 0,
        **options: Any,
    ) -> _Model:
        """Build the model from a formula and a table.

        Parameters
        ----------
        formula : str
            ``"Surv(time, event) ~ latency terms | incidence terms"``, with patsy's terms.
        data : DataFrame or dict
            A pandas or polars frame, an Arrow table, a dict of arrays or a list of records. It is
            never changed, and later changes to it do not reach the model.
        subset : array_like or str, optional
            The rows to use: booleans, index labels, or a condition such as ``"age > 50"``, which
            is read as ``DataFrame.query`` reads it.
        missing : {"drop", "raise"}
            What to do with rows that lack a value that the formula needs.
        weights : str or array_like, optional
            By default frequencies: a row with weight 3 counts as three rows. For survey or
            propensity weights, add ``weight_type="sampling"``.
        eval_env : int or dict
            Where to find the formula's own functions: so many frames above the caller, or in
            a dict.
        **options
            The options of the model class.

        Returns
        -------
        model

        Raises
        ------
        CureDataError
            If the data or the formula cannot be used.
        """
        dataset = reading.from_formula(
            formula,
            data,
            cls._layout(options),
            subset=subset,
            missing=missing,
            weights=weights,
            background=options.get("background"),
            eval_env=eval_env,
        )
        return cls(dataset, None, None, None, **options)

    # What a subclass may change

    @classmethod
    def _layout(cls, options: dict[str, Any]) -> Layout:
        """Which terms serve which part."""
        return "both"

    def _latency_design(self, dataset: Dataset) -> Design:
        return dataset.recipe.latency.without_intercept()

    def _scale_latency(self, z: Array, dataset: Dataset) -> Scaling:
        """Check the latency design, and standardise it in place."""
        return _standardise(z, dataset.recipe.latency, dataset.weights, "latency", center=True)

    def _check_fit(self, method: str) -> None:
        """Refuse at once a fit that would take too long or too much memory."""

    def _check_cost(self, cost: float, limit: float, what: str, remedy: str) -> None:
        if cost > limit:
            raise CureDataError(
                f"This fit is too large for {type(self).__name__}: it has {cost:,.0f} {what}, and "
                f"the limit is {limit:,.0f}. {remedy}."
            )

    def _default_cov_type(self, method: str) -> str:
        return self._kinds_of_errors[0]

    @property
    def _kinds_of_errors(self) -> tuple[str, ...]:
        return tuple(t for t in self._cov_types if t != "nonrobust" or not self._study.sampled)

    def _facts(self, estimate: Estimate) -> list[tuple[str, str]]:
        """Lines for the top of the summary."""
        return []

    def _bandwidths(self, estimate: Estimate) -> dict[str, float]:
        raise UnsupportedError(f"{type(self).__name__} smooths nothing, so it has no bandwidth.")

    def _index_test(self, fitted: Fitted, nrep: int, rng: Any) -> HypothesisTest:
        raise UnsupportedError(f"{type(self).__name__} has no index to test; SingleIndexCure has.")

    def _cure_test(self, fitted: Fitted) -> HypothesisTest:
        raise UnsupportedError(
            "cure_test needs a parametric mixture: a free-form curve can imitate any plateau. Fit "
            "ParametricCure with a formula that ends in | 1, or see check_follow_up()."
        )

    def _description(self) -> str:
        """A few words that tell this model from its rivals."""
        hidden = (None, "frequency", "breslow")
        options = (
            f"{k}={v}"
            for k, v in self._options.items()
            if not any(v is h or v == h for h in hidden)
        )
        return f"{type(self).__name__}({', '.join(options)})"

    def _derived(self, table: pd.DataFrame) -> pd.DataFrame | None:
        """Estimates that the summary shows again on another scale."""
        return None

    def _data_doubts(self, dataset: Dataset, sample: Sample) -> list[str]:
        """Reasons of the model's own to distrust any fit to these data."""
        return []

    def _estimator_for(self, method: str) -> Estimator:
        return self._estimator

    def _doubts(self, fitted: Fitted) -> list[str]:
        """Reasons of the model's own to distrust a fit."""
        return []

    def _nests(self, other: "CureModel") -> bool:
        """Whether ``other``, given the same terms, is a special case of this model."""
        return type(other) is type(self) and other._estimator == self._estimator

    # Data

    @quiet
    def _prepare(self, dataset: Dataset) -> Study:
        dataset = dataset.weighted_as(self._options.get("weight_type", "frequency"))
        self._check_response(dataset.response)
        facts = {"Weights": "sampling, scaled to mean 1"} if dataset.sampled else {}
        threshold = self._options.get("threshold")
        if threshold is not None:
            threshold = self._options["threshold"] = read_threshold(threshold, dataset.response)
            dataset, facts["Cure threshold"] = with_threshold(dataset, threshold)
        response, weights = dataset.response, dataset.weights
        recipe: Recipe = replace(dataset.recipe, latency=self._latency_design(dataset))
        dataset = replace(dataset, recipe=recipe)
        x = recipe.incidence.matrix(dataset.columns, len(dataset))
        z = recipe.latency.matrix(dataset.columns, len(dataset))
        x_scaling = _standardise(
            x, recipe.incidence, weights, "incidence", recipe.incidence.has_intercept
        )
        z_scaling = self._scale_latency(z, dataset)
        sample = dataset.sorted(Covariates(x, z))
        doubts = []
        if groups := checks.one_sided_groups(dataset):
            doubts.append(
                f"Separation: {'; '.join(groups[:5])}. The data cannot show how many in such a "
                "group are cured; merge it with another, or drop the term."
            )
        defined = threshold is not None and sample.time[-1] >= threshold
        if not defined and (reason := missing_plateau(sample)):
            checkable = response.type == "right" and response.entry is None
            doubts.append(
                f"Follow-up ends with no plateau ({reason}), so the cure fraction is poorly "
                "determined." + (" See check_follow_up()." if checkable else "")
            )
        return Study(
            formula=dataset.formula,
            recipe=recipe,
            x_scaling=x_scaling,
            z_scaling=z_scaling,
            time_name=response.names[-2],
            in_days=response.in_days,
            time_unit=response._typical_time(weights),
            last_time=float(sample.time[-1]),
            is_plain=sample.is_plain,
            rows=len(dataset),
            dropped=dataset.dropped,
            nobs=float(sample.counts.sum()),
            events=float(sample.counts @ (sample.status > 0)),
            checksum=checksum(sample),
            notes=dataset.notes,
            doubts=doubts + self._data_doubts(dataset, sample),
            facts=facts,
            dataset=dataset,
            sample=sample,
            sampled=dataset.sampled,
        )

    def _check_response(self, response: Surv) -> None:
        for kind in (response.type, "right" if response.entry is None else "entry"):
            if kind != "right" and kind not in self._responses:
                what, who = _OTHER_RESPONSES[kind]
                raise CureDataError(f"{type(self).__name__} cannot fit {what}. Use {who}.")
        if not self._negative_times:
            checks.check_times(response)
        checks.check_events(response)

    def _without_rows(self: _Model) -> _Model:
        bare = copy.copy(self)
        bare._study = self._study.without_rows()
        return bare

    def _design_part(self, part: str, meaning: str, ratio: str | None) -> Part:
        design = getattr(self._study.recipe, part)
        title = {"incidence": "Incidence (who has the event)", "latency": "Latency (when)"}[part]
        return Part(f"{part}_", design.columns, design.column_terms, title, meaning, ratio)

    # Fitting

    def fit(
        self,
        start_params: Any = None,
        method: str | None = None,
        maxiter: int | None = None,
        tol: float = 1e-14,
        cov_type: str | None = "default",
        cov_kwds: Mapping[str, Any] | None = None,
    ) -> CureResults:
        """Estimate the model.

        Parameters
        ----------
        start_params : array_like, optional
            Where to start, in the order of ``params``.
        method : str, optional
            One of the model's methods; by default its first.
        maxiter : int, optional
            The most iterations to take: 200, or 5,000 for EM.
        tol : float
            Stop when the squared distance to the solution, in standard errors, is below this.
        cov_type : {"nonrobust", "robust", "cluster", "bootstrap", None}, optional
            The kind of errors; None gives estimates alone. The default depends on the model.
        cov_kwds : dict, optional
            ``{"groups": ...}`` for clusters; the arguments of `CureResults.bootstrap` for the
            bootstrap, which takes 200 replicates where it is the model's default.

        Returns
        -------
        CureResults

        Warns
        -----
        ConvergenceWarning
            If there is no proper solution; ``converged`` is then false.
        CureWarning
            If there is another reason to doubt the fit.
        """
        method = next(iter(self._methods)) if method is None else method
        check_choice("method", method, self._methods)
        maxiter = self._methods[method] if maxiter is None else maxiter
        check_count("maxiter", maxiter, 0)
        if not tol > 0:
            raise ValueError(f"tol must be positive, not {tol!r}.")
        default = self._default_cov_type(method)
        cov_type = default if cov_type == "default" else cov_type
        context = "With sampling weights, " if self._study.sampled else ""
        check_choice(f"{context}cov_type", cov_type, (*self._kinds_of_errors, None))
        if (
            default != self._kinds_of_errors[0]
        ):  # the model's closed forms are for its other methods
            check_choice(f"With method={method!r}, cov_type", cov_type, (default, None))
        keywords = check_cov_kwds(cov_type, cov_kwds, 200 if default == "bootstrap" else 1000)

        self._check_fit(method)
        settings, sample = Settings(method, int(maxiter), float(tol)), self._study.sorted_rows
        start = None if start_params is None else Estimate(self._standardised(start_params))
        estimator = self._estimator_for(method)
        estimate = quiet(estimator.fit)(sample, settings, start)
        fitted = Fitted(estimator, estimate, settings, sample)
        fitted, notes = with_errors(fitted, self._study, cov_type, keywords, self._curve_errors)
        doubts = self._report(fitted, notes)
        fitted = replace(fitted, estimate=replace(estimate, factorisation=None))
        return CureResults(self, fitted, doubts, notes)

    def _report(self, fitted: Fitted, error_notes: list[str]) -> list[str]:
        """Warn of all that is wrong with a fit, and return what concerns the estimate itself."""
        doubts = self._study.doubts + quiet(self._doubts)(fitted) + quiet(near_separation)(fitted)
        estimate = fitted.estimate
        if not estimate.problem:
            if fitted.errors and not np.isfinite(fitted.covariance()).all():
                doubts.append("The information is singular, so there are no standard errors.")
            for doubt in doubts + error_notes:
                warn(doubt)
            return doubts
        failure = f"The fit did not converge: {estimate.problem}. It has no errors or intervals."
        if estimate.loose is not None and len(estimate.loose):
            drift = np.abs(estimate.loose)
            names = [
                n for n, d in zip(self.exog_names, drift, strict=True) if d >= 0.05 * drift.max()
            ]
            names = [n for n in names if not n.endswith("_Intercept")] or names
            failure += (
                f" It concerns {', '.join(names[:8])}. The usual cause is separation (a group with "
                "no events, or none cured) or too few events for the terms; simplify the model."
            )
        warn(" ".join([failure, *doubts, *error_notes]), CureConvergenceWarning)
        return [failure, *doubts]


def _standardise(matrix: Array, design: Design, weights: Array, part: str, center: bool) -> Scaling:
    checks.check_constant(matrix, design.columns, part)
    scaling = Scaling.of(matrix, weights, design.has_intercept, center)
    checks.check_rank(scaling.apply(matrix), design.columns, part)
    return scaling
