"""Two ordinary regressions that serve as steps of the cure estimators."""

import numpy as np

from curemodels.estimation.core.information import Expansion
from curemodels.estimation.core.kaplan_meier import at_risk
from curemodels.estimation.core.links import Link
from curemodels.estimation.core.newton import Objective
from curemodels.estimation.core.numerics import Array
from curemodels.estimation.core.sample import Sample


def incidence_start(sample: Sample, link: Link, mean: float) -> Array:
    """Coefficients that give everyone about this mean, if the first column is an intercept."""
    start = np.zeros(len(sample.x))
    if (sample.x[0] == 1).all():
        start[0] = link.start(mean) - np.mean(sample.incidence.predictor(start))
    return start


def nelson_aalen(sample: Sample) -> Array:
    """Roughly, everyone's cumulative hazard at the event times."""
    if sample.entry is None:
        return np.cumsum(sample.deaths / sample.at_risk(sample.weights))
    exposed = at_risk(sample, sample.weights, sample.event_times)
    return np.cumsum(sample.deaths / np.maximum(exposed, 5 * sample.weights.mean()))


def pooled_latency(sample: Sample) -> tuple[float, Array]:
    """Ignoring covariates, roughly: the share uncured, and their cumulative hazard."""
    failed = -np.expm1(-nelson_aalen(sample))
    levels = -np.log1p(-failed / failed[-1] * (1 - 0.5 / len(failed)))
    return float(np.clip(failed[-1], 1e-5, 0.9)), levels


class FractionalBinomial(Objective):
    """Binary regression on responses between 0 and 1."""

    def __init__(self, x: Array, response: Array, weights: Array, link: Link) -> None:
        self.x, self.link = x, link
        self.yes, self.no = weights * response, weights * (1 - response)
        self.reach, self.unit = np.abs(x).max(axis=1), float(weights.mean())

    def expand(self, point: Array) -> Expansion:
        p, q = self.link.logs(point @ self.x)
        value, slope, curvature = (self.yes * a + self.no * b for a, b in zip(p, q, strict=True))
        return Expansion(float(value.sum()), self.x @ slope, (self.x * -curvature) @ self.x.T)


class PartialLikelihood(Objective):
    """Cox's partial likelihood with Breslow's ties, when a share of each row is at risk."""

    def __init__(self, sample: Sample, share: Array) -> None:
        self.sample, self.exposed = sample, sample.weights * share
        self.reach, self.unit = sample.reach[len(sample.x) :], float(sample.weights.mean())
        self.observed = sample.z @ (sample.weights * sample.event)

    def jumps(self, point: Array) -> Array:
        """The jumps of Breslow's baseline."""
        return self.sample.deaths / self.sample.at_risk(
            self.exposed * np.exp(point @ self.sample.z)
        )

    def expand(self, point: Array) -> Expansion:
        sample, z = self.sample, self.sample.z
        risk = self.exposed * np.exp(point @ z)
        at_risk = sample.at_risk(risk)
        expected = risk * np.append(0.0, np.cumsum(sample.deaths / at_risk))[sample.step]
        means = sample.at_risk(z * risk) / at_risk
        return Expansion(
            float(point @ self.observed - sample.deaths @ np.log(at_risk)),
            self.observed - z @ expected,
            (z * expected) @ z.T - (means * sample.deaths) @ means.T,
        )
