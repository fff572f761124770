"""Split ``Surv(...) ~ latency | incidence`` into its parts.

``parse("Surv(time, status) ~ age | rx")`` has the response ``("time", "status")`` of type "right",
and the text of two sides, which `algebra` expands. No data is read. The other uses of patsy's
syntax are here too: the caller's variables, and hypotheses such as ``"a = b"``.
"""

import ast
import functools
import io
import json
import keyword
import re
import sys
import tokenize
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import patsy

from curemodels._errors import CureDataError, brief, listing
from curemodels.formula.terms import pitfalls
from curemodels.formula.terms.algebra import Side

_EXAMPLE = "Surv(time, status) ~ latency terms | incidence terms"
_STRING_OR_BACKTICKS = re.compile(rf"({pitfalls.STRING})|`([^`]*)`")


@dataclass(frozen=True)
class Formula:
    """A formula in parts. ``sides`` has the text before the bar, and that after it if any."""

    response: tuple[str, ...]
    response_type: str
    sides: tuple[str, ...]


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


def _quoted(name: str) -> str:
    return f"Q({json.dumps(name, ensure_ascii=False)})"


def code_of(name: str) -> str:
    """How a formula names a column."""
    plain = all(part.isidentifier() and not keyword.iskeyword(part) for part in name.split("."))
    return name if plain else _quoted(name)


def quote_backticks(text: str) -> str:
    """Rewrite names in backticks as ``Q("...")``."""
    line = text.replace("\n", " ")
    return _STRING_OR_BACKTICKS.sub(lambda m: m[1] or _quoted(m[2]), line).strip()


def parse(text: str) -> Formula:
    """Parse a formula."""
    if not isinstance(text, str):
        raise CureDataError(f"The formula must be text, such as {_EXAMPLE!r}.")
    return _parse(text)


@functools.lru_cache(maxsize=64)
def _parse(text: str) -> Formula:
    pitfalls.check_signs(quoted := quote_backticks(text))
    halves = _split(quoted, "~")
    if len(halves) != 2:
        raise CureDataError(f"The formula {brief(text)!r} needs exactly one ~, as in {_EXAMPLE!r}.")
    sides = _split(halves[1], "|")
    if len(sides) > 2:
        raise CureDataError(
            f"The formula has {len(sides) - 1} bars, but two bars are too many: write "
            f"{_EXAMPLE!r}. For a logical or, write I(a | b)."
        )
    return Formula(*_response(halves[0]), tuple(sides))


def terms_alone(text: Any, option: str) -> str:
    """The terms of ``shape=`` or ``zero=``, which may follow a tilde."""
    if not isinstance(text, str) or len(_split(quote_backticks(text).lstrip("~"), "|")) > 1:
        raise CureDataError(f"{option} takes terms as text, such as 'rx + age', not {text!r}.")
    pitfalls.check_signs(quoted := quote_backticks(text).lstrip("~"))
    return quoted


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
            f"Cannot read the hypothesis: {error}\nThe parameters are {listing(names, 30)}."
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
            f"Cannot read {brief(text)!r}: a bracket or quote is not closed, or a column name with "
            "unusual characters needs backticks."
        )
    return [text[a + 1 : b] for a, b in zip(cuts, [*cuts[1:], len(text)], strict=True)]


def _response(text: str) -> tuple[tuple[str, ...], str]:
    text = text.strip()
    try:
        call = ast.parse(pitfalls.as_python(text), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        call = None
    if not (isinstance(call, ast.Call) and ast.unparse(call.func).split(".")[-1] == "Surv"):
        raise CureDataError(
            f"The left side must be Surv(time, event), not {brief(text)!r}. Put a column name "
            "that has spaces in backticks."
        )
    pitfalls.check_precedence(call, text)
    keywords = {word.arg: word.value for word in call.keywords}
    kind = keywords.pop("type", ast.Constant("right"))
    named = [keywords.pop(word) for word in ("time", "time2", "event") if word in keywords]
    if keywords or not isinstance(kind, ast.Constant):
        raise CureDataError(
            f"Cannot read {brief(text)}: Surv takes time=, time2=, event= and a quoted type=, "
            "no more."
        )
    return tuple(map(ast.unparse, (*call.args, *named))), str(kind.value)
