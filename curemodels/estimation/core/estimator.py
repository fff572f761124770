"""What every estimator offers, so that nothing downstream needs to know which one it serves."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from curemodels._capabilities import refusal
from curemodels.estimation.core.covariance import Linearisation, MarkovCovariance
from curemodels.estimation.core.curves import Curves
from curemodels.estimation.core.information import Expansion, Factorisation
from curemodels.estimation.core.newton import ModelLikelihood, Optimum
from curemodels.estimation.core.numerics import BLOCK_CELLS, Array, chunks, stratified
from curemodels.estimation.core.sample import Covariates, Sample


@dataclass(frozen=True)
class Prior:
    """A prior on one reported parameter, or on "cure"."""

    name: str
    family: str  # "normal", "beta" or "fixed"
    values: tuple[float, ...]  # the mean and standard deviation, the two shapes, or the value
    without: float | None = field(default=None, compare=False)  # the estimate under no priors


@dataclass(frozen=True)
class Settings:
    """The arguments of ``fit`` that steer the search."""

    method: str
    maxiter: int = 200
    tol: float = 1e-14
    penalty: str | None = None  # "firth" or "elastic net"
    use_t: bool = False  # whether the coefficients are tested by Student's distribution
    strengths: tuple[float, ...] = ()  # that the data chose, for each term with a penalty
    term_df: tuple[float, ...] = ()  # and the effective degrees of freedom that they leave it
    priors: tuple[Prior, ...] = ()
    foreseen: float = 0.0  # as in `maximise`; only for refits, whose settings are not saved
    sd_limits: tuple[float, ...] = ()  # lower and upper, for each random intercept


@dataclass(frozen=True)
class Search:
    """How the search for an estimate ended."""

    iterations: int = 0
    problem: str = ""  # why it did not converge
    direction: Array | None = None  # in which the coefficients of a failed fit diverge
    method: str = ""  # the criterion, where an estimator's errors depend on it
    rival: float | None = None  # the log-likelihood at another local maximum
    factorisation: Factorisation | None = None  # kept only until the errors are computed

    @classmethod
    def of(cls, optimum: Optimum) -> "Search":
        """That of Newton's method."""
        ending = optimum.iterations, optimum.problem, optimum.direction
        return cls(*ending, factorisation=optimum.factorisation)


@dataclass(frozen=True)
class Estimate:
    """A fit's numbers, with coefficients on the scale of the standardised designs.

    ``nuisance`` is the baseline at ``times``, NaN where a resample has no event. For a kernel
    model it is the case weights, which with the sample define its curves.
    """

    params: Array
    times: Array = field(default_factory=lambda: np.empty(0))
    nuisance: Array = field(default_factory=lambda: np.empty(0))
    strata: Array | None = None  # if given, ``times`` has one run for each of these
    bandwidth: Array = field(default_factory=lambda: np.empty(0))
    llf: float | None = None
    search: Search = Search()

    @classmethod
    def at(cls, optimum: Optimum, params: Array, times: Array, nuisance: Array) -> "Estimate":
        """The estimate that Newton's method ended on."""
        llf = optimum.expansion.value - optimum.expansion.penalty
        return cls(params, times, nuisance, llf=llf, search=Search.of(optimum))

    @property
    def problem(self) -> str:
        """Why the search did not converge; empty if it did."""
        return self.search.problem

    def with_search(self, **changes: Any) -> "Estimate":
        """The same numbers, with something else said of the search."""
        return replace(self, search=replace(self.search, **changes))

    @property
    def keys(self) -> Array:
        """The times, with their strata if there are any."""
        return self.times if self.strata is None else stratified(self.strata, self.times)

    @cached_property
    def grid(self) -> Array:
        """The distinct times of all strata."""
        return self.times if self.strata is None else np.unique(self.times)

    def steps(self) -> tuple[Array, Array]:
        """The `keys` at which the baseline jumps, and its values there."""
        known = ~np.isnan(self.nuisance)
        kept = slice(None) if known.all() else known
        return self.keys[kept], self.nuisance[kept]

    def baseline_on(self, keys: Array) -> Array | None:
        """The baseline at ``keys``, if it jumps at all of them: a start for a refit."""
        if len(self.times) == 0 or len(self.nuisance) != len(self.times):
            return None
        own = self.keys
        found = np.minimum(np.searchsorted(own, keys), len(own) - 1)
        levels = self.nuisance[found]
        return levels if np.array_equal(own[found], keys) and not np.isnan(levels).any() else None


class Estimator:
    """A weighted fit and its survival curves. It holds options, never data."""

    undefined: tuple[str, ...] = ()  # why a subject may have no curves
    has_cure = True
    together = 1  # how many weightings `refit_together` would like at once
    discrete = False  # whether an event stands for the whole fall of its curve at that time

    def fit(self, sample: Sample, settings: Settings, start: Estimate | None = None) -> Estimate:
        """Fit under the sample's weights."""
        raise NotImplementedError

    def curves(self, estimate: Estimate, covariates: Covariates, sample: Sample | None) -> Curves:
        """The fitted curves of some subjects."""
        raise NotImplementedError

    def refit(
        self, sample: Sample, weights: Array, settings: Settings, start: Estimate
    ) -> Estimate:
        """Fit under bootstrap weights, some of which may be zero."""
        used = weights > 0
        if used.all():
            return self.fit(sample.reweighted(weights), settings, start)
        part = replace(sample, weights=weights).take(used)
        if (part.status.all() and self.has_cure) or not part.status.any():
            return start.with_search(problem="the resample has no events or no censoring")
        estimate = self.fit(part, settings, start)
        if not len(start.nuisance):
            return estimate
        # With fewer rows an innermost interval may end later, but it holds one of the fit's.
        spread = np.full(len(start.times), np.nan)
        spread[np.searchsorted(start.keys, estimate.keys, "right") - 1] = estimate.nuisance
        return replace(estimate, times=start.times, strata=start.strata, nuisance=spread)

    def refit_together(self, sample: Sample, weights: Array, start: Estimate) -> list[Any]:
        """For each row of weights its refit, if several at once are quicker; or else None."""
        return [None] * len(weights)

    def moved(self, estimate: Estimate, change: Array) -> Estimate | None:
        """The estimate after a random change in its coefficients and baseline, if it has curves."""
        params, levels = np.split(change, [len(estimate.params)])
        nuisance = estimate.nuisance.copy()
        nuisance[np.flatnonzero(np.isfinite(nuisance))[: len(levels)]] += levels
        return replace(estimate, params=estimate.params + params, nuisance=nuisance)

    def for_refits(self, settings: Settings) -> Settings:
        """Settings for the many refits of a resampling method: 1e-5 standard errors is close."""
        maxiter, tol = max(settings.maxiter, 100), max(settings.tol, 1e-10)
        return replace(settings, maxiter=maxiter, tol=tol, foreseen=1e-11)

    def blocks(self, estimate: Estimate, covariates: Covariates, width: int) -> Iterator[Any]:
        """Groups of subjects whose curves, at ``width`` times, fit in a working array."""
        return chunks(covariates.size, BLOCK_CELLS / (width + 8))

    def distinct(self, covariates: Covariates, width: int = 1) -> tuple[Covariates, Any]:
        """The subjects whose curves are worth computing, and an index that repeats them."""
        return covariates, slice(None)

    def has_short_rule(self, estimate: Estimate) -> bool:
        """Whether areas under the curves come from `Curves.short_rule`."""
        return False

    def nests(self, other: "Estimator") -> bool:
        """Whether ``other``, given the same terms, is a special case of this one."""
        return other == self

    def influence_errors(self, sample: Sample, estimate: Estimate, units: Any) -> Any:
        """The curves' variances, if the delta method cannot give them."""
        return None

    def model_based(self, sample: Sample, estimate: Estimate) -> Linearisation:
        """The sandwich that serves by default where there is no `covariance`."""
        return self.linearise(sample, estimate)

    def covariance(self, sample: Sample, estimate: Estimate) -> MarkovCovariance | None:
        """The model-based uncertainty, if it needs no rows: the inverse observed information."""
        if estimate.search.factorisation is None:
            size = len(estimate.params)
            unknown = np.full((size, size), np.nan)
            return MarkovCovariance(unknown, np.empty((0, size)), *np.empty((2, 0)))
        return estimate.search.factorisation.covariance()

    def linearise(self, sample: Sample, estimate: Estimate) -> Linearisation:
        """The estimate's influence functions."""
        raise refusal("sandwich")

    @property
    def scale(self) -> Any:
        """What two estimators must share if their likelihoods are to be compared as they are."""
        return type(self)

    def comparable(self, sample: Sample, estimate: Estimate) -> Estimate:
        """The fit whose likelihood is on one scale with those of other classes."""
        return estimate

    def likelihood(self, sample: Sample) -> ModelLikelihood:
        """The function that is maximised, if there is one."""
        raise NotImplementedError

    def profile(self, sample: Sample, params: Array) -> Expansion:
        """The log-likelihood of the coefficients, with any baseline maximised out."""
        raise NotImplementedError
