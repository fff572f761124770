"""A test of the whole model by cumulative martingale residuals, calibrated by refitting.

Events in intervals have no such residuals, and cannot be simulated, since the visits around an
interval are not recorded. They get `_interval_residuals`, and whole rows are resampled.
"""

import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from curemodels._errors import UnsupportedError, warn
from curemodels.diagnostics import result
from curemodels.diagnostics.residuals import cumulative_hazard, hazard_met
from curemodels.estimation.core import Array, Sample, quiet
from curemodels.estimation.core.numerics import weighted_quantiles
from curemodels.estimation.stepwise.visits.innermost import left_ends
from curemodels.formula.study import Study
from curemodels.inference.fit import Fit
from curemodels.inference.parallel import repeat
from curemodels.prediction.evaluate import curve_blocks
from curemodels.prediction.redraw import redraw


class Column(NamedTuple):
    """A design column in the user's units and row order."""

    term: str
    name: str
    values: Array


def _interval_residuals(fit: Fit, times: Array) -> Array:
    """Each row's chance of the event by each time given its interval, less that without it.

    The mean is zero whatever the visits, if they do not depend on the event. The sum is the step
    that Turnbull's algorithm would take from the fitted curve, and vanishes at his own.
    """
    sample = fit.rows
    left, found = left_ends(sample)[:, None], np.empty((len(sample), len(times)))
    for rows, curves in curve_blocks(fit, sample.covariates, len(times)):
        status, right = sample.status[rows, None], sample.time[rows, None]
        survival = curves.survival(times[None])
        high = np.where(left[rows] < 0, 1.0, curves.survival(np.maximum(left[rows], 0.0)))
        low = curves.survival(right) * (status > 0)
        is_sure = (status == 1) | (high <= low)
        given = np.where(is_sure, times < right, np.clip((survival - low) / (high - low), 0, 1))
        found[rows] = survival - given
    return found


@dataclass(frozen=True)
class _Residuals:
    """Sums of martingale residuals up to each time and each cut of each column."""

    fit: Fit
    subjects: Sample  # one row for each subject
    times: Array
    bins: list[Array]  # for each column, in the user's row order

    def _hazard(self, fit: Fit) -> Array:
        """The hazard that each row has met by each time."""
        sample, own = fit.rows, fit.rows.time[:, None]
        has_periods = fit.estimator.discrete or "zero" in self.fit.traits
        if has_periods or "smoother" in self.fit.traits:
            return hazard_met(fit, sample, np.minimum(own, self.times))
        hazard = np.empty((len(sample), len(self.times)))
        for rows, curves in curve_blocks(fit, sample.covariates, len(self.times)):
            # Times that all rows share are much quicker to look up.
            ends = (cumulative_hazard(curves, times) for times in (own[rows], self.times[None]))
            hazard[rows] = np.where(own[rows] <= self.times, *ends)
        return hazard

    def process(self, fit: Fit, owner: Array) -> list[Array]:
        """A (cut, time) array for each column, then a (1, time) array over all rows."""
        sample = fit.rows
        if self.subjects.has_intervals:
            residuals = _interval_residuals(fit, self.times).T * sample.weights
        else:
            own = sample.time[:, None]
            hazard = self._hazard(fit)
            residuals = (sample.event[:, None] * (own <= self.times) - hazard).T * sample.weights
        size = sample.weights.sum()
        total, found = residuals.sum(axis=1), []
        table = np.column_stack([sample.weights, residuals.T]).ravel()
        for bins in self.bins:
            width = len(residuals) + 1
            cells = (bins[owner, None] * width + np.arange(width)).ravel()
            by_bin = np.bincount(cells, table, (bins.max() + 1) * width).reshape(-1, width)
            sums = np.cumsum(by_bin, axis=0).T
            # Less each cut's share of the total, so that a misfit in time accuses no term.
            found.append(sums[1:].T - np.outer(sums[0] / size, total))
        return [part / np.sqrt(size) for part in (*found, total[None])]

    def __call__(self, rng: np.random.Generator) -> list[Array] | None:
        subjects, fit = self.subjects, self.fit
        if subjects.has_intervals:
            counts = np.bincount(rng.integers(len(subjects), size=len(subjects)))
            sample = replace(
                subjects.take(np.flatnonzero(counts)), weights=1.0 * counts[counts > 0]
            )
            owner, is_usable = sample.order, bool(sample.status.any())
        else:
            time, event = redraw(fit, subjects, rng)
            own = replace(
                subjects.covariates, x=copy.deepcopy(subjects.x), z=copy.deepcopy(subjects.z)
            )
            sample = Sample.sort(time, event, subjects.weights, own)  # which reorders x and z
            owner, is_usable = subjects.order[sample.order], bool(0 < event.mean() < 1)
        if not is_usable:
            return None
        # A p-value cannot tell a refit that is 0.003 standard errors from its maximum.
        settings = replace(fit.estimator.for_refits(fit.settings), foreseen=1e-5)
        estimate = fit.estimator.fit(sample, settings, fit.estimate)
        if estimate.problem:
            return None
        refit = fit.refitted(estimate, sample)
        return self.process(refit, owner)


def _one_row_each(sample: Sample) -> Sample:
    counts = np.rint(sample.weights).astype(int)
    if not np.allclose(counts, sample.weights) or counts.sum() > max(len(sample), 2_000_000):
        raise UnsupportedError(
            "fit_test simulates each subject, so weights must be whole numbers that sum to at "
            "most 2,000,000."
        )
    subjects = sample.take(np.repeat(np.arange(len(sample)), counts))
    return replace(subjects, weights=np.ones(len(subjects)))


def _columns(study: Study) -> list[Column]:
    columns = {}
    for design in study.recipe.designs("curves").values():
        matrix = design.matrix(study.data.columns, study.counts.rows)
        for term, name, values in zip(design.column_terms, design.columns, matrix, strict=True):
            columns[name] = Column(term, name, values)
    return [column for name, column in columns.items() if name != "Intercept"]


@quiet
def fit_test(fit: Fit, nrep: int, rng: Any, n_jobs: int | None) -> result.Finding:
    """Test each term, and take the most extreme of them for the whole."""
    fit.require("fit_test")
    columns, time_label = _columns(fit.study), fit.study.time_label
    sample = fit.rows
    result.warn_unless_converged(fit)
    if fit.groups is not None:
        warn("fit_test simulates independent subjects, so it ignores the clusters.")
    terms = [column.term for column in columns]
    # A nonparametric baseline fits the sum over all rows at every time, so that sum tests nothing.
    names = [*dict.fromkeys(terms), *([] if len(fit.estimate.nuisance) else ["(time)"])]
    fit.traits.plus({"nothing assumed": not names}).require("fit_test")
    weights = sample.unsort(sample.weights)
    cuts, bins = [], []
    for column in columns:
        quantiles = weighted_quantiles(column.values, weights, np.arange(1, 33) / 32)
        cuts.append(np.union1d(quantiles, column.values.min()))
        bins.append(np.searchsorted(cuts[-1][:-1], column.values))
    events = sample.take(sample.status > 0)
    times = weighted_quantiles(events.time, events.weights, np.arange(1, 20) / 20)
    times = np.union1d(times, sample.time[-1])
    light = replace(fit, study=fit.study.without_rows(), replicates=None, covariance=None)
    task = _Residuals(light, _one_row_each(sample), times, bins)

    observed = task.process(fit, sample.order)
    refits = repeat(task, nrep, rng, n_jobs, label="fit_test")
    simulated = [found for found in refits if found is not None]
    if sample.has_intervals:  # resamples vary about the data, as data would about a true model
        simulated = [[a - b for a, b in zip(one, observed, strict=True)] for one in simulated]
        observed = [part.round(6) for part in observed]  # all that a saturated fit leaves
    if len(simulated) < 2:
        raise UnsupportedError(
            "The model could not be refitted to data drawn from it. Simplify it."
        )
    if len(simulated) < 0.95 * nrep:
        warn(f"{nrep - len(simulated)} of {nrep} refits failed, so the p-values are doubtful.")
    owners = np.array([*terms, "(time)"])
    by_column = np.array([[np.abs(part).max() for part in one] for one in (observed, *simulated)])
    by_term = np.column_stack([by_column[:, owners == name].max(axis=1) for name in names])
    scores = np.nan_to_num((by_term - by_term.mean(axis=0)) / by_term.std(axis=0))
    pvalues = result.resampling_pvalue(by_term[0], by_term[1:])
    table = pd.DataFrame({"statistic": by_term[0], "pvalue": pvalues}, pd.Index(names, name="term"))
    table = table.iloc[np.lexsort([-scores[0], table["pvalue"]])]

    def paths(name: str) -> result.Process:
        j = int(np.where(owners == name, by_column[0], -1).argmax())
        every = np.array([one[j] for one in (observed, *simulated[: result.KEPT_PATHS])])
        cut, time = np.unravel_index(np.abs(every[0]).argmax(), every[0].shape)
        label = f"Cumulative {'interval' if sample.has_intervals else 'martingale'} residual"
        if every.shape[1] <= 2:
            return result.Process(times, every[0, cut], every[1:, cut], time_label, label)
        label += f"\nup to {time_label} = {times[time]:.4g}"
        along = every[:, :, time]
        return result.Process(cuts[j], along[0], along[1:], columns[j].name, label)

    overall, method = scores.max(axis=1), f"largest standardised supremum, {len(simulated)} refits"
    if failed := nrep - len(simulated):
        method += f" ({failed} more did not converge)"
    pvalue = float(result.resampling_pvalue(overall[0], overall[1:]))
    drawn = {name: paths(name) for name in table.index}
    return result.Finding(float(overall[0]), pvalue, "the model is right", method, table, drawn)
