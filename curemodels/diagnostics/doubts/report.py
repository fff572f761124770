"""Gather the doubts about a fit, add their remedies, and warn of them."""

import numpy as np

from curemodels._errors import CureConvergenceWarning, Doubt, warn, warn_of
from curemodels.diagnostics.doubts.delay import delay_as_cure
from curemodels.estimation.core.newton import DIVERGED, SINGULAR
from curemodels.formula.frames.labels import typed
from curemodels.formula.terms.design import Design
from curemodels.inference.fit import Fit

SEPARATION = Doubt(
    "separation",
    "The usual cause is separation (a group with no events, or none cured) or too few events for "
    "the terms; simplify the model.",
)
_TO_FIRTH = " For finite estimates, use fit(penalty='firth')."
_MANY_LEVELS = 10  # enough to estimate a variance between them
_ABOUT_CURE = ("plateau", "no cure", "late events", "imitated plateau")


def report(fit: Fit, doubts: list[Doubt], hint: Doubt) -> list[Doubt]:
    """Warn of all that is wrong with a fit, and return what concerns the estimate itself.

    ``hint`` is the model's usual cause of estimates that diverge.
    """
    doubts = [*fit.study.doubts, *doubts]
    if "fixed cure" in fit.traits:  # the data are not asked how many are cured
        doubts = [doubt for doubt in doubts if doubt.code not in _ABOUT_CURE]
    if fit.estimate.problem:
        doubts.insert(0, _failure(fit, hint))
        text = " ".join(doubt.text for doubt in (*doubts, *fit.error_notes))
        warn(Doubt(doubts[0].code, text), CureConvergenceWarning)
        return doubts
    if fit.settings.penalty:  # any penalty is the remedy for separation
        doubts = [doubt for doubt in doubts if doubt.code != "separation"]
    elif not (fit.traits.refusal("firth") or fit.settings.priors):
        doubts = [Doubt(c, text + _TO_FIRTH if c == "separation" else text) for c, text in doubts]
    doubts += [] if "fixed cure" in fit.traits else delay_as_cure(fit)
    if fit.errors and not np.isfinite(fit.standardised_covariance()).all():
        text = "The information is singular, so there are no standard errors."
        doubts.append(Doubt("singular", text))
    warn_of((*doubts, *fit.error_notes))
    return doubts


def _failure(fit: Fit, hint: Doubt) -> Doubt:
    search = fit.estimate.search
    text = f"The fit did not converge: {search.problem}. It has no errors or intervals."
    if search.direction is not None and len(search.direction):
        names = fit.diverging_parameters(search.direction)
        text += f" It concerns {', '.join(names[:8])}. {hint.text}"
        on_shape = fit.blocks.get("shape terms")
        if "firth" in fit.traits and on_shape and set(on_shape.names) & set(names):
            text += " Firth's penalty does not hold a shape, so take the term out of shape=."
        if hint.code == "separation" and fit.settings.priors:
            text += " For finite estimates, give these a normal prior."
        elif hint.code == "separation" and not (
            fit.traits.refusal("firth") or fit.settings.penalty
        ):
            text += _TO_FIRTH
            if search.problem in (DIVERGED, SINGULAR) and not fit.traits.refusal("profile"):
                text += " For limits as it is, use conf_int(method='profile')."
        text += _to_random(fit, names)
    return Doubt("not converged", text)


def _to_random(fit: Fit, names: list[str]) -> str:
    """The offer of a random effect, if the levels of a large factor are among these parameters."""
    if fit.traits.refusal("shrunk terms") or fit.traits.refusal("random effects"):
        return ""
    for block in (fit.blocks[part] for part in ("incidence", "latency") if part in fit.blocks):
        terms = {term for term, name in zip(block.terms, block.names, strict=True) if name in names}
        factors = block.design.factors if isinstance(block.design, Design) else {}
        for term, factor in factors.items():
            columns = factor.expression.columns
            is_plain = factor.expression.is_column or term.startswith(f"C({typed(columns[0])}")
            if term in terms and is_plain and len(factor.levels or []) >= _MANY_LEVELS:
                plain = ", and use fit() without a penalty" if "firth" in fit.traits else ""
                return (
                    f" To shrink levels with few events or none towards the rest, write "
                    f"(1|{typed(columns[0])}) in place of {term}{plain}."
                )
    return ""
