"""Predictions for rows of data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from curemodels._errors import listing, warn, warn_of
from curemodels.estimation.core import Array, Covariates
from curemodels.estimation.core.covariance import normal_error
from curemodels.formula.recipe import Needs, Recipe
from curemodels.formula.study import Study
from curemodels.formula.terms.design import Factor
from curemodels.inference.draws import drawn_values
from curemodels.inference.fit import Fit
from curemodels.inference.intervals import critical_value, wald
from curemodels.prediction.bands import subject_bands
from curemodels.prediction.evaluate import bounds_of, predict, predict_with_limits, why_undefined
from curemodels.prediction.predictor import Answer
from curemodels.prediction.requests import (
    Request,
    check_times,
    is_by_row,
    table_of,
    unseen_start,
)
from curemodels.prediction.smoothed import Index


@dataclass
class SubjectAnswer(Answer):
    """A prediction for each row of ``index``. Only those at ``rows`` are complete."""

    rows: Array
    covariates: Covariates

    def _in_place(self, found: Array) -> Array:
        """Numbers for the complete rows, among NaN for the others."""
        whole = np.full((*found.shape[:-2], len(self.index), found.shape[-1]), np.nan)
        whole[..., self.rows, :] = found
        return whole

    def _without_undefined(self, table: Array) -> Array:
        """Make NaN of the predictions that do not exist, and say why they do not."""
        quantity = self.request.quantity
        is_unreached = quantity.is_time and not quantity.may_never_come
        absent = np.isnan(table[0]) | (np.isposinf(table[0]) & is_unreached)
        if absent.any():
            causes = why_undefined(self.fit, quantity)
            warn(f"{absent.sum()} of {absent.size} predictions are NaN: {causes}.")
        table[:, absent] = np.nan
        return table

    def _predict(self, fit: Fit) -> Array:
        return predict(fit, self.covariates, self.request.quantity)

    def values(self) -> Array:
        return self._in_place(self._without_undefined(self._predict(self.fit)[None])[0])

    def table(self, alpha: float, simultaneous: bool = False) -> Array:
        asked = self.fit, self.covariates, self.request.quantity
        found = self._without_undefined(predict_with_limits(*asked, alpha, simultaneous))
        if (np.isnan(found[1:]) & ~np.isnan(found[0])).any():
            warn("Some intervals are NaN: the fit gives no error for those predictions.")
        return self._in_place(found)

    def band(self, alpha: float, simultaneous: bool = False) -> Array:
        asked = self.fit, self.covariates, self.request.quantity
        return self._in_place(self._without_undefined(subject_bands(*asked, alpha, simultaneous)))

    def draws(self, count: int, rng: Any) -> Array:
        return drawn_values(self.fit, lambda fit: self._in_place(self._predict(fit)), count, rng)

    def bounds(self) -> Array:
        return self._in_place(bounds_of(self.fit, self.covariates, self.request.quantity))


class IndexAnswer(SubjectAnswer):
    """Each subject's index, whose errors are those of the coefficients."""

    @property
    def _terms(self) -> Array:
        return self.covariates.z + self.fit.study.scalings.latency.center[:, None]

    def _indices(self, params: Array) -> Array:
        return np.column_stack([params[b.place] @ self._terms for b in self.fit.blocks.values()])

    def _predict(self, fit: Fit) -> Array:
        return self._indices(fit.estimate.params)

    def table(self, alpha: float, simultaneous: bool = False) -> Array:
        self.fit.check_errors()
        self._check_pointwise(simultaneous, "averaged", "Indices")
        z, value, covariance = self._terms, self._predict(self.fit), self.fit.cov_params
        blocks = (covariance[block.place, block.place] for block in self.fit.blocks.values())
        se = np.sqrt([np.einsum("pn,pn->n", z, own @ z) for own in blocks]).T
        return self._in_place(
            np.array([value, se, *wald(value, se, critical_value(alpha), "linear")])
        )

    def draws(self, count: int, rng: Any) -> Array:
        generator, params = np.random.default_rng(rng), self.fit.estimate.params
        drawn = (params + normal_error(self.fit.cov_params, generator) for _ in range(count))
        return np.array([self._in_place(self._indices(each)).ravel() for each in drawn])

    def bounds(self) -> Array:
        return np.multiply.outer(
            [-np.inf, np.inf], np.ones((len(self.index), len(self.fit.blocks)))
        )


def given_times(study: Study, given: Any, data: Any, rows: Array) -> Array:
    """Each row's own given time, or NaN. Those at ``rows`` are checked."""
    start = study.given_by_row(given, data)
    if len(known := start[rows][~np.isnan(start[rows])]):
        check_times(known, given if isinstance(given, str) else "given", study)
        warn_of(unseen_start(study, known.min()))
    return start


def groupings(recipe: Recipe, needs: Needs) -> dict[str, Factor]:
    """By column, the random intercepts that a prediction reads."""
    return {f.expression.columns[0]: f for f in recipe.factors(needs).values() if f.groups}


def _folded(label: Any) -> str:
    return "".join(str(label).split()).casefold()


def _unseen(recipe: Recipe, factor: Factor, data: Any) -> Array:
    """Which rows have none of the factor's levels, with a warning if that looks like a slip."""
    table, name = recipe.table(data), factor.expression.columns[0]
    outcome = f"the predictions are the mean over levels of {name!r}"
    if name not in table:
        others = [c for c in table.names if c not in recipe.readings] + list(table.index.names)
        if _folded(name) in map(_folded, filter(None, others)):
            warn(f"{table.absent(name)} Without it, {outcome}.")
        return np.ones(len(table), dtype=bool)
    column = recipe.readings[name].read(table[name], name)
    is_new = column.notna().to_numpy(copy=True)
    is_new[is_new] = factor.values({name: column.dropna()}) < 0
    known = {_folded(level): level for level in factor.groups or []}
    if slips := [level for level in column[is_new].unique() if _folded(level) in known]:
        warn(
            f"The fit did not see {listing(slips)}, so there {outcome}. If you meant "
            f"{listing(known[_folded(level)] for level in slips)}, correct the case or the spaces."
        )
    return is_new


def fitted_levels(names: Any) -> str:
    """What a label says of an average that holds each level's estimated effect."""
    return f"at the fitted levels of {' and '.join(names)}" if names else ""


def mean_over(names: Any) -> str:
    """What it says of a prediction for a level that is not known."""
    return f"mean over levels of {' and '.join(names)}" if names else ""


def unseen_rows(recipe: Recipe, data: Any, needs: Needs) -> dict[str, Array]:
    """By column, which rows of ``data`` have no level of the fit; if any is such."""
    factors = {} if data is None else groupings(recipe, needs)
    found = {name: _unseen(recipe, factor, data) for name, factor in factors.items()}
    return {name: is_new for name, is_new in found.items() if is_new.any()}


def unseen_notes(recipe: Recipe, data: Any, unseen: dict[str, Array]) -> list[str]:
    """What a table says of those rows."""
    notes = []
    for name, is_new in unseen.items():
        rows = recipe.table(data).index[is_new]
        where = f" in {'rows' if len(rows) > 1 else 'row'} {listing(rows)}"
        notes.append(mean_over([name]) + ("" if is_new.all() else where))
    return notes


def average_notes(
    recipe: Recipe, data: Any, needs: Needs, variable: str | None, values: Any
) -> list[str]:
    """What a table of averages says of the levels, where ``variable`` is set to ``values``."""
    held, notes = [], []
    for name, factor in groupings(recipe, needs).items():
        rows = data
        if name == variable:
            rows = None if values is None else {name: list(np.array(values, object, ndmin=1))}
        is_new = np.zeros(1, dtype=bool) if rows is None else _unseen(recipe, factor, rows)
        held += [] if is_new.all() else [name]
        if is_new.any():
            notes.append(mean_over([name]) + ("" if is_new.all() else " where it is unseen"))
    return [fitted_levels(held), *notes] if held else notes


def needs_of(fit: Fit, request: Request) -> Needs:
    """How much of a row the prediction reads."""
    quantity = request.quantity
    return quantity.needs if quantity.width(fit.estimate.grid) else fit.study.cure_needs


def for_subjects(fit: Fit, request: Request, data: Any, given: Any = None) -> SubjectAnswer:
    """The answer for each row of ``data``, or of those used. ``given`` may name a column."""
    study, quantity = fit.study, request.quantity
    cure_alone = not quantity.width(fit.estimate.grid)
    index, rows, covariates = study.read(data, needs := needs_of(fit, request))
    unseen = unseen_rows(study.recipe, data, needs)
    request = replace(request, remarks=unseen_notes(study.recipe, data, unseen))
    start: Any = quantity.given or 0.0
    if is_by_row(given):
        start = given_times(study, given, data, rows)
        covariates = replace(covariates, given=start[rows])
        if not (known := ~np.isnan(start[rows])).all():
            rows, covariates = rows[known], covariates.take(known)
    if not cure_alone:  # without cure, the hazard before the given time cancels
        study.warn_of_assumed_pasts(data, 0.0 if fit.estimator.has_cure else start)
    own = replace(quantity, table=table_of(fit, quantity))
    if (doubts := own.table_doubts(covariates)) and own.is_time:  # it reads no further than itself
        doubts = own.table_doubts(covariates, ends=predict(fit, covariates, own))
    warn_of(doubts)
    kind = IndexAnswer if isinstance(quantity, Index) else SubjectAnswer
    return kind(fit, request, index, rows, covariates)
