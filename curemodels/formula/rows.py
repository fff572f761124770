"""Gather the columns in use, and find the rows that have all the values that they need.

One `RowFilter` lasts for the reading of one model's data. The outcome, each term and the weights
strike out the rows that they cannot use; `RowFilter.complete` then gives the rest, and
`RowFilter.report_gaps` says which columns' missing values (*gaps*) cost how many rows.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, Doubt, doubted, listing, warn
from curemodels.formula.frames import labels
from curemodels.formula.frames.cleaning import Expected, as_series, clean_column, has_gaps, take
from curemodels.formula.frames.readings import Reading
from curemodels.formula.frames.table import UserTable
from curemodels.formula.terms import gaps, probes
from curemodels.formula.terms.expression import Columns, Expression


class RowFilter:
    """The rows of a table, or of a subset of it. ``keep`` marks those that are still in use."""

    def __init__(self, table: UserTable, subset: np.ndarray | None = None) -> None:
        self.table = table
        self.subset = None if subset is None else np.flatnonzero(subset)
        self.keep = np.ones(len(table) if self.subset is None else len(self.subset), dtype=bool)
        self.gaps: dict[str, np.ndarray] = {}  # by column, the rows that are lost to it
        self.notes: list[Doubt] = []
        self._columns: dict[str, pd.Series] = {}
        self._with_gaps: list[tuple[Expression, Columns, gaps.Gaps]] = []

    def raw(self, values: Any, name: str) -> pd.Series:
        """The subset's part of a column."""
        column = as_series(values, name)
        return column if self.subset is None else column.iloc[self.subset]

    def column(self, name: str) -> pd.Series:
        """The subset's part of one of the table's columns."""
        if name not in self._columns:
            self._columns[name] = self.raw(self.table[name], name)
        return self._columns[name]

    def read(self, expressions: Iterable[Expression]) -> dict[str, pd.Series]:
        """The columns of some expressions, cleaned as their use calls for."""
        users: dict[str, list[Expression]] = {}
        for expression in expressions:
            for name in expression.columns:
                users.setdefault(name, []).append(expression)
        return {n: clean_column(self.column(n), n, _expected(n, users[n])) for n in users}

    def readings(self, columns: Columns) -> dict[str, Reading]:
        """How these columns were read."""
        return {n: Reading.of(c, self.column(n), n) for n, c in columns.items()}

    def require(self, expression: Expression, columns: Columns) -> None:
        """Drop the rows in which an expression needs a missing value."""
        if expression.by_row is None:
            probes.choose_labels(expression, columns)
        if any(has_gaps(columns[name]) for name in expression.columns):
            found = gaps.find_gaps(expression, columns)
            self._with_gaps.append((expression, columns, found))
            for name in expression.columns:
                self.drop(name, found.lost & columns[name].isna().to_numpy())

    def drop(self, name: str, lost: np.ndarray) -> None:
        """Drop some rows, for the gaps in one column."""
        if lost.any():
            self.gaps[name] = self.gaps.get(name, False) | lost
            self.keep &= ~lost

    def amounts(self, given: Any, what: str) -> np.ndarray | None:
        """A number for each row that is not negative, such as its weight."""
        if given is None:
            return None
        is_table = what == "background" and len(getattr(given, "columns", ())) > 1
        if is_table or hasattr(given, "read_hmd"):
            raise CureDataError(
                "Match a life table to the data: background=LifeTable(...).match(...)."
            )
        name = given if isinstance(given, str) else what
        column = clean_column(self.raw(self.table.per_row(given, what), name), name, "number")
        if column.dtype.kind in "mM":
            raise CureDataError(f"The {what} {name!r} must be numbers, not dates or durations.")
        values = column.to_numpy(dtype=float, na_value=np.nan)
        if (wrong := (values < 0) | np.isinf(values)).any():
            raise CureDataError(
                f"The {what} {name!r} must be finite and not negative, but {wrong.sum()} rows "
                f"have {listing(np.unique(values[wrong]).tolist(), 3)}. Correct those rows."
            )
        self.drop(name, np.isnan(values))
        return np.asarray(values)

    def complete(self, columns: Columns, copies: bool = True) -> dict[str, pd.Series]:
        """The rows of these columns that are still in use; unless it ``copies``, perhaps views."""
        if not self.keep.any():
            cause = "the data, the subset or the weights select none"
            if self.gaps:
                cause = f"values are missing in {self._gaps()}"
            raise CureDataError(f"No rows are left to fit: {cause}.")
        everything = None if copies else slice(None)
        rows = everything if self.keep.all() else np.flatnonzero(self.keep)
        return {name: take(column, rows) for name, column in columns.items()}

    @property
    def positions(self) -> np.ndarray:
        """Where the rows in use stand in the table."""
        kept = np.flatnonzero(self.keep)
        return kept if self.subset is None else self.subset[kept]

    def note(self, code: str, text: str) -> None:
        """Warn now, and keep the warning for the summary."""
        self.notes += doubted(code, text)
        warn(self.notes[-1])

    def report_gaps(self, missing: str) -> None:
        """Refuse missing values if the user asked for that, and warn if they cost many rows."""
        if self.gaps and missing == "raise":
            raise CureDataError(
                f"Values are missing in {self._gaps()}. Fill them in, or use missing='drop'."
            )
        lost = np.any(list(self.gaps.values()), axis=0).sum() if self.gaps else 0
        if len(self.keep) / 5 < lost < len(self.keep):
            self.note(
                "dropped rows",
                f"{(~self.keep).sum():,} of {len(self.keep):,} rows were dropped, more than a "
                f"fifth, for missing values in {self._gaps()}. The rest may not be typical.",
            )
        self._report_functions()

    def _report_functions(self) -> None:
        """Warn where a caller's function gave a value for a gap, unless another term lost it."""
        lost_anyway = np.any([g.lost & ~g.overruled for *_, g in self._with_gaps], axis=0)
        for expression, columns, found in self._with_gaps:
            fates = {
                "were kept with that value": found.filled & self.keep,
                "were dropped, since it may be an accident": found.overruled & ~lost_anyway,
            }
            for fate, rows in fates.items():
                if not rows.any():
                    continue
                names = gaps.columns_with_gaps(expression, columns, rows)
                codes = [labels.typed(name) for name in names]
                known = " & ".join(f"{code}.notna()" for code in codes)
                filling = "'none'" if labels.has_labels(columns[names[0]]) else "0"
                self.note(
                    "filled gaps",
                    f"{gaps.describe_filling(expression, names, rows)} They {fate}. To leave them "
                    f'out, use subset="{known}". To keep them, give the function '
                    f"{codes[0]}.fillna({filling}), with the value that you mean, or compute the "
                    "term as a column of the data.",
                )

    def _gaps(self) -> str:
        counts = sorted(((-lost.sum(), i, n) for i, (n, lost) in enumerate(self.gaps.items())))
        shown = [f"{name!r} ({-count:,} rows)" for count, _, name in counts[:8]]
        return ", ".join(shown) + (", ..." if len(counts) > 8 else "")


def _expected(name: str, users: list[Expression]) -> Expected:
    if any(name in e.as_text for e in users):
        return "text"
    return "code" if all(name in e.as_factor for e in users) else "any"
