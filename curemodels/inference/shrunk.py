"""One test for each term with a penalty, in place of those of its many coefficients.

With b the term's coefficients, V their covariance and λ S its penalty, F = I - λ V S says how much
of each direction the penalty leaves. A smooth term is tested in the r = tr(2F - F²) directions that
are shrunk least, since the others hold almost nothing (Wood 2013). A term that can be shrunk away
altogether has no such directions; there b' V⁻¹ b is a sum of chi-squares weighted by F.
"""

import numpy as np
import pandas as pd
from scipy import linalg, special

from curemodels.estimation.core import Array
from curemodels.inference.blocks import ShrunkTerm
from curemodels.inference.fit import Fit


def _least_shrunk(b: Array, covariance: Array, penalty: Array, edf: float) -> tuple[float, ...]:
    root = np.linalg.cholesky(covariance)
    spent, directions = np.linalg.eigh(root.T @ penalty @ root)
    z, spent = directions.T @ linalg.solve_triangular(root, b, lower=True), spent.clip(0, 1)
    rank = min(edf + spent @ (1 - spent), len(b))
    statistic = (rank - np.arange(len(b))).clip(0, 1) @ z**2
    return statistic, special.chdtrc(rank, statistic), rank


def _all_directions(b: Array, covariance: Array, penalty: Array) -> tuple[float, ...]:
    """Scaled to the chi-square that has the sum's mean and variance."""
    left = np.eye(len(b)) - covariance @ penalty
    scale = np.sum(left * left.T) / np.trace(left)
    statistic = b @ linalg.cho_solve(linalg.cho_factor(covariance), b) / scale
    df = np.trace(left) / scale
    return statistic, special.chdtrc(df, statistic), df


def shrunk_tests(fit: Fit) -> pd.DataFrame:
    """By term: ``edf``, and the ``statistic``, ``pvalue`` and ``df`` of the test of no effect."""
    rows, settings = {}, fit.settings
    covariance = fit.standardised_covariance() if settings.strengths and fit.has_errors else None
    each = zip(fit.blocks.shrunk_terms, settings.strengths, settings.term_df, strict=True)
    for (block, term, penalty), strength, edf in each:
        test: tuple[float, ...] = (np.nan,) * 3
        if covariance is not None:
            place = penalty.place
            own = fit.estimate.params[place], covariance[place, place], strength * penalty.matrix
            try:
                if not penalty.matrix.diagonal().all():
                    test = _least_shrunk(*own, edf)
                elif fit.cov_type == "nonrobust":  # only the model's own covariance gives F
                    test = _all_directions(*own)
            except np.linalg.LinAlgError:  # fewer replicates than coefficients
                pass
        rows[block.prefix + term.name] = edf, *test
    columns = ["edf", "statistic", "pvalue", "df"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), columns, float)


def smooth_terms(fit: Fit) -> list[ShrunkTerm]:
    """The ``s()`` terms, in the order of the parameters."""
    return [each for each in fit.blocks.shrunk_terms if each.term.name.startswith("s(")]


def smooth_table(fit: Fit) -> pd.DataFrame:
    """The lines of the smooth terms."""
    names = [block.prefix + term.name for block, term, _ in smooth_terms(fit)]
    return shrunk_tests(fit).loc[names, ["edf", "statistic", "pvalue"]]
