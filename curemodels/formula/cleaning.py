"""One column as people have it in; a plain NumPy-backed or categorical Series out."""

import datetime
import numbers
import re
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api import types

from curemodels._errors import CureDataError, listing, warn

# "number": text that is not a number is an error. "any": mostly numbers means numbers.
# "factor": numbers if all are, labels otherwise. "text": labels, whatever they look like.
Expected = Literal["number", "any", "factor", "text"]

MISSING_TEXT = {"", "na", "n/a", ".", "nan", "#n/a", "<na>", "null"}
_READ_AS_MISSING = {"NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null"}
YES_NO = {"yes": True, "no": False, "true": True, "false": False}

_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.I)
_DECIMAL_COMMA = re.compile(r"[+-]?(\d*,\d+|\d+|[1-9]\d{0,2}(\.\d{3})+(,\d+)?)(e[+-]?\d+)?", re.I)
_THOUSANDS_COMMA = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_WHOLE = re.compile(r"[+-]?\d{1,18}")
_DATE = re.compile(r"(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})([ T].*)?")


def clean_column(values: Any, name: str, expected: Expected = "any") -> pd.Series:
    """Return the column by position, as floats, integers, booleans, times or a categorical.

    Integers and booleans that have missing values come back as nullable types, which
    `without_missing` turns into plain ones once the incomplete rows are gone.
    """
    column = as_series(values, name)
    dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    elif isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        column = column.astype(object)
    elif isinstance(dtype, pd.CategoricalDtype):
        if expected != "number":
            labels = _labels(column.cat.codes.to_numpy(), list(dtype.categories), sort=False)
            return labels.cat.as_ordered() if dtype.ordered else labels
        column = column.astype(object)
    kind = column.dtype.kind
    if kind == "f":
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan))
    if kind in "iub":
        plain, nullable = ("bool", "boolean") if kind == "b" else ("int64", "Int64")
        return column.astype(nullable if column.hasnans else plain)
    if kind == "m":
        return column.astype("timedelta64[ns]") if isinstance(dtype, pd.ArrowDtype) else column
    if kind == "M":
        return pd.to_datetime(column.astype(object)) if isinstance(dtype, pd.ArrowDtype) else column
    return _from_objects(column.astype(object), name, expected)


def as_series(values: Any, name: str) -> pd.Series:
    """Wrap one column, of any container type, in a Series that is indexed by position."""
    if not isinstance(values, pd.Series):
        if hasattr(values, "to_list") and not isinstance(values, pd.Index):
            values = _from_polars(values)
        elif np.ndim(values) != 1:
            raise CureDataError(f"{name!r} must be one column, with a value for each row.")
    return pd.Series(values).reset_index(drop=True)


def _from_polars(values: Any) -> Any:
    levels = getattr(values.dtype, "categories", None)
    if levels is not None and hasattr(levels, "to_list"):  # an Enum fixes the order of its levels
        return pd.Categorical(values.to_list(), categories=levels.to_list())
    return values.to_list() if values.null_count() else values.to_numpy()


def without_missing(column: pd.Series, rows: np.ndarray | None) -> pd.Series:
    """Copy the given complete rows, with a plain dtype and no unused levels."""
    column = column.copy() if rows is None else column.iloc[rows].reset_index(drop=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if column.dtype.name in ("Int64", "boolean"):
        return column.astype(float if column.hasnans else column.dtype.numpy_dtype)
    return column


def warn_of_case(column: pd.Series, name: str) -> None:
    """Warn of labels that differ only in letter case."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return
    spellings: dict[str, list[str]] = {}
    for label in column.cat.categories:
        spellings.setdefault(str(label).casefold(), []).append(label)
    twins = [label for group in spellings.values() if len(group) > 1 for label in group]
    if twins:
        warn(
            f"Column {name!r} has labels that differ only in case: {listing(twins)}. They count "
            f"as different levels; if they are the same, use data[{name!r}].str.lower()."
        )


def holds_dates(column: pd.Series) -> bool:
    """Whether the column holds dates, parsed or still as text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = column.cat.categories[:50]
        return len(labels) > 0 and all(isinstance(v, str) and _DATE.fullmatch(v) for v in labels)
    return bool(column.dtype.kind == "M")


def _trim(value: Any) -> Any:
    if isinstance(value, bytes):
        value = value.decode("utf-8", "replace")
    return value.strip().strip("\ufeff\u200b") if isinstance(value, str) else value


def _labels(codes: np.ndarray, labels: list[Any], sort: bool) -> pd.Series:
    """A categorical whose labels are trimmed; a blank label is missing."""
    labels = [_trim(label) for label in labels]
    levels = [label for label in dict.fromkeys(labels) if label != ""]
    if sort:
        levels.sort()
    position = {label: i for i, label in enumerate(levels)}
    recode = np.array([*(position.get(label, -1) for label in labels), -1])
    return pd.Series(pd.Categorical.from_codes(recode[codes], pd.Index(levels, dtype=object)))


def _from_objects(column: pd.Series, name: str, expected: Expected) -> pd.Series:
    """Decide what a column of Python objects holds. Each distinct value is read once."""
    try:
        codes, distinct = pd.factorize(column.to_numpy())
    except TypeError:
        raise CureDataError(
            f"Column {name!r} holds lists or the like; give one value a row."
        ) from None
    values = [_trim(value) for value in distinct]
    present = [v for v in values if not (isinstance(v, str) and v.casefold() in MISSING_TEXT)]
    if present and all(isinstance(v, datetime.timedelta | np.timedelta64) for v in present):
        return pd.to_timedelta(column, errors="coerce")
    if present and all(isinstance(v, datetime.date | np.datetime64) for v in present):
        return pd.to_datetime(column, errors="coerce")

    # read_csv takes "NA" as missing, but not " NA ", and padding must make no difference.
    text = [
        "" if v in _READ_AS_MISSING and v != raw else str(v)
        for v, raw in zip(values, distinct, strict=True)
    ]
    words = {str(v).casefold() for v in present}
    if expected == "text" and any(isinstance(v, str) for v in present):
        return _labels(codes, text, sort=True)
    if words and words <= {"true", "false"}:
        flags = pd.array([YES_NO.get(v.casefold()) for v in text], dtype="boolean")
        return pd.Series(flags.take(codes, allow_fill=True))
    if words and words <= YES_NO.keys() and expected != "number":
        return _labels(codes, [v if v.casefold() in YES_NO else "" for v in text], sort=True)

    missing = np.array([v.casefold() in MISSING_TEXT for v in text], dtype=bool)
    digits = [_digits(v) for v in values]
    numeric = np.array([_looks_numeric(v) for v in digits], dtype=bool) & ~missing
    other = ~numeric & ~missing
    if not other.any():
        parsed = _numbers([None if m else v for v, m in zip(digits, missing, strict=True)], name)
        return clean_column(parsed.take(codes, allow_fill=True), name)
    counts = np.bincount(codes[codes >= 0], minlength=len(values))
    mostly = numeric.sum() >= other.sum() or counts[numeric].sum() >= counts[other].sum()
    if expected == "number" or (expected == "any" and mostly):
        raise CureDataError(
            f"Column {name!r} should hold numbers but has the text "
            f"{listing(v for v, bad in zip(text, other, strict=True) if bad)} in "
            f"{counts[other].sum()} rows. Correct it, or make it missing with "
            f"pd.to_numeric(data[{name!r}], errors='coerce')."
            + (f" If the values are labels, write C({name})." if expected == "any" else "")
        )
    return _labels(codes, text, sort=True)


def _digits(value: Any) -> str:
    """The value as text, without a typographic minus or spaces between thousands."""
    if isinstance(value, bool | np.bool_ | numbers.Integral):
        return str(int(value))
    return re.sub(r"(?<=\d)[\s'’](?=\d{3}(\D|$))", "", str(value).replace("−", "-"))


def _looks_numeric(text: str) -> bool:
    return any(form.fullmatch(text) for form in (_PLAIN, _DECIMAL_COMMA, _THOUSANDS_COMMA))


def _numbers(texts: list[str | None], name: str) -> Any:
    """Read numbers, provided that the column allows just one meaning of its commas."""
    present = [t for t in texts if t is not None]
    if present and all(_WHOLE.fullmatch(t) for t in present):
        return pd.array([None if t is None else int(t) for t in texts], dtype="Int64")
    marked = [t for t in present if not _PLAIN.fullmatch(t)]
    decimal = bool(marked) and all(_DECIMAL_COMMA.fullmatch(t) for t in present)
    thousands = all(_THOUSANDS_COMMA.fullmatch(t) for t in marked)
    # "1,234" beside "2.5" may be a slip of the finger; only "1,234.5" or "1,234,567" is proof.
    proven = any("." in t or t.count(",") > 1 for t in marked)
    if marked and (decimal == thousands or (thousands and not proven)):
        raise CureDataError(
            f"Column {name!r} has values such as {listing(marked, 3)}, where it is ambiguous "
            "whether the comma marks decimals or thousands. Read the file with "
            "pd.read_csv(..., decimal=',') or pd.read_csv(..., thousands=',')."
        )
    table = str.maketrans({".": "", ",": "."} if decimal else {",": ""})
    return pd.array([None if t is None else float(t.translate(table)) for t in texts], "Float64")


def expectation(column: pd.Series) -> Expected:
    """How to read new values of a column, so that they mean what its values did."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        words = {str(label).casefold() for label in column.cat.categories}
        return "factor" if words <= YES_NO.keys() else "text"
    return "number" if is_numeric(column) else "factor"


def is_numeric(column: pd.Series) -> bool:
    """Whether the column holds numbers, as opposed to booleans, labels or times."""
    return bool(types.is_numeric_dtype(column.dtype) and column.dtype.kind != "b")
