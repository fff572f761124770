"""Cox's model (Cox 1972) and proportional odds: the mixture in which nobody is cured.

With p = 1 and no zero tail, S = exp(-G(H)). Under Breslow's ties, the maximum over the baseline is
Cox's partial likelihood plus a constant, so estimates and errors are the usual ones.
"""

from dataclasses import dataclass

import numpy as np

from curemodels.estimation.core import Array, Estimate, Sample
from curemodels.estimation.core.newton import maximise
from curemodels.estimation.core.regressions import nelson_aalen
from curemodels.estimation.stepwise.cox_mixture import CoxMixture
from curemodels.estimation.stepwise.mixture_likelihood import MixtureLikelihood


class StandardLikelihood(MixtureLikelihood):
    """The mixture's likelihood, with a link that makes everyone uncured."""

    def _ends_at_zero(self, sample: Sample, zero_tail: bool) -> Array:
        # Like Kaplan-Meier's, a stratum's curve reaches zero if nobody outlasts its last event.
        strata = sample.covariates.strata
        last = np.full((2, strata.max() + 1), -np.inf)  # the last censoring, and the last event
        np.maximum.at(last, (sample.event.astype(np.intp), strata), sample.time)
        return np.asarray(last[1] > last[0])

    def em_step(self, point: Array) -> Array:
        """Nothing is missing, so the M step is all: Breslow's baseline, and one Newton step."""
        point = self.with_baseline(point[: self.size], 1, self.levels(point))
        return maximise(self, point, 1, 0.0).point


@dataclass(frozen=True)
class Standard(CoxMixture):
    """The estimator. Its link is `Certain`, and it has no zero tail."""

    has_cure = False

    def exact_likelihood(self, sample: Sample) -> StandardLikelihood:
        return StandardLikelihood(sample, self.link, False, self.discrete, self.rate)

    @property
    def ends_at_zero(self) -> None:
        return None

    def _start(self, likelihood: MixtureLikelihood, start: Estimate | None) -> Array:
        if start is not None:
            return super()._start(likelihood, start)
        params = np.zeros(likelihood.sample.latency.size)
        return likelihood.with_baseline(params, 1, likelihood.timeline.pooled(nelson_aalen))
