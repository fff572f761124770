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


def mean_and_error(values, digits=3):
    """A mean, with its simulation error in brackets."""
    values = np.asarray(values, dtype=float)
    return f"{values.mean():.{digits}f} ({values.std() / np.sqrt(len(values)):.{digits}f})"


def censor(rng, event, follow_up, **covariates):
    """A frame of outcomes under uniform censoring."""
    limit = rng.uniform(0, follow_up, len(event))
    return pd.DataFrame({"time": np.minimum(event, limit), "status": event <= limit, **covariates})


def unless_cured(rng, predictor, times):
    return np.where(rng.random(len(times)) < special.expit(predictor), times, np.inf)


def percent(flags):
    """How often something happened, with its simulation error in brackets."""
    rate = np.mean(flags)
    return f"{rate:.1%} ({np.sqrt(rate * (1 - rate) / len(flags)):.1%})"
