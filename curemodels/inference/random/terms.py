"""The random intercepts among a model's blocks."""

from typing import Any, NamedTuple

import numpy as np

from curemodels.estimation.core import Array, Covariates, Settings
from curemodels.formula.terms.design import Design
from curemodels.inference.blocks import Blocks, ShrunkTerm

_NO_VARIANCE = 1e-4  # degrees of freedom that are only what the greatest strength leaves


class RandomTerm(NamedTuple):
    """One random intercept of a model."""

    number: int  # among the shrunk terms
    shrunk: ShrunkTerm
    column: str
    levels: list[Any]

    @property
    def part(self) -> str:
        """Either "incidence" or "latency"."""
        return self.shrunk.block.name

    @property
    def place(self) -> slice:
        """Where its effects lie among the parameters."""
        return self.shrunk.penalty.place

    def codes(self, subjects: Covariates) -> Array:
        """The number of each subject's level, or -1 for one that the fit did not see."""
        block, numbers = self.shrunk.block, np.zeros(self.shrunk.block.place.stop)
        numbers[self.place] = np.arange(len(self.levels)) + 1
        centre = numbers[block.place] @ block.scaling.center
        numbers[block.place] *= block.scaling.scale
        found = getattr(subjects, self.part)._replace(offset=None).predictor(numbers)
        return np.asarray(np.rint(found + centre).astype(np.intp) - 1)

    def sd(self, settings: Settings) -> float:
        """The standard deviation of its effects."""
        is_zero = settings.term_df[self.number] < _NO_VARIANCE
        return 0.0 if is_zero else float(settings.strengths[self.number] ** -0.5)


def random_terms(blocks: Blocks) -> list[RandomTerm]:
    """The random intercepts, with those of the incidence first."""
    found = []
    for number, shrunk in enumerate(blocks.shrunk_terms):
        design = shrunk.block.design
        assert isinstance(design, Design)
        factor = design.factors.get(shrunk.term.name)
        if factor and factor.groups:
            found.append(RandomTerm(number, shrunk, factor.expression.columns[0], factor.groups))
    return found
