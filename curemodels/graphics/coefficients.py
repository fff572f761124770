"""A forest plot."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from curemodels._errors import UnsupportedError, check_choice
from curemodels.graphics import style
from curemodels.inference.coefficients import coefficient_table
from curemodels.inference.fit import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Forest(NamedTuple):
    """One part's rows of a coefficient table."""

    title: str
    xlabel: str
    table: pd.DataFrame


def forest_height(parts: list[Forest]) -> list[float]:
    """The inches that each part needs."""
    lines = [
        max(style.text(name, 30).count("\n") + 1 for name in part.table.index) for part in parts
    ]
    return [
        (0.14 + 0.17 * count) * (len(part.table) + 0.6)
        for count, part in zip(lines, parts, strict=True)
    ]


def plot_forest(parts: list[Forest], exponentiate: bool, figure: Any = None) -> Any:
    """One panel for each part, since their scales differ."""
    heights = forest_height(parts)
    if figure is None:
        figure = style.new_figure(6.8, sum(heights) + 1.1 * len(parts))
    panels = figure.subplots(len(parts), 1, height_ratios=heights, squeeze=False)[:, 0]
    for ax, part in zip(panels, parts, strict=True):
        draw_part(part, exponentiate, ax)
    return figure


def draw_part(part: Forest, exponentiate: bool, ax: Any) -> Any:
    """Estimates as points, and intervals as lines."""
    table, rows = part.table, np.arange(len(part.table))
    ax.axvline(float(exponentiate), color=style.GREY, linestyle="--", linewidth=1)
    if "ci_lower" in table:
        ax.hlines(rows, table["ci_lower"], table["ci_upper"], color=style.colour(0), linewidth=1.6)
    ax.plot(table["estimate"].to_numpy(), rows, "s", color=style.colour(0), markersize=5)
    ax.set_yticks(rows, [style.text(name, 30) for name in table.index])
    ax.set_ylim(len(table) - 0.4, -0.6)
    if exponentiate:
        ax.set_xscale("log")
        low, high = ax.get_xlim()
        ticks = 2.0 ** np.arange(
            np.ceil(np.log2(low)), np.log2(high), np.ceil(np.log2(high / low) / 7)
        )
        if len(ticks) < 3:
            from matplotlib.ticker import MaxNLocator

            ticks = np.array(MaxNLocator(6, steps=[1, 2, 5]).tick_values(low, high))
            ticks = ticks[(ticks >= low) & (ticks <= high)]
        ax.set_xticks(ticks, [f"{tick:.6g}" for tick in ticks])
        ax.minorticks_off()
    else:
        ax.locator_params(axis="x", nbins=6)
    return style.finish(ax, part.xlabel, "", part.title)


def forests_of(fit: Fit, alpha: float, exponentiate: bool) -> dict[str, Forest]:
    """By part, the rows to draw."""
    table = coefficient_table(fit, alpha, exponentiate)
    found: dict[str, Forest] = {}
    for part in fit.description.parts:
        rows = table.loc[part.names].set_axis(part.columns)
        rows = rows.drop("Intercept", errors="ignore") if len(rows) > 1 or found else rows
        if part.prefix and len(rows):
            label = (
                (part.ratio or "exp(coefficient)").capitalize() if exponentiate else part.meaning
            )
            found[part.prefix[:-1]] = Forest(part.title, label, rows)
    return found


def coefficient_figure(
    fit: Fit, alpha: float, exponentiate: bool, part: str | None, ax: Any
) -> "Figure":
    """Draw a forest plot, with a panel for each part and without intercepts."""
    forests = forests_of(fit, alpha, exponentiate)
    if not forests:
        raise UnsupportedError("This model has no coefficients to draw. Use plot_cure().")
    check_choice("part", part, (*forests, None))
    chosen = list(forests.values()) if part is None else [forests[part]]
    if ax is None:
        return plot_forest(chosen, exponentiate)
    if len(chosen) > 1:
        table = pd.concat(
            [f.table.rename(index=f"{name}: {{}}".format) for name, f in forests.items()]
        )
        chosen = [Forest("", "Ratio" if exponentiate else "Coefficient", table)]
    return draw_part(chosen[0], exponentiate, ax)
