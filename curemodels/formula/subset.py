"""Pick the rows to fit.

``subset=`` takes booleans, index labels or a condition such as ``"age > 50"``. pandas evaluates a
condition first, and what it cannot read is tried as a term of a formula.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, brief, listing
from curemodels.formula.frames import labels
from curemodels.formula.frames.cleaning import as_series, clean_column, take
from curemodels.formula.frames.table import UserTable
from curemodels.formula.terms import pitfalls, syntax
from curemodels.formula.terms.expression import Expression

_NAME = re.compile(rf"{pitfalls.STRING}|`([^`]*)`|(?<![\w.@])([^\W\d][\w.]*)")


def select(subset: Any, table: UserTable, caller: Mapping[str, Any]) -> np.ndarray:
    """The mask of the rows that ``subset`` picks. A condition means what it does in ``query``."""
    if not isinstance(subset, str):
        return table.select(subset)
    text = " ".join(subset.splitlines())
    pitfalls.check_signs(syntax.quote_backticks(text))
    found = [m[1] or m[2] for m in _NAME.finditer(text) if m[1] or m[2]]
    names = {n for name in found for n in (name, name.split(".")[0]) if n in table}
    quoted = [literal[1:-1] for literal in re.findall(pitfalls.STRING, text)]
    frame = pd.DataFrame({name: _column(table, name, quoted) for name in names})
    frame = frame.set_axis(table.index) if names else pd.DataFrame(index=table.index)
    # The formula's habit of naming constants without an @ holds here too.
    outside = {n.split(".")[0] for n in found} - names - {"index", *table.index.names}
    constants = {name: caller[name] for name in outside if name in caller}
    scope = {"local_dict": {"np": np, "pd": pd, **caller}, "global_dict": {}}
    try:
        value = frame.eval(text, engine="python", resolvers=[constants], **scope)
    except Exception as error:
        value = _as_term(text, table, caller, error)
    if pd.api.types.infer_dtype(np.ravel(value)) != "boolean" or np.shape(value) != (len(table),):
        raise CureDataError(f"subset={brief(subset)!r} must be true or false for each row.")
    return table.select(as_series(value, "subset").array)


def _column(table: UserTable, name: str, quoted: list[str]) -> pd.Series:
    """A column as it is, but for text, which is trimmed or read as the numbers that it holds."""
    column = as_series(table[name], name)
    if column.dtype.kind != "O" or (labels.has_labels(column) and column.cat.ordered):
        return column
    spelling = {labels.key(text): text for text in quoted}
    codes, distinct = pd.factorize(column.to_numpy(object))
    values = [spelling.get(labels.key(labels.trim(v)), labels.trim(v)) for v in distinct]
    if not set(quoted) & set(values):
        clean = clean_column(column, name, "factor")
        if not labels.has_labels(clean):
            return take(clean, None)
    if all(a is b or a == b for a, b in zip(values, distinct, strict=True)):
        return column
    return pd.Series(np.array([*values, None], dtype=object)[codes])


def _as_term(text: str, table: UserTable, caller: Mapping[str, Any], error: Exception) -> Any:
    """A condition that pandas cannot read may still be one that a formula can."""
    if "@" in re.sub(pitfalls.STRING, "", text):
        raise CureDataError(f"Cannot evaluate subset={brief(text)!r}: {listing([str(error)])}.")
    condition = Expression.parse(syntax.quote_backticks(text), table, caller)
    columns = {}
    for name in condition.columns:
        column = clean_column(table[name], name, "text" if name in condition.as_text else "any")
        columns[name] = take(column, None)
    return condition.evaluate(columns, learns=True)
