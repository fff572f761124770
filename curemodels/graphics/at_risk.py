"""The table of numbers at risk, under a time axis."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError
from curemodels.estimation.core import Array, Sample
from curemodels.graphics import style

_LINE = 11.0  # points
_BESIDE = 14  # a longer label goes over its numbers, so that narrow axes keep their width


def read_at_risk(wanted: Any, read_times: Callable[[Any], pd.Series]) -> tuple[bool, Array | None]:
    """Whether ``at_risk`` asks for a table, and its times unless they are the ticks."""
    is_flag = isinstance(wanted, Integral | np.bool_) and wanted in (0, 1)
    if wanted is None or is_flag:
        return bool(wanted), None
    times = read_times(wanted).to_numpy(dtype=float, na_value=np.nan)
    if not np.isfinite(times).all():
        raise CureDataError("at_risk must be True, False or finite times, such as [0, 1, 3, 5].")
    return len(times) > 0, np.unique(times)


def add_table(
    ax: Any, groups: list[tuple[str, Sample]], may_grow: bool, times: Array | None = None
) -> None:
    """Write each group's number at risk at ``times``, or the ticks; the figure grows if it may."""
    from matplotlib.ticker import AutoLocator

    from curemodels.graphics.risk_table import FewTicks, RiskRow, write

    if times is not None:
        if times[0] < 0 <= min(rows.time[0] for _, rows in groups):
            raise CureDataError(f"at_risk must not be negative, but has {times[0]:g}.")
        ax.set_xticks(times)
    elif isinstance(ax.xaxis.get_major_locator(), AutoLocator):
        ax.xaxis.set_major_locator(FewTicks())
    half = 2.7 * max(len(f"{rows.counts.sum():.0f}") for _, rows in groups)
    is_beside = max(len(label) for label, _ in groups) <= _BESIDE
    right, side = (-half - 10, "right") if is_beside else (-half, "left")
    down = 36 + _LINE * ax.get_xlabel().count("\n")
    write(ax, "At risk", right, down, ha=side, fontweight="bold")
    for number, (label, rows) in enumerate(groups):
        name, down = style.text(label, 44), down + _LINE + 2
        write(ax, name, right, down, ha=side, color=style.colour(number))
        down += 0 if is_beside else _LINE * (1 + name.count("\n"))
        RiskRow(ax, rows, times, down)
    if may_grow:
        ax.figure.set_figheight(ax.figure.get_figheight() + (down - 24) / 72)
    elif engine := (figure := ax.figure.figure).get_layout_engine():
        engine.execute(figure)  # the axes shrink, which the legend must know
