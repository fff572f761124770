"""A forest plot."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from curemodels._capabilities import refusal
from curemodels._errors import check_choice
from curemodels._types import Figure
from curemodels.estimation.core import Array
from curemodels.formula.terms.design import Design
from curemodels.graphics import style
from curemodels.graphics.labels import bare_name, conditions, readable_rows
from curemodels.inference.fit import Fit
from curemodels.inference.intervals import confidence
from curemodels.inference.random.effects import terms_with_sd

_LABEL_WIDTH = 22


class Forest(NamedTuple):
    """One part's rows of a coefficient table.

    Their role is estimate, reference or heading; or for a term with a penalty, the text beside it.
    """

    title: str
    scale: str
    level: str
    table: pd.DataFrame


def _row_heights(table: pd.DataFrame) -> Array:
    return np.array([0.26 + 0.14 * style.text(n, _LABEL_WIDTH).count("\n") for n in table.index])


def forest_height(parts: list[Forest]) -> list[float]:
    """The inches that each part needs."""
    return [_row_heights(part.table).sum() + 0.15 for part in parts]


def plot_forest(parts: list[Forest], exponentiate: bool, figure: Any = None) -> Any:
    """One panel for each part, since their scales differ."""
    heights = forest_height(parts)
    if figure is None:
        figure = style.new_figure(6.4, sum(heights) + 1.1 * len(parts))
    layout = {"height_ratios": heights, "hspace": 0.1}
    panels = figure.subplots(len(parts), 1, squeeze=False, gridspec_kw=layout)[:, 0]
    for ax, part in zip(panels, parts, strict=True):
        draw_part(part, exponentiate, ax)
    return figure


def draw_part(part: Forest, exponentiate: bool, ax: Any) -> Any:
    """Estimates as points and intervals as lines, with both as text beside them."""
    table, heights, null = part.table, _row_heights(part.table), float(exponentiate)
    rows, roles, colour = np.cumsum(heights) - heights / 2, table["role"], style.colour(0)
    is_reference = (roles == "reference").to_numpy()
    shown, values = rows[roles == "estimate"], table[roles == "estimate"].drop(columns="role")
    ax.axvline(null, **style.GUIDE)
    if exponentiate:
        ax.set_xscale("log")
    ends = values.to_numpy().ravel()
    ends = ends[np.isfinite(ends) & ((ends > 1e-30) & (ends < 1e30) | (not exponentiate))]
    ax.update_datalim([(end, 0) for end in (*ends, null)])
    ax.autoscale_view()
    ax.set_xlim(ax.get_xlim())
    if "ci_lower" in values:  # an unbounded interval runs to the edge
        limits = values[["ci_lower", "ci_upper"]].to_numpy().T.clip(*ax.get_xlim())
        ax.hlines(shown, *limits, color=colour, linewidth=1.6)
    ax.plot(values["estimate"].to_numpy(), shown, "s", color=colour, markersize=5)
    hollow = {"markerfacecolor": "white", "color": style.GREY, "markersize": 5}
    ax.plot(np.full(is_reference.sum(), null), rows[is_reference], "s", **hollow)
    ax.set_yticks(rows, [style.text(name, _LABEL_WIDTH) for name in table.index])
    ax.set_ylim(heights.sum() + 0.03, -0.03)
    ax.tick_params(labelsize="small")
    room = ax.get_window_extent().height / ax.figure.figure.dpi / heights.sum()
    size = "small" if room > 0.75 else max(11 * room, 5)  # the user's axes may be short
    for label, role in zip(ax.get_yticklabels(), roles, strict=True):
        label.set(fontsize=size, fontweight="bold" if role == "heading" else "normal")
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    texts = dict(zip(shown, map(estimate_text, values.to_numpy()), strict=True))
    place = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points", "va": "center"}
    for row, role in zip(rows, roles, strict=True):
        if role != "heading":
            ax.annotate(texts.get(row, role), (1, row), (6, 0), fontsize=size, **place)
    if exponentiate:
        _ratio_ticks(ax)
    else:
        ax.locator_params(axis="x", nbins=4)
    figure = style.finish(ax, part.scale + part.level, "")
    ax.xaxis.label.set_fontsize("small")
    ax.set_title(part.title, fontsize="medium")  # centred, to stay inside a narrow figure
    return figure


def estimate_text(numbers: Array) -> str:
    """An estimate and any limits, with the decimals that show two digits of the interval."""
    size = abs(numbers[-1] - numbers[1]) if len(numbers) > 1 else abs(numbers[0])
    decimals = max(2, 1 - int(np.floor(np.log10(size)))) if 0 < size < np.inf else 2
    estimate, *limits = (
        # A zero loses its sign.
        (text if float(text) else text.lstrip("-")).replace("-", "−")
        for text in (
            f"{x:.{decimals}f}" if abs(x) < 1e4 and decimals < 7 else f"{x:.3g}" for x in numbers
        )
    )
    if limits and size == 0:
        return f"{estimate} (fixed)"
    is_known = limits and not np.isnan(numbers).any()
    return f"{estimate} ({', '.join(limits)})" if is_known else estimate


def sd_texts(fit: Fit, alpha: float) -> dict[str, tuple[str, str]]:
    """By random term, with its part's prefix: its sd with the limits, and its count of levels."""
    found = {}
    for term, numbers in terms_with_sd(fit):
        text = f"sd {estimate_text(numbers)}"
        if alpha != 0.05 or not fit.has_errors:  # these limits are then unlike their neighbours
            text = text.replace("(", "(95% CI ")
        name = term.shrunk.block.prefix + term.shrunk.term.name
        found[name] = text, f"{len(term.levels):,} levels"
    return found


def random_label(name: str, is_ratio: bool) -> str:
    """What the row of a random intercept is called. Among ratios, its sd is not one."""
    return f"{name}, random intercept" + (" (log scale)" if is_ratio else "")


def _ratio_ticks(ax: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    low, high = np.log2(ax.get_xlim())
    step = np.ceil((high - low) / 5)
    ticks = 2.0 ** (step * np.arange(np.ceil(low / step), high / step))
    if len(ticks) < 3 and high - low < 3:
        ticks = np.array(MaxNLocator(4, steps=[1, 2, 5]).tick_values(2**low, 2**high))
        ticks = ticks[(ticks >= 2**low) & (ticks <= 2**high)]
    ax.set_xticks(ticks, [f"{tick:.6g}" if step < 4 else f"{tick:.2g}" for tick in ticks])
    ax.minorticks_off()


def forests_of(
    fit: Fit, table: pd.DataFrame, alpha: float, exponentiate: bool
) -> dict[str, Forest]:
    """By block, the rows to draw of the ``table`` of coefficients."""
    table = table.filter(["estimate", "ci_lower", "ci_upper"])
    level = f" ({confidence(alpha)} CI)" if "ci_lower" in table else ""
    found: dict[str, Forest] = {}
    sds = sd_texts(fit, alpha)
    for part in fit.blocks.values():
        rows = table.loc[part.names].set_axis(part.columns)
        rows = rows.drop("Intercept", errors="ignore") if len(rows) > 1 or found else rows
        each = zip(fit.blocks.shrunk_terms, fit.settings.term_df, strict=True)
        shrunk = [(term, edf) for (block, term, _), edf in each if block is part]
        rows = rows.drop([column for term, _ in shrunk for column in term.columns])
        if len(rows) > 40 and not level:  # the elastic net leaves most at zero
            rows = rows[rows["estimate"] != float(exponentiate)]
        if part.prefix and (len(rows) or shrunk):
            pairs = readable_rows(fit.study.recipe, list(rows.index))
            held = conditions(part.design) if isinstance(part.design, Design) else {}
            labels = [
                f"{name}\n{held[column]}" if column in held else name for name, column in pairs
            ]
            roles = ["reference" if column is None else "estimate" for _, column in pairs]
            for term, edf in shrunk:
                sd = sds.get(part.prefix + term.name)
                labels.append(random_label(bare_name(term.name), exponentiate) if sd else term.name)
                roles.append("\n".join(sd) if sd else f"{edf:.1f} edf")
            columns = [column for _, column in pairs] + [None] * len(shrunk)
            rows = rows.reindex(columns).assign(role=roles)
            ratio = (part.ratio or "exp(coefficient)").capitalize()
            scale = ratio if exponentiate else part.scale_name
            found[part.prefix[:-1]] = Forest(part.title, scale, level, rows.set_axis(labels))
    return found


def coefficient_figure(
    fit: Fit, table: pd.DataFrame, alpha: float, exponentiate: bool, part: str | None, ax: Any
) -> "Figure":
    """Draw a forest plot, with a panel for each part and without intercepts."""
    forests = forests_of(fit, table, alpha, exponentiate)
    if not forests:
        raise refusal("forest")
    check_choice("part", part, (*forests, None))
    chosen = list(forests.values()) if part is None else [forests[part]]
    if ax is None:
        return plot_forest(chosen, exponentiate)
    if len(chosen) > 1:
        headings = [pd.DataFrame({"role": "heading"}, [f.scale]) for f in chosen]
        pairs = zip(headings, (f.table for f in chosen), strict=True)
        table = pd.concat([each for pair in pairs for each in pair])
        scale = "Ratio" if exponentiate else "Coefficient"
        chosen = [chosen[0]._replace(title="", scale=scale, table=table)]
    return draw_part(chosen[0], exponentiate, ax)
