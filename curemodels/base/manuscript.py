"""The table of several fits for a manuscript."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from curemodels.base.combined.competing import CompetingResults
from curemodels.base.pooled import PooledResults
from curemodels.base.results import CureResults, fits_behind
from curemodels.reporting.manuscript import manuscript_table

Results = CureResults | PooledResults | CompetingResults
_SAME_NAMES = "Two fits have names that read the same. Give each its own."


def summary_table(
    results: Results | Sequence[Results] | Mapping[Any, Results],
    *,
    exponentiate: bool = False,
    alpha: float = 0.05,
    labels: Mapping[Any, str] | None = None,
) -> pd.DataFrame:
    """Fits side by side, as a table of text for a manuscript; see :ref:`tables`.

    Parameters
    ----------
    results : dict, list or CureResults
        Fits of any classes, or pooled fits, by the names of their columns. Those in a list are
        called "Model 1", "Model 2" and so on. Competing causes get a column each.
    exponentiate : bool
        Show odds, hazard or time ratios in place of their logarithms. A coefficient that has no
        ratio stays as it is, and its heading says so.
    alpha : float
        One minus the confidence level.
    labels : dict, optional
        New names for variables, for levels, or for the level of one variable, as in
        ``{"rx": "Treatment", "Obs": "Observation", ("sex", 1): "Male"}``.

    Returns
    -------
    DataFrame
        Its rows are by heading and label, without intercepts and shapes, and end in each fit's
        counts and warnings. Each fit has a column of estimates with any intervals, and one of any
        p-values. ``to_excel``, ``to_latex``, ``to_html``, ``to_csv`` and ``style`` keep every
        label as text.

    Raises
    ------
    CureDataError
        If ``labels`` gives two rows of a fit the same name.

    Warns
    -----
    CureWarning
        If a key of ``labels`` matches nothing.
    """
    if isinstance(results, Mapping):
        named = {str(name): each for name, each in results.items()}
        if len(named) < len(results):
            raise ValueError(_SAME_NAMES)
    else:
        listed = results if isinstance(results, Sequence) else [results]
        named = {f"Model {place}": each for place, each in enumerate(listed, 1)}
    if not named or not all(isinstance(each, Results) for each in named.values()):
        raise TypeError(
            "summary_table takes fitted or pooled results, as in summary_table(model.fit()) or "
            "summary_table({'Crude': first, 'Adjusted': second})."
        )
    columns = []
    for name, each in named.items():
        if isinstance(each, CompetingResults):
            prefix = "" if each is results else f"{name}: "
            columns += [(f"{prefix}{cause}", fits_behind(own)) for cause, own in each.fits.items()]
        else:
            columns.append((name, fits_behind(each)))
    if len(dict(columns)) < len(columns):
        raise ValueError(_SAME_NAMES)
    table = manuscript_table(dict(columns), alpha, exponentiate, labels)
    if any(isinstance(each, CompetingResults) for each in named.values()):
        return table.rename(index={"Average cure fraction": "Average cure fraction (net)"})
    return table
