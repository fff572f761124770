"""Split ``Surv(...) ~ latency | incidence`` into its parts."""

import ast
import io
import json
import re
import sys
import tokenize
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import patsy

from curemodels._errors import CureDataError

_EXAMPLE = "Surv(time, status) ~ latency terms | incidence terms"
_STRING_OR_BACKTICKS = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")


@dataclass(frozen=True)
class Side:
    """One side of the bar. A term is the tuple of the expressions that it multiplies."""

    terms: tuple[tuple[str, ...], ...] = ()
    intercept: bool = True

    def __add__(self, other: "Side") -> "Side":
        unique = {frozenset(term): term for term in (*self.terms, *other.terms)}
        return Side(tuple(unique.values()))


@dataclass(frozen=True)
class Formula:
    """A parsed formula. ``incidence`` is None when there is no bar."""

    response: list[str]
    response_type: str
    latency: Side
    incidence: Side | None


# Without a bar, terms serve "both" parts or the "incidence" alone. A "single" model has one part.
Layout = Literal["both", "incidence", "single"]


def arrange(latency: Side, incidence: Side | None, layout: Layout) -> tuple[Side, Side]:
    """The terms of the latency part and of the incidence part."""
    if layout == "single":
        return latency + (incidence or Side()), Side(intercept=False)
    if incidence is None:
        latency, incidence = latency if layout == "both" else Side(), latency
    if not incidence.terms and not incidence.intercept:
        raise CureDataError("The incidence part is empty. Write 1 for a constant chance of cure.")
    return latency, incidence


def quote_backticks(text: str) -> str:
    """Rewrite names in backticks as ``Q("...")``."""
    return _STRING_OR_BACKTICKS.sub(
        lambda m: m[1] or f"Q({json.dumps(m[2], ensure_ascii=False)})", text.replace("\n", " ")
    ).strip()


def parse(text: str) -> Formula:
    """Parse a formula."""
    if not isinstance(text, str):
        raise CureDataError(f"The formula must be text, such as {_EXAMPLE!r}.")
    halves = _split(quote_backticks(text), "~")
    if len(halves) != 2:
        raise CureDataError(f"The formula {text!r} needs exactly one ~, as in {_EXAMPLE!r}.")
    sides = _split(halves[1], "|")
    if len(sides) > 2:
        raise CureDataError(
            f"The formula has {len(sides) - 1} bars, but two bars are too many: write "
            f"{_EXAMPLE!r}. For a logical or, write I(a | b)."
        )
    incidence = _side(sides[1]) if len(sides) == 2 else None
    return Formula(*_response(halves[0]), _side(sides[0]), incidence)


def caller_namespace(eval_env: Any) -> Mapping[str, Any]:
    """The names visible ``eval_env`` frames above the code that called the package."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "curemodels":
        frame = frame.f_back
    for _ in range(eval_env):
        frame = frame.f_back or frame
    return {} if eval_env < 0 else ChainMap(dict(frame.f_locals), frame.f_globals)


def linear_constraints(hypothesis: Any, names: list[str]) -> tuple[Any, Any]:
    """The matrix R and vector q of a hypothesis R params = q, given as text or arrays."""
    try:
        parsed = patsy.DesignInfo(names).linear_constraint(hypothesis)
    except patsy.PatsyError as error:
        raise ValueError(
            f"Cannot read the hypothesis: {error}\nThe parameters are {names}."
        ) from None
    return parsed.coefs, parsed.constants.ravel()


def _split(text: str, mark: str) -> list[str]:
    """Split at each ``mark`` that is outside brackets and strings."""
    text = text.strip()
    cuts, depth = [-1], 0
    try:
        for token in tokenize.generate_tokens(io.StringIO(text).readline):
            if token.type == tokenize.OP:
                depth += (token.string in "([{") - (token.string in ")]}")
                if token.string == mark and depth == 0:
                    cuts.append(token.start[1])
    except (tokenize.TokenError, SyntaxError):
        depth = 1
    if depth:
        raise CureDataError(
            f"Cannot read {text!r}: a bracket or quote is not closed, or a column name with "
            "unusual characters needs backticks."
        )
    return [text[a + 1 : b] for a, b in zip(cuts, [*cuts[1:], len(text)], strict=True)]


def _side(text: str) -> Side:
    if not text.strip():
        raise CureDataError("A part of the formula is blank. Write 1 for a part without terms.")
    try:
        terms = patsy.ModelDesc.from_formula(text).rhs_termlist
    except patsy.PatsyError as error:
        raise CureDataError(f"Cannot read the terms {text.strip()!r}: {error.message}.") from None
    codes = [tuple(factor.code for factor in term.factors) for term in terms]
    return Side(tuple(term for term in codes if term), () in codes)


def _response(text: str) -> tuple[list[str], str]:
    try:
        call = ast.parse(text.strip(), mode="eval").body
    except SyntaxError:
        call = None
    if not (isinstance(call, ast.Call) and ast.unparse(call.func).split(".")[-1] == "Surv"):
        raise CureDataError(
            f"The left side must be Surv(time, event), not {text.strip()!r}. Put a column name "
            "that has spaces in backticks."
        )
    keywords = {keyword.arg: keyword.value for keyword in call.keywords}
    kind = keywords.pop("type", ast.Constant("right"))
    arguments = [*call.args, *(keywords.pop(k) for k in ("time", "event") if k in keywords)]
    if keywords or not isinstance(kind, ast.Constant):
        raise CureDataError(
            f"Cannot read {text.strip()}: Surv takes time=, event= and a quoted type=, no more."
        )
    return [ast.unparse(argument) for argument in arguments], str(kind.value)
