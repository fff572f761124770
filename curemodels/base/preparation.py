"""The part of a model that checks its rows, and makes a `Study` of them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

from curemodels._errors import CureDataError, Doubt, doubted
from curemodels.base.interface import ModelInterface
from curemodels.estimation.core import Array, Sample, quiet
from curemodels.estimation.core.design import Scaling
from curemodels.estimation.stepwise.visits.turnbull import missing_plateau
from curemodels.formula import checks, standard
from curemodels.formula.changing import checks as changing
from curemodels.formula.dataset import CleanData
from curemodels.formula.episodes import episodes_in_disguise
from curemodels.formula.hindsight import outcome_as_term
from curemodels.formula.recipe import Recipe
from curemodels.formula.response import Surv, enters_late, typical_time
from curemodels.formula.study import Counts, Study, TimeScale
from curemodels.formula.terms.design import Design
from curemodels.formula.threshold import read_threshold, with_threshold


class DataPreparation(ModelInterface):
    """All that happens before a fit."""

    _negative_times: ClassVar[bool] = False
    _has_cure = True
    _has_slopes: ClassVar[bool] = True  # whether the latency columns get coefficients
    _centres_offset = True
    _without_plateau = "the cure fraction is poorly determined"
    _latency_intercept = False  # a free baseline takes its place

    # What a subclass may change

    def _latency_design(self, dataset: CleanData) -> Design:
        design = dataset.recipe.latency
        return design if self._latency_intercept else design.without_intercept()

    def _scale_latency(self, z: Array, design: Design, weights: Array) -> Scaling:
        """Check the latency design, and standardise it in place."""
        return standard.standardise(z, design, weights, "latency")

    def _data_doubts(self, dataset: CleanData, sample: Sample) -> list[Doubt]:
        """Reasons of the model's own to distrust any fit to these data."""
        return []

    def _unseen_until(self, sample: Sample) -> float:
        """The time before which the model's curve is free, and no row holds it."""
        return 0.0

    # What all models share

    @quiet
    def _prepare(self, dataset: CleanData) -> Study:
        if shrunk := dataset.recipe.shrunk_terms:
            self._traits.require("shrunk terms", shrunk[0])
        dataset = dataset.weighted_as(self._options["weight_type"])
        if dataset.sampled and any(factor.groups for factor in dataset.recipe.factors().values()):
            self._traits.plus(["sampling"]).require("random effects")
        self._check_response(dataset.response)
        facts = {"Weights": "sampling, scaled to mean 1"} if dataset.sampled else {}
        if not dataset.sampled and (dataset.weights % 1).any():
            facts["Weights"] = "counted as subjects; a survey needs weight_type='sampling'"
        if competing := dataset.competing:
            facts["Other outcomes"] = f"{competing} are censored, so chances are net"
            facts["Crude chances"] = "see competing() and cumulative_incidence()"
        threshold = self._options.get("threshold")
        if threshold is not None:
            threshold = self._options["threshold"] = read_threshold(threshold, dataset.response)
            dataset, facts["Cure threshold"] = with_threshold(dataset, threshold)
        traits = self._traits.plus({"inexact times": (dataset.response.status == 2).any()})
        dataset = changing.checked(dataset, traits)
        response = dataset.response
        recipe: Recipe = replace(dataset.recipe, latency=self._latency_design(dataset))
        all_rows = len(dataset) + len(dataset.earlier or ())
        recipe = recipe.with_codes(all_rows, "likelihood" in self._traits)
        dataset = replace(dataset, recipe=recipe)
        if recipe.strata:
            self._traits.require("strata", recipe.strata.name.removeprefix("strata(")[:-1])
        if recipe.has_offset:
            self._traits.require("offset")
        covariates, scalings, singular = standard.learn(
            dataset, self._scale_latency, self._centres_offset, self._has_slopes
        )
        if singular and self._traits.refusal("elastic net"):
            raise CureDataError(singular)
        if singular:
            singular += " To keep all the terms, use fit_regularized(alpha='cv')."
        sample = dataset.sorted(covariates)
        doubts = outcome_as_term(dataset) + dataset.weight_doubts(self._options["weight_type"])
        if self._has_cure and dataset.earlier is None:
            doubts += episodes_in_disguise(response, dataset.table, dataset.positions)
        elif self._has_cure:
            doubts += checks.assumed_pasts(dataset)
        if groups := checks.one_sided_groups(dataset):
            doubts += doubted(
                "separation",
                f"Separation: {'; '.join(groups[:5])}. The data cannot show how many in such a "
                "group are cured; merge it with another, or drop the term.",
            )
        defined = threshold is not None and sample.time[-1] >= threshold
        population = recipe.population
        if self._has_cure and not defined and (reason := missing_plateau(sample, population)):
            checkable = not sample.has_intervals or (
                sample.entry is None and sample.background is None
            )
            doubts += doubted(
                "plateau",
                f"Follow-up ends with no plateau ({reason}), so {self._without_plateau}."
                + (" See check_follow_up()." if checkable else ""),
            )
        time = TimeScale(
            name=response.names[-2],
            in_days=response.in_days,
            typical=typical_time(response, dataset.weights),
            last=float(sample.time[-1]),
            may_be_negative=self._negative_times,
            threshold=threshold,
            unseen_until=self._unseen_until(sample),
        )
        doubts += self._data_doubts(dataset, sample)
        said = dataset.notes, doubts, facts, singular
        counts = Counts.of(dataset, sample)
        return Study(dataset.formula, recipe, scalings, time, counts, *said, dataset, sample)

    def _add_facts(self, facts: Mapping[str, str]) -> None:
        """Add lines about the data to the summary, unless a loaded study has them."""
        kept = {name: self._study.facts.get(name, text) for name, text in facts.items()}
        self._study = replace(self._study, facts={**self._study.facts, **kept})

    def _check_response(self, response: Surv) -> None:
        traits = self._traits.plus({"inexact times": (response.status == 2).any()})
        if response.type != "right":
            self._traits.require("intervals" if response.type == "interval" else "three statuses")
        if enters_late(response):
            traits.require("entry")
        if not self._negative_times:
            checks.check_times(response)
        checks.check_events(response, self._has_cure)
