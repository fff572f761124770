"""Rubin's rules and a joint test over imputed data sets, and which fits they may combine."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from curemodels._errors import CureDataError, Doubt, doubted, listing
from curemodels.estimation.core import Array, Sample, quiet
from curemodels.estimation.parametric.distributions import UserDistribution
from curemodels.estimation.parametric.estimator import Parametric
from curemodels.estimation.stepwise.estimator import StepEstimator
from curemodels.formula.frames.cleaning import as_series
from curemodels.formula.study import Study
from curemodels.inference.fit import Fit
from curemodels.inference.intervals import critical_value, whitened

_REDUNDANT = 1e-12  # an eigenvalue of correlations below this marks a repeated hypothesis
_OPTIONS = ("kind", "link", "rate", "zero_tail")  # of estimators; a message uses the same names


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

    def statistics(self, null: Array | float = 0.0) -> Array:
        """The t statistics against ``null``; NaN for what is fixed."""
        return np.asarray((self.value - null) / np.where(self.se > 0, self.se, np.nan))

    @quiet
    def pvalues(self) -> Array:
        """Two-sided tests of zero."""
        return np.asarray(2 * special.stdtr(self.df, -np.abs(self.value / self.se)))


@quiet
def rubin(values: Array, errors: Array, complete_df: float) -> Pooled:
    """Pool over the first axis, with the degrees of freedom of Barnard and Rubin (1999)."""
    count = len(values)
    between = (1 + 1 / count) * (values - values[0]).var(axis=0, ddof=1)
    total = np.square(errors).mean(axis=0) + between
    share = np.where(between > 0, between / total, 0.0)
    observed = (complete_df + 1) / (complete_df + 3) * complete_df * np.maximum(1 - share, 1e-4)
    df = 1 / (share**2 / (count - 1) + 1 / observed)
    return Pooled(values.mean(axis=0), np.sqrt(total), df, share + (1 - share) * 2 / (df + 3))


def _joint_df(increase: float, count: int, imputations: int, complete_df: float) -> float:
    """The denominator's degrees of freedom, for k = ``count`` hypotheses and r = ``increase``.

    They are Reiter's (2007), which need t = k (m - 1) > 4 and enough complete data. Otherwise, and
    for one hypothesis, a large-sample value is combined with that of the observed data, as Barnard
    and Rubin do. It is that of Li, Raghunathan and Rubin (1991), or for one hypothesis Rubin's.
    """
    t, complete = count * (imputations - 1), (complete_df + 1) / (complete_df + 3) * complete_df
    if count > 1 and t > 4:
        a = increase * t / (t - 2)
        c1, c2 = complete - 2 * (1 + a), complete - 4 * (1 + a)
        if c2 > 0:
            series = c1 / ((1 + a) ** 2 * c2) + 8 * c1 / ((1 + a) * c2**2) + 4 / ((1 + a) * c2)
            series = series + 4 / (c1 * c2) + 16 * c1 / c2**3 + 8 / c2**2
            return 4 + 1 / (1 / c2 + a**2 * series / (t - 4))
        inverse = increase**2 / (4 * increase**2 + (t - 4) * (increase + 1 - 2 / t) ** 2)
    else:
        inverse = 2 * (increase / (1 + increase)) ** 2 / (t * (1 + 1 / count))
    return 1 / (inverse + (1 + increase) / complete)


def joint_test(values: Array, covariances: Array, complete_df: float) -> tuple[float, int, float]:
    """The test D1 that k quantities are zero: its F statistic and two degrees of freedom.

    With Q the mean of the m rows of ``values``, B their covariance and U the mean of
    ``covariances`` (Li, Raghunathan and Rubin 1991),

        r = (1 + 1/m) tr(B U⁻¹) / k,    D1 = Q' U⁻¹ Q / {k (1 + r)}.
    """
    white = whitened(values, covariances.mean(axis=0), _REDUNDANT)  # here U is the identity
    imputations, count = white.shape
    increase = float((1 + 1 / imputations) * white.var(axis=0, ddof=1).mean())
    statistic = float(np.square(white.mean(axis=0)).mean() / (1 + increase))
    return statistic, count, _joint_df(increase, count, imputations, complete_df)


def mean_nobs(fits: Sequence[Fit]) -> float:
    """The number of subjects, which varies only if the weights do."""
    counts = np.array([fit.study.counts.nobs for fit in fits])
    return float(counts[0] + (counts - counts[0]).mean())


def centres(fits: Sequence[Fit]) -> Array:
    """The fits' coefficients as rows, less their mean bias of smoothing: what is tested."""
    estimates = np.array([fit.params for fit in fits])
    biases = estimates - np.array([fit.centred.params for fit in fits])
    return np.asarray(estimates - biases.mean(axis=0))


def complete_df(fits: Sequence[Fit]) -> float:
    """The degrees of freedom if nothing were missing."""
    return max(mean_nobs(fits) - fits[0].blocks.df + len(fits[0].fixed), 1.0)


def _are_equal(first: Any, second: Any) -> bool:
    """Whether two values, or nested lists of them, are equal; arrays to rounding."""
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_are_equal, first, second))
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        if first is None or second is None or np.shape(first) != np.shape(second):
            return False
        return bool(np.allclose(first, second, 1e-9, 0, equal_nan=True))
    return bool(first == second)


@quiet
def _estimator_choices(fit: Fit) -> dict[str, Any]:
    """What was chosen of the estimator, by the name that a message gives it."""
    estimator, estimate = fit.estimator, fit.estimate
    choices: dict[str, Any] = {"class": fit.description.model, "penalty": fit.settings.penalty}
    choices["prior"] = str([(each.name, each.family, each.values) for each in fit.settings.priors])
    # Every search for the maximum of a likelihood is one method.
    method = fit.settings.method if estimate.llf is None else None
    choices["method"] = estimate.search.method or method
    choices |= {name: getattr(estimator, name, None) for name in _OPTIONS}
    choices["ties"] = estimator.discrete
    if isinstance(estimator, Parametric):
        dist = estimator.dist
        choices |= {"dist": dist.name, "knots": np.array(dist.breaks)}
        if isinstance(dist, UserDistribution):  # known by its curve, since its name may be shared
            times = fit.study.time.last * np.array([0.1, 0.5, 1.0])
            point = (np.full(3, value + 0.1) for value in dist.start(np.log(times[1]), 1.0))
            choices["dist"] = dist.name, np.asarray(dist.source.logsf(times, *point), dtype=float)
    elif not isinstance(estimator, StepEstimator):
        choices["options"] = re.sub(r" at 0x\w+", "", fit.description.label)
    return choices


def _constants(namespace: dict[str, Any]) -> list[tuple[str, list[Any]]]:
    """The caller's numbers and labels that a term uses, such as ``cut`` in ``I(age > cut)``."""
    plain = (int, float, str, list, tuple, np.generic, np.ndarray)
    return [
        (name, np.ravel(np.array(value, dtype=object)).tolist())
        for name, value in sorted(namespace.items())
        if isinstance(value, plain)
    ]


def _study_choices(study: Study) -> dict[str, Any]:
    """What was chosen of the formula and the data, by the name that a message gives it."""
    recipe, population = study.recipe, study.recipe.population
    designs = {n: d for n, d in recipe.designs().items() if n not in ("stratum", "population")}
    choices: dict[str, Any] = {
        "threshold": study.time.threshold,
        "weight_type": study.counts.sampled,
        "strata": recipe.strata and recipe.strata.name,
        "background": bool(study.counts.checksum[-1]),
        "life table": None,
    }
    if population:
        rates = population.rates
        table = rates.hazards, rates.first_age, rates.first_year, rates.cells
        matching = population.unit, population.age, population.date, population.by
        choices["life table"] = (*table, *matching, str(population.shares), population.smr)
    for name, part in (("x_offset", "incidence"), ("z_offset", "latency")):
        choices[f"{part} offset"] = sorted(designs[name].columns) if name in designs else None
    for name, factor in recipe.factors("curves").items():
        choices[f"constants in {name}"] = _constants(factor.expression.namespace)
    for part, design in designs.items():
        if not part.endswith("offset"):
            for term in design.terms:
                if term.spline:
                    choices[f"knots of {term.name}"] = term.spline.knots
                coded = [(f, matrix) for piece in term.pieces for f, matrix in piece]
                choices.setdefault(f"coding of {term.name}", []).extend(
                    (design.factors[f].levels, matrix) for f, matrix in coded
                )
    return choices


def _check_one_model(fit: Fit, first: Fit, place: int) -> None:
    """Refuse a fit whose parameters mean something else than those of the first."""
    terms = [{*one.names, *one.study.recipe.factors()} for one in (fit, first)]
    if fit.names != first.names or terms[0] != terms[1]:
        raise CureDataError(
            f"Fit {place} and fit 0 have different terms: "
            f"{listing(sorted(terms[0] ^ terms[1])) or 'their order differs'}. Fit one "
            "formula, with the same levels, to each completed data set."
        )
    mine, theirs = (_estimator_choices(one) | _study_choices(one.study) for one in (fit, first))
    if differing := [n for n in mine | theirs if not _are_equal(mine.get(n), theirs.get(n))]:
        remedy = "Give all the same options and formula."
        if differing == ["knots"]:  # by default they follow the weights
            knots = ", ".join(f"{knot:.6g}" for knot in theirs["knots"])
            remedy = f"Give each Spline the same, such as knots=[{knots}]."
        elif differing[0].startswith("knots of "):
            knots = ", ".join(f"{knot:.6g}" for knot in theirs[differing[0]])
            remedy = f"Give each tvc() the same, such as knots=[{knots}]."
        elif differing == ["ties"]:  # "auto" follows the weights and the strata
            remedy = "Give all the same options, such as ties='discrete'."
        raise CureDataError(
            f"Fit {place} and fit 0 are different models: they differ in their "
            f"{', '.join(differing)}. {remedy}"
        )


def _is_weighted(study: Study) -> bool:
    if study.counts.sampled or study.recipe.weights or study.counts.nobs != study.counts.rows:
        return True
    if study.sample is None:
        return not float(study.counts.events).is_integer()
    has_zero_weights = study.counts.dropped and not _lost_to_gaps(study)
    return bool((study.sample.weights != 1).any() or has_zero_weights)


def _outcomes(rows: Sample) -> Array:
    """Each row's time, status, lower end and entry, as a column."""
    optional = (np.zeros(len(rows)) if v is None else v for v in (rows.lower, rows.entry))
    return np.array([rows.time, rows.status, *optional])


def _have_same_outcomes(fit: Fit, first: Fit) -> bool:
    """Whether the times and events agree. The weights and the background need not."""
    one, other = fit.study, first.study
    # The last sum is the background's.
    if _are_equal(one.counts.checksum[:-1], other.counts.checksum[:-1]):
        return True
    if not (_is_weighted(one) and _is_weighted(other)):
        return False
    if one.sample is None or other.sample is None:
        # With sampling weights, the events are a count of rows.
        if one.counts.sampled and one.counts.events != other.counts.events:
            return False
        if (one.counts.rows, one.time.last) != (other.counts.rows, other.time.last):
            return False
        # A parametric fit's times are a grid that follows the weights.
        is_parametric = isinstance(fit.estimator, Parametric)
        return is_parametric or _are_equal(fit.estimate.grid, first.estimate.grid)
    outcomes = [_outcomes(one.sample), _outcomes(other.sample)]
    if _are_equal(*(each[:, np.lexsort(each)] for each in outcomes)):
        return True
    # Weights of zero, as from matching or trimming, drop other rows from each data set.
    sizes = {(c.episodes or c.rows) + c.dropped for c in (one.counts, other.counts)}
    if len(sizes) > 1 or not (one.counts.dropped or other.counts.dropped):
        return False
    places = (study.data.positions[study.sorted_rows.order] for study in (one, other))
    shared, mine, theirs = np.intersect1d(*places, return_indices=True)
    return len(shared) > 0 and _are_equal(outcomes[0][:, mine], outcomes[1][:, theirs])


def _have_other_backgrounds(fit: Fit, first: Fit) -> bool:
    """Whether no row keeps its given background hazard, as the complete rows would."""
    if fit.sample is None or first.sample is None or fit.study.recipe.population:
        return False
    mine, theirs = fit.sample.background, first.sample.background
    if mine is None or theirs is None or _are_equal(np.sort(mine), np.sort(theirs)):
        return False
    return not np.intersect1d(mine, theirs).any()


def check_poolable(fits: Sequence[Fit]) -> None:
    """Refuse fits that are not one model on completions of one study."""
    first = fits[0]
    for place, fit in enumerate(fits):
        if fit.estimate.problem:
            raise CureDataError(
                f"Fit {place} did not converge, and to leave it out would bias the rest. Simplify "
                "the model, or fit them all with penalty='firth'."
            )
        fit.require("pool", "Pooling")
        if not fit.has_errors:
            raise CureDataError(f"Fit {place} has no errors to pool. Fit it without cov_type=None.")
        _check_one_model(fit, first, place)
        if not _have_same_outcomes(fit, first):
            raise CureDataError(
                f"Fit {place} and fit 0 have different rows or outcomes. Impute the covariates "
                "alone, in every row, and keep the times and events as they are. Give weights to "
                "all the fits or to none."
            )
        if _have_other_backgrounds(fit, first):
            raise CureDataError(
                f"Fit {place} and fit 0 are different models: their background hazards differ in "
                "every row. Take them from one life table."
            )


def _have_one_estimate(fits: Sequence[Fit]) -> bool:
    """Whether the fits agree to rounding; in their covariates, if they have no coefficients."""
    first, *others = (fit.params.to_numpy() if fit.names else np.sort(fit.rows.z) for fit in fits)
    return all(o.shape == first.shape and np.allclose(o, first, 1e-9, 0) for o in others)


def _lost_to_gaps(study: Study) -> int:
    """How many rows were dropped; none if the columns are whole, so that zero weights did it."""
    if not study.counts.dropped or study.dataset is None or (table := study.dataset.table) is None:
        return study.counts.dropped
    names = (*study.recipe.readings, *study.recipe.outcome.readings)
    has_gaps = any(as_series(table[name], name).hasnans for name in names if name in table)
    return study.counts.dropped if has_gaps else 0


def _learnt(study: Study) -> dict[str, str]:
    """By factor, the knots, centres and scales that it took from the data."""
    factors = study.recipe.factors()
    return {n: repr((f.expression.learnt, f.expression.summaries)) for n, f in factors.items()}


def pooling_doubts(fits: Sequence[Fit]) -> list[Doubt]:
    """Signs that the data sets are not proper imputations, or that the terms change meaning."""
    found = []
    if dropped := max(_lost_to_gaps(fit.study) for fit in fits):
        found += doubted(
            "dropped rows",
            f"The fits still dropped {dropped:,} rows for missing values, so pooling does not "
            "bring those back or undo their bias. Impute every covariate of the formula, and "
            "leave out any row without an outcome beforehand.",
        )
    if _have_one_estimate(fits) or len({id(fit.estimate) for fit in fits}) < len(fits):
        found += doubted(
            "identical fits",
            "Fits are identical, so the errors miss the doubt about the imputed values. Fit each "
            "completed data set once, from an imputer that draws its values with a new seed each "
            "time. If the formula's columns had no gaps, use one fit as it is.",
        )
    first, *others = (_learnt(fit.study) for fit in fits)
    if moving := [name for name in first if any(one[name] != first[name] for one in others)]:
        found += doubted(
            "moving knots",
            f"The knots, centre or scale of {listing(moving)} differ between the data sets, so its "
            "pooled coefficients mix different meanings. Predictions are not affected. Write those "
            "numbers into the formula.",
        )
    return found
