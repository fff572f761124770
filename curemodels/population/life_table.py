"""The life table that users build."""

import datetime
import math
import numbers
import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from curemodels._errors import CureDataError, check_choice, listing
from curemodels._types import Data
from curemodels.formula.frames import labels
from curemodels.population import hmd
from curemodels.population.long_form import read_rates
from curemodels.population.matching import PER_YEAR, Match, one_value


def _shares(name: str, given: Any, levels: list[Any]) -> dict[str, float] | None:
    """The shares of the table's levels that ``given`` means; None if it names a column."""
    known = {labels.key(level): level for level in levels}
    if isinstance(given, str) and (given == name or labels.key(given) not in known):
        return None
    if pd.api.types.is_scalar(given):
        given = {given: 1.0}
    if not isinstance(given, Mapping | pd.Series):
        raise CureDataError(
            f"For {name!r}, match takes the names of columns, one level, or a dict of shares by "
            "level; not a column's values."
        )
    found: dict[str, float] = {}
    for level, share in given.items():
        if (own := known.get(labels.key(labels.as_text(level)))) is None:
            raise CureDataError(
                f"The life table has no {name} {level!r}. Use {listing(known.values(), 12)}."
            )
        if not (isinstance(share, numbers.Real) and 0 <= float(share) <= 1):
            raise CureDataError(
                f"The share of {level!r} must lie between 0 and 1, as 0.55 for 55%, not {share!r}."
            )
        found[own] = found.get(own, 0.0) + float(share)
    if abs((total := sum(found.values())) - 1) > 0.0101:  # as a paper rounds them
        raise CureDataError(
            f"The shares of {name!r} sum to {total:.4g}. Give one for each of "
            f"{listing(known.values(), 12)}, so that they sum to 1."
        )
    return {level: share / total for level, share in found.items() if share}


class LifeTable:
    """The general population's mortality by age, calendar year and any other columns.

    The hazard is constant within a year of age and a calendar year. Beyond the table, its nearest
    edge serves.

    Parameters
    ----------
    data : DataFrame or dict
        One row for each combination of age, year and ``by``.
    age : str
        The column of ages in whole years, or in bands such as ``"1-4"`` and ``"85+"``.
    year : str, optional
        The column of calendar years, or of bands such as ``"1990-1994"``.
    rate : str, optional
        The column of hazards, as deaths for each person and year; by default ``"rate"``.
    prob : str, optional
        In its place, the column of chances of dying within the row's year or band of age.
    by : str or list of str, optional
        Other columns, such as sex or region.

    Examples
    --------
    >>> import curemodels as cm
    >>> cm.LifeTable({"age": ["0-59", "60-79", "80+"], "rate": [0.002, 0.02, 0.12]})
    <LifeTable: ages 0 to 80+>
    """

    def __init__(
        self,
        data: Data,
        age: str = "age",
        year: str | None = None,
        rate: str | None = None,
        prob: str | None = None,
        by: str | Sequence[str] | None = None,
    ) -> None:
        if rate is not None and prob is not None:
            raise CureDataError("Give the life table's rate or its prob, not both.")
        names = [by] if isinstance(by, str) else list(by or [])
        self._rates = read_rates(data, age, year, prob or rate or "rate", prob is not None, names)

    @classmethod
    def read_hmd(
        cls, paths: hmd.FilePath | Mapping[str, hmd.FilePath], by: str = "sex"
    ) -> "LifeTable":
        """Read period life tables of the Human Mortality Database, as they are downloaded.

        Parameters
        ----------
        paths : path, or dict of paths
            One file, or a file for each level, as in ``{"male": "mltper_1x1.txt", "female":
            "fltper_1x1.txt"}``. Ages and years may be in bands.
        by : str
            The column of your data that holds those levels.

        Returns
        -------
        LifeTable
        """
        if not isinstance(paths, Mapping | str | os.PathLike):
            raise CureDataError("Give one path, or a dict such as {'male': path, 'female': path}.")
        files = paths if isinstance(paths, Mapping) else {"": paths}
        if not files:
            raise CureDataError("paths is empty. Give at least one file.")
        tables = [hmd.read_file(path).assign(**{by: level}) for level, path in files.items()]
        table = hmd.without_empty_years(pd.concat(tables, ignore_index=True))
        return cls(table, "Age", "Year", "mx", by=[by] if isinstance(paths, Mapping) else [])

    def match(
        self,
        age: str | float = "age",
        date: str | float | datetime.date | None = "year",
        unit: str = "years",
        by: Mapping[str, Any] | None = None,
        *,
        smr: float = 1.0,
    ) -> Match:
        """Say how a study's rows find their place in the table.

        Parameters
        ----------
        age : str or float
            The study's column of ages at time zero, in years, or one age for everyone. Ages count
            as exact, so add a half to completed years.
        date : str, float or datetime
            Its column of dates at time zero, as datetimes or decimal years, or one date for
            everyone. It is not read if the table has no calendar years.
        unit : {"years", "months", "weeks", "days"}
            The unit of the study's time. A year has 365.25 days.
        by : dict, optional
            The study's names for the table's ``by`` columns, where they differ. In place of a
            name, one level for everyone, or the shares at time zero, as in ``{"sex": {"male":
            0.55, "female": 0.45}}``. The shares of several columns are taken as independent.
        smr : float
            A standardised mortality ratio, which multiplies the table's hazard. The predictions
            ``"expected"`` and ``"years_lost"`` still refer to the general population.

        Returns
        -------
        object
            What `ParametricCure` and `net_survival` take as ``background``.
        """
        check_choice("unit", unit, PER_YEAR)
        if not isinstance(by, Mapping | None):
            raise CureDataError(
                "by takes a dict from the table's names to yours, as {'sex': 'gender'}."
            )
        rates, names = self._rates, dict(by or {})
        if unknown := names.keys() - set(rates.by):
            raise CureDataError(
                f"The life table has no {listing(unknown)} among its by={rates.by}."
            )
        if rates.first_year is not None and date is None:
            raise CureDataError("The life table has calendar years, so give the column date=.")
        if isinstance(smr, bool) or not (isinstance(smr, numbers.Real) and 0 < smr < math.inf):
            raise CureDataError(f"smr must be one number above 0, such as 1.5, not {smr!r}.")
        start = None if rates.first_year is None else one_value("date", date)
        given = {name: names.get(name, name) for name in rates.by}
        shares = {n: s for n in given if (s := _shares(n, given[n], rates.levels(n)))}
        called = [own if isinstance(own, str) else name for name, own in given.items()]
        return Match(rates, one_value("age", age), start, called, unit, shares, float(smr))

    def __repr__(self) -> str:
        return f"<LifeTable: {self._rates}>"
