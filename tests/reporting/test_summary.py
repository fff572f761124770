import csv
import html
import io

import numpy as np
from numpy.testing import assert_allclose

from tests import common


def test_summary_states_the_facts(colon):
    res = common.fit("CoxMixtureCure", colon)
    text = " ".join(str(res.summary()).split())
    for fact in (
        common.FORMULA,
        "Rows used: 929",
        "Rows dropped: 0",
        "Events: 468",
        f"{res.predict().mean():.4f}",
        f"{res.llf:.3f}",
        "Converged: yes",
        "observed information",
        "means less cure",
        "means earlier events",
    ):
        assert fact in text
    assert res._repr_html_() == res.summary().as_html()
    assert f"{np.exp(res.params['incidence_node4']):.4f}" in str(res.summary(exponentiate=True))
    assert_allclose(
        res.summary_frame(0.1, exponentiate=True)[["ci_lower", "ci_upper"]],
        np.exp(res.conf_int(0.1)),
    )


def test_labels_stay_text(small):
    labels = np.array(["!", "<b>x</b>", "a,b", "50%_&", "=1+1"])
    data = small.assign(g=labels[small.index % 5], **{"=2+2": small["age"]})
    summary = common.fit("CoxMixtureCure", data, "`=2+2` | g").summary()
    assert all(html.escape(f"g[T.{label}]") in summary.as_html() for label in labels[1:])
    assert "<b>x" not in summary.as_html()
    assert r"T.50\%\_\&" in summary.as_latex()
    assert r"\textless{}b\textgreater{}x" in summary.as_latex()
    rows = list(csv.reader(io.StringIO(summary.as_csv())))
    assert {f"g[T.{label}]" for label in labels[1:]} <= {row[0] for row in rows if len(row) == 7}
    assert not any(cell.startswith("=") for row in rows for cell in row)
