"""Whether an effect changes at all, and whether its curves are still curves."""

import numpy as np
from scipy import special

from curemodels._errors import CureDataError, Doubt, doubted, listing
from curemodels.diagnostics.result import Finding, term_table, warn_unless_converged
from curemodels.estimation.core import Array
from curemodels.formula.changing.terms import changing_terms
from curemodels.inference.fit import Fit
from curemodels.inference.intervals import whitened


def _changes(fit: Fit) -> dict[str, Array]:
    """By term, the contrasts of the parameters that are zero if its effect is constant."""
    latency, found = np.eye(len(fit.names))[fit.blocks["latency"].place], {}
    for term, places in changing_terms(fit.study.recipe.latency):
        contrasts = np.diff(latency[places], axis=0) if term.cuts else latency[places]
        found[term.name] = np.vstack(list(contrasts))
    return found


def _assumed(fit: Fit, contrasts: Array) -> list[str]:
    """The parameters in these contrasts that have a prior or a fixed value."""
    involved = {name for name, column in zip(fit.names, contrasts.T, strict=True) if column.any()}
    return [prior.name for prior in fit.settings.priors if prior.name in involved]


def _wald(fit: Fit, contrasts: Array) -> tuple[float, int, float]:
    variance, df = contrasts @ fit.cov_params @ contrasts.T, len(contrasts)
    if not (fit.has_errors and (variance.diagonal() > 0).all()):
        return np.nan, df, np.nan
    white = whitened(contrasts @ fit.params.to_numpy(), variance, 1e-10)
    if len(white) < df:  # as with too few clusters or replicates
        return np.nan, df, np.nan
    statistic = float(white @ white)
    return statistic, df, float(special.chdtrc(df, statistic))


def tvc_test(fit: Fit) -> Finding:
    """Wald's test that the effects written with tvc() are constant."""
    fit.require("tvc_test")
    fit.require("errors", "tvc_test")
    warn_unless_converged(fit)
    changes = _changes(fit)
    if assumed := _assumed(fit, np.vstack(list(changes.values()))):
        raise CureDataError(
            f"The test would rest on what prior= says of {listing(assumed)}, and not on the data "
            "alone. Test a fit without that entry."
        )
    table = term_table({name: _wald(fit, contrasts) for name, contrasts in changes.items()})
    statistic, df, pvalue = _wald(fit, np.vstack(list(changes.values())))
    method = f"Wald test, chi-squared({df})"
    hypothesis, verdict = "each tvc() effect is constant over time", "The change is clearest in: {}"
    return Finding(statistic, pvalue, hypothesis, method, table, verdict=verdict)


def changing_facts(fit: Fit) -> list[tuple[str, str]]:
    """A line of the summary for each changing effect."""
    facts = []
    for term, _ in changing_terms(fit.study.recipe.latency):
        times = (term.spline.knots or ()) if term.spline else term.cuts
        text = f"{'knots' if term.spline else 'cuts'} {', '.join(f'{t:.4g}' for t in times)}"
        if fit.has_errors and not _assumed(fit, _changes(fit)[term.name]):
            statistic, df, pvalue = _wald(fit, _changes(fit)[term.name])
            text += f"; test of no change: chi2({df}) = {statistic:.2f}, p = {pvalue:.3g}"
        facts.append((term.name, text))
    return facts


def rising_survival(fit: Fit, falls: Array) -> list[Doubt]:
    """A warning if changing effects make some subjects' splines fall."""
    if fit.estimate.problem or not falls.any():
        return []
    return doubted(
        "falling spline",
        f"Under tvc(), the spline of {falls.sum():,} of {len(falls):,} subjects falls at some "
        "times, where survival would rise and the hazard be negative. Predictions hold the curve "
        "level there. Use a smaller df in tvc() or in the Spline.",
    )
