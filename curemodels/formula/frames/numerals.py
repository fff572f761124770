"""Numbers written as text, with either mark for decimals and for thousands.

"1,234" may be a thousand or about one. `find_marks` looks for the one convention that suits a whole
column: beside "2,5" the comma marks decimals, and beside "1,234.5" thousands. If nothing decides,
the column is refused. `read_numeral` then reads each value by those `Marks`.
"""

import re
from typing import Any, NamedTuple

from curemodels._errors import CureDataError, listing, warn

_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.I)
_DECIMAL_COMMA = re.compile(r"[+-]?(\d*,\d+|\d+|[1-9]\d{0,2}(\.\d{3})+(,\d+)?)(e[+-]?\d+)?", re.I)
_THOUSANDS_COMMA = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_WHOLE = re.compile(r"[+-]?\d{1,18}")
_SPACED = re.compile(r"(?<=\d)[\s'’](?=\d{3}(\D|$))")

# pandas.read_sas makes 16**-65 of a transport file's 0. A CSV may keep only six of its digits.
_SAS_ZERO_LOW, _SAS_ZERO_HIGH = 5.39759e-79, 5.39762e-79


def is_sas_zero(values: Any) -> Any:
    """Whether a float, or each of an array, is what ``pandas.read_sas`` gives for 0."""
    size = abs(values)
    return (size > _SAS_ZERO_LOW) & (size < _SAS_ZERO_HIGH)


class Marks(NamedTuple):
    """What a column writes before decimals, and between thousands."""

    decimal: str = "."
    thousands: str = ""


def _meanings(text: str) -> dict[str, float]:
    """What the text can mean, by decimal mark."""
    text = _SPACED.sub("", text.replace("−", "-"))
    if _WHOLE.fullmatch(text):
        return dict.fromkeys(".,", int(text))
    found = {}
    if _PLAIN.fullmatch(text) or _THOUSANDS_COMMA.fullmatch(text):
        found["."] = float(text.replace(",", ""))
    if _DECIMAL_COMMA.fullmatch(text):
        found[","] = float(text.replace(".", "").replace(",", "."))
    found = {mark: 0.0 if is_sas_zero(value) else value for mark, value in found.items()}
    return {".": found["."], ",": found["."]} if found and not {".", ","} & set(text) else found


def is_numeral(text: str) -> bool:
    """Whether the text is a number under some convention."""
    return bool(_meanings(text))


def plain_value(text: str) -> float | None:
    """The number that the text is with a decimal point, if it is one."""
    return _meanings(text).get(".")


def find_marks(texts: list[str], name: str, warns: bool = True) -> Marks:
    """The one convention that all of a column's numerals allow."""
    allowed = set(".,").intersection(*map(_meanings, texts))
    commas, points = ([t for t in texts if mark in t] for mark in ",.")
    if allowed == {","}:
        return Marks(",", "." if points else "")
    # "1,234" beside "2.5" may be a slip of the finger; only "1,234.5" or "1,234,567" is proof.
    if commas and not (allowed == {"."} and any("." in t or t.count(",") > 1 for t in commas)):
        raise _ambiguous(commas, name)
    if points and len(allowed) == 2:
        if len(points) < len(texts) and all(len(t.lstrip("+-")) < 4 or "." in t for t in texts):
            raise _ambiguous(points, name)
        if warns and len(points) > 3:
            warn(
                f"Column {name!r} has text such as {listing(points, 3)}, whose points were read "
                "as decimal points. If they stand between thousands, read the file with "
                f"pd.read_csv(..., thousands='.'); if not, use pd.to_numeric(data[{name!r}])."
            )
    return Marks(".", "," if commas else "")


def read_numeral(text: str, marks: Marks, name: str) -> float:
    """One number. ``marks`` decides only if the text alone leaves a doubt, as 1,125 does."""
    found = _meanings(text)
    if len(set(found.values())) == 1:
        return next(iter(found.values()))
    if ("," if "," in text else ".") not in marks:
        raise _ambiguous([text], name)
    return found[marks.decimal]


def _ambiguous(texts: list[str], name: str) -> CureDataError:
    what, mark = ("comma", ",") if "," in texts[0] else ("point", ".")
    return CureDataError(
        f"Column {name!r} has values such as {listing(texts, 3)}, where it is ambiguous whether "
        f"the {what} marks decimals or thousands. Read the file with "
        f"pd.read_csv(..., decimal={mark!r}) or pd.read_csv(..., thousands={mark!r})."
    )
