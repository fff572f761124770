"""The estimating equations of the additive hazards mixture (Han et al. 2021, (12) to (14)).

The uncured have the cumulative hazard Lambda(t) + t z'b, and the log odds of being uncured are x'g.
Given no event by t, those odds are o(t) = exp(x'g - t z'b - Lambda(t)). A row with time T and event
indicator d has the martingale residual

    M(t) = d 1{T <= t} - log(1 + exp(x'g)) + log(1 + o(min(t, T))),

and the estimate makes three weighted sums over the rows zero:

    (12)  M(t) at each event time, for Lambda;
    (13)  z M(T), for b;
    (14)  x (d + (1 - d) o(T) / (1 + o(T)) - expit(x'g)), for g.

The baseline is solved for as y = exp(-Lambda). The equations are then nearly linear in the tail,
and an equation without a root is simply y = 0.
"""

from functools import cached_property

import numpy as np
from scipy import special

from curemodels.estimation.additive.risk_sets import RiskSets
from curemodels.estimation.core import Array, Sample
from curemodels.estimation.core.information import Expansion
from curemodels.estimation.core.newton import Objective
from curemodels.estimation.core.numerics import recursion

_BASELINE_TOLERANCE = 1e-3  # Newton's next relative error is its square, which callers allow for


def _terms(factor: Array, y: Array) -> tuple[Array, Array]:
    """The chance of being uncured over y, and the log of one plus the odds."""
    total = factor * y
    total += 1
    factor /= total
    return factor, np.log(total, out=total)


class Equations:
    """The equations at given coefficients, with the baseline solved from (12).

    Times are in units of ``unit``. "Odds" are those of being uncured, given no event so far.
    """

    def __init__(
        self, sample: Sample, unit: float, params: Array, guess: Array, solve: bool = True
    ) -> None:
        self.sample, self.params = sample, params
        self.time, self.grid = sample.time / unit, sample.event_times / unit
        self.predictor = sample.incidence.predictor(params)
        self.slope = sample.latency.predictor(params)  # each row's excess hazard
        self.uncured = special.expit(self.predictor)
        self.at_start = np.logaddexp(0, self.predictor)
        self._own_factor = np.exp(self.predictor - self.slope * self.time)
        self._own_factor[sample.tail :] = 0.0
        self.y, self.risk_sets = guess, RiskSets(sample, self.predictor, self.slope, self.grid)
        for _ in range(60):
            change = -self.solve_baseline(np.diff(self._sweep(), prepend=0.0))
            self.better = (self.y + change) * np.cumprod(self.y + change > 0) + 0.0
            self.is_solved = bool((abs(self.better - self.y) <= _BASELINE_TOLERANCE * self.y).all())
            if self.is_solved or not solve or not np.isfinite(change).all():
                break
            self.y = self.better

    def _sweep(self) -> Array:
        """The sum of the martingale residuals at each event time; it keeps their derivatives."""
        sample, weights = self.sample, self.sample.weights
        columns = (np.vstack([np.ones(len(sample)), sample.x, sample.z]) * weights).T.copy()
        self._sums, left = self.risk_sets.sums(_terms, self.y, [columns, weights[:, None]])
        odds = np.append(1.0, self.y)[sample.step] * self._own_factor
        self.at_end = np.log1p(odds)
        self.posterior = odds / (1 + odds)
        self._per_y = weights * self._own_factor / (1 + odds)
        passed = np.append(sample.by_step(self._per_y)[:-1], 0.0)
        self._growth = np.roll(self._sums[:, 0] - passed, 1) / self._sums[:, 0]
        ended = np.append(0.0, np.cumsum(weights * self.at_end))[sample.starts]
        return np.cumsum(sample.deaths) - weights @ self.at_start + left[:, 0] + ended

    def solve_baseline(self, changes: Array, transposed: bool = False) -> Array:
        """Invert the derivative in y of the first ``len(changes)`` increments of (12)."""
        count = len(changes)
        pivot = self._sums[:count, 0].reshape(count, *[1] * (changes.ndim - 1))
        if transposed:
            return recursion(self._growth[:count], changes, transposed=True) / pivot
        return recursion(self._growth[:count], changes / pivot)

    @property
    def free(self) -> int:
        """The number of event times whose equation has a root."""
        return int((self.y > 0).sum())

    @cached_property
    def row_scores(self) -> Array:
        """Each row's terms in (14) and (13), of shape (coefficients, n)."""
        event = self.sample.event
        incidence = np.where(event, 1.0, self.posterior) - self.uncured
        martingale = event - self.at_start + self.at_end
        return np.vstack([self.sample.x * incidence, self.sample.z * martingale])

    @cached_property
    def on_y(self) -> Array:
        """The derivative of (14) and (13) in y, of shape (coefficients, `free`)."""
        sample = self.sample
        terms = np.vstack([sample.x * (~sample.event * (1 - self.posterior)), sample.z])
        return sample.by_step(terms * self._per_y)[:, : self.free]

    @cached_property
    def odds_slope(self) -> Array:
        """The derivative of each row's log odds at its own time."""
        return np.vstack([self.sample.x, -self.time * self.sample.z])

    @cached_property
    def y_slope(self) -> Array:
        """The derivative of y in the coefficients, of shape (`free`, coefficients)."""
        sample = self.sample
        change = self._sums[:, 1:] * self.y[:, None]
        change[:, sample.latency.place] *= -self.grid[:, None]
        change[:, sample.incidence.place] -= sample.incidence.sums(sample.weights * self.uncured)
        ended = np.cumsum(self.odds_slope * (sample.weights * self.posterior), axis=1)
        change += (ended[:, sample.starts - 1] * (sample.starts > 0)).T
        return -self.solve_baseline(np.diff(change, axis=0, prepend=0.0)[: self.free])

    @cached_property
    def jacobian(self) -> Array:
        """The derivative of (14) and (13) in the coefficients, with y following them."""
        sample = self.sample
        x, z = sample.x * sample.weights, sample.z * sample.weights
        variance = ~sample.event * self.posterior * (1 - self.posterior)
        direct = np.vstack([x * variance, z * self.posterior]) @ self.odds_slope.T
        at_start = np.vstack([x * (1 - self.uncured), z]) * self.uncured
        direct[:, sample.incidence.place] -= at_start @ sample.x.T
        return direct + self.on_y @ self.y_slope


class Misfit(Objective):
    """Minus the squared size of (13) and (14), whose Gauss-Newton step is Newton's for them."""

    def __init__(self, sample: Sample, unit: float, guess: Array) -> None:
        self.sample, self.time_unit, self.guess = sample, unit, guess
        self.reach, self.unit = sample.reach, float(sample.weights.mean())
        self.last: Equations | None = None

    def solve(self, point: Array) -> Equations:
        """The equations at ``point``, from a baseline extrapolated from the last ones."""
        guess = self.guess
        if (last := self.last) is not None:
            guess = last.better.copy()
            log_change = last.y_slope @ (point - last.params) / guess[: last.free]
            guess[: last.free] *= np.exp(np.clip(log_change, -1, 1))
        found = Equations(self.sample, self.time_unit, point, guess)
        if found.is_solved:
            self.last = found
        return found

    def expand(self, point: Array) -> Expansion:
        found, size = self.solve(point), self.sample.weights.sum()
        total, jacobian = found.row_scores @ self.sample.weights, found.jacobian
        total += found.on_y @ (found.better - found.y)[: found.free]
        value = -0.5 * total @ total / size if found.is_solved else np.nan
        return Expansion(float(value), -jacobian.T @ total / size, jacobian.T @ jacobian / size)
