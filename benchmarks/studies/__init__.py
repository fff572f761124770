"""Simulation studies. Each public function yields tables for the Validation page."""

import warnings

import joblib
import numpy as np
import pandas as pd
from scipy import special


def repeat(trial, count, *arguments):
    """The results of ``trial(rng, *arguments)`` for ``count`` fixed seeds."""
    jobs = (joblib.delayed(_quietly)(trial, i, arguments) for i in range(count))
    return joblib.Parallel(n_jobs=-1)(jobs)


def _quietly(trial, number, arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the studies count flagged fits themselves
        return trial(np.random.default_rng([1, number]), *arguments)


def model(kind, data, **options):
    return kind.from_formula(data.attrs["formula"], data, **options)


def censor(rng, event, follow_up, **covariates):
    """A frame of outcomes under uniform censoring."""
    limit = rng.uniform(0, follow_up, len(event))
    return pd.DataFrame({"time": np.minimum(event, limit), "status": event <= limit, **covariates})


def unless_cured(rng, predictor, times):
    return np.where(rng.random(len(times)) < special.expit(predictor), times, np.inf)


def with_error(value, error, digits=3):
    """A figure, and its simulation error in brackets to one or two significant digits."""
    first = -int(np.floor(np.log10(error))) if error > 0 else digits  # the place of its first digit
    digits = min(digits, max(first + 1, 0))
    places = first if error < 0.5 * 10**-digits else digits
    return f"{value:.{digits}f} ({error:.{places}f})"


def mean_and_error(values, digits=3):
    values = np.asarray(values, dtype=float)
    return with_error(values.mean(), values.std() / np.sqrt(len(values)), digits)


def statistic_and_error(statistic, values, digits=3):
    """Any statistic of the samples' results. Its error comes from resampling those results."""
    values, rng = np.asarray(values, dtype=float), np.random.default_rng(0)
    again = [statistic(rng.choice(values, len(values))) for _ in range(1000)]
    return with_error(statistic(values), np.std(again), digits)


def percent(flags):
    """How often something happened, with its simulation error in brackets."""
    rate = np.mean(flags)
    error = np.sqrt(rate * (1 - rate) / len(flags))
    return f"{rate:.1%} ({error:.{2 if 0 < error < 0.0005 else 1}%})"
