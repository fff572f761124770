"""The effects of a random intercept's levels."""

from typing import Any

import numpy as np

from curemodels._types import Figure
from curemodels.graphics import style
from curemodels.inference.fit import Fit
from curemodels.inference.intervals import confidence, critical_value
from curemodels.inference.random.effects import effect_table, sd_table
from curemodels.inference.random.terms import random_terms

_MOST_NAMED = 50  # more levels' names do not fit on a page


def level_figure(fit: Fit, alpha: float, ax: Any) -> "Figure":
    """Each level's effect and interval, in order of size."""
    fit.require("random results", "plot_random_effects")
    table, terms, z = effect_table(fit), random_terms(fit.blocks), critical_value(alpha)
    if ax is not None and len(terms) > 1:
        raise ValueError(f"The {len(terms)} random effects need a panel each. Leave out ax.")
    if ax is None:
        height = 1.6 + 0.15 * np.clip(max(len(term.levels) for term in terms), 8, _MOST_NAMED)
        figure = style.new_figure(max(4.8, 3.4 * len(terms)), height)
        panels = figure.subplots(1, len(terms), squeeze=False)[0]
    else:
        panels = [ax]
    for panel, term, (sd, _, upper) in zip(panels, terms, sd_table(fit).to_numpy(), strict=True):
        own, table = table.iloc[: len(term.levels)], table.iloc[len(term.levels) :]
        title = f"{term.part.capitalize()}, sd {sd:.2g}"
        if sd == 0:  # every effect and its error are then zero, which is no certainty
            limit = "" if np.isnan(upper) else f", with an upper 95% limit of {upper:.2g}"
            said = (
                f"The sd of {term.column} is estimated as 0{limit}. Its {len(own):,} levels "
                "differ no more than chance explains."
            )
            place = {"ha": "center", "va": "center", "transform": panel.transAxes}
            panel.text(0.5, 0.5, style.text(said, 30), **place)
            panel.set_axis_off()
            figure = style.finish(panel, "", "", title)
            continue
        own, rows = own.sort_values("estimate", kind="stable"), np.arange(len(own))
        (value, se), is_named = own.to_numpy().T, len(own) <= _MOST_NAMED
        panel.axvline(0, **style.GUIDE)
        look = {"color": style.colour(0), "alpha": 1 if is_named else 0.3}
        panel.hlines(rows, value - z * se, value + z * se, linewidth=1.2, **look)
        panel.plot(value, rows, "s", color=style.colour(0), markersize=4 if is_named else 1.5)
        names = [style.text(level, 22) for level in own.index.get_level_values("level")]
        panel.set_yticks(*((rows, names) if is_named else ([], [])), fontsize="small")
        scale, _, direction = term.shrunk.block.meaning.rstrip(".").partition(". ")
        scale += f" ({confidence(alpha)} CI)" if fit.has_errors else ""
        scale += "\n" + direction.replace("coefficient", "effect")
        figure = style.finish(panel, scale, term.column, title)
        panel.xaxis.label.set_fontsize("small")
    return figure  # type: ignore[no-any-return]
