"""A forest of averages, or of the contrasts in subgroups."""

from typing import Any

import pandas as pd

from curemodels._errors import CureDataError
from curemodels._types import Figure
from curemodels.formula.groups import shown
from curemodels.graphics import style
from curemodels.graphics.coefficients import Forest, draw_part, forest_height
from curemodels.inference.intervals import confidence

_MOST_ROWS = 80  # more do not fit on a page


def _label(name: Any, value: Any) -> str:
    return value if isinstance(value, str) else f"{name or 'row'} = {shown(value)}"


def _draw(forest: Forest, is_ratio: bool, ax: Any) -> Any:
    if len(forest.table) > _MOST_ROWS:
        raise CureDataError(
            f"A forest has room for {_MOST_ROWS} rows, not {len(forest.table):,}. Ask for fewer "
            "rows or times."
        )
    ax = style.axes(ax, 6.4, forest_height([forest])[0] + 1.1)
    figure = draw_part(forest._replace(table=forest.table.drop(columns="note")), is_ratio, ax)
    place = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points", "va": "center"}
    for height, note in zip(ax.get_yticks(), forest.table["note"], strict=True):
        if note:
            ax.annotate(note, (1, height), (6, 0), fontsize="small", style="italic", **place)
    return figure


def _rows(table: pd.DataFrame, labels: list[str]) -> pd.DataFrame:
    rows = table[["predicted", "ci_lower", "ci_upper"]].rename(columns={"predicted": "estimate"})
    return rows.assign(role="estimate", note="").set_axis(labels)


def value_figure(table: pd.DataFrame, name: str, alpha: float, ax: Any) -> "Figure":
    """Draw each prediction or average with its interval."""
    keys = table.index if table.index.nlevels > 1 else [(label,) for label in table.index]
    rows = _rows(table, [", ".join(map(_label, table.index.names, key)) for key in keys])
    level = f" ({confidence(alpha)} CI)"
    return _draw(Forest("", name[0].upper() + name[1:], level, rows), False, ax)


def contrast_figure(
    table: pd.DataFrame,
    tests: pd.DataFrame,
    name: str,
    is_ratio: bool,
    is_timed: bool,
    alpha: float,
    ax: Any,
) -> "Figure":
    """Draw the contrasts, under a heading for each grouping and time that gives its test."""
    index, groupings = table.index, list(tests.index) or [None]
    place = index.nlevels - 1 - is_timed  # of the contrast; any subgroup stands before it
    contrasts = index.get_level_values(place)
    times = index.get_level_values(-1) if is_timed else pd.Index([None] * len(index))
    is_one_time, is_one_contrast = times.nunique() <= 1, contrasts.nunique() == 1
    parts = []
    for by in groupings:
        is_own = index.get_level_values(0) == by if len(groupings) > 1 else True
        for column, time in enumerate(times.unique()):
            own = table[is_own & times.isin([time])]
            words = [
                [] if by is None else [shown(v)] for v in own.index.get_level_values(place - 1)
            ]
            if by is None or not is_one_contrast:
                words = [
                    [*w, c] for w, c in zip(words, own.index.get_level_values(place), strict=True)
                ]
            heading = [] if by is None else [str(by)]
            heading += [] if is_one_time else [f"time {shown(time)}"]
            if heading:
                note = "" if by is None else _interaction(tests.iloc[groupings.index(by), column])
                parts.append(pd.DataFrame({"role": "heading", "note": note}, [", ".join(heading)]))
            parts.append(_rows(own, [": ".join(w) for w in words]))
    what, comma, notes = name.partition(", ")
    what += f" at {shown(times[0])}" if is_timed and is_one_time else ""
    scale = f"{'Ratio of' if is_ratio else 'Difference in'} {what}{comma}{notes}"
    title = f"{index.names[place]}: {contrasts[0]}" if is_one_contrast else str(index.names[place])
    level = f" ({confidence(alpha)} CI)"
    return _draw(Forest(style.text(title), scale, level, pd.concat(parts)), is_ratio, ax)


def _interaction(pvalue: float) -> str:
    return "interaction p < 0.001" if pvalue < 0.001 else f"interaction p = {pvalue:.3f}"
