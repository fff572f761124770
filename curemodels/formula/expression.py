"""One Python expression of a formula: the columns that it reads, and its value on them."""

import ast
import builtins
import copy
import importlib
from collections import ChainMap
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from curemodels._errors import CureDataError
from curemodels.formula.table import Table


@dataclass
class Coded:
    """What ``C(...)`` returns: values that are to be a factor, and how to code them."""

    data: Any
    contrast: Any = None
    levels: Any = None


BUILT_IN: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "C": Coded,
    "np": np,
    "pd": pd,
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt")},
}


def _dotted(node: ast.AST) -> str | None:
    if isinstance(node, ast.Attribute) and (start := _dotted(node.value)):
        return f"{start}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


class _Reader(ast.NodeTransformer):
    """Turn each reference to a column into ``_column(name)``, and note how it is used.

    A name that is called is always a function, so a column may be called ``C`` or ``I``.
    """

    def __init__(self, known: Container[str]) -> None:
        self.known = known
        self.columns: list[str] = []
        self.outside: list[str] = []
        self.called: list[str] = []
        self.as_text: set[str] = set()
        self.as_factor: set[str] = set()
        self.strings = 0

    def _column(self, name: str) -> ast.AST:
        self.columns.append(name)
        return ast.Call(ast.Name("_column", ast.Load()), [ast.Constant(name)], [])

    def visit_Constant(self, node: ast.Constant) -> ast.AST:
        self.strings += isinstance(node.value, str)
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self.known and isinstance(node.ctx, ast.Load):
            return self._column(node.id)
        self.outside.append(node.id)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = _dotted(node)
        if name and name in self.known:
            return self._column(name)
        return self._noting_text(node, always=node.attr == "str")

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        return self._noting_text(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            return self._noting_text(
                node, never=getattr(node.func, "attr", "") not in ("isin", "map")
            )
        name, first = node.func.id, node.args[0] if node.args else None
        if name == "Q" and isinstance(first, ast.Constant):
            return self._column(str(first.value))
        self.called.append(name)
        seen = len(self.columns)
        node.func = ast.Constant(None)
        self._noting_text(node, never=name != "C")
        if name == "C":
            self.as_factor.update(self.columns[seen:])
        # Each call gets its own key, under which a stateful transform keeps what it learnt.
        key = ast.Constant(f"{name}@{node.col_offset}")
        node.func = ast.Call(ast.Name("_function", ast.Load()), [key], [])
        return node

    def _noting_text(self, node: ast.AST, always: bool = False, never: bool = False) -> ast.AST:
        seen, strings = len(self.columns), self.strings
        self.generic_visit(node)
        if always or (self.strings > strings and not never):
            self.as_text.update(self.columns[seen:])
        return node


@dataclass
class Expression:
    """An expression, with all that is needed to evaluate it again on new rows."""

    code: str
    columns: list[str]
    namespace: dict[str, Any] = field(default_factory=dict)  # the caller's names that it uses
    learnt: dict[str, dict[str, Any]] = field(default_factory=dict)  # means, knots and the like
    as_text: set[str] = field(default_factory=set)
    as_factor: set[str] = field(default_factory=set)

    @classmethod
    def parse(cls, code: str, table: Table, caller: Mapping[str, Any]) -> "Expression":
        """Read ``code``, and check that each name in it is a column or the caller's."""
        reader = _Reader(table)
        tree = _syntax_tree(code)
        own = {n.arg for n in ast.walk(tree) if isinstance(n, ast.arg)}
        own |= {
            n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and type(n.ctx) is ast.Store
        }
        reader.visit(tree)
        namespace = {}
        for name in [*reader.outside, *reader.called]:
            if name in own or name in patsy.builtins.__all__:
                continue
            if name in caller:
                value = caller[name]
                # A stray array of the right length is how a misspelt column goes unnoticed.
                array = isinstance(value, list | np.ndarray | pd.Series | pd.DataFrame)
                if array and np.shape(value)[:1] == (len(table),):
                    raise table.absent(name)
                if BUILT_IN.get(name, cls) is not value:
                    # A copy, so that editing a list of knots later does not alter the fit.
                    plain = isinstance(value, list | dict | set | np.ndarray)
                    namespace[name] = copy.copy(value) if plain else value
            elif name not in BUILT_IN and not hasattr(builtins, name):
                if name in reader.called:
                    raise CureDataError(
                        f"The function {name!r} in {code} is not defined. Import it."
                    )
                dotted = (_dotted(n) for n in ast.walk(_syntax_tree(code)))
                raise table.absent(next(d for d in dotted if d and d.split(".")[0] == name))
        for name in reader.columns:
            if name not in table:
                raise table.absent(name)
        if not reader.columns:
            if reader.outside:
                raise table.absent(reader.outside[-1])
            raise CureDataError(
                f"{code} uses no column of the data. Name a column, without quotes."
            )
        columns = list(dict.fromkeys(reader.columns))
        return cls(code, columns, namespace, {}, reader.as_text, reader.as_factor)

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        """The expression that is just this column."""
        return cls(name if name.isidentifier() else f"Q({name!r})", [name])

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

    def evaluate(self, columns: Mapping[str, pd.Series]) -> Any:
        """The value on clean columns. The first call teaches the stateful transforms."""
        if self.is_column:
            return columns[self.columns[0]]
        value = self._run(columns)
        if getattr(getattr(value, "dtype", None), "kind", "") == "i":
            # Integer arithmetic wraps around in silence; floats do not.
            wide = {
                n: c.astype(float) if c.dtype.kind == "i" else c
                for n, c in columns.items()
                if n in self.columns
            }
            try:
                exact = self._run(wide)
            except CureDataError:
                return value
            if (np.abs(exact) > 2.0**62).any():
                return exact
        return value

    def _run(self, columns: Mapping[str, pd.Series]) -> Any:
        tree = ast.fix_missing_locations(_Reader(self.columns).visit(_syntax_tree(self.code)))
        names = {**BUILT_IN, **self.namespace}
        names.update(_column=columns.__getitem__, _function=self._function)
        try:
            with np.errstate(all="ignore"):
                return eval(compile(tree, "<formula>", "eval"), names)
        except Exception as error:
            raise CureDataError(
                f"Cannot evaluate {self.code}: {self._cause(error, columns)}"
            ) from None

    def _function(self, key: str) -> Callable[..., Any]:
        function = ChainMap(self.namespace, BUILT_IN, vars(builtins))[key.partition("@")[0]]
        if not hasattr(function, "__patsy_stateful_transform__"):
            return function

        def transform(*args: Any, **kwargs: Any) -> Any:
            state = function.__patsy_stateful_transform__()
            if key not in self.learnt:
                state.memorize_chunk(*args, **kwargs)
                state.memorize_finish()
                self.learnt[key] = {name: _portable(v) for name, v in vars(state).items()}
            vars(state).update(self.learnt[key])
            return state.transform(*args, **kwargs)

        return transform

    def _cause(self, error: Exception, columns: Mapping[str, pd.Series]) -> str:
        if "outermost knots" in str(error):
            return (
                "some values lie outside the range on which the spline was fitted. Stay inside "
                "it, widen it with lower_bound= and upper_bound=, or use cr(), which extrapolates."
            )
        cause = f"{type(error).__name__}: {error}."
        for name in self.columns:
            if isinstance(columns[name].dtype, pd.CategoricalDtype):
                cause += (
                    f" Column {name!r} holds labels such as {columns[name].iloc[0]!r}; convert it "
                    "with pd.to_numeric or pd.to_datetime if it is meant as numbers or dates."
                )
        return cause


def _portable(value: Any) -> Any:
    """patsy sums in extended precision, whose size differs between machines."""
    extended = getattr(value, "dtype", None) == np.longdouble
    return np.asarray(value, dtype=float) if extended else value


def _syntax_tree(code: str) -> ast.Expression:
    try:
        return ast.parse(code.strip(), mode="eval")
    except SyntaxError:
        raise CureDataError(
            f"Cannot read {code!r} in the formula. Put a column name that has spaces or signs in "
            'backticks, or in Q("..."), and join terms with +.'
        ) from None
