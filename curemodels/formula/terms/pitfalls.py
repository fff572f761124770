"""Habits from R and plain Python that mean something else in a formula, and what to write.

``age^2`` is a square in R and an exclusive or in Python, and ``a & b == 3`` is grouped differently
in each. The checks here refuse such text, which might otherwise fit without complaint.
`ColumnwiseRewriter` only words a remedy: it turns ``stage in (3, 4)`` into ``stage.isin((3, 4))``
for the error message.
"""

import ast
import functools
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from curemodels._errors import CureDataError, brief

STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_DOTTED = re.compile(rf"{STRING}|\b(as\.factor(?=\s*\()|Boundary\.knots(?=\s*=))")
_QUOTED = rf"Q\(({STRING})\)"
_CLUSTERS = "For clustered rows, use fit(cov_type='cluster', cov_kwds={'groups': 'site'})."
_RANDOM_EFFECT = (
    "is a random slope in R, or a random effect where none can stand. Only the two parts of the "
    "formula take random effects, and only intercepts, as in age + (1|site)."
)
_POWER = "Write ** for a power, as in I(age**2), or in (a + b)**2 for all pairs of terms."
_SIGNS = {
    r"!(?!=)": "R's ! is not Python. Write x == 0 for a number, or ~x for true and false.",
    r"\|\||&&": f"Write | and & for 'or' and 'and', inside I(). {_CLUSTERS}",
    r"%in%": "Write x.isin([...]) in place of %in%.",
    r"\bis\.na\s*\(": "Write x.isna() in place of is.na(x).",
    r"\bas\.(numeric|integer)\s*\(": "Write x.astype(float) in place of as.numeric(x).",
}
FUNCTIONS = {
    "cluster": _CLUSTERS,
    "frailty": f"For a normal random intercept, write (1|site). {_CLUSTERS}",
    "ifelse": "Write np.where(condition, a, b).",
    "relevel": "Write C(x, Treatment('reference')).",
    "cut": "Write pd.cut(x, [...]).",
    "rcs": "Write ns(x, df=3) for a restricted cubic spline.",
    "pspline": "Write s(x) for a penalised spline, or ns(x, df=3) for a plain one.",
    "mean": "Write x.mean().",
    "median": "Write x.median().",
    "sd": "Write x.std().",
    "pmin": "Write np.minimum(a, b).",
    "pmax": "Write np.maximum(a, b).",
}


def as_python(code: str) -> str:
    """R's dotted names as identifiers of the same length."""
    return _DOTTED.sub(lambda m: m[1].replace(".", "_") if m[1] else m[0], code)


def check_signs(text: str, carets: bool = False) -> None:
    """Refuse R's operators that Python cannot read."""
    bare = re.sub(STRING, lambda m: "_" * len(m[0]), text)
    for pattern, remedy in {**_SIGNS, **({r"\^": _POWER} if carets else {})}.items():
        if found := re.search(pattern, bare):
            near = text[max(found.start() - 30, 0) : found.end() + 30]
            raise CureDataError(f"Cannot read {brief(near)!r}. {remedy}")


def check_precedence(tree: ast.AST, code: str) -> None:
    """Refuse ``a & b == 3``, which Python reads as ``(a & b) == 3`` and R the other way."""
    for node in ast.walk(tree):
        if not isinstance(node, ast.Compare):
            continue
        first, last = node.left, node.comparators[-1]
        # A side in brackets starts after the comparison does, or ends before it.
        exposed = node.comparators[:-1]
        exposed += [first] if first.col_offset == node.col_offset else []
        exposed += [last] if last.end_col_offset == node.end_col_offset else []
        if any(isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr) for side in exposed):
            raise CureDataError(
                f"In {brief(code)}, Python would take & or | before the comparison. Put each "
                "comparison in brackets, as in I((age > 60) & (stage == 3))."
            )


def check_operator(operator: ast.AST | None, values: list[Any], is_term: bool, code: str) -> None:
    """Refuse a logical operator on numbers, whose binary digits Python would combine."""
    if not isinstance(operator, ast.BitXor | ast.BitOr | ast.Invert):
        return
    count = 1 if isinstance(operator, ast.Invert) else 2
    if len(values) == count and all(map(is_logical, values)):
        return
    if isinstance(operator, ast.Invert):
        raise CureDataError(f"In {brief(code)}, ~ negates true and false alone. Write x == 0.")
    if isinstance(operator, ast.BitOr) and is_term:
        raise CureDataError(
            f"The term ({brief(code)}) {_RANDOM_EFFECT} For a logical or, write I(a | b)."
        )
    binary = len(values) == 2 and all(np.isin(np.asarray(v), (0, 1)).all() for v in values)
    if isinstance(operator, ast.BitXor) and not binary:
        raise CureDataError(f"In {brief(code)}, ^ is not a power but an exclusive or. {_POWER}")


def is_logical(value: Any) -> bool:
    """Whether the value is an array of true and false."""
    return getattr(getattr(value, "dtype", None), "kind", "") == "b"


class ColumnwiseRewriter(ast.NodeTransformer):
    """Rewrite what Python applies to one value, such as ``in`` and ``or``, for whole columns."""

    def __init__(self, has_column: Callable[[ast.AST], bool]) -> None:
        self.has_column = has_column

    def visit_Lambda(self, node: ast.AST) -> ast.AST:
        return node  # its names are single values

    visit_ListComp = visit_SetComp = visit_DictComp = visit_GeneratorExp = visit_Lambda

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        if not self.has_column(node):
            return node
        pairs = map(self._compare, [node.left, *node.comparators], node.ops, node.comparators)
        return _joined(ast.BitAnd(), list(pairs))

    def _compare(self, left: ast.expr, operator: ast.cmpop, right: ast.expr) -> ast.expr:
        negation = "~" if isinstance(operator, ast.NotIn | ast.IsNot | ast.NotEq) else ""
        first, second = ast.unparse(left), ast.unparse(right)
        is_list = isinstance(right, ast.List | ast.Tuple | ast.Set) or second.startswith("c(")
        is_column = isinstance(left, ast.Name | ast.Attribute) or re.fullmatch(_QUOTED, first)
        column = first if is_column else f"pd.Series({first})"
        is_in = isinstance(operator, ast.In | ast.NotIn)
        if is_in and not self.has_column(left) and re.fullmatch(STRING, first):
            return _parsed(f"{negation}({second}).str.contains({first}, regex=False)")
        if (is_in and self.has_column(left)) or (is_list and type(operator) in (ast.Eq, ast.NotEq)):
            values = f"[{second}]" if isinstance(right, ast.Constant) else second
            return _parsed(f"{negation}{column}.isin({values})")
        if isinstance(operator, ast.Is | ast.IsNot) and second in ("None", "np.nan", "pd.NA"):
            return _parsed(f"{negation}{column}.isna()")
        if is_in or isinstance(operator, ast.Is | ast.IsNot):
            operator = ast.NotEq() if negation else ast.Eq()
        return ast.Compare(left, [operator], [right])

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        first, *others = node.values
        is_equality = isinstance(first, ast.Compare) and isinstance(first.ops[0], ast.Eq)
        is_choice = isinstance(node.op, ast.Or) and not any(map(self.has_column, others))
        if isinstance(first, ast.Compare) and is_equality and is_choice and self.has_column(first):
            return self._compare(first.left, ast.In(), ast.List([*first.comparators, *others]))
        if not all(map(self.has_column, node.values)):
            return node
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return _joined(operator, [self._condition(value) for value in node.values])

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not) and self.has_column(node):
            return ast.UnaryOp(ast.Invert(), self._condition(node.operand))
        return self.generic_visit(node)

    def visit_IfExp(self, node: ast.IfExp) -> ast.AST:
        self.generic_visit(node)
        if not self.has_column(node.test):
            return node
        return ast.Call(_parsed("np.where"), [node.test, node.body, node.orelse], [])

    def _condition(self, node: ast.expr) -> ast.expr:
        """The node as true and false, since &, | and ~ would take a number's binary digits."""
        is_test = isinstance(node, ast.Compare | ast.BoolOp | ast.UnaryOp)
        found: ast.expr = self.visit(node)
        return found if is_test else ast.Compare(found, [ast.NotEq()], [ast.Constant(0)])


def _parsed(code: str) -> ast.expr:
    return ast.parse(code, mode="eval").body


def _joined(operator: ast.operator, parts: list[ast.expr]) -> ast.expr:
    return functools.reduce(lambda left, right: ast.BinOp(left, operator, right), parts)
