"""The elastic net's path, and the choice of a point on it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from curemodels._capabilities import refusal
from curemodels._errors import CureDataError, check_count, is_number
from curemodels._progress import Progress
from curemodels.estimation.core import Array, Estimate, Estimator, Sample, Settings, quiet
from curemodels.estimation.penalties.elastic_net import ElasticNet
from curemodels.inference.blocks import Blocks
from curemodels.inference.fit import PenaltyPath
from curemodels.inference.random.effects import with_sd_limits
from curemodels.inference.random.terms import RandomTerm, random_terms

_RATIO, _SPAN = 0.88, 1e-3  # between one alpha and the next, and between the first and the last
_PATIENCE = 6  # steps past the best before a search ends


def read_alpha(alpha: Any) -> tuple[float | None, Array]:
    """The larger alpha, if it is given, and the two parts' shares of it."""
    if isinstance(alpha, str) and alpha in ("cv", "bic"):
        return None, np.ones(2)
    given = alpha.tolist() if isinstance(alpha, np.ndarray) else alpha
    pair = list(given) if isinstance(given, tuple | list) else [given] * 2
    if len(pair) != 2 or not all(is_number(a) and 0 <= float(a) < np.inf for a in pair):
        raise ValueError(
            "alpha must be a number of at least 0, a pair of them for the incidence and the "
            f"latency, 'cv' or 'bic'; not {alpha!r}."
        )
    return float(max(pair)), np.array(pair) / max(pair) if max(pair) else np.ones(2)


def _factors(blocks: Blocks, shares: Array) -> Array:
    """What multiplies alpha for each coefficient."""
    own = (shares[0 if name == "incidence" else 1] * b.penalised for name, b in blocks.items())
    factors = np.concatenate(list(own))
    for term in blocks.shrunk_terms:
        factors[term.penalty.place] = 0.0
    return factors


def _level_folds(sample: Sample, terms: Sequence[RandomTerm], count: int, rng: Any) -> Array:
    """Folds of whole levels of the factor with the fewest, dealt out in order of their events."""
    term = min(terms, key=lambda term: len(term.levels))
    codes = term.codes(sample.covariates)
    events = np.bincount(codes, sample.status > 0)
    if (most := np.count_nonzero(events)) < count:
        fewer = f"cv={most}, or " if most > 1 else ""
        raise CureDataError(
            f"Folds hold whole levels of {term.column!r}, and {most} with events are too few for "
            f"cv={count}. Use {fewer}alpha='bic'."
        )
    order = np.lexsort([np.random.default_rng(rng).random(len(events)), -events])
    return np.asarray(np.argsort(order)[codes] % count)


def _folds(sample: Sample, count: int, rng: Any, terms: Sequence[RandomTerm] = ()) -> Array:
    """Each subject's fold. The events are dealt out first, so that all folds have as many."""
    check_count("cv", count, 2)
    if (events := int((sample.status > 0).sum())) < 2 * count:
        raise CureDataError(f"{events} events are too few for cv={count} folds. Use alpha='bic'.")
    if terms:
        return _level_folds(sample, terms, count, rng)
    order = np.lexsort([np.random.default_rng(rng).random(len(sample)), sample.status == 0])
    folds = np.empty(len(sample), dtype=int)
    folds[order] = np.arange(len(sample)) % count
    return folds


class _CrossValidation:
    """What the held-out rows add to the likelihood (Verweij and van Houwelingen 1993)."""

    def __init__(
        self, whole: ElasticNet, factors: Array, folds: Array, terms: Sequence[RandomTerm] = ()
    ) -> None:
        self.sample, count = whole.sample, folds.max() + 1
        parts = (self.sample.take(folds != fold) for fold in range(count))
        self.nets = [
            ElasticNet(whole.estimator, part, factors, whole.l1, whole.terms) for part in parts
        ]
        self.levels = [whole.null.nuisance] * count
        self.unseen = np.zeros((count, whole.size), dtype=bool)  # levels that one fold alone has
        for term in terms:
            has = np.zeros((count, len(term.levels)), dtype=bool)
            has[folds, term.codes(self.sample.covariates)] = True
            self.unseen[:, term.place] = has & (has.sum(axis=0) == 1)

    def __call__(self, alpha: float) -> float:
        total = 0.0
        for fold, net in enumerate(self.nets):
            net.solve(alpha, 1e-3, 30)
            value, self.levels[fold] = net.value_on(
                self.sample, self.levels[fold], self.unseen[fold]
            )
            total += value - net.value
        return -2 * total


@quiet
def regularize(
    estimator: Estimator,
    sample: Sample,
    blocks: Blocks,
    alpha: Any,
    l1: float,
    cv: int,
    rng: Any,
) -> tuple[Estimate, Settings, PenaltyPath]:
    """Walk down from the least alpha that keeps all at zero, to the one given or found best."""
    target, shares = read_alpha(alpha)
    if not (is_number(l1) and 0 <= l1 <= 1):
        raise ValueError(f"L1_wt must lie between 0, the ridge, and 1, the lasso; not {l1!r}.")
    if target is None and alpha == "bic" and (sample.sampled or not l1):
        raise refusal("bic")
    if not (factors := _factors(blocks, shares)).any() and target is None:
        raise CureDataError("The model has no terms to penalise. Use fit().")
    shrunk, random = [term.penalty for term in blocks.shrunk_terms], random_terms(blocks)
    net = ElasticNet(estimator, sample, factors, float(l1), shrunk, chooses=True)
    span, ratio = (_SPAN, _RATIO) if l1 >= 0.1 else (_SPAN / 100, _RATIO**2)
    alphas = net.highest_alpha * (1 + 1e-9) * ratio ** np.arange(np.log(span) / np.log(ratio))
    alphas = alphas if target is None else np.append(alphas[alphas > target], target)
    folds = None
    if target is None and alpha == "cv":
        folds = _CrossValidation(net, factors, _folds(sample, cv, rng, random), random)
    estimates: list[Estimate] = []
    scores: list[float] = []
    with Progress("path", len(alphas)) as bar:
        for level in alphas:
            net.solve(level, 1e-13 if level == target else 1e-10)
            estimates.append(net.estimate())
            bar.update()
            if target is not None:
                continue
            count = np.count_nonzero(net.params[factors > 0])
            value = net.value - net.roughness(net.params)
            score = folds(level) if folds else np.log(sample.counts.sum()) * count - 2 * value
            if any(each.has_collapsed for each in (net, *(folds.nets if folds else ()))):
                if not scores:
                    raise CureDataError(
                        "The terms fit every event time of a fold exactly, even at the largest "
                        "alpha. Use CoxMixtureCure, or fewer latency terms."
                    )
                estimates.pop()
                break
            scores.append(np.inf if net.problem or np.isnan(score) else float(score))
            gap = 10 if folds else 60  # above the best score, too much to be made good later
            is_past = len(scores) > np.argmin(scores) + _PATIENCE and scores[-1] > min(scores) + gap
            # Near as many coefficients as events, the likelihood can fit anything.
            if is_past or (l1 == 1 and count > 0.8 * (sample.status > 0).sum()):
                break
    if target == 0 and not shrunk:
        estimates[-1] = estimator.fit(sample, Settings("newton")).with_search(factorisation=None)
    chosen = int(np.argmin(scores)) if scores else len(estimates) - 1
    settings = Settings("newton", penalty="elastic net")
    if shrunk:
        net.move_to(estimates[chosen])
        estimates[chosen] = net.choose_again(alphas[chosen])
        strengths = tuple(float(term.strength) for term in net.terms)
        settings = replace(settings, strengths=strengths, term_df=tuple(net.term_df.tolist()))
        settings = with_sd_limits(blocks, estimates[chosen], settings)
    params = np.array([estimate.params for estimate in estimates])
    name = str(alpha) if scores else ""
    walked = alphas[: len(params)]
    path = PenaltyPath(walked, params, np.array(scores), name, chosen, float(l1), shares)
    return estimates[chosen], settings, path
