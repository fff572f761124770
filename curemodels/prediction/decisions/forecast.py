"""How many of the rows that are still live will have the event within each horizon."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, listing, warn
from curemodels.estimation.core import Array, chunks
from curemodels.inference.fit import Fit
from curemodels.inference.intervals import critical_value
from curemodels.prediction.decisions.live_rows import (
    check_complete,
    check_horizon,
    check_live,
    read_book,
    read_ends,
    warn_of_episodes,
    warn_past_the_steps,
)
from curemodels.prediction.decisions.new_levels import shared_effects
from curemodels.prediction.decisions.populations import Population, name_of
from curemodels.prediction.evaluate import predict, why_undefined
from curemodels.prediction.margins import average_of
from curemodels.prediction.predictor import Answer, Predictor
from curemodels.prediction.requests import Request, is_by_row, request_for
from curemodels.prediction.subjects import SubjectAnswer, for_subjects

# So many rows, spread evenly over the chances, give the total's error to within about 1%.
_ERROR_ROWS, _REPLICATE_ROWS = 10_000, 2000
_ROWS_AT_ONCE = 100_000


@dataclass
class _LiveRows(SubjectAnswer):
    """Rows that must all have a chance, since a total cannot leave one out."""

    given_name: str

    def values(self) -> Array:
        given, quantity = self.covariates.given, self.request.quantity
        chances = np.empty((self.covariates.size, len(quantity.at)))
        # Rows of like age read the same part of a long step curve, which then stays in the cache.
        order = np.arange(len(chances)) if given is None else np.argsort(given)
        for part in chunks(len(order), _ROWS_AT_ONCE):
            chances[order[part]] = predict(self.fit, self.covariates.take(order[part]), quantity)
        if (absent := np.isnan(chances).any(axis=1)).any():
            causes = why_undefined(self.fit, quantity)
            raise CureDataError(
                f"The model has no chance for {absent.sum():,} rows, such as "
                f"{listing(self.index[self.rows[absent]], 3)}, at their {self.given_name!r}: "
                f"{causes}. Leave them out, or fit ParametricCure, whose curve goes on."
            )
        return self._in_place(chances)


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
    amounts: Any,
    until: Any,
    alpha: float,
    rng: Any,
) -> pd.DataFrame:
    """By horizon, the expected total with its error, and a prediction interval for the total."""
    critical_value(alpha)
    check_horizon(horizon)
    study, name = predictor.fit.study, name_of(given, "given")
    request = request_for(predictor.fit, "failure", given=given, horizon=horizon)
    warn_of_episodes(study, data, given)
    live: list[SubjectAnswer] = []

    def chances_of(fit: Fit) -> Answer:
        rows = for_subjects(fit, request, data, given)
        check_complete(fit.study, rows, data, given)
        if (ends := read_ends(fit.study, until, data, len(rows.index))) is not None:
            rows = replace(rows, covariates=replace(rows.covariates, end=ends[rows.rows]))
        live.append(rows)
        return _LiveRows(fit, request, rows.index, rows.rows, rows.covariates, name)

    answer = predictor.answer(chances_of)
    book, counted = read_book(study, data, weights, amounts)
    starts = np.full(len(answer.index), request.quantity.given or 0.0)
    if is_by_row(given):
        starts[live[0].rows] = live[0].covariates.given
    if given is not None:
        check_live(study, live[0], data, starts, name)
    ends = live[0].covariates.end
    if ends is not None and len(ends) and (ends <= starts[live[0].rows]).all():
        warn(
            f"Every row is already past until, so none counts. Give until in the unit of "
            f"{study.time.name!r}, counted from time zero."
        )
    assert request.columns is not None
    warn_past_the_steps(live[0], starts, request.columns.to_numpy(dtype=float))
    chances = answer.values()
    expected = book.weights @ chances
    se = _error(predictor, request, live, book.weights, chances)
    seed = int(np.random.default_rng(rng).integers(2**63))  # shared, so horizons do not interfere
    shared = shared_effects(live[0], data, book, chances, seed)
    limits = [
        book.limits(own, error, alpha, seed, effects) if np.isfinite(error) else [np.nan, np.nan]
        for own, error, effects in zip(chances.T, se, shared, strict=True)
    ]
    since = repr(name) if is_by_row(given) else f"time {starts[0]:g}"
    since = (
        f"from {since}" if given is None and "zero" in predictor.fit.traits else f"after {since}"
    )
    title = f"{'net ' if study.has_background else ''}{counted} {since}{predictor.fit.about}"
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
            "converged fit() with its default cov_type; and if fits are joined, keep their data."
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

    se = np.asarray(predictor.answer(mean_of).table(0.05)[1, 0] * weights.sum())
    if not np.isfinite(se).all():
        warn("Some intervals are NaN: the fit gives no error for those forecasts.")
    return se
