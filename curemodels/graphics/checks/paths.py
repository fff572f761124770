"""A test's observed path among simulated ones."""

from typing import Any

from curemodels._capabilities import refusal
from curemodels.diagnostics.result import Finding
from curemodels.graphics import style


def plot_finding(found: Finding, term: str | None, ax: Any) -> Any:
    """Draw the paths of one term."""
    if not found.paths:
        raise refusal("test plot")
    term = next(iter(found.paths)) if term is None else term
    if term not in found.paths:
        raise ValueError(f"term must be one of {list(found.paths)}, not {term!r}.")
    pvalue = found.pvalue if found.terms is None else found.terms.loc[term, "pvalue"]
    paths, title = found.paths[term], f"{term}: p = {pvalue:.3g}"
    ax = style.axes(ax)
    faint = {"color": "#BBBBBB", "linewidth": 0.6, "drawstyle": "steps-post"}
    ax.plot(paths.x, paths.simulated.T, **faint)[0].set_label("Simulated")
    style.curve(ax, paths.x, paths.observed[None], 1, steps=True, label="Observed")
    style.legend(ax, outside=True)
    return style.finish(ax, paths.xlabel, paths.ylabel, title)
