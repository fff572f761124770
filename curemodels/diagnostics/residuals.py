"""Residuals of any model (Han et al. 2021, section 5), in the order of the sorted sample."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from curemodels._errors import check_choice
from curemodels.diagnostics.proportional import schoenfeld
from curemodels.estimation.core import Array, Sample, quiet
from curemodels.estimation.core.curves import Curves
from curemodels.estimation.core.numerics import evenly_spread
from curemodels.inference.fit import Fit
from curemodels.prediction.evaluate import curve_blocks
from curemodels.prediction.quantiles import first_time_below

KINDS = ("martingale", "cox_snell", "deviance", "latency")


def at_own_times(
    fit: Fit, sample: Sample, times: Array, curve: Callable[[Curves, Array], Array]
) -> Array:
    """Evaluate each row's curve at its own row of ``times``."""
    values = np.empty(times.shape)
    # Rows with the same covariates may share one curve.
    points, which = fit.estimator.distinct(sample.covariates)
    which = np.arange(points.size)[which]
    order, counts = np.argsort(which), np.bincount(which)
    starts = np.cumsum(counts) - counts
    for block, curves in curve_blocks(fit, points, times.shape[1] * counts.max()):
        within = np.minimum(np.arange(counts[block].max()), counts[block, None] - 1)
        rows = order[starts[block, None] + within]
        values[rows] = curve(curves, times[rows].reshape(len(rows), -1)).reshape(*rows.shape, -1)
    return values


def _minus_log(curves: Curves, curve: Callable[[Array], Array], times: Array) -> Array:
    """Minus the log of a curve. Its last step down to zero counts as a hazard of one."""
    values = 0.0 - np.log(curve(times))
    if np.isinf(values).any():
        last = np.minimum(first_time_below(curves, np.zeros_like(curves.cure)), curves.grid[-1])
        before = np.append(-np.inf, curves.grid)[np.searchsorted(curves.grid, last)]
        ending = np.where(curve(last) > 0, -np.log(curve(last)), 1 - np.log(curve(before)))
        values = np.where(np.isinf(values), ending, values)
    return values


def cumulative_hazard(curves: Curves, times: Array) -> Array:
    """Everyone's cumulative hazard, kept finite."""
    return _minus_log(curves, curves.survival, times)


def _latency_hazard(curves: Curves, times: Array) -> Array:
    # Where no event is near, a kernel model has nobody uncured and nothing to accumulate.
    return np.where(curves.uncured == 0, 0.0, _minus_log(curves, curves.latency, times))


def period_starts(sample: Sample) -> Array:
    """For each row, the event time before its own, as a column."""
    return np.append([0.0, 0.0], sample.event_times)[sample.step, None] - (sample.step < 2)[:, None]


def within_period(gap: Array, share: Array | None = None) -> Array:
    """How much of a period's hazard an event in it has met: on average, or at that ``share``."""
    if share is not None:
        return np.asarray(-np.log1p(share * np.expm1(-gap)))
    return np.where(gap < 1e-8, gap / 2, 1 - np.nan_to_num(gap / np.expm1(gap)))


def hazard_met(
    fit: Fit, sample: Sample, times: Array, latency: bool = False, spread: bool = False
) -> Array:
    """The cumulative hazard that each row has met by its own row of ``times``."""
    curve = _latency_hazard if latency else cumulative_hazard
    hazard = at_own_times(fit, sample, times, curve)
    if fit.estimator.discrete:
        before, ends = at_own_times(fit, sample, period_starts(sample), curve), sample.event
    elif "zero" in fit.traits:  # the mass at time 0 is one period
        before, ends = 0 * hazard, sample.event & (sample.time == 0)
    else:
        return hazard
    left = at_own_times(fit, sample, times, lambda curves, t: curves.latency(t))
    gap = np.where(latency & (left == 0), np.inf, hazard - before)
    # The golden ratio spreads a period's events evenly, without any random numbers.
    share = evenly_spread(np.arange(1, len(sample) + 1)[:, None]) if spread else None
    ended = ends[:, None] & (times >= sample.time[:, None])
    return np.where(ended, before + within_period(gap, share), hazard)


@quiet
def posterior_uncured(fit: Fit, sample: Sample) -> Array:
    """Each row's chance of being uncured, given its outcome."""

    def share(curves: Curves, times: Array) -> Array:
        uncured = np.nan_to_num(curves.uncured * curves.latency(times))
        return np.where(uncured > 0, uncured / (uncured + curves.cure), 0.0)

    times, after_event = sample.time[:, None], np.ones(len(sample))
    so_far = at_own_times(fit, sample, times, share)[:, 0]
    if sample.background is not None:  # a death may be of another cause
        # The hazards at the end of an interval say little of an event within it.
        is_inexact = sample.has_intervals
        fit.traits.plus({"background": is_inexact}).require("posterior")
        excess = at_own_times(fit, sample, times, lambda curves, t: curves.hazard(t))[:, 0]
        after_event = (excess + sample.background * so_far) / (excess + sample.background)
    return np.where(sample.status > 0, after_event, so_far)


@quiet
def residuals(fit: Fit, sample: Sample, kind: str, spread: bool = False) -> Array:
    """One of `KINDS` for each row."""
    fit.require("latency residuals" if kind == "latency" else "residuals")
    population = fit.study.recipe.population
    times = np.column_stack([sample.time] if sample.entry is None else [sample.time, sample.entry])
    hazard = hazard_met(fit, sample, times, kind == "latency", spread)
    if population:
        hazard += population.cumulative(sample.population, times)
    expected = hazard[:, 0] - hazard[:, 1:].sum(axis=1)
    if kind in ("cox_snell", "latency"):
        return expected
    martingale = sample.event - expected
    if kind == "martingale":
        return martingale
    # A repaired additive hazard can be exactly zero at an early event.
    expected = np.where(sample.event & (expected <= 0), 0.5 / len(sample), expected)
    half = np.where(sample.event, expected - 1 - np.log(expected), expected)
    return np.sign(martingale) * np.sqrt(2 * np.maximum(half, 0.0))


def by_row(fit: Fit, values: Array, name: str) -> pd.Series:
    """Values of the sorted rows, under the user's labels."""
    return pd.Series(fit.rows.unsort(values), fit.study.data.index, name=name)


def residual_table(fit: Fit, kind: str = "martingale") -> pd.Series | pd.DataFrame:
    """Residuals of the rows used."""
    check_choice("kind", kind, (*KINDS, "schoenfeld"))
    if kind == "schoenfeld":
        return schoenfeld(fit)
    return by_row(fit, residuals(fit, fit.rows, kind), kind)
