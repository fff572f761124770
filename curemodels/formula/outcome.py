"""The left side of a formula, read from the rows of a fit or from new ones.

In ``Surv(end - start, status == 2)`` each argument is an expression, as a term is. `Outcome.gather`
cleans their columns and drops the rows that lack one. Once the covariates have dropped theirs,
`Outcome.response` evaluates the arguments and gives a `Surv`.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, brief, listing
from curemodels.formula.frames import labels
from curemodels.formula.frames.cleaning import clean_column, is_missing_mark, is_numeric
from curemodels.formula.frames.readings import Reading
from curemodels.formula.response import Surv, lacks_outcome, outcomes_at, warn_of_flag
from curemodels.formula.rows import RowFilter
from curemodels.formula.terms import dates, gaps, probes
from curemodels.formula.terms.expression import Columns, Expression

_DOUBTFUL = {"unknown", "unk", "missing", "not known", "not recorded", "n.a.", "na."}


@dataclass
class Outcome:
    """The arguments of ``Surv``, and how their columns were read."""

    expressions: list[Expression] = field(default_factory=list)
    type: str = "right"
    readings: dict[str, Reading] = field(default_factory=dict)

    @property
    def _ends(self) -> list[Expression]:
        """An interval's ends, whose missing values are open ends and drop no row."""
        return self.expressions[-2:] if self.type.startswith("interval") else []

    @property
    def _event(self) -> list[Expression]:
        return [] if self._ends else self.expressions[-1:]

    def gather(self, rows: RowFilter) -> dict[str, pd.Series]:
        """The columns in use. Rows that lack what they need are dropped from ``rows``."""
        columns = {}
        for name in dict.fromkeys(name for e in self.expressions for name in e.columns):
            raw = rows.column(name)
            users = [e for e in self.expressions if name in e.columns and not e.is_column]
            if users and name in self.readings:
                column = self.readings[name].read(raw, name)
            elif users:
                column = rows.read(users)[name]
            else:  # Surv reads a bare column itself; only the meaning of its commas is the fit's
                marks = self.readings[name].marks if name in self.readings else None
                column = clean_column(raw, name, "factor", marks)
            columns[name] = _without_marks(column)
        for expression in self.expressions:
            if not any(expression is end for end in self._ends):
                rows.require(expression, columns)
        for event in self._event:
            if len(self.expressions) > 1:  # Surv itself refuses a lone argument
                _check_blank_times(self.expressions[-2], event, columns)
            _check_event(event, columns, rows)
        return columns

    def response(self, rows: RowFilter, columns: Columns, is_new: bool = False) -> Surv:
        """The outcomes of the rows in use. Those without one are dropped from ``rows``."""
        used = rows.complete(columns)
        times = self.expressions[: len(self.expressions) - len(self._event)]
        for expression in times:
            dates.check_integer_dates(expression, used, is_time=True)
        if is_new:
            for expression in self.expressions:
                probes.check_new_rows(expression, used, {})
            values = [expression.evaluate(used) for expression in self.expressions]
        else:
            self.readings = rows.readings(used)
            values = [probes.learn(expression, used) for expression in self.expressions]
        names = [
            e.columns[0] if e.is_column else labels.Computed.of(e.code) for e in self.expressions
        ]
        plain = [v.array if isinstance(v, pd.Series) else v for v in values]
        response = Surv(*plain, type=self.type, names=names)
        known = [e for e, v in zip(times, plain, strict=False) if not pd.isna(v).all()]
        response.in_days = all(dates.counts_days(expression, used) for expression in known)
        if self.type == "right" and not is_new and self.expressions[-1].is_column:
            rows.notes += warn_of_flag(names[-1])
        return without_gaps(response, rows)


def without_gaps(response: Surv, rows: RowFilter) -> Surv:
    """The outcomes that are complete. The others are dropped from ``rows``."""
    if not (absent := lacks_outcome(response)).any():
        return response
    lost = np.zeros(len(rows.keep), dtype=bool)
    lost[rows.keep] = absent
    rows.drop("/".join(response.names), lost)
    return outcomes_at(response, np.flatnonzero(~absent))


def _without_marks(column: pd.Series) -> pd.Series:
    """Among outcomes a dot or an NA is a gap, unless it is all that marks the censored."""
    if not labels.has_labels(column):
        return column
    marks = [label for label in column.cat.categories if is_missing_mark(label)]
    if not marks or len(labels.used(column)) - len(marks) < 2:
        return column
    return column.cat.remove_categories(marks)


def _check_blank_times(time: Expression, event: Expression, columns: Columns) -> None:
    """Refuse a blank that marks the censored, if it also leaves them without a time."""
    if len(event.columns) != 1 or event.is_column or (name := event.columns[0]) not in time.columns:
        return
    blank = columns[name].isna().to_numpy()
    if not blank.any() or gaps.find_gaps(event, columns).lost[blank].any():
        return
    if gaps.find_gaps(time, columns).lost[blank].all():
        raise CureDataError(
            f"{name!r} is blank in {blank.sum():,} rows, which {brief(event.code)} takes for an "
            "outcome, but they have no time and would all be dropped. In the time, write "
            f"{labels.typed(name)}.fillna(cutoff), where cutoff is when follow-up ended."
        )


def _check_event(event: Expression, columns: Columns, rows: RowFilter) -> None:
    """Warn where a blank may mean "no event", or a label may mean "not known"."""
    for name in [] if event.is_column else event.columns:
        column, lost = columns[name], rows.gaps.get(name, np.zeros(0)).sum()
        code = labels.typed(name)
        if labels.has_labels(column):
            none = "'none'"
            doubtful = [
                label
                for label in map(str, labels.used(column))
                if (label.casefold() in _DOUBTFUL or not any(map(str.isalnum, label)))
                and repr(label) not in event.code
            ]
            if doubtful and len(labels.used(column)) > 2:
                rows.note(
                    "doubtful label",
                    f"Column {name!r} has the label {listing(doubtful)}, which "
                    f"{brief(event.code)} takes for a known outcome. If it is not "
                    "known, leave those rows out with "
                    f'subset="{code} not in {doubtful}"; if it is, give it a plainer label.',
                )
        elif is_numeric(column) and not (column == 0).any() and column.nunique() <= 10:
            none = "0"
        else:
            continue
        if lost:
            rows.note(
                "gap in event",
                f"{lost:,} rows were dropped because {name!r} is missing in them. If "
                "a gap means that there was no event, that biases the fit: make the "
                f"event {code}.notna(), or compare {code}.fillna({none}) with the "
                "event's code. If it means not known, drop those rows first.",
            )
