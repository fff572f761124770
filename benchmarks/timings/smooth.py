"""What smooth terms and factors with many levels cost."""

from functools import partial

from report import table

import curemodels as cm
from timings.measuring import RATIO_HEADER, in_fresh_process, peak_gigabytes, ratio_row, seconds
from timings.samples import BOTH, X, Z, fit, size, study


def _smooth(n, is_curved):
    data = study(n)
    if is_curved:  # the effects of these are the cube roots of what the fit sees
        data = data.assign(x0=data["x0"] ** 3, z0=data["z0"] ** 3)
    terms = BOTH.replace("x0", "s(x0)").replace("z0", "s(z0)")
    ours = seconds(partial(fit, cm.CoxMixtureCure, terms, data))
    return ours, seconds(partial(fit, cm.CoxMixtureCure, BOTH, study(n))), peak_gigabytes()


def smooth_time(n=100_000):
    rows = []
    for label, is_curved in (("Straight effects", False), ("Curved effects", True)):
        ours, plain, peak = in_fresh_process(_smooth, n, is_curved)
        rows.append([*ratio_row(label, ours, "a plain fit", plain), f"{peak:.2f}"])
    yield table(
        "Smooth terms",
        f"""A Cox mixture has 5 + 5 covariates and {n:,} rows, and one covariate in each part is
        inside ``s()``. The time includes the choice of both strengths.""",
        [*RATIO_HEADER, "Peak GB"],
        rows,
    )


def _levels(n, kind, terms, levels):
    ours = seconds(partial(fit, kind, terms, study(n, levels)))
    return ours, seconds(partial(fit, cm.CoxMixtureCure, BOTH, study(n))), peak_gigabytes()


def levels_time(n=100_000):
    z, x, cox, rows = " + ".join(Z), " + ".join(X), cm.CoxMixtureCure, []
    cases = {
        "300 fixed levels in the incidence": (cox, f"{z} | {x} + C(g)", 300),
        "300 fixed levels in both parts": (cox, f"{z} + C(g) | {x} + C(g)", 300),
        "300 random levels in both parts": (cox, f"{z} + (1|g) | {x} + (1|g)", 300),
        "1,000 random levels in the incidence": (cox, f"{z} | {x} + (1|g)", 1000),
        "Promotion time with 100 strata": (cm.PromotionTimeCure, f"{x} + strata(g)", 100),
    }
    for label, (kind, terms, levels) in cases.items():
        levels = levels if size(n) == n else 3  # a trial run has too few rows for more
        ours, plain, peak = in_fresh_process(_levels, n, kind, terms, levels)
        rows.append([*ratio_row(label, ours, "a plain fit", plain), f"{peak:.2f}"])
    yield table(
        "Many levels",
        f"""Each fit has {n:,} rows, and five covariates in each of its parts beside the factor. The
        plain fit is a Cox mixture without the factor.""",
        [*RATIO_HEADER, "Peak GB"],
        rows,
    )
