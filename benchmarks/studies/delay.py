"""How often a drug that only delays events is said to cure, and how often a sound trial warns."""

import numpy as np
from report import table

import curemodels as cm
from studies import percent, repeat

TRIALS, PER_ARM = 500, 200
LATENCIES = {
    "Weibull, shape 1": lambda rng, n: rng.weibull(1, n) / np.log(2),
    "lognormal, σ = 1": lambda rng, n: rng.lognormal(0, 1, n),
}
SHORT, MIDDLING, LONG = (3, 5), (6, 9), (12, 18)


def _trial(rng, latency, arms, follow_up, gain, kind=cm.CoxMixtureCure):
    """Whether the last arm's cure differs from the first's at 5%, and whether the fit warns."""
    arm = np.arange(PER_ARM * arms) % arms
    dose = arm / (arms - 1)
    onset = LATENCIES[latency](rng, len(arm)) / 0.6**dose
    onset[rng.random(len(arm)) < 0.3 + gain * dose] = np.inf
    end = rng.uniform(*follow_up, len(arm))
    data = {"time": np.minimum(onset, end), "status": onset <= end, "arm": arm}
    res = kind.from_formula("Surv(time, status) ~ C(arm)", data).fit()
    claims = res.converged and np.ravel(res.get_margeff("arm").pvalues)[-1] < 0.05
    return claims, bool(res._fit.notes)


def _cell(*design):
    return np.array(repeat(_trial, TRIALS, *design)).T


def _claims(*design):
    claims, warns = _cell(*design)
    return [percent(claims), percent(warns), percent(claims & ~warns)]


def delay():
    designs = [(latency, arms) for latency in LATENCIES for arms in (2, 3)]
    rows = [
        ["Cox", *design, "{} to {}".format(*span), *_claims(*design, span, 0)]
        for design in designs
        for span in (SHORT, MIDDLING, LONG)
    ]
    rows += [
        ["Weibull", latency, 2, "3 to 5", *_claims(latency, 2, SHORT, 0, cm.ParametricCure)]
        for latency in LATENCIES
    ]
    yield table(
        "A drug that only delays",
        f"""Each row has {TRIALS} trials with {PER_ARM} subjects in each arm, of whom 30% are cured.
        The uncured controls have a median time of 1. The drug divides the times by 0.6, which for
        the Weibull is a hazard ratio of 0.6, and a third arm gets half that effect on the log
        scale. Follow-up is uniform over the range given. The mixture has the arm in both parts,
        and it claims cure if ``get_margeff`` tells the full dose from the control at 5%. Every
        warning of the fit counts.""",
        ["Mixture", "Uncured", "Arms", "Follow-up", "Claims cure", "Warns", "Claims in silence"],
        rows,
    )
    yield table(
        "A drug that delays and cures",
        """The Cox mixture is fitted to the same trials with follow-up from 12 to 18, but the full
        dose also raises the share cured from 30% to 42%. About a third of the trials miss that
        gain, so many findings are narrow ones, which a small bias could explain.""",
        ["Uncured", "Arms", "Claims cure", "Warns"],
        [[*design, *map(percent, _cell(*design, LONG, 0.12))] for design in designs],
    )
