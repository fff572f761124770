"""Predictions for rows of data, and the baseline, as labelled tables."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import warn
from curemodels.estimation.core import Array, Covariates
from curemodels.inference.draws import drawn_values
from curemodels.inference.fit import Fit
from curemodels.inference.intervals import critical_value
from curemodels.prediction import requests
from curemodels.prediction.evaluate import predict, predict_with_limits
from curemodels.prediction.quantities import Baseline
from curemodels.prediction.requests import Prediction, Request, check_times, request_for

Subjects = tuple[pd.Index, Array, Covariates]
_MOST_WORK = 5e8  # times by rows, for exact sandwich errors of a baseline: some ten seconds
_EXACT_ENDS = 64


def read_subjects(fit: Fit, data: Any, request: Request, given: Any = None) -> Subjects:
    """The index of ``data``, the positions of the rows that can be predicted, and their designs."""
    study = fit.study
    cure_alone = request.name == "cure" and request.quantity.given is None
    index, rows, covariates = study.read(
        data, study.cure_needs if cure_alone else request.quantity.needs
    )
    start: Any = request.quantity.given or 0.0
    if requests.is_by_row(given):
        start = study.given_by_row(given, data)
        times = start[rows]
        if (known := ~np.isnan(times)).any():
            check_times(times[known], "given", study)
            for doubt in requests.unseen_start(study, times[known].min()):
                warn(doubt)
        rows, covariates = rows[known], replace(covariates, given=times).take(known)
    if not cure_alone:  # without cure, the hazard before the given time cancels
        study.warn_of_assumed_pasts(data, 0.0 if fit.estimator.has_cure else start)
    return index, rows, covariates


def report_undefined(fit: Fit, values: Array, request: Request) -> Array:
    """Find the predictions that do not exist, and say why they do not."""
    unreached = request.quantity.is_time and not request.quantity.may_never_come
    absent = np.isnan(values) | (np.isposinf(values) & unreached)
    if absent.any():
        causes = [*fit.estimator.undefined, request.quantity.undefined]
        warn(f"{absent.sum()} of {absent.size} predictions are NaN: {'; or '.join(causes)}.")
    return absent


def predictions(
    fit: Fit, data: Any, which: str, times: Any, given: Any, q: Any, discount: float
) -> pd.Series | pd.DataFrame:
    """Predict for each row of ``data``."""
    request = request_for(which, times, given, q, fit.study, discount)
    index, rows, _ = subjects = read_subjects(fit, data, request, given)
    values = _values(request, subjects, fit)
    values[rows] = np.where(report_undefined(fit, values[rows], request), np.nan, values[rows])
    if request.columns is None:
        return pd.Series(values[:, 0], index, name=request.name)
    return pd.DataFrame(values, index, request.columns)


def with_intervals(
    fit: Fit,
    data: Any,
    which: str,
    times: Any,
    given: Any,
    q: Any,
    simultaneous: bool,
    discount: float,
) -> Prediction:
    """Predict, with standard errors and intervals."""
    request = request_for(which, times, given, q, fit.study, discount)
    subjects = read_subjects(fit, data, request, given)
    table = partial(_table, fit, request, subjects)
    return Prediction(
        table,
        partial(drawn_values, fit, partial(_values, request, subjects)),
        simultaneous,
        name=request.name,
    )


def _values(request: Request, subjects: Subjects, fit: Fit) -> Array:
    index, rows, covariates = subjects
    values = np.full((len(index), len(request.quantity.at)), np.nan)
    values[rows] = predict(fit, covariates, request.quantity)
    return values


def _table(
    fit: Fit, request: Request, subjects: Subjects, alpha: float, simultaneous: bool
) -> pd.DataFrame:
    index, rows, covariates = subjects
    found = predict_with_limits(fit, covariates, request.quantity, alpha, simultaneous)
    absent = report_undefined(fit, found[0], request)
    if (np.isnan(found[1:]) & ~absent).any():
        warn("Some intervals are NaN: the fit gives no error for those predictions.")
    found[:, absent] = np.nan
    table = np.full((4, len(index), found.shape[2]), np.nan)
    table[:, rows] = found
    return request.frame(index, table)


def baseline_table(fit: Fit, times: Any, alpha: float, simultaneous: bool) -> pd.DataFrame:
    """The baseline, where all covariates are zero."""
    zero, strata, tables = baseline_subject(fit), fit.study.recipe.strata, []
    for code in range(zero.size):
        at = _usual_times(fit, code) if times is None else check_times(times, "times", fit.study)
        one = zero.take([code])
        if fit.errors is None:
            tables.append(
                pd.DataFrame(
                    {"estimate": predict(fit, one, Baseline(at))[0]}, pd.Index(at, name="time")
                )
            )
            continue
        is_costly = fit.has_errors and fit.covariance is None and fit.errors != "bootstrap"
        if (
            is_costly
            and times is None
            and not simultaneous
            and len(at) * fit.study.counts.rows > _MOST_WORK
        ):
            table = _with_interpolated_errors(fit, one, at, alpha)
        else:
            table = predict_with_limits(fit, one, Baseline(at), alpha, simultaneous)[:, 0]
        tables.append(requests.baseline_frame(at, table))
    return pd.concat(tables, keys=strata.levels, names=["stratum"]) if strata else tables[0]


def _with_interpolated_errors(fit: Fit, subject: Covariates, times: Array, alpha: float) -> Array:
    """The baseline with errors that are exact near both ends, where they change fastest."""
    places = np.arange(len(times))
    from_end = np.append(np.arange(_EXACT_ENDS), np.geomspace(_EXACT_ENDS, len(times) / 2, 60))
    exact = np.intersect1d(places, np.append(from_end, places[-1] - from_end).astype(int))
    warn(
        f"Each of these {len(times):,} errors takes a pass over all rows, so only {len(exact)} are "
        "exact, and the others are interpolated. For exact errors, choose the times, as in "
        "baseline(times=[...])."
    )
    quantity = Baseline(times)
    value = predict(fit, subject, quantity)[0]
    se = predict_with_limits(fit, subject, Baseline(times[exact]), alpha)[1, 0]
    se = np.interp(places, exact, se)
    return np.array([value, *quantity.interval(fit.some_curves, value, se, critical_value(alpha))])


def baseline_subject(fit: Fit) -> Covariates:
    """The baseline's subject in each stratum, with a warning if it is too far out."""
    fit.require("baseline")
    zero = fit.study.at_zero()
    latest = predict(fit, zero, Baseline(_usual_times(fit, 0)[:-1][-1:]))
    if latest.size and not 1e-200 < abs(latest.item()) < 1e200:
        warn(f"The baseline is zero or infinite to rounding: {Baseline.undefined}.")
    if not (strata := fit.study.recipe.strata):
        return zero
    codes = np.arange(len(strata.levels or []))
    return replace(zero.take(0 * codes), stratum=codes)


def _usual_times(fit: Fit, stratum: int) -> Array:
    estimate = fit.estimate
    if len(estimate.nuisance):
        return (
            estimate.times
            if estimate.strata is None
            else estimate.times[estimate.strata == stratum]
        )
    return np.linspace(0, fit.study.time.last, 101)[1:]
