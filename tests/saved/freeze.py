"""Freeze saved fits of a new file format: python -m tests.saved.freeze

A format's files are never written again; every later release must open them as they are.
"""

import json
from pathlib import Path

from curemodels.storage.archive import FORMAT_VERSION
from tests import common


def fits():
    for name in common.MODELS:
        yield name, common.fitted(name)
    yield "two-bandwidths", common.build("KernelMixtureCure", terms="age").fit(cov_type="robust")
    terms = (
        "center(age) + C(sex, Sum) | bs(age, df=3) + cr(np.log1p(nodes), df=2, "
        "constraints='center') + rx"
    )
    model = common.build("CoxMixtureCure", terms=terms)
    yield "splines-bootstrap", model.fit().bootstrap(10, "double")
    yield "splines-cluster", model.fit(cov_type="cluster", cov_kwds={"groups": "age"})
    bare = model.fit()
    bare.remove_data()
    yield "splines-bare", bare


def numbers(res):
    try:
        table = res.get_prediction(
            common.small_colon()[:3], "survival", common.TIMES
        ).summary_frame()
    except NotImplementedError:  # a sandwich without its rows has errors for cure alone
        table = res.get_prediction(common.small_colon()[:3]).summary_frame()
    return [*res.params, *res.bse, *res.conf_int().to_numpy().ravel(), *table.to_numpy().ravel()]


if __name__ == "__main__":
    folder = Path(__file__).with_name(f"format{FORMAT_VERSION}")
    folder.mkdir()
    expected = {}
    for label, results in fits():
        results.save(folder / f"{label}.curemodel")
        expected[label] = numbers(results)
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
