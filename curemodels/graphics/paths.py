"""A test's observed path among simulated ones."""

from typing import Any, NamedTuple

from curemodels.estimation.numerics import Array
from curemodels.graphics import style


class Paths(NamedTuple):
    """An observed path along ``x``, and simulated ones as rows."""

    x: Array
    observed: Array
    simulated: Array
    xlabel: str
    ylabel: str


def plot_paths(paths: Paths, title: str, ax: Any) -> Any:
    """Draw them."""
    ax = style.axes(ax)
    lines = ax.plot(
        paths.x, paths.simulated.T, color="#BBBBBB", linewidth=0.6, drawstyle="steps-post"
    )
    lines[0].set_label("Simulated")
    style.curve(ax, paths.x, paths.observed[None], 1, steps=True, label="Observed")
    style.legend(ax, outside=True)
    return style.finish(ax, paths.xlabel, paths.ylabel, title)
