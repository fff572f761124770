"""How many of the rows that are still live will have the event within each horizon."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, check_choice, listing, warn
from curemodels.estimation.core import Array
from curemodels.estimation.core.numerics import is_after
from curemodels.formula.frames.cleaning import as_series
from curemodels.formula.reading import event_times
from curemodels.formula.study import Study
from curemodels.inference.fit import Fit
from curemodels.inference.intervals import critical_value
from curemodels.prediction.decisions.counts import Book
from curemodels.prediction.decisions.populations import Population, name_of
from curemodels.prediction.evaluate import predict
from curemodels.prediction.margins import average_of
from curemodels.prediction.predictor import Answer, Predictor
from curemodels.prediction.requests import Request, is_by_row, request_for
from curemodels.prediction.subjects import SubjectAnswer, for_subjects

# So many rows, spread evenly over the chances, give the total's error to within about 1%.
_ERROR_ROWS, _REPLICATE_ROWS = 10_000, 2000
# So many rows with so many units each look more like accounts and their balances.
_ACCOUNTS, _BALANCE = 200, 100


@dataclass
class _LiveRows(SubjectAnswer):
    """Rows that must all have a chance, since a total cannot leave one out."""

    given_name: str

    def values(self) -> Array:
        chances = predict(self.fit, self.covariates, self.request.quantity)
        if (absent := np.isnan(chances).any(axis=1)).any():
            causes = "; or ".join([*self.fit.estimator.undefined, self.request.quantity.undefined])
            raise CureDataError(
                f"The model has no chance for {absent.sum():,} rows, such as "
                f"{listing(self.index[self.rows[absent]], 3)}, at their {self.given_name!r}: "
                f"{causes}. Leave them out, or fit ParametricCure, whose curve goes on."
            )
        return self._in_place(chances)


def _check_complete(study: Study, answer: SubjectAnswer, data: Any, given: Any) -> None:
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


def _check_live(study: Study, answer: SubjectAnswer, data: Any, starts: Array, name: str) -> None:
    """Refuse rows whose own outcome shows the event by their given time."""
    if data is None:
        outcome = study.data.response
        times = np.where(outcome.status > 0, outcome.time, np.inf)
    else:
        times = event_times(study.recipe, data)
    if (is_over := ~is_after(times, starts)).any():
        status = study.recipe.outcome.expressions[-1:]
        column = f", as {status[0].code!r} shows" if status else ""
        raise CureDataError(
            f"{is_over.sum():,} rows, such as {listing(answer.index[is_over], 3)}, had the event "
            f"by their {name!r}{column}, so they are no longer live. Leave them out of data."
        )


def _book(study: Study, data: Any, weights: Any, weight_type: str | None) -> tuple[Book, str]:
    """The rows' weights, and the words for what is counted."""
    check_choice("weight_type", weight_type, (None, "units", "amount"))
    values, own = study.weights_of(data, weights), study.recipe.weights
    name = name_of(weights, "weights") if weights is not None else own or "weights"
    if weights is None and study.counts.sampled:  # each row is one subject
        values = np.ones(len(values))
    if (gaps := np.isnan(values)).any():
        raise CureDataError(
            f"{gaps.sum():,} rows lack {name!r}, so the total would be too low. Fill in the gaps, "
            "or leave those rows out of data."
        )
    if weights is None and (values == 1).all():
        return Book.of(values, False), "events"
    is_whole = np.abs(values - values.round()).max() <= 1e-9
    if weight_type == "units" and not is_whole:
        raise CureDataError(
            f"{name!r} is not whole numbers, so it counts no units. Round it, or for money use "
            "weight_type='amount'."
        )
    if weight_type == "amount" or not is_whole:
        return Book.of(values, True), f"{name!r} of the events"
    looks_like_money = len(values) >= _ACCOUNTS and np.median(values) >= _BALANCE
    if weight_type is None and looks_like_money and name != own:
        warn(
            f"{name!r} is taken to count units that fail one by one. If it is money, lost whole "
            "with its row, the interval is far too narrow: add weight_type='amount'. If it does "
            "count units, say so with weight_type='units'."
        )
    return Book.of(values, False), f"events among {name!r}"


def _warn_past_the_steps(answer: SubjectAnswer, starts: Array, horizons: Array) -> None:
    """Warn where a forecast reaches beyond the last event of a step curve."""
    fit, covariates = answer.fit, answer.covariates
    # A lifetime is what a cure model is for.
    horizons = horizons[np.isfinite(horizons)] if fit.estimator.has_cure else horizons
    if not len(horizons):
        return
    ends = np.broadcast_to(fit.last_step(covariates), covariates.size)
    if (is_past := is_after(starts[answer.rows] + horizons.max(), ends)).any():
        warn(
            f"The forecast of {is_past.sum():,} of {len(ends):,} rows runs past the last event of "
            f"the fit's step curve, at time {ends[is_past].min():g}, and counts nothing there. If "
            "events may still come then, fit ParametricCure, whose curve goes on."
        )


def _spread_rows(weights: Array, chances: Array, most: int) -> Array:
    """Weights on at most ``most`` rows, whose mean stands for that of all."""
    if np.count_nonzero(weights) <= most:
        return weights
    order, middles = np.argsort(chances), (np.arange(most) + 0.5) / most * weights.sum()
    chosen = order[np.searchsorted(np.cumsum(weights[order]), middles)]
    return np.bincount(chosen, minlength=len(weights)).astype(float)


def forecast_table(
    predictor: Predictor,
    data: Any,
    horizon: Any,
    given: Any,
    weights: Any,
    weight_type: str | None,
    alpha: float,
    rng: Any,
) -> pd.DataFrame:
    """By horizon, the expected total with its error, and a prediction interval for the total."""
    critical_value(alpha)
    if horizon is None:
        raise ValueError("A forecast needs a horizon, such as horizon=[12, 24].")
    study, name = predictor.fit.study, name_of(given, "given")
    request = request_for(predictor.fit, "failure", given=given, horizon=horizon)
    book, counted = _book(study, data, weights, weight_type)
    live: list[SubjectAnswer] = []

    def chances_of(fit: Fit) -> Answer:
        rows = for_subjects(fit, request, data, given)
        _check_complete(fit.study, rows, data, given)
        live.append(rows)
        return _LiveRows(fit, request, rows.index, rows.rows, rows.covariates, name)

    answer = predictor.answer(chances_of)
    starts = np.full(len(answer.index), request.quantity.given or 0.0)
    if is_by_row(given):
        starts[live[0].rows] = live[0].covariates.given
    if given is not None:
        _check_live(study, live[0], data, starts, name)
    assert request.columns is not None
    _warn_past_the_steps(live[0], starts, request.columns.to_numpy(dtype=float))
    chances = answer.values()
    expected = book.weights @ chances
    se = _error(predictor, request, live, book.weights, chances)
    seed = int(np.random.default_rng(rng).integers(2**63))  # shared, so horizons do not interfere
    limits = [
        book.limits(own, error, alpha, seed) if np.isfinite(error) else [np.nan, np.nan]
        for own, error in zip(chances.T, se, strict=True)
    ]
    since = repr(name) if is_by_row(given) else f"time {starts[0]:g}"
    title = f"{'net ' if study.has_background else ''}{counted} after {since}"
    columns = pd.Index(["expected", "se", "pi_lower", "pi_upper"], name=title)
    return pd.DataFrame(np.column_stack([expected, se, np.array(limits)]), request.columns, columns)


def _error(
    predictor: Predictor,
    request: Request,
    live: list[SubjectAnswer],
    weights: Array,
    chances: Array,
) -> Array:
    """The standard error of the expected total."""
    if not all(fit.has_errors for fit in predictor.fits):
        warn(
            "This fit has no standard errors, so its forecast has no interval. For one, use a "
            "converged fit() with its default cov_type."
        )
        return np.full(chances.shape[1], np.nan)
    if not weights.any():
        return np.zeros(chances.shape[1])
    most = _REPLICATE_ROWS if predictor.fit.errors == "bootstrap" else _ERROR_ROWS
    few = _spread_rows(weights, chances.max(axis=1), most)

    def mean_of(fit: Fit) -> Answer:
        rows = next(each for each in live if each.fit is fit)
        everyone = Population([rows.covariates], few[rows.rows], rows.rows)
        return average_of(fit, request, everyone.take(everyone.weights > 0), pd.RangeIndex(1))

    return np.asarray(predictor.answer(mean_of).table(0.05)[1, 0] * weights.sum())
