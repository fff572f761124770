"""A long frame of rates, checked and laid out on a grid."""

import re
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, listing, warn
from curemodels.estimation.core import Array
from curemodels.formula.frames import labels
from curemodels.formula.frames.cleaning import clean_column
from curemodels.formula.frames.table import Table
from curemodels.population.rates import Rates

_BAND = re.compile(r"(\d+)(?:\.0*)?(?:(?:-|–|to)(\d+)|(\+))?|<(\d+)")


def _complete(table: Table, name: str, expected: Any) -> pd.Series:
    column = clean_column(table[name], name, expected)
    if column.hasnans:
        raise CureDataError(
            f"The life table's column {name!r} is missing in {column.isna().sum()} rows, first in "
            f"row {table.index[column.isna().argmax()]}. Fill in those gaps, or drop empty rows."
        )
    return column


def _bands(
    table: Table, name: str, what: str, lowest: int, highest: int
) -> tuple[Array, Array, bool]:
    """For each row, the first whole year of its band and its width; and whether one is open."""
    codes, found = pd.factorize(_complete(table, name, "text"))
    ends, is_open = [], False
    for label in map(labels.as_text, found):
        if not (band := _BAND.fullmatch("".join(label.split()))):
            raise CureDataError(
                f"The life table's column {name!r} has {label!r}. Give each {what} as a whole "
                "number of years, or as a band such as '1-4' or '85+'."
            )
        first = int(band[1] or 0)
        ends.append((first, int(band[4]) - 1 if band[4] else int(band[2] or first)))
        is_open |= bool(band[3])
        if not lowest <= first <= ends[-1][1] <= highest:
            raise CureDataError(
                f"The life table's column {name!r} has {label}, which is no {what} in years. If "
                "it is in days or months, convert it to whole years."
            )
    first_of, last_of = np.array(ends).T
    return first_of[codes], (last_of - first_of + 1)[codes], is_open


def _hazards(values: Array, name: str, is_chance: bool, age: Array, width: Array) -> Array:
    """Yearly hazards. A certain death in the last band is NaN, for the band before to fill."""
    start = f"The life table's column {name!r}"
    if not (np.isfinite(values) & (values >= 0)).all():
        raise CureDataError(f"{start} must be finite and not negative. Correct it.")
    if values.max() > (1 if is_chance else 10) or np.median(values) > 1:
        raise CureDataError(
            f"{start} goes up to {values.max():g}, so it looks like rates per 100,000, per 1,000 "
            "or per cent. Divide it by that number, to give deaths for each person and year."
        )
    if not is_chance:
        if age.max() >= 90 and 20 * values.min() < values.max() < 0.004:
            warn(f"{start} stays below {values.max():.2g}. If it is daily, multiply it by 365.25.")
        return values
    if np.median(values) > 0.9:
        raise CureDataError(f"{start} looks like chances of surviving. Give one minus it.")
    if ((values == 1) & ((age < age.max()) | (age == age.min()))).any():
        raise CureDataError(f"{start} is 1 before the last age. Drop the ages after that one.")
    if (values == 1).any() and age.max() < 95:
        warn(
            f"{start} is 1 at age {age.max()}, which gives no hazard, so that of the age before "
            "serves for ever, and the oldest live too long. Give the death rates, with rate=."
        )
    return np.asarray(-np.log1p(-np.where(values == 1, np.nan, values)) / width)


def _spread(first: Array, width: Array) -> tuple[Array, Array]:
    """For each whole year in some bands: its band, and the year."""
    band = np.repeat(np.arange(len(first)), width)
    return band, first[band] + np.arange(len(band)) - (np.cumsum(width) - width)[band]


def read_rates(
    data: Any, age: str, year: str | None, column: str, is_chance: bool, by: list[str]
) -> Rates:
    """Lay the rows out by cell, age and year. Each of those must have exactly one."""
    table = Table(data)
    if not len(table):
        raise CureDataError("The life table has no rows.")
    ages, age_width, is_open = _bands(table, age, "age", 0, 150)
    years, year_width = np.zeros(len(table), dtype=int), np.ones(len(table), dtype=int)
    if year is not None:
        years, year_width, _ = _bands(table, year, "calendar year", 1500, 2500)
    values = _complete(table, column, "number").to_numpy(dtype=float)
    values = _hazards(values, column, is_chance, ages, age_width)
    groups = [_complete(table, name, "text").astype(object).map(labels.as_text) for name in by]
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
        others = listing(table.others([age, str(year), column, *by]))
        remedy = f", or name the column that tells them apart, in year= or by=: {others}"
        raise CureDataError(
            f"The life table has more than one row for {where(counts > 1)}. Drop the doubled "
            f"rows{remedy if others else ''}."
        )
    if not counts.all():
        levels = "".join(
            f" Or mend a misspelt level of {name!r}: {listing(group.unique(), 8)}."
            for name, group in zip(by, groups, strict=True)
        )
        raise CureDataError(
            f"The life table has a gap: no row for {where(counts == 0)}. Add the missing rows; if "
            f"a row stands for several years, write its band, such as '5-9'.{levels}"
        )
    hazards = np.empty(shape)
    hazards.flat[flat] = values[row]
    for a in np.flatnonzero(np.isnan(hazards).any(axis=(0, 2))):
        hazards[:, a] = np.where(np.isnan(hazards[:, a]), hazards[:, a - 1], hazards[:, a])
    first_year = None if year is None else int(years.min())
    return Rates(
        hazards, int(ages.min()), first_year, is_open, by, [list(c)[: len(by)] for c in cells]
    )
