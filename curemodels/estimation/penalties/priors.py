"""Priors and fixed values, as penalties on the standardised coefficients b.

A reported parameter is r'b, for a row r of the matrix that takes b to the user's units. A normal
prior adds -½ ((r'b - mean) / sd)² to the log-likelihood. Beta(α, β) on the chance of cure c adds
α log c + β log(1 - c), which is the log density of logit c; it serves under every link, so that the
link does not change the answer. A fixed value adds nothing, and holds r'b still.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from curemodels.estimation.core import Array, Sample
from curemodels.estimation.core.information import Expansion, Held
from curemodels.estimation.core.links import Derivatives, Link
from curemodels.estimation.penalties.firth import promotion_logs


class PriorPenalty:
    """A penalty that does not depend on the rows."""

    def on(self, sample: Sample) -> Callable[[Array], Expansion]:
        """The penalty as a function of the point."""
        return self.expand

    def expand(self, point: Array) -> Expansion:
        """Its value and derivatives in all coefficients."""
        raise NotImplementedError


def _along(row: Array, value: float, slope: float, curvature: float) -> Expansion:
    return Expansion(float(value), slope * row, -curvature * np.outer(row, row))


@dataclass(frozen=True, eq=False)
class Normal(PriorPenalty):
    """A normal prior on ``row @ b``."""

    row: Array
    mean: float
    sd: float

    def expand(self, point: Array) -> Expansion:
        z = (self.row @ point[: len(self.row)] - self.mean) / self.sd
        return _along(self.row / self.sd, -z * z / 2, -z, -1.0)


@dataclass(frozen=True)
class CureScale:
    """The chance of cure as a function of the incidence's intercept."""

    link: Link
    is_promotion: bool

    def logs(self, intercept: float) -> tuple[Derivatives, Derivatives]:
        """The logarithms of the chances of being uncured and cured, each of length one."""
        logs = promotion_logs(self.link) if self.is_promotion else self.link.logs
        return logs(np.array([intercept]))

    def cure(self, intercept: float) -> float:
        """The chance of cure."""
        return float(np.exp(self.logs(intercept)[1].value[0]))

    def intercept(self, cure: float) -> float | None:
        """The intercept that gives this chance, if the link reaches it."""
        grid = np.sinh(np.linspace(-6, 6, 241))
        gaps = np.array([self.cure(value) - cure for value in grid])
        if not len(crossings := np.flatnonzero((gaps[:-1] >= 0) & (gaps[1:] < 0))):
            return None
        bracket = grid[crossings[0] :][:2]
        return float(optimize.brentq(lambda value: self.cure(value) - cure, *bracket, xtol=1e-15))


@dataclass(frozen=True, eq=False)
class BetaOnCure(PriorPenalty):
    """A Beta prior on the chance of cure, where ``row @ b`` is the incidence's intercept."""

    row: Array
    cured: float
    uncured: float
    scale: CureScale

    def expand(self, point: Array) -> Expansion:
        logs = zip(*self.scale.logs(self.row @ point[: len(self.row)]), strict=True)
        return _along(self.row, *(self.uncured * p[0] + self.cured * q[0] for p, q in logs))


@dataclass(frozen=True, eq=False)
class Fixed(PriorPenalty):
    """All of a fit's fixed values together."""

    held: Held

    def expand(self, point: Array) -> Expansion:
        return replace(Expansion.zero(self.held.rows.shape[1]), held=self.held)
