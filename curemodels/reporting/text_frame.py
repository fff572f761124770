"""A DataFrame whose labels and cells stay text in every format that pandas writes.

pandas itself writes ``=1+1`` to Excel as a formula, and escapes nothing in LaTeX or in a Styler.
"""

import functools
import html
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from curemodels.reporting.tables import escape_csv, escape_latex

# Signs that are usual in a table, and that pdflatex may not know.
_SIGNS = str.maketrans({"−": "$-$", "×": r"$\times$", "≤": r"$\leq$", "≥": r"$\geq$"})
# These classes keep a notebook's MathJax away from labels that hold dollar signs.
_NO_MATHS = '<div class="tex2jax_ignore mathjax_ignore">{}</div>'
# A heading that is centred beside its rows does not show where they begin.
_LABELS_AT_TOP = {"selector": "th", "props": [("text-align", "left"), ("vertical-align", "top")]}


def _as_latex(text: str) -> str:
    return escape_latex(text).translate(_SIGNS)


def _escaped(frame: pd.DataFrame, escape: Callable[[str], str], columns: Any) -> pd.DataFrame:
    """A plain copy of these columns, or of all, with every text escaped."""

    def each(value: Any) -> Any:
        return escape(value) if isinstance(value, str) else value

    plain = pd.DataFrame(frame if columns is None else frame[list(columns)])
    return plain.map(each).rename(index=each, columns=each)


def _with_heading_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """Each part's heading above its rows. Beside them, it makes the table wider than a page."""
    labels, rows, last = [], [], None
    for (part, label), row in zip(frame.index, frame.to_numpy(), strict=True):
        if part != last:
            labels.append(rf"\rlap{{\textbf{{{part}}}}}")
            rows.append([""] * len(row))
        labels.append(rf"\quad {label}")
        rows.append(list(row))
        last = part
    return pd.DataFrame(rows, labels, frame.columns)


@contextmanager
def _text_sheet(
    frame: pd.DataFrame, target: Any, name: str, options: dict[str, Any]
) -> Iterator[pd.ExcelWriter]:
    """A writer on whose sheet the frame's texts are no formulas. Any others are left alone."""
    if not isinstance(target, pd.ExcelWriter):
        own = {
            key: options.pop(key, None) for key in ("engine", "storage_options", "engine_kwargs")
        }
        with pd.ExcelWriter(target, **own) as book, _text_sheet(frame, book, name, options):
            yield book
        return
    parts = (frame.index.to_frame(), frame.columns.to_frame(), frame)
    texts = {v for part in parts for v in part.to_numpy().ravel() if isinstance(v, str) and v}

    def write(sheet: Any, row: int, column: int, text: str, *style: Any) -> Any:
        return sheet.write_string(row, column, text, *style) if text in texts else None

    if target.engine == "xlsxwriter":
        (target.sheets.get(name) or target.book.add_worksheet(name)).add_write_handler(str, write)
    yield target
    if target.engine == "openpyxl":
        for sheet in target.book:  # all, since if_sheet_exists="new" picks another name
            for cell in (cell for row in sheet.iter_rows() for cell in row):
                if cell.data_type in ("f", "e") and cell.value in texts:
                    cell.data_type = "s"


@functools.cache
def _styler_class() -> Any:
    """Made on first use, since a Styler cannot be imported without jinja2."""
    from pandas.io.formats.style import Styler

    class TextStyler(Styler):
        def __init__(self, data: pd.DataFrame, **options: Any) -> None:
            super().__init__(data, **options)
            self._escape: Callable[[str], str] = html.escape

            def shown(value: Any) -> str:
                return self._escape(str(value))

            self.format(shown).format_index(shown, axis=0).format_index(shown, axis=1)

        def _written(self, write: Any, escape: Callable[[str], str], *args: Any, **kw: Any) -> Any:
            self._escape = escape
            try:
                return write(*args, **kw)
            finally:
                self._escape = html.escape

        def to_latex(self, *args: Any, **options: Any) -> Any:
            return self._written(super().to_latex, _as_latex, *args, **options)

        def to_html(self, *args: Any, **options: Any) -> Any:
            # Only here, since to_latex would read the style as a command.
            own: Any = self.table_styles
            self.table_styles: Any = [_LABELS_AT_TOP, *(own or [])]
            try:
                return super().to_html(*args, **options)
            finally:
                self.table_styles = own

        def to_string(self, *args: Any, **options: Any) -> Any:
            return self._written(super().to_string, str, *args, **options)

        def to_excel(self, excel_writer: Any, sheet_name: str = "Sheet1", **options: Any) -> None:
            with _text_sheet(self.data, excel_writer, sheet_name, options) as writer:
                super().to_excel(writer, sheet_name=sheet_name, **options)

        def _repr_html_(self) -> str | None:
            text = super()._repr_html_()
            return text and _NO_MATHS.format(text)

    return TextStyler


class TextFrame(pd.DataFrame):
    """A table of text. Its selections and copies are of this class too."""

    @property
    def _constructor(self) -> type["TextFrame"]:
        return TextFrame

    @property
    def style(self) -> Any:
        """A Styler that escapes the text for the format that it writes."""
        return _styler_class()(self)

    def to_excel(self, excel_writer: Any, sheet_name: str = "Sheet1", **options: Any) -> None:
        """As in pandas, but no text becomes a formula."""
        with _text_sheet(self, excel_writer, sheet_name, options) as writer:
            super().to_excel(writer, sheet_name=sheet_name, **options)

    def to_latex(self, buf: Any = None, *, escape: bool | None = True, **options: Any) -> Any:
        """As in pandas, but escaped unless ``escape=False``, and with headings above their rows."""
        frame = _escaped(self, str if escape is False else _as_latex, options.pop("columns", None))
        if frame.index.nlevels == 2:
            frame = _with_heading_rows(frame)
        return frame.to_latex(buf, escape=False, **{"multicolumn_format": "l", **options})

    def to_csv(self, path_or_buf: Any = None, **options: Any) -> Any:
        """As in pandas, but with an apostrophe before a text that starts like a formula."""
        return _escaped(self, escape_csv, options.pop("columns", None)).to_csv(
            path_or_buf, **options
        )

    def _repr_html_(self) -> str | None:
        with pd.option_context("display.max_rows", 500, "display.max_colwidth", None):
            text = super()._repr_html_()
        return text and _NO_MATHS.format(text)
