"""What every test returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from curemodels._errors import UnsupportedError
from curemodels.estimation.numerics import Array
from curemodels.graphics.paths import Paths, plot_paths

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KEPT_PATHS = 50


def resampling_pvalue(observed: Any, simulated: Array) -> Array:
    """The share of draws at least as large as the observed value, which counts as one of them."""
    reached = simulated >= observed - 1e-10 * np.abs(observed)
    return np.asarray((1 + reached.sum(axis=0)) / (1 + len(simulated)))


@dataclass(frozen=True)
class HypothesisTest:
    """The outcome of a test.

    Attributes
    ----------
    statistic, pvalue : float
        A small p-value is evidence against ``hypothesis``.
    hypothesis : str
        What is tested.
    method : str
        How the p-value was found.
    terms : DataFrame or None
        For ``fit_test`` and ``ph_test``, each term's ``statistic`` and ``pvalue``, worst first.
    paths : dict
        By name, the observed path and up to 50 simulated ones, as ``x``, ``observed`` and
        ``simulated``.
    """

    statistic: float
    pvalue: float
    hypothesis: str
    method: str
    terms: pd.DataFrame | None = None
    paths: dict[str, Paths] = field(default_factory=dict)

    def __repr__(self) -> str:
        lines = [
            f"Null hypothesis: {self.hypothesis}",
            f"statistic = {self.statistic:.4g}, p-value = {self.pvalue:.3g} ({self.method})",
        ]
        if self.terms is not None:
            lines.append(self.terms.to_string(float_format="{:.3f}".format))
            if self.pvalue < 0.05:
                lines.append(f"The misfit is clearest in: {self.terms.index[0]}")
        return "\n".join(lines)

    def plot(self, term: str | None = None, ax: Any = None) -> "Figure":
        """Draw the observed path among those simulated under the hypothesis.

        Parameters
        ----------
        term : str, optional
            One of ``paths``; by default the worst.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if not self.paths:
            raise UnsupportedError(
                "This test's statistic is a single number, with no path to draw."
            )
        term = next(iter(self.paths)) if term is None else term
        if term not in self.paths:
            raise ValueError(f"term must be one of {list(self.paths)}, not {term!r}.")
        pvalue = self.pvalue if self.terms is None else self.terms.loc[term, "pvalue"]
        return plot_paths(self.paths[term], f"{term}: p = {pvalue:.3g}", ax)
