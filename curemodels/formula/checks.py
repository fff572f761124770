"""What clean data must still satisfy before a cure model can be fitted to it.

The ``check_`` functions raise `CureDataError`. The others describe a problem, and leave it to the
model to refuse or to warn. Design matrices have the shape (columns, rows).
"""

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from curemodels._errors import CureDataError, Doubt, brief, doubted, listing
from curemodels.estimation.core.split import Matrix, products, ranges
from curemodels.formula.dataset import CleanData
from curemodels.formula.response import Surv

_FEW_LATE = 0.01  # so small a share of the subjects cannot move an estimate by much
_CONSTANT = 1e-14  # a range so small, beside the values themselves, is rounding
_COLLINEAR = 1e-11  # a column that adds so small a share of its sum of squares adds only rounding


def check_times(response: Surv) -> None:
    """Refuse negative times."""
    interval = response.type == "interval"
    times = [(response.names[0], response.entry), (response.names[-2], response.lower)]
    for name, values in [*times, (response.names[-1 if interval else -2], response.time)]:
        if values is not None and (wrong := values < 0).any():
            raise CureDataError(
                f"The time {name!r} is negative in {wrong.sum()} rows, such as "
                f"{listing(values[wrong][:3].tolist())}. Times count from the start of follow-up; "
                "correct or drop those rows."
            )


def check_events(response: Surv, has_cure: bool = True) -> None:
    """Refuse a study in which nobody or everybody has the event."""
    name = response.names[-1]
    if not (response.status > 0).any():
        raise CureDataError(
            f"There are no events: {name!r} marks every row as censored. Check which value "
            "stands for the event."
        )
    if has_cure and (response.status > 0).all():
        raise CureDataError(
            f"There is no censoring: {name!r} marks every row as an event, so nobody can be "
            "cured. Check which value stands for the event, or use ParametricCure with "
            "kind='standard'."
        )


def check_constant(matrix: Matrix, names: list[str], part: str) -> None:
    """Refuse a column that does not vary, other than the intercept."""
    for name, low, high in zip(names, *ranges(matrix), strict=True):
        if name != "Intercept" and high - low <= _CONSTANT * max(abs(low), abs(high)):
            raise CureDataError(
                f"The {part} term {brief(name)} is constant: it is {low:g} in every row used. "
                "Remove it from the formula, or merge levels if it is an empty combination."
            )
        if max(abs(low), abs(high)) > 1e100 or 0 < high - low < 1e-100:  # squares would overflow
            raise CureDataError(
                f"The {part} term {brief(name)} runs from {low:g} to {high:g}, too extreme a "
                "scale to compute with. Change its unit."
            )


def collinearity(scaled: Matrix, names: list[str], part: str) -> str | None:
    """Say which column of a centred design is a combination of earlier ones, if any is."""
    if len(scaled) > scaled.shape[1]:
        return (
            f"The {part} part has {len(scaled):,} columns, more than the {scaled.shape[1]:,} rows "
            "used, so they are collinear. Use fewer terms."
        )
    gram = products(scaled, scaled)
    factor, failed = lapack.dpotrf(gram) if len(gram) else (gram, 0)
    left = np.diag(factor) ** 2  # what each column adds to those before it
    for j, name in enumerate(names):
        if j + 1 == failed or left[j] <= _COLLINEAR * gram[j, j]:
            shares = np.abs(np.linalg.lstsq(gram[:j, :j], gram[:j, j], rcond=None)[0])
            partners = [n for n, s in zip(names, shares, strict=False) if s > 1e-5 * shares.max()]
            return (
                f"The {part} term {brief(name)} is collinear with "
                f"{brief(', '.join(partners[:8]))} in the {scaled.shape[1]:,} rows used, so their "
                "effects cannot be told apart. Remove one, or centre the variable before taking "
                "powers or products."
            )
    return None


def one_sided_groups(dataset: CleanData) -> list[str]:
    """Describe the groups of the incidence part in which no row, or every row, has the event."""
    design, event, found = dataset.recipe.incidence, dataset.response.status > 0, []
    alone = {term.name for term in design.terms if term.penalty is None}
    for name, factor in design.factors.items():
        if factor.width > 1 or name not in alone:
            continue
        values, levels = factor.values(dataset.columns).ravel(), factor.levels
        if levels is None:
            if len(set(values[:64].tolist())) > 2:
                continue
            values, distinct = pd.factorize(values)
            levels = distinct.tolist()
            if len(levels) > 2:
                continue
        rows, events = np.bincount(values), np.bincount(values, event)
        for level, size, count in zip(levels, rows, events, strict=True):
            if count in (0, size):
                what = "has no events" if count == 0 else "has only events, so none cured"
                found.append(f"{name} = {listing([level])} ({size} rows) {what}")
    return found


def assumed_pasts(dataset: CleanData) -> list[Doubt]:
    """A warning if covariates change, and their values before late entries are not known.

    In a model with cure, the hazard before entry says how many of the entrants are cured.
    """
    if dataset.unknown_pasts < _FEW_LATE * len(dataset) or not (names := dataset.changing):
        return []
    return doubted(
        "assumed past",
        f"{dataset.unknown_pasts:,} of {len(dataset):,} subjects have no episode from time 0, so "
        f"their values of {listing(names)} before entry are taken to be the first ones seen. If "
        "those changed, the effects and cure are biased. Start each subject's episodes at 0, with "
        "its history, and name the column of entry times in entry=; or keep only the subjects who "
        "are seen from 0.",
    )
