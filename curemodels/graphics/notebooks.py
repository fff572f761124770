"""Show a figure once, when it is the value of a notebook's cell.

The inline backend shows a cell's new figures when the cell ends, and IPython also shows the cell's
value. The value gives way, so that several figures keep their order.
"""

import sys
import traceback
from functools import partial
from typing import Any

_INLINE = "matplotlib_inline.backend_inline"


def show_once(figure: Any) -> None:
    """Give the figure IPython's display hook. Outside a notebook it is left as it is."""
    if _INLINE in sys.modules and not hasattr(figure, "_ipython_display_"):
        figure._ipython_display_ = partial(_display, figure)


def _display(figure: Any) -> None:
    from matplotlib import pyplot

    show = getattr(sys.modules.get(_INLINE), "show", None)
    is_queued = figure in getattr(show, "_to_draw", ()) and pyplot.fignum_exists(figure.number)
    # A call of display(figure) must show it there and then.
    callers = (frame.f_code.co_name for frame, _ in traceback.walk_stack(None))
    if not (is_queued and "compute_format_data" in callers):
        raise NotImplementedError  # IPython's signal to display it in the usual way
