"""Fits of competing causes, and a relative fit beside its life table."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, cast

import pandas as pd
from statsmodels.iolib.summary import Summary

from curemodels.base.combined.combination import Combination
from curemodels.base.plotting import IncidenceFigures
from curemodels.base.results import CureResults, fits_behind
from curemodels.base.validation import Validation
from curemodels.prediction.joint.checks import check_competing
from curemodels.prediction.joint.fit import (
    JointFit,
    JointPredictor,
    from_all_causes,
    have_tied_events,
    join,
)
from curemodels.prediction.joint.floor import ExcessFit, excess_of
from curemodels.reporting.competing import competing_summary
from curemodels.storage.kinds import Context
from curemodels.storage.schema import MATCH


class CompetingResults(Combination, Validation, IncidenceFigures):
    """One fit for each cause of failure, joined by `competing`.

    It predicts, averages and forecasts as one fit does. With ``cause=``, a chance is *crude*: that
    of failing from this cause first, while the others act too. Without it, the event is that of any
    cause.
    """

    _saved_as = "competing"

    def __init__(
        self, results: list[CureResults], causes: Sequence[Any], is_tied: bool | None = None
    ) -> None:
        self._each, self._causes = results, list(causes)
        fits = {cause: fits_behind(each)[0] for cause, each in zip(causes, results, strict=True)}
        check_competing(fits)
        is_tied = have_tied_events(list(fits.values())) if is_tied is None else is_tied
        self._options = {"causes": self._causes, "is_tied": is_tied}
        self._predictor = JointPredictor((join(fits, is_tied=is_tied),))

    @property
    def causes(self) -> list[Any]:
        """The names that ``cause=`` takes."""
        return list(self._causes)

    @property
    def fits(self) -> dict[Any, CureResults]:
        """Each cause's own results, whose chances are *net*: as if the others were absent."""
        return dict(zip(self._causes, self._each, strict=False))

    def summary(
        self, alpha: float = 0.05, exponentiate: bool = False, *, title: str | None = None
    ) -> Summary:
        """The counts, each cause's crude and net lifetime chance, and the fits side by side.

        Parameters
        ----------
        alpha, exponentiate, title
            As in `CureResults.summary`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Its notes have each fit's warnings, and those about the lifetime chances. These are
            means over the rows; a crude one's error is taken from at most 1,000 of them.
        """
        joint = cast(JointFit, self._predictor.fit)
        return competing_summary(joint, self._causes, alpha, exponentiate, title)

    def summary_frame(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """Each fit's table of coefficients, with its own errors.

        Parameters
        ----------
        alpha, exponentiate
            As in `CureResults.summary_frame`.

        Returns
        -------
        DataFrame
            By ``cause`` and ``parameter``, the columns of `CureResults.summary_frame`.
        """
        tables = [each.summary_frame(alpha, exponentiate) for each in self._each]
        keys = [(c, name) for c, t in zip(self._causes, tables, strict=False) for name in t.index]
        index = pd.MultiIndex.from_tuples(keys, names=["cause", "parameter"])
        return pd.concat([table for table in tables if len(table)] or tables).set_axis(index)

    def __repr__(self) -> str:
        return f"<Results for the causes {', '.join(map(repr, self._causes))}; see summary()>"


class OverallResults(CompetingResults):
    """A fit with a life table, from all causes, as `CureResults.overall` gives it.

    Its causes are ``"expected"``, the population's hazard, and ``"excess"``, all beyond that.
    """

    _saved_as = "overall"

    def __init__(self, results: list[CureResults], background: Any = None, floor: Any = None):
        if floor is not None:  # the background, as a file holds it
            background = MATCH.load(floor, Context("", {}, {}))
        self._each, self._causes = results, ["excess", "expected"]
        excess = excess_of(fits_behind(results[0])[0], background, warns=floor is None)
        self._predictor = JointPredictor((from_all_causes(excess),))
        if isinstance(excess, ExcessFit):  # a file must also keep the matched columns
            self._each = [CureResults(results[0].model, excess.whole)]
            self._options = {"floor": MATCH.dump(background)}


def competing(fits: Mapping[Hashable, CureResults]) -> CompetingResults:
    """Join one fit for each cause of failure, such as relapse and death in remission.

    Parameters
    ----------
    fits : dict
        By the name of its cause, each fit. They are to the same rows and times, each with the other
        causes as censored, and may be of any class, with or without cure.

    Returns
    -------
    CompetingResults

    Raises
    ------
    CureDataError
        If the fits' rows, times or weights differ, or a row is an event in two of them.

    Examples
    --------
    >>> import curemodels as cm
    >>> data = cm.datasets.load_melanoma()
    >>> tumour = cm.ParametricCure.from_formula("Surv(time, status == 1) ~ 1", data).fit()
    >>> formula = "Surv(time, status == 3) ~ age"
    >>> other = cm.ParametricCure.from_formula(formula, data, kind="standard").fit()
    >>> both = cm.competing({"tumour": tumour, "other": other})
    >>> both.predict({"age": [40, 70]}, "uncured", cause="tumour").round(2).tolist()
    [0.36, 0.32]
    """
    is_named = isinstance(fits, Mapping) and len(fits) > 1
    if not (is_named and all(isinstance(each, CureResults) for each in fits.values())):
        raise TypeError(
            "competing takes a dict of two or more fitted results, as in "
            "competing({'relapse': first, 'death': second})."
        )
    return CompetingResults(list(fits.values()), list(fits))
