"""The life table that users build."""

import os
from collections.abc import Mapping, Sequence

import pandas as pd

from curemodels._errors import CureDataError, check_choice, listing
from curemodels._types import Data
from curemodels.population import hmd
from curemodels.population.long_form import read_rates
from curemodels.population.matching import PER_YEAR, Match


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
        age: str = "age",
        date: str | None = "year",
        unit: str = "years",
        by: Mapping[str, str] | None = None,
    ) -> Match:
        """Say how a study's rows find their place in the table.

        Parameters
        ----------
        age : str
            The study's column of ages at time zero, in years. Ages count as exact, so add a half
            to completed years.
        date : str
            Its column of dates at time zero, as datetimes or decimal years. It is not read if the
            table has no calendar years.
        unit : {"years", "months", "weeks", "days"}
            The unit of the study's time. A year has 365.25 days.
        by : dict, optional
            The study's names for the table's ``by`` columns, where they differ.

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
        date = None if rates.first_year is None else date
        columns = [names.get(name, name) for name in rates.by]
        if not all(isinstance(name, str) for name in (age, "" if date is None else date, *columns)):
            raise CureDataError(
                "match takes the names of columns, as in age='age', not their values."
            )
        return Match(rates, age, date, columns, unit)

    def __repr__(self) -> str:
        return f"<LifeTable: {self._rates}>"
