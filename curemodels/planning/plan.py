"""What a two-arm trial with a cured share can expect to see, by integration.

In arm k a share c_k is cured, and the others have the cumulative hazard u_k = r_k log 2 (t / m)^a.
So S_k = c_k + (1 - c_k) exp(-u_k). With the share π_k in that arm, and the chance G(t) of being
followed for t, the shares of all subjects at risk and failing are y_k = π_k S_k G and
d_k = -π_k S_k' G. Arrays have the arms first, and time last.
"""

from dataclasses import dataclass

import numpy as np

from curemodels.estimation.core import Array

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_HAZARDS = np.geomspace(1e-10, 40, 70)  # panel edges, which follow the curves however steep


@dataclass(frozen=True)
class Plan:
    """The assumptions, as `curemodels.Trial` states them."""

    cure: tuple[float, float]
    median: float
    hazard_ratio: float
    shape: float
    accrual: float
    follow_up: float
    dropout: float
    allocation: float

    @property
    def end(self) -> float:
        """The time from the first entry to the analysis."""
        return self.accrual + self.follow_up

    @property
    def shares(self) -> Array:
        """π, as a column."""
        return np.array([[1.0], [self.allocation]]) / (1 + self.allocation)

    @property
    def has_cure_test(self) -> bool:
        """Whether there is a difference in cure that Wald's test can show."""
        return min(self.cure) > 0 and self.cure[0] != self.cure[1]

    @property
    def _cure(self) -> Array:
        return np.array(self.cure)[:, None]

    def exposure(self, times: Array) -> Array:
        """u."""
        capped = np.minimum(times / self.median, 1e10 ** (1 / self.shape))  # nobody is left there
        return np.log(2) * np.array([[1], [self.hazard_ratio]]) * capped**self.shape

    def survival(self, times: Array) -> Array:
        """S."""
        return self._cure + (1 - self._cure) * np.exp(-self.exposure(times))

    def time_of(self, exposure: Array) -> Array:
        """When the uncured controls have met this much hazard."""
        return self.median * (exposure / np.log(2)) ** (1 / self.shape)

    def _followed(self, end: float) -> tuple[Array, Array, Array]:
        """For an analysis at ``end``: Gauss nodes, y, and d times the nodes' weights."""
        edges = self.time_of(np.append(_HAZARDS, _HAZARDS / self.hazard_ratio))
        span = min(end, edges.max())
        losses = _HAZARDS[40:] / -np.log1p(-self.dropout) if self.dropout else []
        even = np.linspace(0, span, 17)
        edges = np.concatenate([edges, losses, even, [end - self.accrual, 1e-9 * span]])
        # In log time the density is smooth, whatever the shape.
        edges = np.log(np.unique(np.minimum(edges, span)[(edges > 0) & (span > 0)]))
        half = np.diff(edges)[:, None] / 2
        times = np.exp(edges[:-1, None] + half * (1 + _POINTS)).ravel()
        weights = times * (half * _WEIGHTS).ravel()
        entered = np.minimum((end - times) / self.accrual, 1) if self.accrual else 1.0
        followed, u = self.shares * entered * (1 - self.dropout) ** times, self.exposure(times)
        density = (1 - self._cure) * np.exp(-u) * u * self.shape / times
        return times, followed * self.survival(times), followed * density * weights

    def events(self, end: float) -> Array:
        """Each arm's events by a calendar time, for each subject of the trial."""
        return self._followed(end)[2].sum(axis=1)

    def hidden(self) -> Array:
        """The share of each arm's uncured who are event-free at the analysis, over all entries."""
        followed = self.follow_up + self.accrual * (np.arange(2000) + 0.5) / 2000
        return np.asarray(np.exp(-self.exposure(followed)).mean(axis=1))

    def logrank_effect(self) -> float:
        """The mean of the log-rank statistic for one subject, m / √v; negative for a benefit.

        With q = y₁ / (y₀ + y₁) and d = d₀ + d₁, m = ∫ (d₁ - q d) and v = ∫ q (1 - q) d.
        """
        _, at_risk, failing = self._followed(self.end)
        treated, all_failing = at_risk[1] / (at_risk.sum(axis=0) + 1e-300), failing.sum(axis=0)
        mean = failing[1].sum() - treated @ all_failing
        return float(mean / np.sqrt((treated * (1 - treated)) @ all_failing))

    def cure_effect(self) -> float:
        """The same for Wald's test of c₀ - c₁, in a Weibull mixture with the arm in both parts.

        The expected information is Σ_k ∫ g g' d_k, where g is the gradient of the log hazard in
        c₀, c₁, the logs of the two rates, and the log of the shared shape.
        """
        times, _, failing = self._followed(self.end)
        u, cure, survival = self.exposure(times), self._cure, self.survival(times)
        on_cure, on_rate = np.expm1(-u) / survival - 1 / (1 - cure), 1 - u * cure / survival
        on_shape = 1 + self.shape * np.log(times / self.median) * on_rate
        arms = np.eye(2)[..., None]
        gradient = np.concatenate([arms * on_cure, arms * on_rate, on_shape[None]])
        root = (gradient * np.sqrt(failing)).reshape(5, -1)
        # QR keeps its digits when follow-up is so short that cure and rate are nearly one.
        spread = np.linalg.solve(np.linalg.qr(root.T)[1].T, np.array([1.0, -1, 0, 0, 0]))
        return float((self.cure[0] - self.cure[1]) / np.linalg.norm(spread))
