"""Averages and contrasts for everyone or by subgroup, and the test that the contrasts differ."""

import copy
import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from curemodels._capabilities import refusal
from curemodels._errors import CureDataError, check_choice, listing, warn
from curemodels.estimation.core import Array, quiet
from curemodels.formula.groups import shown
from curemodels.formula.study import Study
from curemodels.formula.terms.design import Design
from curemodels.inference import intervals
from curemodels.inference.fit import Fit
from curemodels.prediction.decisions.populations import (
    name_of,
    population_of,
    standardised,
    subgroups,
)
from curemodels.prediction.margins import AverageAnswer, average_of
from curemodels.prediction.predictor import Answer, Interaction
from curemodels.prediction.quantities import Hazard
from curemodels.prediction.requests import Request, is_by_row


@dataclass(frozen=True)
class Margins:
    """The arguments of ``get_margeff`` that say whose predictions are averaged, and compared."""

    variable: str | None
    values: Any = None
    contrast: str = "difference"
    data: Any = None
    by: Any = None
    weights: Any = None
    given: Any = None

    def answer(self, fit: Fit, request: Request) -> Answer:
        """What one fit says."""
        check_choice("contrast", self.contrast, ("difference", "ratio"))
        if isinstance(request.quantity, Hazard) and self.given is not None:
            raise refusal("average hazard given")
        study, is_ratio = fit.study, self.contrast == "ratio"
        standard = self.weights if isinstance(self.weights, Mapping) else None
        setting, index = self._setting(study)
        weights = self.weights if standard is None else None
        everyone = population_of(study, request.quantity, self.data, setting, weights, self.given)
        request = request.noting(self._given_what(study), self._for_whom(study))
        request = request.noting("given prior=" if fit.settings.priors else "")
        _warn_of_fixed_effects(fit, self.variable)

        def average(group: Any, label: str = "") -> AverageAnswer:
            if standard is not None:
                group = standardised(study, group, standard, self.data, label)
            return average_of(fit, request, group, index, is_ratio)

        if self.by is None:
            return average(everyone)
        groups = {}
        for name, by in self._groupings(len(everyone.rows)).items():
            found = subgroups(study, everyone, by, self.data).items()
            groups[name] = {v: average(g, f" with {name} = {shown(v)}") for v, g in found}
        return SubgroupAnswer(fit, request, _index(groups, index), groups, self.variable)

    def _setting(self, study: Study) -> tuple[tuple[str, list[Any]] | None, pd.Index]:
        """The covariate and its levels, and the labels of the averages and contrasts."""
        if self.variable is None:
            if self.values is not None or self.contrast != "difference":
                raise ValueError(
                    "values= and contrast= compare the levels of a variable. Name it first, as in "
                    "get_margeff('arm', contrast='ratio')."
                )
            return None, pd.Index(["average"])
        given = None if self.values is None else list(np.array(self.values, object, ndmin=1))
        levels = study.levels(self.variable) if given is None else given
        sign = "/" if self.contrast == "ratio" else "-"
        labels = [*levels, *(f"{level} {sign} {levels[0]}" for level in levels[1:])]
        return (self.variable, levels), pd.Index(labels, name=self.variable, dtype=object)

    def _groupings(self, rows: int) -> dict[str, Any]:
        """By name, each column that makes groups. A list is of names, unless it has every row."""
        by = self.by
        is_names = isinstance(by, list | tuple) and all(isinstance(name, str) for name in by)
        if is_names and len(set(by)) == len(by) and 0 < len(by) < rows:
            return {name: name for name in by}
        return {name_of(by, "by"): by}

    def _given_what(self, study: Study) -> str:
        if self.given is None:
            return ""
        if is_by_row(self.given):
            return f"given no event by {name_of(self.given, 'each given time')}"
        return f"given no event by {study.times(self.given, 'given').iloc[0]:g}"

    def _for_whom(self, study: Study) -> str:
        if isinstance(self.weights, Mapping):
            return f"standardised by {', '.join(map(str, self.weights))}"
        if self.weights is not None:
            return f"weighted by {name_of(self.weights, 'the given weights')}"
        has_own = self.data is not None and study.recipe.weights in study.recipe.table(self.data)
        return f"weighted by {study.recipe.weights}" if has_own else ""


def _warn_of_fixed_effects(fit: Fit, variable: str | None) -> None:
    """Warn where a contrast repeats a value that the user fixed."""
    assumed = []
    for block in fit.blocks.values() if fit.settings.priors else []:
        if isinstance(design := block.design, Design):
            factors = {n for n, f in design.factors.items() if variable in f.expression.columns}
            own = (t for t in design.terms if any(f in factors for p in t.pieces for f, _ in p))
            assumed += [block.prefix + column for term in own for column in term.columns]
    if assumed := [name for name in assumed if name in fit.fixed]:
        warn(
            f"{listing(assumed)} is fixed, so the contrasts of {variable!r} are partly assumed, "
            "and their intervals and p-values take that as known. Try several values."
        )


def _index(groups: dict[str, dict[Any, AverageAnswer]], inner: pd.Index) -> pd.Index:
    """Labels by level and then by row of each table; with several groupings, first by name."""
    keys = [(name, level) for name, levels in groups.items() for level in levels for _ in inner]
    names, levels = zip(*keys, strict=True)
    parts = [pd.Index(names, name="by"), pd.Index(levels, object, name="level")]
    if len(groups) == 1:
        parts = [pd.Index(levels, name=names[0])]
    if inner.name is None:
        return parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)
    parts.append(inner[np.arange(len(keys)) % len(inner)])
    if parts[0].name == inner.name:
        parts[0] = parts[0].rename(f"observed {inner.name}")
    return pd.MultiIndex.from_arrays(parts)


@dataclass
class SubgroupAnswer(Answer):
    """One table of averages for each level of each grouping."""

    groups: dict[str, dict[Any, AverageAnswer]]
    variable: str | None

    @property
    def _each(self) -> list[AverageAnswer]:
        return [answer for levels in self.groups.values() for answer in levels.values()]

    def values(self) -> Array:
        return np.vstack([each.values() for each in self._each])

    def table(self, alpha: float, simultaneous: bool = False) -> Array:
        return np.hstack([each.table(alpha, simultaneous) for each in self._each])

    def draws(self, count: int, rng: Any) -> Array:
        # Every group must see the same parameters, so each starts from the same state.
        generator, (*others, last) = np.random.default_rng(rng), self._each
        drawn = [each.draws(count, copy.deepcopy(generator)) for each in others]
        return np.hstack([*drawn, last.draws(count, generator)])

    def bounds(self) -> Array:
        return np.hstack([each.bounds() for each in self._each])

    def contrasts(self) -> tuple[Array, str]:
        is_contrast, scale = self._each[0].contrasts()
        return np.tile(is_contrast, len(self._each)), scale

    def pvalues(self) -> Array:
        return np.vstack([each.pvalues() for each in self._each])

    def interactions(self) -> dict[str, Interaction]:
        if not self.contrasts()[0].any():
            return {}
        return {name: self._interaction(name) for name in self.groups}

    @quiet
    def _interaction(self, name: str) -> Interaction:
        """How far each later group's contrasts lie from the first group's."""
        averages = [each.averages for each in self.groups[name].values()]
        if len(averages) < 2:
            raise CureDataError(
                f"{name!r} has one level in these rows, so no contrasts can differ."
            )
        fit, columns = self.fit.centred_for(averages[0].quantity), len(averages[0].quantity.at)
        if fit.estimate.problem:
            return Interaction(np.full((columns, 1), np.nan), np.full((columns, 1, 1), np.nan), "")
        (first, first_changes), *later = (each.contrast_changes(fit) for each in averages)
        gaps = np.vstack([contrasts - first for contrasts, _ in later]).T
        changes = [a - b for _, own in later for a, b in zip(own, first_changes, strict=True)]
        return Interaction(gaps, _covariances(fit, changes), _blind_spot(fit, self.variable, name))


def _covariances(fit: Fit, changes: list[Any]) -> Array:
    """For each column, the covariance of some changes, by var(a + b) = var a + var b + 2 cov."""

    def variance(change: Any) -> Array:
        if fit.errors == "bootstrap":
            return np.square(intervals.spread(change))
        return fit.closed_form.total_variance(change)

    own = np.array([variance(change) for change in changes])
    found = np.eye(len(own)) * own.T[:, None]
    for i, j in itertools.combinations(range(len(own)), 2):
        found[:, i, j] = found[:, j, i] = (variance(changes[i] + changes[j]) - own[i] - own[j]) / 2
    return found


def _blind_spot(fit: Fit, variable: str | None, by: str) -> str:
    """A warning if the model gives the variable the same coefficients in every group."""
    recipe, partners = fit.study.recipe, set()
    if "smoother" in fit.traits or by == variable:
        return ""
    for design in recipe.designs("curves").values():
        for piece in (piece for term in design.terms for piece in term.pieces):
            joined = {c for factor, _ in piece for c in design.factors[factor].expression.columns}
            partners |= joined - {variable} if variable in joined else set()
    if by in partners or any(_is_cut_from(fit.study, by, partner) for partner in partners):
        return ""
    return (
        f"No term of the model lets the effect of {variable!r} differ by {listing([by])}, so each "
        "group's effect is borrowed from the others, and the test of interaction sees only how the "
        f"groups differ in the model's covariates. Fit {variable} * {by}."
    )


def _is_cut_from(study: Study, by: str, covariate: str) -> bool:
    """Whether the groups may be ranges of a covariate, or merged levels of it."""
    rows = study.dataset
    if rows is None or not (by in rows.columns or by in (rows.table or ())):
        return True  # which cannot be told
    groups, values = rows.column(by, by), rows.columns[covariate]
    if rows.is_factor(covariate):
        return bool(groups.groupby(values, observed=True).nunique().max() <= 1)
    codes = pd.factorize(groups.iloc[np.argsort(values.to_numpy())].dropna())[0]
    return bool(np.count_nonzero(np.diff(codes)) == codes.max())
