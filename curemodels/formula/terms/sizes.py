"""How large a design may be, and which of its terms are kept as codes."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from curemodels._errors import CureDataError, brief
from curemodels.estimation.core.split import MAX_CELLS
from curemodels.formula.terms.algebra import Side
from curemodels.formula.terms.functions import MAX_COLUMNS, MAX_LEVELS

MANY_LEVELS = 50  # a term with fewer columns is quicker dense


def _refuse(widths: Mapping[str, int], rows: int) -> None:
    raise CureDataError(
        f"The design would have about {sum(widths.values()):,} columns and {rows:,} rows, most of "
        f"them from {brief(max(widths, key=widths.__getitem__))}. The limit is {MAX_COLUMNS:,} "
        f"columns and {MAX_CELLS:,} cells in each part. Beyond that, a model with a likelihood "
        f"takes {MAX_LEVELS:,} levels with the default contrasts. Merge levels or drop the term."
    )


def check_size(side: Side, factors: Mapping[str, Any], rows: int) -> None:
    """Refuse, before any is coded, terms that are too large for every model."""
    widths = {
        ":".join(term): math.prod(len(factors[c].levels or []) or factors[c].width for c in term)
        for term in side.terms
    }
    total, widest = sum(widths.values()), max(widths.values(), default=0)
    if total > MAX_LEVELS + MAX_COLUMNS or widest > MAX_LEVELS:
        _refuse(widths, rows)


def _has_one_entry(design: Any, term: Any) -> bool:
    """Whether each piece of the term is zero in all of a subject's columns but one."""
    for name, contrast in (each for piece in term.pieces for each in piece):
        if contrast is None:
            if design.factors[name].width > 1 and not design.factors[name].groups:
                return False
        elif contrast.min() < 0 or (contrast != 0).sum(axis=1).max() > 1:
            return False
    return True


def with_codes(design: Any, rows: int, is_allowed: bool) -> Any:
    """The design with its wide factors as codes, if allowed. The rest must not be too large."""
    # The copies of a term in tvc() are rewritten for each period, which takes dense columns.
    is_allowed &= not any(term.cuts or term.spline for term in design.terms)
    terms = [
        replace(term, is_coded=True)
        if is_allowed and len(term.columns) >= MANY_LEVELS and _has_one_entry(design, term)
        else term
        for term in design.terms
    ]
    widths = {t.name: len(t.columns) for t in terms if not t.is_coded and t.name != "Intercept"}
    if (columns := sum(widths.values())) > MAX_COLUMNS or columns * rows > MAX_CELLS:
        _refuse(widths, rows)
    return replace(design, terms=terms)
