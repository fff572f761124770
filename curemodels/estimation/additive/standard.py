"""The additive hazards model without cure (Lin and Ying 1994), in closed form.

The hazard is λ(t) + z'β. With Y_i(t) marking who is at risk, R = Σ w_i Y_i, and z̄ the mean at risk,

    β = A⁻¹ Σ_i w_i ∫ (z_i - z̄) dN_i,    A = Σ_i w_i ∫ Y_i (z_i - z̄)² dt,
    Λ(t) = ∫_0^t Σ_i w_i dN_i / R - β' ∫_0^t z̄ dt.

The integrals run over all follow-up. Between two neighbouring rows' times the risk set is constant,
so each is a cumulative sum over the n sorted rows.
"""

from dataclasses import dataclass

import numpy as np

from curemodels.estimation.additive.estimator import AdditiveMixture
from curemodels.estimation.core import Array, Estimate, Sample, Search, Settings
from curemodels.estimation.core.covariance import Linearisation, unstored
from curemodels.estimation.core.links import Certain
from curemodels.estimation.core.newton import SINGULAR
from curemodels.estimation.core.numerics import tail_sum


class _RiskSets:
    """For each row's time: the span since the row before, R, and z̄ of shape (q, n)."""

    def __init__(self, sample: Sample, unit: float) -> None:
        self.sample, z, weights = sample, sample.z, sample.weights
        self.time, self.span = sample.time / unit, np.diff(sample.time, prepend=0.0) / unit
        first = np.searchsorted(sample.time, sample.time)  # tied rows share a risk set
        self.at_risk = tail_sum(weights)[first]
        self.mean = tail_sum(z * weights)[:, first] / self.at_risk
        self.drift = np.cumsum(self.mean * self.span, axis=1)  # ∫ z̄ dt
        moments = (self.mean * (self.at_risk * self.span)) @ self.mean.T
        self.information = (z * (weights * self.time)) @ z.T - moments  # A
        self.observed = (z - self.mean) * sample.event  # each row's ∫ (z - z̄) dN

    def baseline_steps(self, params: Array) -> Array:
        """The change in Λ at each row's time, given to the first of the rows tied there."""
        steps = -(params @ self.mean) * self.span
        steps[self.sample.starts] += self.sample.deaths / self.at_risk[self.sample.starts]
        return np.asarray(steps)


@dataclass(frozen=True)
class LinYing(AdditiveMixture):
    """The estimator. Its baseline is kept at the event times, for centred covariates."""

    has_cure, link = False, Certain()

    def fit(self, sample: Sample, settings: Settings, start: Estimate | None = None) -> Estimate:
        sets = _RiskSets(sample, self.unit)
        observed = sets.observed @ sample.weights
        params, _, rank, _ = np.linalg.lstsq(sets.information, observed, 1e-12)
        levels = np.cumsum(sets.baseline_steps(params))[sample.starts]
        search = Search(problem="" if rank == len(params) else SINGULAR)
        return Estimate(params, sample.event_times, levels, search=search)

    def model_based(self, sample: Sample, estimate: Estimate) -> Linearisation:
        """Lin and Ying's variance, in which each martingale varies as its dN does."""
        sets, zeros = _RiskSets(sample, self.unit), np.zeros(len(sample))
        return _linearisation(sets, sets.observed, zeros, zeros)

    def linearise(self, sample: Sample, estimate: Estimate) -> Linearisation:
        """With the residual dM = dN - Y (dΛ + z'β dt): scores ∫ (z - z̄) dM and ∫ dM / R."""
        sets, z, excess = _RiskSets(sample, self.unit), sample.z, estimate.params @ sample.z
        steps = sets.baseline_steps(estimate.params)
        expected = z * np.cumsum(steps) - np.cumsum(sets.mean * steps, axis=1)
        expected += excess * (z * sets.time - sets.drift)
        return _linearisation(sets, sets.observed - expected, steps, excess)


def _linearisation(sets: _RiskSets, scores: Array, steps: Array, excess: Array) -> Linearisation:
    """From each row's (q, n) scores for β, the ``steps`` of Λ, and each row's z'β.

    A row's score for Λ(t) is its ``own`` once it has left, and -G(t) - z'β H(t) until then, with
    G = ∫ dΛ / R and H = ∫ dt / R. Those n × K numbers are never stored.
    """
    sample, size = sets.sample, len(scores)
    G, H = np.cumsum(steps / sets.at_risk), np.cumsum(sets.span / sets.at_risk)
    own = (sample.event / sets.at_risk - G - excess * H)[:, None]
    G, H, excess = G[sample.starts, None], H[sample.starts, None], excess[:, None]
    passed = np.searchsorted(sample.event_times, sample.time)  # event times before each row's own
    left = np.searchsorted(sample.time, sample.event_times, "right")  # rows gone by each of those

    def so_far(values: Array, counts: Array) -> Array:
        return np.vstack([np.zeros(values.shape[1]), np.cumsum(values, axis=0)])[counts]

    def times(columns: Array) -> Array:
        on_params, on_levels = columns[:size], columns[size:]
        after = on_levels.sum(axis=0) - so_far(on_levels, passed)
        during = so_far(G * on_levels, passed) + excess * so_far(H * on_levels, passed)
        return np.asarray(scores.T @ on_params + own * after - during)

    def transposed_times(columns: Array) -> Array:
        staying = [v.sum(axis=0) - so_far(v, left) for v in (columns, excess * columns)]
        on_levels = so_far(own * columns, left) - G * staying[0] - H * staying[1]
        return np.vstack([scores @ columns, on_levels])

    inverse, drift = np.linalg.pinv(sets.information), sets.drift[:, sample.starts]

    def solve(changes: Array) -> Array:
        params = inverse @ changes[:size]
        return np.vstack([params, changes[size:] - drift.T @ params])

    def solve_transposed(gradients: Array) -> Array:
        on_levels = gradients[size:]
        return np.vstack([inverse @ (gradients[:size] - drift @ on_levels), on_levels])

    operator = unstored((len(sample), size + len(G)), times, transposed_times)
    return Linearisation(size, operator, solve, solve_transposed)
