"""One Python expression of a formula: the columns that it reads, and its value on them.

``Expression.parse("I(age - age.mean())", table, caller)`` finds that it reads the column ``age``.
``caller`` has the variables and functions of the user's code, which it may use too.
``evaluate(columns, learns=True)`` gives its value on the rows of the fit and keeps their mean, so
that a later ``evaluate(new_columns)`` subtracts the same number.

A `Run` is one such evaluation, done an operation at a time (see `steps`).
"""

import ast
import builtins
import contextlib
import copy
import importlib
import keyword
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, brief
from curemodels.formula.frames import labels
from curemodels.formula.frames.table import UserTable
from curemodels.formula.terms import pitfalls, summaries
from curemodels.formula.terms.functions import BASES, BUILT_IN, PATSY_NAMES, check_width
from curemodels.formula.terms.steps import Reader, Step, dotted, steps_of, syntax_tree

Columns = Mapping[str, pd.Series]  # clean columns, by name
_MOST_SPELLINGS = 10_000  # a column with more labels holds IDs, which are slow to go through


@dataclass
class Expression:
    """An expression, with all that is needed to evaluate it again on new rows."""

    code: str
    columns: list[str]
    namespace: dict[str, Any] = field(default_factory=dict)  # the caller's names that it uses
    learnt: dict[str, dict[str, Any]] = field(default_factory=dict)  # by stateful transforms
    as_text: set[str] = field(default_factory=set)  # columns that it compares with text
    as_factor: set[str] = field(default_factory=set)  # columns inside C() and the like
    summaries: dict[str, Any] = field(default_factory=dict)  # means and the like, by step
    plain_labels: bool = False  # whether it takes labels as objects, and not as a categorical
    by_row: bool | None = None  # whether a row's value ignores the other rows, once that is known

    @classmethod
    def parse(cls, code: str, table: UserTable, caller: Mapping[str, Any]) -> "Expression":
        """Read ``code``, and check that each name in it is a column or the caller's."""
        if code.isascii() and code.isidentifier() and not keyword.iskeyword(code) and code in table:
            return cls(code, [code])
        reader = Reader(table)
        try:
            pitfalls.check_precedence(tree := syntax_tree(code), code)
            reader.visit(tree)
            columns = list(dict.fromkeys(reader.columns))
            if columns and [code] != columns:
                steps_of(code, tuple(columns))
        except (RecursionError, MemoryError):
            raise CureDataError(
                f"The term {brief(code)} is too long to read. Compute it as a column of the data."
            ) from None
        namespace = _callers_names(code, reader, table, caller)
        for name in columns:
            if name not in table:
                raise table.absent(name)
        if not columns:
            if reader.outside:
                raise table.absent(reader.outside[-1])
            raise CureDataError(
                f"{brief(code)} uses no column of the data. Name a column, without quotes."
            )
        return cls(code, columns, namespace, {}, reader.as_text, reader.as_factor)

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        """The expression that is just this column."""
        return cls(name if name.isidentifier() else f"Q({name!r})", [name], by_row=True)

    def __getstate__(self) -> dict[str, Any]:
        # Modules cannot be pickled or copied, but their names can.
        modules = {k: v.__name__ for k, v in self.namespace.items() if isinstance(v, ModuleType)}
        namespace = {k: v for k, v in self.namespace.items() if k not in modules}
        return {**vars(self), "namespace": namespace, "modules": modules}

    def __setstate__(self, state: dict[str, Any]) -> None:
        modules = {k: importlib.import_module(v) for k, v in state.pop("modules").items()}
        vars(self).update(state, namespace={**state["namespace"], **modules})

    @property
    def is_column(self) -> bool:
        """Whether the expression is a column and nothing more."""
        name = self.columns[0]
        return self.code in (name, f'Q("{name}")', f"Q({name!r})")

    @property
    def declared_width(self) -> int:
        """About how many columns the text asks for, as ``bs(x, df=4)`` does."""
        call = None if self.is_column else syntax_tree(self.code)
        bases = set(BASES) - set(self.namespace)
        if not isinstance(call, ast.Call) or dotted(call.func) not in bases:
            return 1
        sizes = [*call.args[1:2], *(word.value for word in call.keywords if word.arg == "df")]
        return max([1, *(v for s in sizes if isinstance(v := getattr(s, "value", None), int))])

    @property
    def last_step(self) -> Step:
        """The step that gives the value."""
        return steps_of(self.code, tuple(self.columns))

    def evaluate(self, columns: Columns, learns: bool = False) -> Any:
        """The value on clean columns. If it ``learns``, it keeps the summaries that it meets."""
        if self.is_column:
            return columns[self.columns[0]]
        value = Run(self, columns, learns).result()
        if getattr(getattr(value, "dtype", None), "kind", "") == "i":
            # Integer arithmetic wraps around in silence; floats do not.
            read = {name: columns[name] for name in self.columns}
            wide = {n: c.astype(float) if c.dtype.kind == "i" else c for n, c in read.items()}
            with contextlib.suppress(CureDataError, TypeError):
                if (np.abs(exact := Run(self, wide).result()) > 2.0**62).any():
                    return exact
        return value


class Run:
    """One evaluation. ``values`` has each step's value by its key, and may be given some."""

    def __init__(self, expression: Expression, columns: Columns, learns: bool = False) -> None:
        self.expression, self.learns = expression, learns
        self.columns = {name: columns[name] for name in expression.columns}
        self.rows = len(self.columns[expression.columns[0]])
        self.values = {key: summaries.unpack(kept) for key, kept in expression.summaries.items()}
        self.labelled = {name: c for name, c in self.columns.items() if labels.has_labels(c)}
        # A label in the formula is spelt as the data spells it (see `labels.key`).
        found = (v for c in self.labelled.values() for v in c.cat.categories[:_MOST_SPELLINGS])
        spelling = {labels.key(label): label for label in found if isinstance(label, str)}
        own = {name: labels.respelt(v, spelling) for name, v in expression.namespace.items()}
        self.names = {**BUILT_IN, **own, "_function": self._function}
        self.names["_label"] = lambda text: labels.respelt(text, spelling)

    def result(self) -> Any:
        """The expression's value."""
        try:
            with np.errstate(all="ignore"):
                return self.value(self.expression.last_step)
        except CureDataError:
            raise
        except Exception as error:
            raise CureDataError(
                f"Cannot evaluate {brief(self.expression.code)}: {self._cause(error)}"
            ) from None

    def value(self, step: Step) -> Any:
        """One step's value."""
        if step.key in self.values:
            return self.values[step.key]
        expression = self.expression
        if step.column is not None:
            # A copy, since a function of the caller's may write to its argument.
            found = self.columns[step.column].copy()
            if expression.plain_labels and step.column in self.labelled:
                found = found.astype(object)
        else:
            operands = list(map(self.value, step.operands))
            is_last = step is expression.last_step
            if self.learns:
                pitfalls.check_operator(step.operator, operands, is_last, expression.code)
            found = self.apply(step, operands)
            asks_once = isinstance(step.operator, ast.In | ast.NotIn | ast.Is | ast.IsNot)
            if self.learns and asks_once and any(map(self.is_by_row, operands)):
                raise ValueError("it gives one answer for the whole column")
            if self.learns and not is_last and not self.is_by_row(found):
                with contextlib.suppress(TypeError):
                    expression.summaries[step.key] = summaries.pack(found)
        self.values[step.key] = found
        return found

    def apply(self, step: Step, operands: list[Any]) -> Any:
        """One step, on any operands."""
        assert step.source is not None
        if isinstance(step.operator, ast.Add | ast.Sub | ast.USub):
            # NumPy adds true and true to true; R and Python count them.
            operands = [v * 1 if pitfalls.is_logical(v) else v for v in operands]
        return eval(step.source, self.names)(*operands)

    def is_by_row(self, value: Any) -> bool:
        """Whether the value has an entry for each row."""
        shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", ())
        return isinstance(shape, tuple) and shape[:1] == (self.rows,)

    def _function(self, function: Any, key: str) -> Callable[..., Any]:
        """The function; or, for a spline or the like, one that uses what the fit learnt."""
        if not hasattr(function, "__patsy_stateful_transform__"):
            return function  # type: ignore[no-any-return]
        learnt = self.expression.learnt

        def transform(*args: Any, **kwargs: Any) -> Any:
            state = function.__patsy_stateful_transform__()
            if key in learnt:
                vars(state).update(learnt[key])
                return state.transform(*args, **kwargs)
            if any(function is BUILT_IN[name] for name in BASES):
                check_width(function, args, kwargs)
            state.memorize_chunk(*args, **kwargs)
            state.memorize_finish()
            vars(state).update({name: _portable(v) for name, v in vars(state).items()})
            if self.learns:
                learnt[key] = dict(vars(state))
            return state.transform(*args, **kwargs)

        return transform

    def _cause(self, error: Exception) -> str:
        """Why the evaluation failed, with a remedy where one is known."""
        if "outermost knots" in str(error):
            return (
                "some values lie outside the range on which the spline was fitted. Stay inside "
                "it, widen it with lower_bound= and upper_bound=, or use ns(), which extrapolates."
            )
        if isinstance(error, ValueError | TypeError) and (remedy := self._rewritten_for_columns()):
            return f"as it is written, it takes one value and not a column. Write {remedy}."
        cause = f"{type(error).__name__}: {brief(str(error), 240).rstrip('.')}."
        if "truth value" in cause:
            cause += " Write & and | for 'and' and 'or', with each comparison in brackets."
        for name, column in self.labelled.items():
            cause += (
                f" Column {name!r} holds labels such as {column.iloc[0]!r}; convert it with "
                "pd.to_numeric or pd.to_datetime if it is meant as numbers or dates."
            )
        return cause

    def _rewritten_for_columns(self) -> str | None:
        """The expression as it is written for whole columns, if that differs."""

        def has_column(node: ast.AST) -> bool:
            (reader := Reader(self.columns)).visit(copy.deepcopy(node))
            return bool(reader.columns)

        written = ast.unparse(tree := syntax_tree(self.expression.code))
        tree = pitfalls.ColumnwiseRewriter(has_column).visit(tree)
        if (code := ast.unparse(tree)) == written:
            return None
        return code if isinstance(tree, ast.Call) else f"I({code})"


def _callers_names(
    code: str, reader: Reader, table: UserTable, caller: Mapping[str, Any]
) -> dict[str, Any]:
    """The caller's functions and constants that an expression uses."""
    namespace = {}
    for name in [*reader.outside, *reader.called]:
        if name in PATSY_NAMES:
            continue
        if name in caller and (callable(caller[name]) or name in reader.outside):
            value = caller[name]
            # A stray array of the right length is how a misspelt column goes unnoticed.
            array = isinstance(value, list | np.ndarray | pd.Series | pd.DataFrame)
            if array and np.shape(value)[:1] == (len(table),):
                raise table.absent(name)
            if BUILT_IN.get(name, Reader) is not value:
                # A copy, so that editing a list of knots later does not alter the fit.
                plain = isinstance(value, list | dict | set | np.ndarray | pd.Series)
                namespace[name] = copy.copy(value) if plain else value
        elif name not in BUILT_IN and not hasattr(builtins, name):
            if name in reader.called:
                remedy = pitfalls.FUNCTIONS.get(name, "Import it.")
                raise CureDataError(
                    f"The function {name!r} in {brief(code)} is not defined. {remedy}"
                )
            names = (dotted(node) for node in ast.walk(syntax_tree(code)))
            raise table.absent(next(n for n in names if n and n.split(".")[0] == name))
    return namespace


def _portable(value: Any) -> Any:
    """patsy sums in extended precision, whose size differs between machines."""
    extended = getattr(value, "dtype", None) == np.longdouble
    return np.asarray(value, dtype=float) if extended else value
