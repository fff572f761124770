"""Read the priors that a user gives, and turn them into an estimator's penalties."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import is_number, listing
from curemodels.estimation.core import Estimate, quiet
from curemodels.estimation.core.estimator import Prior
from curemodels.estimation.core.information import Held
from curemodels.estimation.penalties.priors import (
    BetaOnCure,
    CureScale,
    Fixed,
    Normal,
    PriorPenalty,
)
from curemodels.estimation.stepwise.promotion import PromotionTime
from curemodels.formula.study import Study
from curemodels.inference.blocks import Blocks

_INTERCEPT = "incidence_Intercept"


def _cure_scale(estimator: Any) -> CureScale:
    is_promotion = getattr(estimator, "kind", "") == "promotion"
    return CureScale(estimator.link, is_promotion or isinstance(estimator, PromotionTime))


def _check_cure(given: Mapping[str, Any], blocks: Blocks, study: Study) -> None:
    if "incidence" not in blocks:
        raise ValueError(
            "With kind='standard' nobody is cured, so 'cure' takes no prior. Leave one of them out."
        )
    if "zero" in blocks:
        raise ValueError(
            "With zero=, the chance of cure rests on two parts, so 'cure' takes no prior. Give it "
            f"to {_INTERCEPT!r}, which is of those without the event at time 0."
        )
    if blocks["incidence"].names != [_INTERCEPT] or "x_offset" in study.recipe.others:
        raise ValueError(
            "A prior on 'cure' needs one chance of cure for everyone, and here the incidence has "
            "terms, strata or an offset. End the formula in | 1, or give the prior to one of "
            f"{listing(blocks['incidence'].names)}."
        )
    if _INTERCEPT in given:
        raise ValueError(f"'cure' and {_INTERCEPT!r} are one parameter. Give only one a prior.")


def _check_name(name: Any, blocks: Blocks) -> None:
    shrunk = blocks.shrunk_names
    if name in shrunk:
        raise ValueError(
            f"{name!r} belongs to a smooth term or a random effect, which has a prior of its own. "
            "Leave it out of prior."
        )
    if name not in blocks.names:
        known = [each for each in blocks.names if each not in shrunk]
        if "incidence" in blocks and blocks["incidence"].names == [_INTERCEPT]:
            known.append("cure")
        raise ValueError(f"prior names {name!r}, which is no parameter. Use {listing(known, 30)}.")


def _scalars(*values: Any) -> list[float]:
    """The values as numbers, with NaN for one that is an array."""
    return [float(value) if np.ndim(value) == 0 else math.nan for value in values]


def _read(name: str, given: Any) -> Prior:
    if is_number(given):
        if name == "cure" and not 0 < float(given) < 1:
            raise ValueError(
                f"A fixed 'cure' must lie strictly between 0 and 1, such as 0.4, not {given}. For "
                "a model without cure, use kind='standard'."
            )
        if not math.isfinite(given):
            raise ValueError(f"The fixed value of {name!r} must be finite, not {given}.")
        return Prior(name, "fixed", (float(given),))
    family = getattr(getattr(given, "dist", None), "name", None)
    wanted, usage = ("beta", "beta(20, 30)") if name == "cure" else ("norm", "norm(0, 0.5)")
    remedy = f"Use a distribution such as scipy.stats.{usage}, or a number to fix the value."
    if family != wanted:
        what = f"the family {family!r}" if family else f"a {type(given).__name__}"
        raise ValueError(f"The prior of {name!r} cannot be {what}. {remedy}")
    stated = dict(zip(("a", "b") * (family == "beta") + ("loc", "scale"), given.args, strict=False))
    stated = {"loc": 0, "scale": 1} | stated | given.kwds
    loc, scale = _scalars(stated["loc"], stated["scale"])
    if family == "norm":
        if not (math.isfinite(loc) and 0 < scale < math.inf):
            raise ValueError(
                f"The prior of {name!r} needs one finite mean and one positive standard "
                f"deviation. {remedy}"
            )
        return Prior(name, "normal", (loc, scale))
    shapes = tuple(_scalars(stated["a"], stated["b"]))
    if (loc, scale) != (0, 1) or not all(0 < shape < math.inf for shape in shapes):
        raise ValueError(
            f"The prior of 'cure' needs two positive shapes, and no loc or scale. {remedy}"
        )
    return Prior(name, "beta", shapes)


def read_priors(given: Any, blocks: Blocks, study: Study) -> tuple[Prior, ...]:
    """The argument ``prior``, checked, and in the order of the parameters."""
    if not isinstance(given, Mapping | pd.Series):
        raise TypeError(
            "prior must be a dict by the names of parameters, such as {'latency_age': "
            f"scipy.stats.norm(0, 0.5)}} or {{'cure': 0.4}}, not a {type(given).__name__}."
        )
    given = dict(given.items())
    for name in given:
        if name == "cure":
            _check_cure(given, blocks, study)
        else:
            _check_name(name, blocks)
    return tuple(_read(name, given[name]) for name in ("cure", *blocks.names) if name in given)


def parameter_of(prior: Prior) -> str:
    """The name of the parameter that a prior acts on."""
    return _INTERCEPT if prior.name == "cure" else prior.name


@quiet
def fixed_values(priors: Sequence[Prior], estimator: Any) -> dict[str, float]:
    """The parameters that are fixed, with their values."""
    found = {prior.name: prior.values[0] for prior in priors if prior.family == "fixed"}
    if "cure" in found:
        cure = found.pop("cure")
        if (intercept := _cure_scale(estimator).intercept(cure)) is None:
            raise ValueError(f"This link never gives a 'cure' of {cure:g}. Use the default link.")
        found[_INTERCEPT] = intercept
    return found


def with_priors(estimator: Any, priors: Sequence[Prior], blocks: Blocks) -> Any:
    """The estimator, under these priors."""
    rows = dict(zip(blocks.names, blocks.to_user, strict=True))
    terms: list[PriorPenalty] = []
    for prior in priors:
        if prior.family == "normal":
            terms.append(Normal(rows[prior.name], *prior.values))
        elif prior.family == "beta":
            cured, uncured = prior.values
            terms.append(BetaOnCure(rows[_INTERCEPT], cured, uncured, _cure_scale(estimator)))
    if fixed := fixed_values(priors, estimator):
        held = Held(np.array([rows[name] for name in fixed]), np.array([*fixed.values()]))
        terms.append(Fixed(held))
    return replace(estimator, penalties=(*estimator.penalties, *terms))


def without_priors(estimator: Any) -> Any:
    """The estimator, with only the penalties of its terms."""
    if not (penalties := getattr(estimator, "penalties", ())):
        return estimator
    kept = tuple(term for term in penalties if not isinstance(term, PriorPenalty))
    return replace(estimator, penalties=kept)


@quiet
def value_under(prior: Prior, estimate: Estimate, estimator: Any, blocks: Blocks) -> float:
    """An estimate of what a prior is about."""
    value = float(blocks.to_user[blocks.names.index(parameter_of(prior))] @ estimate.params)
    return _cure_scale(estimator).cure(value) if prior.name == "cure" else value


def compared_with(
    plain: Estimate, priors: Sequence[Prior], estimator: Any, blocks: Blocks
) -> tuple[Prior, ...]:
    """The priors, each with its estimate from a fit without any, if that converged."""
    if plain.problem:
        return tuple(priors)
    return tuple(replace(p, without=value_under(p, plain, estimator, blocks)) for p in priors)


def prior_traits(priors: Sequence[Prior], blocks: Blocks) -> dict[str, object]:
    """What the table of capabilities and the doubts need to know of the priors."""
    fixed = {parameter_of(prior) for prior in priors if prior.family == "fixed"}
    of_cure = {n for part in ("incidence", "zero") if part in blocks for n in blocks[part].names}
    return {
        "prior": len(fixed) < len(priors),
        "fixed values": fixed,
        "fixed cure": fixed and "incidence" in blocks and fixed >= of_cure,
    }
