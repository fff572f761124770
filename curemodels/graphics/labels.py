"""Names of coefficients as a reader would write them, with the reference levels."""

import ast
import itertools
import math

import numpy as np

from curemodels.formula.recipe import Recipe
from curemodels.formula.terms.design import Design, Term
from curemodels.formula.terms.random import is_random


def readable_rows(recipe: Recipe, columns: list[str]) -> list[tuple[str, str | None]]:
    """A label and a column for each row of a forest; a reference level has no column."""
    terms = [(d, term) for d in recipe.designs().values() for term in d.terms if term.columns]
    rows: list[tuple[str, str | None]] = []
    while columns:
        fitting = (each for each in terms if each[1].columns == columns[: len(each[1].columns)])
        design, term = next(fitting, (None, None))
        rows += _term_rows(design, term) if design and term else [(columns[0], columns[0])]
        columns = columns[len(term.columns) if term else 1 :]
    return rows


def _term_rows(design: Design, term: Term) -> list[tuple[str, str | None]]:
    labels = []
    for piece in term.pieces:
        parts = [_factor_labels(design, name, matrix) for name, matrix in piece]
        if not piece or not all(parts):
            return [(column, column) for column in term.columns]
        labels += [" × ".join(each[::-1]) for each in itertools.product(*parts[::-1])]
    rows: list[tuple[str, str | None]] = list(zip(labels, term.columns, strict=True))
    if term.cuts or term.spline:
        return [(f"{label}, {_when(term, str(column))}", column) for label, column in rows]
    (name, matrix), *others = term.pieces[0]
    if matrix is not None and not others and len(term.pieces) == 1:
        levels = design.factors[name].levels or []
        references = np.flatnonzero(~matrix.any(axis=1))
        rows[:0] = [(f"{bare_name(name)}: {levels[i]}", None) for i in references]
    return rows


def _when(term: Term, column: str) -> str:
    """The period or the knot that a column of tvc() is about."""
    ending = column.rpartition(":")[2]
    if term.spline and term.spline.knots:
        return f"change by time {term.spline.knots[int(ending.removeprefix('spline'))]:.4g}"
    return f"time {ending}"


def _factor_labels(design: Design, name: str, matrix: np.ndarray | None) -> list[str]:
    """None at all if a column is a contrast of several levels, which its own name says best."""
    factor, bare = design.factors[name], bare_name(name)
    if matrix is None or factor.levels is None:
        return [bare] if factor.width == 1 else [f"{bare}[{j}]" for j in range(factor.width)]
    if not (np.isin(matrix, (0, 1)).all() and (matrix.sum(axis=0) == 1).all()):
        return []
    return [f"{bare}: {factor.levels[i]}" for i in matrix.argmax(axis=0)]


def conditions(design: Design) -> dict[str, str]:
    """By column, where its coefficient holds if it is also part of an interaction."""
    pieces = [dict(piece) for term in design.terms for piece in term.pieces]
    columns, found = iter(design.columns), {}
    for piece in pieces:
        wider = (other for other in pieces if piece and other.keys() > piece.keys())
        partners = {name: m for other in wider for name, m in other.items() if name not in piece}
        places = [_where_zero(design, name, matrix) for name, matrix in partners.items()]
        widths = (design.factors[n].width if m is None else m.shape[1] for n, m in piece.items())
        for column in itertools.islice(columns, math.prod(widths)):
            if places:
                found[column] = ", ".join(places).replace(", at ", ", ")
    for term in design.terms:
        if term.spline and term.spline.knots:
            first = f"at time {term.spline.knots[0]:.4g}"
            for column in {column.rpartition(":")[0] for column in term.columns}:
                found[column] = f"{found[column]}, {first}" if column in found else first
    return found


def _where_zero(design: Design, name: str, matrix: np.ndarray | None) -> str:
    """Where all of a factor's columns are zero."""
    levels, bare = design.factors[name].levels, bare_name(name)
    if matrix is None or levels is None:
        return f"at {bare} = 0"
    if len(references := np.flatnonzero(~matrix.any(axis=1))):
        return f"at {bare} = {levels[references[0]]}"
    is_centred = np.allclose(matrix.sum(axis=0), 0)
    return f"mean over {bare}" if is_centred else f"at contrasts of {bare} = 0"


def bare_name(code: str) -> str:
    """An expression without the wrapping that only a formula needs."""
    if is_random(code):
        return bare_name(code.partition("|")[2][:-1])
    try:
        whole = node = ast.parse(code, mode="eval").body
    except SyntaxError:
        return code.strip("`")
    wrappers = ("C", "I", "Q", "factor")
    while isinstance(node, ast.Call) and node.args and ast.unparse(node.func) in wrappers:
        node = node.args[0]
    if node is whole:
        return code
    return str(node.value) if isinstance(node, ast.Constant) else ast.unparse(node)
