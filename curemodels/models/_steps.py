"""What the models with a step baseline and a likelihood share."""

from curemodels._capabilities import refusal
from curemodels._errors import Doubt, check_choice
from curemodels.base.model import CureModel
from curemodels.diagnostics.doubts.general import check_visits, free_baseline_doubts
from curemodels.estimation.core.sample import Sample
from curemodels.estimation.stepwise.ties import heavy_ties
from curemodels.formula.dataset import CleanData


class StepModel(CureModel):
    """A model that chooses a likelihood for tied times."""

    def _data_doubts(self, dataset: CleanData, sample: Sample) -> list[Doubt]:
        threshold = self._options.get("threshold")
        doubts = free_baseline_doubts(dataset, sample, threshold)
        if sample.has_intervals and self._has_cure and threshold is None:
            check_visits(dataset, sample)
        return doubts if self._has_cure else []  # all of them are about cure

    def _choose_ties(self, ties: str) -> bool:
        """Whether the likelihood is the discrete one. Refits and saved files keep the choice."""
        check_choice("ties", ties, ("auto", "breslow", "discrete"))
        study = self._study
        if study.traits["inexact times"]:
            if ties == "breslow":
                raise refusal("breslow ties", "ties='breslow'")
            self._options["ties"] = "discrete"
            self._add_facts({"Intervals": "the curve falls at their ends; see undetermined()"})
            return True
        reason = heavy_ties(study.sample) if study.sample and ties != "discrete" else None
        if ties == "discrete":  # asked for, and not chosen by "auto"
            self._option_traits |= {"discrete ties"}
        ties = ("discrete" if reason else "breslow") if ties == "auto" else ties
        self._options["ties"] = ties
        if reason and ties == "breslow":
            reason += ", which biases cure and the hazard ratios"
        self._add_facts({"Ties": f"{ties} ({reason})" if reason else ties})
        return ties == "discrete"
