"""How heavily the event times are tied, and which likelihood that calls for."""

import numpy as np

from curemodels.estimation.core import Array, Sample, quiet
from curemodels.estimation.core.numerics import stratified

HEAVY = 0.01  # Breslow's likelihood shrinks a log hazard ratio by about the chance of a tie
BEYOND_CHANCE = 3.0  # standard errors; among many small strata, some have a tie by chance


def _counts_subjects(sample: Sample) -> bool:
    """Whether each event's weight is a number of subjects."""
    return not (sample.sampled or (sample.weights[sample.event] % 1).any())


def chance_of_tie(sample: Sample, across_rows: bool = False) -> float:
    """The chance that two events share a time; or that two do which are not of one row."""
    weights = sample.weights[sample.event]
    whole = _counts_subjects(sample) and not across_rows
    with_itself = weights.sum() if whole else weights @ weights
    pairs = weights.sum() ** 2 - with_itself
    tied = sample.deaths @ sample.deaths - with_itself
    return float(tied / pairs) if pairs > 1e-9 * with_itself else 0.0


@quiet
def _chances_by_stratum(sample: Sample) -> tuple[Array, Array, Array]:
    """For each stratum with a pair of events: their weight, the chance of a tie and its variance.

    The chance T is a U-statistic of the stratum's n events. If a_i is the share of the others that
    are tied with event i, its variance is about 4 var(a) / n + 2 T / {n (n - 1)}.
    """
    stratum, weights = sample.stratum[sample.event], sample.weights[sample.event]
    itself = np.ones_like(weights) if _counts_subjects(sample) else weights
    _, step = np.unique(stratified(stratum, sample.time[sample.event]), return_inverse=True)
    events = np.bincount(stratum, weights)
    tied, others = np.bincount(step, weights)[step] - itself, events[stratum] - itself
    chance = np.bincount(stratum, weights * tied) / np.bincount(stratum, weights * others)
    spread = np.bincount(stratum, weights * (tied / others - chance[stratum]) ** 2) / events
    count = events**2 / np.bincount(stratum, weights * itself)
    variance = 4 * spread / count + 2 * chance / (count * (count - 1))
    has_pairs = np.isfinite(variance) & (count > 1)
    return events[has_pairs], chance[has_pairs], variance[has_pairs]


def _tied_within_strata(sample: Sample) -> str | None:
    """Why the events within strata count as heavily tied, if they do."""
    events, chances, variances = _chances_by_stratum(sample)
    if not len(events):
        return None
    shares = events / events.sum()
    mean, error = shares @ chances, np.sqrt(shares**2 @ variances)
    # Where the whole sample is as heavily tied, the strata's ties are no accident.
    margin = 0.0 if chance_of_tie(sample) > HEAVY else BEYOND_CHANCE * error
    if mean - margin > HEAVY:
        return f"{mean:.1%} of the pairs of events are tied within strata"
    if (heavy := chances - BEYOND_CHANCE * np.sqrt(variances) > HEAVY).any():
        return f"{chances[heavy].max():.1%} of the pairs of events are tied in one stratum"
    return None


def _strata_stop_at_their_last_event(sample: Sample) -> bool:
    """Whether more are censored at a stratum's last event than after it, beyond chance.

    It is a sign test, of each stratum and of all together.
    """
    stratum = sample.stratum
    last = np.full(stratum.max() + 1, -np.inf)
    np.maximum.at(last, stratum[sample.event], sample.time[sample.event])
    reaches = ~sample.event & (sample.time >= last[stratum]) & np.isfinite(last[stratum])
    signs = reaches * np.where(sample.time == last[stratum], 1.0, -1.0)
    squares = sample.weights if _counts_subjects(sample) else sample.weights**2
    excess = np.bincount(stratum, signs * sample.weights)
    variance = np.bincount(stratum, reaches * squares)
    excess, variance = np.append(excess, excess.sum()), np.append(variance, variance.sum())
    return bool((excess > BEYOND_CHANCE * np.sqrt(variance)).any())


def heavy_ties(sample: Sample) -> str | None:
    """Why Breslow's likelihood would mislead, if it would. Ties count within strata."""
    has_strata = sample.stratum is not None and np.ptp(sample.stratum) > 0
    if has_strata:
        if reason := _tied_within_strata(sample):
            return reason
    elif (chance := chance_of_tie(sample)) > HEAVY:
        return f"{chance:.1%} of the pairs of events are tied"
    last = slice(sample.starts[-1], sample.tail)
    if sample.weights[last] @ ~sample.event[last] > sample.weights[sample.tail :].sum():
        return "most of those who reach the last event are tied with it"
    if has_strata and _strata_stop_at_their_last_event(sample):
        return "most of those who reach a stratum's last event are tied with it"
    return None
