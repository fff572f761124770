"""An expression as a tree of steps, each a Python function of the values of earlier steps.

``log(age - age.mean())`` has these steps. Each has a key, which is its place in the text:

    age                     a column (twice, under two keys)
    age.mean()              lambda _operand0: _operand0.mean()
    age - age.mean()        lambda _operand0, _operand1: _operand0 - _operand1
    log(age - age.mean())   lambda _operand0: log(_operand0)

So `expression` can keep the value of a step that is a summary, and `gaps` can follow a missing
value from step to step. `Reader` marks the columns in the syntax tree, and `steps_of` cuts it up.
"""

import ast
import functools
from collections.abc import Container, Iterator
from dataclasses import dataclass
from types import CodeType
from typing import Any

from curemodels._errors import CureDataError, brief
from curemodels.formula.terms import pitfalls

CODING = ("C", "factor", "as_factor", "strata")
_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_CONTAINERS = (ast.List, ast.Tuple, ast.Set, ast.Dict, ast.Slice, ast.Starred, ast.FormattedValue)


@dataclass(frozen=True)
class Step:
    """A column, or ``source`` applied to ``operands``. ``key`` is its place in the text."""

    key: str
    column: str | None = None
    source: CodeType | None = None
    operands: tuple["Step", ...] = ()
    operator: ast.AST | None = None
    function: str | None = None  # the name that is called, if any
    names: frozenset[str] = frozenset()  # all that it uses, with "lambda" if it has one

    def __iter__(self) -> Iterator["Step"]:
        """This step and all that it is computed from."""
        waiting = [self]
        while waiting:
            yield (step := waiting.pop())
            waiting += step.operands


class _Column(ast.Name):
    """A name that stands for a column of the data."""


def dotted(node: ast.AST) -> str | None:
    """The text of a name such as ``age.years``."""
    if isinstance(node, ast.Attribute) and (start := dotted(node.value)):
        return f"{start}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def syntax_tree(code: str) -> ast.expr:
    """Parse one expression of a formula."""
    try:
        return ast.parse(pitfalls.as_python(code.strip()), mode="eval").body
    except SyntaxError:
        raise CureDataError(
            f"Cannot read {brief(code)!r} in the formula. Put a column name that has spaces or "
            'signs in backticks, or in Q("..."), and join terms with +.'
        ) from None


def _bound(node: Any) -> set[str]:
    """The names that a lambda or a comprehension gives its own meaning."""
    if isinstance(node, ast.Lambda):
        return {arg.arg for arg in ast.walk(node.args) if isinstance(arg, ast.arg)}
    targets = (name for loop in node.generators for name in ast.walk(loop.target))
    return {name.id for name in targets if isinstance(name, ast.Name)}


class Reader(ast.NodeTransformer):
    """Mark each reference to a column, and note how it is used.

    A name that is called is always a function, so a column may be called ``C`` or ``I``.
    """

    def __init__(self, known: Container[str]) -> None:
        self.known = known
        self.columns: list[str] = []
        self.outside: list[str] = []  # names that are neither columns nor called
        self.called: list[str] = []
        self.as_text: set[str] = set()
        self.as_factor: set[str] = set()
        self.own: set[str] = set()  # the variables of the enclosing lambdas and comprehensions
        self.strings = 0  # how many string literals have been passed

    def _column(self, name: str, node: ast.AST) -> ast.AST:
        self.columns.append(name)
        return ast.copy_location(_Column(name, ast.Load()), node)

    def visit_Constant(self, node: ast.Constant) -> ast.AST:
        self.strings += isinstance(node.value, str)
        return node

    def visit__Column(self, node: ast.Name) -> ast.AST:
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self.own or not isinstance(node.ctx, ast.Load):
            node.is_own = True  # type: ignore[attr-defined]
        elif node.id in self.known:
            return self._column(node.id, node)
        else:
            self.outside.append(node.id)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = dotted(node)
        if name and name in self.known:
            return self._column(name, node)
        return self._noting_text(node, always=node.attr == "str")

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        return self._noting_text(node)

    def visit_Lambda(self, node: Any) -> ast.AST:
        loops = getattr(node, "generators", [])
        source = self.visit(loops[0].iter) if loops else None  # it is outside the loop's scope
        if loops:
            loops[0].iter = ast.Constant(None)
        outer, self.own = self.own, self.own | _bound(node)
        self.generic_visit(node)
        self.own = outer
        if loops:
            loops[0].iter = source
        return node

    visit_ListComp = visit_SetComp = visit_DictComp = visit_GeneratorExp = visit_Lambda

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function, first = node.func, node.args[0] if node.args else None
        if not isinstance(function, ast.Name) or function.id in self.own:
            compares = getattr(function, "attr", "") in ("isin", "map", "eq", "ne")
            return self._noting_text(node, never=not compares)
        if function.id == "Q" and isinstance(first, ast.Constant):
            return self._column(str(first.value), node)
        self.called.append(function.id)
        seen, node.func = len(self.columns), ast.Constant(None)
        self._noting_text(node, never=function.id not in CODING)
        if function.id in CODING:
            self.as_factor.update(self.columns[seen:])
        node.func = function
        return node

    def _noting_text(self, node: ast.AST, always: bool = False, never: bool = False) -> ast.AST:
        """Visit the children, and note their columns as text if a string stands beside them."""
        seen, strings = len(self.columns), self.strings
        self.generic_visit(node)
        if always or (self.strings > strings and not never):
            self.as_text.update(self.columns[seen:])
        return node


class _Splitter(ast.NodeTransformer):
    """Take the operands out of one node, and leave the arguments of a function in their place."""

    def __init__(self, top: ast.expr) -> None:
        self.top = top
        self.operands: list[Step] = []

    def visit(self, node: Any) -> Any:
        if node is not self.top and _is_operand(node):
            self.operands.append(_step(node))
            return ast.Name(f"_operand{len(self.operands) - 1}", ast.Load())
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            return _call("_label", node)
        if isinstance(node, ast.JoinedStr):  # the fixed text of an f-string is no label
            node.values = [v if isinstance(v, ast.Constant) else self.visit(v) for v in node.values]
            return node
        # A method or an accessor belongs to the step that uses it.
        inner = node.func if isinstance(node, ast.Call) else getattr(node, "value", None)
        if isinstance(inner, ast.Attribute) and not isinstance(node, ast.keyword):
            inner.is_part = True  # type: ignore[attr-defined]
        name = dotted(node.func) if isinstance(node, ast.Call) else None
        self.generic_visit(node)
        if name:  # each call gets a key, under which a stateful transform keeps what it learnt
            node.func = _call("_function", node.func, ast.Constant(f"{name}@{node.col_offset}"))
        return node


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def _is_operand(node: ast.AST) -> bool:
    """Whether the node reads a column and can be evaluated by itself."""
    if not isinstance(node, ast.expr) or isinstance(node, _CONTAINERS) or hasattr(node, "is_part"):
        return False
    inside = list(ast.walk(node))
    free = {n.id for n in inside if hasattr(n, "is_own")}  # type: ignore[attr-defined]
    free = free.difference(*(_bound(n) for n in inside if isinstance(n, _SCOPES)))
    lazy = isinstance(node, ast.Lambda | ast.GeneratorExp)
    return not free and not lazy and any(isinstance(n, _Column) for n in inside)


def _step(node: ast.expr) -> Step:
    key = f"{node.col_offset}:{node.end_col_offset}"
    if isinstance(node, _Column):
        return Step(key, node.id)
    splitter, called = _Splitter(node), dotted(node.func) if isinstance(node, ast.Call) else None
    body = splitter.visit(node)
    names = ", ".join(f"_operand{i}" for i in range(len(splitter.operands)))
    function: Any = ast.parse(f"lambda {names}: None", mode="eval")
    function.body.body = body
    source = compile(ast.fix_missing_locations(function), "<formula>", "eval")
    operator = node.ops[0] if isinstance(node, ast.Compare) else getattr(node, "op", None)
    nodes = (n for n in ast.walk(body) if isinstance(n, ast.Name | ast.Lambda))
    used = frozenset(getattr(n, "id", "lambda") for n in nodes)
    return Step(key, None, source, tuple(splitter.operands), operator, called, used)


@functools.lru_cache(maxsize=4096)
def steps_of(code: str, columns: tuple[str, ...]) -> Step:
    """The last step of an expression."""
    return _step(Reader(columns).visit(syntax_tree(code)))
