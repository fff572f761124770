"""What every combination of fits has: it predicts, draws and saves as one fit does."""

import os
from typing import Any, ClassVar, NoReturn

from curemodels._capabilities import refusal
from curemodels.base.plotting import Figures
from curemodels.base.prediction import Predictions
from curemodels.base.results import COMBINATIONS, CureResults
from curemodels.storage import archive
from curemodels.storage.schema import COMBINATION


class Combination(Predictions, Figures):
    """Several fits behind one predictor."""

    _saved_as: ClassVar[str]
    _each: list[CureResults]
    _options: dict[str, Any] = {}  # noqa: RUF012 - the keywords that combine the fits again
    summary: Any

    def __init_subclass__(cls) -> None:
        COMBINATIONS[cls._saved_as] = cls

    def equation(self) -> NoReturn:
        """Refused: each fit has its own."""
        raise refusal("combined equation")

    def save(self, path: str | os.PathLike[str], remove_data: bool = False) -> None:
        """Write all the fits to one file, as `CureResults.save` does."""
        archive.write(self._content(remove_data), path)

    def _content(self, remove_data: bool) -> Any:
        members = [each._content(remove_data) for each in self._each]
        content = {"combination": self._saved_as, "options": self._options, "members": members}
        return COMBINATION.dump(content)

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())
