"""Random intercepts, written ``(1|centre)``.

Such a term has an indicator column for each level, and the identity as its penalty. A row of an
unseen level is zero in all of them.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from curemodels._errors import CureDataError, brief, listing
from curemodels.formula.frames import labels
from curemodels.formula.frames.table import UserTable
from curemodels.formula.terms.algebra import Side
from curemodels.formula.terms.design import Design, Factor, Term
from curemodels.formula.terms.expression import Columns, Expression
from curemodels.formula.terms.functions import MAX_LEVELS
from curemodels.formula.terms.sizes import check_size

_WRITTEN = re.compile(r"1\s*\|\s*(.+)")
_PREFIX = "(1|"
_NESTED = (
    "For nested groups, make a column ab with a label for each pair of a and b, and write "
    "(1|a) + (1|ab)."
)


def is_random(code: str) -> bool:
    """Whether this is the name that `named` gives."""
    return code.startswith(_PREFIX)


def named(side: Side, text: str) -> Side:
    """The side, with the brackets that patsy took from the random intercepts in its ``text``."""
    terms, text = [], "".join(text.split())
    for term in side.terms:
        found = [match[1] for code in term if (match := _WRITTEN.fullmatch(code))]
        for group in found:
            # patsy would read (x + 1|g) and (1|g + x) as sums of two terms.
            tight = re.escape("".join(group.split()))
            if len(term) > 1 or re.search(rf"[^(]1\|{tight}(?![\w.])|1\|{tight}[^)\w.]", text):
                raise CureDataError(
                    f"(1|{brief(group)}) must stand alone in its brackets, and cannot interact: "
                    f"there are no random slopes, and the groups must be one column. {_NESTED}"
                )
        terms.append((f"{_PREFIX}{found[0]})",) if found else term)
    return Side(tuple(terms), side.intercept, side.removed)


def grouping(code: str, table: UserTable, caller: Mapping[str, Any]) -> Expression:
    """The column whose values are the levels."""
    expression = Expression.parse(code[len(_PREFIX) : -1], table, caller)
    if not expression.is_column:
        raise CureDataError(f"In {brief(code)}, the groups must be one column. {_NESTED}")
    expression.by_row, expression.as_factor = True, set(expression.columns)
    return expression


def learn(code: str, expression: Expression, columns: Columns) -> Factor:
    """The factor, with the levels of the rows used."""
    factor, name = Factor(code, expression), expression.columns[0]
    groups, rows = factor.distinct(columns), len(columns[name])
    if len(groups) < 2:
        raise CureDataError(
            f"{brief(code)} has one group: {name!r} is {listing(groups)} in every row used, so "
            "there is no variation between groups to estimate. Remove it from the formula."
        )
    if len(groups) > MAX_LEVELS or len(groups) == rows or labels.look_like_ids(len(groups), rows):
        raise CureDataError(
            f"{brief(code)} has {len(groups):,} levels in {rows:,} rows; the limit is "
            f"{MAX_LEVELS:,} levels, and half the rows. Merge levels; or drop the term, and use "
            f"fit(cov_type='cluster', cov_kwds={{'groups': {name!r}}})."
        )
    return Factor(code, expression, width=len(groups), groups=groups)


def with_random_terms(
    side: Side, factors: Mapping[str, Factor], contrasts: Mapping[str, Any], rows: int
) -> Design:
    """The design of a side, with its random intercepts last."""
    check_size(side, factors, rows)
    fixed = tuple(term for term in side.terms if not is_random(term[0]))
    design = Design.learn(Side(fixed, side.intercept), factors, contrasts, rows)
    alone = [factors[term[0]] for term in fixed if len(term) == 1]
    for code in (term[0] for term in side.terms if is_random(term[0])):
        factor = design.factors[code] = factors[code]
        for other in alone:
            is_same = other.expression.columns == factor.expression.columns
            if is_same and len(other.levels or []) == factor.width:
                raise CureDataError(
                    f"{brief(other.name)} already gives each level of {brief(code)} a coefficient, "
                    "which leaves the random effect nothing. Remove one of the two."
                )
        names = [f"{code}[{level}]" for level in factor.groups or []]
        design.terms.append(Term(code, names, [[(code, None)]], np.eye(factor.width)))
    return design
