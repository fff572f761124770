"""Does cure depend on a covariate? A test that assumes no model."""

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, check_count
from curemodels._types import ColumnLike, Data, Namespace, Seed
from curemodels.diagnostics.result import resampling_pvalue
from curemodels.estimation.core import Array
from curemodels.estimation.core.kaplan_meier import kaplan_meier
from curemodels.estimation.core.numerics import weighted_quantiles
from curemodels.formula import checks
from curemodels.formula.groups import formula_groups, read_right_censored


def covariate_test(
    formula: str,
    data: Data,
    nrep: int = 1000,
    rng: Seed = 0,
    *,
    subset: ColumnLike | None = None,
    weights: ColumnLike | None = None,
    eval_env: Namespace = 0,
) -> pd.DataFrame:
    """Test whether the chance of cure depends on each covariate, taken alone.

    Rows that are censored after the last event stand for the cured. A Cramér-von Mises statistic
    compares their covariate's distribution with everyone's (López-Cheda et al.), and permuting
    the covariate gives the p-value. Censoring must not depend on the covariate.

    Parameters
    ----------
    formula : str
        ``"Surv(time, event) ~ covariates"``. A factor's levels count as unordered.
    data : DataFrame or dict
        The table.
    nrep : int
        The number of permutations.
    rng : int or numpy.random.Generator
        The seed.
    subset, weights, eval_env
        As in ``from_formula``. Weights must be whole numbers.

    Returns
    -------
    DataFrame
        The ``statistic`` and ``pvalue`` of each covariate.

    Examples
    --------
    >>> import curemodels as cm
    >>> table = cm.covariate_test("Surv(time, status) ~ age + node4", cm.datasets.load_colon())
    >>> list(table.index), list(table.columns)
    (['age', 'node4'], ['statistic', 'pvalue'])
    """
    check_count("nrep", nrep, 2)
    dataset = read_right_censored(
        "covariate_test", formula, data, subset=subset, weights=weights, eval_env=eval_env
    )
    checks.check_events(dataset.response)
    sample, columns = dataset.sorted(), formula_groups(dataset)
    if not columns:
        raise CureDataError("The formula has no covariate to test.")
    if sample.tail == len(sample):
        raise CureDataError(
            f"No row has {dataset.response.names[-2]!r} beyond the last event, so none stands for "
            "the cured. The test needs longer follow-up."
        )
    if (sample.weights % 1).any() or sample.weights.sum() >= 1e9:
        raise CureDataError(
            "covariate_test permutes subjects, so weights must be whole numbers that sum "
            "to under 1e9."
        )
    followed = float(kaplan_meier(sample, of_censoring=True)(sample.event_times[-1]))
    generator, rows = np.random.default_rng(rng), {}
    for name, column in columns.items():
        if ordered := column.dtype != "category":
            levels = np.arange(1, 2001) / 2000
            cuts = np.unique(weighted_quantiles(column.to_numpy(), dataset.weights, levels))
            codes = np.searchsorted(cuts, column)[sample.order]
        else:
            codes = column.cat.codes.to_numpy()[sample.order]
        everyone = np.bincount(codes, sample.weights).astype(np.int64)
        cured = np.bincount(codes[sample.tail :], sample.weights[sample.tail :], len(everyone))
        permuted = generator.multivariate_hypergeometric(everyone, int(cured.sum()), size=nrep)
        observed = _cramer_von_mises(cured, everyone, ordered) / followed**2
        simulated = _cramer_von_mises(permuted, everyone, ordered) / followed**2
        rows[name] = float(observed), float(resampling_pvalue(observed, simulated))
    table = pd.DataFrame.from_dict(rows, "index", columns=["statistic", "pvalue"])
    return table.rename_axis("covariate")


def _cramer_von_mises(cured: Array, everyone: Array, ordered: bool) -> Array:
    """The sum over subjects of U(x) squared, from the counts at each value of x."""
    size = everyone.sum()
    excess = (cured - everyone * cured.sum(axis=-1, keepdims=True) / size) / size
    return np.asarray(np.square(np.cumsum(excess, axis=-1) if ordered else excess) @ everyone)
