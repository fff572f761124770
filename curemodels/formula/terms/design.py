"""Design matrices. patsy decides the coding; the result is kept as plain, storable data.

A `Factor` is one expression with its levels or its width, a `Term` is a product of factors, and a
`Design` is the terms of one part of a model. ``learn`` makes each from the rows of the fit, and
`Design.matrix` then serves those rows and new ones alike. With ``rx`` in A, B and C, the side ``rx
+ age`` has the columns Intercept, rx[T.B], rx[T.C] and age.
"""

import itertools
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import sparse

from curemodels._errors import CureDataError, brief, listing
from curemodels.estimation.core.split import Matrix, SplitMatrix
from curemodels.estimation.parametric.knots import Spline
from curemodels.formula.frames import labels
from curemodels.formula.frames.cleaning import clean_column, holds_dates, holds_plain_numbers
from curemodels.formula.terms import dates, probes
from curemodels.formula.terms.algebra import Side
from curemodels.formula.terms.expression import Columns, Expression
from curemodels.formula.terms.functions import MAX_LEVELS, Coded
from curemodels.formula.terms.sizes import check_size

Piece = list[tuple[str, np.ndarray | None]]


@dataclass
class Factor:
    """An expression whose value is ``width`` numeric columns, or one of ``levels``."""

    name: str
    expression: Expression
    levels: list[Any] | None = None
    width: int = 1
    groups: list[Any] | None = None  # of a random intercept, which has a column for each

    @classmethod
    def learn(cls, name: str, expression: Expression, columns: Columns) -> tuple["Factor", Any]:
        """The factor, and the contrast that ``C()`` asked for, if any."""
        factor = cls(name, expression)
        dates.check_integer_dates(expression, columns)
        value = probes.learn(expression, columns)
        if expression.is_column and holds_plain_numbers(value):
            return factor, None
        coded = value if isinstance(value, Coded) else Coded(value)
        if np.ndim(coded.data) == 2 and not isinstance(value, Coded):
            factor.width = np.shape(value)[1]
            return factor, None
        column = factor._column(coded.data, len(columns[expression.columns[0]]))
        if holds_dates(column) and not isinstance(value, Coded):
            raise CureDataError(
                f"The term {brief(name)} holds dates, which are neither numbers nor groups. Make "
                f"a number of it, such as pd.to_datetime(data[{expression.columns[0]!r}]).dt.year; "
                "add dayfirst=True if the day comes first."
            )
        if coded.levels is not None:
            levels = list(coded.levels)
            used = set(np.unique(_positions(column, levels, name)))
            factor.levels = [_plain(v) for i, v in enumerate(levels) if i in used]
        elif labels.has_labels(column):
            factor.levels = [_plain(v) for v in labels.used(column)]
        elif isinstance(value, Coded) or column.dtype.kind == "b":
            factor.levels = [_plain(v) for v in np.sort(column.dropna().unique())]
        if factor.levels is not None:
            factor._check_levels(len(factor.levels), len(column))
        return factor, coded.contrast

    def check_reference(self, contrast: Any, everyone: Columns) -> None:
        """Refuse a reference level, given by its place, that unused levels would move."""
        place = reference_place(contrast)
        value = probes.attempt(self.expression, everyone)
        if place is None or self.levels is None or not isinstance(value, Coded):
            return
        column = clean_column(value.data, self.name, "text")
        declared = value.levels
        if declared is None:
            is_labelled = labels.has_labels(column)
            declared = column.cat.categories if is_labelled else np.sort(column.dropna().unique())

        def chosen(levels: list[Any]) -> Any:
            by_place = levels[place] if -len(levels) <= place < len(levels) else None
            return place if place in levels else by_place

        meant, found = chosen([_plain(v) for v in declared]), chosen(self.levels)
        if meant != found:
            raise CureDataError(
                f"In {brief(self.name)}, the reference {place} means {meant!r} among all levels, "
                f"but the rows used have only {listing(self.levels)}. Name one of those, as in "
                f"Treatment({(meant if meant in self.levels else self.levels[0])!r})."
            )

    def _check_levels(self, count: int, rows: int) -> None:
        if count > MAX_LEVELS or labels.look_like_ids(count, rows):
            raise CureDataError(
                f"The factor {brief(self.name)} has {count:,} levels in {rows:,} rows, such as "
                f"{listing(self.levels or [], 3)}; the limit is {MAX_LEVELS:,} levels, and half "
                "the rows. If it is a number, convert it. If it is an ID, drop it, and for rows "
                "that share one use fit(cov_type='cluster', "
                f"cov_kwds={{'groups': {self.expression.columns[0]!r}}})."
            )
        if count < 2 and not self.name.startswith("strata("):
            raise CureDataError(
                f"The term {brief(self.name)} is constant: every row used is "
                f"{listing(self.levels or ['missing'])}. Remove it from the formula."
            )

    def _column(self, value: Any, rows: int) -> pd.Series:
        if np.shape(value)[:1] != (rows,):
            raise CureDataError(
                f"The term {brief(self.name)} does not give one value for each row."
            )
        return clean_column(value, self.name, "text")

    def distinct(self, columns: Columns) -> list[Any]:
        """The values of its column, in order."""
        column = columns[self.expression.columns[0]]
        found = labels.used(column) if labels.has_labels(column) else np.sort(column.unique())
        return [_plain(value) for value in found]

    def values(self, columns: Columns) -> np.ndarray:
        """Level numbers, or a (width, rows) array of floats.

        A random intercept's is -1 for an unseen group, and for all rows if the column is absent.
        """
        if self.groups:
            column = columns.get(self.expression.columns[0])
            if column is None:
                return np.array([-1])
            return _positions(column, self.groups, self.name, may_be_new=True)
        value = self.expression.evaluate(columns)
        value = value.data if isinstance(value, Coded) else value
        if self.levels is None and self.expression.is_column and holds_plain_numbers(value):
            value = value.values
        elif np.ndim(value) == 1:
            value = self._column(value, len(columns[self.expression.columns[0]]))
            if self.levels is not None:
                if isinstance(self.levels[0], bool) and value.dtype.kind == "i":
                    value = value > 0  # a sum of conditions, as release 0.1 fitted it
                return _positions(value, self.levels, self.name)
            if value.dtype.kind == "m":
                value = value / pd.Timedelta(days=1)
            value = clean_column(value, self.name, "number").to_numpy(float, na_value=np.nan)
        matrix = np.atleast_2d(np.asarray(value, dtype=float).T)
        if not np.isfinite(matrix).all():
            wrong = ~np.isfinite(matrix).all(axis=0)
            cause = "infinite" if np.isinf(matrix).any() else "undefined (NaN)"
            source = self.expression.columns[0]
            raise CureDataError(
                f"The term {brief(self.name)} is {cause} in {wrong.sum()} rows, where {source!r} "
                f"is {listing(columns[source][wrong].unique().tolist(), 3)}. Correct those "
                "values, set them to missing, or change the term."
            )
        return matrix


def reference_place(contrast: Any) -> int | None:
    """The number by which a contrast picks its reference level, if it uses one."""
    place = getattr(contrast, "reference", getattr(contrast, "omit", None))
    return int(place) if isinstance(place, numbers.Integral) else None


def _plain(level: Any) -> Any:
    """A level as a bool, int, float or str, which any file format can hold."""
    if isinstance(level, np.generic) and level.dtype.kind not in "mM":
        level = level.item()
    if isinstance(level, np.datetime64 | np.timedelta64):
        level = pd.Index([level])[0]
    return level if isinstance(level, numbers.Real | str) else str(level)


def _positions(
    column: pd.Series, levels: list[Any], name: str, may_be_new: bool = False
) -> np.ndarray:
    """Each row's place among ``levels``. An unknown level is refused, or if it may be new is -1."""
    codes, found = pd.factorize(column)
    if (codes < 0).any():
        raise CureDataError(
            f"The term {brief(name)} is missing in {(codes < 0).sum()} rows whose columns are not. "
            "Make it cover every value."
        )
    position = {level: i for i, level in enumerate(levels)}
    for level, i in list(position.items()):  # a file may give 2 for "2", or "2" for 2
        position.setdefault(labels.key(labels.as_text(labels.trim(level))), i)
    given = [_plain(v) for v in found]
    known = [position.get(v, position.get(labels.key(labels.as_text(v)), -1)) for v in given]
    if -1 in known and not may_be_new:
        raise CureDataError(
            f"The term {brief(name)} has the level "
            f"{listing(v for v, i in zip(given, known, strict=True) if i < 0)}, which is not "
            f"among its levels: {listing(levels, 12)}. Use one of those."
        )
    return np.array(known, dtype=np.intp)[codes]


@dataclass
class Term:
    """A term's columns. Each piece is a product of (factor name, contrast matrix or None).

    Any direction that the ``penalty`` leaves free must be a column, with zeros in the penalty.
    """

    name: str
    columns: list[str]
    pieces: list[Piece]
    penalty: np.ndarray | None = None  # S, if the data are to choose how far it is shrunk
    cuts: tuple[float, ...] = ()  # of tvc(), between the periods that each have their columns
    spline: Spline | None = None  # of tvc(), whose later knots each have their columns
    is_coded: bool = False  # whether its columns are kept sparse


@dataclass
class Design:
    """The recipe for one part's design matrix."""

    factors: dict[str, Factor]
    terms: list[Term]

    @classmethod
    def learn(
        cls, side: Side, factors: Mapping[str, Factor], contrasts: Mapping[str, Any], rows: int
    ) -> "Design":
        """Code the terms of ``side``, with the intercept first if it has one."""
        used = {code: factors[code] for term in side.terms for code in term}
        check_size(side, used, rows)
        named = {f.name: f for f in used.values()}
        is_sum = all(len(term) == 1 for term in side.terms)
        if is_sum and all(f.levels is None and f.width == 1 for f in used.values()):
            plain = [Term(name, [name], [[(name, None)]]) for name in named]  # nothing to code
            intercept = [Term("Intercept", ["Intercept"], [[]])] if side.intercept else []
            return cls(named, intercept + plain)
        # One made-up row is enough for patsy to choose contrasts and names.
        row = {
            f.name: np.zeros((1, f.width) if f.width > 1 else 1)
            if f.levels is None
            else patsy.builtins.C(f.levels[:1], contrasts.get(code), f.levels)
            for code, f in used.items()
        }
        wanted = [(), *side.terms] if side.intercept else side.terms
        terms = [patsy.Term([patsy.LookupFactor(used[c].name) for c in term]) for term in wanted]
        try:
            info = patsy.design_matrix_builders([terms], lambda: iter([row]), 0)[0]
        except (patsy.PatsyError, ValueError, TypeError) as error:
            coded = listing(code for code in used if contrasts.get(code) is not None)
            cause = getattr(error, "message", error)
            raise CureDataError(f"Cannot code {coded}: {cause}. Check its levels.") from None
        terms = [
            Term(term.name(), info.column_names[info.term_slices[term]], list(map(_piece, parts)))
            for term, parts in info.term_codings.items()
        ]
        return cls(named, terms)

    @property
    def columns(self) -> list[str]:
        """The names of the matrix's columns."""
        return [name for term in self.terms for name in term.columns]

    @property
    def column_terms(self) -> list[str]:
        """The term that each column belongs to."""
        return [term.name for term in self.terms for _ in term.columns]

    @property
    def has_intercept(self) -> bool:
        """Whether the first column is the intercept."""
        return bool(self.terms) and self.terms[0].pieces == [[]]

    @property
    def is_categorical(self) -> np.ndarray:
        """For each column, whether it is made of factors with levels alone."""
        flags = [all(m is not None for p in t.pieces for _, m in p) for t in self.terms]
        return np.repeat(np.array(flags, dtype=bool), [len(t.columns) for t in self.terms])

    @property
    def shrunk_terms(self) -> list[str]:
        """The names of the terms that have a penalty."""
        return [term.name for term in self.terms if term.penalty is not None]

    @property
    def is_free(self) -> np.ndarray:
        """For each column, whether no term's penalty holds it, so that the data alone must."""
        held = (
            np.zeros(len(t.columns)) if t.penalty is None else t.penalty.diagonal()
            for t in self.terms
        )
        return np.concatenate([np.empty(0), *held]) == 0

    def without_intercept(self) -> "Design":
        """The same coding, less the intercept's column."""
        return Design(self.factors, self.terms[self.has_intercept :])

    @property
    def is_coded(self) -> np.ndarray:
        """For each column, whether its term is kept as codes."""
        flags = np.array([term.is_coded for term in self.terms], dtype=bool)
        return np.repeat(flags, [len(term.columns) for term in self.terms])

    def zeros(self, rows: int) -> Matrix:
        """A matrix of zeros, in the form of `matrix`."""
        is_coded = self.is_coded
        dense = np.zeros(((~is_coded).sum(), rows))
        if not is_coded.any():
            return dense
        return SplitMatrix(dense, sparse.csc_array((is_coded.sum(), rows)), is_coded)

    def matrix(self, columns: Columns, rows: int) -> Matrix:
        """The transposed design matrix: one row for each of `columns`."""
        if rows == 0:
            return self.zeros(0)
        values = {name: factor.values(columns) for name, factor in self.factors.items()}
        dense = np.ones(((~self.is_coded).sum(), rows))
        targets, coded = iter(dense), []
        for term in self.terms:
            for piece in term.pieces:
                if term.is_coded:
                    coded.append(self._as_codes(piece, values, rows))
                    continue
                parts = [self._columns(name, contrast, values[name]) for name, contrast in piece]
                for combination in itertools.product(*reversed(parts)):  # the first varies fastest
                    target = next(targets)
                    for column in combination:
                        target *= column
        if not self.is_coded.any():
            return dense
        whole = sparse.vstack(coded, format="csc")
        return SplitMatrix(dense, sparse.csc_array(whole), self.is_coded)

    def _columns(self, name: str, contrast: np.ndarray | None, values: np.ndarray) -> np.ndarray:
        if (factor := self.factors[name]).groups:
            return np.asarray(values == np.arange(factor.width)[:, None])
        return values if contrast is None else contrast.T[:, values]

    def _as_codes(self, piece: Piece, values: dict[str, np.ndarray], rows: int) -> sparse.csc_array:
        """The columns of a piece in which each subject has one entry at most."""
        place, entry, width = np.zeros(rows, dtype=np.intp), np.ones(rows), 1
        for name, contrast in piece:
            own = values[name]
            if contrast is not None:
                count = contrast.shape[1]
                column, own = contrast.argmax(1)[own], contrast.max(1)[own]
            elif self.factors[name].groups:
                column, own, count = own, own >= 0, self.factors[name].width
            else:
                column, own, count = 0, own[0], 1
            place, entry, width = place + width * column, entry * own, width * count
        has_entry = entry != 0
        starts = np.append(0, np.cumsum(has_entry))
        return sparse.csc_array((entry[has_entry], place[has_entry], starts), (width, rows))


def _piece(subterm: Any) -> Piece:
    matrices = subterm.contrast_matrices
    return [(f.name(), matrices[f].matrix if f in matrices else None) for f in subterm.factors]
