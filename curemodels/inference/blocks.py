"""A model's parameters, as named blocks."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from curemodels.estimation.core import Array
from curemodels.estimation.core.design import Scaling
from curemodels.estimation.core.information import MANY_COEFFICIENTS
from curemodels.estimation.penalties.quadratic import Quadratic
from curemodels.formula.terms.design import Design, Term


@dataclass(frozen=True)
class Block:
    """Some coefficients that belong together, and what they mean.

    An estimator meets the same block as a `DesignMatrix`, which has the same ``place``.
    """

    name: str  # "incidence", "latency", "shape", "shape terms", "zero" or an index's
    prefix: str  # of the parameters' names
    design: Design | tuple[str, ...]  # how rows become its columns; or the names of plain numbers
    scaling: Scaling
    title: str
    meaning: str
    ratio: str | None = None  # what an exponentiated coefficient is, if it is anything
    # A block without an intercept may have its centring taken up by some of another's parameters.
    centred_in: tuple[str, slice] | None = None
    place: slice = None  # type: ignore[assignment]  # among all parameters; `Blocks` sets it

    @property
    def columns(self) -> list[str]:
        """The names of its columns."""
        return self.design.columns if isinstance(self.design, Design) else list(self.design)

    @property
    def terms(self) -> list[str]:
        """Each column's term."""
        return self.design.column_terms if isinstance(self.design, Design) else self.columns

    @property
    def names(self) -> list[str]:
        """The names of the parameters."""
        return [self.prefix + column for column in self.columns]

    @property
    def scale_name(self) -> str:
        """What its coefficients are: the first sentence of ``meaning``."""
        return self.meaning.split(". ")[0].rstrip(".")

    @property
    def penalised(self) -> Array:
        """Which coefficients are effects, which a penalty shrinks and a null model lacks.

        Intercepts, shapes and the heights of strata are not.
        """
        is_height = (
            t == "Intercept" or (t.startswith("strata(") and ":" not in t) for t in self.terms
        )
        return ~np.fromiter(is_height, bool) & isinstance(self.design, Design)

    @property
    def df(self) -> int:
        """Its degrees of freedom."""
        return len(self.columns)


class ShrunkTerm(NamedTuple):
    """A smooth term or a random effect, with its penalty on the standardised coefficients."""

    block: Block
    term: Term
    penalty: Quadratic


class Blocks(dict[str, Block]):
    """All of a model's blocks by name, in the order of its parameters."""

    @classmethod
    def of(cls, blocks: Iterable[Block]) -> "Blocks":
        """Give each block its place."""
        placed, start = cls(), 0
        for block in blocks:
            placed[block.name] = replace(block, place=slice(start, start + len(block.columns)))
            start = placed[block.name].place.stop
        return placed

    @property
    def names(self) -> list[str]:
        """The names of all parameters."""
        return [name for block in self.values() for name in block.names]

    @property
    def shrunk_names(self) -> set[str]:
        """The parameters of the terms that have a penalty, which tables do not list."""
        return {b.prefix + name for b, term, _ in self.shrunk_terms for name in term.columns}

    @property
    def df(self) -> int:
        """The model's degrees of freedom, without any step baseline."""
        return sum(block.df for block in self.values())

    @cached_property
    def shrunk_terms(self) -> list["ShrunkTerm"]:
        """The terms that carry a penalty of their own, in the order of the parameters."""
        found = []
        for block in self.values():
            start = 0
            for term in block.design.terms if isinstance(block.design, Design) else []:
                own = slice(start, start := start + len(term.columns))
                if term.penalty is not None:
                    place = slice(block.place.start + own.start, block.place.start + own.stop)
                    scale = block.scaling.scale[own]
                    penalty = Quadratic(place, term.penalty / np.outer(scale, scale))
                    found.append(ShrunkTerm(block, term, penalty))
        return found

    def covariance_for_user(self, covariance: Array) -> Array:
        """The covariance of the reported coefficients, from that of the estimator's."""
        is_large = len(covariance) > MANY_COEFFICIENTS and np.isfinite(covariance).all()
        to_user = sparse.csr_array(self.to_user) if is_large else self.to_user
        return np.asarray(to_user @ covariance @ to_user.T)

    @cached_property
    def to_user(self) -> Array:
        """The matrix that takes the estimator's coefficients to the reported ones."""
        matrix = np.zeros((len(self.names),) * 2)
        for block in self.values():
            matrix[block.place, block.place] = block.scaling.coefficients()
            if block.centred_in:
                name, rows = block.centred_in
                shift = -block.scaling.center / block.scaling.scale
                matrix[self[name].place, block.place][rows] = shift
        return matrix
