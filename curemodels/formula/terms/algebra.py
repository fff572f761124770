"""Expand ``+ - * / : **`` into terms as patsy does, counting them as they come.

``expand("a * b - 1", dot=[])`` gives ``Side(terms=(("a",), ("b",), ("a", "b")), intercept=False)``.
patsy parses the text, but the expansion is done here, so that ``(a + b + ...)**9`` is refused
before it fills the memory and a dot can stand for all other columns. No data is read.
"""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import patsy
from patsy.parse_formula import parse_formula
from patsy.tokens import normalize_token_spacing

from curemodels._errors import CureDataError, brief
from curemodels.formula.terms import pitfalls
from curemodels.formula.terms.functions import MAX_COLUMNS

Product = tuple[str, ...]  # the expressions that a term multiplies


@dataclass(frozen=True)
class Side:
    """One side of the bar. ``removed`` has what was subtracted from a dot."""

    terms: tuple[Product, ...] = ()
    intercept: bool = True
    removed: tuple[str, ...] = ()

    def __add__(self, other: "Side") -> "Side":
        unique = {frozenset(term): term for term in (*self.terms, *other.terms)}
        return Side(tuple(unique.values()))


class _Sum:
    """Distinct terms in order. ``intercept`` is None unless a 0 or a 1 was written."""

    def __init__(self, terms: Iterable[Product] = (), intercept: bool | None = None) -> None:
        self.terms: dict[frozenset[str], Product] = {}
        self.intercept = intercept
        self.extend(terms)

    def extend(self, terms: Iterable[Product]) -> "_Sum":
        for term in terms:
            self.terms.setdefault(frozenset(term), term)
            if len(self.terms) > MAX_COLUMNS:
                raise ValueError(
                    f"they make over {MAX_COLUMNS:,} terms, and the limit is {MAX_COLUMNS:,} "
                    "columns in each part. Write the terms and products that matter, with + and :"
                )
        return self

    def __iter__(self) -> Any:
        return iter(list(self.terms.values()))

    def times(self, other: "_Sum") -> "_Sum":
        if self.intercept or other.intercept:
            raise ValueError("the intercept cannot interact with anything else")
        return _Sum(tuple(dict.fromkeys(a + b)) for a in self for b in other)


class _Expansion:
    """A walk over patsy's parse tree that gives each node's terms."""

    def __init__(self, dot: Sequence[str]) -> None:
        self.dot, self.has_dot = dot, False
        self.removed: list[str] = []

    def of(self, node: Any) -> _Sum:
        # A long sum leans to the left, so that edge is walked in a loop.
        pending = []
        while len(node.args) == 2:
            pending.append(node)
            node = node.args[0]
        found = self._single(node)
        for parent in reversed(pending):
            found = self._combine(found, parent.type, parent.args[1])
        return found

    def _single(self, node: Any) -> _Sum:
        if node.type in ("ZERO", "ONE"):
            return _Sum(intercept=node.type == "ONE")
        if node.type == "PYTHON_EXPR":
            code = normalize_token_spacing(node.token.extra)
            self.has_dot |= code == "."
            return _Sum((name,) for name in (self.dot if code == "." else [code]))
        if node.type == "+":
            return self.of(node.args[0])
        if node.type == "-" and node.args[0].type in ("ZERO", "ONE"):
            return _Sum(intercept=node.args[0].type == "ZERO")
        raise ValueError("a number or a sign stands alone; put arithmetic inside I()")

    def _combine(self, left: _Sum, sign: str, node: Any) -> _Sum:
        if sign == "**":
            return self._power(left, node)
        right = self.of(node)
        if sign in ("+", "-") and (right.intercept or node.type == "ZERO"):
            left.intercept = right.intercept if sign == "+" else not right.intercept
        if sign == "+":
            return left.extend(right)
        if sign == "-":
            for its_key, term in right.terms.items():
                if left.terms.pop(its_key, None) is None:
                    self.removed += term
            return left
        if sign == ":":
            return left.times(right)
        if sign == "*":
            return _Sum([*left, *right, *left.times(right)])
        if sign == "/":
            whole = _Sum([tuple(code for term in left for code in term)], left.intercept)
            return _Sum([*left, *whole.times(right)])
        raise ValueError(f"{sign} may stand only once, between the outcome and the terms")

    def _power(self, base: _Sum, node: Any) -> _Sum:
        if node.type not in ("ONE", "NUMBER") or not node.token.extra.isdigit():
            raise ValueError("** takes a positive whole number; for a square, write I(x**2)")
        total, latest = _Sum(base), base
        for _ in range(1, min(len(base.terms), int(node.token.extra))):
            latest = base.times(latest)
            total.extend(latest)
        return total


def expand(text: str, dot: Sequence[str]) -> Side:
    """The terms of one side. ``dot`` has the expressions that a dot stands for."""
    return _expand(text, tuple(dot))


@functools.lru_cache(maxsize=64)
def _expand(text: str, dot: tuple[str, ...]) -> Side:
    if not text.strip():
        raise CureDataError("A part of the formula is blank. Write 1 for a part without terms.")
    expansion = _Expansion(dot)
    try:
        found = expansion.of(parse_formula(text).args[-1])
    except (patsy.PatsyError, ValueError, RecursionError) as error:
        pitfalls.check_signs(text, carets=True)
        cause = brief(str(getattr(error, "message", error)), 160)
        raise CureDataError(f"Cannot read the terms {brief(text)!r}: {cause}.") from None
    removed = tuple(expansion.removed) if expansion.has_dot else ()
    return Side(tuple(found), found.intercept is not False, removed)
