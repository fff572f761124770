"""What an incidence coefficient means under each link."""

from curemodels.estimation.core.links import Link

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
