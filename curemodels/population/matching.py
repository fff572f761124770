"""A life table, joined to the columns and the unit of time of a study.

`Match.keys` turns the study's columns into an array of shape (3, subjects): the age and the decimal
year at time zero, and the *cell*, which numbers the subject's combination of sex, region and the
like. The other methods take those *keys* and times, and give expected hazards.

With shares in place of a column, a subject is a mixture of cells, and its key is the first of them.
"""

import datetime
import itertools
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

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
_MOST_DEATHS_OUTSIDE = 0.15  # the share of a cohort that may die at the edge's rates unremarked
_STALEST = 15  # years between a table and the start of a prediction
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


def one_value(name: str, value: Any) -> str | float:
    """The name of the column of ages or dates, or else everyone's, in years."""
    if isinstance(value, str) and not (name == "date" and re.fullmatch(r"\d{4}-\d\d-\d\d", value)):
        return value
    if isinstance(value, bool) or not pd.api.types.is_scalar(value) or pd.isna(value):
        raise CureDataError(
            f"match takes the names of columns, as in {name}={name!r}, or one value for everyone, "
            "as in age=62 and date=2020; not a column's values."
        )
    try:
        column = pd.Series([pd.Timestamp(value) if isinstance(value, datetime.date) else value])
        return float((_ages if name == "age" else _decimal_years)(column, name)[0])
    except CureDataError:
        wanted = "an age in years, such as 62" if name == "age" else "a date, or a year like 2020.5"
        raise CureDataError(f"{name} must be {wanted}, not {value!r}.") from None


@dataclass(frozen=True, eq=False)
class Match(Population):
    """Expected mortality, in the study's unit of time."""

    rates: Rates
    age: str | float
    date: str | float | None
    by: list[str]  # what the user called each of the table's
    unit: str
    shares: dict[str, dict[str, float]] = field(default_factory=dict)  # by the table's names
    smr: float = 1.0

    def __repr__(self) -> str:
        return f"life table ({self.rates}), matched on {self.facts['Matched on']}"

    @property
    def _by_column(self) -> dict[str, str]:
        pairs = zip(self.rates.by, self.by, strict=True)
        return {own: name for own, name in pairs if own not in self.shares}

    @property
    def columns(self) -> list[str]:
        return [n for n in (self.age, self.date, *self._by_column.values()) if isinstance(n, str)]

    @property
    def bare_levels(self) -> list[str]:
        return [name for name in self.by if name not in (*self.columns, *self.shares)]

    @property
    def general(self) -> "Match":
        """The general population itself, without the ``smr``."""
        return self if self.smr == 1 else replace(self, smr=1.0)

    @property
    def facts(self) -> dict[str, str]:
        """Lines for the summary of a fit."""
        numbers = {"age": self.age, "date": self.date}
        said = self.columns + [f"{n} {v:g}" for n, v in numbers.items() if isinstance(v, float)]
        for name, shares in self.shares.items():
            said.append(f"{name} " + " and ".join(f"{100 * s:.3g}% {v}" for v, s in shares.items()))
        times = "" if self.smr == 1 else f" times {self.smr:g}"
        return {
            "Background hazard": f"life table{times}; cure and survival are net of it",
            "Life table": str(self.rates),
            "Matched on": f"{', '.join(said)}; time in {self.unit}",
        }

    def is_like(self, other: "Match") -> bool:
        """Whether both give every row the same hazard."""
        return repr(self) == repr(other) and np.array_equal(self.rates.hazards, other.rates.hazards)

    @property
    def year(self) -> float:
        """The length of a year."""
        return PER_YEAR[self.unit]

    def keys(self, columns: Columns, rows: int | None = None) -> Array:
        if rows is None:
            rows = next((len(columns[name]) for name in columns), 1)
        age, date = (
            read(columns[given], given) if isinstance(given, str) else np.full(rows, given or 0.0)
            for given, read in ((self.age, _ages), (self.date, _decimal_years))
        )
        return np.array([age, date, self._cells(columns, rows)])

    @cached_property
    def _mixture(self) -> list[tuple[float, Array]]:
        """Each combination's share, and the cell that it makes of every cell; -1 for none."""
        cells = [
            dict(zip(self.rates.by, map(labels.key, c), strict=True)) for c in self.rates.cells
        ]
        place, found = {tuple(cell.values()): i for i, cell in enumerate(cells)}, []
        for chosen in itertools.product(*(shares.items() for shares in self.shares.values())):
            levels = {n: labels.key(v) for n, (v, _) in zip(self.shares, chosen, strict=True)}
            moved = [place.get(tuple((cell | levels).values()), -1) for cell in cells]
            found.append((math.prod(share for _, share in chosen), np.array(moved)))
        return found

    def _cells(self, columns: Columns, rows: int) -> Array:
        wanted, known = np.zeros(rows, dtype=np.int64), np.zeros(len(self.rates.cells), np.int64)
        for theirs, name in self._by_column.items():
            own = self.rates.levels(theirs)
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
        moves = np.array([moved for _, moved in self._mixture])
        firsts = np.unique(moves[0, (moves >= 0).all(axis=0)])
        if ((cells := pd.Index(known[firsts]).get_indexer(wanted)) < 0).any():
            row, names = cells.argmin(), self._by_column.values()
            values = [f"{n!r} = {listing([columns[n].iloc[row]])}" for n in names]
            values += [f"one of {n!r} = {listing(shares)}" for n, shares in self.shares.items()]
            raise CureDataError(f"The life table has no rows for {', '.join(values)}. Add them.")
        return np.asarray(firsts[cells])

    def _members(self, keys: Array) -> list[Array]:
        """The keys of each part of the mixture."""
        if len(self._mixture) == 1:
            return [keys]
        return [np.array([*keys[:2], moved[keys[2].astype(np.intp)]]) for _, moved in self._mixture]

    def _log_survivals(self, keys: Array) -> Callable[..., Array]:
        """By years and rows, the logarithm of each part's share times its survival."""
        shares = np.log([share for share, _ in self._mixture])
        lifelines = (Lifelines(self.rates, own) for own in self._members(keys))
        parts = list(zip(shares, lifelines, strict=True))
        return lambda *at: np.array([share - self.smr * lines(*at) for share, lines in parts])

    def lifelines(self, keys: Array) -> Callable[..., Array]:
        """The cumulative hazard as a function of years, and of any choice of rows."""
        logs = self._log_survivals(keys)

        def met(*at: Any) -> Array:
            return np.asarray(np.maximum(0.0 - np.logaddexp.reduce(logs(*at), axis=0), 0.0))

        return met

    def hazard(self, keys: Array, times: Array) -> Array:
        """Each subject's expected hazard at its own time; of a mixture, that of its survivors."""
        years = times / self.year
        each = np.array([self.rates.hazard(own, years) for own in self._members(keys)])
        if len(each) > 1 and each.size:
            years = np.broadcast_to(years, each.shape[1:]).reshape(keys[0].size, -1)
            alive = special.softmax(self._log_survivals(keys.reshape(3, -1))(years), axis=0)
            each *= alive.reshape(each.shape)
        return np.asarray(self.smr * each.sum(axis=0) / self.year)

    def cumulative(self, keys: Array, times: Array) -> Array:
        """The expected cumulative hazard at times of shape (1 or subjects, m)."""
        return self.lifelines(keys)(times / self.year)

    def overreach(self, keys: Array, start: Array, end: Array, shares: Array | None) -> list[Doubt]:
        """Signs that predictions between these times, or their mean, lean on the table's edge."""

        def whose(values: Array, most: float) -> str:
            if shares is not None:
                return "the average" if shares @ values > most else ""
            count = (values > most).sum()
            return f"{count:,} of {len(values):,} rows" if count else ""

        (age, date, _), rates, found = keys, self.rates, []
        start, end = np.broadcast_arrays(start, np.maximum(start, end), age)[:2]
        edges = np.array([rates.first_age, np.inf if rates.is_open else rates.ends[0]])
        inside = np.clip((edges[:, None] - age) * self.year, start, end)
        if (inside != [start, end]).any():
            met = self.cumulative(keys, np.column_stack([start, *inside, end]))
            if rows := whose(np.exp(met[:, :1] - met) @ [1, -1, 1, -1], _MOST_DEATHS_OUTSIDE):
                found += doubted(
                    "beyond life table",
                    f"For {rows}, over {_MOST_DEATHS_OUTSIDE:.0%} of such people would die at ages "
                    f"that the life table ({rates}) lacks, where its nearest age serves. Extend "
                    "the table, end it with an open band such as '85+', or ask for earlier times.",
                )
        if rates.first_year is not None:
            gap = np.maximum(rates.first_year - date, date - rates.ends[1])
            if rows := whose(gap, _STALEST):
                found += doubted(
                    "beyond life table",
                    f"For {rows}, time zero lies over {_STALEST} years outside the life table "
                    f"({rates}), whose nearest year serves. Use a table of those years, or check "
                    f"date={self.date!r}.",
                )
        return found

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
                "its nearest edge serves. Extend the table, or check unit, "
                f"age={self.age!r}{f' and date={self.date!r}' * bool(self.date)}.",
            )
        return found
