"""The rows that a model uses: complete, clean, and with the recipes for their designs."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, listing
from curemodels.estimation.sample import Covariates, Sample
from curemodels.formula.cleaning import (
    Expected,
    as_series,
    clean_column,
    without_missing,
)
from curemodels.formula.design import Design
from curemodels.formula.expression import Expression
from curemodels.formula.response import Surv
from curemodels.formula.table import Table


@dataclass
class Recipe:
    """How to turn any rows into design matrices. It holds nothing about a single subject."""

    latency: Design
    incidence: Design
    expected: dict[str, Expected]  # how each covariate column is read
    outcome: list[Expression] = field(default_factory=list)  # the arguments of Surv
    array_columns: list[list[str]] | None = None  # of exog and exog_incidence, without a formula

    def read(
        self, data: Any, needs_latency: bool = True
    ) -> tuple[pd.Index, np.ndarray, dict[str, pd.Series]]:
        """The index of new data, the positions of its complete rows, and their clean columns."""
        table = Table(self._named(data))
        needed = self.incidence.variables + (self.latency.variables if needs_latency else [])
        names = [name for name in self.expected if name in needed or name in table]
        columns = {name: clean_column(table[name], name, self.expected[name]) for name in names}
        complete = np.ones(len(table), dtype=bool)
        for column in columns.values():
            complete &= column.notna().to_numpy()
        rows = np.flatnonzero(complete)
        return table.index, rows, {name: without_missing(c, rows) for name, c in columns.items()}

    def _named(self, data: Any) -> Any:
        if self.array_columns is None or not isinstance(data, tuple | list | np.ndarray):
            return data
        if not isinstance(data, tuple):
            data = (data, None) if self.array_columns[0] else (None, data)
        columns: dict[str, np.ndarray] = {}
        for names, values in zip(self.array_columns, data, strict=True):
            matrix = np.empty((1, 0)) if values is None else np.asarray(values)
            matrix = matrix.reshape(-1, len(names)) if matrix.ndim == 1 else matrix
            if matrix.shape[1] != len(names):
                raise CureDataError(
                    f"Expected the {len(names)} columns {listing(names)} but got "
                    f"{matrix.shape[1]}. Pass the pair (exog, exog_incidence), as in the fit."
                )
            columns.update(zip(names, matrix.T, strict=True))
        return columns


@dataclass
class Dataset:
    """The rows used, in the order of the user's table."""

    formula: str | None
    recipe: Recipe
    response: Surv
    columns: dict[str, pd.Series]
    weights: np.ndarray
    background: np.ndarray | None
    index: pd.Index
    positions: np.ndarray  # in the user's table
    dropped: int
    notes: list[str] = field(default_factory=list)
    table: Table | None = None

    def __len__(self) -> int:
        return len(self.index)

    def groups(self, values: Any, name: str = "groups") -> pd.Series:
        """A column name, or values for all rows or for the rows used, cut to the rows used."""
        name = values if isinstance(values, str) else name
        if isinstance(values, str) and name in self.columns:
            return self.columns[name]
        for_rows_used = not isinstance(values, str) and len(values) == len(self)
        if self.table is not None and not (for_rows_used and len(self.table) != len(self)):
            values = as_series(self.table.per_row(values, name), name).iloc[self.positions]
        elif not for_rows_used:
            raise CureDataError(
                f"Give {name!r} as an array with one value for each of the {len(self)} rows used."
            )
        elif (
            isinstance(values, pd.Series)
            and self.index.is_unique
            and self.index.isin(values.index).all()
        ):
            values = values.loc[self.index]
        column = clean_column(values, name, "text")
        if column.hasnans:
            raise CureDataError(
                f"{name!r} is missing in {column.isna().sum()} of the rows used. Fill it in, or "
                "leave those rows out with subset=."
            )
        return without_missing(column, None)

    def covariate(self, name: str) -> pd.Series:
        """A column that the formula's terms use."""
        if name not in self.columns:
            raise CureDataError(
                f"{name!r} is not a covariate of the model; those are "
                f"{listing(self.columns, 15) or 'none'}."
            )
        return self.columns[name]

    def _factor_levels(self, name: str) -> list[Any] | None:
        """A covariate's levels, if some term treats its values as such."""
        factors = [*self.recipe.incidence.factors.values(), *self.recipe.latency.factors.values()]
        coded = [f.levels for f in factors if f.levels and f.expression.columns == [name]]
        values = set(self.columns[name].unique()) if coded else set()
        return next((list(levels) for levels in coded if set(levels) == values), None)

    def is_factor(self, name: str) -> bool:
        """Whether a covariate is labels, is coded as a factor, or has just two values."""
        column = self.covariate(name)
        return bool(
            column.dtype == "category"
            or self._factor_levels(name)
            or (column.head(50).nunique() <= 2 and column.nunique() <= 2)
        )

    def levels(self, name: str) -> list[Any]:
        """A covariate's distinct values, in the order of its factor if it has one."""
        found = self.covariate(name).drop_duplicates().sort_values().tolist()
        if len(found) > 20 and not self.is_factor(name):
            raise CureDataError(
                f"{name!r} has {len(found)} values. Say which to compare, with values=[...]."
            )
        return self._factor_levels(name) or list(found)

    def typical(self, name: str) -> Any:
        """A covariate's most common level, or its lower median."""
        column = self.covariate(name)
        return (
            column.mode().iloc[0]
            if self.is_factor(name)
            else column.quantile(0.5, interpolation="lower")
        )

    def with_value(self, name: str, value: Any) -> dict[str, pd.Series]:
        """The covariates, with one of them set to ``value`` in every row."""
        self.covariate(name)
        single = without_missing(clean_column([value], name, self.recipe.expected[name]), None)
        return {**self.columns, name: without_missing(single, np.zeros(len(self), dtype=int))}

    def sorted(self, covariates: Covariates | None = None) -> Sample:
        """The outcomes with these designs, which are reordered in place, or with none."""
        response, empty = self.response, np.empty((0, len(self)))
        return Sample.sort(
            response.time,
            response.status,
            self.weights,
            *(covariates or (empty, empty)),
            lower=response.lower,
            entry=response.entry,
            background=self.background,
        )
