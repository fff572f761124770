"""The one record of a fit, of which every prediction, test, table and figure is a function."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from curemodels._capabilities import METHOD_TRAITS, Traits, refusal
from curemodels._errors import Doubt, UnsupportedError
from curemodels._progress import watch
from curemodels.estimation.core import (
    Array,
    Covariates,
    Estimate,
    Estimator,
    Sample,
    Settings,
    quiet,
    thin,
)
from curemodels.estimation.core.covariance import MarkovCovariance
from curemodels.estimation.kernel.correction import Correction, CureErrors, Undersmoothing
from curemodels.formula.study import Study
from curemodels.inference.blocks import Blocks
from curemodels.inference.bootstrap import Replicates
from curemodels.inference.delta import ClosedForm, CoefficientsOnly, Delta
from curemodels.inference.priors import fixed_values, prior_traits, without_priors
from curemodels.inference.random.clusters import Levels, LevelSandwich
from curemodels.inference.random.terms import random_terms
from curemodels.inference.sandwich import Sandwich, independent_units


@dataclass(frozen=True)
class PenaltyPath:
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
    traits: Traits  # of the class and its options
    blocks: Blocks
    facts: list[tuple[str, str]]  # lines for the top of the summary
    error_names: Mapping[str, str]
    bandwidth: pd.Series | None = None


@dataclass(frozen=True)
class Fit:
    """A fit. ``errors`` says where the curves' uncertainty comes from.

    It is "nonrobust", "robust", "cluster", "bootstrap" or None. The coefficients' uncertainty
    comes from ``replicates`` whenever there are any, unless they have a `Correction`. That serves
    the coefficients, and through `centred` whatever depends on them alone.
    """

    study: Study
    description: Description
    estimator: Estimator
    estimate: Estimate
    settings: Settings
    sample: Sample | None
    errors: str | None = None
    covariance: MarkovCovariance | CoefficientsOnly | None = None  # survives remove_data()
    groups: Array | None = None
    replicates: Replicates | None = field(default=None, repr=False)
    notes: Sequence[Doubt] = ()  # doubts about the estimate
    error_notes: Sequence[Doubt] = ()
    cure: Sequence[Array] = ()  # the average cure fraction and its error, as a file keeps them
    profile: Array | None = None  # likewise a Firth fit's 95% limits and p-values
    path: PenaltyPath | None = None
    correction: Correction | Undersmoothing | None = None  # for the bias of smoothing

    def __getstate__(self) -> dict[str, Any]:
        return fields_of(self, self)

    @cached_property
    def memo(self) -> dict[str, Any]:
        """Where a function of the fit may keep what is slow to compute."""
        return {}

    @cached_property
    def traits(self) -> Traits:
        """What decides which features this fit has."""
        method, penalty = self.settings.method, self.settings.penalty
        state = {
            "no errors": self.errors is None,
            "no coefficients": not len(self.estimate.params),
            "likelihood": self.estimate.llf is not None,
            "negative times": self.study.time.may_be_negative and self.estimate.grid[0] < 0,
            **prior_traits(self.settings.priors, self.blocks),
        }
        own = Traits(self.description.model, self.description.traits.names - {"likelihood"})
        chosen = filter(None, (METHOD_TRAITS.get(method, method), penalty, self.errors))
        return own.plus(self.study.traits).plus(state).plus(chosen)

    def require(self, feature: str, asked: str = "") -> None:
        """Refuse a feature that the table of capabilities does not give this fit."""
        self.traits.require(feature, asked)

    def check_errors(self) -> None:
        """Refuse if there are estimates alone."""
        self.require("errors", "A standard error or interval")

    @property
    def whole_path(self) -> PenaltyPath:
        """The path, for work that cannot do without it."""
        if self.path is None:
            raise refusal("path")
        return self.path

    def refitted(self, estimate: Estimate, sample: Sample | None) -> "Fit":
        """Another estimate of the same model, without errors."""
        return Fit(self.study, self.description, self.estimator, estimate, self.settings, sample)

    def finished(self, notes: Sequence[Doubt]) -> "Fit":
        """The fit with its doubts, and without the factorisation that only fitting needs."""
        fit = replace(self, estimate=self.estimate.with_search(factorisation=None), notes=notes)
        if "closed_form" in vars(self):  # the doubts asked for it, and a sandwich is slow
            vars(fit)["closed_form"] = self.closed_form
        return fit

    @quiet
    def unpenalised(self) -> Estimate:
        """Where the plain likelihood leads without Firth's penalty or priors; or the estimate."""
        if self.settings.priors:
            free: Estimator = without_priors(self.estimator)
            return free.fit(self.rows, Settings("newton"), self.estimate)
        if self.settings.penalty != "firth":
            return self.estimate
        estimator: Any = self.estimator
        plain: Estimator = replace(estimator, firth=False)
        return plain.fit(self.rows, Settings("newton"), self.estimate)

    def diverging_parameters(self, direction: Array) -> list[str]:
        """The parameters that move most along a direction in which they are not held."""
        drift = np.abs(direction)
        names = [n for n, d in zip(self.names, drift, strict=True) if d >= 0.05 * drift.max()]
        return [n for n in names if not n.endswith("_Intercept")] or names

    @property
    def blocks(self) -> Blocks:
        """The blocks of parameters."""
        return self.description.blocks

    @property
    def names(self) -> list[str]:
        """The names of all parameters."""
        return self.blocks.names

    @property
    def df(self) -> float:
        """The model's degrees of freedom; for a term with a penalty, the effective ones."""
        each = zip(self.blocks.shrunk_terms, self.settings.term_df, strict=True)
        free = self.blocks.df - len(self.fixed)
        return free + sum(df - len(shrunk.term.columns) for shrunk, df in each)

    @cached_property
    def fixed(self) -> dict[str, float]:
        """The parameters that the user fixed, with their values."""
        return fixed_values(self.settings.priors, self.estimator)

    @property
    def df_resid(self) -> float:
        """The number of subjects less the degrees of freedom."""
        return self.study.counts.nobs - self.df

    @property
    def params(self) -> pd.Series:
        """The estimates, in the user's units."""
        values = self.blocks.to_user @ self.estimate.params
        values[[self.names.index(name) for name in self.fixed]] = [*self.fixed.values()]
        return pd.Series(values, self.names, float)

    @cached_property
    def centred(self) -> "Fit":
        """The fit whose estimates are the centres of this one's intervals, and are tested.

        That is the fit itself, unless smoothing biases it. Only the coefficients and the chance of
        cure are corrected, so for a prediction ask `centred_for`.
        """
        if not isinstance(found := self.correction, Correction) or self.is_centre:
            return self
        replicates = self.replicates and self.replicates.moved(found.params, found.covariance)
        estimate = replace(self.estimate, params=found.params)
        return replace(self, estimate=estimate, errors="robust", replicates=replicates, cure=())

    @property
    def is_centre(self) -> bool:
        """Whether this is another fit's `centred`."""
        found = self.correction
        return isinstance(found, Correction) and found.params is self.estimate.params

    @property
    def is_corrected(self) -> bool:
        """Whether the coefficients' limits and tests allow for the bias of smoothing."""
        return isinstance(self.correction, Correction)

    @cached_property
    def undersmoothed(self) -> "Fit | None":
        """The fit with a narrower kernel that gives the limits of each subject's cure, if any."""
        if not isinstance(self.correction, Undersmoothing):
            return None
        estimate = replace(self.estimate, bandwidth=self.correction.bandwidth)
        return replace(self, estimate=estimate, correction=None, cure=())

    def centred_for(self, quantity: Any) -> "Fit":
        """The fit that gives a quantity's errors and limits. Its estimate comes from this one."""
        return self if quantity.width(self.estimate.grid) else self.centred

    @cached_property
    def cov_params(self) -> Array:
        """Their covariance."""
        covariance = self.blocks.covariance_for_user(self.standardised_covariance())
        held = [self.names.index(name) for name in self.fixed]
        covariance[held] = covariance[:, held] = 0.0  # and not what rounding leaves
        return np.asarray((covariance + covariance.T) / 2)

    @property
    def cov_type(self) -> str | None:
        """The kind of errors of the coefficients."""
        return self.errors if self.replicates is None else "bootstrap"

    @property
    def has_errors(self) -> bool:
        """Whether intervals exist."""
        is_estimated = self.errors and not self.estimate.problem
        return bool(is_estimated and np.isfinite(self.cov_params).all())

    @property
    def llf(self) -> float:
        """The maximised log-likelihood."""
        self.require("likelihood")
        assert self.estimate.llf is not None
        return self.estimate.llf

    @cached_property
    def some_curves(self) -> Any:
        """One subject's curves, which show what kind they are."""
        return self.estimator.curves(self.estimate, self.study.at_zero(), self.sample)

    @property
    def about(self) -> str:
        """What a label must add about the causes that count."""
        return ""

    def lifetime_doubts(self) -> list[Doubt]:
        """Warnings for a prediction that reaches over all of time."""
        return []

    def doubts_at(self, times: Array) -> list[Doubt]:
        """Warnings for a prediction that reads the curves up to these times."""
        return []

    def last_step(self, covariates: Covariates) -> Array:
        """The time after which each subject's curve is flat; infinite for a smooth curve."""
        if not len(self.estimate.nuisance):
            return np.array(np.inf)
        _, first, codes = np.unique(covariates.strata, return_index=True, return_inverse=True)
        ends = self.estimator.curves(self.estimate, covariates.take(first), self.sample).end
        return np.broadcast_to(np.ravel(ends), len(first))[codes]

    @property
    def rows(self) -> Sample:
        """The sample, for work that cannot do without it."""
        if self.sample is None:
            raise refusal("rows")
        return self.sample

    @property
    def levels(self) -> Levels | None:
        """What sandwiches and the bootstrap need of any random intercepts."""
        if not random_terms(self.blocks):
            return None
        return Levels(self.blocks, self.estimator, self.rows, self.estimate)

    @cached_property
    @quiet
    def closed_form(self) -> ClosedForm:
        """The formula for variances."""
        self.check_errors()
        if self.is_centre:
            return CureErrors(self.standardised_covariance())
        if self.covariance is not None:
            return Delta(self.covariance)
        units = independent_units(self.rows, self.groups)
        if own := self.estimator.influence_errors(self.rows, self.estimate, units):
            return own
        if self.levels and self.errors != "nonrobust":
            linearisation = self.estimator.linearise(self.rows, self.estimate)
            return Delta(LevelSandwich(linearisation, units, self.levels, self.penalty_root))
        how = self.estimator.model_based if self.errors == "nonrobust" else self.estimator.linearise
        return Delta(Sandwich(how(self.rows, self.estimate), units, self.penalty_root))

    @property
    def penalty_root(self) -> Array:
        """R, for which R' R is what the terms with a penalty add to the information."""
        size = len(self.estimate.params)
        each = zip(self.blocks.shrunk_terms, self.settings.strengths, strict=True)
        roots = (replace(term.penalty, strength=strength).root(size) for term, strength in each)
        return np.vstack([np.empty((0, size)), *roots])

    @quiet
    def standardised_covariance(self) -> Array:
        """The covariance of the standardised coefficients."""
        if isinstance(self.correction, Correction):
            return self.correction.covariance
        size = len(self.estimate.params)
        if self.replicates is None and not (self.errors and self.estimate.problem):
            return self.closed_form.params
        if self.replicates is None or len(self.replicates.params) < 2 or not size:
            return np.full((size, size), np.nan)
        centred = self.replicates.params - self.replicates.params[0]
        return np.cov(centred, rowvar=False).reshape(size, size)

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
        estimates = self.replicates.estimates(self.estimate)
        for estimate in watch(estimates, "replicates", len(self.replicates.params)):
            yield self.refitted(estimate, self.sample)


def mean_subject(study: Study) -> Covariates:
    """One subject at the centre of both designs, without offsets."""
    parts = study.scalings.incidence, study.scalings.latency
    x, z = (np.eye(len(scaling.scale), 1) * scaling.intercept for scaling in parts)
    return replace(study.at_zero(), x=x, z=z, z_offset=None)


def fields_of(record: Any, kind: Any, **changes: Any) -> dict[str, Any]:
    """By name, what a record holds in the fields of the dataclass ``kind``, after any changes."""
    return {part.name: getattr(record, part.name) for part in fields(kind)} | changes
