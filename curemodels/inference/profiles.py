"""Profile-likelihood limits and tests, of the penalised likelihood if there is a penalty."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from curemodels._errors import CureDataError, warn
from curemodels._progress import Progress
from curemodels.estimation.core import Array, quiet
from curemodels.estimation.core.many_levels import factorise
from curemodels.estimation.core.newton import DIVERGED, SINGULAR, Optimum, maximise
from curemodels.estimation.parametric.likelihood import Likelihood
from curemodels.estimation.penalties.firth import Firth
from curemodels.estimation.stepwise.likelihood import StepLikelihood
from curemodels.estimation.stepwise.terms import by_level
from curemodels.inference.fit import Fit
from curemodels.inference.intervals import critical_value

_FEW_EVENTS = 150  # with no more, a second start looks for another maximum
_NEAR = 1e-6  # a squared last step, in standard errors; the error that it leaves is smaller still
_MOST_COEFFICIENTS = 4000  # the time grows faster than their number
_MOST_SECANTS = 25  # five are usual


def _slope(likelihood: Any, origin: Array, step: Array) -> tuple[float, Array]:
    """The penalised likelihood after a step from ``origin``, and its gradient in that step."""
    point, penalty = likelihood.move(origin, step), likelihood.penalty
    if isinstance(likelihood, StepLikelihood):
        chain, line, size = likelihood.chain(point), likelihood.timeline, likelihood.size
        value, gradient = chain.slope()
        events = chain.by_slot((likelihood.visits.weights * chain.terms.gap)[None])[0, line.free]
        on_logs = events + chain.exposed(np.ones((1, 1)))[0, line.free] * point[size:]
        gradient = np.append(gradient, by_level(line.slotted(on_logs / origin[size:]))[line.free])
    else:
        value, gradient = likelihood.slope(point)
    if penalty is not None:
        added = penalty(point, curved=False) if isinstance(penalty, Firth) else penalty(point)
        value += added.value
        gradient[: len(added.gradient)] += added.gradient
    return value, gradient


def _updated(solve: Callable[[Array], Array], step: Array, fall: Array) -> Callable[[Array], Array]:
    """BFGS's update of an inverse information, after a ``fall`` in the gradient along a step."""

    def updated(columns: Array) -> Array:
        along = step @ columns / (step @ fall)
        rest = solve(columns - np.outer(fall, along))
        return rest + np.outer(step, along - fall @ rest / (step @ fall))

    return updated


class _Profile:
    """The likelihood, maximised with one reported coefficient held at a value."""

    def __init__(self, fit: Fit) -> None:
        estimate, sample = fit.estimate, fit.rows
        self.likelihood, self.size = fit.estimator.likelihood(sample), len(estimate.params)
        self.best = self.likelihood.point(estimate.params, estimate.nuisance)
        here = self.likelihood.expand(self.best)
        self.top, self.factors = here.value, factorise(here)
        self.is_proper, self.fresh = not estimate.problem, None
        if estimate.problem or (sample.status > 0).sum() <= _FEW_EVENTS:
            first = fit.estimator.fit(sample, replace(fit.settings, method="newton", maxiter=0))
            self.fresh = self.likelihood.point(first.params, first.nuisance)
        # Intervals are left out, since the steps of their baseline come and go along a profile.
        is_smooth = isinstance(self.likelihood, StepLikelihood | Likelihood) and not here.held
        self.is_regular = is_smooth and self.fresh is None

    def along(self, row: Array) -> None:
        """Choose the coefficient, as a unit combination of the standardised ones."""
        self.held = row
        self.straight = np.append(row, np.zeros(len(self.best) - self.size))
        response = self.factors.solve(self.straight)
        self.se = float(np.sqrt(response @ self.straight)) if self.is_proper else np.inf
        self.direction = response / self.se**2 if self.se < 1 else self.straight
        self.centre = float(self.best @ self.straight)

    def direct(self, distance: float, z: float | None = None) -> tuple[float, float] | None:
        """A distance from the estimate, and twice the fall there; None unless all goes smoothly.

        With ``z``, the distance moves until the root of the fall is that, in the same iteration
        as the other parameters (Venzon and Moolgavkar 1988). It needs gradients alone: the
        information is that at the top, with secant updates.
        """
        if not (self.is_regular and self.se < 1):
            return None
        solve: Callable[[Array], Array] = self.factors.solve
        step, first = distance * self.direction, distance
        moved, before = np.zeros((2, len(step)))
        for _ in range(_MOST_SECANTS):
            moved = moved + step
            value, gradient = _slope(self.likelihood, self.best, moved)
            if not (np.isfinite(value) and step @ (before - gradient) > 0):
                return None
            solve, before = _updated(solve, step, before - gradient), gradient
            free, path = solve(np.column_stack([gradient, self.straight])).T
            path = path / (path @ self.straight)  # how the profile's point follows the coefficient
            step = free - (free @ self.straight) * path
            gain, slope = step @ gradient, path @ gradient
            fall = 2 * (self.top - value) - gain
            further = 0.0
            if z is not None:
                fall = max(fall, (z / 2) ** 2)  # a poor point may promise too much
                further = (fall - z * np.sqrt(fall)) / slope
            distance, step = distance + further, step + further * path
            if not 1 / 3 < distance / first < 3:
                return None
            if gain + (further / self.se) ** 2 < _NEAR:
                return (distance, fall) if slope * distance < 0 else None
        return None

    def _from(self, point: Array, value: float, direction: Array) -> Optimum:
        start = self.likelihood.move(point, (value - point @ self.straight) * direction)
        return maximise(self.likelihood, start, 100, 1e-9, held=self.held)

    def at(self, value: float, near: Array, again: bool = False) -> tuple[float, float, Array]:
        """Twice the fall from the top, its slope, and the point; NaN if none can be found."""
        tried = [self._from(near, value, self.direction)]
        if tried[0].problem and self.direction is not self.straight:
            tried.append(self._from(near, value, self.straight))
        if self.fresh is not None and (again or tried[-1].problem):
            tried.append(self._from(self.fresh, value, self.straight))
        found = max(tried, key=lambda one: np.nan_to_num(one.expansion.value, nan=-np.inf))
        if found.factorisation is None:
            return np.nan, np.nan, near
        fall = 2 * (self.top - found.expansion.value)
        return fall, -2 * found.expansion.gradient @ self.straight, found.point

    def limit(self, z: float, side: float) -> float:
        """Where the signed root of the fall reaches ``z``, by Newton's method within a bracket."""
        if found := self.direct(side * z * self.se, z):
            return self.centre + found[0]
        inside, outside, near = 0.0, np.inf, self.best
        distance, last = min(z * self.se, 2.0), 0.0
        farthest = max(-side * self.centre, 0.0) + 40
        for _ in range(80):
            value = self.centre + side * distance
            fall, slope, point = self.at(value, near)
            is_closing = fall < z * z + 1e-5 or outside - inside < 1e-7
            if self.fresh is not None and fall > z * z - 1e-5 and is_closing:
                other = self.at(value, point, again=True)
                if other[0] < fall - 1e-4:  # another maximum reaches further
                    (fall, slope, point), outside = other, np.inf
            root = np.sqrt(np.maximum(fall, 1e-300))
            if abs(root - z) < 1e-6 or outside - inside < 1e-7:
                return value if np.isfinite(fall) or last > 0.9 * z * z else side * np.inf
            if root < z:
                is_flat = abs(fall - last) < 1e-5 and distance - inside > 2 and side * value > 2
                if np.isinf(outside) and (is_flat or distance > farthest):
                    return side * np.inf
                inside, near, last = distance, point, fall
            else:
                outside, near = distance, point if root < 1.5 * z else near
            distance += (z - root) * 2 * root / (side * slope)
            if not inside < distance < min(outside, 2 * inside + 2):
                further = 2 * inside + min(self.se, 2.0)
                distance = (inside + outside) / 2 if np.isfinite(outside) else further
        return np.nan

    def pvalue(self) -> float:
        """The likelihood-ratio test that the coefficient is zero."""
        if found := self.direct(-self.centre):
            return float(special.chdtrc(1, max(found[1], 0.0)))
        near, count = self.best, int(np.clip(abs(self.centre) / min(4 * self.se, 2), 1, 8))
        for value in np.linspace(self.centre, 0.0, count + 1)[1:]:
            fall, _, near = self.at(value, near, again=not value)
            if not fall < 1500:  # the p-value is zero to rounding; or zero is impossible
                return 0.0
        return float(special.chdtrc(1, max(fall, 0.0)))


def _each(fit: Fit, work: Callable[[_Profile, float], Any]) -> Array:
    if len(fit.names) > _MOST_COEFFICIENTS:
        raise CureDataError(
            f"Each of {len(fit.names):,} coefficients needs its own search, and profiles take "
            f"{_MOST_COEFFICIENTS:,} at most. Merge levels, or use conf_int(method='normal')."
        )
    profile, found = _Profile(fit), []
    with Progress("profiles", len(fit.names)) as bar:
        for row in fit.blocks.to_user:
            profile.along(row / np.linalg.norm(row))
            found.append(work(profile, float(np.linalg.norm(row))))
            bar.update()
    return np.array(found)


@quiet
def profile_limits(fit: Fit, alpha: float) -> Array:
    """The lower and upper limits, as two columns."""
    z, key = critical_value(alpha), f"profile {alpha}"
    fit.require("profile")
    if fit.profile is not None and alpha == 0.05:
        return fit.profile[:, :2]
    if fit.groups is not None:
        warn("Profile limits ignore clusters. Use conf_int() for limits that allow for them.")
    if fit.estimate.problem not in ("", DIVERGED, SINGULAR):
        warn("The fit is not at the top of its likelihood, so it has no profile limits.")
        return np.full((len(fit.names), 2), np.nan)
    if key not in fit.memo:
        fit.memo[key] = _each(
            fit, lambda profile, scale: [scale * profile.limit(z, side) for side in (-1, 1)]
        )
    return np.array(fit.memo[key])


def is_profiled(fit: Fit) -> bool:
    """Whether the fit's own limits and p-values are by profile."""
    return "firth" in fit.traits and fit.cov_type == "nonrobust" and not fit.estimate.problem


@quiet
def profile_pvalues(fit: Fit) -> Array:
    """Each coefficient's likelihood-ratio test of zero."""
    if fit.profile is None and "profile tests" not in fit.memo:
        fit.memo["profile tests"] = _each(fit, lambda profile, _: profile.pvalue())
    return np.array(fit.memo["profile tests"] if fit.profile is None else fit.profile[:, 2])


def kept_profile(fit: Fit) -> Array | None:
    """What the summary needs once the rows are gone."""
    if not is_profiled(fit):
        return None
    return np.column_stack([profile_limits(fit, 0.05), profile_pvalues(fit)])
