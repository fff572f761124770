"""What a summary says of priors and fixed values."""

from curemodels.estimation.core.estimator import Prior
from curemodels.inference.fit import Fit
from curemodels.inference.priors import value_under
from curemodels.reporting.tables import Section, number


def _text(prior: Prior) -> str:
    values = ", ".join(f"{value:.6g}" for value in prior.values)
    return f"fixed at {values}" if prior.family == "fixed" else f"{prior.family.title()}({values})"


def priors_text(fit: Fit) -> str:
    """All priors in a line, which is empty if there are none."""
    return "; ".join(f"{prior.name} {_text(prior)}" for prior in fit.settings.priors)


def prior_sections(fit: Fit) -> list[Section]:
    """The table of each prior, and how far the priors moved its estimate."""
    rows = []
    for prior in fit.settings.priors:
        value, plain = value_under(prior, fit.estimate, fit.estimator, fit.blocks), prior.without
        value = prior.values[0] if prior.family == "fixed" else value
        others = ["", ""] if plain is None else [number(plain), number(value - plain)]
        rows.append([prior.name, _text(prior), number(value), *others])
    if not rows:
        return []
    caption = "Each estimate, beside that of the same model without any prior or fixed value."
    if fit.settings.priors[0].without is None:
        caption = "Without any prior or fixed value, the fit does not converge."
    if "prior" in fit.traits:
        caption += " Estimates are posterior modes, and all errors, limits and P count the priors."
    return [Section("Priors", caption, ["", "prior", "estimate", "without", "moved by"], rows)]
