"""How any rows become designs."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, brief, listing
from curemodels.estimation.core import Covariates
from curemodels.formula.episodes import Arrangement, read_subjects
from curemodels.formula.frames.alignment import align
from curemodels.formula.frames.cleaning import as_series, take
from curemodels.formula.frames.readings import Reading
from curemodels.formula.frames.table import UserTable
from curemodels.formula.outcome import Outcome
from curemodels.formula.response import Surv, lacks_outcome
from curemodels.formula.rows import RowFilter
from curemodels.formula.terms import probes
from curemodels.formula.terms.design import Design, Factor
from curemodels.formula.terms.expression import Columns, Expression
from curemodels.formula.terms.gaps import needs_missing
from curemodels.formula.terms.sizes import with_codes

# How much of a row a prediction reads: what cure depends on, what the curves do, or everything.
Needs = Literal["cure", "curves", "all"]


class Population:
    """What the formula layer needs of a life table that is matched to some columns."""

    unit: str

    @property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        raise NotImplementedError

    @property
    def bare_levels(self) -> list[str]:
        """The levels that were written where a column's name could stand."""
        raise NotImplementedError

    def keys(self, columns: Columns, rows: int | None = None) -> np.ndarray:
        """Each row's place in the table, as a column. Without any column, it needs ``rows``."""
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
    others: dict[str, Design] = field(default_factory=dict)  # by their names in Covariates
    population: Any = None  # a matched life table
    subject: str | None = None  # their column, if the rows are episodes

    def designs(self, needs: Needs = "all") -> dict[str, Design]:
        """By name, the designs that are needed."""
        designs = {"x": self.incidence, "z": self.latency, **self.others}
        if needs == "cure":
            return {n: design for n, design in designs.items() if n.startswith("x") or n == "zero"}
        return {n: design for n, design in designs.items() if needs == "all" or n != "population"}

    def factors(self, needs: Needs = "all") -> dict[str, Factor]:
        """The factors of those designs."""
        return {n: f for design in self.designs(needs).values() for n, f in design.factors.items()}

    def expressions(self, needs: Needs = "all") -> list[Expression]:
        """What those designs evaluate."""
        return [factor.expression for factor in self.factors(needs).values()]

    def with_codes(self, rows: int, is_allowed: bool) -> "Recipe":
        """The recipe that keeps the factors with many levels as codes, in a model that can."""
        for design in self.others.values():
            with_codes(design, rows, False)
        latency, incidence = (
            with_codes(d, rows, is_allowed) for d in (self.latency, self.incidence)
        )
        return replace(self, latency=latency, incidence=incidence)

    def covariates(self, columns: Columns, rows: int, needs: Needs = "all") -> Covariates:
        """What the designs make of some rows, in the user's units. A part not needed is zero."""
        found: dict[str, Any] = {"z": self.latency.zeros(rows)}
        for name, design in self.designs(needs).items():
            if name == "population":
                found[name] = self.population.keys(columns, rows) if rows else np.empty((3, 0))
            elif name == "stratum":
                (factor,) = design.factors.values()
                found[name] = factor.values(columns) if rows else np.empty(0, dtype=np.intp)
            else:
                matrix = design.matrix(columns, rows)
                found[name] = matrix.sum(axis=0) if name.endswith("offset") else matrix
        return Covariates(**found, unseen=self._unseen(found, needs))

    def _unseen(self, matrices: dict[str, Any], needs: Needs) -> np.ndarray | None:
        """For each random intercept, 1 in the rows that have none of its levels; if any row has."""
        found = []
        for part, design in (("x", self.incidence), ("z", self.latency)):
            for name in (name for name, factor in design.factors.items() if factor.groups):
                own = matrices[part][np.array(design.column_terms) == name]
                found.append((np.ones(len(own)) @ own == 0) & (part in self.designs(needs)))
        return np.array(found, dtype=float) if np.any(found) else None

    def wanted(self, needs: Needs) -> set[str]:
        """The columns that new rows must have. A random intercept can do without its own."""
        factors = (factor for factor in self.factors(needs).values() if not factor.groups)
        return {name for factor in factors for name in factor.expression.columns}

    @property
    def has_offset(self) -> bool:
        """Whether either part has one."""
        return "x_offset" in self.others or "z_offset" in self.others

    @property
    def shrunk_terms(self) -> list[str]:
        """The names of the terms of either part that have a penalty."""
        return self.incidence.shrunk_terms + self.latency.shrunk_terms

    @property
    def strata(self) -> Factor | None:
        """The factor whose levels have a baseline each."""
        design = self.others.get("stratum")
        return next(iter(design.factors.values())) if design else None

    def arrangement(self, table: UserTable) -> Arrangement | None:
        """How new rows make up subjects, if they have the columns of episodes."""
        times = self.outcome.expressions[:2]
        names = [name for expression in times for name in expression.columns]
        if not (self.subject and times):
            return None
        if absent := [name for name in (self.subject, *names) if name not in table]:
            ids = None
            if self.subject in table:
                ids = as_series(table[self.subject], self.subject)
            elif self.subject in table.index.names:
                ids = table.index.get_level_values(self.subject)
            if ids is not None and ids.duplicated().any():
                raise CureDataError(
                    f"{self.subject!r} repeats, as in episodes, but: {table.absent(absent[0])} For "
                    f"rows with fixed covariates, leave {self.subject!r} out."
                )
            return None
        columns = {name: self.outcome.readings[name].read(table[name], name) for name in names}
        start, stop = (np.asarray(e.evaluate(columns)) for e in times)
        codes = [expression.code for expression in self.outcome.expressions]
        response = Surv(start, stop, np.zeros(len(table), dtype=bool), names=codes)
        if lacks_outcome(response).any():
            raise CureDataError(f"Some episodes lack {listing(names)}. Fill those times in.")
        return Arrangement(read_subjects(table[self.subject], self.subject), response)

    def check_fixed(self, columns: Columns, episodes: Arrangement) -> None:
        """Refuse episodes between which anything but a latency term changes."""
        remedy = "Use its value at the start; only terms before the bar may change, as in ~ x | 1"
        for part, design in self.designs().items():
            for name, factor in design.factors.items() if not part.startswith("z") else []:
                if part != "population" and all(c in columns for c in factor.expression.columns):
                    episodes.check_constant(
                        factor.values(columns), f"a value of {brief(name)}", remedy
                    )
        matched = self.population.columns if self.population else []
        if matched and all(name in columns for name in matched):
            what = f"one of {listing(matched)}"
            episodes.check_constant(
                self.population.keys(columns), what, "Give their values at time zero"
            )

    def read(
        self, data: Any, needs: Needs = "curves"
    ) -> tuple[pd.Index, np.ndarray, dict[str, pd.Series]]:
        """The index of new data, the positions of its complete rows, and their clean columns."""
        table, needed = self.table(data), self.expressions(needs)
        wanted = self.wanted(needs)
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

    def table(self, data: Any) -> UserTable:
        """New data, by name."""
        return UserTable(self._named(data))

    def read_weights(self, rows: RowFilter) -> np.ndarray:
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
        if len(data) != 2:
            raise CureDataError(
                f"Pass the pair (exog, exog_incidence), as in the fit, not {len(data)} items."
            )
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
