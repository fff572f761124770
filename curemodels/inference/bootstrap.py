"""The weighted bootstrap of Portier, El Ghouch and Van Keilegom (2017, section 6)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from curemodels._errors import check_choice, warn
from curemodels.estimation.core import Array, Estimate, Estimator, Sample, Settings
from curemodels.inference.parallel import repeat_in_groups
from curemodels.inference.random.clusters import Levels

Scheme = str | Callable[[np.random.Generator, int], Array]
_MOST_ROWS = 4000  # with more, refitting several at once saves nothing


@dataclass(frozen=True)
class Replicates:
    """The refits that succeeded, one per row, and a count of those that did not."""

    params: Array
    nuisance: Array
    failed: int
    scheme: str

    def estimates(self, original: Estimate) -> Iterator[Estimate]:
        """Each replicate as a full estimate."""
        for params, nuisance in zip(self.params, self.nuisance, strict=True):
            yield replace(original, params=params, nuisance=nuisance)

    def moved(self, mean: Array, covariance: Array) -> "Replicates":
        """The same pattern of coefficients, with this mean and, if there are enough, covariance."""
        if len(self.params) < 2:
            return self
        deviations = self.params - self.params.mean(axis=0)
        if len(deviations) > len(mean):
            # The polar factor is the nearest matrix to the deviations with orthonormal columns.
            left, _, right = np.linalg.svd(deviations, full_matrices=False)
            variances, axes = np.linalg.eigh(covariance)
            root = (axes * np.sqrt(np.maximum(variances, 0.0))) @ axes.T
            deviations = np.sqrt(len(deviations) - 1) * left @ right @ root
        return replace(self, params=mean + deviations)


def _multinomial(rng: np.random.Generator, counts: Array) -> Array:
    size = max(round(counts.sum()), 1)
    return rng.multinomial(size, counts / counts.sum()) * (counts.sum() / size)


def draw_counts(scheme: Scheme, rng: np.random.Generator, counts: Array) -> Array:
    """Random weights with mean and variance ``counts``, as for that many separate subjects."""
    if scheme == "bayesian":
        drawn = rng.standard_gamma(counts)
    elif scheme == "multinomial":
        drawn = _multinomial(rng, counts)
    elif scheme == "double":
        # Resampling twice doubles the variance, so the weights are drawn in towards their mean.
        drawn = counts + (_multinomial(rng, _multinomial(rng, counts)) - counts) / np.sqrt(2)
    else:
        assert callable(scheme)
        unit = np.asarray(scheme(rng, len(counts)), dtype=float)
        is_valid = unit.shape == counts.shape and np.isfinite(unit).all()
        if not (is_valid and unit.min() >= 0 and unit.any()):
            raise ValueError(
                "weights(rng, n) must return n finite numbers, none negative, not all zero."
            )
        drawn = np.maximum(counts + np.sqrt(counts) * (unit / unit.mean() - 1), 0.0)
    return drawn * (counts.sum() / drawn.sum())


@dataclass(frozen=True)
class _Refit:
    estimator: Estimator
    sample: Sample
    start: Estimate
    settings: Settings
    scheme: Scheme
    groups: Array | None
    levels: Levels | None = None

    def __call__(self, rngs: list[np.random.Generator]) -> list[tuple[Array, Array] | None]:
        drawn, found = np.array([self._weights(rng) for rng in rngs]), [None]
        if len(self.sample) <= _MOST_ROWS:
            found = self.estimator.refit_together(self.sample, drawn, self.start)
        each = zip(found, drawn, rngs, strict=True)
        estimates = (own or self._refit(weights, rng) for own, weights, rng in each)
        return [None if e.problem else (e.params, e.nuisance) for e in estimates]

    def _weights(self, rng: np.random.Generator) -> Array:
        weights = self.sample.weights
        if self.groups is None and self.sample.sampled:
            drawn = weights * draw_counts(self.scheme, rng, self.sample.counts)
        elif self.groups is None:
            drawn = draw_counts(self.scheme, rng, weights)
        else:
            clusters = np.ones(self.groups.max() + 1)
            drawn = weights * draw_counts(self.scheme, rng, clusters)[self.groups]
        return drawn

    def _refit(self, drawn: Array, rng: np.random.Generator) -> Estimate:
        estimator: Any = self.estimator
        if self.levels:
            estimator = self.levels.reweighted(drawn, self.settings, rng)
        elif count := len(self.settings.strengths):  # the shrunk terms' penalties come last
            others, own = estimator.penalties[:-count], estimator.penalties[-count:]
            estimator = replace(estimator, penalties=(*others, *(p.drawn(rng) for p in own)))
        found = estimator.refit(self.sample, drawn, self.settings, self.start)
        if self.levels and not found.problem:
            found = self.levels.with_own_variance(found, rng)
        return cast(Estimate, found)


def bootstrap(
    estimator: Estimator,
    sample: Sample,
    estimate: Estimate,
    settings: Settings,
    *,
    nrep: int,
    weights: Scheme = "bayesian",
    groups: Array | None = None,
    rng: Any = 0,
    n_jobs: int | None = 1,
    progress: bool | None = None,
    levels: Levels | None = None,
) -> Replicates:
    """Refit under random weights, starting from ``estimate``."""
    if callable(weights):
        _check_variance(weights)
    else:
        check_choice("weights", weights, ("bayesian", "multinomial", "double"))
    task = _Refit(
        estimator, sample, estimate, estimator.for_refits(settings), weights, groups, levels
    )
    together = 1 if len(sample) > _MOST_ROWS else estimator.together
    refits = repeat_in_groups(task, nrep, together, rng, n_jobs, progress, "bootstrap")
    done = [found for found in refits if found is not None]
    params = np.array([found[0] for found in done]).reshape(len(done), len(estimate.params))
    nuisance = np.array([found[1] for found in done]).reshape(len(done), len(estimate.nuisance))
    scheme = "custom" if callable(weights) else weights
    return Replicates(params, nuisance, nrep - len(done), scheme)


def _check_variance(scheme: Scheme) -> None:
    variance = draw_counts(scheme, np.random.default_rng(0), np.ones(5000)).var()
    if not 0.75 < variance < 1.33:
        warn(
            f"The bootstrap weights have variance {variance:.2g} times their squared mean, not 1, "
            f"so the errors are about {variance**0.5:.2g} times what they should be."
        )
