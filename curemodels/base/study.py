"""A model's data, in the two forms that the layers above and below it need."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, UnsupportedError
from curemodels.estimation.numerics import Array
from curemodels.estimation.sample import Covariates, Sample
from curemodels.estimation.scaling import Scaling
from curemodels.formula.dataset import Dataset, Recipe
from curemodels.formula.frames.cleaning import clean_column
from curemodels.formula.terms import probes


class Part(NamedTuple):
    """One block of coefficients, and what they mean."""

    prefix: str
    columns: list[str]
    terms: list[str]
    title: str
    meaning: str
    ratio: str | None = None  # what an exponentiated coefficient is, if it is anything

    @property
    def names(self) -> list[str]:
        """The names of the parameters."""
        return [self.prefix + column for column in self.columns]


@dataclass(frozen=True)
class Study:
    """What is known about the data. Only ``dataset`` and ``sample`` describe single subjects."""

    formula: str | None
    recipe: Recipe
    x_scaling: Scaling
    z_scaling: Scaling
    time_name: str
    in_days: bool
    time_unit: float  # a typical event time
    last_time: float
    is_plain: bool  # right-censored, and nothing more
    rows: int
    dropped: int
    nobs: float
    events: float
    checksum: Array  # equal for the same outcomes in any order
    notes: list[str]  # already warned of
    doubts: list[str]  # to be warned of by each fit
    facts: dict[str, str]  # the lines that a model adds to the summary about its data
    dataset: Dataset | None = None
    sample: Sample | None = None

    @property
    def data(self) -> Dataset:
        """The rows used, for work that cannot do without them."""
        if self.dataset is None:
            raise UnsupportedError(
                "This needs the rows of the fit, which remove_data() dropped. Pass data where "
                "the method takes it, or fit again."
            )
        return self.dataset

    @property
    def time_label(self) -> str:
        """What an axis of time is called."""
        return self.time_name + " (days)" * self.in_days

    def times(self, values: Any, name: str) -> pd.Series:
        """Times in the unit of the fit."""
        column = clean_column(values if np.ndim(values) == 1 else np.ravel(values), name, "number")
        if column.dtype.kind != "m":
            return column
        if not self.in_days:
            raise CureDataError(
                f"{name} is a duration, but the unit of {self.time_name!r} is not known to be "
                f"days. Give {name} as plain numbers, in the unit of {self.time_name!r}."
            )
        return column / pd.Timedelta(days=1)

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
        self, columns: Mapping[str, pd.Series], rows: int, needs_latency: bool = True
    ) -> Covariates:
        """Standardised designs. The latency part is zero unless it is needed."""
        x = self.x_scaling.apply(self.recipe.incidence.matrix(columns, rows))
        if not needs_latency:
            return Covariates(x, np.zeros((len(self.z_scaling.scale), rows)))
        return Covariates(x, self.z_scaling.apply(self.recipe.latency.matrix(columns, rows)))

    def with_value(self, name: str, value: Any) -> Covariates:
        """The designs of the rows used, with one covariate set to ``value`` in all."""
        self._learn_terms()
        return self.covariates(self.data.with_value(name, value), self.rows)

    def _learn_terms(self) -> None:
        """Learn from the rows what an old file did not keep. Loading must evaluate nothing."""
        for expression in self.recipe.expressions() if self.dataset else []:
            if expression.by_row is None:
                probes.learn(expression, self.data.columns)

    def at_zero(self) -> Covariates:
        """One subject whose covariates are all zero."""
        scalings = self.x_scaling, self.z_scaling
        return Covariates(*(s.apply(np.eye(len(s.scale), 1) * s.intercept) for s in scalings))

    def has_same_outcomes(self, other: "Study") -> bool:
        """Whether both were fitted to the same times, events and weights."""
        return bool(np.allclose(self.checksum, other.checksum, rtol=1e-10, atol=0))

    def read(self, data: Any, needs_latency: bool = True) -> tuple[pd.Index, Array, Covariates]:
        """The index of ``data``, or of the rows used; the complete rows; and their designs."""
        if data is None:
            return self.data.index, self.sorted_rows.order, self.sorted_rows.covariates
        self._learn_terms()
        index, rows, columns = self.recipe.read(data, needs_latency)
        return index, rows, self.covariates(columns, len(rows), needs_latency)


def checksum(sample: Sample) -> Array:
    """A few weighted sums of the outcomes."""
    weighted = sample.weights * sample.time
    extras = (sample.lower, sample.entry, sample.background)
    return np.array(
        [
            sample.weights.sum(),
            sample.weights @ sample.status,
            weighted.sum(),
            weighted @ sample.status,
            weighted @ sample.time,
            *(0.0 if extra is None else sample.weights @ extra for extra in extras),
        ]
    )
