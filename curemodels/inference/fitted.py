"""An estimate with its uncertainty: everything that a prediction needs, as arrays."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from curemodels._errors import CureDataError, UnsupportedError
from curemodels.estimation.covariance import Linearisation, MarkovCovariance
from curemodels.estimation.curves import Curves
from curemodels.estimation.estimator import Estimate, Estimator, Settings
from curemodels.estimation.numerics import Array, quiet, thin
from curemodels.estimation.sample import Covariates, Sample
from curemodels.inference import intervals
from curemodels.inference.bootstrap import Replicates
from curemodels.inference.delta import ClosedForm, CoefficientsOnly, Delta
from curemodels.inference.kernel_errors import KernelErrors
from curemodels.inference.quantities import Quantity
from curemodels.inference.sandwich import Sandwich, independent_units

NO_ERRORS = (
    "This fit has estimates alone. Fit again without cov_type=None, or use "
    "results = results.bootstrap()."
)
_MOST_PAIRS = 20_000_000_000  # a few minutes of smoothing


@dataclass(frozen=True)
class Fitted:
    """A fit. ``errors`` says where the curves' uncertainty comes from.

    It is "nonrobust", "robust", "cluster", "bootstrap" or None. The coefficients' uncertainty
    comes from ``replicates`` whenever there are any.
    """

    estimator: Estimator
    estimate: Estimate
    settings: Settings
    sample: Sample | None
    errors: str | None = None
    stored: MarkovCovariance | CoefficientsOnly | None = None  # needs no rows
    groups: Array | None = None
    replicates: Replicates | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "closed_form"}

    @property
    def rows(self) -> Sample:
        """The sample, for work that cannot do without it."""
        if self.sample is None:
            raise UnsupportedError("This needs the rows of the fit, which remove_data() dropped.")
        return self.sample

    def plain_rows(self, what: str) -> Sample:
        """The sample, for work that needs ordinary right-censored outcomes."""
        if not self.rows.is_plain:
            raise UnsupportedError(
                f"{what} follows each subject from time zero to a known event time, so it has no "
                "meaning under interval or left censoring, delayed entry or a background hazard."
            )
        return self.rows

    @cached_property
    @quiet
    def closed_form(self) -> ClosedForm:
        """The formula for variances."""
        if self.errors is None:
            raise UnsupportedError(NO_ERRORS)
        if self.stored is not None:
            return Delta(self.stored)
        units = independent_units(self.rows, self.groups)
        if self.estimator.needs_sample:
            return KernelErrors(self.estimator, self.rows, self.estimate, units)
        how = self.estimator.covariance if self.errors == "nonrobust" else self.estimator.linearise
        found = how(self.rows, self.estimate)
        return Delta(Sandwich(found, units) if isinstance(found, Linearisation) else found)

    @quiet
    def covariance(self) -> Array:
        """The covariance of the standardised coefficients."""
        size = len(self.estimate.params)
        if self.replicates is None and not (self.errors and self.estimate.problem):
            return self.closed_form.params
        if self.replicates is None or len(self.replicates.params) < 2 or not size:
            return np.full((size, size), np.nan)
        centred = self.replicates.params - self.replicates.params[0]
        return np.cov(centred, rowvar=False).reshape(size, size)

    def affordable(self, wanted: int) -> int:
        """How many of ``wanted`` subjects a kernel model can smooth at in a second or two."""
        return min(wanted, max(200, 400_000_000 // len(self.rows)))

    def thinned(self, most: int) -> "Fitted":
        """A kernel fit, without errors, whose curves are smoothed from at most ``most`` rows."""
        rows = self.rows.take(thin(np.arange(len(self.rows)), most))
        estimate = replace(self.estimate, nuisance=rows.weights)
        return Fitted(self.estimator, estimate, self.settings, rows)

    def blocks(self, covariates: Covariates, width: int) -> Iterator[tuple[Any, Curves]]:
        """The subjects in blocks, with their curves."""
        if self.estimator.needs_sample and covariates.size * len(self.rows) > _MOST_PAIRS:
            raise CureDataError(
                f"Smoothing {len(self.rows):,} rows at each of {covariates.size:,} points "
                f"is too large a task: their product may be {_MOST_PAIRS:,}. Predict at fewer "
                "points, round the continuous covariates, or use CoxMixtureCure."
            )
        for rows in self.estimator.blocks(self.estimate, covariates, width):
            yield rows, self.estimator.curves(self.estimate, covariates.take(rows), self.sample)

    @quiet
    def predict(self, covariates: Covariates, quantity: Quantity) -> Array:
        """The predictions, of shape (subjects, columns)."""
        which: Any = slice(None)
        if self.estimator.needs_sample:  # each costs a pass over the rows, so skip repeats
            covariates, which = covariates.distinct()
        values = np.empty((covariates.size, len(quantity.at)))
        for rows, curves in self.blocks(covariates, quantity.width(self.estimate.times)):
            values[rows] = quantity.of(covariates, rows).value(curves)
        return values[which]

    @quiet
    def table(
        self, covariates: Covariates, quantity: Quantity, alpha: float, simultaneous: bool = False
    ) -> Array:
        """The predictions, errors, lower and upper limits, of shape (4, subjects, columns)."""
        if self.errors is None:
            raise UnsupportedError(NO_ERRORS)
        if self.estimate.problem:  # a flat likelihood can make any interval look narrow
            value = self.predict(covariates, quantity)
            return np.array([value, *[np.full_like(value, np.nan)] * 3])
        distinct, which = covariates.distinct()
        if self.errors == "bootstrap":
            table = self._table_from_replicates(distinct, quantity, alpha, simultaneous)
        elif simultaneous:
            raise UnsupportedError(
                "Simultaneous bands come from replicates; use results = results.bootstrap()."
            )
        else:
            table = self._table_in_closed_form(distinct, quantity, alpha)
        if self.estimator.needs_sample:
            for rows, curves in self.blocks(distinct, len(quantity.at)):
                if sizes := curves.sizes():
                    table[2:, rows] = quantity.of(distinct, rows).widened(
                        curves, sizes, table[:, rows], alpha
                    )
        return table[:, which]

    def _table_in_closed_form(
        self, covariates: Covariates, quantity: Quantity, alpha: float
    ) -> Array:
        z = intervals.critical_value(alpha)
        table = np.empty((4, covariates.size, len(quantity.at)))
        for rows, curves in self.blocks(covariates, 4 * quantity.width(self.estimate.times)):
            own = quantity.of(covariates, rows)
            value = own.value(curves)
            parts = [self.closed_form.variance(curves, form) for form in own.forms(curves, value)]
            se = np.sqrt(np.maximum(np.hstack(parts), 0.0))
            table[:, rows] = value, *own.interval(curves, value, se, z)
        return table

    def each_replicate(self) -> Iterator["Fitted"]:
        """The bootstrap's refits."""
        assert self.replicates is not None
        if len(self.replicates.params) < 2:
            raise UnsupportedError(
                "Nearly all bootstrap replicates failed, so there are no intervals."
            )
        for estimate in self.replicates.estimates(self.estimate):
            yield Fitted(self.estimator, estimate, self.settings, self.sample)

    def _table_from_replicates(
        self, covariates: Covariates, quantity: Quantity, alpha: float, simultaneous: bool
    ) -> Array:
        assert self.replicates is not None
        table = np.empty((4, covariates.size, len(quantity.at)))
        # A band runs along the columns; with a single column, along the subjects.
        across = simultaneous and len(quantity.at) == 1
        cells = len(self.replicates.params) * len(quantity.at)
        sections = 1 if across else -(-covariates.size * cells // 8_000_000)
        for rows in np.array_split(
            np.arange(covariates.size), max(min(sections, covariates.size), 1)
        ):
            part = covariates.take(rows)
            if not part.size:
                continue
            value = self.predict(part, quantity)
            drawn = np.array([one.predict(part, quantity) for one in self.each_replicate()])
            if simultaneous:
                scale = quantity.scale(
                    self.estimator.curves(self.estimate, part.take([0]), self.sample)
                )
                shape = (1, -1) if across else value.shape
                limits = intervals.band(
                    value.reshape(shape), drawn.reshape(len(drawn), *shape), alpha, scale
                )
                lower, upper = (
                    np.clip(limit.reshape(value.shape), *quantity.of(covariates, rows).bounds())
                    for limit in limits
                )
            else:
                lower, upper = intervals.from_replicates(value, drawn, alpha, "percentile")
            table[:, rows] = value, intervals.spread(drawn), lower, upper
        return table
