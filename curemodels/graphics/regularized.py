"""The elastic net's path."""

from typing import Any

import numpy as np

from curemodels.graphics import style
from curemodels.inference.fit import Fit

_NAMED = 7  # so many of the largest coefficients get a colour and a label


def _label_alphas(panel: Any, span: float) -> None:
    """Plain numbers, few enough not to collide."""
    from matplotlib import ticker

    panel.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if span < 200 else (1,)))
    panel.xaxis.set_major_formatter("{x:g}")
    panel.xaxis.set_minor_formatter(ticker.NullFormatter())


def path_figure(fit: Fit, ax: Any) -> Any:
    """Standardised coefficients against alpha, over the criterion that chose it."""
    path, panels = fit.whole_path, [ax]
    if ax is None:
        count = 1 + bool(path.criterion)
        figure = style.new_figure(7.6, 2.6 + 1.6 * count)
        heights = [2.4, 1][:count]
        panels = [*figure.subplots(count, sharex=True, squeeze=False, height_ratios=heights).flat]
    shown = np.flatnonzero(np.concatenate([block.penalised for block in fit.blocks.values()]))
    own = fit.blocks.shrunk_names
    shown = shown[~np.isin(np.array(fit.names)[shown], list(own))]
    shown = shown[path.params[:, shown].any(axis=0)]
    shown = shown[np.lexsort(-np.abs(path.params[[-1, path.chosen]][:, shown]))]
    alphas = np.maximum(path.alphas, path.alphas[path.alphas > 0].min(initial=1) / 2)
    if len(rest := shown[_NAMED:]):
        panels[0].plot(alphas, path.params[:, rest], color="#BBBBBB", linewidth=0.6)
    for number, j in enumerate(shown[:_NAMED]):
        style.curve(panels[0], alphas, path.params[None, :, j], number, False, fit.names[j])
    if len(shown):
        style.legend(panels[0], outside=True)
    labels = ["Coefficient for each standard deviation"]
    if len(panels) > 1:
        style.curve(panels[1], alphas, path.scores[None], 0, False)
        labels.append("BIC" if path.criterion == "bic" else "Cross-validated\ndeviance")
    for panel, label in zip(panels, labels, strict=True):
        panel.axvline(alphas[path.chosen], color=style.GREY, linestyle=":", linewidth=1)
        panel.set_xscale("log")
        xlabel = "alpha (the dotted line is this fit's)" if panel is panels[-1] else ""
        style.finish(panel, xlabel, label)
    _label_alphas(panels[-1], alphas.max() / alphas.min())
    return panels[0].figure.figure
