"""Predictions averaged over a population under each of some scenarios, and their contrasts."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse, special

from curemodels._errors import warn_of
from curemodels.estimation.core import Array, Covariates, chunks, quiet
from curemodels.estimation.core.curves import Curves
from curemodels.estimation.core.numerics import BLOCK_CELLS
from curemodels.inference import intervals
from curemodels.inference.delta import scaled_columns
from curemodels.inference.draws import drawn_values
from curemodels.inference.fit import Fit
from curemodels.prediction.decisions.scenarios import Shifted
from curemodels.prediction.evaluate import bounds_of, curve_blocks, predict, width_of
from curemodels.prediction.quantities import Quantity

MOST_EXACT_SUBJECTS = 5000  # with more, and many levels, errors come from merged subjects


@dataclass(frozen=True)
class Averages:
    """Each scenario's average, and then each later one's contrast with the first.

    Values have shape (averages and contrasts, columns).
    """

    quantity: Quantity
    scenarios: Sequence[Covariates]  # the distinct subjects of each
    shares: Sequence[Array] = ()  # of those subjects
    is_ratio: bool = False

    @classmethod
    def of(
        cls,
        quantity: Quantity,
        scenarios: Sequence[Covariates],
        weights: Array,
        is_ratio: bool = False,
    ) -> "Averages":
        """Over the same weighted subjects in each scenario."""
        own = [scenarios.base] if isinstance(scenarios, Shifted) else scenarios
        merged = [quantity.read_from(covariates).distinct() for covariates in own]
        points: Sequence[Covariates] = [each for each, _ in merged]
        shares = [np.bincount(which, weights) / weights.sum() for _, which in merged]
        doubts = map(quantity.table_doubts, points, shares)
        warn_of(dict.fromkeys(d for each in doubts for d in each))
        if isinstance(scenarios, Shifted):  # who is alike under one level is so under all
            points, shares = replace(scenarios, base=points[0]), shares * len(scenarios)
        return cls(quantity.for_many(len(shares[0])), points, shares, is_ratio)

    @property
    def populations(self) -> Iterator[tuple[Covariates, Array]]:
        """Each scenario's subjects, and their shares."""
        return zip(self.scenarios, self.shares, strict=True)

    def levels(self, fit: Fit) -> list[tuple[Array, list[Array]]]:
        """Each scenario's average, and its slopes in the means of the quantity's parts."""
        parts = self.quantity.parts()
        return [
            self.quantity.combine(np.array([share @ predict(fit, points, p) for p in parts]))
            for points, share in self.populations
        ]

    def _with_contrasts(self, levels: list[tuple[Array, list[Array]]]) -> Array:
        values = np.array([value for value, _ in levels])
        contrasts = values[1:] / values[0] if self.is_ratio else values[1:] - values[0]
        return np.vstack([values, contrasts])

    @quiet
    def values(self, fit: Fit) -> Array:
        """The averages and contrasts."""
        return self._with_contrasts(self.levels(fit))

    @quiet
    def draws(self, fit: Fit, count: int, rng: Any) -> Array:
        """The values of drawn fits, as rows."""
        rough = replace(self, quantity=self.quantity.for_many(sys.maxsize))
        if rough.quantity.is_rough == self.quantity.is_rough or fit.errors == "bootstrap":
            return drawn_values(fit, self.values, count, rng)
        # A coarser rule errs by nearly the same factor in every draw as at the estimate.
        factors = np.nan_to_num(self.values(fit) / rough.values(fit), nan=1.0, posinf=1.0)

        def values(drawn: Fit) -> Array:
            levels = zip(rough.levels(drawn), factors, strict=False)
            return self._with_contrasts([(value * f, slopes) for (value, slopes), f in levels])

        return drawn_values(fit, values, count, rng)

    @quiet
    def with_errors(self, fit: Fit) -> tuple[Array, Array]:
        """The values, and their errors or, along a first axis, their replicates."""
        fit.check_errors()
        levels = self.levels(fit)
        value = self._with_contrasts(levels)
        if fit.estimate.problem:
            return value, np.full_like(value, np.nan)
        if fit.errors == "bootstrap":
            return value, np.array([self.values(one) for one in fit.each_replicate()])
        totals = self._changes(fit, levels, value)
        if sparse.issparse(totals[0]):  # many small calls would cost more than their sums
            size = BLOCK_CELLS / (value.shape[1] * (1 + max(total.nnz for total in totals)))
            totals = [sparse.hstack(totals[part], "csc") for part in chunks(len(totals), size)]
        variance = np.hstack([fit.closed_form.total_variance(total) for total in totals])
        return value, np.sqrt(np.maximum(variance.reshape(value.shape), 0.0))

    @quiet
    def contrast_changes(self, fit: Fit) -> tuple[Array, list[Any]]:
        """The differences or log ratios, and each one's replicates or first-order change."""
        count, levels = len(self.shares), self.levels(fit)
        value = self._with_contrasts(levels)
        on_scale = intervals.SCALES["log" if self.is_ratio else "linear"]
        if fit.errors == "bootstrap":
            drawn = np.array([self.values(one)[count:] for one in fit.each_replicate()])
            changes = list(np.swapaxes(on_scale.forward(drawn), 0, 1))
        else:
            totals = self._changes(fit, levels, value)[count:]
            changes = list(map(scaled_columns, totals, on_scale.slope(value[count:])))
        return on_scale.forward(value[count:]), changes

    def _for_errors(self, fit: Fit) -> "Averages":
        """Where many levels shift many subjects, those who are alike are merged, once for all."""
        scenarios, share = self.scenarios, self.shares[0]
        if not isinstance(scenarios, Shifted) or len(share) <= MOST_EXACT_SUBJECTS:
            return self
        base = scenarios.base
        if not (fit.some_curves.has_predictors and _is_plain(base) and base.zero is None):
            return self
        base, share = _fewer(fit, base, share)
        fewer = replace(scenarios, base=base)
        return replace(self, scenarios=fewer, shares=[share] * len(fewer))

    def _changes(
        self, fit: Fit, levels: list[tuple[Array, list[Array]]], value: Array
    ) -> list[Any]:
        """Each value's first-order change, as the fit's `ClosedForm` writes a total."""
        totals = []
        for population, (_, slopes) in zip(self._for_errors(fit).populations, levels, strict=True):
            parts = (_total(fit, part, *population) for part in self.quantity.parts())
            totals.append(sum(map(scaled_columns, parts, slopes)))
        for j, ratio in enumerate(value[len(levels) :], 1):
            if self.is_ratio:
                totals.append(
                    scaled_columns(totals[j] - scaled_columns(totals[0], ratio), 1 / value[0])
                )
            else:
                totals.append(totals[j] - totals[0])
        return totals

    def bounds(self, fit: Fit) -> Array:
        """The least and greatest possible values, along a first axis."""
        each = (
            share[:, None] * bounds_of(fit, points, self.quantity)
            for points, share in self.populations
        )
        low, high = np.swapaxes([np.nansum(terms, axis=1) for terms in each], 0, 1)
        most = np.full_like(high[1:], np.inf) if self.is_ratio else high[1:]
        least = np.broadcast_to(0.0 if self.is_ratio else -high[0], most.shape)
        return np.array([np.vstack([low, least]), np.vstack([high, most])])

    def contrast_scale(self, curves: Curves) -> str:
        """The scale on which contrasts are tested."""
        if self.is_ratio:
            return "log"
        return "linear" if self.quantity.scale(curves) == "log" else "difference"

    @quiet
    def table(self, curves: Curves, value: Array, errors: Array, alpha: float) -> Array:
        """The values, errors, lower and upper limits. ``curves`` shows the model's kind."""
        if errors.ndim > value.ndim:
            limits = intervals.from_replicates(value, errors, alpha, "percentile")
            return np.array([value, intervals.spread(errors), *limits])
        count, z = (len(value) + 1) // 2, intervals.critical_value(alpha)
        levels = self.quantity.interval(curves, value[:count], errors[:count], z)[1:]
        contrasts = intervals.wald(value[count:], errors[count:], z, self.contrast_scale(curves))
        both = np.concatenate([levels, contrasts], axis=1)
        return np.array([value, errors, *np.where(np.isnan(errors), np.nan, both)])

    @quiet
    def pvalues(self, curves: Curves, value: Array, errors: Array) -> Array:
        """For each contrast, a normal test of no effect, on the scale of its interval."""
        scale, count = intervals.SCALES[self.contrast_scale(curves)], len(self.shares)
        if errors.ndim > value.ndim:
            se = intervals.spread(scale.forward(errors[:, count:]))
        else:
            se = errors[count:] * scale.slope(value[count:])
        distance = np.abs(scale.forward(value[count:]))
        return np.asarray(2 * special.ndtr(-np.where(distance == 0, 0 * se, distance / se)))


def _is_plain(points: Covariates) -> bool:
    others = points.paths, points.population, points.shape, points.given, points.unseen
    return all(other is None for other in others)


def _fewer(fit: Fit, points: Covariates, share: Array) -> tuple[Covariates, Array]:
    """Subjects whose predictors agree within 0.1, merged at their mean covariates."""
    if not _is_plain(points):
        points, share = points.representatives(share, 20_000 if points.population is None else 5000)
        return points, share / share.sum()
    predictors = np.array(
        [b.predictor(fit.estimate.params) for b in (points.incidence, points.latency)]
    )
    merged, which = Covariates(np.round(predictors / 0.1), points.z[:0], points.stratum).distinct()
    weights = np.bincount(which, share)
    means = sparse.csr_array((share / weights[which], (which, np.arange(len(which)))))
    arrays = {name: values @ means.T for name, values in points.arrays().items()}
    return replace(Covariates(**arrays), stratum=merged.stratum), weights


def _total(fit: Fit, quantity: Quantity, points: Covariates, share: Array) -> Any:
    total: Any = 0
    if quantity.is_rough and fit.some_curves.has_predictors:  # an error needs fewer subjects
        points, share = _fewer(fit, points, share)
    elif most := fit.some_curves.budget.gradient_subjects:
        points, share = points.representatives(share, most)
        share = share / share.sum()
    for rows, curves in curve_blocks(fit, points, 4 * width_of(fit, points, quantity)):
        own = quantity.of(points, rows)
        forms = own.forms(curves, own.value(curves))
        total += fit.closed_form.total(curves, forms, share[rows])
    return total
