"""A time after which whoever is event-free counts as cured."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, brief
from curemodels.estimation.core.numerics import is_after
from curemodels.formula.dataset import CleanData
from curemodels.formula.frames.cleaning import clean_column
from curemodels.formula.response import Surv, outcomes_at


def read_times(values: Any, name: str, time_name: str, in_days: bool) -> pd.Series:
    """Times in the unit of the outcome."""
    column = clean_column(values if np.ndim(values) == 1 else np.ravel(values), name, "number")
    if column.dtype.kind == "M":
        raise CureDataError(f"{name} holds dates. Give the time since the start of follow-up.")
    if column.dtype.kind != "m":
        return column.astype(float)
    if not in_days:
        raise CureDataError(
            f"{name} is a duration, but the unit of {brief(time_name)!r} is not known to be days. "
            f"Give {name} as plain numbers, in the unit of the fit."
        )
    return column / pd.Timedelta(days=1)


def read_threshold(threshold: Any, response: Surv) -> float:
    """The threshold as a number."""
    found = read_times(threshold, "threshold", response.names[-2], response.in_days)
    first = response.time[response.status > 0].min()
    if len(found) != 1 or found.hasnans or is_after(first, found[0]):
        raise CureDataError(
            f"threshold must be one time, and not before the first event, at {first:.15g}; "
            f"it is {threshold!r}. Give it in the unit of {response.names[-2]!r}."
        )
    return float(found[0])


def censored_after(response: Surv, threshold: float | None) -> Surv:
    """The outcomes, with an event after the threshold counted as none."""
    if threshold is None:
        return response
    late = is_after(response.time, threshold)
    recoded = outcomes_at(response, np.arange(len(response)))
    if (unsure := late & (response.status == 2)).any() and response.lower is not None:
        is_sure = unsure & ~is_after(np.array(threshold), response.lower)
        recoded.time[is_sure], unsure = response.lower[is_sure], unsure & ~is_sure
    if unsure.any():
        latest = response.time[response.status == 2].max()
        raise CureDataError(
            f"In {unsure.sum()} rows the event is only known to lie before a time that is beyond "
            f"threshold={threshold:g}. Raise it to {latest:.15g}, or leave it out."
        )
    recoded.status[late] = 0
    return recoded


def with_threshold(dataset: CleanData, threshold: float) -> tuple[CleanData, str]:
    """The rows under a threshold, and what the summary says of it."""
    late = is_after(dataset.response.time, threshold)
    events = int((dataset.response.status[late] > 0).sum())
    some = f", {events} of them with a later event" if events else ""
    fact = f"{threshold:g} ({late.sum()} rows known to be cured{some})"
    return replace(dataset, response=censored_after(dataset.response, threshold)), fact
