"""Turnbull's (1976) curve, which is the standard model without terms, and what follows from it."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from curemodels._errors import warn
from curemodels.estimation.core import Covariates, Sample, Settings, plateau, quiet, thin
from curemodels.estimation.core.kaplan_meier import KaplanMeier, kaplan_meier
from curemodels.estimation.core.links import Certain
from curemodels.estimation.core.numerics import evenly_spread
from curemodels.estimation.stepwise.standard import Standard
from curemodels.estimation.stepwise.visits.innermost import innermost, left_ends

_MOST_ERRORS = 300  # each takes a solve, so those of further steps are interpolated
_MOST_EXACT = 200  # each exact time is a step, and thousands would take minutes
_MOST_PARTS = 50  # into which a row that counts many subjects is split
_CLEAR_FALL = 2.5  # standard errors


def _outcomes(sample: Sample) -> Sample:
    """The bare outcomes. Many exact times are widened to narrow intervals on one grid."""
    time, status, lower = sample.time, sample.status, np.maximum(left_ends(sample), 0.0)
    if len(sample.event_times) > _MOST_EXACT:
        grid = thin(sample.event_times, _MOST_EXACT)
        is_widened = sample.event & (time > grid[0]) & (time <= grid[-1])
        cell = np.searchsorted(grid, time).clip(1, len(grid) - 1)
        ends = (grid[cell], 2, grid[cell - 1]), (time, status, lower)
        time, status, lower = (np.where(is_widened, *pair) for pair in zip(*ends, strict=True))
    none = Covariates.none(len(sample))
    return Sample.sort(time, status, sample.weights, none, lower=lower, sampled=sample.sampled)


@quiet
def turnbull(sample: Sample) -> KaplanMeier:
    """The curve at the right ends of the intervals in which it falls. It ignores late entry.

    With known times it is Kaplan-Meier's, and on a common grid its errors are Greenwood's.
    """
    if not sample.has_intervals:
        return kaplan_meier(sample)
    return sample.cached("turnbull", lambda: _fit_to_intervals(sample))


def _fit_to_intervals(sample: Sample) -> KaplanMeier:
    rows = _outcomes(sample)
    left, right, _ = innermost(rows)
    if len(right) == 1 and left_ends(rows).max() < right[0]:  # nothing is left to estimate
        return KaplanMeier(right, np.zeros(1), np.zeros(1), left)
    model = Standard(Certain(), zero_tail=False)
    estimate = model.fit(rows, Settings("newton", 500))
    if estimate.problem:
        warn(f"Turnbull's curve did not converge ({estimate.problem}), so it may be inexact.")
    levels = estimate.nuisance
    falls = np.flatnonzero(np.diff(np.exp(-levels), prepend=1.0) < -1e-10)
    se, finite = np.zeros(len(levels)), falls[np.isfinite(levels[falls])]
    if len(finite):
        linear, some = model.linearise(rows, estimate), thin(finite, _MOST_ERRORS)
        spread = linear.scores.T @ (sparse.diags(rows.squares) @ linear.scores)
        solved = (linear.solve(1.0 * (np.arange(spread.shape[0]) == step)) for step in some)
        se[finite] = np.sqrt(np.interp(finite, some, [v @ (spread @ v) for v in solved]))
    survival = np.exp(-levels[falls])
    return KaplanMeier(right[falls], survival, survival * se[falls], left[falls])


@quiet
def shown_steps(sample: Sample, only_clear: bool = False) -> int:
    """How many of the curve's steps show events, and not just a lack of visits.

    One interval that outlasts all censoring takes the curve to zero, wherever it starts. So a last
    fall to zero counts only if an event must lie in it. ``only_clear`` asks the same of every late
    step, if the curve is flat within its noise for the last third of follow-up.
    """
    _, survival, se, _ = curve = turnbull(sample)
    needed = np.searchsorted(curve.times, left_ends(sample)[sample.status > 0].max(), "right") + 1
    count = len(survival) - (survival[-1] == 0)
    if only_clear:
        noise = _CLEAR_FALL * se / np.sqrt(survival * (1 - survival))  # on the arcsine scale
        angle = 2 * np.arcsin(np.sqrt(survival))
        clear = np.count_nonzero(angle[:count] > np.min((angle + noise)[:count], initial=np.inf))
        end = sample.time[sample.status == 0].max(initial=0.0)
        if curve.times[min(max(clear, needed - 1), len(survival) - 1)] < 2 / 3 * end:
            count = min(count, clear + 1)
    return int(min(max(count, needed), len(survival)))


def as_periods(sample: Sample, only_clear: bool = False) -> Sample:
    """Right-censored rows that follow Turnbull's curve, for checks that need a time for each event.

    Events are dealt evenly to the steps within their intervals, so on a common grid each gets its
    right end. Those dealt to a step that is not among the `shown_steps` are censored before it.
    """
    if not sample.has_intervals:
        return sample
    curve, shown = turnbull(sample), shown_steps(sample, only_clear)
    assert curve.opens is not None
    order = np.lexsort([left_ends(sample), sample.time])
    parts = np.where(sample.status == 2, np.clip(sample.counts, 1, _MOST_PARTS), 1).astype(int)
    bare = replace(sample, covariates=Covariates.none(len(sample), population=sample.population))
    rows = replace(bare, weights=sample.weights / parts).take(np.repeat(order, parts[order]))
    inexact, left = rows.status == 2, left_ends(rows)
    if rows.entry is not None:
        left = np.maximum(left, rows.entry)
    high, low = curve(left[inexact]), curve(rows.time[inexact])
    share = evenly_spread(np.arange(len(high)), 0.5)
    step = np.searchsorted(-curve.survival, share * (high - low) - high)
    step = step.clip(max=len(curve.times) - 1)
    time, status = rows.time.copy(), rows.status.copy()
    dealt = np.where(step < shown, curve.times[step], curve.opens[step])
    time[inexact] = np.where(high > low, np.maximum(dealt, left[inexact]), time[inexact])
    status[inexact] = (step < shown) | (high == low)
    others = {"entry": rows.entry, "background": rows.background, "sampled": rows.sampled}
    return Sample.sort(time, status, rows.weights, rows.covariates, **others)


def missing_plateau(sample: Sample, population: plateau.Mortality | None = None) -> str | None:
    """Why follow-up shows no plateau, or None, whether or not the events lie in intervals."""
    name = "Turnbull" if sample.has_intervals else "Kaplan-Meier"
    return plateau.missing_plateau(as_periods(sample, only_clear=True), population, name)
