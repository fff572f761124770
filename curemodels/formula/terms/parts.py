"""Sort a formula's terms into the designs of a model, with offsets and strata apart.

For ``age + strata(site) | rx + offset(w)``, `parts_of` gives:

    "z"         age             the latency
    "x"         rx              the incidence
    "x_offset"  offset(w)
    "stratum"   strata(site)

``caller`` has the names of the user's own code. A function of theirs that is called ``offset`` or
``strata`` makes an ordinary term.
"""

import ast
from collections.abc import Mapping
from typing import Any

from curemodels._errors import CureDataError, brief
from curemodels.formula.terms.algebra import Side
from curemodels.formula.terms.steps import syntax_tree
from curemodels.formula.terms.syntax import Layout, arrange


def is_call(code: str, name: str, caller: Mapping[str, Any]) -> bool:
    """Whether the code is one call of ``name``, which is no function of the caller's."""
    if not code.startswith(f"{name}(") or callable(caller.get(name)):
        return False
    return isinstance(tree := syntax_tree(code), ast.Call) and isinstance(tree.func, ast.Name)


def _split(side: Side, name: str, caller: Mapping[str, Any]) -> tuple[Side, list[str]]:
    """The side without the terms that are calls of ``name``, and those calls."""
    calls = [term[0] for term in side.terms if len(term) == 1 and is_call(term[0], name, caller)]
    rest = tuple(term for term in side.terms if len(term) > 1 or term[0] not in calls)
    return Side(rest, side.intercept), calls


def check_smooths(sides: Mapping[str, Side], caller: Mapping[str, Any]) -> list[str]:
    """The smooth terms. Anywhere but alone in a part, s() would lose its penalty."""
    found = []
    for name, side in sides.items() if not callable(caller.get("s")) else ():
        for term in side.terms:
            for code in (code for code in term if "s(" in code):
                nodes = (n for n in ast.walk(syntax_tree(code)) if isinstance(n, ast.Call))
                if not (count := sum(getattr(n.func, "id", "") == "s" for n in nodes)):
                    continue
                is_alone = len(term) == 1 and count == 1 and is_call(code, "s", {})
                if not is_alone or name not in ("x", "z"):
                    where = f"{name}=" if name in ("shape", "zero") else brief(":".join(term))
                    raise CureDataError(
                        "s() must be a term by itself, in the latency or the incidence, and not "
                        f"as in {where}. There, write ns(x, df=3), a spline without a penalty."
                    )
                found.append(code)
    return found


def without_specials(side: Side, caller: Mapping[str, Any], option: str) -> Side:
    """The terms of ``shape=`` or ``zero=``."""
    if option == "zero" and not side.intercept:
        raise CureDataError("zero= always has an intercept. Write zero='1', or the terms alone.")
    for name in ("offset", "strata"):
        if _split(side, name, caller)[1]:
            raise CureDataError(f"{option}= takes no {name}(). Write it in the formula.")
    return Side(side.terms)


def parts_of(
    first: Side, second: Side | None, layout: Layout, caller: Mapping[str, Any]
) -> dict[str, Side]:
    """By name: "x" and "z", and any "x_offset", "z_offset" and "stratum"."""
    first, strata = _split(first, "strata", caller)
    if second is not None:
        second, later = _split(second, "strata", caller)
        if later and layout == "both":
            raise CureDataError(
                f"{brief(later[0])} gives each level a baseline, so it belongs before the bar. For "
                f"a chance of cure by level, write C({later[0][7:]} after it."
            )
        strata += later
    latency, incidence = arrange(first, second, layout)
    # The latency part always takes an intercept here, so that factors keep a reference level.
    parts = {"z": Side(latency.terms), "x": incidence}
    for name in ("x", "z"):
        parts[name], offsets = _split(parts[name], "offset", caller)
        if offsets:
            parts[f"{name}_offset"] = Side(tuple((code,) for code in offsets))
        codes = (code for term in parts[name].terms for code in term)
        if inner := [code for code in codes if is_call(code, "offset", caller)]:
            raise CureDataError(f"{brief(inner[0])} cannot interact. Multiply inside its brackets.")
    if strata:
        arguments = dict.fromkeys(code[len("strata(") : -1] for code in strata)
        parts["stratum"] = Side(((f"strata({', '.join(arguments)})",),))
    return parts
