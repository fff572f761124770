"""The rows that a model uses: complete, clean, and with the recipes for their designs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, Doubt, check_choice, doubted, listing
from curemodels._types import UNSTATED
from curemodels.estimation.core import Covariates, Sample
from curemodels.formula.episodes import (
    Arrangement,
    Earlier,
    EarlierColumns,
    is_by_subject,
    of_subjects,
)
from curemodels.formula.frames.alignment import aligned, labels_of
from curemodels.formula.frames.cleaning import as_series, clean_column, take
from curemodels.formula.frames.table import UserTable
from curemodels.formula.recipe import Recipe
from curemodels.formula.response import Surv, enters_late, outcomes_at
from curemodels.formula.terms.expression import Columns
from curemodels.formula.terms.gaps import needs_missing


@dataclass
class CleanData:
    """The rows used, in the order of the user's table. With episodes, each subject's last row."""

    formula: str | None
    recipe: Recipe
    response: Surv
    columns: dict[str, pd.Series]
    weights: np.ndarray
    background: np.ndarray | None
    index: pd.Index
    positions: np.ndarray  # in the user's table
    dropped: int
    notes: Sequence[Doubt] = ()
    table: UserTable | None = None
    sampled: bool = False  # whether the weights are sampling weights, scaled to mean 1
    earlier: Earlier | None = None
    unknown_pasts: int = 0  # how many subjects' episodes start after time zero

    def __len__(self) -> int:
        return len(self.index)

    def column(self, values: Any, name: str) -> pd.Series:
        """A column name, or values for all rows or for the rows used, cut to the rows used."""
        name = values if isinstance(values, str) else name
        if isinstance(values, str) and name in self.columns:
            return self.columns[name]
        labels = self.response.index
        if self.earlier is not None and is_by_subject(values, self.index):
            return take(clean_column(of_subjects(values, self.index, name), name, "text"), None)
        by_label = labels is not None and labels_of(values) is not None
        whole = self.table is not None and (
            isinstance(values, str)
            or (values.index.equals(self.table.index) if by_label else len(values) != len(self))
        )
        if self.table is not None and whole:
            values = as_series(self.table.per_row(values, name), name).iloc[self.positions]
        elif by_label:
            values = aligned(values, labels, name)
        elif isinstance(values, str) or len(values) != len(self):
            raise CureDataError(
                f"Give {name!r} as an array with one value for each of the {len(self)} rows used."
            )
        return take(clean_column(values, name, "text"), None)

    def groups(self, values: Any, name: str = "groups") -> pd.Series:
        """A `column` that has no gaps."""
        column, name = self.column(values, name), values if isinstance(values, str) else name
        if column.hasnans:
            raise CureDataError(
                f"{name!r} is missing in {column.isna().sum()} of the rows used. Fill it in, or "
                "leave those rows out with subset=."
            )
        if isinstance(values, str) and self.changes(name):
            raise CureDataError(
                f"{name!r} changes between episodes, so it makes no groups of subjects. Use a "
                "column that is fixed from the start."
            )
        return column

    def changes(self, name: str) -> bool:
        """Whether a column differs between the episodes of some subject."""
        if not (earlier := self.earlier):
            return False
        kept = earlier.columns
        if isinstance(kept, EarlierColumns) and name in kept and name not in kept.changing:
            return False
        last, early = self.column(name, name), earlier.columns.get(name)
        if early is None:
            early = replace(self, positions=earlier.positions, columns={}).column(name, name)
        return bool((early.to_numpy() != last.to_numpy()[earlier.owner]).any())

    @property
    def changing(self) -> list[str]:
        """The covariates that differ between the episodes of some subject."""
        return [name for name in self.columns if self.changes(name)]

    @property
    def competing(self) -> str:
        """The values of a status that count as censored, in words, if there are several."""
        outcome = self.recipe.outcome
        if self.table is None or not outcome.expressions or outcome.type != "right":
            return ""
        event = outcome.expressions[-1]
        if event.is_column or len(event.columns) > 1:
            return ""
        (name,) = event.columns
        values = self.column(name, name)[self.response.status == 0].dropna().unique()
        # A column with more values is a measurement or a date, and no list of outcomes.
        return f"{name} = {listing(sorted(values, key=str))}" if 1 < len(values) <= 6 else ""

    def by_subject(self, subjects: pd.Series, entries: pd.Series | None = None) -> "CleanData":
        """These rows as the episodes of subjects, who come into view at any ``entries``."""
        episodes = Arrangement(subjects, self.response)
        self.recipe.check_fixed(self.columns, episodes)
        episodes.check_constant(self.weights, "a weight", "Give each subject one weight")
        last, (columns, earlier) = episodes.last, episodes.split(self.columns, self.positions)
        response = outcomes_at(self.response, last)
        response.entry = episodes.starts
        if entries is not None:
            response.entry = episodes.entries(entries, self.response)
            response.names = [str(entries.name), *response.names[1:]]
        return replace(
            self,
            response=response,
            columns=columns,
            weights=self.weights[last],
            index=episodes.index,
            background=None if self.background is None else self.background[last],
            positions=self.positions[last],
            earlier=earlier,
            unknown_pasts=int((episodes.starts > 0).sum()),
        )

    def covariate(self, name: str) -> pd.Series:
        """A column that the formula's terms use, with the values of any earlier episodes."""
        if name not in self.columns:
            raise CureDataError(
                f"{name!r} is not a covariate of the model; those are "
                f"{listing(self.columns, 15) or 'none'}."
            )
        early = [self.earlier.columns[name]] if self.earlier else []
        return pd.concat([self.columns[name], *early], ignore_index=True)

    def _factor_levels(self, name: str) -> list[Any] | None:
        """A covariate's levels, if some term treats its values as such."""
        factors = self.recipe.factors().values()
        coded = [f.levels for f in factors if f.levels and f.expression.columns == [name]]
        values = set(self.covariate(name).dropna().unique()) if coded else set()
        return next((list(levels) for levels in coded if set(levels) == values), None)

    def is_factor(self, name: str) -> bool:
        """Whether a covariate is labels, is coded as a factor, or has just two values."""
        column = self.covariate(name)
        if column.dtype == "category" or self._factor_levels(name):
            return True
        return bool(column.head(50).nunique() <= 2 and column.nunique() <= 2)

    def levels(self, name: str) -> list[Any]:
        """A covariate's distinct values, in the order of its factor if it has one."""
        found = self.covariate(name).dropna().drop_duplicates().sort_values().tolist()
        if len(found) > 20 and not self.is_factor(name):
            raise CureDataError(
                f"{name!r} has {len(found)} values. Say which to compare, with values=[...]."
            )
        return self._factor_levels(name) or list(found)

    def typical(self, name: str) -> Any:
        """A covariate's most common level, or its lower median."""
        column = self.covariate(name)
        if self.is_factor(name):
            return column.mode().iloc[0]
        return column.quantile(0.5, interpolation="lower")

    def with_value(self, name: str, value: Any) -> tuple[dict[str, pd.Series], Earlier | None]:
        """The covariates and earlier episodes, with one column set to ``value`` in every row."""
        self.covariate(name)
        single = self.recipe.readings[name].read([value], name)
        changed = [e for e in self.recipe.expressions() if name in e.columns]

        def setting(columns: Columns) -> dict[str, pd.Series]:
            columns = {**columns, name: take(single, np.zeros(len(columns[name]), dtype=int))}
            if any(needs_missing(expression, columns).any() for expression in changed):
                raise CureDataError(
                    f"With {name} = {listing([value])}, some rows need a value that they lack. "
                    "Fill in the gaps, or leave those rows out with subset=."
                )
            self.recipe.check_new_rows(changed, columns)
            return columns

        earlier = self.earlier and replace(self.earlier, columns=setting(self.earlier.columns))
        return setting(self.columns), earlier

    def weight_doubts(self, weight_type: str) -> list[Doubt]:
        """A warning of fractional weights that count as subjects, unless the user said so."""
        is_whole = np.abs(self.weights - self.weights.round()).max() <= 1e-9
        if is_whole or weight_type is not UNSTATED:
            return []
        name = f" {self.recipe.weights!r}" if self.recipe.weights else ""
        return doubted(
            "fractional weights",
            f"The weights{name} are not whole numbers, yet they count as subjects: "
            f"{self.weights.sum():,.1f} in {len(self):,} rows, on which errors, tests and BIC "
            "rest. For survey or propensity weights, add weight_type='sampling'. If they do count "
            "subjects, say so with weight_type='frequency'.",
        )

    def weighted_as(self, weight_type: str) -> "CleanData":
        """These rows, with weights of the given type."""
        check_choice("weight_type", weight_type, ("frequency", "sampling"))
        if weight_type == "frequency":
            return self
        return replace(self, weights=self.weights / self.weights.mean(), sampled=True)

    def sorted(self, covariates: Covariates | None = None) -> Sample:
        """The outcomes with these designs, which are reordered in place, or with none."""
        response, population = self.response, self.recipe.population
        if covariates is None:
            keys = population.keys(self.columns, len(self)) if population else None
            covariates = Covariates.none(len(self), population=keys)
        entry = response.entry if enters_late(response) else None
        others: dict[str, Any] = {"lower": response.lower, "entry": entry, "sampled": self.sampled}
        others["background"] = self.background
        return Sample.sort(response.time, response.status, self.weights, covariates, **others)
