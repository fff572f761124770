"""The base of every model class: data in, an estimator run, results out."""

import functools
import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
import pandas as pd

from curemodels._capabilities import CLASSES, Traits
from curemodels._errors import CureDataError, Doubt, check_choice, check_count
from curemodels._types import UNSTATED, ColumnLike, Data, Namespace, Seed, Values
from curemodels.base.preparation import DataPreparation
from curemodels.base.results import MODELS, CureResults
from curemodels.diagnostics.doubts.general import unseen_latency
from curemodels.diagnostics.doubts.report import SEPARATION, report
from curemodels.estimation.core import Estimate, Estimator, Settings, quiet
from curemodels.estimation.penalties.quadratic import choose_strengths, spent_df
from curemodels.formula import reading
from curemodels.formula.dataset import CleanData
from curemodels.formula.study import Study
from curemodels.formula.terms.syntax import Layout
from curemodels.inference.blocks import Block, Blocks
from curemodels.inference.fit import Description, Fit
from curemodels.inference.priors import compared_with, prior_traits, read_priors, with_priors
from curemodels.inference.random.effects import small_groups, with_sd_limits
from curemodels.inference.regularized import read_alpha, regularize
from curemodels.inference.uncertainty import ERROR_NAMES, check_cov_kwds, with_errors

_Model = TypeVar("_Model", bound="CureModel")

_L1_WEIGHTS = {"lasso": 1, "l1": 1, "ridge": 0, "l2": 0, "elasticnet": 0.5}


def _with_remedies(init: Callable[..., None]) -> Callable[..., None]:
    """A constructor that says what to do about a keyword that only other classes take."""
    own = inspect.signature(init).parameters.keys()

    @functools.wraps(init)
    def checked(self: "CureModel", *data: Any, **options: Any) -> None:
        for keyword in options.keys() - own:
            Traits.of(type(self)).check_keyword(keyword)
        init(self, *data, **options)

    return checked


class CureModel(DataPreparation):
    """What every cure model can do. Use one of its subclasses."""

    _title, _standard_title = "Cure model", ""
    _methods: ClassVar[dict[str, int]] = {"newton": 200}  # each with its default maxiter
    _cov_types: tuple[str, ...] = ("nonrobust", "robust", "cluster", "bootstrap")
    _error_names: Mapping[str, str] = ERROR_NAMES
    _data_options: ClassVar[tuple[str, ...]] = ()  # those that name columns
    _curve_errors: ClassVar[str | None] = None  # set if curves ignore the fit's own replicates

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("curemodels."):
            MODELS[cls.__name__] = cls
        if "__init__" in vars(cls) and cls.__name__ in CLASSES:
            cls.__init__ = _with_remedies(cls.__init__)  # type: ignore[method-assign]

    def __init__(
        self,
        endog: Any,
        exog: Values | None = None,
        exog_incidence: Values | None = None,
        weights: ColumnLike | None = None,
        weight_type: str = UNSTATED,
        *,
        threshold: float | None = None,
        background: Any = None,
        subject: ColumnLike | None = None,
        entry: ColumnLike | None = None,
    ) -> None:
        self._options = {**self._options, "weight_type": weight_type}
        if threshold is not None:
            self._options["threshold"] = threshold
        # statsmodels' constructor is not called: it would copy the designs and take their rank.
        if not isinstance(endog, CleanData | Study):
            layout, by_row = self._layout(self._options), (weights, background, subject, entry)
            endog = reading.from_arrays(endog, exog, exog_incidence, layout, *by_row)
        self._study = endog if isinstance(endog, Study) else self._prepare(endog)

    @classmethod
    def from_formula(
        cls: type[_Model],
        formula: str,
        data: Data,
        subset: ColumnLike | None = None,
        missing: str = "drop",
        weights: ColumnLike | None = None,
        eval_env: Namespace = 0,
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
            propensity weights, add ``weight_type="sampling"``. Fractional weights draw a warning
            until ``weight_type`` says which they are.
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
        for name in options.keys() & {"subject", "entry"}:  # they change how the rows are read
            if options[name] is not None:
                Traits.of(cls).check_keyword(name)
        rows: dict[str, Any] = {name: options.get(name) for name in cls._data_options}
        rows |= {"subset": subset, "missing": missing, "weights": weights, "eval_env": eval_env}
        dataset = reading.from_formula(formula, data, cls._layout(options), **rows)
        return cls(dataset, None, None, None, **options)

    # What a subclass may change

    @classmethod
    def _layout(cls, options: dict[str, Any]) -> Layout:
        """Which terms serve which part."""
        return "single" if options.get("kind") == "standard" else "both"

    def _set_kind(self, kind: str, threshold: float | None) -> None:
        """Make a mixture the ordinary model, in which nobody is cured, if that is its ``kind``."""
        if kind == "promotion":
            self._traits.require(kind, "kind='promotion'")
        check_choice("kind", kind, ("mixture", "standard"))
        if kind == "standard":
            self._has_cure, self._title = False, self._standard_title
            self._options = {**self._options, "kind": kind}
            self._option_traits |= {kind}
            if threshold is not None:
                self._traits.require("threshold")

    def _blocks(self) -> Blocks:
        return Blocks.of(self._design_block(name, "", None) for name in ("incidence", "latency"))

    def _design_block(self, name: str, meaning: str, ratio: str | None) -> Block:
        design, scaling = getattr(self._study.recipe, name), getattr(self._study.scalings, name)
        title = {"incidence": "Incidence (who has the event)", "latency": "Latency (when)"}[name]
        return Block(name, f"{name}_", design, scaling, title, meaning, ratio)

    def _check_fit(self, method: str) -> None:
        """Refuse at once a fit that would take too long or too much memory."""

    def _default_cov_type(self, method: str) -> str:
        return self._kinds_of_errors[0]

    @property
    def _kinds_of_errors(self) -> tuple[str, ...]:
        return tuple(
            t for t in self._cov_types if t != "nonrobust" or not self._study.counts.sampled
        )

    def _facts(self, estimate: Estimate) -> list[tuple[str, str]]:
        """Lines for the top of the summary."""
        return []

    def _bandwidths(self, estimate: Estimate) -> pd.Series | None:
        return None

    def _divergence_hint(self) -> Doubt:
        """The usual cause of estimates that run off."""
        return SEPARATION

    def _names_of_errors(self, settings: Settings) -> Mapping[str, str]:
        is_penalised = settings.penalty == "firth" or settings.strengths
        penalised = {"nonrobust": "penalised information"} if is_penalised else {}
        if any(prior.family != "fixed" for prior in settings.priors):
            penalised = {"nonrobust": "curvature of the posterior"}
        return {**self._error_names, **penalised}

    def _label(self) -> str:
        """A few words that tell this model from its rivals."""
        usual = ("None", "frequency", "breslow")
        options = (f"{k}={v}" for k, v in self._options.items() if str(v) not in usual)
        return f"{type(self).__name__}({', '.join(options)})"

    def _estimator_for(self, settings: Settings) -> Estimator:
        estimator: Any = self._estimator
        if settings.penalty == "firth":
            estimator = replace(estimator, firth=True)
        if settings.priors:
            estimator = with_priors(estimator, settings.priors, self._blocks())
        if settings.strengths:
            each = zip(self._blocks().shrunk_terms, settings.strengths, strict=True)
            own = [replace(term.penalty, strength=strength) for term, strength in each]
            estimator = replace(estimator, penalties=(*estimator.penalties, *own))
        return cast(Estimator, estimator)

    @quiet
    def _estimate(self, settings: Settings, start: Estimate | None) -> tuple[Estimate, Settings]:
        """The estimate, and the settings with any strengths that the data chose."""
        estimator, sample = self._estimator_for(settings), self._study.sorted_rows
        if not (shrunk := [term.penalty for term in self._blocks().shrunk_terms]):
            return estimator.fit(sample, settings, start), settings
        terms, estimate = choose_strengths(estimator, shrunk, sample, settings, start)
        factors, size = estimate.search.factorisation, len(estimate.params)
        left = 1 - (spent_df(terms, factors.inverse) if factors else np.zeros(size))
        strengths = tuple(float(term.strength) for term in terms)
        term_df = tuple(float(left[term.place].sum()) for term in terms)
        settings = replace(settings, strengths=strengths, term_df=term_df)
        return estimate, with_sd_limits(self._blocks(), estimate, settings)

    def _with_priors(self, settings: Settings, prior: Any, cov_type: str | None) -> Settings:
        """The settings with the user's priors, if they go with all else that was asked for."""
        traits = self._traits.plus(self._study.traits).plus([settings.method])
        traits.plus({"firth": settings.penalty}).require("priors", "prior=")
        blocks = self._blocks()
        priors = read_priors(prior, blocks, self._study)
        traits = traits.plus(prior_traits(priors, blocks))
        if "prior" in traits:
            traits.require("prior")
        if cov_type not in (None, "nonrobust"):
            traits.require("empirical errors", f"cov_type={cov_type!r}")
        plain = self._estimate(Settings("newton"), None)[0]
        return replace(settings, priors=compared_with(plain, priors, self._estimator, blocks))

    def _doubts(self, fit: Fit) -> list[Doubt]:
        """Reasons of the model's own to distrust a fit."""
        return []

    # Fitting

    def fit(
        self,
        start_params: Values | None = None,
        method: str | None = None,
        maxiter: int | None = None,
        tol: float = 1e-14,
        cov_type: str | None = "default",
        cov_kwds: Mapping[str, Any] | None = None,
        *,
        penalty: str | None = None,
        use_t: bool | None = False,
        disp: bool | int = False,
        full_output: bool | int = True,
        prior: Mapping[str, Any] | None = None,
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
            "HC0" is statsmodels' name for "robust".
        cov_kwds : dict, optional
            ``{"groups": ...}`` for clusters; the arguments of `CureResults.bootstrap` for the
            bootstrap, which takes 200 replicates where it is the model's default.
        penalty : {None, "firth"}
            Firth's penalty keeps the estimates of a likelihood finite in small or separated data.
            Limits and p-values are then by profile, unless ``cov_type`` asks for other errors,
            which are too small under separation and then warn.
        use_t : bool
            Take the coefficients' p-values and Wald limits from Student's distribution, with
            ``df_resid`` degrees of freedom.
        disp : bool
            Print how the search ended.
        full_output : bool
            Taken as in statsmodels; the results always have ``mle_retvals``.
        prior : dict, optional
            By a parameter's name, ``scipy.stats.norm(mean, sd)``, or a number that fixes its
            value. If the incidence has no terms, ``"cure"`` takes ``scipy.stats.beta(a, b)`` or a
            number. It needs a likelihood; see :ref:`priors`.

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
        self._redirect(start_params=start_params, method=method, cov_type=cov_type, penalty=penalty)
        method = next(iter(self._methods)) if method is None else method
        check_choice("method", method, self._methods)
        maxiter = self._methods[method] if maxiter is None else maxiter
        check_count("maxiter", maxiter, 0)
        if not tol > 0:
            raise ValueError(f"tol must be positive, not {tol!r}.")
        default = self._default_cov_type(method)
        cov_type = default if cov_type == "default" else cov_type
        cov_type = "robust" if cov_type in ("HC0", "hc0") else cov_type
        context = "With sampling weights, " if self._study.counts.sampled else ""
        check_choice(f"{context}cov_type", cov_type, (*self._kinds_of_errors, None))
        if default == "bootstrap" != self._kinds_of_errors[0]:  # only other methods have formulas
            check_choice(f"With method={method!r}, cov_type", cov_type, (default, None))
        keywords = check_cov_kwds(cov_type, cov_kwds, 200 if default == "bootstrap" else 1000)

        check_choice("penalty", penalty, (None, "firth"))
        traits = self._traits.plus({method: True, "shrunk terms": self._study.recipe.shrunk_terms})
        if penalty:
            traits.plus(self._study.traits).require("firth", "penalty='firth'")
        if method != "newton":
            traits.plus(self._study.traits).require("other methods", f"method={method!r}")
        if self._study.singular:
            raise CureDataError(self._study.singular)
        self._check_fit(method)
        settings = Settings(method, int(maxiter), float(tol), penalty, bool(use_t))
        if prior is not None and not (isinstance(prior, Mapping) and not prior):
            settings = self._with_priors(settings, prior, cov_type)
        start = None if start_params is None else Estimate(self._standardised(start_params))
        estimate, settings = self._estimate(settings, start)
        fit = self._record(estimate, settings)
        fit = with_errors(fit, cov_type, keywords, self._error_doubts, self._curve_errors)
        doubts = unseen_latency(fit) + small_groups(fit) + quiet(self._doubts)(fit)
        notes = report(fit, doubts, self._divergence_hint())
        if disp:
            ending = f"Did not converge: {estimate.problem}" if estimate.problem else "Converged"
            print(f"{ending}, after {estimate.search.iterations} iterations.")
        return CureResults(self, fit.finished(notes))

    def _redirect(self, **arguments: Any) -> None:
        """Say where a penalty belongs, if it is named in the wrong argument of `fit`."""
        for name, value in arguments.items():
            word = re.sub("[^a-z0-9]", "", value.lower()) if isinstance(value, str) else None
            if word == "firth" and name != "penalty":
                remedy = "For Firth's penalty, use fit(penalty='firth')"
            elif word in _L1_WEIGHTS:
                remedy = f"Use fit_regularized(alpha='cv', L1_wt={_L1_WEIGHTS[word]})"
            else:
                continue
            self._traits.require("firth", f"{name}={value!r}")
            only = ", whose only penalty is 'firth'" if name == "penalty" else ""
            raise ValueError(f"{name}={value!r} is not an option of fit{only}. {remedy}.")

    def fit_regularized(
        self,
        alpha: float | tuple[float, float] | str,
        L1_wt: float = 1.0,
        cv: int = 5,
        rng: Seed = 0,
    ) -> CureResults:
        """Estimate the model under the elastic net, which shrinks coefficients and drops terms.

        It minimises ``-llf / n + alpha * (L1_wt * sum(abs(b)) + (1 - L1_wt) / 2 * sum(b ** 2))``,
        where b are the coefficients of standardised columns. Intercepts, shapes and strata are
        free. The columns may be collinear, and may outnumber the rows, but none may be constant.
        Smooth terms and random effects keep their own penalties, and the net leaves them alone.

        Parameters
        ----------
        alpha : float, pair of float, "cv" or "bic"
            The strength of the penalty; that of the incidence and of the latency; or how to choose
            it: by cross-validation, or by Schwarz's criterion.
        L1_wt : float
            From 0, the ridge, to 1, the lasso.
        cv : int
            The number of folds. They balance the events, and keep a subject's episodes together.
            With a random effect, they hold whole levels.
        rng : int or numpy.random.Generator
            The seed of the folds.

        Returns
        -------
        CureResults
            They predict, score and save, and have ``alpha``, ``path`` and ``plot_path()``. They
            have no standard errors or tests.
        """
        study = self._study
        self._traits.plus(study.traits).require("elastic net", "fit_regularized")
        if read_alpha(alpha)[0] == 0 and study.singular:
            raise CureDataError(study.singular)
        estimate, settings, path = regularize(
            self._estimator, study.sorted_rows, self._blocks(), alpha, L1_wt, cv, rng
        )
        fit = self._record(estimate, settings, path=path)
        return CureResults(self, replace(fit, notes=report(fit, [], self._divergence_hint())))

    def _record(self, estimate: Estimate, settings: Settings, **uncertainty: Any) -> Fit:
        description = Description(
            model=type(self).__name__,
            title=self._title,
            label=self._label(),
            traits=self._traits,
            blocks=self._blocks(),
            facts=self._facts(estimate),
            error_names=self._names_of_errors(settings),
            bandwidth=self._bandwidths(estimate),
        )
        study, estimator = self._study, self._estimator_for(settings)
        return Fit(study, description, estimator, estimate, settings, study.sample, **uncertainty)
