"""Build a `CleanData` from a formula and a table, or from arrays.

`from_formula` and `from_arrays` take the same course. They parse the terms, clean the columns in
use, drop the rows that lack a value, read the outcome, code the designs on the rows that are left,
and join any episodes by subject. The result holds the clean rows, and the `Recipe` by which new
rows are read.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from curemodels._capabilities import Traits
from curemodels._errors import CureDataError, brief, check_choice
from curemodels.formula import episodes
from curemodels.formula.changing.terms import refuse_tvc, with_courses, without_tvc
from curemodels.formula.dataset import CleanData
from curemodels.formula.episodes import read_subjects
from curemodels.formula.frames import labels
from curemodels.formula.frames.alignment import align
from curemodels.formula.frames.cleaning import as_series, is_numeric
from curemodels.formula.frames.table import UserTable
from curemodels.formula.outcome import Outcome, without_gaps
from curemodels.formula.recipe import Population, Recipe
from curemodels.formula.response import Surv, outcomes_at
from curemodels.formula.rows import RowFilter
from curemodels.formula.subset import select
from curemodels.formula.terms import algebra, random, syntax
from curemodels.formula.terms.algebra import Side
from curemodels.formula.terms.design import Design, Factor, check_size, reference_place
from curemodels.formula.terms.expression import Columns, Expression
from curemodels.formula.terms.parts import check_smooths, parts_of, without_specials
from curemodels.formula.terms.smooth import penalty_of

_PLAIN = {"offset": len, "strata": len}  # the name of an array's column is no call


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
    shape: Any = None,
    zero: Any = None,
    subject: Any = None,
    entry: Any = None,
) -> CleanData:
    """Evaluate a formula on a table."""
    check_choice("missing", missing, ("drop", "raise"))
    formula, table = syntax.parse(text), UserTable(data, keeps=True)
    if zero is not None and len(formula.response) > 2:  # before an event at 0 is found too early
        Traits().plus(["zero", "likelihood"]).require("entry")
    caller = syntax.caller_namespace(eval_env)
    arguments = [Expression.parse(code, table, caller) for code in formula.response]
    outcome = Outcome(arguments, formula.response_type)
    taken = [name for e in outcome.expressions for name in e.columns]
    taken += [name for name in (weights, background, subject, entry) if isinstance(name, str)]
    dot = [syntax.code_of(n) for n in table.others(taken)] if "." in f"{text}{shape}{zero}" else []
    written = [random.named(algebra.expand(side, dot), side) for side in formula.sides]
    subtracts_offset = re.search(r"-\s*offset\s*\(", " ".join(formula.sides))
    if subtracts_offset and not callable(caller.get("offset")):
        raise CureDataError("A minus removes a term. To subtract an offset, write + offset(-x).")
    for code in (code for side in written for code in side.removed):
        Expression.parse(code, table, caller)  # a misspelt name would leave its column in
    written, courses = without_tvc(written, layout, caller)
    sides = parts_of(written[0], written[1] if written[1:] else None, layout, caller)
    for name, option in {"shape": shape, "zero": zero}.items():
        if option is not None:
            side = algebra.expand(syntax.terms_alone(option, name), dot)
            refuse_tvc(side, caller, f"in {name}=")
            if side.terms or name == "zero":  # a shape is its own intercept
                sides[name] = without_specials(side, caller, name)
    terms = {
        code: (random.grouping if random.is_random(code) else Expression.parse)(code, table, caller)
        for code in _codes(sides)
    }
    smooths = check_smooths(sides, caller)

    rows = RowFilter(table, None if subset is None else select(subset, table, caller))
    outcome_columns = outcome.gather(rows)
    population = background if isinstance(background, Population) else None
    matched = {n: Expression.of_column(n) for n in population.columns} if population else {}
    if absent := [name for name in matched if name not in table]:
        remedy = "Name your columns in match(age=..., date=..., by={'sex': 'gender'})."
        remedy += " For a cohort, give numbers and shares, as in age=62, by={'sex': {'male': 1}}."
        raise CureDataError(f"{table.absent(absent[0])} The life table needs it. {remedy}")
    if both := [name for name in population.bare_levels if name in table] if population else []:
        raise CureDataError(
            f"In match(by=...), {both[0]!r} is both a level of the life table and a column of the "
            f"data. For the level, write {{{both[0]!r}: 1}}; for the column, rename it."
        )
    terms = {**{e.code: e for e in matched.values()}, **terms}
    columns, amounts = _gather(rows, terms, weights, None if population else background)
    entries = episodes.read_entries(rows, entry, subject)
    response = outcome.response(rows, outcome_columns)
    rows.report_gaps(missing)
    response, subjects, entries = _subjects(rows, response, subject, entries)
    columns = rows.complete(columns, copies=subjects is None)  # `by_subject` makes its own
    dataset = _finish(rows, text, outcome, response, sides, terms, columns, amounts, layout)
    for design in (dataset.recipe.latency, dataset.recipe.incidence):
        for term in (term for term in design.terms if term.name in smooths):
            term.penalty = penalty_of(design.factors[term.name].expression.learnt)
    dataset.recipe.latency = with_courses(dataset.recipe.latency, courses)
    if population:
        factors = {f"matched {name}": Factor(name, e) for name, e in matched.items()}
        dataset.recipe.others["population"] = Design(factors, [])
        dataset.recipe.population = population
        keys = population.keys(dataset.columns, len(dataset))
        dataset.background = population.background(keys, dataset.response)
    dataset.recipe.weights = _column_name(weights, table)
    dataset.recipe.subject = _column_name(subject, table)
    return dataset if subjects is None else dataset.by_subject(subjects, entries)


def _codes(sides: Mapping[str, Side]) -> list[str]:
    """The text of each distinct expression, in order."""
    return list(dict.fromkeys(c for side in sides.values() for term in side.terms for c in term))


def _column_name(values: Any, table: UserTable) -> str | None:
    """The name under which new data may bring these values too."""
    name = values if isinstance(values, str) else getattr(values, "name", None)
    is_known = isinstance(name, str) and name in table
    return name if is_known and (name is values or values.equals(table[str(name)])) else None


def _subjects(rows: RowFilter, response: Surv, subject: Any, entries: Any) -> tuple[Surv, Any, Any]:
    """For the subjects who have all their episodes: each row's outcome, subject and entry time."""
    if subject is None:
        return response, None, None
    name = _column_name(subject, rows.table) or (subject if isinstance(subject, str) else "subject")
    subjects = episodes.read_subjects(rows.raw(rows.table.per_row(subject, name), name), name)
    response = episodes.whole_subjects(rows, response, subjects)
    return response, subjects[rows.keep], None if entries is None else entries[rows.keep]


def new_outcomes(recipe: Recipe, data: Any) -> tuple[np.ndarray, Surv, np.ndarray]:
    """The positions of the new rows that have an outcome, those outcomes, and their weights."""
    rows = RowFilter(UserTable(data))
    weights = recipe.read_weights(rows)
    rows.keep &= weights != 0
    response = recipe.outcome.response(rows, recipe.outcome.gather(rows), is_new=True)
    return rows.positions, response, weights[rows.keep]


def event_times(recipe: Recipe, data: Any) -> np.ndarray:
    """For each new row, or subject, the time by which it shows the event; infinite for none."""
    table, outcome = recipe.table(data), recipe.outcome
    times, names = np.full(len(table), np.inf), [n for e in outcome.expressions for n in e.columns]
    if names and all(n in table and as_series(table[n], n).notna().any() for n in names):
        rows = RowFilter(table)
        response = outcome.response(rows, outcome.gather(rows), is_new=True)
        times[rows.positions] = np.where(response.status > 0, response.time, np.inf)
    if not (episodes := recipe.arrangement(table)):
        return times
    subjects = read_subjects(table[str(recipe.subject)], str(recipe.subject))
    first = pd.Series(times).groupby(subjects.to_numpy()).transform("min")
    return np.asarray(first.to_numpy()[episodes.last])


def from_arrays(
    endog: Any,
    exog: Any,
    exog_incidence: Any,
    layout: syntax.Layout,
    weights: Any,
    background: Any,
    subject: Any,
    entry: Any = None,
) -> CleanData:
    """Name the columns of two arrays, and treat them as the terms of a formula."""
    if isinstance(background, Population):
        raise CureDataError("A life table is matched to columns, so it needs from_formula.")
    endog, (exog, exog_incidence), index = match_arrays(endog, exog, exog_incidence)
    frame: dict[str, Any] = {}
    latency = _name_columns(exog, "z", frame)
    incidence = _name_columns(exog_incidence, "x", frame)
    table = UserTable(pd.DataFrame(frame, pd.RangeIndex(len(endog))), keeps=True).labelled(index)
    terms = {name: Expression.of_column(name) for name in frame if not _is_ones(frame[name])}
    both = [Side(tuple((n,) for n in names if n in terms)) for names in (latency, incidence)]
    sides = parts_of(both[0], None if exog_incidence is None else both[1], layout, _PLAIN)

    rows = RowFilter(table)
    columns, amounts = _gather(rows, terms, weights, background)
    entries = episodes.read_entries(rows, entry, subject)
    response = without_gaps(outcomes_at(endog, np.flatnonzero(rows.keep)), rows)
    rows.report_gaps("drop")
    response, subjects, entries = _subjects(rows, response, subject, entries)
    columns = rows.complete(columns, copies=subjects is None)
    dataset = _finish(rows, None, Outcome(), response, sides, terms, columns, amounts, layout)
    dataset.recipe.array_columns = [latency, incidence]
    return dataset if subjects is None else dataset.by_subject(subjects, entries)


def match_arrays(endog: Any, *designs: Any) -> tuple[Surv, list[Any], pd.Index | None]:
    """The outcomes and designs in one order, and their labels if any has them."""
    if not isinstance(endog, Surv):
        raise CureDataError("endog must be curemodels.Surv(time, event).")
    rows = np.arange(len(endog))
    inputs = {"endog": rows if endog.index is None else pd.Series(rows, endog.index)}
    for what, values in zip(("exog", "exog_incidence"), designs, strict=False):
        if values is not None and (np.ndim(values) not in (1, 2) or len(values) != len(endog)):
            raise CureDataError(
                f"{what} has shape {np.shape(values)}, but endog has {len(endog)} rows."
            )
        inputs[what] = values
    matched, index = align(inputs)
    return endog, list(matched.values())[1:], index


def _is_ones(column: pd.Series) -> bool:
    return is_numeric(column) and bool((column == 1).all())


def _name_columns(values: Any, letter: str, frame: dict[str, Any]) -> list[str]:
    if values is None:
        return []
    labelled = isinstance(values, pd.DataFrame | pd.Series)
    table = pd.DataFrame(values if labelled else np.asarray(values)).reset_index(drop=True)
    names: list[str] = []
    for label, column in table.items():
        ones, number = _is_ones(column), 1 + len(names) - names.count("Intercept")
        name = label if isinstance(label, str) else "Intercept" if ones else f"{letter}{number}"
        if not ones and (name in names or (name in frame and not frame[name].equals(column))):
            raise CureDataError(f"Two different columns are named {name!r}. Rename one.")
        frame[name] = column
        names.append(name)
    return names


def _gather(
    rows: RowFilter, terms: Mapping[str, Expression], weights: Any, background: Any
) -> tuple[dict[str, pd.Series], list[np.ndarray | None]]:
    """The covariates, weights and background. Rows that lack one are dropped from ``rows``."""
    columns = rows.read(terms.values())
    for expression in terms.values():
        rows.require(expression, columns)
    amounts = [rows.amounts(weights, "weights"), rows.amounts(background, "background")]
    if amounts[0] is not None:
        rows.keep &= amounts[0] != 0
    return columns, amounts


def _finish(
    rows: RowFilter,
    text: str | None,
    outcome: Outcome,
    response: Surv,
    sides: Mapping[str, Side],
    terms: Mapping[str, Expression],
    clean: dict[str, pd.Series],
    amounts: list[np.ndarray | None],
    layout: syntax.Layout,
) -> CleanData:
    table, positions = rows.table, rows.positions
    bare = {
        terms[code].columns[0]
        for code in _codes(sides)
        if terms[code].is_column and not random.is_random(code)
    }
    for name, column in clean.items():
        if labels.has_labels(column):
            labels.warn_of_case(column, name)
            if name in bare:
                labels.warn_of_numbers(column, name)
    others = _designs(rows, sides, terms, clean, layout)
    latency, incidence = others.pop("z"), others.pop("x")
    others = {n: d if n == "zero" else d.without_intercept() for n, d in others.items()}
    weights, background = (None if values is None else values[rows.keep] for values in amounts)
    index = table.index if len(positions) == len(table) else table.index[positions]
    response.index = None if table.labels is None else index
    return CleanData(
        formula=text,
        recipe=Recipe(latency, incidence, rows.readings(clean), outcome, others=others),
        response=response,
        columns=clean,
        weights=np.ones(len(positions)) if weights is None else weights,
        background=background,
        index=index,
        positions=positions,
        dropped=int((~rows.keep).sum()),
        notes=rows.notes,
        table=table,
    )


def _designs(
    rows: RowFilter,
    sides: Mapping[str, Side],
    terms: Mapping[str, Expression],
    columns: Columns,
    layout: syntax.Layout,
) -> dict[str, Design]:
    factors = {code: Factor(code, e, width=e.declared_width) for code, e in terms.items()}
    contrasts, count = {}, int(rows.keep.sum())
    coded = {name: side for name, side in sides.items() if name != "stratum"}
    for side in coded.values():  # before any basis is built
        check_size(side, factors, count)
    for code in _codes(sides):
        if random.is_random(code):
            factors[code] = random.learn(code, terms[code], columns)
            continue
        factors[code], contrasts[code] = Factor.learn(code, terms[code], columns)
        if reference_place(contrasts[code]) is not None:
            all_rows = RowFilter(rows.table).read([terms[code]])
            factors[code].check_reference(contrasts[code], all_rows)
    for code in (t[0] for name, side in coded.items() if "offset" in name for t in side.terms):
        if factors[code].levels or factors[code].width > 1:
            raise CureDataError(
                f"{brief(code)} must be one number for each row. Convert its column."
            )
    designs = {}
    for (code,) in sides["stratum"].terms if "stratum" in sides else ():
        if len(factors[code].levels or []) > 1:
            designs["stratum"] = Design({code: factors[code]}, [])
            if layout == "incidence":  # a promotion time's baseline has a height, too
                coded["x"] = replace(coded["x"], terms=(*coded["x"].terms, (code,)))
    return designs | {
        n: random.with_random_terms(side, factors, contrasts, count) for n, side in coded.items()
    }
