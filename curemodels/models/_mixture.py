"""What the Cox and odds mixtures share."""

from typing import Any, ClassVar

import numpy as np

from curemodels._errors import Doubt
from curemodels._types import LinkLike
from curemodels.diagnostics.doubts.general import near_separation
from curemodels.estimation.core import links
from curemodels.estimation.core.estimator import Estimate
from curemodels.estimation.stepwise.cox_mixture import CoxMixture
from curemodels.estimation.stepwise.standard import Standard
from curemodels.inference.blocks import Blocks
from curemodels.inference.fit import Fit
from curemodels.models._meanings import EARLIER_EVENTS, NO_LINK, incidence_meaning
from curemodels.models._steps import StepModel


class StepMixture(StepModel):
    """A binary regression for who is uncured, and a free baseline for when they fail."""

    _methods: ClassVar[dict[str, int]] = {"newton": 200, "em": 5000}
    _data_options = ("subject", "entry")
    _estimator: CoxMixture

    def _set_up(
        self, data: tuple[Any, ...], link: LinkLike, zero_tail: bool, ties: str, **shared: Any
    ) -> None:
        if not isinstance(zero_tail, bool | np.bool_):
            raise ValueError(f"zero_tail must be True or False, not {zero_tail!r}.")
        self._set_kind(shared.pop("kind"), shared["threshold"])
        if shared["threshold"] is not None and not zero_tail:
            raise ValueError(
                "A threshold ends the curve of the uncured, so it needs zero_tail=True."
            )
        resolved = links.resolve(link, links.PROBABILITY_LINKS)
        if self._has_cure:
            self._options = {**self._options, "link": link, "zero_tail": bool(zero_tail)}
        elif resolved.name != "logit":
            raise ValueError(NO_LINK)
        super().__init__(*data, **shared)
        discrete, rate = self._choose_ties(ties), self._options.get("rate", 0.0)
        self._estimator = CoxMixture(resolved, bool(zero_tail), discrete, rate)
        if not self._has_cure:
            self._estimator = Standard(links.Certain(), False, discrete, rate)

    def _doubts(self, fit: Fit) -> list[Doubt]:
        return near_separation(fit) if self._has_cure else []

    def _blocks(self) -> Blocks:
        names = {0.0: "hazard ratios", 1.0: "odds ratios of the event"}
        ratios = names.get(self._estimator.rate, "ratios of early hazards")
        ratios += " among the uncured" if self._has_cure else ""
        latency = self._design_block("latency", f"Log {ratios}. {EARLIER_EVENTS}", ratios)
        if not self._has_cure:
            return Blocks.of([latency])
        incidence = self._design_block("incidence", *incidence_meaning(self._estimator.link))
        return Blocks.of([incidence, latency])

    def _facts(self, estimate: Estimate) -> list[tuple[str, str]]:
        if not self._has_cure:
            return [("Kind", "standard")]
        facts = [("Link", self._estimator.link.name)]
        facts.append(("Zero tail", "yes" if self._estimator.zero_tail else "no"))
        return facts if estimate.llf is not None else [*facts, ("Ties", "breslow")]
