"""Labels: which spellings are one label, and in what order labels stand.

A *label* is a value of a categorical column. "Stage  II" and " Stage II" are one label, since they
have the same `key`. "stage II" is another, which draws a warning. Labels that are all numerals
stand in the order 1, 2, 10, and others alphabetically; the first is the reference level.
"""

import keyword
import numbers
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import brief, listing, warn
from curemodels.formula.frames.numerals import is_numeral, is_sas_zero, plain_value

_INVISIBLE = re.compile("[\ufeff\u200b\u2060\u00ad]")
_RAISED = re.compile("([²³¹\u2070-\u209f])")  # 10² is not 102


def trim(value: Any) -> Any:
    """Text without what surrounds it unseen, and SAS's zero as 0; anything else as it is."""
    if isinstance(value, float) and is_sas_zero(value):
        return 0.0
    if isinstance(value, bytes):
        value = value.decode("utf-8", "replace")
    return value.strip().strip("\ufeff\u200b\0") if isinstance(value, str) else value


def key(label: Any) -> Any:
    """What spellings share when they differ only in their spaces or their Unicode form."""
    if not isinstance(label, str):
        return label
    if not label.isascii():
        parts = _RAISED.split(_INVISIBLE.sub("", label))
        parts[::2] = [unicodedata.normalize("NFKC", part) for part in parts[::2]]
        label = "".join(parts)
    return " ".join(label.split())


def as_text(value: Any) -> str:
    """A value as a label. A whole number loses the decimals that a gap beside it brought."""
    whole = isinstance(value, float | np.floating) and value.is_integer()
    return str(int(value) if whole else value)


def is_number(value: Any) -> bool:
    """Whether the value is a real number, and not a boolean."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def categorical(codes: np.ndarray, labels: Iterable[Any], sort: bool) -> pd.Series:
    """A categorical with one spelling of each label; a blank label is missing."""
    labels = [trim(label) for label in labels]
    keys = [key(label) for label in labels]
    spelling: dict[Any, Any] = {}
    for label, its_key in zip(labels, keys, strict=True):
        if its_key != "":
            # Of two spellings the plainer stands, whichever row comes first.
            rival = spelling.get(its_key, label)
            spelling[its_key] = label if rival == label else min(rival, label, key=_oddness)
    order = _sorted(spelling) if sort else list(spelling)
    position = {its_key: i for i, its_key in enumerate(order)}
    recode = np.array([*(position.get(its_key, -1) for its_key in keys), -1])
    levels = pd.Index([spelling[its_key] for its_key in order], dtype=object, tupleize_cols=False)
    return pd.Series(pd.Categorical.from_codes(recode[codes], levels))


def _oddness(label: str) -> tuple[bool, str]:
    return label != key(label), label


def _sorted(labels: Iterable[Any]) -> list[Any]:
    """In alphabetical order, or in that of their values if all are numerals."""
    ordered = sorted(labels)
    if all(isinstance(label, str) and plain_value(label) is not None for label in ordered):
        ordered.sort(key=lambda label: plain_value(label) or 0)
    return ordered


def respelt(value: Any, spelling: Mapping[Any, Any]) -> Any:
    """The value, with each label in it spelt as ``spelling`` has it by `key`."""
    if isinstance(value, str):
        return spelling.get(key(value), value) if value == value.strip() else value
    if type(value) in (list, tuple, set):
        return type(value)(respelt(item, spelling) for item in value)
    if type(value) is dict:
        return {respelt(name, spelling): item for name, item in value.items()}
    return value


def has_labels(column: Any) -> bool:
    """Whether the column is a categorical."""
    return isinstance(getattr(column, "dtype", None), pd.CategoricalDtype)


def look_like_ids(levels: int, rows: int) -> bool:
    """Whether most levels have one row. Up to 50 pass, as a small study's real factor may."""
    return levels > max(rows / 2, 50)


def can_be_kept(column: pd.Series) -> bool:
    """Whether a fit may remember these levels: plain values, and too few to be subjects' IDs."""
    levels = column.cat.categories
    return not look_like_ids(len(levels), len(column)) and all(map(is_plain, levels))


def is_plain(label: Any) -> bool:
    """Whether any file format can hold the label."""
    return isinstance(label, str | int | float)


def used(column: pd.Series) -> list[Any]:
    """The labels that occur, in their order."""
    counts = np.bincount(column.cat.codes.to_numpy(np.intp) + 1)[1:]
    return list(column.cat.categories[np.flatnonzero(counts)])


class Computed(str):
    """The name of a column that a formula computes. The name may be cut short; ``code`` is not."""

    code: str

    @classmethod
    def of(cls, code: str) -> "Computed":
        name = cls(brief(code))
        name.code = code
        return name


def typed(name: str) -> str:
    """A column as a user would type it in a formula, before a method or a comparison."""
    if isinstance(name, Computed):
        return f"({name.code})"
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def warn_of_case(column: pd.Series, name: str) -> None:
    """Warn of labels that differ only in letter case."""
    spellings: dict[str, list[str]] = {}
    for label in used(column):
        spellings.setdefault(str(label).casefold(), []).append(label)
    twins = [label for group in spellings.values() if len(group) > 1 for label in group]
    if twins:
        warn(
            f"Column {name!r} has labels that differ only in case: {listing(twins)}. They count "
            f"as different levels; if they are the same, use data[{name!r}].str.lower()."
        )


def warn_of_numbers(column: pd.Series, name: str) -> None:
    """Warn of a categorical that is a number with a few labelled values, as Stata files give."""
    labels = used(column)
    words = [v for v in labels if isinstance(v, str) and not is_numeral(v)]
    count = sum(map(is_number, labels))
    numerals = sum(isinstance(v, str) for v in labels) - len(words)
    if words and (count >= len(words) or numerals > max(8, len(words))):
        warn(
            f"Column {name!r} holds numbers beside the label {listing(words, 3)}, so it counts as "
            f"a factor with {len(labels)} levels. If it is a number, use pd.to_numeric("
            f"data[{name!r}].astype(object), errors='coerce'); if it is a factor, write "
            f"C({typed(name)})."
        )
