"""Yearly hazards on a grid of age and calendar year, and subjects' paths across it.

A subject ages as the calendar advances, so it moves along a diagonal of the grid (a Lexis diagram),
and its hazard changes at each birthday and new year. `Rates` looks hazards up, and `Lifelines`
integrates them along those diagonals. All times here are in years.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from curemodels.estimation.core import Array

_SLACK = 1e-9  # years; a birthday that rounding puts just ahead has come


@dataclass(frozen=True)
class Rates:
    """Hazards by cell, whole year of age and calendar year. Beyond them the nearest edge serves.

    A subject is known by three *keys*: its age and date at time zero, and its cell.
    """

    hazards: Array
    first_age: int
    first_year: int | None
    is_open: bool  # whether the last age is meant for all later ones
    by: list[str]
    cells: list[list[Any]]  # for each cell, its value of each of ``by``

    def __post_init__(self) -> None:
        if len(self.hazards) != len(self.cells) or not self.hazards.size:
            raise ValueError("the life table's hazards do not fit its cells")

    @property
    def ends(self) -> tuple[int, int]:
        """The age and the year at which the table ends."""
        _, ages, years = self.hazards.shape
        return self.first_age + ages, (self.first_year or 0) + years

    def __str__(self) -> str:
        last_age, last_year = self.ends
        text = f"ages {self.first_age} to {last_age - 1}{'+' if self.is_open else ''}"
        if self.first_year is not None:
            text += f", years {self.first_year} to {last_year - 1}"
        return f"{text}, by {' and '.join(self.by)}" if self.by else text

    def levels(self, name: str) -> list[Any]:
        """Each cell's value of one of ``by``."""
        return [cell[self.by.index(name)] for cell in self.cells]

    def lookup(self, cell: Array, age: Array, year: Array) -> Array:
        """The hazard at whole ages in whole years."""
        _, ages, years = self.hazards.shape
        row = np.clip(age - self.first_age, 0, ages - 1).astype(np.intp)
        column = np.clip(year - (self.first_year or 0), 0, years - 1).astype(np.intp)
        return np.asarray(self.hazards[cell.astype(np.intp), row, column])

    def hazard(self, keys: Array, years: Array) -> Array:
        """Each subject's hazard after its own number of years."""
        age, date, cell = keys
        return self.lookup(cell, np.floor(age + years + _SLACK), np.floor(date + years + _SLACK))

    def breaks(self, keys: Array) -> Array:
        """For each subject, the birthdays and new years at which its hazard may change."""
        found = []
        for start, end in zip(keys[:2], self.ends, strict=True):
            count = int(np.clip(end - np.floor(start.min()), 0, 150))
            found.append((np.ceil(start) - start)[:, None] + np.arange(count))
        return np.hstack(found[: 1 + (self.first_year is not None)])

    def years_outside(self, keys: Array, entry: Array, exit: Array) -> Array:
        """How much of each subject's follow-up lies beyond the table."""
        (age, date, _), (last_age, last_year) = keys, self.ends
        start = np.maximum(entry, self.first_age - age)
        end = exit if self.is_open else np.minimum(exit, last_age - age)
        if self.first_year is not None:
            start = np.maximum(start, self.first_year - date)
            end = np.minimum(end, last_year - date)
        return np.asarray(exit - entry - np.maximum(end - start, 0.0))


class Lifelines:
    """Some subjects' cumulative hazards, each at a fixed cost.

    All who are born in one year spend each year of age in the same two calendar years, and differ
    only in the share that falls in the first. So sums along two diagonals serve them all.
    """

    def __init__(self, rates: Rates, keys: Array) -> None:
        age, date, cell = keys
        birth = np.zeros(len(age)) if rates.first_year is None else date - age
        cohort = np.floor(birth)
        last_age, last_year = rates.ends
        earliest = cohort.min(initial=last_year)
        pairs, which = np.unique((cohort - earliest) * len(rates.cells) + cell, return_inverse=True)
        ages = np.arange(int(max(last_age, last_year - earliest)) + 1)
        cohorts, cells = np.divmod(pairs[:, None], len(rates.cells))
        first, second = (rates.lookup(cells, ages, earliest + cohorts + ages + k) for k in (0, 1))
        gap = first - second
        sums = [np.cumsum(rate, axis=1) - rate for rate in (second, gap)]
        self._tables = [table.ravel() for table in (*sums, second, gap)]
        self._oldest, self._age = ages[-1], age[:, None]
        self._row, self._share = which[:, None] * len(ages), (1 - (birth - cohort))[:, None]
        self._at_zero = self._since_birth(self._age, slice(None))

    def _since_birth(self, age: Array, rows: Any) -> Array:
        whole = np.minimum(age, self._oldest).astype(np.intp)
        part, place, share = age - whole, self._row[rows] + whole, self._share[rows]
        total, total_gap, rate, gap = (table.take(place) for table in self._tables)
        return np.asarray(total + share * total_gap + part * rate + np.minimum(part, share) * gap)

    def __call__(self, years: Array, rows: Any = slice(None)) -> Array:
        """The hazard met in ``years``, which have shape (1 or subjects, m)."""
        age = self._age[rows] + np.clip(years, 0, 1e9)
        return np.maximum(self._since_birth(age, rows) - self._at_zero[rows], 0.0)
