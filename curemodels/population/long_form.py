"""A long frame of rates, checked and laid out on a grid.

`read_rates` takes rows such as (sex "male", age "60-64", year 1995, rate 0.02), and gives `Rates`
with a hazard for each whole year of age and calendar year. A *band* is a range of years such as
"60-64", and a *cell* is one combination of the ``by`` columns. Most of the code explains what is
wrong with a table that does not fill the grid exactly once.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, listing, warn
from curemodels.estimation.core import Array
from curemodels.estimation.core.numerics import numbered
from curemodels.formula.frames import labels
from curemodels.formula.frames.cleaning import as_series, clean_column
from curemodels.formula.frames.table import UserTable
from curemodels.population.rates import Rates

_BAND = re.compile(r"(\d+)(?:\.0*)?(?:(?:-|–|—|/|to)(\d+)|(\+))?|<(\d+)")
_WORDS = {r"years?": "", r"(and|or|&)(over|older|above|more)$": "+", r"^(under|lessthan)": "<"}
_VERY_OLD = 95  # so few live longer that their hazard hardly matters


def _without_empty_rows(table: UserTable, names: list[str]) -> UserTable:
    """The columns in use, less the rows that have none of them, as spreadsheets leave behind."""
    gaps = [clean_column(table[name], name, "text").isna() for name in names]
    if not (empty := np.all(gaps, axis=0)).any():
        return table
    frame = pd.DataFrame({name: as_series(table[name], name) for name in names})
    return UserTable(frame.set_axis(table.index)[~empty])


def _refuse_gaps(table: UserTable, name: str, gaps: Array) -> None:
    if gaps.any():
        raise CureDataError(
            f"The life table's column {name!r} is missing in {gaps.sum()} rows, first in row "
            f"{table.index[gaps.argmax()]}. Fill in those gaps; or, if the rows are notes, drop "
            f"them with data.dropna(subset=[{name!r}])."
        )


def _complete(table: UserTable, name: str) -> pd.Series:
    column = clean_column(table[name], name, "text")
    _refuse_gaps(table, name, column.isna().to_numpy())
    return column


def _bands(
    table: UserTable, name: str, what: str, lowest: int, highest: int
) -> tuple[Array, Array, bool]:
    """For each row, the first whole year of its band and its width; and whether one is open."""
    codes, found = pd.factorize(_complete(table, name))
    ends, is_open = [], False
    for label in map(labels.as_text, found):
        text = "".join(label.casefold().split())
        for words, sign in _WORDS.items():
            text = re.sub(words, sign, text)
        if not (band := _BAND.fullmatch(text)):
            raise CureDataError(
                f"The life table's column {name!r} has {label!r}. Give each {what} as a whole "
                "number of years, or as a band such as '1-4' or '85+'. If that row is a note or a "
                f"total, drop it with data[data[{name!r}] != {label!r}]."
            )
        first = int(band[1] or 0)
        ends.append((first, int(band[4]) - 1 if band[4] else int(band[2] or first)))
        is_open |= bool(band[3])
        if not lowest <= first <= ends[-1][1] <= highest:
            raise CureDataError(
                f"The life table's column {name!r} has {label}, which is no {what} in years. If "
                "it is in days or months, convert it to whole years; and write both ends of a "
                "band in full."
            )
    first_of, last_of = np.array(ends).T
    return first_of[codes], (last_of - first_of + 1)[codes], is_open


def _overlap(
    table: UserTable, name: str, first: Array, width: Array, is_age: bool
) -> CureDataError:
    """The error for bands that share years, with code that gives each year to one of them."""
    written = as_series(table[name], name).tolist()
    bands = dict(zip(written, zip(first, first + width, strict=True), strict=True))
    starts, stops = np.array(sorted(set(bands.values()))).T
    column, steps = f"data[{name!r}]", np.diff(starts)
    wide = [v for v, (start, stop) in bands.items() if sum((starts >= start) & (stops <= stop)) > 1]
    if wide:
        advice, code = "Drop those that contain others", f"data = data[~{column}.isin({wide})]"
    else:
        # A period's rates are those of its middle; a band of age starts where it says.
        shift = 0 if is_age else max(stops[0] - starts[0] - steps[0], 0) // 2
        advice = "End each before the next starts" if is_age else "Give each its middle years"
        lasts = [*(starts[1:] - 1), stops[-1] - 1 if is_age else starts[-1] + steps[-1] - 1]
        last_of = dict(zip(starts, lasts, strict=True))
        new = {v: f"{s + shift}-{last_of[s] + shift}" for v, (s, _) in bands.items()}
        new = {v: new[v] for v, (s, stop) in bands.items() if new[v] != f"{s}-{stop - 1}"}
        code = f"{column} = {column}.astype(object).replace({new})"
        if (steps == 1).all() and all(str(v).startswith(str(s)) for v, (s, _) in bands.items()):
            start = f"{column}.astype(str).str.extract('([0-9]+)')[0].astype(float)"
            code = f"{column} = {start} + {shift}" if shift else f"{column} = {start}"
    shared = np.argmax(starts[1:] < stops[:-1])
    by_ends = {ends: label for label, ends in bands.items()}
    pair = [by_ends[starts[i], stops[i]] for i in (shared, shared + 1)]
    return CureDataError(
        f"The life table's column {name!r} has {'bands' if is_age else 'periods'} that overlap, "
        f"such as {listing(pair)}, since both ends count. {advice}: {code}"
    )


def _check_values(values: Array, name: str, is_chance: bool, oldest: int) -> None:
    """Refuse what cannot be yearly hazards, or chances of dying."""
    start = f"The life table's column {name!r}"
    if not (np.isfinite(values) & (values >= 0)).all():
        raise CureDataError(f"{start} must be finite and not negative. Correct it.")
    if values.max() > (1 if is_chance else 10) or np.median(values) > 1:
        raise CureDataError(
            f"{start} goes up to {values.max():g}, so it looks like rates per 100,000, per 1,000 "
            "or per cent. Divide it by that number, to give deaths for each person and year."
        )
    if is_chance and np.median(values) > 0.9:
        raise CureDataError(f"{start} looks like chances of surviving. Give one minus it.")
    if not is_chance and oldest >= 90 and 20 * values.min() < values.max() < 0.004:
        warn(f"{start} stays below {values.max():.2g}. If it is daily, multiply it by 365.25.")


def _from_chances(chances: Array, widths: Array, name: str, first_age: int) -> Array:
    """Hazards on the grid. Where death is certain or nobody is left, the age before serves."""
    start, certain = f"The life table's column {name!r}", chances == 1
    ages = first_age + np.arange(chances.shape[1])[:, None]
    young = np.logical_or.accumulate(certain & (ages < _VERY_OLD), axis=1)
    if young.any():
        age = first_age + young.any(axis=(0, 2)).argmax()
        if age == first_age or (young & (chances > 0) & (chances < 1)).any():
            raise CureDataError(
                f"{start} is 1 before the last age, first at {age}, so nobody would live to the "
                "ages that follow. Correct it, or give the death rates, with rate=."
            )
        warn(
            f"{start} is 1 at age {age}, which gives no hazard, so that of the age before "
            "serves for ever, and the oldest live too long. Give the death rates, with rate=."
        )
    if certain[:, 0].any():
        raise CureDataError(f"{start} is 1 at its first age. Give the death rates, with rate=.")
    void = certain | (np.logical_or.accumulate(certain, axis=1) & ~(chances > 0))
    hazards = -np.log1p(-np.where(void, 0.0, chances)) / widths
    for a in np.flatnonzero(void.any(axis=(0, 2))):
        hazards[:, a] = np.where(void[:, a], hazards[:, a - 1], hazards[:, a])
    return np.asarray(hazards)


def _spread(first: Array, width: Array) -> tuple[Array, Array]:
    """For each whole year in some bands: its band, and the year."""
    band, place = numbered(width)
    return band, first[band] + place


def read_rates(
    data: Any, age: str, year: str | None, column: str, is_chance: bool, by: list[str]
) -> Rates:
    """Lay the rows out by cell, age and year. Each of those must have exactly one."""
    whole, names = UserTable(data), [age, *([] if year is None else [year]), column, *by]
    table = _without_empty_rows(whole, names)
    if not len(table):
        raise CureDataError("The life table has no rows.")
    ages, age_width, is_open = _bands(table, age, "age", 0, 150)
    years, year_width = np.zeros(len(table), dtype=int), np.ones(len(table), dtype=int)
    if year is not None:
        years, year_width, _ = _bands(table, year, "calendar year", 1500, 2500)
    values = clean_column(table[column], column, "number").to_numpy(float, na_value=np.nan)
    blank = np.isnan(values)
    if not is_chance or blank.all():
        _refuse_gaps(table, column, blank)
    _check_values(values[~blank], column, is_chance, ages.max())
    groups = [_complete(table, name).astype(object).map(labels.as_text) for name in by]
    cell, cells = pd.factorize(pd.MultiIndex.from_arrays(groups or [np.zeros(len(table))]))

    row, each_age = _spread(ages, age_width)
    inner, each_year = _spread(years[row], year_width[row])
    row, place = row[inner], (each_age[inner] - ages.min(), each_year - years.min())
    shape = (len(cells), place[0].max() + 1, place[1].max() + 1)
    if np.prod(shape) > 100 * len(row):
        raise CureDataError(f"Most combinations of {listing([*by, age, year])} have no row.")
    flat = np.ravel_multi_index((cell[row], *place), shape)
    counts = np.bincount(flat, minlength=np.prod(shape))

    def where(wrong: Array) -> str:
        c, a, y = np.unravel_index(wrong.argmax(), shape)
        parts = [*zip(by, cells[c], strict=False), (age, a + ages.min()), (year, y + years.min())]
        shown = ", ".join(f"{name!r} = {listing([value])}" for name, value in parts if name)
        return f"{wrong.sum():,} cells, first at {shown}"

    if (counts > 1).any():
        rivals = row[flat == (counts > 1).argmax()]
        for name, first, width in ((year, years, year_width), (age, ages, age_width)):
            if name is not None and (np.ptp(first[rivals]) or np.ptp(width[rivals])):
                # An open band goes on after the one before it, and so does not lie inside it.
                beyond = (first == first.max()) & (is_open and name == age)
                raise _overlap(table, name, first, width + beyond, is_age=name == age)
        others = listing(whole.others(names))
        remedy = f", or name the column that tells them apart, in year= or by=: {others}"
        raise CureDataError(
            f"The life table has more than one row for {where(counts > 1)}. Drop the doubled "
            f"rows{remedy if others else ''}."
        )
    grid, widths = np.full(shape, np.nan), np.ones(shape)
    grid.flat[flat], widths.flat[flat] = values[row], age_width[row]
    # After a certain death, a table may leave its rows blank or leave them out.
    needed = ~np.logical_or.accumulate((grid == 1) & is_chance, axis=1).ravel()
    _refuse_gaps(table, column, blank & (np.bincount(row, needed[flat]) > 0))
    if (absent := needed & (counts == 0)).any():
        levels = "".join(
            f" Or mend a misspelt level of {name!r}: {listing(group.unique(), 8)}."
            for name, group in zip(by, groups, strict=True)
        )
        raise CureDataError(
            f"The life table has a gap: no row for {where(absent)}. Add the missing rows; if "
            f"a row stands for several years, write its band, such as '5-9'.{levels}"
        )
    hazards = _from_chances(grid, widths, column, ages.min()) if is_chance else grid
    first_year = None if year is None else int(years.min())
    cell_values = [list(c)[: len(by)] for c in cells]
    return Rates(hazards, int(ages.min()), first_year, is_open, by, cell_values)
