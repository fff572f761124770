"""The data of several fits to the same rows, read as those of one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, listing
from curemodels.estimation.core import Array, Covariates, Sample
from curemodels.estimation.core.split import keys_of
from curemodels.formula.dataset import CleanData
from curemodels.formula.recipe import Needs, Recipe
from curemodels.formula.response import outcomes_at
from curemodels.formula.study import Study
from curemodels.inference.fit import fields_of

_OF_EVENTS = [1, 3]  # the sums in a study's checksum that read the events


@dataclass(frozen=True)
class JointCovariates(Covariates):
    """The same subjects as each fit sees them. Its own designs are empty."""

    parts: tuple[Covariates, ...] = ()

    @classmethod
    def of(cls, parts: Sequence[Covariates], **own: Any) -> "JointCovariates":
        """From each fit's designs, and any times or places in a life table that all share."""
        none = parts[0].x[:0]
        return cls(none, none, parts=tuple(parts), **own)

    @property
    def _times(self) -> dict[str, Any]:
        arrays = super().arrays()
        return {name: v for name, v in arrays.items() if name in ("given", "end", "population")}

    def take(self, rows: Any) -> "JointCovariates":
        times = {name: values[..., rows] for name, values in self._times.items()}
        return self.of([part.take(rows) for part in self.parts], **times)

    def arrays(self) -> dict[str, Array]:
        """What orders the subjects, when some are to stand for all: every part's arrays."""
        each = (rows for part in self.parts for rows in part.arrays().values())
        return {"x": self.x, "z": np.vstack([*map(keys_of, each), *self._times.values()])}

    def until(self, times: Array) -> "JointCovariates":
        return self.of([part.until(times) for part in self.parts], **self._times)

    def distinct(self) -> tuple[Covariates, Array]:
        codes = np.array([part.distinct()[1] for part in self.parts], dtype=float)
        which = Covariates(codes, self.x, **self._times).distinct()[1]
        return self.take(np.unique(which, return_index=True)[1]), which


def _shared(found: list[tuple[Array, list[Covariates]]]) -> tuple[Array, list[Covariates]]:
    """From each fit's complete rows and its designs in each scenario, those of the joint fit."""
    rows = reduce(np.intersect1d, (own for own, _ in found))
    kept = []
    for own, scenarios in found:
        order = np.argsort(own, kind="stable")
        places = order[np.searchsorted(own, rows, sorter=order)]
        kept.append([each.take(places) for each in scenarios])
    return rows, [JointCovariates.of(parts) for parts in zip(*kept, strict=True)]


def _recipe(parts: Sequence[Study]) -> Recipe:
    """A recipe that names every column and term in use. Each part builds its own designs."""
    readings = {name: reading for part in parts for name, reading in part.recipe.readings.items()}
    # A name that starts with z is not read for cure alone, and may change between episodes.
    others = {
        f"z{number}{name}": design
        for number, part in enumerate(parts)
        for name, design in part.recipe.designs().items()
    }
    return replace(parts[0].recipe, readings=readings, others=others, population=None)


def _dataset(parts: Sequence[CleanData], recipe: Recipe) -> CleanData:
    """The rows with every part's columns, and with an event of any cause."""
    first, response = parts[0], outcomes_at(parts[0].response, np.arange(len(parts[0])))
    response.status = np.max([part.response.status for part in parts], axis=0)
    columns = {name: column for part in parts for name, column in part.columns.items()}
    earlier = first.earlier and replace(
        first.earlier,
        columns={n: c for part in parts if part.earlier for n, c in part.earlier.columns.items()},
    )
    return replace(
        first, recipe=recipe, response=response, columns=columns, earlier=earlier, background=None
    )


def _designs(parts: Sequence[Study], rows: Sample) -> list[Covariates]:
    """Each part's designs, in the order of these rows."""
    own = (part.sorted_rows for part in parts)
    designs = [each.covariates.take(np.argsort(each.order)[rows.order]) for each in own]
    return [part.continued(each) for part, each in zip(parts, designs, strict=True)]


@dataclass(frozen=True)
class SeveralStudies(Study):
    """Each part reads rows by its own recipe."""

    parts: tuple[Study, ...] = ()

    @property
    def cure_needs(self) -> Needs:
        return "curves"

    def _needs(self, needs: Needs) -> Needs:
        """How much of a row each part must read."""
        return "all"

    def continued(self, subjects: Covariates) -> Covariates:
        assert isinstance(subjects, JointCovariates)
        each = zip(self.parts, subjects.parts, strict=True)
        return replace(subjects, parts=tuple(part.continued(own) for part, own in each))

    def at_zero(self) -> Covariates:
        return JointCovariates.of([part.at_zero() for part in self.parts])

    def read(self, data: Any, needs: Needs = "curves") -> tuple[pd.Index, Array, Covariates]:
        if data is None:
            return super().read(None)
        found = [part.read(data, self._needs(needs)) for part in self.parts]
        rows, (covariates,) = _shared([(rows, [own]) for _, rows, own in found])
        return found[0][0], rows, covariates

    def set_to(
        self, name: str, levels: list[Any], data: Any, needs: Needs
    ) -> tuple[list[Covariates], Array]:
        if name not in self.recipe.readings:
            raise CureDataError(
                f"{name!r} is in none of the fits, which have {listing(self.recipe.readings)}."
            )
        found = []
        for part in self.parts:
            if name in part.recipe.readings:
                found.append(part.set_to(name, levels, data, self._needs(needs))[::-1])
            else:
                _, rows, covariates = part.read(data, self._needs(needs))
                found.append((rows, [covariates] * len(levels)))
        return _shared(found)[::-1]


def _with_population(subjects: Any) -> Covariates:
    return replace(subjects, population=subjects.parts[0].population)  # type: ignore[no-any-return]


@dataclass(frozen=True)
class RivalStudies(SeveralStudies):
    """Studies of one outcome. Any life table is that of the first."""

    @classmethod
    def of(cls, parts: Sequence[Study]) -> "RivalStudies":
        """Join studies that have the same rows."""
        first = parts[0]
        recipe = replace(_recipe(parts), population=first.recipe.population)
        known = fields_of(first, Study, recipe=recipe, dataset=None, sample=None)
        if all(part.dataset is not None for part in parts):
            known["dataset"] = _dataset([part.data for part in parts], recipe)
            rows = first.sorted_rows
            subjects = _with_population(JointCovariates.of(_designs(parts, rows)))
            known["sample"] = replace(rows, covariates=subjects)
        return cls(**known, parts=tuple(parts))

    def read(self, data: Any, needs: Needs = "curves") -> tuple[pd.Index, Array, Covariates]:
        index, rows, subjects = super().read(data, needs)
        return index, rows, _with_population(subjects)

    def set_to(
        self, name: str, levels: list[Any], data: Any, needs: Needs
    ) -> tuple[list[Covariates], Array]:
        scenarios, rows = super().set_to(name, levels, data, needs)
        return list(map(_with_population, scenarios)), rows

    def _needs(self, needs: Needs) -> Needs:
        return "all" if needs == "all" else "curves"

    def event_times(self, data: Any) -> Array:
        return self.parts[0].event_times(data)


@dataclass(frozen=True)
class JointStudy(SeveralStudies):
    """Its event is that of any cause, and none of them is a background."""

    @classmethod
    def of(cls, parts: Sequence[Study]) -> "JointStudy":
        """Join studies that have the same rows."""
        first, recipe = parts[0], _recipe(parts)
        events = np.array([part.counts.events for part in parts])
        checksum = np.append(first.counts.checksum[:-1], 0.0)
        checksum[_OF_EVENTS] = np.sum([part.counts.checksum[_OF_EVENTS] for part in parts], axis=0)
        typical = float(np.average([part.time.typical for part in parts], weights=events))
        known = fields_of(first, Study, recipe=recipe, dataset=None, sample=None)
        known["counts"] = replace(first.counts, events=float(events.sum()), checksum=checksum)
        known["time"] = replace(first.time, typical=typical, name=first.time_label)
        if all(part.dataset is not None for part in parts):
            known["dataset"] = dataset = _dataset([part.data for part in parts], recipe)
            rows = dataset.sorted(Covariates.none(len(dataset)))
            known["sample"] = replace(rows, covariates=JointCovariates.of(_designs(parts, rows)))
        return cls(**known, parts=tuple(parts))

    def causes(self) -> Array:
        """For each row used, the number of the part in which it is an event; -1 for none."""
        is_event = np.array([part.data.response.status > 0 for part in self.parts])
        return np.where(is_event.any(axis=0), is_event.argmax(axis=0), -1)

    @property
    def event_codes(self) -> list[str]:
        return [code for part in self.parts for code in part.event_codes]

    def event_times(self, data: Any) -> Array:
        return np.asarray(np.min([part.event_times(data) for part in self.parts], axis=0))
