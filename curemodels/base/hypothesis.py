"""What every test returns."""

from curemodels._types import Axes, Figure
from curemodels.diagnostics.result import Finding
from curemodels.graphics.checks.paths import plot_finding


class HypothesisTest(Finding):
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
        For ``fit_test``, ``ph_test`` and ``tvc_test``, each term's ``statistic`` and ``pvalue``,
        worst first.
    paths : dict
        By name, the observed path and up to 50 simulated ones, as ``x``, ``observed`` and
        ``simulated``.
    """

    def plot(self, term: str | None = None, ax: "Axes | None" = None) -> "Figure":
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
        return plot_finding(self, term, ax)
