"""A fit to all causes, with no less than the population's hazard.

Its excess over the life table is a relative fit like any other, and is joined to the table as one.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from curemodels._errors import CureDataError, warn_of
from curemodels.estimation.competing.floor import Excess, ExcessCurves
from curemodels.estimation.core import Array, Estimate, quiet
from curemodels.estimation.core.curves import LinearForm
from curemodels.formula.frames.cleaning import clean_column
from curemodels.formula.frames.readings import Reading
from curemodels.formula.study import Study
from curemodels.formula.terms.design import Design, Factor
from curemodels.formula.terms.expression import Expression
from curemodels.inference.delta import ClosedForm
from curemodels.inference.fit import Fit, fields_of
from curemodels.population.matching import Match

FEW_ALIVE = 0.001  # once fewer are left, it no longer matters whose hazard is the greater
_SUBJECTS = 500  # who stand for all in a summary


@dataclass(frozen=True)
class ExcessErrors:
    """The `ClosedForm` of the excess, from that of the fit."""

    own: ClosedForm

    @property
    def params(self) -> Array:
        return self.own.params

    def variance(self, curves: ExcessCurves, form: LinearForm) -> Array:
        return self.own.variance(curves.fitted, curves.in_fitted(form))

    def total(self, curves: ExcessCurves, forms: Iterable[LinearForm], weights: Array) -> Any:
        return self.own.total(curves.fitted, map(curves.in_fitted, forms), weights)

    def total_variance(self, totals: Any) -> Array:
        return self.own.total_variance(totals)

    def draw(self, estimator: Any, estimate: Estimate, rng: np.random.Generator) -> Estimate | None:
        return self.own.draw(estimator.fitted, estimate, rng)


@dataclass(frozen=True)
class ExcessFit(Fit):
    """The excess of the fit `whole` over a life table."""

    @property
    def whole(self) -> Fit:
        """The fit to all causes, whose study also has the matched columns."""
        return cast(Fit, cast(Excess, self.estimator).whole)

    @cached_property
    def closed_form(self) -> ClosedForm:
        return ExcessErrors(self.whole.closed_form)

    @quiet
    def takeovers(self) -> tuple[Array, Array]:
        """For some rows, the time from which the table's hazard stays the greater; and weights.

        It is infinite if the fit's hazard is the greater when the last few die.
        """
        subjects, weights = self.rows.covariates.representatives(self.rows.weights, _SUBJECTS)
        curves = cast(ExcessCurves, self.estimator.curves(self.estimate, subjects, self.sample))
        starts, is_fitted = curves.stretches
        alive = curves.survival(starts) * np.exp(-curves.table.cumulative(curves.keys, starts))
        last = np.arange(len(starts)), (alive >= FEW_ALIVE).sum(axis=1) - 1
        return np.where(is_fitted[last], np.inf, starts[last]), weights


def _with_columns(study: Study, names: list[str]) -> Study:
    """The study with more columns of the user's table, which no term reads."""
    names, data = [name for name in names if name not in study.recipe.readings], study.dataset
    if data is None:
        readings = study.recipe.readings | dict.fromkeys(names, Reading("unknown"))
        return replace(study, recipe=replace(study.recipe, readings=readings))
    readings, columns = dict(study.recipe.readings), dict(data.columns)
    for name in names:
        if data.table is None or name not in data.table:
            cause = "A saved fit keeps only the formula's columns."
            raise CureDataError(
                f"The life table is matched on {name!r}. "
                f"{cause if data.table is None else data.table.absent(name)} Fit to data that have "
                "it; or call remove_data() first, and predict for new data that do."
            )
        raw = data.table[name]
        raw = raw.iloc[data.positions] if hasattr(raw, "iloc") else data.column(name, name)
        columns[name] = clean_column(raw, name, "factor").reset_index(drop=True)
        if gaps := columns[name].isna().sum():
            raise CureDataError(
                f"The life table is matched on {name!r}, which is missing in {gaps} of the rows "
                "used. Fill it in, or fit without those rows."
            )
        readings[name] = Reading.of(columns[name], raw, name)
    recipe = replace(study.recipe, readings=readings)
    return replace(study, recipe=recipe, dataset=replace(data, recipe=recipe, columns=columns))


def _with_table(study: Study, table: Match) -> Study:
    """The study as a relative fit would have read it."""
    factors = {f"matched {n}": Factor(n, Expression.of_column(n)) for n in table.columns}
    others = study.recipe.others | {"population": Design(factors, [])}
    recipe = replace(study.recipe, others=others, population=table)
    counts = replace(study.counts, checksum=np.append(study.counts.checksum[:-1], 1.0))
    study = replace(study, recipe=recipe, counts=counts)
    if study.time.in_days and table.unit != "days":
        raise CureDataError(
            f"The time {study.time.name!r} is in days, but the life table was matched in "
            f"{table.unit}. Use match(..., unit='days')."
        )
    if (data := study.dataset) is None:
        return study
    rows, keys = study.sorted_rows, table.keys(data.columns)
    keys = np.broadcast_to(keys, (len(keys), len(data)))
    background = table.background(keys, data.response)
    rows = replace(rows.having(population=keys[:, rows.order]), background=background[rows.order])
    return replace(study, dataset=replace(data, recipe=recipe, background=background), sample=rows)


def excess_of(fit: Fit, background: Any, warns: bool = True) -> Fit:
    """A relative fit as it is; or what a fit to all causes has in excess of a background."""
    traits = fit.traits.plus({"episodes": fit.study.recipe.subject})
    own = fit.study.recipe.population
    if background is None or (own and isinstance(background, Match) and own.is_like(background)):
        traits.require("overall()")
        return fit
    traits.require("floor", "overall(background)")
    if not isinstance(background, Match):
        raise TypeError(
            "background must be a matched life table, as in overall(table.match(age='age', "
            f"date='diagnosed', unit='years')), not a {type(background).__name__}."
        )
    whole = replace(fit, study=_with_columns(fit.study, background.columns))
    study = _with_table(whole.study, background)
    warn_of(background.doubts(study.sample) if warns and study.sample else [])
    estimator = Excess(fit.estimator, background, whole)
    return ExcessFit(**fields_of(fit, Fit, study=study, sample=study.sample, estimator=estimator))
