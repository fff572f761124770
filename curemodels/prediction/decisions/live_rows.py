"""The rows of a forecast: their units, amounts and ends, and the checks on them."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, listing, warn
from curemodels.estimation.core import Array
from curemodels.estimation.core.numerics import is_after
from curemodels.formula.frames.cleaning import as_series
from curemodels.formula.study import Study
from curemodels.prediction.decisions.counts import Book
from curemodels.prediction.decisions.populations import name_of
from curemodels.prediction.requests import check_times, is_by_row
from curemodels.prediction.subjects import SubjectAnswer

# So many rows with so many units each look more like accounts and their balances.
_ACCOUNTS, _BALANCE = 200, 100


def check_complete(study: Study, answer: SubjectAnswer, data: Any, given: Any) -> None:
    """Refuse rows with a gap, since a total cannot leave them out."""
    if not len(answer.index):
        raise CureDataError("data has no rows to forecast.")
    if not (lost := len(answer.index) - len(answer.rows)):
        return
    names = []
    if data is not None:
        table, readings = study.recipe.table(data), study.recipe.readings
        columns = {n: reading.read(table[n], n) for n, reading in readings.items() if n in table}
        names = [name for name, column in columns.items() if as_series(column, name).hasnans]
    if is_by_row(given) and np.isnan(study.given_by_row(given, data)).any():
        names.append(name_of(given, "given"))
    raise CureDataError(
        f"{lost:,} rows lack {listing(names) or 'a covariate'}, so the total would be too low. "
        "Fill in the gaps, or leave those rows out of data."
    )


def check_live(study: Study, answer: SubjectAnswer, data: Any, starts: Array, name: str) -> None:
    """Refuse rows whose own outcome shows the event by their given time."""
    if (is_over := ~is_after(study.event_times(data), starts)).any():
        status = " or ".join(map(repr, study.event_codes))
        column = f", as {status} shows" if status else ""
        raise CureDataError(
            f"{is_over.sum():,} rows, such as {listing(answer.index[is_over], 3)}, had the event "
            f"by their {name!r}{column}, so they are no longer live. Leave them out of data."
        )


def _whole_column(study: Study, data: Any, values: Any, name: str) -> Array:
    """A number for each row, which is neither negative nor missing; by default the fit's weight."""
    found = study.weights_of(data, values)
    if (gaps := np.isnan(found)).any():
        raise CureDataError(
            f"{gaps.sum():,} rows lack {name!r}, so the total would be too low. Fill in the gaps, "
            "or leave those rows out of data."
        )
    return found


def read_book(study: Study, data: Any, weights: Any, amounts: Any) -> tuple[Book, str]:
    """The rows' units and amounts, and the words for what is counted."""
    own = study.recipe.weights or "weights"
    name = own if weights is None else name_of(weights, "weights")
    cost = name_of(amounts, "amounts")
    units = _whole_column(study, data, weights, name)
    ones = np.ones(len(units))
    if weights is None and study.counts.sampled:  # each row is one subject
        units = ones
    is_whole = np.abs(units - units.round()).max() <= 1e-9
    among = "events" if name == "weights" or (units == 1).all() else f"events among {name!r}"
    if amounts is not None:
        if not is_whole:
            raise CureDataError(
                f"Beside amounts, {name!r} counts units. Round it to whole numbers."
            )
        called = "cost" if cost == "amounts" else repr(cost)
        each = ones * amounts if isinstance(amounts, numbers.Real) else amounts
        return Book.of(units, _whole_column(study, data, each, cost)), f"{called} of the events"
    if name != own and not study.counts.sampled and (study.weights_of(data) > 1).any():
        warn(
            f"{name!r} takes the place of {own!r}, which counts each row's units. If it is what "
            f"one unit costs, use amounts={name!r}. If it counts units itself, add amounts=1."
        )
    elif name != own and is_whole and len(units) >= _ACCOUNTS and np.median(units) >= _BALANCE:
        warn(
            f"{name!r} is taken to count units that fail one by one. If it is money, lost whole "
            f"with its row, the interval is far too narrow: use amounts={name!r} instead. If it "
            "does count units, add amounts=1."
        )
    if is_whole:
        return Book.of(units, ones), among
    return Book.of(ones, units), f"{name!r} of the events"


def check_horizon(horizon: Any) -> None:
    """Refuse what looks like a horizon for each row."""
    if horizon is None:
        raise ValueError("A forecast needs a horizon, such as horizon=[12, 24].")
    if isinstance(horizon, str) or pd.Index(np.ravel(horizon)).has_duplicates:
        raise CureDataError(
            "Each horizon is for all rows, so give a few distinct numbers. To stop each row at its "
            "own time, such as the end of its warranty, add until=."
        )


def warn_of_episodes(study: Study, data: Any, given: Any) -> None:
    """Warn where episodes would count as subjects, or a scenario's end as the present."""
    recipe = study.recipe
    if data is None or not recipe.subject or not recipe.outcome.expressions:
        return
    table, (start, stop, event) = recipe.table(data), recipe.outcome.expressions
    if not recipe.arrangement(table):
        if all(name in table for name in (*start.columns, *stop.columns)):
            warn(
                f"data has no column {recipe.subject!r}, so each row counts as a subject. If the "
                f"rows are episodes, add it; if not, leave out {listing(start.columns)}."
            )
    elif isinstance(given, str) and given in stop.columns and event.columns[0] in table:
        is_future = study.column_of(event.columns[0], event.columns[0], data).isna()
        if is_future.any():
            warn(
                f"given={given!r} is the end of each subject's last row, and {is_future.sum():,} "
                f"of those have no {event.columns[0]!r}, as in a scenario. To count from today, "
                f"give a Series of times indexed by {recipe.subject!r}."
            )


def read_ends(study: Study, until: Any, data: Any, size: int) -> Array | None:
    """The time at which each row stops counting."""
    if until is None:
        return None
    if not is_by_row(until):
        return np.full(size, check_times(until, "until", study)[0])
    return check_times(study.given_by_row(until, data), name_of(until, "until"), study)


def warn_past_the_steps(answer: SubjectAnswer, starts: Array, horizons: Array) -> None:
    """Warn where a forecast reaches beyond the last event of a step curve."""
    fit, covariates = answer.fit, answer.covariates
    # A lifetime is what a cure model is for.
    if fit.estimator.has_cure and covariates.end is None:
        horizons = horizons[np.isfinite(horizons)]
    if not len(horizons):
        return
    ends = np.broadcast_to(fit.last_step(covariates), covariates.size)
    reached = starts[answer.rows] + horizons.max()
    reached = reached if covariates.end is None else np.minimum(reached, covariates.end)
    if (is_past := is_after(reached, ends)).any():
        warn(
            f"The forecast of {is_past.sum():,} of {len(ends):,} rows runs past the last event of "
            f"the fit's step curve, at time {ends[is_past].min():g}, and counts nothing there. If "
            "events may still come then, fit ParametricCure, whose curve goes on."
        )
