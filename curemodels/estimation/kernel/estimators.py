"""Beran's estimator as a cure model, and the kernel mixture of Patilea and Van Keilegom.

Both take the chance of cure c(z) to be the plateau of Beran's curve at z. The mixture then fits a
chance p(x'g) of being uncured, by maximising the weighted sum over rows of

    (1 - c(z)) log p(x'g) + c(z) log(1 - p(x'g)).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from curemodels._errors import CureDataError
from curemodels._progress import watch
from curemodels.estimation.core import Array, Covariates, Sample
from curemodels.estimation.core.covariance import Linearisation
from curemodels.estimation.core.curves import Budget
from curemodels.estimation.core.estimator import Estimate, Estimator, Search, Settings
from curemodels.estimation.core.information import Factorisation
from curemodels.estimation.core.links import Link
from curemodels.estimation.core.newton import maximise
from curemodels.estimation.core.numerics import chunks, is_after
from curemodels.estimation.core.regressions import FractionalBinomial, incidence_start
from curemodels.estimation.kernel.bandwidth import Bandwidths, cross_validate
from curemodels.estimation.kernel.beran import KERNELS, Beran, KernelCurves, Points
from curemodels.estimation.kernel.binned import MOST_EXACT_PAIRS, Binned
from curemodels.estimation.kernel.correction import Correction, Undersmoothing, jackknife_plateau
from curemodels.estimation.kernel.errors import KernelErrors

_MOST_PAIRS = 2_500_000_000  # for a regression on plateaus that no grid gives
_MOST_SMOOTHED_PAIRS = 20_000_000_000  # for a prediction: a few minutes of smoothing
# Cross-validation leaves a bias about as large as the error. Half the bandwidth has a quarter of
# that bias, and an error larger by the square root of two.
_NARROWER = 0.5


@dataclass(frozen=True)
class Nonparametric(Estimator):
    """Beran's curves over the latency design, whose ``exact`` columns are matched."""

    kernel: str
    bandwidth: tuple[float, ...] | None  # None to cross-validate
    exact: tuple[bool, ...]

    undefined = ("the covariates lie outside the data, with no neighbours to smooth over",)

    def distinct(self, covariates: Covariates, width: int = 1) -> tuple[Covariates, Any]:
        return covariates.distinct()

    def covariance(self, sample: Sample, estimate: Estimate) -> None:
        return None

    def influence_errors(self, sample: Sample, estimate: Estimate, units: Any) -> KernelErrors:
        return KernelErrors(self, sample, estimate, units)

    def correction(
        self, sample: Sample, estimate: Estimate, units: Any
    ) -> Correction | Undersmoothing | None:
        """How limits allow for the bias of smoothing. A bandwidth that was given stands."""
        is_chosen = self.bandwidth is None and len(estimate.bandwidth)
        return Undersmoothing(_NARROWER * estimate.bandwidth) if is_chosen else None

    def points(self, estimate: Estimate, z: Array, sample: Sample) -> Points:
        """Where subjects lie in the space that is smoothed over. ``z`` has shape (columns, n)."""
        return self._places(estimate, z)

    def _smoothed(self, sample: Sample, params: Array, start: Estimate | None) -> Estimate:
        """An estimate with its bandwidth, which a refit takes over from its start."""
        estimate = Estimate(params, sample.event_times, sample.weights)
        if start is not None and len(start.bandwidth):
            return replace(estimate, bandwidth=start.bandwidth)
        if self.bandwidth is not None:
            return replace(estimate, bandwidth=np.array(self.bandwidth, dtype=float))
        points = self.points(estimate, sample.z, sample)
        found = cross_validate(points, sample, KERNELS[self.kernel])
        return replace(estimate, bandwidth=self._choose(found))

    def _choose(self, found: Bandwidths) -> Array:
        return found.best

    def fit(self, sample: Sample, settings: Settings, start: Estimate | None = None) -> Estimate:
        return self._smoothed(sample, np.empty(0), start)

    def refit(
        self, sample: Sample, weights: Array, settings: Settings, start: Estimate
    ) -> Estimate:
        return self.fit(sample.reweighted(weights), settings, start)

    def blocks(self, estimate: Estimate, covariates: Covariates, width: int) -> Iterator[Any]:
        if covariates.size * (rows := len(estimate.nuisance)) > _MOST_SMOOTHED_PAIRS:
            raise CureDataError(
                f"Smoothing {rows:,} rows at each of {covariates.size:,} points is too large a "
                f"task: their product may be {_MOST_SMOOTHED_PAIRS:,}. Predict at fewer points, "
                "round the continuous covariates, or use CoxMixtureCure."
            )
        return self._places(estimate, covariates.z).blocks(rows, width)

    def _places(self, estimate: Estimate, z: Array) -> Points:
        """`points` on any scale, which is enough to tell who is near whom."""
        return Points.of(z, np.array(self.exact, dtype=bool))

    def beran(
        self, estimate: Estimate, z: Array, sample: Sample | None, of_censoring: bool = False
    ) -> Beran:
        """The smoother at some subjects: of the events, or of the censoring times."""
        assert sample is not None
        params, data = sample.scratch.get("points", (None, None))
        if params is not estimate.params:  # the rows' own points serve every block
            data = self.points(estimate, sample.z, sample)
            sample.scratch["points"] = estimate.params, data
        here = self.points(estimate, z, sample)
        bandwidth = estimate.bandwidth[-len(here.smooth) :]
        if of_censoring:  # in a tie the events stand first, so they are not at risk of censoring
            sample = replace(sample, status=(sample.status == 0).astype(np.int8))
        return Beran(here, data, sample, estimate.nuisance, KERNELS[self.kernel], bandwidth)

    def curves(
        self, estimate: Estimate, covariates: Covariates, sample: Sample | None
    ) -> KernelCurves:
        smoother = partial(self.beran, estimate, covariates.z, sample)
        return KernelCurves(smoother, estimate.times, len(estimate.nuisance))


@dataclass
class KernelMixtureCurves(KernelCurves):
    """A parametric chance of cure; the uncured take what Beran's curve has above it."""

    link: Link
    x: Array
    predictor: Array

    scale = "logit"

    @property
    def cure(self) -> Array:
        return self.link.complement(self.predictor)

    @property
    def uncured(self) -> Array:
        return self.link.mean(self.predictor)

    def latency(self, times: Array) -> Array:
        return super().latency(times) * ~is_after(times, self.grid[-1])

    def survival(self, times: Array) -> Array:
        return super(KernelCurves, self).survival(times)

    @property
    def budget(self) -> Budget:
        return super().budget._replace(cure_subjects=None)

    def sizes(self) -> None:
        return None  # cure comes from the regression

    def cure_slope(self) -> Array:
        return -self.uncured * self.link.logs(self.predictor)[0].slope * self.x.T


def _has_many_pairs(sample: Sample) -> bool:
    """Whether exact smoothing is slow: it costs the rows times the distinct covariate values."""
    if len(sample) ** 2 <= MOST_EXACT_PAIRS:
        return False
    return len(sample) * Covariates(sample.x[:0], sample.z).distinct()[0].size > MOST_EXACT_PAIRS


@dataclass(frozen=True)
class KernelMixture(Nonparametric):
    """A binary regression on Beran's chance of being uncured at each row.

    A cross-validated estimate holds the regression's bandwidths, and then those of the curves.
    """

    link: Link

    def _choose(self, found: Bandwidths) -> Array:
        # A wide kernel flattens the chance of cure, and would shrink the slopes towards zero.
        # The regression averages away the noise of a narrow one; a single curve cannot.
        return np.append(np.minimum(found.best, found.usual), found.cautious)

    def grid(self, sample: Sample, estimate: Estimate) -> Binned | None:
        """The grid that gives the regression's plateaus, unless they are all exact."""

        def make() -> Binned | None:
            if self.exact.count(False) != 1 or not _has_many_pairs(sample):
                return None
            points = self.points(estimate, sample.z, sample)
            found = Binned(sample, points, KERNELS[self.kernel], estimate.bandwidth[0])
            return found if found.is_useful else None

        return sample.cached(f"grid {estimate.bandwidth[:1]}", make)

    def refit(
        self, sample: Sample, weights: Array, settings: Settings, start: Estimate
    ) -> Estimate:
        self.grid(sample, start)
        rows = sample.reweighted(weights)
        rows.scratch.update(sample.scratch)
        return self.fit(rows, settings, start)

    def blocks(self, estimate: Estimate, covariates: Covariates, width: int) -> Iterator[Any]:
        if width:
            return super().blocks(estimate, covariates, width)
        return chunks(covariates.size, 100_000)  # cure alone needs no smoothing

    def distinct(self, covariates: Covariates, width: int = 1) -> tuple[Covariates, Any]:
        return covariates.distinct() if width else (covariates, slice(None))  # cure alone is cheap

    def _exact_smoothers(
        self, sample: Sample, estimate: Estimate
    ) -> tuple[Any, Any, Array, Iterator[tuple[Array, Beran]]]:
        """Exact smoothing for the rows that no grid serves.

        Returns those rows; the rows near them; which distinct point each of the former is; and
        blocks of those points, each with its smoother.
        """
        grid = self.grid(sample, estimate)
        chosen: Any = grid.is_isolated if grid else slice(None)
        near: Any = grid.is_near_isolated if grid else slice(None)
        points, which = Covariates(sample.x[:0], sample.z).take(chosen).distinct()
        rows = sample.take(near) if grid else sample
        if (pairs := len(rows) * points.size) > _MOST_PAIRS:
            remedy = (
                "Smooth over one continuous covariate"
                if self.exact.count(False) > 1
                else "Few rows have many neighbours, so widen the bandwidth or merge factor levels"
            )
            raise CureDataError(
                f"This fit is too large for KernelMixtureCure: it has {pairs:,} rows times "
                f"distinct covariate values, and the limit is {_MOST_PAIRS:,}. {remedy}; or "
                "round the covariates, or use CoxMixtureCure."
            )
        bandwidth = estimate.bandwidth[: self.exact.count(False)]  # the regression's
        estimate = replace(estimate, nuisance=rows.weights, bandwidth=bandwidth)
        blocks = watch(self.blocks(estimate, points, 1) if points.size else [], "blocks of rows")
        smoothers = ((block, self.beran(estimate, points.z[:, block], rows)) for block in blocks)
        return chosen, near, which, smoothers

    def _regression(self, sample: Sample, estimate: Estimate) -> FractionalBinomial:
        chosen, _, which, blocks = self._exact_smoothers(sample, estimate)
        grid, exact = self.grid(sample, estimate), np.empty(len(which))
        cure = grid.plateau(sample.weights) if grid else np.empty(len(sample))
        for rows, beran in blocks:
            exact[rows] = np.nan_to_num(beran.plateau[:, 0])  # NaN only where a row has no weight
        cure[chosen] = exact[which]
        return FractionalBinomial(sample.x, 1 - cure, sample.weights, self.link)

    def fit(self, sample: Sample, settings: Settings, start: Estimate | None = None) -> Estimate:
        estimate = self._smoothed(sample, np.empty(0), start)
        params = incidence_start(sample, self.link, 0.5) if start is None else start.params
        best = maximise(self._regression(sample, estimate), params, settings.maxiter, settings.tol)
        search = Search(best.iterations, best.problem, best.direction)
        return replace(estimate, params=best.point, search=search)

    def curves(
        self, estimate: Estimate, covariates: Covariates, sample: Sample | None
    ) -> KernelMixtureCurves:
        beran = super().curves(estimate, covariates, sample)
        predictor = covariates.incidence.predictor(estimate.params)[:, None]
        incidence = self.link, covariates.x, predictor
        return KernelMixtureCurves(beran.smoother, beran.grid, beran.rows, *incidence)

    def linearise(self, sample: Sample, estimate: Estimate) -> Linearisation:
        def derivative(beran: Beran) -> Array:
            return beran.influence(np.full((1, 1), np.inf), np.ones((1, 1)))

        return self._linearised(sample, estimate, derivative)

    def _linearised(
        self, sample: Sample, estimate: Estimate, on_plateau: Callable[[Beran], Array]
    ) -> Linearisation:
        """``on_plateau`` gives each row's influence on a block's plateaus, as (points, n)."""
        regression = self._regression(sample, estimate)
        p, q = self.link.logs(sample.incidence.predictor(estimate.params))
        scores = sample.x * (regression.yes * p.slope + regression.no * q.slope) / sample.weights
        # A row also acts through the smoothed chance of cure at each of its neighbours.
        chosen, near, which, blocks = self._exact_smoothers(sample, estimate)
        on_rows = sample.x * sample.weights * (q.slope - p.slope)
        on_cure = np.array([np.bincount(which, x[chosen]) for x in on_rows])
        for rows, beran in blocks:
            scores[:, near] += on_cure[:, rows] @ on_plateau(beran)
        if grid := self.grid(sample, estimate):
            scores += grid.influence(sample.weights, on_rows * ~grid.is_isolated)
        solve = Factorisation(regression.expand(estimate.params)).solve
        return Linearisation(len(scores), scores.T, solve, solve)

    def _local_means(self, sample: Sample, estimate: Estimate, values: Array) -> Array:
        """``values``, of shape (n, columns), smoothed as the regression's plateaus are."""
        chosen, near, which, blocks = self._exact_smoothers(sample, estimate)
        grid, exact = self.grid(sample, estimate), np.empty((len(which), values.shape[1]))
        means = grid.mean(sample.weights, values) if grid else np.empty_like(values)
        nearby = values[near]
        for rows, beran in blocks:
            exact[rows] = beran.weights @ nearby[beran.rows] / beran.weights.sum(axis=1)[:, None]
        means[chosen] = exact[which]
        return means

    def correction(self, sample: Sample, estimate: Estimate, units: Any) -> Correction | None:
        """The coefficients less their bias, with errors; None if nothing is smoothed.

        The module `correction` has the equations. ``units`` sums rows into subjects or clusters.
        """
        if all(self.exact) or estimate.problem:
            return None
        params, identity = estimate.params, np.eye(len(estimate.params))
        predictor = sample.incidence.predictor(params)
        uncured = self.link.mean(predictor)
        slopes = sample.x * (uncured * self.link.logs(predictor)[0].slope)
        smoothed = self._local_means(sample, estimate, np.vstack([uncured, slopes]).T)
        chances = np.clip(smoothed[:, 0], 0.0, 1.0)
        regression = FractionalBinomial(sample.x, chances, sample.weights, self.link)
        again = maximise(regression, params, 100, 1e-14)
        if again.problem:
            return None
        p, q = self.link.logs(sample.incidence.predictor(again.point))
        on_score = (sample.x * sample.weights * (p.slope - q.slope)) @ smoothed[:, 1:]
        jacobian = Factorisation(regression.expand(again.point)).solve(on_score)
        jackknife = self._linearised(sample, estimate, jackknife_plateau).influence(identity)
        changes = units @ jackknife @ (2 * identity - jacobian).T
        return Correction(2 * params - again.point, changes.T @ changes)
