"""The curves of smooth terms."""

import ast
from typing import Any

import numpy as np

from curemodels._errors import CureDataError, check_choice, listing
from curemodels._types import Figure
from curemodels.estimation.core import Array, thin
from curemodels.formula.terms.smooth import Smooth
from curemodels.formula.terms.steps import syntax_tree
from curemodels.graphics import style
from curemodels.graphics.labels import bare_name
from curemodels.inference.blocks import Block, ShrunkTerm
from curemodels.inference.fit import Fit
from curemodels.inference.intervals import confidence, critical_value
from curemodels.inference.shrunk import smooth_table, smooth_terms

_POINTS, _RUG = 201, 200


def effect_band(fit: Fit, weights: Array, places: Array, alpha: float) -> Array:
    """Weighted sums of the coefficients at ``places``, and any lower and upper limits, as rows."""
    critical, effect = critical_value(alpha), weights @ fit.params.to_numpy()[places]
    if not fit.has_errors:
        return np.array([effect])
    se = np.sqrt(((weights @ fit.cov_params[np.ix_(places, places)]) * weights).sum(axis=1))
    return np.array([effect, effect - critical * se, effect + critical * se])


def effect_label(fit: Fit, block: Block, alpha: float) -> str:
    """What the axis of such a band is called."""
    scale = f"Log {block.ratio}" if block.ratio else "Effect on the linear predictor"
    return scale + (f" ({confidence(alpha)} CI)" if fit.has_errors else "")


def _argument(smooth: ShrunkTerm) -> str:
    """What the term is a function of, such as log(age)."""
    call: Any = syntax_tree(smooth.term.name)
    given = [*call.args, *(word.value for word in call.keywords if word.arg == "x")]
    return bare_name(ast.unparse(given[0]))


def _expression(fit: Fit, smooth: ShrunkTerm) -> Any:
    return getattr(fit.study.recipe, smooth.block.name).factors[smooth.term.name].expression


def _draw(fit: Fit, smooth: ShrunkTerm, alpha: float, ax: Any) -> "Figure":
    block, term, penalty = smooth
    spline, place = Smooth.restored(_expression(fit, smooth).learnt), penalty.place
    x = np.linspace(spline.knots[0], spline.knots[-1], _POINTS)
    table = effect_band(fit, spline.transform(x), np.arange(place.start, place.stop), alpha)
    ax.axhline(0, **style.GUIDE)
    style.curve(ax, x, table, 0, steps=False)
    if fit.sample is not None:  # the term's first column is a straight line in the variable
        j = place.start - block.place.start
        line = getattr(fit.sample, block.name).columns[j] * block.scaling.scale[j]
        line = thin(np.sort(line), _RUG) + block.scaling.center[j]
        rug = np.interp(line, spline.heights[:, 0], spline.knots)
        look = {"color": style.GREY, "alpha": 0.5, "transform": ax.get_xaxis_transform()}
        ax.plot(rug, np.zeros(len(rug)), linestyle="", marker=2, markersize=5, **look)
    edf = smooth_table(fit).loc[block.prefix + term.name, "edf"]
    title = f"{block.title}, {edf:.1f} edf"
    return style.finish(ax, _argument(smooth), effect_label(fit, block, alpha), title)  # type: ignore[no-any-return]


def smooth_figure(fit: Fit, variable: str, alpha: float, part: str | None, ax: Any) -> "Figure":
    """A panel for each smooth term of the variable."""
    check_choice("part", part, ("incidence", "latency", None))
    terms = [each for each in smooth_terms(fit) if part in (None, each.block.name)]
    chosen = [each for each in terms if variable in (each.term.name, _argument(each))]
    chosen = chosen or [each for each in terms if variable in _expression(fit, each).columns]
    if not chosen:
        known = listing(dict.fromkeys(map(_argument, terms)))
        raise CureDataError(
            f"The {part or 'fit'} has no smooth term of {variable!r}. "
            + (f"Name one of {known}." if terms else "Write s() around a variable in the formula.")
        )
    if ax is not None and len(chosen) > 1:
        raise ValueError(
            f"{variable!r} has {len(chosen)} smooth terms, and ax holds one. Leave out ax, or "
            f"choose, as in plot_effect({chosen[0].term.name!r}, part={chosen[0].block.name!r})."
        )
    if len(chosen) == 1:
        return _draw(fit, chosen[0], alpha, style.axes(ax))
    figure = style.new_figure(4.2 * len(chosen), 3.8)
    for each, panel in zip(chosen, figure.subplots(1, len(chosen)), strict=True):
        _draw(fit, each, alpha, panel)
    return figure  # type: ignore[no-any-return]
