"""What the coefficients mean, in the words that all models use."""

from curemodels.estimation.core.links import Link

EARLIER_EVENTS = "A positive coefficient means earlier events."
NO_LINK = "kind='standard' has no incidence part, and so no link. Leave it out."
_INCIDENCE = {
    "logit": ("Log odds of being uncured", "odds ratios of being uncured"),
    "probit": ("Probit of the chance of being uncured", None),
    "cloglog": ("log(-log(cure))", "ratios of -log(cure)"),
    "exp": ("log(-log(cure))", "ratios of -log(cure)"),
    "softplus": ("-log(cure) is the softplus of this predictor", None),
}


def incidence_meaning(link: Link) -> tuple[str, str | None]:
    """A sentence for the summary, and what exponentiating gives."""
    scale, ratio = _INCIDENCE.get(link.name, ("On the scale of your link", None))
    return f"{scale}. A positive coefficient means less cure.", ratio
