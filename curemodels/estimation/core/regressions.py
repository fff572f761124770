"""Two ordinary regressions that serve as steps of the cure estimators."""

import numpy as np

from curemodels.estimation.core.design import DesignMatrix
from curemodels.estimation.core.information import Expansion
from curemodels.estimation.core.kaplan_meier import at_risk
from curemodels.estimation.core.links import Link
from curemodels.estimation.core.newton import Objective
from curemodels.estimation.core.numerics import Array
from curemodels.estimation.core.sample import Sample
from curemodels.estimation.core.split import ranges


def incidence_start(sample: Sample, link: Link, mean: float) -> Array:
    """Coefficients that give everyone about this mean, if the first column is an intercept."""
    start = np.zeros(sample.incidence.size)
    if (sample.incidence.columns[0] == 1).all():
        start[0] = link.start(mean) - np.mean(sample.incidence.predictor(start))
    return start


def nelson_aalen(sample: Sample) -> Array:
    """Roughly, everyone's cumulative hazard at the event times."""
    if sample.entry is None:
        return np.cumsum(sample.deaths / sample.at_risk(sample.weights))
    exposed = at_risk(sample, sample.weights, sample.event_times)
    # Late entry can leave a risk set so small that its one jump would swamp the rest.
    return np.cumsum(sample.deaths / np.maximum(exposed, 5 * sample.weights.mean()))


def pooled_latency(sample: Sample) -> tuple[float, Array]:
    """Ignoring covariates, roughly: the share uncured, and their cumulative hazard."""
    failed = -np.expm1(-nelson_aalen(sample))
    levels = -np.log1p(-failed / failed[-1] * (1 - 0.5 / len(failed)))
    return float(np.clip(failed[-1], 1e-5, 0.9)), levels


class FractionalBinomial(Objective):
    """Binary regression on responses between 0 and 1: Σ w {y log p + (1 - y) log(1 - p)}."""

    def __init__(self, x: Array, response: Array, weights: Array, link: Link) -> None:
        self.design, self.link = DesignMatrix(x, slice(0, len(x))), link
        self.yes, self.no = weights * response, weights * (1 - response)
        self.reach, self.unit = np.abs(ranges(x)).max(axis=0), float(weights.mean())

    def expand(self, point: Array) -> Expansion:
        p, q = self.link.logs(self.design.predictor(point))
        value, slope, curvature = (self.yes * a + self.no * b for a, b in zip(p, q, strict=True))
        information = self.design.products(self.design, -curvature)
        return Expansion(float(value.sum()), self.design.sums(slope), information)


class PartialLikelihood(Objective):
    """Cox's partial likelihood with Breslow's ties, when a share s of each row is at risk.

    It is Σ_i w_i δ_i z_i'b - Σ_k d_k log Σ_{i at risk at t_k} w_i s_i exp(z_i'b), the M step for
    the latency of Sy and Taylor (2000). A point is b alone, and the sample has no offset.
    """

    def __init__(self, sample: Sample, share: Array) -> None:
        self.sample, self.exposed = sample, sample.weights * share
        self.reach, self.unit = sample.reach[sample.latency.place], float(sample.weights.mean())
        self.design = sample.latency.alone()
        self.observed = self.design.sums(sample.weights * sample.event)

    def jumps(self, point: Array) -> Array:
        """The jumps of Breslow's baseline."""
        risk = self.exposed * np.exp(self.design.predictor(point))
        return self.sample.deaths / self.sample.at_risk(risk)

    def expand(self, point: Array) -> Expansion:
        sample, design = self.sample, self.design
        risk = self.exposed * np.exp(design.predictor(point))
        at_risk = sample.at_risk(risk)
        expected = risk * np.append(0.0, np.cumsum(sample.deaths / at_risk))[sample.step]
        means = sample.at_risk(design.scaled(risk)) / at_risk  # (q, K)
        value = float(point @ self.observed - sample.deaths @ np.log(at_risk))
        information = design.products(design, expected) - (means * sample.deaths) @ means.T
        return Expansion(value, self.observed - design.sums(expected), information)
