"""Closed-form variances of predictions."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from curemodels._errors import UnsupportedError
from curemodels.estimation.core import Array
from curemodels.estimation.core.covariance import (
    Gradient,
    MarkovCovariance,
    normal_error,
    variances,
)
from curemodels.estimation.core.curves import LinearForm, RegressionCurves
from curemodels.estimation.core.estimator import Estimate, Estimator
from curemodels.estimation.core.numerics import times_or_zero
from curemodels.estimation.core.paths import PathCurves
from curemodels.inference.sandwich import Sandwich

_STEP = 1e-5
_ROUNDING = 1e-14  # what fixed values determine has no variance, but may come out this far below


class ClosedForm(Protocol):
    """Variances of linear forms in a fit's curves."""

    @property
    def params(self) -> Array:
        """The covariance of the coefficients."""

    def variance(self, curves: Any, form: LinearForm) -> Array:
        """The variance of each subject's quantities."""

    def total(self, curves: Any, forms: Iterable[LinearForm], weights: Array) -> Any:
        """A column for each quantity's weighted sum over subjects. Such matrices may be added."""

    def total_variance(self, totals: Any) -> Array:
        """The variance of each such column."""

    def draw(
        self, estimator: Estimator, estimate: Estimate, rng: np.random.Generator
    ) -> Estimate | None:
        """A random estimate with this uncertainty; None if the one drawn has no curves."""


class Partials(NamedTuple):
    """Derivatives of an array computed from regression curves, by what the curves depend on."""

    incidence: Array
    location: Array
    shapes: list[Array]
    level: Array


def partials(curves: RegressionCurves, function: Callable[[RegressionCurves], Array]) -> Partials:
    """Central differences, so that a model need supply nothing but its curves.

    Every argument is on a standard scale, where the error is about 1e-10.
    """

    def by(what: str, direction: Array | float = 1.0) -> Array:
        up, down = (function(curves.nudged(what, h * direction)) for h in (_STEP, -_STEP))
        return np.where(up == down, 0.0, (up - down) / (2 * _STEP))

    shapes = [by("shapes", direction) for direction in np.eye(len(curves.shapes))]
    return Partials(by("incidence"), by("location"), shapes, by("levels"))


def gradient_of(curves: RegressionCurves, form: LinearForm) -> Gradient:
    """The form's derivatives in the coefficients and the baseline, by subject and then column."""
    if isinstance(curves, PathCurves):
        return curves.gradient(form)
    (incidence, location, *shapes), steps, slopes = _on_predictors(curves, form)
    x, z = (np.asarray(design).T[:, None] for design in (curves.covariates.x, curves.covariates.z))
    params = np.concatenate([incidence * x, location * z, *shapes], axis=-1)
    return Gradient(params.reshape(len(steps), -1), steps, slopes)


def _on_predictors(curves: RegressionCurves, form: LinearForm) -> tuple[list[Array], Array, Array]:
    """Derivatives in the two predictors and the shapes, (subjects, m, 1); and in the baseline."""
    rows, (m, J) = curves.covariates.size, form.times.shape[1:]
    times = form.times.reshape(len(form.times), -1)
    none = np.zeros((rows, m, 0))
    found = partials(
        curves, lambda c: getattr(c, form.curve)(times).reshape(rows, m, J) if J else none
    )

    def through_cure(what: str, direction: Array | float = 1.0) -> Array:
        up, down = (curves.nudged(what, h * direction) for h in (_STEP, -_STEP))
        change = np.where(curves.cure < 0.5, up.cure - down.cure, down.uncured - up.uncured)
        return np.asarray(form.on_cure * (change / (2 * _STEP)))[..., None]

    def summed(partial: Array) -> Array:
        return times_or_zero(form.on_curve, partial).sum(axis=-1, keepdims=True)

    incidence = summed(found.incidence) + through_cure("incidence")
    shapes = [summed(partial) for partial in found.shapes]
    if curves.covariates.zero is not None:  # whoever has the event at time 0 is not cured
        directions = np.eye(len(shapes))
        shapes = [s + through_cure("shapes", d) for s, d in zip(shapes, directions, strict=True)]
    steps = curves.steps(form.curve, times) if J else np.zeros((1, 0), dtype=np.intp)
    return (
        [incidence, summed(found.location), *shapes],
        np.broadcast_to(steps, (rows, m * J)).reshape(rows * m, J),
        times_or_zero(form.on_curve, found.level).reshape(rows * m, J),
    )


def _total(curves: RegressionCurves, form: LinearForm, weights: Array) -> sparse.csc_array:
    """The gradients of weighted sums over subjects; each touches few of the baseline's steps."""
    m, subjects = form.times.shape[1], curves.covariates
    if isinstance(curves, PathCurves):
        each, steps, slopes = curves.gradient(form)
        params = np.tensordot(weights, each.reshape(len(weights), m, -1), 1).T
    else:
        parts, steps, slopes = _on_predictors(curves, form)
        incidence, location, *shapes = (weights[:, None] * part[..., 0] for part in parts)
        on_shapes = [part.sum(axis=0) for part in shapes]
        params = np.vstack([subjects.x @ incidence, subjects.z @ location, *on_shapes])
    steps, slopes = (part.reshape(len(weights), m, part.shape[1]) for part in (steps, slopes))
    if len(form.times) == 1 and (steps == steps[0]).all():  # the subjects share their steps
        steps, slopes = steps[:1], np.tensordot(weights, slopes, 1)[None]
    else:
        slopes = slopes * weights[:, None, None]
    used = (steps > 0) & (slopes != 0)
    cells = (steps[used] - 1, np.nonzero(used)[1])
    baseline = sparse.csc_array((slopes[used], cells), (len(curves.levels), m))
    return sparse.vstack([sparse.csc_array(params), baseline], "csc")


@dataclass(frozen=True)
class CoefficientsOnly:
    """What is left of a sandwich once the rows are gone."""

    params: Array

    def variance(self, gradient: Gradient) -> Array:
        """The variance of quantities that do not involve the baseline."""
        if gradient.baseline.any():
            raise UnsupportedError(
                "This interval is computed from the rows, which remove_data() dropped. Keep the "
                "data, or bootstrap before removing it."
            )
        return variances(gradient.params, self.params)

    def draw(self, rng: np.random.Generator) -> Array:
        """A normal error of the coefficients."""
        return normal_error(self.params, rng)


@dataclass(frozen=True)
class Delta:
    """The delta method, for a regression model's coefficients and baseline together."""

    covariance: MarkovCovariance | Sandwich | CoefficientsOnly

    @property
    def params(self) -> Array:
        return self.covariance.params

    def variance(self, curves: RegressionCurves, form: LinearForm) -> Array:
        return self._variance(gradient_of(curves, form)).reshape(curves.covariates.size, -1)

    def _variance(self, gradient: Gradient) -> Array:
        variance = self.covariance.variance(gradient)
        return np.where((variance < 0) & (variance > -_ROUNDING), 0.0, variance)

    def total(
        self, curves: RegressionCurves, forms: Iterable[LinearForm], weights: Array
    ) -> sparse.csc_array:
        return total_of(curves, forms, weights)

    def draw(
        self, estimator: Estimator, estimate: Estimate, rng: np.random.Generator
    ) -> Estimate | None:
        return estimator.moved(estimate, self.covariance.draw(rng))

    def total_variance(self, totals: sparse.csc_array) -> Array:
        return self._variance(as_gradient(totals, len(self.params)))


def total_of(curves: RegressionCurves, forms: Iterable[LinearForm], weights: Array) -> Any:
    """A column for each quantity's weighted sum: its derivatives, the coefficients' first."""
    return sparse.hstack([_total(curves, form, weights) for form in forms], format="csc")


def as_gradient(totals: sparse.csc_array, size: int) -> Gradient:
    """Such columns, whose first ``size`` rows are the coefficients', as a `Gradient`."""
    baseline = sparse.csc_array(totals[size:]).sorted_indices()
    counts = np.diff(baseline.indptr)
    filled = np.arange(counts.max(), 0, -1) <= counts[:, None]  # step 0 pads on the left
    steps, slopes = np.zeros(filled.shape, dtype=np.intp), np.zeros(filled.shape)
    steps[filled], slopes[filled] = baseline.indices + 1, baseline.data
    return Gradient(totals[:size].toarray().T, steps, slopes)


def scaled_columns(columns: Any, factors: Array) -> Any:
    """Any fit's totals, each times its factor."""
    if not sparse.issparse(columns):
        return columns * factors
    scaled = sparse.csc_array(columns, copy=True)
    scaled.data *= np.repeat(factors, np.diff(scaled.indptr))
    return scaled
