"""Whether events that are only late could pass for a difference in cure.

A fit counts whoever outlasts the last event as cured. For each group that the incidence compares,
the share who are *hidden*, that is uncured and still free of the event then, is read off a life
table. After the median event time a, the uncured are taken to fail at a constant rate. If the curve
falls by F between a and the group's end b, at a mean time of a + m (b - a), then

    m = 1 / x - 1 / (exp(x) - 1)    and    hidden = F / (exp(x) - 1),

where x is that rate times b - a. The difference of two groups' hidden shares is the bias of their
difference in cure. It takes one pass over the rows for each term, and no search.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from curemodels._errors import Doubt, doubted
from curemodels.estimation.core import Array, Sample, quiet
from curemodels.estimation.core.numerics import combination_key, subject_count, tail_sum
from curemodels.estimation.core.plateau import missing_plateau, origin_of, short_follow_up
from curemodels.estimation.core.split import keys_of
from curemodels.estimation.parametric.estimator import Parametric
from curemodels.formula.groups import shown
from curemodels.formula.terms.design import Design
from curemodels.inference.fit import Fit

_PERIODS = 64  # of the life table; a tail that matters spans many of them
_PROBED_ROWS = 300  # show a term's values; a group that they miss is under 1% of the rows
_MOST_VALUES = 6  # a number with more values than this is compared in two halves
_FEWEST_EVENTS = 15  # the later half of fewer events shows no rate
_FEWEST_AT_RISK = 5  # with fewer left, one event moves the curve too far to extrapolate from
_LARGE_BIAS = 1.5  # in standard errors: a 95% interval then misses a third of the time
_VISIBLE_BIAS = 0.03  # a smaller bias changes no conclusion, unless it makes a finding
_SLIGHT_BIAS = 0.3  # in standard errors: below this, a test at 5% rejects at most 6% of the time
_NO_FINDING = 0.5  # the fit's own test is seldom significant if that of the curves is below this
_FINDING = 1.8  # a little under 1.96, since the tests of one contrast differ a little
_HEAVY_TAIL = 3.0  # a lognormal tail hides up to so many times what a constant rate does

# The two equations above, tabulated so that m rises.
_RATES = np.geomspace(200, 0.01, 200)
_HIDDEN_PER_FALL = 1 / np.expm1(_RATES)
_MEAN_TIMES = 1 / _RATES - _HIDDEN_PER_FALL
_ENDS = np.arange(1.0, _PERIODS + 1)
_SHIFTS = np.array([[0.0], [-1.0], [1.0]])  # of m, for the three shares of Tails


class Grouping(NamedTuple):
    """The groups that one term compares: its columns of the design, and each row's group."""

    term: str
    columns: list[int]
    codes: Array
    size: int


class Tails(NamedTuple):
    """By group: where its curve ends, the variance of that, and the share hidden in it.

    ``least`` and ``most`` are that share if m is one standard error lower, and higher.
    """

    plateau: Array
    variance: Array
    hidden: Array
    least: Array
    most: Array


def _compared(design: Design) -> list[str]:
    """Each column's term. One that a penalty holds makes no groups, like the intercept."""
    each = zip(design.column_terms, design.is_free, strict=True)
    return [term if is_free else "Intercept" for term, is_free in each]


def _groupings(design: Array, terms: list[str], weights: Array) -> Iterator[Grouping]:
    """A factor's levels, a number's few values, or the two sides of its mean."""
    for term in dict.fromkeys(terms):
        if term == "Intercept":
            continue
        columns = [j for j, name in enumerate(terms) if name == term]
        key = design[columns[0]]
        if len(columns) > 1:
            key = combination_key(keys_of(design[columns]), len(key))
        values = set(key[:: len(key) // _PROBED_ROWS + 1].tolist())
        if 1 < len(values) <= max(_MOST_VALUES, len(columns) + 1):
            cuts = [(low + high) / 2 for low, high in pairwise(sorted(values))]
        else:
            key = design[columns[0]]
            cuts = [weights @ key / weights.sum()]
        codes = key > cuts[0] if len(cuts) == 1 else np.searchsorted(cuts, key)
        yield Grouping(term, columns, codes, len(cuts) + 1)


def _periods(rows: Sample) -> tuple[Array, Array | None]:
    """The period of each exit and entry, on the time scale of the row's stratum.

    The table ends with follow-up, but at most twice as late as the last event: a longer plateau
    would only make the periods coarse.
    """
    origin = origin_of(rows) if rows.entry is None else rows.entry.min()
    last_event, end = rows.event_times[-1], rows.time[-1]
    if (strata := rows.stratum) is not None:
        last_event, end = np.full((2, strata.max() + 1), origin)
        np.maximum.at(last_event, strata[rows.event], rows.time[rows.event])
        np.maximum.at(end, strata, rows.time)
    length = np.minimum(end - origin, 2 * (last_event - origin))
    scale = _PERIODS * (1 - 1e-9) / np.maximum(length, 1e-300)
    if strata is not None:
        scale = scale[strata]

    def period(times: Array) -> Array:
        return np.minimum((times - origin) * scale, _PERIODS - 1).astype(np.intp)

    if rows.entry is None:
        return period(rows.time), None
    # A row is at risk from the period after its entry, unless it is there from the start.
    exits = period(rows.time)
    return exits, np.minimum(period(rows.entry) + (rows.entry > origin), exits + 1)


def _life_tables(rows: Sample, groupings: list[Grouping]) -> tuple[Array, Array]:
    """Events and numbers at risk by group and period, counted in subjects."""
    exits, entries = _periods(rows)
    failed = rows.event if entries is None else rows.event & (entries <= exits)
    width = _PERIODS + 1  # an entry may fall after the last period
    cell, tables, sizes = exits + width * failed, [], []
    for _, _, codes, count in groupings:
        start = codes * (2 * width)
        table = np.bincount(start + cell, rows.weights, count * 2 * width).reshape(count, 2, width)
        table[:, 0] += table[:, 1]
        if rows.sampled:  # Kish's effective size
            sizes.append(table[:, 0].sum(axis=1) / np.bincount(codes, rows.squares, count))
        if entries is not None:
            waiting = np.bincount(start + entries, rows.weights, table.size).reshape(table.shape)
            table[:, 0, :-1] -= waiting[:, 0, 1:]
        tables.append(table)
    table = np.concatenate(tables)[:, :, :-1]
    if sizes:
        table *= np.concatenate(sizes)[:, None, None]
    else:
        table *= subject_count(rows.weights) / rows.weights.sum()
    return table[:, 1], tail_sum(table[:, 0])


def _tails(rows: Sample, groupings: list[Grouping]) -> Tails:
    """Of the groups of all terms, in order. Those with too few events have NaN."""
    events, at_risk = _life_tables(rows, groupings)
    is_seen = at_risk >= _FEWEST_AT_RISK - 1e-6
    at_risk[~is_seen] = np.inf
    hazard = events / at_risk
    survival = (1 - hazard).cumprod(axis=1)
    plateau, before = survival[:, -1], np.ones(survival.shape)
    before[:, 1:] = survival[:, :-1]
    is_late = before <= (1 + 1e-9 + plateau[:, None]) / 2
    fall = before * hazard * is_late
    late = fall.sum(axis=1) + 1e-300

    # Events fell some time since the last period that has any, which allows for rounded times.
    middles = _ENDS / 2
    middles[1:] += np.maximum.accumulate(middles * events.any(axis=0))[:-1]
    mean = fall @ middles / late
    spread = (fall * (middles - mean[:, None])) ** 2 / (events + 1e-300)
    error = np.sqrt(spread.sum(axis=1)) / late
    median = _PERIODS - is_late.sum(axis=1)
    span = np.maximum((_ENDS * is_seen).max(axis=1) - median, 1)
    means = (mean - median + _SHIFTS * error) / span
    hidden = np.minimum(late * np.interp(means, _MEAN_TIMES, _HIDDEN_PER_FALL), plateau)
    hidden[:, events.sum(axis=1) < _FEWEST_EVENTS] = np.nan
    greenwood = plateau**2 * (hazard / np.maximum(at_risk - events, 1)).sum(axis=1)
    return Tails(plateau, greenwood, *hidden)


def _fitted_difference(fit: Fit, grouping: Grouping, late: int, other: int) -> float:
    """How much more cure the term's coefficients give one group, in standard errors; or NaN."""
    rows, columns = fit.rows, grouping.columns
    terms = fit.study.recipe.incidence.column_terms
    interacts = any(grouping.term in term.split(":") for term in terms if ":" in term)
    if not rows.incidence.size or not fit.errors or interacts:
        return math.nan
    shares = rows.weights * (grouping.codes == np.array([[other], [late]]))
    contrast = rows.x[columns] @ (shares[0] / shares[0].sum() - shares[1] / shares[1].sum())
    variance = contrast @ fit.standardised_covariance()[np.ix_(columns, columns)] @ contrast
    return float(contrast @ fit.estimate.params[columns] / np.sqrt(variance))


def _extrapolates(fit: Fit) -> bool:
    """Whether the fit has a tail of its own for the hidden, which is right if its family is."""
    return isinstance(fit.estimator, Parametric) and not fit.estimator.dist.is_bounded


def _misleading_pairs(
    fit: Fit, groupings: list[Grouping], tails: Tails
) -> Iterator[tuple[Grouping, tuple[int, int], Array]]:
    """Groups whose late events bias a difference in cure badly, or may be all of a finding.

    Yields the term, the late group and the one that it is compared with, and their hidden shares.
    """
    owners = [(j, code) for j, grouping in enumerate(groupings) for code in range(grouping.size)]
    term = np.array([j for j, _ in owners])
    se = np.sqrt(tails.variance[:, None] + tails.variance)
    least, most = tails.least[:, None] - tails.hidden, (tails.most[:, None] - tails.hidden) / se
    is_large = least > np.maximum(_LARGE_BIAS * se, _VISIBLE_BIAS)
    seen = (tails.plateau[:, None] - tails.plateau) / se
    is_doubtful = (most > _SLIGHT_BIAS) & (seen > _NO_FINDING)
    is_doubtful &= tails.hidden[:, None] - tails.hidden > _SLIGHT_BIAS / 2 * se  # not noise alone
    is_doubtful &= seen - _HEAVY_TAIL * most < _FINDING
    for pair in zip(*((is_large | is_doubtful) & (term[:, None] == term)).nonzero(), strict=True):
        (j, late), (_, other) = owners[pair[0]], owners[pair[1]]
        fitted = _fitted_difference(fit, groupings[j], late, other)
        statistic = seen[pair] if math.isnan(fitted) else fitted
        is_finding = fit.errors is not None and statistic > _FINDING  # estimates alone test nothing
        if not is_finding and (_extrapolates(fit) or not is_large[pair]):
            continue
        # If a group leaves before the others, a regression takes its tail from their baseline,
        # and a kernel model has its own warning.
        short = short_follow_up(fit.rows, groupings[j].codes)
        if short and short[0] == late and ("smoother" in fit.traits or not is_finding):
            continue
        yield groupings[j], (late, other), tails.hidden[list(pair)]


def rounded_down(time: float, digits: int) -> float:
    """A time to suggest: it has so many significant digits, and is no later than ``time``."""
    unit = 10.0 ** (math.floor(math.log10(abs(time) or 1)) + 1 - digits)
    return math.floor(time / unit) * unit


def _described(column: pd.Series, name: str) -> str:
    values = column.dropna().drop_duplicates().sort_values()
    ends = dict.fromkeys(map(shown, values.iloc[[0, -1]] if len(values) else ["missing"]))
    return f"{name} is {' to '.join(ends)}"


def _message(fit: Fit, grouping: Grouping, pair: tuple[int, int], hidden: Array) -> str:
    dataset, rows = fit.study.data, fit.rows
    factors = fit.study.recipe.factors()
    parts = [grouping.term] if grouping.term in factors else grouping.term.split(":")
    used = (factors[part].expression.columns for part in parts if part in factors)
    names = list(dict.fromkeys(name for columns in used for name in columns))
    codes = rows.unsort(grouping.codes)
    late, other = (
        " and ".join(_described(dataset.columns[name][codes == code], name) for name in names)
        or f"{grouping.term} is at its value number {code + 1}"
        for code in pair
    )
    end = min(rows.event_times[-1], *(rows.time[grouping.codes == code][-1] for code in pair))
    end = rounded_down(end, 2)
    remedy = f"predict(data, 'survival', times={end:g})"
    if names:
        values = [dataset.columns[names[0]][codes == code] for code in pair[::-1]]
        chosen = ""
        if not dataset.is_factor(names[0]):
            middles = (shown(v.sort_values().iloc[v.count() // 2]) for v in values)
            chosen = f", values=[{', '.join(middles)}]"
        remedy = f"get_margeff({names[0]!r}, 'survival', times={end:g}{chosen})"
    result = "Events that are only late can then pass for a difference in cure"
    if _extrapolates(fit):
        result = "Their difference in cure rests on the tail of the family"
    return (
        f"Follow-up is too short where {late} to tell cure from delay: about {hidden[0]:.1%} of "
        f"that group may have the event after it ends, against {hidden[1]:.1%} where {other}. "
        f"{result}. Compare survival at a fixed time, with {remedy}."
    )


@quiet
def delay_as_cure(fit: Fit) -> list[Doubt]:
    """A warning if follow-up is too short in one of the groups whose cure is compared."""
    rows, study = fit.rows, fit.study
    if fit.estimate.problem or fit.path is not None or not fit.estimator.has_cure:
        return []
    if rows.background is not None or rows.status.max() == 2:  # no life table shows these events
        return []
    # A threshold that follow-up reaches defines cure.
    if study.time.threshold is not None and study.time.last >= study.time.threshold:
        return []
    design, terms = rows.x, _compared(study.recipe.incidence)
    if not len(design):  # a smoother's covariates act on cure and on timing alike
        design, terms = rows.z, _compared(study.recipe.latency)
    if not (groupings := list(_groupings(design, terms, rows.weights))):
        return []
    found = next(_misleading_pairs(fit, groupings, _tails(rows, groupings)), None)
    if found is None or missing_plateau(rows):  # a study with no plateau has its own warning
        return []
    return doubted("delay", _message(fit, *found))
