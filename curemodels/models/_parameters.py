"""The descriptions of the parameters that several model classes take."""

import re
import textwrap
from typing import TypeVar

_Class = TypeVar("_Class", bound=type)
_TEXT = """\
exog_incidence : array_like, optional
    The incidence design, x; by default ``exog``. An intercept is added if it has none.
weights : array_like, optional
    Frequency weights.
threshold : float, optional
    Count whoever is event-free at this time as cured, even if an event comes later.
weight_type : {"frequency", "sampling"}
    With survey or propensity weights, each row is one subject and the errors are robust.
    Fractional weights draw a warning unless this is given.
ties : {"auto", "breslow", "discrete"}
    The likelihood for tied times. "auto" is the discrete one if over 1% of the pairs of
    events are tied, or if most of those who reach the last event are tied with it.
entry : str or array_like, optional
    With episodes that start at time 0, when each subject came into view. What came before is
    then a known history, and not time at risk.
"""
_ENTRIES = {entry.split()[0]: entry for entry in re.findall(r"\w.*\n(?: .*\n)+", _TEXT)}


def with_shared_parameters(model: _Class) -> _Class:
    """Put those entries in place of each line such as ``Shared: weights, ties`` in a docstring."""

    def entries(line: re.Match[str]) -> str:
        return textwrap.indent("".join(_ENTRIES[name] for name in line[2].split(", ")), line[1])

    if model.__doc__:  # python -OO leaves none
        model.__doc__ = re.sub(r"(?m)^( *)Shared: (.+)\n", entries, model.__doc__)
    return model
