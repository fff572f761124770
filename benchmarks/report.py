"""Tables for the manual's evidence pages."""

import textwrap
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def _paragraph(text):
    return textwrap.fill(" ".join(text.split()), 100, break_on_hyphens=False)


def table(title, method, header, rows, note=""):
    """A titled table in reStructuredText, between how it was measured and what it shows."""
    lines = [title, "~" * len(title), "", _paragraph(method), ""]
    lines += [".. csv-table::", "   :header-rows: 1", ""]
    lines += ["   " + ", ".join(f'"{cell}"' for cell in row) for row in (header, *rows)]
    if note:
        lines += ["", _paragraph(note)]
    return "\n".join(lines) + "\n"


def run(sections, names):
    """Run the named sections, or all, and write each one's tables where the manual reads them."""
    if unknown := set(names) - set(sections):
        raise SystemExit(f"Unknown section {sorted(unknown)}; choose from {list(sections)}.")
    for name in names or sections:
        text = "\n".join(sections[name]())
        (ROOT / "docs" / "evidence" / f"{name}.rst").write_text(text, encoding="utf-8")
        print(text, flush=True)
