"""Each row's influence on the coefficients."""

from typing import Any

import numpy as np

from curemodels._errors import check_choice
from curemodels.diagnostics.influence import influence
from curemodels.estimation.core import thin
from curemodels.graphics import style
from curemodels.inference.fit import Fit

_NAMED = 5
_LABEL = {"textcoords": "offset points", "va": "center", "fontsize": "small"}


def influence_figure(fit: Fit, parameter: str | None, ax: Any) -> Any:
    """Influence against follow-up time, since the last events matter most in a cure model."""
    check_choice("parameter", parameter, (*fit.names, None))
    table, response = influence(fit).summary_frame(), fit.study.data.response
    values = table["cooks_d" if parameter is None else f"dfb_{parameter}"].to_numpy()
    time, is_event = fit.rows.unsort(fit.rows.time), response.status > 0
    order = np.argsort(-np.abs(values), kind="stable")
    shown = np.append(order[:1000], thin(order[1000:], style.MOST_POINTS))
    ax = style.axes(ax)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    for rows, marker, number, label in (
        (shown[is_event[shown]], "x", 1, "Event"),
        (shown[~is_event[shown]], ".", 0, "Censored"),
    ):
        look = {"color": style.colour(number), "markersize": 5, "markeredgewidth": 0.9}
        ax.plot(time[rows], values[rows], marker, label=label, **look)
    ax.margins(0.06)
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    boxes: list[Any] = []
    for row in order[:_NAMED]:
        # A label that would cover a larger row's goes on the other side, or is left out.
        for shift, side in ((5, "left"), (-5, "right")):
            name, spot = style.text(table.index[row]), (time[row], values[row])
            label = ax.annotate(name, spot, (shift, 0), ha=side, **_LABEL)
            if not (box := label.get_window_extent().padded(2)).count_overlaps(boxes):
                boxes.append(box)
                break
            label.remove()
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, ncols=2, **style.LEGEND)
    ylabel = f"Pull on {parameter},\nin standard errors" if parameter else "Cook's distance"
    return style.finish(ax, fit.study.time_label, ylabel)
