"""Which fits may be joined as competing causes."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from curemodels._errors import CureDataError, listing
from curemodels.inference.fit import Fit

_OF_ALL_ROWS = [0, 2, 4, 5, 6]  # the sums in a study's checksum that do not read the events


def check_competing(fits: Mapping[Any, Fit]) -> None:
    """Refuse fits that are not of the same rows and times, or that share an event."""
    for cause, fit in fits.items():
        fit.require("competing", repr(cause))
    for (first, one), (second, other) in itertools.combinations(fits.items(), 2):
        _check_pair(f"The fits of {first!r} and {second!r}", one, other)


def _check_pair(both: str, one: Fit, other: Fit) -> None:
    counts, rows = (one.study.counts, other.study.counts), (one.study.dataset, other.study.dataset)
    if counts[0].rows != counts[1].rows or (
        rows[0] and rows[1] and not rows[0].index.equals(rows[1].index)
    ):
        covariates = list({**one.study.recipe.readings, **other.study.recipe.readings})
        remedy = "Fit both to one frame, with its rows in one order."
        if counts[0].dropped or counts[1].dropped:
            remedy += f" First drop the rows with gaps, by data.dropna(subset={covariates})."
        raise CureDataError(
            f"{both} are to different rows: {counts[0].rows:,} and {counts[1].rows:,}. {remedy}"
        )
    if one.study.recipe.subject != other.study.recipe.subject:
        raise CureDataError(f"{both} differ in subject=. Give both the same episodes.")
    sums = [each.checksum[_OF_ALL_ROWS] for each in counts]
    same_weights = np.isclose(sums[0][0], sums[1][0]) and counts[0].sampled == counts[1].sampled
    same_times = np.allclose(sums[0], sums[1], rtol=1e-7, atol=0)
    if rows[0] and rows[1]:
        same_weights &= np.allclose(rows[0].weights, rows[1].weights)
        same_times &= np.allclose(rows[0].response.time, rows[1].response.time, rtol=1e-7, atol=0)
    if not same_weights:
        raise CureDataError(f"{both} have different weights. Give both the same weights=.")
    if not same_times:
        names = listing(dict.fromkeys([one.study.time.name, other.study.time.name]))
        raise CureDataError(
            f"{both} have different times, in {names}. Give both the same entry and the time of "
            "the first event of any cause, with the other causes as censored."
        )
    if not (rows[0] and rows[1]):
        return
    if (shared := (rows[0].response.status > 0) & (rows[1].response.status > 0)).any():
        raise CureDataError(
            f"{both} both have an event in {shared.sum():,} rows, such as "
            f"{listing(rows[0].index[shared], 3)}. A row ends from one cause, so give each fit its "
            "own, as in Surv(time, cause == 'relapse')."
        )
