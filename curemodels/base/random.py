"""The part of the results that describes random effects."""

import pandas as pd

from curemodels._types import Axes, Figure
from curemodels.graphics.checks.levels import level_figure
from curemodels.inference.fit import Fit
from curemodels.inference.random.effects import effect_table, sd_table


class RandomEffects:
    """The results of terms such as ``(1|centre)``."""

    _fit: Fit

    @property
    def random_sd(self) -> pd.DataFrame:
        """Each random effect's standard deviation, by part and factor, with the incidence first.

        Beside the ``estimate``, ``ci_lower`` and ``ci_upper`` are 95% limits by the marginal
        likelihood, whatever the fit's kind of errors. Zero means that the levels differ no more
        than chance explains.
        """
        return sd_table(self._fit)

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each level's shrunk ``estimate`` and its ``se``, by part, factor and level."""
        return effect_table(self._fit)

    def plot_random_effects(self, alpha: float = 0.05, ax: "Axes | None" = None) -> "Figure":
        """Draw the levels' effects in order of size, with a panel for each random effect.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        ax : matplotlib.axes.Axes, optional
            Where to draw, if the model has one random effect.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return level_figure(self._fit, alpha, ax)
