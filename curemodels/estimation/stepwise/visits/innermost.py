"""Turnbull's (1976) innermost intervals: the only places where a fitted curve can fall."""

from typing import NamedTuple

import numpy as np

from curemodels.estimation.core import Array, Covariates, Sample
from curemodels.estimation.core.numerics import TIE_TOLERANCE
from curemodels.estimation.stepwise.timeline import Timeline


class Innermost(NamedTuple):
    """The intervals (left, right], by stratum and then by time. An exact time has equal ends."""

    left: Array
    right: Array
    stratum: Array


def left_ends(sample: Sample) -> Array:
    """For each row, the last time that it is known to have passed without the event."""
    lower = np.zeros(len(sample)) if sample.lower is None else sample.lower
    just_before = sample.time * (1 - 3 * TIE_TOLERANCE) - 1e-300
    ends = sample.time, just_before, np.where(lower > 0, lower, -np.inf)
    return np.asarray(np.choose(sample.status, ends))


def innermost(sample: Sample) -> Innermost:
    """Each is a left end, and a finite right end that follows it with no other end between."""
    failed, strata, left = sample.status > 0, sample.covariates.strata, left_ends(sample)
    ends = np.append(sample.time[failed], left * (1 + TIE_TOLERANCE))  # in a tie, right ends lead
    strata, is_right = np.append(strata[failed], strata), np.arange(len(ends)) < failed.sum()
    order = np.lexsort([~is_right, ends, strata])
    closing = np.flatnonzero(is_right[order][1:] & ~is_right[order][:-1]) + 1
    opened = order[closing - 1] - failed.sum()
    start = np.where(sample.event[opened], sample.time[opened], np.maximum(left[opened], 0.0))
    return Innermost(start, ends[order[closing]], strata[order[closing]])


def timeline_of(sample: Sample) -> Timeline:
    """A slot for the right end of each innermost interval."""
    _, right, stratum = innermost(sample)
    ones = np.ones(len(right))
    steps = Covariates.none(len(right), stratum=None if sample.stratum is None else stratum)
    return Timeline(Sample.sort(right, ones, ones, steps), ends_at_zero=False)
