"""The prediction interval of a total of events, from each row's chance and the total's error.

Row i has u_i units that fail independently with the chance p_i, and each costs a_i. The total has
the mean Σ u a p and the variance Σ u a² p (1 - p). Like rows are merged into a class, which is
one scaled binomial count with their mean and variance, so a draw costs little however large the
book. Each draw first shifts the log odds of all classes together, by a normal amount that gives the
mean its standard error. Where rows share unknown random effects, a second shift moves the mean as a
draw of those effects does.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from curemodels.estimation.core import Array, quiet

_DRAWS = 20_000  # which leave a 95% limit's tail within about 0.1% of 2.5%
_CHANCE_CLASSES = 20
_RANK_GROWTH = 1.25  # the largest amounts stand alone, and classes of smaller ones grow


class Shared(NamedTuple):
    """What unknown random effects do to a total."""

    moves: Array  # of its mean, in each draw of the effects
    alone: float  # the variance of that if no two units shared an effect, which the counts have

    def shifts(self, trials: Array, chance: Array, cost: Array) -> Array:
        """The shifts of all log odds that move the mean as far."""
        grid = np.linspace(-15, 15, 601)
        drawn = special.expit(special.logit(chance) + grid[:, None])
        means, variances = drawn @ (cost * trials), (drawn * (1 - drawn)) @ (cost**2 * trials)
        mean, variance, spread = means[300], variances[300], self.moves.var()
        # Effects take ``alone`` from the counts' variance, but common shifts take only ``lost``.
        lost = variance - np.interp(mean + self.moves, means, variances).mean()
        share = max(spread - self.alone, 0) / (spread - lost) if spread > lost else 1.0
        return np.interp(mean + self.moves * np.sqrt(min(share, 1.0)), means, grid)


class Book(NamedTuple):
    """Each row's number of independent units, and what the failure of one costs."""

    units: Array
    amounts: Array
    size_classes: Array | None  # of like amounts; None if all are equal

    @classmethod
    def of(cls, units: Array, amounts: Array) -> "Book":
        """The book, with its amounts in classes of like size."""
        if (amounts == amounts[0]).all():
            return cls(units, amounts, None)
        ranks = np.empty(len(amounts))
        ranks[np.argsort(-amounts)] = np.arange(1, len(amounts) + 1)
        return cls(units, amounts, (np.log(ranks) / np.log(_RANK_GROWTH)).astype(np.intp))

    @property
    def weights(self) -> Array:
        """What each row has at stake."""
        return self.units * self.amounts

    def classes(self, chances: Array) -> tuple[Array, Array, Array]:
        """Each class's number of trials n, chance p and cost a."""
        codes = self.size_classes
        if codes is None:
            codes = (chances * _CHANCE_CLASSES).astype(np.intp)
        expected = self.weights * chances
        second = expected * self.amounts
        mean, linear, square = (np.bincount(codes, v) for v in (expected, second, second * chances))
        mean, linear, square = (v[square > 0] for v in (mean, linear, square))
        # From mean = a n p, linear = a² n p and square = a² n p².
        trials = np.ceil(np.minimum(mean**2 / square, 1e15) - 1e-6).clip(1)
        if self.size_classes is None:
            cost = np.full(len(mean), self.amounts[0])
            return trials, np.minimum(mean / (trials * cost), 1.0), cost
        chance = mean**2 / (mean**2 + trials * (linear - square))  # for the whole n
        return trials, chance, mean / (trials * chance)

    @quiet
    def limits(
        self, chances: Array, se: float, alpha: float, seed: int, shared: Shared | None = None
    ) -> Array:
        """The lower and upper limit of the total."""
        rng, (trials, chance, cost) = np.random.default_rng(seed), self.classes(chances)
        slope = (cost * trials * chance * (1 - chance)).sum()  # of the mean, in the log odds
        normal = special.ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS)
        shifts = normal * (se / slope if slope > 0 else 0.0)
        if shared and slope > 0:
            shifts += rng.permutation(np.resize(shared.shifts(trials, chance, cost), _DRAWS))
        drawn = special.expit(special.logit(chance) + shifts[:, None])
        counts = rng.binomial(trials.astype(np.int64), drawn)
        tails = [alpha / 2, 1 - alpha / 2]
        if self.size_classes is not None:
            return np.quantile(counts @ cost, tails, method="inverted_cdf").clip(
                0, self.weights.sum()
            )
        # Mid-p limits: a count is inside if half its own chance brings its tail above alpha / 2.
        lower, upper = np.quantile(counts.sum(axis=1) + rng.uniform(-0.5, 0.5, _DRAWS), tails)
        return np.sort([np.ceil(lower), np.floor(upper)]) * self.amounts[0] + 0.0
