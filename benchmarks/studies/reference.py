"""Agreement with values from R and from dense solutions."""

import sys
import warnings
from collections import defaultdict

from report import ROOT, table, verdict

sys.path.append(str(ROOT))


def agreement():
    from tests.reference import cases

    worst = defaultdict(list)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for case in cases.CASES:
            gap = max(
                abs(ours - theirs) / max(1, abs(theirs)) for _, ours, theirs in cases.compare(case)
            )
            worst[case["model"], case["source"].split("; R npcure")[0], case["tolerance"]].append(
                gap
            )
    yield table(
        "Reference values",
        """The cases in ``tests/reference/cases.json``, on real data. The difference is the largest
        over all coefficients, errors, likelihoods and baselines; it is relative for values above 1.
        flexsurvcure's own optimiser stops within about 0.001.""",
        ["Model", "Source", "Cases", "Difference", "Tolerance", ""],
        [
            [
                model,
                source,
                len(gaps),
                f"{max(gaps):.0e}",
                f"{limit:.0e}",
                verdict(max(gaps) <= limit),
            ]
            for (model, source, limit), gaps in worst.items()
        ],
    )
