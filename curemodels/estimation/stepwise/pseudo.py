"""The pseudo partial likelihood of Sugimoto and Hamasaki (2006, section 2.2), and its baseline.

A row at risk is uncured with chance s_i(Λ) = expit(log odds_i - r_i Λ), where r_i = exp(z_i'β).
Over the risk set of t_k, let S_k = Σ w r s (``total``) and B_k = -dS_k/dΛ = Σ w r² s (1 - s)
(``spread``). Each jump of the baseline solves ΔΛ_k S_k(Λ_k) = d_k, and the criterion is

    Σ_{events i} w_i log(r_i s_i) - Σ_k d_k log S_k.
"""

import math
from collections.abc import Collection

import numpy as np
from scipy import optimize, special

from curemodels._progress import Progress
from curemodels.estimation.core import Array, Estimate, Sample, Search, Settings
from curemodels.estimation.core.links import Link
from curemodels.estimation.core.numerics import recursion

RUNAWAY = (
    "the pseudo partial likelihood says too little about the incidence part, which runs off; "
    "use method='newton'"
)
LEAST_AT_RISK = 1e-100  # keeps a jump finite where everyone at risk is almost surely cured
FLAT_SCORE = 1e-5  # the squared score per event below which the search is at a maximum
NEAR_CLIFF = 0.7  # a jump loses its root where ΔΛ B / S reaches 1


class _Pseudo:
    """The baseline of equation (1) at given coefficients, solved forward in time."""

    def __init__(
        self,
        sample: Sample,
        link: Link,
        params: Array,
        guess: Array | None = None,
        rootless: Collection[int] = (),
    ) -> None:
        self.sample = sample
        p, q = link.logs(sample.incidence.predictor(params))
        self.odds, self.odds_slope = p.value - q.value, p.slope - q.slope
        self.risk = np.exp(sample.latency.predictor(params))
        self._against = np.exp(-self.odds)
        self._powers = np.array([self.risk, self.risk**2]) * sample.weights
        count = len(sample.starts)
        self.jumps, self.has_root = np.empty(count), np.ones(count, dtype=bool)
        level = 0.0
        steps = zip(sample.starts.tolist(), sample.deaths.tolist(), strict=True)
        for k, (first, deaths) in enumerate(steps):
            start = None if guess is None else float(guess[k])
            jump = None if k in rootless else self._root(first, deaths, level, start)
            if jump is None:
                self.has_root[k] = False
                jump = deaths / max(self._sums(first, level)[0], LEAST_AT_RISK)
            self.jumps[k] = jump
            level += jump
        self.levels = np.cumsum(self.jumps)
        self.used = self.levels - self.jumps * ~self.has_root  # without a root, the left limit

    def _sums(self, first: int, level: float) -> tuple[float, float]:
        """The paper's S and B over one risk set."""
        share = 1 / (1 + self._against[first:] * np.exp(self.risk[first:] * level))
        total, square = (self._powers[:, first:] @ share).tolist()
        return total, square - float(self._powers[1, first:] @ (share * share))

    def _root(self, first: int, deaths: float, level: float, guess: float | None) -> float | None:
        """The smallest x with x * S(level + x) = deaths, by Newton's method on logarithms."""
        jump = guess or deaths / max(self._sums(first, level)[0], LEAST_AT_RISK)
        for _ in range(60):
            total, spread = self._sums(first, level + jump)
            slope = 1 - jump * spread / total if total > LEAST_AT_RISK else -1.0
            if slope <= 0 or not jump:  # past the top of x * S, which never reached deaths
                return self._root(first, deaths, level, None) if guess else None
            step = -math.log(jump * total / deaths) / slope
            jump *= math.exp(min(step, 0.5))
            if step * step * (1 - slope) < 1e-11 * slope:
                return jump
        return None

    def risk_sums(self) -> tuple[Array, Array, Array]:
        """S and B at each event time, and the derivative of S in the coefficients."""
        sample = self.sample
        count = len(sample.starts)
        total, spread = np.empty(count), np.empty(count)
        slope = np.empty((count, sample.covariates.family.start))
        for steps, rows, gone in sample.risk_blocks():
            risk, level = self.risk[rows], self.used[steps, None]
            share = special.expit(self.odds[rows] - level * risk)
            share[:, : gone.shape[1]][gone] = 0.0
            exposed = share * self._powers[0, rows]
            variance = exposed * (1 - share)
            total[steps], spread[steps] = exposed.sum(axis=1), variance @ risk
            incidence = variance @ (np.asarray(sample.x[:, rows]) * self.odds_slope[rows]).T
            latency = (exposed - variance * level * risk) @ np.asarray(sample.z[:, rows]).T
            slope[steps] = np.hstack([incidence, latency])
        return total, spread, slope

    def criterion(self) -> tuple[float, Array]:
        """The log pseudo partial likelihood and its gradient."""
        sample, deaths = self.sample, self.sample.deaths
        total, spread, slope = self.risk_sums()
        # A level moves with the coefficients, and feeds back into its own and later jumps.
        feedback = deaths * spread / total**2
        damping = 1 - feedback * self.has_root
        growth = (1 + feedback * ~self.has_root) / damping
        moves = recursion(growth, -slope * (deaths / total**2 / damping)[:, None])
        before = np.vstack([np.zeros(slope.shape[1]), moves[:-1]])
        moves = np.where(self.has_root[:, None], moves, before)

        events = sample.weights * sample.event
        hazard = np.append(0.0, self.used)[sample.step] * self.risk * sample.event
        cured = events * special.expit(hazard - self.odds)
        value = events @ (np.log(self.risk) + special.log_expit(self.odds - hazard))
        incidence = sample.incidence.sums(cured * self.odds_slope)
        direct = np.append(incidence, sample.latency.sums(events - cured * hazard))
        on_level = deaths * spread / total - sample.by_step(cured * self.risk)
        gradient = direct - (deaths / total) @ slope + on_level @ moves
        return float(value - deaths @ np.log(total)), gradient


def baseline_with_variance(sample: Sample, link: Link, params: Array) -> tuple[Array, Array]:
    """Equation (1) and its variance (12); NaN from the first jump that has no root."""
    solved = _Pseudo(sample, link, params)
    total, spread, _ = solved.risk_sums()
    known = int(np.cumprod(solved.has_root).sum())
    ratio = (solved.jumps / total)[:known]
    variance = recursion(np.exp(2 * spread[:known] * ratio), ratio)
    unknown = np.full(len(total) - known, np.nan)
    return np.append(solved.levels[:known], unknown), np.append(variance, unknown)


def fit(sample: Sample, link: Link, start: Array, settings: Settings) -> Estimate:
    """Maximise the pseudo partial likelihood from ``start``.

    The criterion has a cliff wherever a jump loses its root. If the search stops at one, the
    jumps on that edge are taken as having no root from then on, and the search resumes.
    """
    events, iterations = sample.deaths.sum(), 0
    guess: Array | None = None
    rootless: set[int] = set()

    def loss(params: Array) -> tuple[float, Array]:
        nonlocal guess
        solved = _Pseudo(sample, link, params, guess, rootless)
        value, gradient = solved.criterion()
        if not np.isfinite(value + gradient.sum()):
            return 1e10, np.zeros(len(params))
        guess = np.where(solved.has_root, solved.jumps, 0.0)
        return -value / events, -gradient / events

    options = {"maxiter": settings.maxiter, "ftol": 1e-13, "gtol": settings.tol**0.5, "maxls": 8}
    for _ in range(4):
        search = {"method": "L-BFGS-B", "bounds": [(-25, 25)] * len(start), "options": options}
        with Progress("search steps") as bar:
            found = optimize.minimize(
                loss, start, jac=True, callback=lambda _: bar.update(), **search
            )
        start, iterations = found.x, iterations + found.nit
        solved = _Pseudo(sample, link, start, None, rootless)
        # Log odds like these leave almost nobody's cure in question.
        if np.abs(solved.odds).mean() > 5 or np.abs(solved.odds).max() > 15:
            problem = RUNAWAY
            break
        steepness = np.square(solved.criterion()[1]).sum() / events / sample.weights.mean()
        problem = "" if steepness < FLAT_SCORE else "no maximum was found; use method='newton'"
        if not problem or found.status == 1:
            break
        total, spread, _ = solved.risk_sums()
        at_edge = solved.jumps * spread > NEAR_CLIFF * total
        rootless |= set(np.flatnonzero(~solved.has_root | at_edge))
    return Estimate(start, sample.event_times, solved.levels, search=Search(iterations, problem))
