"""The rows that a model uses: complete, clean, and with the recipes for their designs."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, check_choice, listing
from curemodels.estimation.core import Covariates, Sample
from curemodels.formula.frames.alignment import align, aligned, labels_of
from curemodels.formula.frames.cleaning import as_series, clean_column, take
from curemodels.formula.frames.readings import Reading
from curemodels.formula.frames.table import Table
from curemodels.formula.outcome import Outcome
from curemodels.formula.response import Surv
from curemodels.formula.rows import Rows
from curemodels.formula.terms import probes
from curemodels.formula.terms.design import Design, Factor
from curemodels.formula.terms.expression import Columns, Expression
from curemodels.formula.terms.gaps import needs_missing

# How much of a row a prediction reads: what cure depends on, what the curves do, or everything.
Needs = Literal["cure", "curves", "all"]


class Population:
    """What the formula layer needs of a life table that is matched to some columns."""

    unit: str

    @property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        raise NotImplementedError

    def keys(self, columns: Columns) -> np.ndarray:
        """Each row's place in the table, as a column."""
        raise NotImplementedError

    def background(self, keys: np.ndarray, response: Surv) -> np.ndarray:
        """Each row's expected hazard at its own time."""
        raise NotImplementedError


@dataclass
class Recipe:
    """How to turn any rows into design matrices. It holds nothing about a single subject."""

    latency: Design
    incidence: Design
    readings: dict[str, Reading]  # how each covariate column is read
    outcome: Outcome = field(default_factory=Outcome)
    array_columns: list[list[str]] | None = None  # of exog and exog_incidence, without a formula
    weights: str | None = None  # their column, if they were given by name
    others: dict[str, Design] = field(default_factory=dict)  # by their names among the extras
    population: Any = None  # a matched life table

    def designs(self, needs: Needs = "all") -> dict[str, Design]:
        """By name, the designs that are needed."""
        designs = {"x": self.incidence, "z": self.latency, **self.others}
        if needs == "cure":
            return {name: design for name, design in designs.items() if name.startswith("x")}
        return {n: design for n, design in designs.items() if needs == "all" or n != "population"}

    def factors(self, needs: Needs = "all") -> dict[str, Factor]:
        """The factors of those designs."""
        return {n: f for design in self.designs(needs).values() for n, f in design.factors.items()}

    def expressions(self, needs: Needs = "all") -> list[Expression]:
        """What those designs evaluate."""
        return [factor.expression for factor in self.factors(needs).values()]

    def extras(self, columns: Columns, rows: int, needs: Needs = "all") -> dict[str, np.ndarray]:
        """What the other designs make of some rows."""
        found = {}
        for name, design in self.designs(needs).items():
            if name == "population":
                found[name] = self.population.keys(columns) if rows else np.empty((3, 0))
            elif name in self.others:
                found[name] = design.matrix(columns, rows)
        return found

    def read(
        self, data: Any, needs: Needs = "curves"
    ) -> tuple[pd.Index, np.ndarray, dict[str, pd.Series]]:
        """The index of new data, the positions of its complete rows, and their clean columns."""
        table, needed = self.table(data), self.expressions(needs)
        wanted = {name for expression in needed for name in expression.columns}
        names = [name for name in self.readings if name in wanted or name in table]
        columns = {name: self.readings[name].read(table[name], name) for name in names}
        complete = np.ones(len(table), dtype=bool)
        for expression in self.expressions():
            if all(name in columns for name in expression.columns):
                complete &= ~needs_missing(expression, columns)
        rows = np.flatnonzero(complete)
        columns = {name: take(column, rows) for name, column in columns.items()}
        self.check_new_rows(needed, columns)
        return table.index, rows, columns

    def check_new_rows(self, expressions: list[Expression], columns: Columns) -> None:
        """Refuse rows to which one of the expressions cannot give the fit's answer."""
        seen = {name: len(r.levels) for name, r in self.readings.items() if r.levels}
        for expression in expressions:
            probes.check_new_rows(expression, columns, seen)

    def table(self, data: Any) -> Table:
        """New data, by name."""
        return Table(self._named(data))

    def read_weights(self, rows: Rows) -> np.ndarray:
        """The weights of new rows: 1, unless they have the fit's column of them."""
        found = rows.amounts(self.weights if self.weights in rows.table else None, "weights")
        return np.ones(len(rows.keep)) if found is None else found

    def _named(self, data: Any) -> Any:
        """The designs of a model that was built from arrays, as a table."""
        if self.array_columns is None or not isinstance(data, tuple | list | np.ndarray):
            return data
        if len(data) and all(isinstance(row, dict) for row in data):
            return data
        if not isinstance(data, tuple):
            data = (data, None) if self.array_columns[0] else (None, data)
        designs, index = align(dict(zip(("exog", "exog_incidence"), data, strict=True)))
        columns: dict[str, Any] = {}
        for names, values in zip(self.array_columns, designs.values(), strict=True):
            if isinstance(values, pd.DataFrame) and set(names) <= set(values.columns):
                columns.update({name: values[name].array for name in names})
                continue
            matrix = np.empty((1, 0)) if values is None else np.asarray(values)
            matrix = matrix.reshape(-1, len(names)) if matrix.ndim == 1 else matrix
            if matrix.shape[1] != len(names):
                raise CureDataError(
                    f"Expected the {len(names)} columns {listing(names)} but got "
                    f"{matrix.shape[1]}. Pass the pair (exog, exog_incidence), as in the fit."
                )
            columns.update(zip(names, matrix.T, strict=True))
        return columns if index is None else pd.DataFrame(columns, index)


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
    sampled: bool = False  # whether the weights are sampling weights, scaled to mean 1

    def __len__(self) -> int:
        return len(self.index)

    def column(self, values: Any, name: str) -> pd.Series:
        """A column name, or values for all rows or for the rows used, cut to the rows used."""
        name = values if isinstance(values, str) else name
        if isinstance(values, str) and name in self.columns:
            return self.columns[name]
        labels = self.response.index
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
        return column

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
        factors = self.recipe.factors().values()
        coded = [f.levels for f in factors if f.levels and f.expression.columns == [name]]
        values = set(self.columns[name].dropna().unique()) if coded else set()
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
        found = self.covariate(name).dropna().drop_duplicates().sort_values().tolist()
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
        single = self.recipe.readings[name].read([value], name)
        columns = {**self.columns, name: take(single, np.zeros(len(self), dtype=int))}
        changed = [e for e in self.recipe.expressions() if name in e.columns]
        if any(needs_missing(expression, columns).any() for expression in changed):
            raise CureDataError(
                f"With {name} = {listing([value])}, some rows need a value that they lack. Fill "
                "in the gaps, or leave those rows out with subset=."
            )
        self.recipe.check_new_rows(changed, columns)
        return columns

    def weighted_as(self, weight_type: str) -> "Dataset":
        """These rows, with weights of the given type."""
        check_choice("weight_type", weight_type, ("frequency", "sampling"))
        if weight_type == "frequency":
            return self
        return replace(self, weights=self.weights / self.weights.mean(), sampled=True)

    def sorted(self, covariates: Covariates | None = None) -> Sample:
        """The outcomes with these designs, which are reordered in place, or with none."""
        response, empty = self.response, np.empty((0, len(self)))
        return Sample.sort(
            response.time,
            response.status,
            self.weights,
            covariates or Covariates(empty, empty),
            lower=response.lower,
            entry=response.entry,
            background=self.background,
            sampled=self.sampled,
        )
