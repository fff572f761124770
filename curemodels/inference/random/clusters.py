"""Sandwiches and bootstraps of a fit with random intercepts.

The independent units are clusters of whole levels. A level's penalty is part of its cluster's
estimating equations, and takes that cluster's weight. Its own effect then does not move with that
weight at all, so such errors have only what the effect inherits from the other parameters. By the
law of total variance, its covariance given those others is added.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from curemodels._capabilities import refusal
from curemodels._errors import UnsupportedError
from curemodels.estimation.core import Array, Estimate, Sample, Settings
from curemodels.estimation.core.covariance import Linearisation, normal_error
from curemodels.estimation.core.split import shifted
from curemodels.estimation.penalties.quadratic import Quadratic
from curemodels.inference.blocks import Blocks
from curemodels.inference.random.terms import RandomTerm, random_terms
from curemodels.inference.sandwich import Sandwich


@dataclass(frozen=True)
class Levels:
    """A fit, as the errors of its random intercepts need it."""

    blocks: Blocks
    estimator: Any
    sample: Sample
    estimate: Estimate

    @cached_property
    def terms(self) -> list[RandomTerm]:
        """The random intercepts."""
        return random_terms(self.blocks)

    @cached_property
    def _codes(self) -> dict[int, Array]:
        """By each term's first place, each row's level."""
        found, paths = {}, self.sample.paths
        for term in self.terms:
            codes = term.codes(self.sample.covariates)
            if paths and term.part == "latency":
                changes = self.sample.covariates.changes()
                if (term.codes(changes.covariates) != codes[changes.owner]).any():
                    raise self._not_nested(f"subjects move between levels of {term.column!r}")
            found[term.place.start] = codes
        return found

    def _not_nested(self, cause: str) -> UnsupportedError:
        return UnsupportedError(
            f"With random effects, sandwiches and the bootstrap need clusters of whole levels, but "
            f"{cause}. Use fit(cov_type='nonrobust'), or drop the random effect."
        )

    def clusters(self, groups: Array | None) -> Array:
        """The given clusters, or else the fewest levels. No level may lie in two of them."""
        if groups is None:
            groups = min(self._codes.values(), key=np.max)
        for term in self.terms:
            codes, home = self._codes[term.place.start], np.empty(len(term.levels), np.intp)
            home[codes] = groups
            if (home[codes] != groups).any():
                raise self._not_nested(f"a level of {term.column!r} lies in several clusters")
        return groups

    def _is_own(self, penalty: Any) -> bool:
        return type(penalty) is Quadratic and penalty.place in [t.place for t in self.terms]

    @cached_property
    def conditional(self) -> tuple[Array, Array]:
        """A root of the effects' covariance, given the other parameters in the user's units.

        Its rows are the standardised coefficients, and apart from those the log of a step baseline.
        Both take up the centring of the indicators, so they move with an effect.
        """
        params, sample = self.estimate.params, self.sample
        own = np.concatenate([np.arange(len(params))[term.place] for term in self.terms])
        means = np.zeros(len(params))
        for block in (term.shrunk.block for term in self.terms):
            means[block.place] = block.scaling.center / block.scaling.scale
        means *= np.isin(np.arange(len(params)), own)
        # The same fit, with indicators that are not centred.
        changes: dict[str, Any] = {}
        for name, design in (("x", sample.incidence), ("z", sample.latency)):
            if (shift := means[design.place]).any():
                offset = np.zeros(len(sample)) if design.offset is None else design.offset
                added = shift @ params[design.place]
                changes |= {name: shifted(design.columns, shift), f"{name}_offset": offset - added}
                if name == "z" and (paths := sample.paths):
                    moved = {"z": shifted(paths.z, shift), "offset": paths.offset - added}
                    changes["paths"] = replace(paths, **moved)
        likelihood = self.estimator.likelihood(sample.having(**changes))
        steps = self.estimate.nuisance
        point = likelihood.point(params, steps) if len(steps) else params
        root = np.linalg.inv(np.linalg.cholesky(likelihood.expand(point).block[np.ix_(own, own)])).T
        to_user, in_user_units = self.blocks.to_user, np.zeros((len(params), len(own)))
        in_user_units[own] = to_user[np.ix_(own, own)] @ root
        on_baseline = means[own] * (own >= sample.latency.place.start) @ root
        return np.linalg.solve(to_user, in_user_units), on_baseline

    def reweighted(self, weights: Array, settings: Settings, rng: np.random.Generator) -> Any:
        """A replicate's estimator, in which each level's penalty has the new weight of its rows."""

        def scaled(penalty: Quadratic) -> Quadratic:
            codes = self._codes[penalty.place.start]
            factors = np.bincount(codes, weights) / np.bincount(codes, self.sample.weights)
            if not factors.all():
                raise refusal("resampled levels")
            return replace(penalty, matrix=penalty.matrix * factors)

        penalties = list(self.estimator.penalties)
        for j in range(-len(settings.strengths), 0):  # the shrunk terms' penalties come last
            own = penalties[j]
            penalties[j] = scaled(own) if self._is_own(own) else own.drawn(rng)
        return replace(self.estimator, penalties=tuple(penalties))

    def with_own_variance(self, found: Estimate, rng: np.random.Generator) -> Estimate:
        """A replicate, with a draw from the effects' `conditional` law added."""
        on_params, on_baseline = self.conditional
        noise = rng.standard_normal(len(on_baseline))
        nuisance = found.nuisance * np.exp(on_baseline @ noise)
        return replace(found, params=found.params + on_params @ noise, nuisance=nuisance)

    def with_penalties(self, linearisation: Linearisation) -> Linearisation:
        """Each row's score with its share of its level's penalty."""
        rows, scores = np.arange(len(self.sample)), aslinearoperator(linearisation.scores)
        for penalty in filter(self._is_own, self.estimator.penalties):
            codes, pull = self._codes[penalty.place.start], penalty.expand(self.estimate.params)
            shares = pull.gradient[penalty.place] / np.bincount(codes, self.sample.weights)
            cells = rows, penalty.place.start + codes
            scores = scores + aslinearoperator(
                sparse.csr_array((shares[codes], cells), scores.shape)
            )
        return replace(linearisation, scores=scores)


class LevelSandwich(Sandwich):
    """A cluster sandwich, with the levels' penalties and their effects' own variance."""

    def __init__(
        self, linearisation: Linearisation, units: sparse.csr_array, levels: Levels, root: Array
    ) -> None:
        of_levels = np.any([root[:, term.place].any(axis=1) for term in levels.terms], axis=0)
        super().__init__(levels.with_penalties(linearisation), units, root[~of_levels])
        (on_params, on_baseline), steps = levels.conditional, levels.estimate.nuisance
        # The baseline moves as a whole, so its rows are multiples of one.
        heights = aslinearoperator(steps[np.isfinite(steps)][: self.steps, None])
        on_steps = heights @ aslinearoperator(on_baseline[None])
        place = sparse.eye(self.size + self.steps, format="csc")
        of_params, of_steps = map(aslinearoperator, (place[:, : self.size], place[:, self.size :]))
        self.own = of_params @ aslinearoperator(on_params) + of_steps @ on_steps

    @cached_property
    def params(self) -> Array:
        found = self._among(np.arange(self.size))
        return (found + found.T) / 2

    def _times(self, gradients: Array) -> Array:
        return np.asarray(super()._times(gradients) + self.own @ (self.own.T @ gradients))

    def _variances(self, gradients: Array) -> Array:
        return np.asarray(super()._variances(gradients) + np.square(self.own.T @ gradients).sum(0))

    def draw(self, rng: np.random.Generator) -> Array:
        if not self.steps:
            return normal_error(self.params, rng)
        return np.asarray(super().draw(rng) + self.own @ rng.standard_normal(self.own.shape[1]))
