"""A statsmodels ``Summary`` whose labels stay text in every format."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Callable
from itertools import compress, zip_longest
from typing import Any, NamedTuple

import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

_LATEX = {
    **{c: "\\" + c for c in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_NUMBER = re.compile(r"-?(inf|[\d.]+(e[+-]?\d+)?)")


class Section(NamedTuple):
    """A table of text. The first cell of a row is its label."""

    title: str
    caption: str
    header: list[str]
    rows: list[list[str]]
    is_even: bool = False  # columns of equal width in HTML, which line up with other sections'


def number(value: float) -> str:
    """A figure with at least three significant digits."""
    if value == 0 or 0.01 <= abs(value) < 1e4:
        return f"{value:.4f}"
    return f"{value:.6f}" if 1e-4 <= abs(value) < 0.01 else f"{value:.3e}"


def pvalue_text(pvalue: float) -> str:
    """A p-value to three decimals."""
    return "<0.001" if pvalue < 0.001 else f"{pvalue:.3f}"


def limit_headers(alpha: float) -> list[str]:
    """The heads of the columns of lower and upper limits, as statsmodels writes them."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def escape_latex(text: str) -> str:
    """Text in which LaTeX reads no command."""
    return "".join(_LATEX.get(character, character) for character in text)


def escape_csv(text: str) -> str:
    """Text that stays text: a spreadsheet would run a cell that starts like a formula."""
    risky = text.lstrip()[:1] in ("=", "+", "-", "@") and not _NUMBER.fullmatch(text)
    return "'" + text if risky else text


class TextTable(SimpleTable):
    """One table of a summary. statsmodels would pass markup in its cells through."""

    def __init__(self, rows: list[list[str]], header: list[str] | None, title: str) -> None:
        super().__init__(rows, header, title=title)
        self._parts = rows, header, title

    def _escaped(self, escape: Callable[[str], str]) -> SimpleTable:
        rows, header, title = self._parts
        cells = [list(map(escape, row)) for row in rows]
        return SimpleTable(cells, header and list(map(escape, header)), title=escape(title))

    def as_html(self, **options: Any) -> str:
        """The table as HTML."""
        return str(self._escaped(html.escape).as_html(**options))

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        """The table as LaTeX; it needs the booktabs package."""
        return str(self._escaped(escape_latex).as_latex_tabular(center, **options, replacements={}))

    def as_csv(self, **options: Any) -> str:
        """The table as comma-separated text."""
        rows, header, title = self._parts
        return _as_csv([[title], *([header] if header else []), *rows], options.get("colsep", ","))


def _as_csv(rows: list[list[str]], separator: str = ",") -> str:
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator="\n")
    writer.writerows([map(escape_csv, row) for row in rows])
    return text.getvalue()


class CureSummary(Summary):
    """The facts of a fit, one table for each part, and notes."""

    def __init__(
        self, title: str, facts: list[tuple[str, str]], sections: list[Section], notes: list[str]
    ) -> None:
        super().__init__()
        self._title, self._facts, self._sections = title, facts, sections
        self.tables = [TextTable([list(fact) for fact in facts], None, title)]
        self.tables += [TextTable(b.rows, b.header, b.title) for b in sections]
        self.extra_txt = "\n".join(notes) or None

    @property
    def _closing(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    def as_text(self) -> str:
        """The summary as plain text."""
        cells = [row for section in self._sections for row in (section.header, *section.rows)]
        widths = [max(map(len, column)) for column in zip_longest(*cells, fillvalue="")]
        widths = [w if i == 0 else max(w + 2, 9) for i, w in enumerate(widths)] or [0]
        width = max(78, sum(widths))
        widths[0] += width - sum(widths)

        def line(row: list[str]) -> str:
            numbers = (cell.rjust(w) for cell, w in zip(row[1:], widths[1:], strict=False))
            return (row[0].ljust(widths[0]) + "".join(numbers)).rstrip()

        def wrapped(text: str) -> list[str]:
            return textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False)

        label = max(len(name) for name, _ in self._facts) + 3
        lines = [self._title.center(width).rstrip(), "=" * width]
        lines += [f"{name}:".ljust(label) + value for name, value in self._facts]
        for section in self._sections:
            lines += ["=" * width, section.title, *wrapped(section.caption), "-" * width]
            lines += map(line, [section.header, *section.rows])
        lines.append("=" * width)
        return "\n".join(lines + [part for note in self._closing for part in wrapped(note)])

    def as_html(self) -> str:
        """The summary as HTML."""

        def cell(tag: str, text: str, side: str) -> str:
            style = f"text-align:{side};padding:0.2em 0.7em"
            return f'<{tag} style="{style}">{html.escape(text)}</{tag}>'

        def table(title: str, caption: str, rows: list[str], is_even: bool = False) -> str:
            layout = "fixed" if is_even else "auto"
            detail = f"<br>{html.escape(caption)}" if caption else ""
            style = "caption-side:top;text-align:left;color:inherit;padding:0.6em 0.7em 0.2em"
            body = "\n".join(f"<tr>{row}</tr>" for row in rows)
            return (
                f'<table class="simpletable" style="width:100%;table-layout:{layout};margin:0">\n'
                f'<caption style="{style}"><b>{html.escape(title)}</b>{detail}</caption>\n'
                f"{body}\n</table>"
            )

        facts = [cell("th", k, "left") + cell("td", v, "left") for k, v in self._facts]
        parts = [table(self._title, "", facts)]
        for section in self._sections:
            rows = [
                cell("th", row[0], "left")
                + "".join(cell("td" if i else "th", c, "right") for c in row[1:])
                for i, row in enumerate([section.header, *section.rows])
            ]
            parts.append(table(section.title, section.caption, rows, section.is_even))
        for note in self._closing:
            parts.append(f'<p style="margin:0.5em 0.7em">{html.escape(note)}</p>')
        # The classes keep MathJax away from labels that hold dollar signs.
        start = '<div class="tex2jax_ignore mathjax_ignore" style="max-width:50em;overflow-x:auto">'
        return "\n".join([start, *parts, "</div>"])

    def as_latex(self) -> str:
        """The summary as LaTeX; it needs the booktabs package."""

        def table(title: str, caption: str, columns: str, parts: list[list[list[str]]]) -> str:
            body = "\n\\midrule\n".join(
                "\n".join(" & ".join(map(escape_latex, row)) + r" \\" for row in rows)
                for rows in parts
            )
            return (
                f"\\begin{{center}}\n\\textbf{{{escape_latex(title)}}}\\par\n{escape_latex(caption)}\\par\\smallskip\n"
                f"\\begin{{tabular}}{{{columns}}}\n\\toprule\n{body}\n\\bottomrule\n"
                "\\end{tabular}\n\\end{center}"
            )

        parts = [table(self._title, "", "ll", [[list(fact) for fact in self._facts]])]
        parts += [
            table(b.title, b.caption, "l" + "r" * (len(b.header) - 1), [[b.header], b.rows])
            for b in self._sections
        ]
        return "\n\n".join([*parts, *map(escape_latex, self._closing)])

    def as_csv(self) -> str:
        """The summary as comma-separated text."""
        rows = [[self._title], *map(list, self._facts)]
        for section in self._sections:
            rows += [[], [section.title, section.caption], section.header, *section.rows]
        return _as_csv(rows + [[note] for note in self._closing])

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_latex_(self) -> None:
        """Nothing, so that a notebook shows the HTML."""


def prediction_summary(
    name: str,
    table: pd.DataFrame,
    pvalues: pd.Series | None,
    interactions: pd.DataFrame,
    alpha: float,
) -> CureSummary:
    """A table of predictions, of which those that have ``pvalues`` are contrasts."""
    variable = ", ".join(str(level) for level in table.index.names if level is not None)
    header = [variable, "estimate", "std err", *limit_headers(alpha)]
    rows = [
        [", ".join(map(str, label)) if isinstance(label, tuple) else str(label), *map(number, row)]
        for label, row in zip(table.index, table.to_numpy(), strict=True)
    ]
    facts = [("Predicted", name)]
    if pvalues is None:
        return CureSummary("Predictions", facts, [Section("By row", "", header, rows)], [])
    is_contrast = table.index.isin(pvalues.index)
    averages, contrasts = (list(compress(rows, kept)) for kept in (~is_contrast, is_contrast))
    tested = [[*row, pvalue_text(p)] for row, p in zip(contrasts, pvalues, strict=True)]
    sections = [
        Section("Averages", "If everyone had each level." if tested else "", header, averages)
    ]
    if tested:
        sections.append(Section("Contrasts", "", [*header, "P>|z|"], tested))
    if len(interactions):
        times = interactions.columns
        heads = [f"P at {time}" for time in times] if times.name else ["P"]
        lines = [[str(by), *map(pvalue_text, row)] for by, row in interactions.iterrows()]
        meaning = "Tests that the contrasts are equal in all subgroups."
        sections.append(Section("Interaction", meaning, ["by", *heads], lines))
    return CureSummary("Average predictions", facts, sections, [])
