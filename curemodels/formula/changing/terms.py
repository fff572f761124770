"""Read ``tvc(x, ...)``, a latency effect that changes with time.

`without_tvc` leaves plain ``x`` in the formula, so that it is coded like any term, and
`with_courses` then gives that term a copy of its columns for each further coefficient. What
multiplies each copy at each time is left to ``periods``, or to the spline's family.
"""

import ast
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from curemodels._errors import CureDataError, brief
from curemodels.estimation.core.numerics import is_after
from curemodels.estimation.parametric.knots import Spline
from curemodels.formula.terms import algebra
from curemodels.formula.terms.algebra import Side
from curemodels.formula.terms.design import Design, Term
from curemodels.formula.terms.parts import is_call
from curemodels.formula.terms.steps import syntax_tree
from curemodels.formula.terms.syntax import Layout

Course = tuple[float, ...] | Spline  # the cuts, or the spline in log time


def refuse_tvc(side: Side, caller: Mapping[str, Any], where: str) -> None:
    """Refuse it among terms that are not the latency's."""
    for code in (code for term in side.terms for code in term if is_call(code, "tvc", caller)):
        raise CureDataError(
            f"{brief(code)} lets an effect on the timing of events change, so it belongs before "
            f"the bar. Write it there, and the plain term {where}."
        )


def _cuts(value: Any, code: str) -> tuple[float, ...]:
    cuts = np.atleast_1d(np.asarray(value, dtype=object))
    is_number = [np.ndim(cut) == 0 and np.asarray(cut).dtype.kind in "iuf" for cut in cuts]
    if len(cuts) and all(is_number):
        times = np.append(0.0, cuts.astype(float))
        if np.isfinite(times).all() and is_after(times[1:], times[:-1]).all():
            return tuple(times[1:].tolist())
    raise CureDataError(
        f"The cuts of {brief(code)} must be positive, finite numbers in increasing order, in the "
        "unit of the fit's time. Leave out 0 and the end, as in cuts=[1, 3]."
    )


def _read(code: str, caller: Mapping[str, Any]) -> tuple[str, Course]:
    """The term inside the brackets, and its course."""
    call: Any = syntax_tree(code)
    if len(call.args) != 1 or [k.arg for k in call.keywords] not in (["cuts"], ["df"], ["knots"]):
        raise CureDataError(
            f"{brief(code)} needs one term, and one of cuts=, df= and knots=. Write tvc(x, "
            "cuts=[1, 3]) for a Cox or odds mixture, or tvc(x, df=2) for a spline."
        )
    inner = algebra.expand(ast.get_source_segment(code, call.args[0]) or "", []).terms
    if [len(term) for term in inner] != [1] or is_call(inner[0][0], "tvc", caller):
        raise CureDataError(
            f"{brief(code)} takes one number or factor. Give each its own tvc(), and put "
            "arithmetic inside I()."
        )
    (keyword,) = call.keywords
    try:
        value = eval(ast.unparse(keyword.value), {"np": np}, caller)
    except Exception as error:
        raise CureDataError(
            f"Cannot read {keyword.arg}= in {brief(code)}: {error}. Write the numbers out."
        ) from None
    if keyword.arg == "cuts":
        return inner[0][0], _cuts(value, code)
    try:
        spline = (
            Spline(value) if keyword.arg == "df" else Spline(knots=np.atleast_1d(value).tolist())
        )
    except (TypeError, ValueError) as error:
        raise CureDataError(f"In {brief(code)}, {error}") from None
    return inner[0][0], spline


def without_tvc(
    sides: list[Side], layout: Layout, caller: Mapping[str, Any]
) -> tuple[list[Side], dict[str, Course]]:
    """The sides with plain terms in place of tvc(), and the courses of those terms."""
    first, *later = sides
    for side in later:
        refuse_tvc(side, caller, "after the bar")
    terms, courses = [], {}
    for term in first.terms:
        if calls := [code for code in term if is_call(code, "tvc", caller)]:
            if len(term) > 1:
                raise CureDataError(
                    f"{brief(calls[0])} cannot interact. For numbers, multiply inside its "
                    "brackets, as in tvc(I(x * w), ...); for factors, make one column of their "
                    "combinations."
                )
            inner, course = _read(calls[0], caller)
            if inner in courses or (inner,) in first.terms:
                raise CureDataError(
                    f"{brief(term[0])} holds the whole effect of {brief(inner)}, which the latency "
                    "has a second time. Remove the other term."
                )
            courses[inner], term = course, (inner,)
        terms.append(term)
    first = replace(first, terms=tuple(terms))
    if courses and layout == "incidence" and not later:  # the other terms stay out of the latency
        return [Side(tuple((code,) for code in courses)), first], courses
    return [first, *later], courses


def period_names(cuts: tuple[float, ...]) -> list[str]:
    """The periods as intervals."""
    ends = [f"{time:.10g}" for time in (0, *cuts)]
    return [*(f"({start}, {stop}]" for start, stop in pairwise(ends)), f"({ends[-1]}, inf)"]


def with_courses(design: Design, courses: Mapping[str, Course]) -> Design:
    """The latency design with the columns of its changing effects.

    Periods take the place of their term. A spline's columns come last, and add to their term.
    """
    terms = list(design.terms)
    for code, course in courses.items():
        own = next((term for term in design.terms if term.name == code), None)
        if own is None or own.penalty is not None:
            raise CureDataError(
                f"tvc() takes a number or a factor, which {brief(code)} is not. Write that term "
                "outside tvc()."
            )
        if isinstance(course, Spline):
            labels = [f"spline{j + 1}" for j in range(course.df)]
        else:
            labels = period_names(course)
        columns = [f"{column}:{label}" for label in labels for column in own.columns]
        term = Term(f"tvc({code})", columns, own.pieces * len(labels))
        if isinstance(course, Spline):
            terms.append(replace(term, spline=course))
        else:
            terms[[t.name for t in terms].index(code)] = replace(term, cuts=course)
    return replace(design, terms=terms)


def changing_terms(design: Design) -> list[tuple[Term, np.ndarray]]:
    """Each tvc() term, with its columns' places: a row for each period, or each later knot."""
    found, start = [], 0
    for term in design.terms:
        places = np.arange(start, start := start + len(term.columns))
        if term.cuts or term.spline:
            count = term.spline.df if term.spline else len(term.cuts) + 1
            found.append((term, places.reshape(count, -1)))
    return found
