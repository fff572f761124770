"""Whether hazard ratios change with time, where each subject's hazard is a multiple of one curve.

Under promotion time without latency terms, subject i meets the hazard h_ik = θ_i m_k at the event
time t_k of its stratum, where m_k is the jump of F. With u = log h, the log-likelihood is

    Σ_ik w_i {d_ik φ(u_ik) - Y_ik exp(u_ik)},

where d marks the event and Y the time at risk. φ(u) is u under Breslow's ties, and
log{exp(exp(u)) - 1} under discrete ones. A trend adds g_k x_i'δ to u_ik, for a known course g.

Each log m_k is estimated freely, which centres every column at each event time, with the weights
v_ik = w_i {Y_ik h_ik - d_ik φ''(u_ik)}. With the exp link and Breslow's ties, this gives the score
and information of Cox's partial likelihood (Grambsch and Therneau 1994).
"""

import numpy as np

from curemodels.estimation.core import Array, Estimate, Sample
from curemodels.estimation.core.links import Derivatives
from curemodels.estimation.stepwise.promotion import PromotionTime
from curemodels.estimation.stepwise.terms import log_expm1
from curemodels.estimation.stepwise.timeline import LikelihoodRows, Timeline

# The free jumps absorb the intercepts, whose information is then rounding error below this share.
_NO_INFORMATION = 1e-9


class ProportionalHazards:
    """The risk sets of a promotion time fit that has no latency terms."""

    def __init__(self, model: PromotionTime, sample: Sample, estimate: Estimate) -> None:
        self.timeline = line = Timeline(sample, ends_at_zero=False)
        self.visits = visits = LikelihoodRows(sample, line)
        self.rate = model.link.smooth(visits.rows.incidence.predictor(estimate.params))
        left = line.slotted(np.exp(-estimate.nuisance), 1.0)  # 1 - F
        self.masses = line.slotted((np.roll(left, 1) - left)[line.free])
        phi = Derivatives(*np.array([[0.0], [1.0], [0.0]]))
        if model.discrete:
            phi = log_expm1(np.log(self.rate.value * self.masses[visits.slot]))
        self.event_slope = np.where(visits.event, phi.slope, 0.0)
        self.event_curvature = np.where(visits.event, phi.curvature, 0.0)

    def _by_slot(self, values: Array) -> Array:
        slot, weights = self.visits.slot, self.visits.weights
        return np.array([np.bincount(slot, weights * row, self.timeline.size) for row in values])

    def _at_risk(self, columns: Array) -> Array:
        """For each event time, Σ_i w_i Y_ik θ_i times each column."""
        return self.timeline.remaining(self._by_slot(columns * self.rate.value))

    def _hazard_met(self, values: Array) -> Array:
        """For each visit, Σ_k h_ik times ``values`` over the event times so far."""
        return self.rate.value * self.timeline.cumulative(self.masses * values)[self.visits.slot]

    def _by_subject(self, columns: Array) -> Array:
        return np.array([np.bincount(self.visits.owner, self.visits.sign * c) for c in columns]).T

    def schoenfeld(self, chosen: Array) -> Array:
        """For each subject, d φ'(u) times its ``chosen`` columns less their mean at risk."""
        x = np.asarray(self.visits.rows.x[chosen])
        means = np.nan_to_num(self._at_risk(x) / self._at_risk(np.ones((1, 1))))
        return self._by_subject(self.event_slope * (x - means[:, self.visits.slot]))

    def trend_scores(self, chosen: Array, course: Array) -> tuple[Array, Array]:
        """Each subject's efficient score for δ in the ``chosen`` columns, and its information.

        ``course`` has g at each of the timeline's event times.
        """
        visits, slot, size = self.visits, self.visits.slot, self.visits.rows.incidence.size
        # The derivatives of u in the coefficients, and then in δ but for the factor g.
        x = np.asarray(visits.rows.x)
        columns = np.vstack([x * self.rate.slope / self.rate.value, x[chosen]])
        powers = (np.arange(len(columns)) >= size).astype(int)
        course = self.timeline.slotted(course)

        def weighted_sums(values: Array) -> Array:
            at_events = self._by_slot(values * self.event_curvature)
            return np.asarray(self.masses * self._at_risk(values) - at_events)

        (total,) = weighted_sums(np.ones((1, 1)))
        means = np.where(total > 0, weighted_sums(columns) / total, 0.0)
        met = [self._hazard_met(course**power) for power in range(3)]
        scores = np.array(
            [
                self.event_slope * (column - mean[slot]) * course[slot] ** power
                - column * met[power]
                + self._hazard_met(mean * course**power)
                for column, mean, power in zip(columns, means, powers, strict=True)
            ]
        )

        def information(first: slice, second: slice, power: int) -> Array:
            weights = visits.weights * (met[power] - self.event_curvature * course[slot] ** power)
            moments = (columns[first] * weights) @ columns[second].T
            return np.asarray(moments - (means[first] * total * course**power) @ means[second].T)

        steady, trend = slice(size), slice(size, None)
        cross = information(steady, trend, 1)
        shift = np.linalg.pinv(information(steady, steady, 0), _NO_INFORMATION, True) @ cross
        efficient = self._by_subject(scores[trend] - shift.T @ scores[steady])
        return efficient, information(trend, trend, 2) - cross.T @ shift
