"""One column as people have it in; a plain NumPy-backed or categorical Series out.

The result is called a *clean column*. It is indexed by position, and a *gap* in it is a missing
value. By default, `clean_column` reads:

    ["1,5", "2,25", "."]    as 1.5, 2.25 and a gap
    [" a", "b", "a"]        as a categorical with the levels a and b
    ["1", "2", "two"]       as an error, which names the text among the numbers
"""

import datetime
import numbers
import re
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api import types

from curemodels._errors import CureDataError, listing
from curemodels.formula.frames import labels, numerals
from curemodels.formula.frames.numerals import Marks

# "number": text that is not a number is an error. "any": mostly numbers means numbers.
# "factor": numbers if all are, labels otherwise. "code": numbers only if their spelling survives.
# "text": labels, whatever they look like.
Expected = Literal["number", "any", "factor", "code", "text"]

MISSING_TEXT = {"", "na", "n/a", ".", "nan", "#n/a", "<na>", "null"}
_READ_AS_MISSING = {"NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null"}
YES_NO = {"yes": True, "no": False, "true": True, "false": False}

_DATE = re.compile(r"(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})([ T].*)?")


def clean_column(
    values: Any, name: str, expected: Expected = "any", marks: Marks | None = None
) -> pd.Series:
    """Return the column by position, as floats, integers, booleans, times or a categorical.

    Integers and booleans that have missing values come back as nullable types, which `take` turns
    into plain ones. Without ``marks``, the column's own numerals say what its commas mean.
    """
    column = as_series(values, name)
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.char in "dl?" and dtype.itemsize in (1, 8):
        return column
    if isinstance(dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    elif isinstance(dtype, pd.CategoricalDtype):
        if expected != "number":
            found = labels.categorical(column.cat.codes.to_numpy(), dtype.categories, sort=False)
            return found.cat.as_ordered() if dtype.ordered else found
        column = column.astype(object)
    kind = column.dtype.kind
    if kind == "f":
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), copy=False)
    if kind in "iub":
        plain, nullable = ("bool", "boolean") if kind == "b" else ("int64", "Int64")
        return column.astype(nullable if column.hasnans else plain)
    if kind == "m":
        return column.astype("timedelta64[ns]") if isinstance(dtype, pd.ArrowDtype) else column
    if kind == "M":
        return pd.to_datetime(column.astype(object)) if isinstance(dtype, pd.ArrowDtype) else column
    return _from_objects(column.astype(object), name, expected, marks)


def as_series(values: Any, name: str) -> pd.Series:
    """Wrap one column, of any container type, in a Series that is indexed by position."""
    if isinstance(getattr(values, "dtype", None), pd.ArrowDtype):
        values = _from_dictionary(pd.array(values).__arrow_array__(), values)
    elif isinstance(values, pd.Series):
        pass
    elif hasattr(values, "to_pylist"):
        values = _from_dictionary(values, None)
    elif hasattr(values, "null_count"):
        values = _from_polars(values)
    elif np.ndim(values) != 1:
        raise CureDataError(f"{name!r} must be one column, with a value for each row.")
    column = values if isinstance(values, pd.Series) else pd.Series(values)
    index = column.index
    in_place = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
    return _with_true_zeros(column if in_place else column.reset_index(drop=True))


def _with_true_zeros(column: pd.Series) -> pd.Series:
    """Floats with 0 for SAS's zero. Python objects are mended as each distinct one is read."""
    if labels.has_labels(column):
        levels = column.cat.categories
        if levels.dtype.kind != "f" or not numerals.is_sas_zero(levels.to_numpy(float)).any():
            return column
        found = labels.categorical(column.cat.codes.to_numpy(), levels, sort=False)
        return found.cat.as_ordered() if column.cat.ordered else found
    if column.dtype.kind != "f":
        return column
    values = column.values if holds_plain_numbers(column) else column.astype(float).to_numpy()
    if values.itemsize < 8 or not (zeros := numerals.is_sas_zero(values)).any():
        return column
    dense = column.sparse.to_dense() if isinstance(column.dtype, pd.SparseDtype) else column
    return dense.mask(zeros, 0.0)


def _from_dictionary(array: Any, otherwise: Any) -> Any:
    """An Arrow column. An unordered dictionary lists its labels as they came, so it is sorted."""
    if not hasattr(array.type, "index_type"):
        return array.to_pandas() if otherwise is None else otherwise
    column = array.to_pandas()
    if array.type.ordered:
        return column
    return labels.categorical(column.cat.codes.to_numpy(), column.cat.categories, sort=True)


def _from_polars(values: Any) -> Any:
    kind = type(values.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(values.to_list(), values.dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":
        codes, distinct = pd.factorize(np.array(values.to_list(), object))
        return labels.categorical(codes, distinct, sort=True)
    return values.to_list() if values.null_count() else values.to_numpy()


def take(column: pd.Series, rows: np.ndarray | slice | None) -> pd.Series:
    """Copy some rows of a clean column, or view a slice, with a plain dtype if one holds them."""
    column = column.copy() if rows is None else column.iloc[rows].reset_index(drop=True)
    if isinstance(column.dtype, np.dtype):
        return column
    if column.dtype.name in ("Int64", "boolean") and not column.hasnans:
        return column.astype(column.dtype.numpy_dtype)
    return column.astype(float) if column.dtype.name == "Int64" else column


def holds_dates(column: pd.Series) -> bool:
    """Whether the column holds dates, parsed or still as text."""
    if labels.has_labels(column):
        found = column.cat.categories[:50]
        return len(found) > 0 and all(isinstance(v, str) and _DATE.fullmatch(v) for v in found)
    return bool(column.dtype.kind == "M")


def is_numeric(column: pd.Series) -> bool:
    """Whether the column holds numbers, as opposed to booleans, labels or times."""
    return bool(types.is_numeric_dtype(column.dtype) and column.dtype.kind != "b")


def holds_plain_numbers(column: pd.Series) -> bool:
    """Whether the column is a NumPy array of floats or integers, which needs no reading."""
    return isinstance(dtype := column.dtype, np.dtype) and dtype.kind in "fi"


def has_gaps(column: pd.Series) -> bool:
    """Whether any value is missing."""
    return bool(np.isnan(column.values).any() if holds_plain_numbers(column) else column.hasnans)


def is_missing_mark(value: Any) -> bool:
    """Whether the value is text that people write in place of a value."""
    return isinstance(value, str) and value.casefold() in MISSING_TEXT


def marks_of(column: pd.Series, name: str) -> Marks:
    """How a column that was read as numbers had them written."""
    if column.dtype.kind in "fiub":
        return Marks()
    values = map(labels.trim, pd.unique(column.to_numpy(object)))
    texts = [v for v in values if isinstance(v, str) and not is_missing_mark(v)]
    return numerals.find_marks(texts, name, warns=False)


def _from_objects(
    column: pd.Series, name: str, expected: Expected, marks: Marks | None
) -> pd.Series:
    """Decide what a column of Python objects holds. Each distinct value is read once."""
    try:
        codes, distinct = pd.factorize(column.to_numpy())
    except TypeError:
        raise CureDataError(
            f"Column {name!r} holds lists or the like; give one value a row."
        ) from None
    values = [labels.trim(value) for value in distinct]
    missing = np.array([is_missing_mark(value) for value in values], dtype=bool)
    present = [value for value, gap in zip(values, missing, strict=True) if not gap]
    if present and all(isinstance(v, datetime.timedelta | np.timedelta64) for v in present):
        return pd.to_timedelta(column, errors="coerce")
    if present and all(isinstance(v, datetime.date | np.datetime64) for v in present):
        return pd.to_datetime(column, errors="coerce")

    # read_csv takes "NA" as missing, but not " NA ", and padding must make no difference.
    text = [
        "" if v in _READ_AS_MISSING and v != raw else labels.as_text(v)
        for v, raw in zip(values, distinct, strict=True)
    ]
    written = [v for v in present if isinstance(v, str)]
    words = {str(v).casefold() for v in present}
    if expected == "text" and written:
        return labels.categorical(codes, text, sort=True)
    if words and words <= {"true", "false"}:
        flags = pd.array([YES_NO.get(v.casefold()) for v in text], dtype="boolean")
        return pd.Series(flags.take(codes, allow_fill=True))
    unmarked = ["" if gap else v for v, gap in zip(text, missing, strict=True)]
    if words and words <= YES_NO.keys() and expected != "number":
        return labels.categorical(codes, unmarked, sort=True)

    other = np.array([not _is_number(v) for v in values], dtype=bool) & ~missing
    if not other.any():
        if expected == "code" and not _keep_their_spelling(written):
            return labels.categorical(codes, unmarked, sort=True)
        marks = marks or numerals.find_marks(written, name)
        parsed = [None if is_missing_mark(v) else _number(v, marks, name) for v in values]
        whole = present and all(v is None or isinstance(v, int) for v in parsed)
        array = pd.array(parsed, dtype="Int64" if whole else "Float64")
        return clean_column(array.take(codes, allow_fill=True), name)
    counts, numeric = np.bincount(codes[codes >= 0], minlength=len(values)), ~other & ~missing
    mostly = numeric.sum() >= other.sum() or counts[numeric].sum() >= counts[other].sum()
    if expected == "number" or (expected == "any" and mostly):
        remedy = f"pd.to_numeric(data[{name!r}], errors='coerce')"
        if pd.to_numeric(pd.Series(distinct[numeric]), errors="coerce").hasnans:
            # That would also blank every number that has a comma or a space in it.
            remedy = f"data[{name!r}].mask(data[{name!r}].isin({distinct[other][:20].tolist()}))"
        as_factor = f" If the values are labels, write C({labels.typed(name)})."
        raise CureDataError(
            f"Column {name!r} should hold numbers but has the text "
            f"{listing(v for v, bad in zip(text, other, strict=True) if bad)} in "
            f"{counts[other].sum()} rows. Correct it, or make it missing with {remedy}."
            + (as_factor if expected == "any" else "")
        )
    return labels.categorical(codes, text, sort=True)


def _is_number(value: Any) -> bool:
    if isinstance(value, str):
        return numerals.is_numeral(value)
    return isinstance(value, numbers.Number | np.bool_) and not isinstance(value, complex)


def _number(value: Any, marks: Marks, name: str) -> float:
    if isinstance(value, str):
        return numerals.read_numeral(value, marks, name)
    whole = isinstance(value, numbers.Integral | np.bool_) and abs(int(value)) < 2**63
    return int(value) if whole else float(value)


def _keep_their_spelling(texts: list[str]) -> bool:
    """Whether codes are just numbers as Python writes them, as 1.1 is and 1.10 and 007 are not."""
    found = [numerals.plain_value(text) for text in texts]
    return len(set(found)) == len(found) and all(map(str.__eq__, texts, map(str, found)))
