"""What the models with a step baseline and a likelihood share."""

from collections.abc import Callable
from typing import Any

from curemodels._errors import check_choice
from curemodels.base.model import CureModel
from curemodels.diagnostics.proportional import ph_test, schoenfeld
from curemodels.estimation.core import Estimate
from curemodels.estimation.stepwise.ties import heavy_ties


class StepModel(CureModel):
    """A model that chooses a likelihood for tied times."""

    def _choose_ties(self, ties: str) -> bool:
        """Whether the likelihood is the discrete one. Refits and saved files keep the choice."""
        check_choice("ties", ties, ("auto", "breslow", "discrete"))
        study, reason = self._study, None
        if ties == "auto":
            reason = heavy_ties(study.sorted_rows)
            ties = "discrete" if reason else "breslow"
        self._options["ties"], self._ties_chosen = ties, bool(reason)
        study.facts.setdefault("Ties", f"discrete ({reason})" if reason else ties)
        return ties == "discrete"

    def _specials(self, estimate: Estimate) -> dict[str, Callable[..., Any]]:
        if estimate.llf is None or not self._study.recipe.latency.terms:
            return {}
        return {"ph_test": ph_test, "schoenfeld": schoenfeld}
