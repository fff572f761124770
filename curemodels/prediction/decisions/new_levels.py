"""Draws of the random effects that a forecast's rows share, in levels new to the fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from curemodels.estimation.core import Array, Covariates, chunks
from curemodels.inference.random.terms import random_terms
from curemodels.prediction.decisions.counts import Book, Shared
from curemodels.prediction.evaluate import predict
from curemodels.prediction.subjects import SubjectAnswer

_DRAWS = 2000  # each effect takes every one of so many quantiles of its law
_CELLS = 200  # of like rows within a level, unless the levels are more
_NUMBERS_AT_ONCE = 2_000_000


def _shifted(subjects: Covariates, incidence: Array, latency: Array) -> Covariates:
    """The subjects with these effects as known ones, in all their episodes."""
    if paths := subjects.paths:
        first = np.cumsum(paths.count) - paths.count
        owner = np.repeat(np.arange(subjects.size), paths.count)
        own = (paths.first - first)[owner] + np.arange(len(owner))
        offset = paths.offset[own] + latency[owner]
        paths = replace(paths, first=first, stop=paths.stop[own], z=paths.z[:, own], offset=offset)
    x, z = (0.0 if known is None else known for known in (subjects.x_offset, subjects.z_offset))
    return replace(subjects, x_offset=x + incidence, z_offset=z + latency, paths=paths, unseen=None)


def _labels(rows: SubjectAnswer, data: Any, column: str) -> Array:
    """A number from 1 for each row's level. Rows without the column are all of one level."""
    study = rows.fit.study
    if column not in study.recipe.table(data):
        return np.ones(len(rows.index), dtype=np.intp)
    return np.asarray(pd.factorize(study.column_of(column, column, data))[0] + 1)


def shared_effects(
    rows: SubjectAnswer, data: Any, book: Book, chances: Array, seed: int
) -> list[Shared | None]:
    """For each horizon, how the effects of unseen levels move the total."""
    fit, unseen, terms = rows.fit, rows.covariates.unseen, random_terms(rows.fit.blocks)
    if unseen is None or not len(new := np.flatnonzero(unseen.any(axis=0) & (book.weights > 0))):
        return [None] * chances.shape[1]
    codes = (np.array([_labels(rows, data, term.column) for term in terms]) * (unseen > 0))[:, new]
    # Rows of the same levels and like chances make a cell, for which its middle row stands.
    ranks = np.unique(chances[new].sum(axis=1), return_inverse=True)[1]
    bins = ranks * max(_CELLS // np.unique(codes, axis=1).shape[1], 1) // (ranks.max() + 1)
    cell = np.unique([*codes, bins], axis=1, return_inverse=True)[1].ravel()
    sizes = np.bincount(cell)
    middle = np.lexsort([ranks, cell])[np.cumsum(sizes) - (sizes + 1) // 2]
    rng = np.random.default_rng([seed, 1])
    normal = special.ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS)
    shifts = np.zeros((2, len(sizes), _DRAWS))
    for term, own in zip(terms, codes[:, middle], strict=True):
        for level in np.unique(own[own > 0]):
            effect = term.sd(fit.settings) * rng.permutation(normal)
            shifts[int(term.part == "latency"), own == level] += effect
    stakes, squares = (
        np.bincount(cell, v[new]) for v in (book.weights, book.weights * book.amounts)
    )
    moves, alone = np.zeros((_DRAWS, chances.shape[1])), np.zeros(chances.shape[1])
    for part in chunks(len(sizes), max(_NUMBERS_AT_ONCE // (_DRAWS * len(fit.names)), 1)):
        subjects = rows.covariates.take(np.repeat(new[middle[part]], _DRAWS))
        subjects = _shifted(subjects, *shifts[:, part].reshape(2, -1))
        drawn = predict(fit, subjects, rows.request.quantity).reshape(-1, *moves.shape)
        drawn = np.nan_to_num(drawn - np.nanmean(drawn, axis=1, keepdims=True))
        moves += np.tensordot(stakes[part], drawn, 1)
        alone += squares[part] @ drawn.var(axis=1)
    return [Shared(*each) for each in zip(moves.T, alone, strict=True)]
