"""The same subjects under each of a covariate's many levels, without a copy for each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from curemodels.estimation.core import Array, Covariates
from curemodels.estimation.core.split import Matrix, is_split
from curemodels.formula.frames.cleaning import as_series, take
from curemodels.formula.recipe import Needs, Recipe
from curemodels.formula.study import Study

MANY_LEVELS = 20  # with no more, each level's designs are built and kept


@dataclass(frozen=True)
class Shifted(Sequence[Covariates]):
    """Scenarios that each add the same to every subject's designs. One is built when asked for."""

    base: Covariates  # with zeros in the covariate's own columns, so that sums are exact
    x: Array  # (p, levels), those columns under each level
    z: Array  # (q, levels)

    @classmethod
    def of(cls, first: Covariates, one: Covariates) -> "Shifted":
        """From all subjects under the first level, and one subject under each."""
        x, z = (d * (d != d[:, :1]).any(axis=1)[:, None] for d in map(np.asarray, (one.x, one.z)))
        return cls(cls(first, -x, -z)[0], x, z)

    def __len__(self) -> int:
        return self.x.shape[1]

    def __getitem__(self, level: Any) -> Any:
        x, z = _plus(self.base.x, self.x[:, level]), _plus(self.base.z, self.z[:, level])
        return replace(self.base, x=x, z=z)


def _plus(design: Matrix, column: Array) -> Matrix:
    if not column.any():
        return design
    if not is_split(design):
        return design + column[:, None]
    dense, coded, size = design.dense, design.coded, design.shape[1]
    if len(places := np.flatnonzero(amounts := column[design.is_coded])):
        cells = np.tile(places, size), np.arange(size + 1) * len(places)
        coded = coded + sparse.csc_array((np.tile(amounts[places], size), *cells), coded.shape)
    return replace(design, dense=_plus(dense, column[~design.is_coded]), coded=coded)


def changed(
    scenarios: Sequence[Covariates], change: Callable[[Covariates], Covariates]
) -> Sequence[Covariates]:
    """The scenarios after a change that takes no notice of the level."""
    if isinstance(scenarios, Shifted):
        return replace(scenarios, base=change(scenarios.base))
    return [change(each) for each in scenarios]


def _only_shifts(recipe: Recipe, name: str) -> bool:
    """Whether the covariate is in the two main designs alone, and in no term with another."""
    main = recipe.incidence, recipe.latency
    for design in recipe.designs().values():
        if not any(design is each for each in main):
            if any(name in factor.expression.columns for factor in design.factors.values()):
                return False
            continue
        for term in design.terms:
            factors = (design.factors[factor] for piece in term.pieces for factor, _ in piece)
            read = {column for factor in factors for column in factor.expression.columns}
            if name in read and (len(read) > 1 or term.cuts or term.spline):
                return False
    return True


def set_to(
    study: Study, name: str, levels: list[Any], data: Any, needs: Needs
) -> tuple[Sequence[Covariates], Array]:
    """`Study.set_to`, which for many levels reads the rows once if it can."""
    count, recipe = len(levels), study.recipe
    if count <= MANY_LEVELS or type(study) is not Study or not _only_shifts(recipe, name):
        return study.set_to(name, levels, data, needs)
    (first,), rows = study.set_to(name, levels[:1], data, needs)
    if len(rows) and first.paths is None and first.unseen is None:
        # One subject under every level shows what each adds.
        one, values = np.full(count, rows[0]), recipe.readings[name].read(levels, name)
        if data is None:
            columns = {n: take(column, one) for n, column in study.data.columns.items()}
        else:
            table = recipe.table(data)
            names = (n for n in recipe.readings if n in table and n != name)
            columns = {n: take(as_series(table[n], n), one) for n in names}
        each = None
        if data is not None and not recipe.subject:
            each = study.read({**columns, name: levels}, needs)[2]
        elif data is None and not values.hasnans:
            each = study.covariates({**columns, name: values}, count, needs)
        if each is not None and each.size == count and each.unseen is None:
            return Shifted.of(first, each), rows
    return study.set_to(name, levels, data, needs)
