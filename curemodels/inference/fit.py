"""The one record of a fit, of which every prediction, test, table and figure is a function."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from curemodels._errors import UnsupportedError
from curemodels._progress import watch
from curemodels.estimation.core import Array, Estimate, Estimator, Sample, Settings, quiet, thin
from curemodels.estimation.core.covariance import MarkovCovariance
from curemodels.formula.study import Study
from curemodels.inference.bootstrap import Replicates
from curemodels.inference.delta import ClosedForm, CoefficientsOnly, Delta
from curemodels.inference.sandwich import Sandwich, independent_units

NO_ERRORS = (
    "This fit has estimates alone. Fit again without cov_type=None, or use "
    "results = results.bootstrap()."
)
_MIXTURES = "which only the Cox, additive and parametric mixtures have. Use fit_test()."
_REFUSALS = {
    "bandwidth": "{} smooths nothing, so it has no bandwidth.",
    "index_test": "{} has no index to test; SingleIndexCure has.",
    "cure_test": (
        "cure_test needs a parametric mixture: a free-form curve can imitate any plateau. Fit "
        "ParametricCure with a formula that ends in | 1, or see check_follow_up()."
    ),
    "latency_test": f"latency_test checks a regression model for the uncured, {_MIXTURES}",
    **dict.fromkeys(
        ("ph_test", "schoenfeld"),
        "This needs terms that act on a free baseline hazard. Fit PromotionTimeCure with any term, "
        "or CoxMixtureCure by maximum likelihood with terms before a bar, as in ~ age | age.",
    ),
}


class Part(NamedTuple):
    """One block of coefficients, and what they mean."""

    prefix: str
    columns: list[str]
    terms: list[str]
    title: str
    meaning: str
    ratio: str | None = None  # what an exponentiated coefficient is, if it is anything

    @property
    def names(self) -> list[str]:
        """The names of the parameters."""
        return [self.prefix + column for column in self.columns]


@dataclass(frozen=True)
class Path:
    """The elastic net's standardised coefficients at each alpha, and how one was chosen."""

    alphas: Array
    params: Array
    scores: Array  # empty if alpha was given
    criterion: str
    chosen: int
    l1: float
    shares: Array  # of alpha, in the incidence and the latency


@dataclass(frozen=True)
class Description:
    """What a model says of its fit."""

    model: str  # the name of its class
    title: str
    label: str  # a few words that tell it from its rivals
    likelihood: str | None  # only like compares with like
    parts: list[Part]
    to_user: Array  # the matrix that takes the estimator's coefficients to the reported ones
    facts: list[tuple[str, str]]  # lines for the top of the summary
    error_names: Mapping[str, str]
    specials: Mapping[str, Callable[..., Any]]  # functions of a fit that its family alone has


@dataclass(frozen=True)
class Fit:
    """A fit. ``errors`` says where the curves' uncertainty comes from.

    It is "nonrobust", "robust", "cluster", "bootstrap" or None. The coefficients' uncertainty
    comes from ``replicates`` whenever there are any.
    """

    study: Study
    description: Description
    estimator: Estimator
    estimate: Estimate
    settings: Settings
    sample: Sample | None
    errors: str | None = None
    stored: MarkovCovariance | CoefficientsOnly | None = None  # needs no rows
    groups: Array | None = None
    replicates: Replicates | None = field(default=None, repr=False)
    notes: Sequence[str] = ()  # doubts about the estimate
    error_notes: Sequence[str] = ()
    cure: Sequence[Array] = ()  # the average cure fraction and its error, as a file keeps them
    profile: Array | None = None  # likewise a Firth fit's 95% limits and p-values
    path: Path | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in fields(self)}

    @cached_property
    def memo(self) -> dict[str, Any]:
        """Where a function of the fit may keep what is slow to compute."""
        return {}

    def special(self, name: str, *arguments: Any) -> Any:
        """Call what only some families have."""
        if name not in self.description.specials:
            raise UnsupportedError(_REFUSALS[name].format(self.description.model))
        if name.endswith("_test"):
            self.check_not_regularized(name)
        return self.description.specials[name](self, *arguments)

    def check_not_regularized(self, what: str) -> None:
        """Refuse what the choice and shrinkage of terms would make wrong."""
        if self.path is not None:
            raise UnsupportedError(
                f"{what} is not available after fit_regularized, whose estimates are chosen and "
                "shrunk, and have no standard errors or tests. Use predict() and score(); for "
                "intervals, use fit() with terms chosen on other data."
            )

    def check_errors(self) -> None:
        """Refuse if there are estimates alone."""
        self.check_not_regularized("A standard error or interval")
        if self.errors is None:
            raise UnsupportedError(NO_ERRORS)

    @property
    def whole_path(self) -> Path:
        """The path, for work that cannot do without it."""
        if self.path is None:
            raise UnsupportedError("Only the results of model.fit_regularized(alpha) have a path.")
        return self.path

    def refitted(self, estimate: Estimate, sample: Sample | None) -> "Fit":
        """Another estimate of the same model, without errors."""
        return Fit(self.study, self.description, self.estimator, estimate, self.settings, sample)

    @quiet
    def unpenalised(self) -> Estimate:
        """Where the plain likelihood leads from a Firth fit's estimate; or any other's own."""
        if self.settings.penalty != "firth":
            return self.estimate
        estimator: Any = self.estimator
        plain: Estimator = replace(estimator, firth=False)
        return plain.fit(self.rows, Settings("newton"), self.estimate)

    def adrift(self, loose: Array) -> list[str]:
        """The parameters that move most along a direction in which they are not held."""
        drift = np.abs(loose)
        names = [n for n, d in zip(self.names, drift, strict=True) if d >= 0.05 * drift.max()]
        return [n for n in names if not n.endswith("_Intercept")] or names

    @property
    def names(self) -> list[str]:
        """The names of all parameters."""
        return [name for part in self.description.parts for name in part.names]

    @property
    def params(self) -> pd.Series:
        """The estimates, in the user's units."""
        return pd.Series(self.description.to_user @ self.estimate.params, self.names, float)

    @cached_property
    def cov_params(self) -> Array:
        """Their covariance."""
        covariance = self.description.to_user @ self.covariance() @ self.description.to_user.T
        return np.asarray((covariance + covariance.T) / 2)

    @property
    def cov_type(self) -> str | None:
        """The kind of errors of the coefficients."""
        return self.errors if self.replicates is None else "bootstrap"

    @property
    def has_errors(self) -> bool:
        """Whether intervals exist."""
        return bool(
            self.errors and not self.estimate.problem and np.isfinite(self.cov_params).all()
        )

    @property
    def llf(self) -> float:
        """The maximised log-likelihood."""
        if self.estimate.llf is None:
            raise no_likelihood(self.description.model)
        return self.estimate.llf

    @property
    def some_curves(self) -> Any:
        """One subject's curves, which show what kind they are."""
        return self.estimator.curves(self.estimate, self.study.at_zero(), self.sample)

    @property
    def work(self) -> int:
        """How many rows are read for one subject's curves."""
        return self.estimator.work(self.estimate)

    @property
    def rows(self) -> Sample:
        """The sample, for work that cannot do without it."""
        if self.sample is None:
            raise UnsupportedError("This needs the rows of the fit, which remove_data() dropped.")
        return self.sample

    def plain_rows(self, what: str, of_all_causes: bool = False) -> Sample:
        """The sample, for work that needs right-censored outcomes, and may use a life table."""
        matched = of_all_causes and self.study.recipe.population
        if not (replace(self.rows, background=None) if matched else self.rows).is_plain:
            raise UnsupportedError(
                f"{what} follows each subject from time zero to a known event time, so it has no "
                "meaning under interval or left censoring, delayed entry, episodes or a background "
                "hazard."
            )
        return self.rows

    @cached_property
    @quiet
    def closed_form(self) -> ClosedForm:
        """The formula for variances."""
        self.check_errors()
        if self.stored is not None:
            return Delta(self.stored)
        units = independent_units(self.rows, self.groups)
        if own := self.estimator.influence_errors(self.rows, self.estimate, units):
            return own
        how = self.estimator.model_based if self.errors == "nonrobust" else self.estimator.linearise
        return Delta(Sandwich(how(self.rows, self.estimate), units))

    @quiet
    def covariance(self) -> Array:
        """The covariance of the standardised coefficients."""
        size = len(self.estimate.params)
        if self.replicates is None and not (self.errors and self.estimate.problem):
            return self.closed_form.params
        if self.replicates is None or len(self.replicates.params) < 2 or not size:
            return np.full((size, size), np.nan)
        centred = self.replicates.params - self.replicates.params[0]
        return np.cov(centred, rowvar=False).reshape(size, size)

    def affordable(self, wanted: int) -> int:
        """How many of ``wanted`` subjects a kernel model can smooth at in a second or two."""
        return min(wanted, max(200, 400_000_000 // len(self.rows)))

    def thinned(self, most: int) -> "Fit":
        """A kernel fit, without errors, whose curves are smoothed from at most ``most`` rows."""
        rows = self.rows.take(thin(np.arange(len(self.rows)), most))
        estimate = replace(self.estimate, nuisance=rows.weights)
        return self.refitted(estimate, rows)

    def each_replicate(self) -> Iterator["Fit"]:
        """The bootstrap's refits."""
        assert self.replicates is not None
        if len(self.replicates.params) < 2:
            raise UnsupportedError(
                "Nearly all bootstrap replicates failed, so there are no intervals."
            )
        for estimate in watch(
            self.replicates.estimates(self.estimate), "replicates", len(self.replicates.params)
        ):
            yield self.refitted(estimate, self.sample)


def no_likelihood(model: str) -> UnsupportedError:
    """The error for what needs a likelihood."""
    return UnsupportedError(
        f"This {model} is not fitted by maximum likelihood, so it has no likelihood, score, "
        "Hessian or AIC. Use Wald tests, or compare results.score()."
    )
