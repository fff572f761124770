"""A model's data, in the two forms that the layers above and below it need."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from curemodels._capabilities import refusal
from curemodels._errors import CureDataError, Doubt, brief, listing, warn
from curemodels.estimation.core import Array, Covariates, Sample
from curemodels.estimation.core.numerics import is_after
from curemodels.formula import reading, standard
from curemodels.formula.changing import periods
from curemodels.formula.dataset import CleanData
from curemodels.formula.episodes import Earlier, is_by_subject, of_subjects
from curemodels.formula.frames.cleaning import as_series, take
from curemodels.formula.frames.table import UserTable
from curemodels.formula.recipe import Needs, Recipe
from curemodels.formula.rows import RowFilter
from curemodels.formula.terms import probes
from curemodels.formula.threshold import read_times


@dataclass(frozen=True)
class TimeScale:
    """What is known of the outcome's time."""

    name: str
    in_days: bool
    typical: float  # the mean event time, which serves estimators as a unit
    last: float
    may_be_negative: bool = False
    threshold: float | None = None  # whoever is event-free then counts as cured
    unseen_until: float = 0.0  # before this, late entry leaves a spline without rows


@dataclass(frozen=True)
class Counts:
    """How much data a fit had, and of what kind."""

    rows: int  # with episodes, the subjects
    dropped: int
    nobs: float
    events: float
    checksum: Array  # equal for the same outcomes in any order; see `checksum`
    is_plain: bool  # right-censored, and nothing more
    sampled: bool = False  # whether the weights are sampling weights
    episodes: int = 0  # how many rows there are, if they make up fewer subjects

    @classmethod
    def of(cls, dataset: CleanData, sample: Sample) -> "Counts":
        """The counts of the rows used."""
        rows, counts = len(dataset), sample.counts
        sizes = rows, dataset.dropped, float(counts.sum()), float(counts @ (sample.status > 0))
        episodes = 0 if dataset.earlier is None else rows + len(dataset.earlier)
        return cls(*sizes, checksum(sample), sample.is_plain, dataset.sampled, episodes)


@dataclass(frozen=True)
class Study:
    """What a fit knows of its data. Only ``dataset`` and ``sample`` describe single subjects."""

    formula: str | None
    recipe: Recipe
    scalings: standard.Scalings
    time: TimeScale
    counts: Counts
    notes: Sequence[Doubt]  # already warned of
    doubts: Sequence[Doubt]  # to be warned of by each fit
    facts: Mapping[str, str]  # the lines that a model adds to the summary about its data
    singular: str = ""  # why only a penalty can fit these designs
    dataset: CleanData | None = None
    sample: Sample | None = None

    @property
    def data(self) -> CleanData:
        """The rows used, for work that cannot do without them."""
        if self.dataset is None:
            raise refusal("rows")
        return self.dataset

    @property
    def time_label(self) -> str:
        """What an axis of time is called."""
        has_two_ends = self.counts.episodes or self.recipe.outcome.type == "interval"
        name, population = "Time" if has_two_ends else self.time.name, self.recipe.population
        unit = population.unit if population else "days" if self.time.in_days else ""
        return name if unit in name.lower() else f"{name} ({unit})"

    def times(self, values: Any, name: str) -> pd.Series:
        """Times in the unit of the fit."""
        return read_times(values, name, self.time.name, self.time.in_days)

    @property
    def sorted_rows(self) -> Sample:
        """The same rows as arrays."""
        assert self.data is not None and self.sample is not None
        return self.sample

    def without_rows(self) -> "Study":
        """A copy that holds nothing about single subjects."""
        self._learn_terms()
        return replace(self, dataset=None, sample=None)

    def covariates(
        self,
        columns: Mapping[str, pd.Series],
        rows: int,
        needs: Needs = "all",
        earlier: Earlier | None = None,
    ) -> Covariates:
        """Standardised designs, of which only the parts that are needed mean anything."""
        subjects = self.scalings.apply(self.recipe.covariates(columns, rows, needs))
        if needs == "cure":
            return subjects
        if earlier:
            early, offset = standard.earlier_designs(self.recipe, earlier)
            path = self.scalings.latency.apply(early), offset - self.scalings.offset_centre
            subjects = standard.with_paths(subjects, earlier, *path)
        return periods.in_periods(self.recipe.latency, subjects)

    def continued(self, subjects: Covariates) -> Covariates:
        """Subjects whose paths stop, as a fit's own rows do, in the later periods of tvc() too."""
        return periods.continued(self.recipe.latency, subjects)

    @cached_property
    def traits(self) -> dict[str, object]:
        """Which kinds of data and terms there are, by their names in the table of capabilities."""
        recipe, counts = self.recipe, self.counts
        *_, has_entry, has_background = counts.checksum
        has_cuts = any(term.cuts for term in recipe.latency.terms)
        if self.sample is not None:
            changes, is_inexact = self.sample.paths is not None, self.sample.has_intervals
        else:
            is_odd = not (counts.is_plain or has_entry or has_background)
            changes = (counts.episodes > 0 or has_cuts) and not counts.is_plain
            is_inexact = recipe.outcome.type != "right" or (is_odd and not changes)
        return {
            "entry": has_entry,
            "episodes": changes,
            "tvc cuts": has_cuts,
            "tvc spline": any(term.spline for term in recipe.latency.terms),
            "inexact times": is_inexact and not counts.is_plain,
            "background": has_background and not recipe.population,
            "life table": recipe.population,
            "strata": recipe.strata,
            "offset": recipe.has_offset,
            "random effects": any(factor.groups for factor in recipe.factors().values()),
            "shrunk terms": recipe.shrunk_terms,
            "sampling": counts.sampled,
            "threshold": self.time.threshold is not None,
            "incidence terms": recipe.incidence.columns != ["Intercept"],
        }

    @property
    def has_background(self) -> bool:
        """Whether the events include those of a background hazard."""
        return bool(self.counts.checksum[-1])

    @property
    def cure_needs(self) -> Needs:
        """How much of a row its chance of cure reads."""
        return "cure" if self.recipe.incidence.terms else "curves"

    def levels(self, name: str) -> list[Any]:
        """The values of a covariate that are compared by default."""
        if self.dataset is None and name in self.recipe.readings:
            factors = self.recipe.factors()
            if name in factors and factors[name].levels:
                return list(factors[name].levels or [])
            raise refusal("levels", repr(name))
        return self.data.levels(name)

    def scenarios(
        self, name: str, levels: list[Any], data: Any, needs: Needs
    ) -> tuple[list[Covariates], Array]:
        """The designs of a population with one covariate set to each level, and its weights."""
        scenarios, rows = self.set_to(name, levels, data, needs)
        return scenarios, self.weights_of(data)[rows]

    def set_to(
        self, name: str, levels: list[Any], data: Any, needs: Needs
    ) -> tuple[list[Covariates], Array]:
        """The designs with one covariate set to each level, and the rows that are whole in all."""
        self._learn_terms()
        if data is None:
            changed, size = (self.data.with_value(name, v) for v in levels), self.counts.rows
            return [self.covariates(c, size, needs, e) for c, e in changed], np.arange(size)
        if name not in self.recipe.readings:
            raise CureDataError(
                f"{name!r} is not among the covariates, {listing(self.recipe.readings)}."
            )
        table = self.recipe.table(data)
        wanted = {n for expression in self.recipe.expressions(needs) for n in expression.columns}
        wanted = {n for n in wanted if n in table} | self.recipe.wanted(needs)
        others = {n: as_series(table[n], n) for n in self.recipe.readings if n in wanted - {name}}
        if self.recipe.arrangement(table):
            times = (n for e in self.recipe.outcome.expressions[:2] for n in e.columns)
            others |= {n: as_series(table[n], n) for n in (str(self.recipe.subject), *times)}
        found = [self.read({**others, name: [level] * len(table)}, needs)[1:] for level in levels]
        used = reduce(np.intersect1d, [rows for rows, _ in found])
        return [c.take(np.searchsorted(rows, used)) for rows, c in found], used

    def weights_of(self, data: Any, weights: Any = None) -> Array:
        """For each row, or subject, the given weight or else the fit's; NaN where it is missing."""
        if weights is not None:
            name = weights if isinstance(weights, str) else "weights"
            column = UserTable({name: self.column_of(weights, name, data)})
            return np.asarray(RowFilter(column).amounts(name, "weights"))
        if data is None:
            return self.data.weights
        table = self.recipe.table(data)
        found, episodes = self.recipe.read_weights(RowFilter(table)), self.recipe.arrangement(table)
        return found[episodes.last] if episodes else found

    def warn_if_unweighted(self) -> None:
        """Warn that new rows cannot bring sampling weights that have no name."""
        if self.counts.sampled and self.recipe.weights is None:
            warn(
                "The rows of data count equally, since the fit's sampling weights have no name. To "
                "weight them, fit with the name of a column, as in weights='w'."
            )

    def warn_of_assumed_pasts(self, data: Any, needed_from: Array | float, but: str = "") -> None:
        """Warn of paths that start after the time from which a prediction reads their covariates.

        ``but`` is a covariate whose values are set, and so not read.
        """
        if data is None or not (episodes := self.recipe.arrangement(self.recipe.table(data))):
            return
        if not (late := is_after(episodes.starts, np.nan_to_num(needed_from, nan=np.inf))).any():
            return
        latency = [n for f in self.recipe.latency.factors.values() for n in f.expression.columns]
        changing = self.dataset.changing if self.dataset else list(dict.fromkeys(latency))
        if names := [name for name in changing if name != but]:
            warn(
                f"{late.sum():,} paths start after time 0, so their values of {listing(names)} "
                "before then are taken to be the first ones given. Even with given=, that past "
                "says how likely cure is. Pass each subject's episodes from time 0."
            )

    def given_by_row(self, given: Any, data: Any) -> Array:
        """One time for each row of ``data``, or of those used, from a column or its name."""
        name = given if isinstance(given, str) else "given"
        for time in self.recipe.outcome.expressions[:-1]:
            if name in time.columns and not time.is_column and isinstance(given, str):
                raise CureDataError(
                    f"The fit's time is {brief(time.code)}, so {name!r} may be in another unit. "
                    "Give the times as an array, in the unit of the fit."
                )
        return np.asarray(self.times(self.column_of(given, name, data), name).to_numpy(dtype=float))

    def column_of(self, values: Any, name: str, data: Any) -> pd.Series:
        """A column or its name, with a value for each row of ``data``, or of those used.

        With episodes it has one for each subject, which is that of its last row.
        """
        if data is None:
            return self.data.column(values, name)
        table = self.recipe.table(data)
        episodes = self.recipe.arrangement(table)
        if episodes and is_by_subject(values, episodes.index):
            return as_series(of_subjects(values, episodes.index, name), name)
        column = as_series(table.per_row(values, name), name)
        return as_series(column.iloc[episodes.last], name) if episodes else column

    @property
    def event_codes(self) -> list[str]:
        """How the formula says which rows have the event."""
        return [expression.code for expression in self.recipe.outcome.expressions[-1:]]

    def event_times(self, data: Any) -> Array:
        """For each row, or subject, the time by which it shows the event; infinite for none."""
        if data is not None:
            return reading.event_times(self.recipe, data)
        outcome = self.data.response
        return np.where(outcome.status > 0, outcome.time, np.inf)

    def _learn_terms(self) -> None:
        """Learn from the rows what an old file did not keep. Loading must evaluate nothing."""
        for expression in self.recipe.expressions() if self.dataset else []:
            if expression.by_row is None:
                probes.learn(expression, self.data.columns)

    def at_zero(self) -> Covariates:
        """One subject whose covariates are all zero."""
        scalings = self.scalings
        x, z = (
            np.eye(len(s.scale), 1) * s.intercept for s in (scalings.incidence, scalings.latency)
        )
        shape = np.zeros((len(scalings.shape.scale), 1)) if scalings.shape else None
        offset = np.zeros(1) if scalings.offset_centre else None
        zero = np.eye(len(scalings.zero.scale), 1) if scalings.zero else None
        return scalings.apply(Covariates(x, z, shape=shape, z_offset=offset, zero=zero))

    def has_same_outcomes(self, other: "Study") -> bool:
        """Whether both were fitted to the same times, events and weights."""
        return bool(np.allclose(self.counts.checksum, other.counts.checksum, rtol=1e-10, atol=0))

    def read(self, data: Any, needs: Needs = "curves") -> tuple[pd.Index, Array, Covariates]:
        """The index of ``data``, or of the rows used; the complete rows; and their designs."""
        if data is None:
            own = self.sorted_rows
            return self.data.index, own.order, self.continued(own.covariates)
        self._learn_terms()
        index, rows, columns = self.recipe.read(data, needs)
        episodes = self.recipe.arrangement(self.recipe.table(data)) if self.recipe.subject else None
        if not episodes:
            return index, rows, self.covariates(columns, len(rows), needs)
        whole = episodes.of_whole_subjects(rows)
        places = np.searchsorted(rows, whole.rows)
        columns = {name: take(column, places) for name, column in columns.items()}
        if len(whole.rows):
            self.recipe.check_fixed(columns, whole)
        columns, earlier = whole.split(columns, whole.rows)
        subjects = episodes.index.get_indexer(whole.index)
        return episodes.index, subjects, self.covariates(columns, len(subjects), needs, earlier)


def checksum(sample: Sample) -> Array:
    """A few weighted sums of the outcomes."""
    weighted = sample.weights * sample.time
    optional = (sample.lower, sample.entry, sample.background)
    sums = [sample.weights.sum(), sample.weights @ sample.status]
    sums += [weighted.sum(), weighted @ sample.status, weighted @ sample.time]
    return np.array(sums + [0.0 if v is None else sample.weights @ v for v in optional])
