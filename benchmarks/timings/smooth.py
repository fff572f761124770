"""What smooth terms cost."""

from functools import partial

from report import table

import curemodels as cm
from timings.measuring import RATIO_HEADER, in_fresh_process, peak_gigabytes, ratio_row, seconds
from timings.samples import BOTH, fit, study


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
