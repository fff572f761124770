"""The groups of subjects that a figure draws."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, listing
from curemodels.estimation.core import Array, Sample
from curemodels.formula import groups
from curemodels.formula.dataset import CleanData
from curemodels.graphics import style
from curemodels.inference.fit import Fit

_MOST_VALUES = 5  # a number with more values is continuous, unless the model has it as a factor


def groups_by(fit: Fit, by: str | None) -> list[tuple[str, Sample]]:
    """The fit's rows for each level of a column, or for each quarter of a continuous one."""
    if by is None:
        return groups.split(fit.rows, {})
    data = fit.study.data
    column = data.groups(by)
    if _is_continuous(data, by, column):
        column = _quarters(column, data.weights, by if isinstance(by, str) else "value")
    return groups.split(fit.rows, {by: column})


def settings_of(fit: Fit, by: str | None) -> dict[str, Any]:
    """By label, the values that everyone is given in turn, in the order of `groups_by`."""
    data = fit.study.data
    if by is None or by not in data.columns:
        raise CureDataError(
            "adjusted=True gives everyone each value of one covariate in turn, so by must name "
            f"one of the model's: {listing(data.columns, 15) or 'it has none'}."
        )
    column = data.covariate(by).dropna()
    if _is_continuous(data, by, column):
        weights = data.weights if len(column) == len(data) else np.ones(len(column))
        quarters = column.groupby(_quarters(column, weights, by), observed=True)
        values = [part.quantile(0.5, interpolation="lower") for _, part in quarters]
        short = [style.rounded(value, column) for value in values]
        values = short if len(set(short)) == len(values) else values
    else:
        values = column.drop_duplicates().sort_values().tolist()
    return {v if isinstance(v, str) else f"{by} = {groups.shown(v)}": v for v in values}


def _is_continuous(data: CleanData, by: str, column: pd.Series) -> bool:
    if column.dtype.kind not in "iufmM" or column.nunique() <= _MOST_VALUES:
        return False
    return not (by in data.columns and data.is_factor(by))


def _quarters(column: pd.Series, weights: Array, name: str) -> pd.Series:
    """Labels that say exactly where the column is cut: at its quartiles, rounded."""
    order = np.argsort(column.to_numpy())
    shares = np.cumsum(weights[order]) / weights.sum()
    below_top = column[column < column.max()].max()
    places = order[np.searchsorted(shares, np.array([0.25, 0.5, 0.75]) - 1e-12)]
    cuts = sorted({min(value, below_top) for value in column.iloc[places]})
    texts = [str(cut).removesuffix(" 00:00:00") for cut in cuts]
    if column.dtype.kind == "f":
        rounded = ([float(f"{cut:.{digits}g}") for cut in cuts] for digits in range(3, 18))
        counts = np.array([(column <= cut).sum() for cut in cuts])
        slack = np.diff([0, *counts, len(column)]).min() / 10
        cuts = next(
            r for r in rounded if np.abs([(column <= c).sum() for c in r] - counts).max() <= slack
        )
        texts = [np.format_float_positional(cut, trim="-") for cut in cuts]
    middle = (f"{low} < {name} ≤ {high}" for low, high in itertools.pairwise(texts))
    labels = [f"{name} ≤ {texts[0]}", *middle, f"{name} > {texts[-1]}"]
    codes = np.sum([(column > cut).to_numpy() for cut in cuts], axis=0)
    return pd.Series(pd.Categorical.from_codes(codes, labels), column.index)
