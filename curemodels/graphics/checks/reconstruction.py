"""A rebuilt curve over the points that it came from."""

from typing import Any

import numpy as np

from curemodels.estimation.reconstruction import Steps
from curemodels.graphics import style


def plot_rebuilt(points: Steps, rebuilt: Steps, counts: Any, ax: Any) -> Any:
    """The points and the curve, with the given and rebuilt numbers at risk under the axis."""
    from curemodels.graphics.risk_table import write

    ax = style.axes(ax, height=4.6)
    ax.plot(*points, "o", color=style.colour(1), markersize=3, alpha=0.6, label="Given points")
    line = np.append(1.0, rebuilt.survival)[None]
    style.curve(ax, np.append(0.0, rebuilt.time), line, 0, True, "Rebuilt rows")
    end = max(points.time.max(), rebuilt.time[-1], counts.index[-1])
    ax.set(xlim=(-0.04 * end, 1.04 * end), ylim=(0, 1.03))
    shown = counts.iloc[:: 1 + (len(counts) - 1) // 14]
    for name, down in (("given", 42), ("rebuilt", 55)):
        write(ax, f"At risk, {name}", -6, down, ha="right")
        for time, count in shown[name].items():
            cell = write(
                ax, f"{count:.0f}", 0, down, xycoords=("data", "axes fraction"), ha="center"
            )
            cell.xy = (time, 0)
    style.legend(ax)
    return style.finish(ax, "Time", "Survival")
