"""What the models with a step baseline and a likelihood share."""

from collections.abc import Callable
from typing import Any

from curemodels._errors import check_choice
from curemodels.base.model import CureModel
from curemodels.diagnostics.doubts import free_baseline_doubts
from curemodels.diagnostics.proportional import has_hazard_ratios, ph_test, schoenfeld
from curemodels.estimation.core import Estimate
from curemodels.estimation.core.sample import Sample
from curemodels.estimation.stepwise.ties import heavy_ties
from curemodels.formula.dataset import Dataset


class StepModel(CureModel):
    """A model that chooses a likelihood for tied times."""

    _responses = ("entry",)
    _has_strata = True

    def _data_doubts(self, dataset: Dataset, sample: Sample) -> list[str]:
        return free_baseline_doubts(dataset, sample, self._options.get("threshold"))

    def _choose_ties(self, ties: str) -> bool:
        """Whether the likelihood is the discrete one. Refits and saved files keep the choice."""
        check_choice("ties", ties, ("auto", "breslow", "discrete"))
        study = self._study
        reason = heavy_ties(study.sample) if study.sample and ties != "discrete" else None
        self._ties_chosen = ties == "auto" and bool(reason)
        ties = ("discrete" if reason else "breslow") if ties == "auto" else ties
        self._options["ties"] = ties
        if reason and ties == "breslow":
            reason += ", which biases cure and the hazard ratios"
        study.facts.setdefault("Ties", f"{ties} ({reason})" if reason else ties)
        return ties == "discrete"

    def _specials(self, estimate: Estimate) -> dict[str, Callable[..., Any]]:
        if estimate.llf is None or not has_hazard_ratios(self._study, self._estimator):
            return {}
        return {"ph_test": ph_test, "schoenfeld": schoenfeld}
