"""Fitted curves: each subject's chance of cure, and survival if uncured."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from curemodels._capabilities import refusal
from curemodels.estimation.core.links import Link
from curemodels.estimation.core.numerics import Array, step_values, steps_before, times_or_zero
from curemodels.estimation.core.sample import Covariates


class LinearForm(NamedTuple):
    """A first-order change in m quantities per subject, by changes in that subject's curves.

    It is ``on_cure * d(cure) + sum(on_curve * d(curve at times))``. The arrays broadcast to
    (subjects, m) and (subjects, m, J), and ``times`` does not decrease along J.
    """

    on_cure: Array
    times: Array
    on_curve: Array
    curve: str = "latency"

    def scaled(self, slope: Array | float) -> "LinearForm":
        """The change in a function of the quantities that has this slope, by the chain rule."""
        on_curve = self.on_curve * np.asarray(slope)[..., None]
        return self._replace(on_cure=self.on_cure * slope, on_curve=on_curve)


class Sizes(NamedTuple):
    """Effective numbers of subjects, as columns."""

    start: Array
    at_zero: Array  # behind a curve's step down to zero
    followed: Array  # up to the study's last event


class Budget(NamedTuple):
    """How much of these curves a figure or a summary can afford. None is no limit."""

    times: int = 400  # at which a curve is drawn
    subjects: int = 5000  # whose curves are averaged
    error_subjects: int = 1000  # over whom the width of that average's band is found
    error_passes: float = 0.0  # over the fit's rows, for each subject's share in an error
    cure_subjects: int | None = None  # whose cure is averaged, where it costs as much as a curve
    residuals: int | None = None
    error_times: int | None = None  # at which a band's width is found, however few the rows
    gradient_subjects: int | None = None  # who stand for all in the error of any average


class Curves:
    """The curves of a block of subjects. Times have shape (1 or subjects, m)."""

    grid: Array  # between these times, and after the last, the curves are smooth
    nodes = 1  # Gauss points needed between grid points; 1 means a step function
    scale = "loglog"  # on which intervals for probabilities are built
    reach = np.inf  # the most normal half-widths by which a curve's lower limit may lie below it
    has_predictors = False  # whether two linear predictors say all that matters of a subject

    @property
    def budget(self) -> Budget:
        """How many of these curves are quick to compute."""
        return Budget()

    @property
    def cure(self) -> Array:
        """The chance of never having the event, as a column."""
        raise NotImplementedError

    @property
    def end(self) -> Array:
        """The last time of the grid that concerns each subject."""
        return np.asarray(self.grid[-1])

    @property
    def uncured(self) -> Array:
        """One minus `cure`, without loss of digits."""
        return 1 - self.cure

    def latency(self, times: Array) -> Array:
        """The survival of the uncured."""
        raise NotImplementedError

    def survival(self, times: Array) -> Array:
        """The survival of everyone."""
        latency = self.latency(times)
        return np.where(latency == 1, 1.0, np.minimum(self.cure + self.uncured * latency, 1.0))

    def first_step_below(self, level: Array) -> Array | None:
        """When the latency first falls to ``level``, if that needs no search."""
        return None

    def short_rule(
        self, start: float, ends: Array, force: float = 0.0
    ) -> tuple[Array, Array] | None:
        """A few times, with a column of weights on them for the area from ``start`` to each end.

        The area is discounted by exp(-force * time).
        """
        return None

    def sizes(self) -> Sizes | None:
        """The numbers of subjects behind the curves, if each rests on its own few."""
        return None

    def hazard(self, times: Array) -> Array:
        """The hazard of everyone."""
        raise refusal("hazard")

    def density(self, times: Array) -> Array:
        """The rate at which everyone's survival falls."""
        return times_or_zero(self.survival(times), self.hazard(times))

    def baseline(self, times: Array) -> Array:
        """What the model calls its baseline, for subjects whose covariates are zero."""
        raise NotImplementedError


@dataclass(frozen=True)
class RegressionCurves(Curves):
    """Curves that depend on two linear predictors, shape parameters and a step baseline."""

    link: Link
    covariates: Covariates
    incidence: Array
    location: Array
    shapes: Array
    grid: Array
    levels: Array  # the baseline at ``grid``; empty if there is none

    baseline_name = "Cumulative hazard of the uncured"
    baseline_scale = "log"
    has_predictors = True
    scale = "logit"

    @staticmethod
    def split(params: Array, covariates: Covariates) -> tuple[Covariates, Array, Array, Array]:
        """The arguments that follow from the coefficients."""
        incidence = covariates.incidence.predictor(params)[:, None]
        location = covariates.latency.predictor(params)[:, None]
        return covariates, incidence, location, params[covariates.family]

    @cached_property
    def cure(self) -> Array:
        return self.link.complement(self.incidence)

    @cached_property
    def uncured(self) -> Array:
        return self.link.mean(self.incidence)

    def level(self, times: Array) -> Array:
        """The step baseline at ``times``."""
        return step_values(self.grid, self.levels, times)

    def steps(self, curve: str, times: Array) -> Array:
        """Which value of the baseline a curve depends on at ``times``; 0 for none."""
        return steps_before(self.grid[: len(self.levels)], times)

    def cumulative_hazard(self, times: Array) -> Array:
        """The latency model's cumulative hazard, before any tail rule or repair."""
        raise NotImplementedError

    def exposure(self, times: Array) -> Array:
        """What adds up over a subject's episodes."""
        return self.cumulative_hazard(times)

    def left_after(self, exposure: Array, times: Array) -> Array:
        """The survival of the uncured who have met that much."""
        return np.exp(-exposure)

    def latency(self, times: Array) -> Array:
        return self.left_after(self.exposure(times), times)

    def baseline(self, times: Array) -> Array:
        return self.exposure(times)

    def nudged(self, what: str, change: Array | float) -> "RegressionCurves":
        """The curves after adding ``change`` to one of the fields."""
        return replace(self, **{what: getattr(self, what) + change})


@dataclass(frozen=True)
class PromotionCurves(RegressionCurves):
    """Survival exp(-rate * F), where ``cumulative_hazard`` is that of the distribution F."""

    baseline_name = "Promotion time distribution"
    baseline_scale = "logit"
    scale = "loglog"

    @cached_property
    def rate(self) -> Array:
        """The mean number of latent causes."""
        return self.link.mean(self.incidence)

    @cached_property
    def cure(self) -> Array:
        return np.exp(-self.rate)

    @cached_property
    def uncured(self) -> Array:
        return -np.expm1(-self.rate)

    def left_after(self, exposure: Array, times: Array) -> Array:
        rate = np.maximum(self.rate, 1e-300)
        left = np.expm1(-rate * np.exp(-exposure)) / np.expm1(-rate)
        return np.exp(rate * np.expm1(-exposure)) * left

    def baseline(self, times: Array) -> Array:
        return -np.expm1(-self.cumulative_hazard(times))
