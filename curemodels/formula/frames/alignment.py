"""Match the rows of several inputs: by label if they have labels, and by position if not.

Here *labels* are a pandas index. Weights indexed [2, 0, 1] are reordered to suit data indexed [0,
1, 2]; a plain array is taken in the order given. Where the match is in doubt, it is refused.
"""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from curemodels._errors import CureDataError, listing


def labels_of(values: Any) -> pd.Index | None:
    """The row labels of a pandas object."""
    return values.index if isinstance(values, pd.Series | pd.DataFrame) else None


def positions(labels: pd.Index, wanted: pd.Index, name: str, other: str) -> Any:
    """Where the ``wanted`` rows stand among ``labels``."""
    if labels.equals(wanted):
        return slice(None)
    if not labels.is_unique:
        cause = f"repeats labels such as {listing(labels[labels.duplicated()], 2)}"
    elif labels.nlevels != wanted.nlevels:
        cause = "has another number of levels"
    elif ((found := labels.get_indexer(wanted)) < 0).any():
        cause = f"lacks the labels {listing(wanted[found < 0], 3)}"
    else:
        return found
    raise CureDataError(
        f"The index of {name} is not that of {other}, and {cause}, so their rows cannot be "
        "matched. Give both the same index; or, if the rows are in the same order, pass "
        f"{name} with .to_numpy()."
    )


def aligned(values: Any, index: pd.Index | None, name: str, other: str = "the data") -> Any:
    """``values`` in the order of ``index``, if both have labels."""
    labels = labels_of(values)
    if labels is None or index is None:
        return values
    return values.iloc[positions(labels, index, name, other)]


def align(inputs: Mapping[str, Any]) -> tuple[dict[str, Any], pd.Index | None]:
    """Inputs of equal length in the order of the first that has labels, and those labels."""
    labelled = {name: v.index for name, v in inputs.items() if labels_of(v) is not None}
    if not labelled:
        return dict(inputs), None
    first, index = next(iter(labelled.items()))
    plain = [n for n, v in inputs.items() if n not in labelled and pd.api.types.is_list_like(v)]
    for name, labels in labelled.items():
        if plain and not labels.equals(index):
            raise CureDataError(
                f"The index of {name!r} is not that of {first!r}, and {plain[0]!r} has none, so "
                "their rows cannot be matched. Give every input the same index, or put the rows "
                "in one order and pass them with .to_numpy()."
            )
    return {n: aligned(v, index, repr(n), repr(first)) for n, v in inputs.items()}, index
