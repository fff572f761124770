"""Build a `Dataset` from a formula and a table, or from arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, check_choice, listing, warn
from curemodels.formula import syntax
from curemodels.formula.cleaning import (
    Expected,
    as_series,
    clean_column,
    expectation,
    is_numeric,
    warn_of_case,
    without_missing,
)
from curemodels.formula.dataset import Dataset, Recipe
from curemodels.formula.design import Design, Factor
from curemodels.formula.expression import Expression
from curemodels.formula.response import Surv
from curemodels.formula.syntax import Side
from curemodels.formula.table import Table


def from_formula(
    text: str,
    data: Any,
    layout: syntax.Layout,
    *,
    subset: Any = None,
    missing: str = "drop",
    weights: Any = None,
    background: Any = None,
    eval_env: Any = 0,
) -> Dataset:
    """Evaluate a formula on a table."""
    check_choice("missing", missing, ("drop", "raise"))
    formula, table = syntax.parse(text), Table(data)
    caller = syntax.caller_namespace(eval_env)
    sides = syntax.arrange(formula.latency, formula.incidence, layout)
    outcome = [Expression.parse(code, table, caller) for code in formula.response]
    codes = dict.fromkeys(code for side in sides for term in side.terms for code in term)
    terms = {code: Expression.parse(code, table, caller) for code in codes}

    rows = _Rows(table, None if subset is None else _subset(subset, table, caller))
    # Surv reads a bare column itself; an interval's open ends are missing values that count.
    ends = outcome[-2:] if formula.response_type == "interval" else []
    derived = [e for e in outcome if not e.is_column]
    rows.read([e for e in derived if e not in ends])
    covariates = rows.read(list(terms.values()))
    open_ended = rows.read([e for e in derived if e in ends], required=False)
    bare = {e.columns[0]: rows.raw(e.columns[0]) for e in outcome if e.is_column}
    for name, column in bare.items():
        if not any(name in e.columns for e in ends):
            rows.require(name, column)
    rows.read_amounts(weights, background)

    used = {**rows.complete(rows.columns), **rows.complete(open_ended)}
    plain = rows.complete(bare)
    values = [plain[e.columns[0]] if e.is_column else e.evaluate(used) for e in outcome]
    names = [e.columns[0] if e.is_column else e.code for e in outcome]
    response = Surv(*values, type=formula.response_type, names=names)
    dataset = rows.finish(text, response, sides, terms, list(covariates), missing)
    dataset.recipe.outcome = outcome
    return dataset


def outcomes(recipe: Recipe, data: Any) -> Dataset:
    """The outcomes of new rows, read as those of the fit were."""
    codes = ", ".join(expression.code for expression in recipe.outcome)
    names = {name: value for e in recipe.outcome for name, value in e.namespace.items()}
    return from_formula(f"Surv({codes}) ~ 1", data, "single", eval_env=names)


def from_arrays(
    endog: Any, exog: Any, exog_incidence: Any, layout: syntax.Layout, weights: Any, background: Any
) -> Dataset:
    """Name the columns of two arrays, and treat them as the terms of a formula."""
    if not isinstance(endog, Surv):
        raise CureDataError("endog must be curemodels.Surv(time, event).")
    frame: dict[str, Any] = {}
    latency = _name_columns(exog, "exog", "z", frame, len(endog))
    incidence = _name_columns(exog_incidence, "exog_incidence", "x", frame, len(endog))
    labelled = [v.index for v in (exog, exog_incidence) if isinstance(v, pd.DataFrame | pd.Series)]
    table = Table(
        pd.DataFrame(frame, index=range(len(endog))).set_axis(
            labelled[0] if labelled else pd.RangeIndex(len(endog))
        )
    )
    terms = {name: Expression.of_column(name) for name in frame if not _is_ones(frame[name])}
    both = [Side(tuple((n,) for n in names if n in terms)) for names in (latency, incidence)]
    sides = syntax.arrange(both[0], None if exog_incidence is None else both[1], layout)

    rows = _Rows(table, None)
    covariates = rows.read(list(terms.values()))
    rows.read_amounts(weights, background)
    response = endog._take(np.flatnonzero(rows.keep))
    dataset = rows.finish(None, response, sides, terms, list(covariates), "drop")
    dataset.recipe.array_columns = [latency, incidence]
    return dataset


def _is_ones(column: pd.Series) -> bool:
    return is_numeric(column) and bool((column == 1).all())


def _name_columns(
    values: Any, what: str, letter: str, frame: dict[str, Any], rows: int
) -> list[str]:
    if values is None:
        return []
    if np.ndim(values) not in (1, 2) or len(values) != rows:
        raise CureDataError(f"{what} has shape {np.shape(values)}, but endog has {rows} rows.")
    labelled = isinstance(values, pd.DataFrame | pd.Series)
    table = pd.DataFrame(values if labelled else np.asarray(values)).reset_index(drop=True)
    names: list[str] = []
    for label, column in table.items():
        ones, number = _is_ones(column), 1 + sum(name != "Intercept" for name in names)
        name = label if isinstance(label, str) else "Intercept" if ones else f"{letter}{number}"
        if not ones and (name in names or (name in frame and not frame[name].equals(column))):
            raise CureDataError(f"Two different columns are named {name!r}. Rename one.")
        frame[name] = column
        names.append(name)
    return names


def _subset(subset: Any, table: Table, caller: Mapping[str, Any]) -> np.ndarray:
    if not isinstance(subset, str):
        return table.select(subset)
    condition = Expression.parse(syntax.quote_backticks(subset), table, caller)
    rows = _Rows(table, None)
    value = np.asarray(condition.evaluate(rows.complete(rows.read([condition]))))
    if value.dtype.kind != "b":
        raise CureDataError(f"subset={subset!r} must be true or false for each row.")
    rows.keep[rows.keep] = value
    return rows.keep


class _Rows:
    """Gathers the columns in use, and finds the rows that are complete in all of them."""

    def __init__(self, table: Table, subset: np.ndarray | None) -> None:
        self.table = table
        self.subset = None if subset is None else np.flatnonzero(subset)
        self.keep = np.ones(len(table) if self.subset is None else len(self.subset), dtype=bool)
        self.columns: dict[str, pd.Series] = {}
        self.gaps: dict[str, int] = {}
        self.amounts: dict[str, np.ndarray] = {}

    def raw(self, name: str, values: Any = None) -> pd.Series:
        column = as_series(self.table[name] if values is None else values, name)
        column = column if self.subset is None else column.iloc[self.subset]
        return clean_column(column, name, "factor") if values is None else column

    def require(self, name: str, column: pd.Series) -> None:
        if column.hasnans:
            absent = column.isna().to_numpy()
            self.gaps[name] = int(absent.sum())
            self.keep &= ~absent

    def read(self, expressions: list[Expression], required: bool = True) -> dict[str, pd.Series]:
        found = {}
        for name in dict.fromkeys(name for e in expressions for name in e.columns):
            users = [e for e in expressions if name in e.columns]
            expected: Expected = "any"
            if any(name in e.as_text for e in users):
                expected = "text"
            elif all(name in e.as_factor for e in users):
                expected = "factor"
            found[name] = clean_column(self.raw(name, self.table[name]), name, expected)
            if required:
                self.require(name, found[name])
                self.columns[name] = found[name]
        return found

    def read_amounts(self, weights: Any, background: Any) -> None:
        for what, given in (("weights", weights), ("background", background)):
            if given is None:
                continue
            name = given if isinstance(given, str) else what
            column = clean_column(self.raw(name, self.table.per_row(given, what)), name, "number")
            if column.dtype.kind in "mM":
                raise CureDataError(f"The {what} {name!r} must be numbers, not dates or durations.")
            values = column.to_numpy(dtype=float, na_value=np.nan)
            if (wrong := (values < 0) | np.isinf(values)).any():
                raise CureDataError(
                    f"The {what} {name!r} must be finite and not negative, but {wrong.sum()} rows "
                    f"have {listing(np.unique(values[wrong]).tolist(), 3)}. Correct those rows."
                )
            self.require(name, column)
            self.amounts[what] = values
        self.keep &= self.amounts.get("weights", 1) != 0

    def complete(self, columns: Mapping[str, pd.Series]) -> dict[str, pd.Series]:
        if not self.keep.any():
            cause = (
                f"values are missing in {self._gaps()}"
                if self.gaps
                else "the data, the subset or the weights select none"
            )
            raise CureDataError(f"No rows are left to fit: {cause}.")
        rows = None if self.keep.all() else np.flatnonzero(self.keep)
        return {name: without_missing(column, rows) for name, column in columns.items()}

    def _gaps(self) -> str:
        ordered = sorted(self.gaps.items(), key=lambda item: -item[1])
        return ", ".join(f"{name!r} ({count:,} rows)" for name, count in ordered)

    def finish(
        self,
        text: str | None,
        response: Surv,
        sides: tuple[Side, Side],
        terms: dict[str, Expression],
        covariates: list[str],
        missing: str,
    ) -> Dataset:
        if (absent := response._missing()).any():
            self.gaps["/".join(response.names)] = int(absent.sum())
            self.keep[self.keep] = ~absent
            response = response._take(np.flatnonzero(~absent))
        if self.gaps and missing == "raise":
            raise CureDataError(
                f"Values are missing in {self._gaps()}. Fill them in, or use missing='drop'."
            )
        clean = self.complete(self.columns)
        for name, column in clean.items():
            warn_of_case(column, name)
        notes, dropped = [], int((~self.keep).sum())
        if self.gaps and min(dropped, sum(self.gaps.values())) > len(self.keep) / 5:
            notes.append(
                f"{dropped:,} of {len(self.keep):,} rows were dropped, more than a fifth, for "
                f"missing values in {self._gaps()}. The rest may not be typical."
            )
            warn(notes[0])

        factors, contrasts = {}, {}
        for code in dict.fromkeys(code for side in sides for term in side.terms for code in term):
            factors[code], contrasts[code] = Factor.learn(code, terms[code], clean)
        # The latency part always takes an intercept here, so that factors keep a reference level.
        latency = Design.learn(Side(sides[0].terms), factors, contrasts, len(response))
        incidence = Design.learn(sides[1], factors, contrasts, len(response))
        kept = np.flatnonzero(self.keep)
        positions = kept if self.subset is None else self.subset[kept]
        amounts = {what: values[kept] for what, values in self.amounts.items()}
        return Dataset(
            formula=text,
            recipe=Recipe(
                latency, incidence, {name: expectation(clean[name]) for name in covariates}
            ),
            response=response,
            columns={name: clean[name] for name in covariates},
            weights=amounts.get("weights", np.ones(len(kept))),
            background=amounts.get("background"),
            index=self.table.index if len(kept) == len(self.table) else self.table.index[positions],
            positions=positions,
            dropped=dropped,
            notes=notes,
            table=self.table,
        )
