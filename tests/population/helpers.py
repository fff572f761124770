"""A simulated registry, its life table, and expected hazards by brute force."""

import functools

import numpy as np
import pandas as pd

import curemodels as cm

FORMULA = "Surv(time, status) ~ stage"
RATES = cm.simulate.population_rates()
TABLE = cm.LifeTable(RATES, year="year", by="sex")
GRID = RATES["rate"].to_numpy().reshape(2, 110, 20)


def patients(n=600):
    return cm.simulate.registry(n)


def constant(rate):
    return cm.LifeTable({"age": ["0+"], "rate": [rate]}).match()


def fit(data=None, formula=FORMULA, background=None, **options):
    background = TABLE.match() if background is None else background
    data = patients() if data is None else data
    return cm.ParametricCure.from_formula(formula, data, background=background, **options).fit()


@functools.cache
def fitted():
    return fit()


def rate_at(row, times):
    age, year = (np.floor(start + np.asarray(times)).astype(int) for start in (row.age, row.year))
    return GRID[int(row.sex == "male"), age.clip(0, 109), (year - 2000).clip(0, 19)]


def hazard_met(row, times):
    """One subject's cumulative hazard, summed between birthdays and new years."""
    changes = [np.ceil(start) - start + np.arange(200) for start in (row.age, row.year)]
    edges = np.unique(np.concatenate([[0.0], *changes]))
    pieces = np.diff(edges) * rate_at(row, (edges[1:] + edges[:-1]) / 2)
    return np.interp(times, edges, np.append(0.0, pieces.cumsum()))


def rates_in(table, **columns):
    """The yearly hazards that a table gives to some subjects."""
    match, frame = table.match(), pd.DataFrame(columns)
    return match.hazard(match.keys(frame), np.zeros(len(frame)))
