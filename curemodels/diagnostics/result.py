"""What every test returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from curemodels._capabilities import refusal
from curemodels._errors import warn
from curemodels.estimation.core import Array
from curemodels.inference.fit import Fit

KEPT_PATHS = 50
# The warnings of any likelihood-ratio test.
NOT_AT_MAXIMUM = "One of the two fits is not at its maximum, so the test cannot be trusted."
IGNORES_CLUSTERS = "A likelihood-ratio test ignores clusters. Use wald_test instead."
_MOST_CELLS = 200_000_000  # a check holds about five arrays of rows by coefficients: 8 GB


def resampling_pvalue(observed: Any, simulated: Array) -> Array:
    """The share of draws at least as large as the observed value, which counts as one of them."""
    reached = simulated >= observed - 1e-10 * np.abs(observed)
    return np.asarray((1 + reached.sum(axis=0)) / (1 + len(simulated)))


class Process(NamedTuple):
    """An observed path along ``x``, and simulated ones as rows."""

    x: Array
    observed: Array
    simulated: Array
    xlabel: str
    ylabel: str


@dataclass(frozen=True)
class Finding:
    """The outcome of a test, as `curemodels.HypothesisTest` describes it."""

    statistic: float
    pvalue: float
    hypothesis: str
    method: str
    terms: pd.DataFrame | None = None
    paths: dict[str, Process] = field(default_factory=dict)
    verdict: str = "The misfit is clearest in: {}"  # of the first term, if the test rejects

    def __repr__(self) -> str:
        lines = [
            f"Null hypothesis: {self.hypothesis}",
            f"statistic = {self.statistic:.4g}, p-value = {self.pvalue:.3g} ({self.method})",
        ]
        if self.terms is not None:
            lines.append(self.terms.to_string(float_format="{:.3f}".format))
            if self.pvalue < 0.05:
                lines.append(self.verdict.format(self.terms.index[0]))
        return "\n".join(lines)


def term_table(tests: dict[str, tuple[float, int, float]]) -> pd.DataFrame:
    """Each term's chi-square test, with the worst first."""
    table = pd.DataFrame.from_dict(tests, "index", columns=["statistic", "df", "pvalue"])
    return table.rename_axis("term").sort_values("pvalue", kind="stable")


def check_columns(fit: Fit) -> None:
    """Refuse a check that would fill in a column for each of too many levels."""
    rows, columns = len(fit.rows), len(fit.names)
    if fit.rows.covariates.has_codes and rows * columns > _MOST_CELLS:
        raise refusal("dense levels", f"{columns:,} columns by {rows:,} rows")


def warn_unless_converged(fit: Fit) -> None:
    """Warn of a test of a failed fit."""
    if fit.estimate.problem:
        warn("The fit did not converge, so this test of it cannot be trusted.")
