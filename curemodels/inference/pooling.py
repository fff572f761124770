"""Rubin's rules, with the degrees of freedom of Barnard and Rubin (1999)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from curemodels._errors import CureDataError, listing
from curemodels.estimation.core import Array, quiet
from curemodels.formula.frames.cleaning import as_series
from curemodels.formula.study import Study
from curemodels.inference.fit import Fit
from curemodels.inference.intervals import critical_value


class Pooled(NamedTuple):
    """Estimates with their errors, degrees of freedom and fractions of missing information."""

    value: Array
    se: Array
    df: Array
    fmi: Array

    def limits(self, alpha: float) -> Array:
        """The lower and upper limits, along the first axis."""
        critical_value(alpha)
        half = special.stdtrit(self.df, 1 - alpha / 2) * self.se
        return np.array([self.value - half, self.value + half])

    @quiet
    def pvalues(self) -> Array:
        """Two-sided tests of zero."""
        return np.asarray(2 * special.stdtr(self.df, -np.abs(self.value / self.se)))


@quiet
def rubin(values: Array, errors: Array, complete_df: float) -> Pooled:
    """Pool over the first axis."""
    count = len(values)
    between = (1 + 1 / count) * (values - values[0]).var(axis=0, ddof=1)
    total = np.square(errors).mean(axis=0) + between
    share = np.where(between > 0, between / total, 0.0)
    observed = (complete_df + 1) / (complete_df + 3) * complete_df * np.maximum(1 - share, 1e-4)
    df = 1 / (share**2 / (count - 1) + 1 / observed)
    return Pooled(values.mean(axis=0), np.sqrt(total), df, share + (1 - share) * 2 / (df + 3))


def complete_df(fit: Fit) -> float:
    """The degrees of freedom if nothing were missing."""
    return max(fit.study.nobs - len(fit.names), 1.0)


def check_poolable(fits: Sequence[Fit]) -> None:
    """Refuse fits that are not one model on completions of one study."""
    first = fits[0]
    for place, fit in enumerate(fits):
        if fit.estimate.problem:
            raise CureDataError(
                f"Fit {place} did not converge, and to leave it out would bias the rest. Simplify "
                "the model, or fit them all with penalty='firth'."
            )
        fit.check_not_regularized("Pooling")
        if not fit.has_errors:
            raise CureDataError(f"Fit {place} has no errors to pool. Fit it without cov_type=None.")
        terms = [{*one.names, *one.study.recipe.factors()} for one in (fit, first)]
        if fit.names != first.names or terms[0] != terms[1]:
            raise CureDataError(
                f"Fit {place} and fit 0 have different terms: "
                f"{listing(sorted(terms[0] ^ terms[1])) or 'their order differs'}. Fit one "
                "formula, with the same levels, to each completed data set."
            )
        kinds = [(one.description.label, one.settings.penalty) for one in (fit, first)]
        if kinds[0] != kinds[1]:
            raise CureDataError(
                f"Fit {place} and fit 0 are different models. Give all the same options."
            )
        if not fit.study.has_same_outcomes(first.study):
            raise CureDataError(
                f"Fit {place} and fit 0 have different rows or outcomes. Impute the covariates "
                "alone, in every row, and keep the times, events and weights as they are."
            )


def _have_one_estimate(fits: Sequence[Fit]) -> bool:
    """Whether the fits agree to rounding; in their covariates, if they have no coefficients."""
    first, *others = (fit.params.to_numpy() if fit.names else np.sort(fit.rows.z) for fit in fits)
    return all(o.shape == first.shape and np.allclose(o, first, 1e-9, 0) for o in others)


def _lost_to_gaps(study: Study) -> int:
    """How many rows were dropped; none if the columns are whole, so that zero weights did it."""
    if not study.dropped or study.dataset is None or (table := study.dataset.table) is None:
        return study.dropped
    names = (*study.recipe.readings, *study.recipe.outcome.readings)
    has_gaps = any(as_series(table[name], name).hasnans for name in names if name in table)
    return study.dropped * has_gaps


def pooling_doubts(fits: Sequence[Fit]) -> list[str]:
    """Signs that the data sets are not proper imputations, or that the terms change meaning."""
    found = []
    if dropped := max(_lost_to_gaps(fit.study) for fit in fits):
        found.append(
            f"The fits still dropped {dropped:,} rows for missing values, so pooling does not "
            "bring those back or undo their bias. Impute every covariate of the formula, and "
            "leave out any row without an outcome beforehand."
        )
    if _have_one_estimate(fits) or len({id(fit.estimate) for fit in fits}) < len(fits):
        found.append(
            "Fits are identical, so the errors miss the doubt about the imputed values. Fit each "
            "completed data set once, from an imputer that draws its values with a new seed each "
            "time. If the formula's columns had no gaps, use one fit as it is."
        )
    learnt = [
        {
            n: repr((f.expression.learnt, f.expression.summaries))
            for n, f in fit.study.recipe.factors().items()
        }
        for fit in fits
    ]
    if moving := [
        name for name in learnt[0] if any(one[name] != learnt[0][name] for one in learnt)
    ]:
        found.append(
            f"The knots, centre or scale of {listing(moving)} differ between the data sets, so its "
            "pooled coefficients mix different meanings. Predictions are not affected. Write those "
            "numbers into the formula."
        )
    return found
