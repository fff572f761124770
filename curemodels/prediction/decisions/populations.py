"""The rows over which predictions are averaged, with their weights and subgroups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, listing, warn
from curemodels.estimation.core import Array, Covariates
from curemodels.formula.frames.cleaning import clean_column
from curemodels.formula.groups import MOST_GROUPS
from curemodels.formula.study import Study
from curemodels.prediction.decisions.scenarios import changed, set_to
from curemodels.prediction.quantities import Cure, Quantity
from curemodels.prediction.requests import is_by_row
from curemodels.prediction.subjects import given_times


@dataclass(frozen=True)
class Population:
    """The same weighted subjects under each scenario."""

    scenarios: Sequence[Covariates]
    weights: Array
    rows: Array  # where each subject stands in the user's data

    def take(self, kept: Array) -> "Population":
        """Some of the subjects."""
        scenarios = changed(self.scenarios, lambda each: each.take(kept))
        return Population(scenarios, self.weights[kept], self.rows[kept])


def population_of(
    study: Study,
    quantity: Quantity,
    data: Any,
    setting: tuple[str, list[Any]] | None,
    weights: Any,
    given: Any,
) -> Population:
    """The complete rows of ``data``, as they are or with a covariate set to each level."""
    if setting is None:
        cure_alone = isinstance(quantity, Cure) and given is None
        _, rows, covariates = study.read(data, study.cure_needs if cure_alone else quantity.needs)
        scenarios: Sequence[Covariates] = [covariates]
    else:
        scenarios, rows = set_to(study, *setting, data, quantity.needs)
    if weights is None and data is not None:
        study.warn_if_unweighted()
    if not isinstance(quantity, Cure) or given is not None:
        study.warn_of_assumed_pasts(data, 0.0, but=setting[0] if setting else "")
    everyone = study.weights_of(data, weights)
    found, is_whole = Population(scenarios, everyone[rows], rows), everyone[rows] >= 0
    if is_by_row(given):
        times = given_times(study, given, data, rows)[rows]
        found = replace(found, scenarios=changed(scenarios, lambda c: replace(c, given=times)))
        is_whole &= ~np.isnan(times)
    found = found if is_whole.all() else found.take(is_whole)
    if not found.weights.sum():
        raise CureDataError(
            "No row of data has every covariate and a weight above zero, so nothing can be "
            "averaged."
        )
    if lost := len(everyone) - len(found.rows):
        warn(f"{lost} incomplete rows of data are left out of the averages.")
    return found


def name_of(values: Any, default: str) -> str:
    """What a column, or its name, is called."""
    name = values if isinstance(values, str) else getattr(values, "name", None)
    return name if isinstance(name, str) and name else default


def _codes(study: Study, column: Any, data: Any, rows: Array) -> tuple[Array, list[Any]]:
    """Each subject's level of a column, as a code, and the levels in their order."""
    name = name_of(column, "by")
    values = clean_column(study.column_of(column, name, data), name, "text").iloc[rows]
    if data is None and isinstance(column, str) and study.data.changes(name):
        study.data.groups(name)  # which refuses it
    if values.hasnans:
        raise CureDataError(
            f"{name!r} is missing in {values.isna().sum():,} of the rows to average. Fill it in, "
            "or pass the other rows as data."
        )
    codes, levels = pd.factorize(values, sort=True)
    if len(levels) > MOST_GROUPS:
        raise CureDataError(
            f"{name!r} has {len(levels):,} values, and the limit is {MOST_GROUPS} groups. Cut it "
            f"into a few, as pd.qcut(data[{name!r}], 3) does for numbers; or pass the rows of some "
            "groups at a time as data."
        )
    return codes, levels.tolist()


def _check_events(study: Study, by: Any, data: Any, levels: list[Any]) -> None:
    """Refuse a level in which the fit saw no event, since the model alone would speak for it."""
    dataset, name = study.dataset, name_of(by, "by")
    if dataset is None:
        return
    is_known = isinstance(by, str) and (by in dataset.columns or by in (dataset.table or ()))
    if data is not None and not is_known:
        return
    column = dataset.column(by, name)
    seen, failed = set(column.dropna()), set(column[dataset.response.status > 0].dropna())
    if empty := [level for level in levels if level in seen - failed]:
        raise CureDataError(
            f"No event was seen where {name!r} is {listing(empty)}, so its figures would rest on "
            "the other groups. Merge that level with another, or pass the other rows as data."
        )


def subgroups(study: Study, everyone: Population, by: Any, data: Any) -> dict[Any, Population]:
    """By level of ``by``, its subjects."""
    codes, levels = _codes(study, by, data, everyone.rows)
    found = {level: everyone.take(codes == code) for code, level in enumerate(levels)}
    found = {level: group for level, group in found.items() if group.weights.sum()}
    _check_events(study, by, data, list(found))
    return found


def standardised(
    study: Study, group: Population, standard: Mapping[Any, Any], data: Any, label: str
) -> Population:
    """The subjects, reweighted so that each level of one column has its standard share."""
    (column, shares), *others = standard.items() or [(None, None)]
    if others or not isinstance(column, str) or not isinstance(shares, Mapping | pd.Series):
        raise ValueError(
            "A standard population is one column's shares, as in "
            "weights={'age_group': {'young': 0.4, 'old': 0.6}}."
        )
    shares = {level: float(share) for level, share in shares.items()}
    if not (all(0 <= share < np.inf for share in shares.values()) and any(shares.values())):
        raise CureDataError(f"The shares of {column!r} must be finite, and not negative or all 0.")
    codes, levels = _codes(study, column, data, group.rows)
    as_text = {str(level): level for level in levels}  # as the intervals of pd.cut are typed
    shares = {as_text.get(k, k) if k not in levels else k: share for k, share in shares.items()}
    if unknown := [level for level in levels if level not in shares]:
        raise CureDataError(
            f"The standard gives no share for {column} = {listing(unknown)}; it has "
            f"{listing(shares)}. Add a share for each level, or 0 to leave it out."
        )
    totals = np.bincount(codes, group.weights)
    present = [level for level, total in zip(levels, totals, strict=True) if total]
    if absent := [level for level, share in shares.items() if share and level not in present]:
        raise CureDataError(
            f"No row{label} has {column} = {listing(absent)}, to which the standard gives a share. "
            "Merge that level with its neighbour, in the column and in the shares."
        )
    factors = np.array([shares[level] for level in levels]) / np.where(totals > 0, totals, 1.0)
    return replace(group, weights=group.weights * factors[codes])
