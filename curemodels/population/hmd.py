"""The text files of the Human Mortality Database."""

import os
from pathlib import Path

import pandas as pd

from curemodels._errors import CureDataError, warn

FilePath = str | os.PathLike[str]


def read_file(path: FilePath) -> pd.DataFrame:
    """The columns Year, Age and mx of one period life table."""
    raw = Path(path).read_bytes()
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
    lines = [line.split() for line in text.splitlines() if line.strip()]
    start = next((i for i, words in enumerate(lines) if words[:3] == ["Year", "Age", "mx"]), None)
    if start is None or len(lines) == start + 1:
        raise CureDataError(
            f"{path} has no table that begins 'Year Age mx'. Download a period life table as text, "
            "such as mltper_1x1.txt; for any other table, use LifeTable(frame, ...)."
        )
    if "cohort" in " ".join(word for words in lines[:start] for word in words).lower():
        raise CureDataError(f"{path} is a table by year of birth. Download the period life table.")
    if short := [words for words in lines[start:] if len(words) != len(lines[start])]:
        raise CureDataError(
            f"{path} has the broken line {' '.join(short[0])!r}. Download it again."
        )
    table = pd.DataFrame([words[:3] for words in lines[start + 1 :]], columns=["Year", "Age", "mx"])
    # A year in which the borders changed stands twice, as 1959- and 1959+.
    table = table[~table["Year"].str.endswith("-")]
    rates = table["mx"].mask(table["mx"] == ".")
    table = table.assign(Year=table["Year"].str.rstrip("+"), mx=rates)
    # Where nobody was old enough to be counted, the last known rate serves.
    is_oldest = table.groupby("Year")["mx"].bfill().isna()
    return table.assign(mx=table["mx"].mask(is_oldest, table.groupby("Year")["mx"].ffill()))


def without_empty_years(table: pd.DataFrame) -> pd.DataFrame:
    """The latest run of years that have rates."""
    known = table.groupby("Year")["mx"].count() > 0
    if known.all() or not known.any():
        return table
    known = known[: known[known].index[-1]]
    kept = known.index[known[::-1].cummin()[::-1]]
    warn(f"Some years have no rates, so the life table has only {kept[0]} to {kept[-1]}.")
    return table[table["Year"].isin(kept)]
