"""Regenerate the manual's Validation page: python benchmarks/validation.py [SECTION ...]

It uses every core, and all of it takes about three hours on two.
"""

import sys

from report import run
from studies import (
    additive,
    averaging,
    checks,
    competing,
    coverage,
    cox,
    curves,
    decisions,
    delay,
    episodes,
    index,
    kernel,
    parametric,
    penalties,
    promotion,
    random_effects,
    reconstruction,
    recorded,
    reference,
    registry,
    scores,
    smooth,
    trials,
    visits,
)

SECTIONS = {
    "reference": reference.agreement,
    "coverage": coverage.intervals,
    "kernel_intervals": kernel.intervals,
    "kernel_peaks": kernel.peaks,
    "ties": recorded.ties,
    "sampling_weights": recorded.sampling_weights,
    "visits": visits.intervals,
    "episode_intervals": episodes.intervals,
    "promotion": promotion.paper_table,
    "promotion_bounded": promotion.bounded_table,
    "cox": cox.paper_table,
    "additive": additive.paper_tables,
    "additive_without_cure": additive.without_cure,
    "kernel": kernel.paper_tables,
    "index": index.paper_tables,
    "index_likelihood": index.likelihood_tables,
    "parametric": parametric.convergence,
    "starts": curves.starts,
    "curve_coverage": curves.coverage,
    "time_scale": curves.time_scale,
    "draws": curves.draws,
    "forecasts": decisions.forecasts,
    "interaction": decisions.interaction,
    "competing": competing.intervals,
    "random_effects": random_effects.intervals,
    "smooth": smooth.intervals,
    "averaging": averaging.intervals,
    "registry": registry.intervals,
    "reconstruction": reconstruction.shipped_arms,
    "trials": trials.power,
    "firth": penalties.firth,
    "imputation": penalties.imputation,
    "latency_test": checks.latency_test,
    "index_test": checks.index_test,
    "covariate_test": checks.covariate_test,
    "follow_up": checks.follow_up,
    "scores": scores.late_entry,
    "delay": delay.delay,
    "rare_events": checks.rare_events,
    "ph_test": recorded.ph_test,
    "fit_test": checks.fit_test,
    "fit_test_intervals": checks.fit_test_intervals,
}

if __name__ == "__main__":
    run(SECTIONS, sys.argv[1:])
