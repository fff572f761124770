"""A formula read as outcomes by group, for what is done before any model is fitted.

For Kaplan-Meier curves and the like, ``Surv(time, status) ~ rx + sex`` means one group for each
combination. `split` gives each group's rows under a label such as "rx = Obs, sex = 1".
"""

from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, listing
from curemodels.estimation.core import Sample
from curemodels.formula import checks, reading
from curemodels.formula.dataset import CleanData
from curemodels.formula.frames.cleaning import is_numeric
from curemodels.formula.response import enters_late

MOST_GROUPS = 50  # more than this is mostly a measurement that was meant to be cut into groups


def read_right_censored(caller: str, formula: str, data: Any, **arguments: Any) -> CleanData:
    """Read a formula whose response must be ``Surv(time, event)``."""
    dataset = reading.from_formula(formula, data, "single", **arguments)
    if dataset.response.type != "right" or enters_late(dataset.response):
        raise CureDataError(
            f"{caller} needs Surv(time, event), and takes no delayed entry, episodes or intervals. "
            "For those, fit a model, such as ParametricCure, and see its plot_survival()."
        )
    checks.check_times(dataset.response)
    return dataset


def formula_groups(dataset: CleanData) -> dict[str, pd.Series]:
    """The value of each of the formula's factors, as a column."""
    found = {}
    if "z_offset" in dataset.recipe.others:
        raise CureDataError("offset() needs a model with a likelihood. Leave it out here.")
    for name, factor in dataset.recipe.factors("curves").items():
        values = factor.values(dataset.columns)
        if factor.levels is not None:
            levels = pd.Index(factor.levels, dtype=object)
            found[name] = pd.Series(pd.Categorical.from_codes(values, levels))
        else:
            for j, column in enumerate(values):
                found[name if factor.width == 1 else f"{name}[{j}]"] = pd.Series(column)
    return found


def shown(value: Any) -> str:
    """A value as it reads in a label."""
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _fewer_groups(name: str, column: pd.Series) -> str:
    if not is_numeric(column) or column.nunique() < 4:
        return f"Use fewer terms, or merge levels of {name}."
    middle = shown(column.drop_duplicates().quantile(0.5, interpolation="lower"))
    thirds = column.quantile([0, 1 / 3, 2 / 3, 1]).is_unique
    ending = f" or pd.qcut({name}, 3)." if thirds else "."
    return f"Cut {name} into a few, as in I({name} > {middle}){ending}"


def split(sample: Sample, columns: dict[str, pd.Series]) -> list[tuple[str, Sample]]:
    """The sample's rows for each combination of the columns' values, with a label."""
    if not columns:
        return [("All", sample)]
    grouped = pd.DataFrame(columns).groupby(list(columns), observed=True)
    if grouped.ngroups > MOST_GROUPS:
        widest = max(columns, key=lambda name: columns[name].nunique())
        raise CureDataError(
            f"{listing(columns)} would make {grouped.ngroups:,} groups; the limit is "
            f"{MOST_GROUPS}. {_fewer_groups(widest, columns[widest])}"
        )
    codes, groups = grouped.ngroup().to_numpy()[sample.order], []
    for code in range(grouped.ngroups):
        rows = sample.take(np.flatnonzero(codes == code))
        values = {name: column.iloc[rows.order[0]] for name, column in columns.items()}
        parts = [
            v if isinstance(v, str) and len(values) == 1 else f"{name} = {shown(v)}"
            for name, v in values.items()
        ]
        groups.append((", ".join(parts), rows))
    return groups
