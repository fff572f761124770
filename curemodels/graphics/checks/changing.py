"""An effect that changes, drawn against time."""

from dataclasses import replace
from typing import Any

import numpy as np

from curemodels._errors import CureDataError, listing
from curemodels.estimation.core import Array
from curemodels.estimation.parametric.splines import SplineFamily
from curemodels.formula.changing.terms import changing_terms
from curemodels.formula.recipe import Recipe
from curemodels.formula.terms.design import Design, Term
from curemodels.graphics import style
from curemodels.graphics.checks.effects import effect_band, effect_label, smooth_figure
from curemodels.graphics.labels import bare_name, readable_rows
from curemodels.inference.fit import Fit
from curemodels.inference.shrunk import smooth_terms

_POINTS = 201


def _course(fit: Fit, term: Term, places: Array) -> tuple[Array, Array, Array]:
    """Some times; the weights that give the effect there; and the coefficients that they weigh."""
    if term.spline is None:
        times = np.array([0, *term.cuts, fit.study.time.last])
        return times, np.eye(len(places))[[*range(len(places)), -1]], places
    family, columns = SplineFamily(term.spline), fit.study.recipe.latency.columns
    times = np.geomspace(family.breaks[0], family.breaks[-1], _POINTS)
    weights = family.basis(np.log(times))
    weights[:, 0] = 1.0  # the others are changes from the first knot
    first = [columns.index(columns[j].rpartition(":")[0]) for j in places[0]]
    return times, weights, np.vstack([first, places])


def _draw(fit: Fit, term: Term, places: Array, alpha: float, ax: Any) -> Any:
    block, (times, weights, places) = fit.blocks["latency"], _course(fit, term, places)
    steady = replace(term, cuts=(), spline=None)
    alone = Recipe(Design(fit.study.recipe.latency.factors, [steady]), Design({}, []), {})
    labels = [label for label, column in readable_rows(alone, term.columns) if column]
    ax.axhline(0, **style.GUIDE)
    for number, own in enumerate(places.T + block.place.start):
        table = effect_band(fit, weights, own, alpha)
        label = labels[number].removesuffix(":" + term.columns[number].rpartition(":")[2])
        style.curve(ax, times, table, number, bool(term.cuts), label)
    style.legend(ax)
    return style.finish(ax, fit.study.time_label, effect_label(fit, block, alpha), block.title)


def effect_figure(fit: Fit, variable: str, alpha: float, part: str | None, ax: Any) -> Any:
    """The variable's changing effect if it has one, and otherwise its smooth terms."""
    design = fit.study.recipe.latency
    terms = changing_terms(design) if part in (None, "latency") else []
    factors = [design.factors[term.pieces[0][0][0]] for term, _ in terms]
    exact = [(t.name, f.name, bare_name(f.name)) for (t, _), f in zip(terms, factors, strict=True)]
    for names in (exact, [factor.expression.columns for factor in factors]):
        chosen = [each for each, own in zip(terms, names, strict=True) if variable in own]
        if len(chosen) == 1:
            return _draw(fit, *chosen[0], alpha, style.axes(ax))
    if chosen or (terms and not smooth_terms(fit)):
        raise CureDataError(
            f"{variable!r} is in {len(chosen) or 'no'} tvc() terms. Name one of "
            f"{listing(term.name for term, _ in chosen or terms)}."
        )
    return smooth_figure(fit, variable, alpha, part, ax)
