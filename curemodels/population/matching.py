"""A life table, joined to the columns and the unit of time of a study.

`Match.keys` turns the study's columns into an array of shape (3, subjects): the age and the decimal
year at time zero, and the *cell*, which numbers the subject's combination of sex, region and the
like. The other methods take those *keys* and times, and give expected hazards.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, Doubt, doubted, listing
from curemodels.estimation.core import Array, Sample, thin
from curemodels.formula.frames import labels
from curemodels.formula.frames.cleaning import clean_column
from curemodels.formula.recipe import Population
from curemodels.formula.response import Surv
from curemodels.formula.terms.expression import Columns
from curemodels.population.rates import Lifelines, Rates

PER_YEAR = {"years": 1.0, "months": 12.0, "weeks": 365.25 / 7, "days": 365.25}
_OLDEST = 125  # years; nobody has lived longer, so more is another unit or a code
_SHORTEST_STUDY = 0.15  # years; a shorter one is more likely years or months taken for days
_MOST_OUTSIDE = 0.2  # the share of follow-up for which the table's edge may serve unremarked
_PARSE = (
    "For numbers such as 19950131, use pd.to_datetime(..., format='%Y%m%d'); for a count of days, "
    "pd.to_datetime(..., unit='D', origin=...); and write years with four digits."
)


def _ages(column: pd.Series, name: str) -> Array:
    if column.dtype.kind == "m":
        column = column / pd.Timedelta(days=365.25)
    if column.dtype.kind == "M":
        raise CureDataError(f"Column {name!r} holds dates. Give the age at time zero, in years.")
    ages = clean_column(column, name, "number").to_numpy(dtype=float)
    if (wrong := (ages < 0) | (ages > _OLDEST)).any():
        raise CureDataError(
            f"Column {name!r} must hold ages in years, but {wrong.sum()} rows have values such as "
            f"{listing(ages[wrong].tolist(), 3)}. Divide days by 365.25, and months by 12; if they "
            "are codes for an unknown age, set them to missing."
        )
    return np.asarray(ages)


def _decimal_years(column: pd.Series, name: str) -> Array:
    if labels.has_labels(column):
        text = column.astype(object)
        column = pd.to_datetime(text, format="ISO8601", errors="coerce")
        if column.hasnans:
            raise CureDataError(
                f"Column {name!r} holds text such as {listing(text[column.isna()], 2)}. Parse it "
                "with pd.to_datetime, adding dayfirst=True if the day comes first."
            )
    if column.dtype.kind == "M":
        when = column.dt.tz_localize(None).to_numpy().astype("datetime64[s]")
        is_at_1970 = (np.abs(when.astype(np.int64)) < 10).all()  # within seconds of its start
        if is_at_1970 and (column.dt.microsecond | column.dt.nanosecond).any():
            raise CureDataError(
                f"Column {name!r} holds numbers that were read as nanoseconds. {_PARSE}"
            )
        year = when.astype("datetime64[Y]")
        start, end = ((year + k).astype("datetime64[s]") for k in (0, 1))
        return np.asarray(1970 + year.astype(int) + (when - start) / (end - start))
    if column.dtype.kind not in "if" or not column.between(1700, 2300).all():
        raise CureDataError(
            f"Column {name!r} must hold datetimes or decimal years such as 1995.5, but runs from "
            f"{column.min()} to {column.max()}. {_PARSE}"
        )
    return np.asarray(column.to_numpy(dtype=float))


@dataclass(frozen=True, eq=False)
class Match(Population):
    """Expected mortality, in the study's unit of time."""

    rates: Rates
    age: str
    date: str | None
    by: list[str]
    unit: str

    def __repr__(self) -> str:
        return f"life table ({self.rates}), matched on {self.facts['Matched on']}"

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.age, self.date, *self.by) if name is not None]

    @property
    def facts(self) -> dict[str, str]:
        """Lines for the summary of a fit."""
        return {
            "Background hazard": "life table; cure and survival are net of it",
            "Life table": str(self.rates),
            "Matched on": f"{', '.join(self.columns)}; time in {self.unit}",
        }

    @property
    def year(self) -> float:
        """The length of a year."""
        return PER_YEAR[self.unit]

    def keys(self, columns: Columns) -> Array:
        age = _ages(columns[self.age], self.age)
        date = np.zeros(len(age))
        if self.date is not None:
            date = _decimal_years(columns[self.date], self.date)
        return np.array([age, date, self._cells(columns, len(age))])

    def _cells(self, columns: Columns, rows: int) -> Array:
        wanted, known = np.zeros(rows, dtype=np.int64), np.zeros(len(self.rates.cells), np.int64)
        for name, own in zip(self.by, zip(*self.rates.cells, strict=True), strict=True):
            places, levels = pd.factorize(np.array([labels.key(v) for v in own], dtype=object))
            codes, given = pd.factorize(columns[name])
            found = pd.Index(levels).get_indexer([labels.key(labels.as_text(v)) for v in given])
            if (found < 0).any():
                lacking = list(given[found < 0])
                raise CureDataError(
                    f"Column {name!r} has {listing(lacking)}, which the life table lacks: it has "
                    f"{listing(dict.fromkeys(own), 12)}. Give both the same labels, with "
                    f"data[{name!r}].map({{...}})."
                )
            wanted, known = wanted * len(levels) + found[codes], known * len(levels) + places
        if ((cells := pd.Index(known).get_indexer(wanted)) < 0).any():
            row = cells.argmin()
            values = ", ".join(f"{n!r} = {listing([columns[n].iloc[row]])}" for n in self.by)
            raise CureDataError(f"The life table has no rows for {values}. Add them.")
        return np.asarray(cells)

    def hazard(self, keys: Array, times: Array) -> Array:
        """Each subject's expected hazard at its own time."""
        return self.rates.hazard(keys, times / self.year) / self.year

    def cumulative(self, keys: Array, times: Array) -> Array:
        """The expected cumulative hazard at times of shape (1 or subjects, m)."""
        return Lifelines(self.rates, keys)(times / self.year)

    def background(self, keys: Array, response: Surv) -> Array:
        if response.in_days and self.unit != "days":
            raise CureDataError(
                f"The time {response.names[-2]!r} is in days, but the life table was matched in "
                f"{self.unit}. Use match(..., unit='days')."
            )
        hazard, vague = self.hazard(keys, response.time), response.status == 2
        if vague.any():  # the mean over the interval
            starts = [0 * hazard, response.lower, response.entry]
            start = np.max([times for times in starts if times is not None], axis=0)
            ends = np.column_stack([start, response.time])[vague]
            hazard[vague] = (np.diff(self.cumulative(keys[:, vague], ends)) / np.diff(ends))[:, 0]
        return hazard

    def doubts(self, sample: Sample) -> list[Doubt]:
        """Signs that the table does not suit the study, or that the unit is wrong."""
        rows, found = sample.take(thin(np.arange(len(sample)), 20_000)), []
        keys, entry = rows.population, 0 * rows.time if rows.entry is None else rows.entry
        weights = rows.weights * rows.counts.sum() / rows.weights.sum()
        at_ends = self.cumulative(keys, np.column_stack([entry, rows.time]))
        expected = weights @ np.diff(at_ends)[:, 0]
        seen, whole = weights @ (rows.status > 0), len(sample) / len(rows)
        # Far fewer deaths than expected, and by four Poisson standard deviations.
        if expected > 1.5 * seen and expected - seen > 4 * np.sqrt(expected):
            found += doubted(
                "life table",
                f"The life table expects {expected * whole:,.0f} deaths, but there are only about "
                f"{seen * whole:,.0f}. Check that the time is in unit={self.unit!r}, that "
                f"{self.age!r} is the age in years at time zero, and that deaths of all causes "
                "count as events.",
            )
        if (longest := rows.time[-1] / self.year) < _SHORTEST_STUDY:
            found += doubted(
                "life table",
                f"With unit={self.unit!r}, the longest follow-up is {365.25 * longest:.3g} days, "
                "in which hardly anyone is expected to die. Check the unit.",
            )
        outside = self.rates.years_outside(keys, entry / self.year, rows.time / self.year)
        share = self.year * (weights @ outside) / (weights @ (rows.time - entry))
        if share > _MOST_OUTSIDE:
            found += doubted(
                "life table",
                f"{share:.0%} of the follow-up lies beyond the life table ({self.rates}), where "
                "its nearest edge serves. Extend the table, or check unit and "
                f"{listing(self.columns[: 1 + bool(self.date)])}.",
            )
        return found
