"""How a column was read for the fit, so that its new values are read in the same way.

A few new rows cannot show what a column is. If the fit had the labels "01" and "02", a file of new
rows may bring the integer 1. The fit's `Reading` of that column turns it back into "01".
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, listing
from curemodels.formula.frames import cleaning, labels, numerals
from curemodels.formula.frames.numerals import Marks

KINDS = {"i": "integers", "f": "numbers", "b": "booleans", "M": "dates", "m": "durations"}


@dataclass(frozen=True)
class Reading:
    """A column's kind: one of `KINDS`, "labels", or "unknown" if an old file does not say.

    ``levels`` is empty for the labels of an ID, and None for any that a file cannot hold.
    """

    kind: str
    marks: Marks = Marks()  # noqa: RUF009 - a tuple
    levels: list[Any] | None = None
    ordered: bool = False

    @classmethod
    def of(cls, clean: pd.Series, raw: pd.Series, name: str) -> "Reading":
        """The reading that made ``clean`` of ``raw``."""
        if not labels.has_labels(clean):
            marks = cleaning.marks_of(raw, name) if cleaning.is_numeric(clean) else Marks()
            return cls(KINDS[clean.dtype.kind], marks)
        levels = clean.cat.categories.tolist()
        if not all(map(labels.is_plain, levels)):
            return cls("labels")
        kept = levels if labels.can_be_kept(clean) else []
        return cls("labels", levels=kept, ordered=bool(clean.cat.ordered))

    def read(self, values: Any, name: str) -> pd.Series:
        """New values as a clean column. Each is read by itself, whatever stands beside it."""
        if self.kind == "labels":
            return self._labels(cleaning.as_series(values, name), name)
        numeric = self.kind in ("integers", "numbers", "booleans")
        raw = cleaning.as_series(values, name)
        if self.kind == "booleans" and raw.dtype.kind == "O":
            raw = raw.astype(object)
            raw = raw.map(lambda v: cleaning.YES_NO.get(labels.key(str(v)).casefold(), v))
        column = cleaning.clean_column(raw, name, "number" if numeric else "factor", self.marks)
        found = KINDS.get(column.dtype.kind, "labels")
        if self.kind in (found, "unknown"):
            return column
        if numeric and column.dtype.kind in "ifb":
            return self._cast(column.astype(float), name)
        if self.kind == "durations" and cleaning.is_numeric(column):
            return pd.to_timedelta(column.astype(float), unit="D")
        if self.kind == "dates" and (found == "labels" or column.isna().all()):
            dates = pd.to_datetime(column.astype(object), format="ISO8601", errors="coerce")
            if dates.isna().equals(column.isna()):
                return dates
        raise CureDataError(
            f"Column {name!r} held {self.kind} in the fit, but now holds {found} such as "
            f"{listing(column.dropna()[:2])}. Convert it to what the fit had."
        )

    def _cast(self, column: pd.Series, name: str) -> pd.Series:
        present = column.dropna()
        if self.kind == "booleans":
            if len(wrong := present[~present.isin([0, 1])]):
                raise CureDataError(
                    f"Column {name!r} was true or false in the fit, but now holds "
                    f"{listing(wrong.unique().tolist(), 3)}. Give True or False."
                )
            return column.astype("boolean")
        whole = self.kind == "integers" and ((present % 1 == 0) & (present.abs() < 2**53)).all()
        return column.astype("Int64") if whole else column

    def _labels(self, raw: pd.Series, name: str) -> pd.Series:
        """The fit's levels in their order, and after them any that the fit did not see."""
        if self.levels is None:
            return cleaning.clean_column(raw, name, "text")
        if raw.dtype.kind == "O" and not labels.has_labels(raw):
            cleaning.clean_column(raw, name, "text")  # refuses lists and the like
        codes, distinct = pd.factorize(raw.astype(object).to_numpy())
        spelt = {labels.key(labels.as_text(level)): level for level in self.levels}
        found = [self._level(labels.trim(value), spelt, name) for value in distinct]
        known = set(self.levels)
        unseen = sorted({v for v in found if v is not None and v not in known})
        position = {level: i for i, level in enumerate([*self.levels, *unseen])}
        recode = np.array([*(position.get(v, -1) for v in found), -1])
        categories = pd.Index(list(position), dtype=object)
        return pd.Series(pd.Categorical.from_codes(recode[codes], categories, self.ordered))

    def _level(self, value: Any, spelt: dict[str, Any], name: str) -> Any:
        text = labels.as_text(value)
        if labels.is_number(value):  # a file gives 1 for "01", and 1.1 for "1.10"
            alike = [v for t, v in spelt.items() if numerals.plain_value(t) == value]
        elif labels.key(text) in spelt:
            return spelt[labels.key(text)]
        elif isinstance(value, bool | np.bool_):
            alike = [v for t, v in spelt.items() if cleaning.YES_NO.get(t.casefold()) == value]
        else:
            number = numerals.plain_value(text)
            alike = [v for v in spelt.values() if labels.is_number(v) and v == number]
        if len(alike) > 1:
            raise CureDataError(
                f"Column {name!r} has the value {text}, which may be any of the fit's labels "
                f"{listing(alike)}. Give it as text, as pd.read_csv(..., dtype=str) does."
            )
        return alike[0] if alike else None if cleaning.is_missing_mark(text) else text
