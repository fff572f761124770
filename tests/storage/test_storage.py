import copy
import json
import math
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import curemodels as cm
from tests import common
from tests.saved import freeze, frozen

SAVED = Path(freeze.__file__).parent


def assert_same(first, second, rows):
    assert str(first.summary()) == str(second.summary())
    assert_frame_equal(
        *(r.get_prediction(rows, "survival", common.TIMES).summary_frame() for r in (first, second))
    )


@pytest.mark.parametrize("bootstrapped", [False, True])
def test_save_pickle_and_copy(name, small, tmp_path, bootstrapped):
    res = common.fitted(name).bootstrap(5) if bootstrapped else common.fitted(name)
    res.save(tmp_path / "fit")
    residuals, replicates = res.residuals(), res.bootstrap(3).replicates
    for twin in (cm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res)), copy.deepcopy(res)):
        assert_same(twin, res, small[:5])
        assert_series_equal(twin.residuals(), residuals)
        assert_allclose(twin.bootstrap(3).replicates, replicates)
    assert_allclose(pickle.loads(pickle.dumps(res.model)).fit(cov_type=None).params, res.params)
    assert [p.name for p in tmp_path.iterdir()] == ["fit"]
    assert all(n.endswith((".json", ".npy")) for n in zipfile.ZipFile(tmp_path / "fit").namelist())


@pytest.mark.slow
def test_a_new_process_gives_the_same(tmp_path):
    expected = {}
    for name, res in freeze.fits():
        res.save(tmp_path / name)
        expected[name] = [str(res.summary()), freeze.numbers(res)]
    code = (
        "import json, pathlib, sys, curemodels as cm; from tests.saved.freeze import numbers;"
        "fits = {p.name: cm.load(p) for p in pathlib.Path(sys.argv[1]).iterdir()};"
        "print(json.dumps({n: [str(r.summary()), numbers(r)] for n, r in fits.items()}))"
    )
    done = subprocess.run(
        [sys.executable, "-c", code, tmp_path],
        capture_output=True,
        text=True,
        cwd=SAVED.parent.parent,
    )
    assert done.returncode == 0, done.stderr
    for name, (summary, numbers) in json.loads(done.stdout).items():
        assert summary == expected[name][0]
        assert_allclose(numbers, expected[name][1], rtol=1e-8)


@pytest.mark.parametrize(
    "path", sorted(SAVED.glob("format*/*.curemodel")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_frozen_files_still_open(path):
    res, expected = (
        cm.load(path),
        json.loads((path.parent / "expected.json").read_text())[path.stem],
    )
    assert_allclose(freeze.numbers(res), expected, rtol=1e-6, atol=1e-10)
    assert type(res.model).__name__ in str(res.summary())
    if "bare" not in path.stem:
        assert len(res.residuals()) == len(res.predict())


def test_there_is_a_frozen_file_for_each_class(name):
    assert name in {frozen.content(path)["model"] for path in frozen.FILES}


@pytest.mark.parametrize(
    "index",
    [
        lambda d: d["id"].astype(str),
        lambda d: [d["rx"], d["id"]],
        lambda d: pd.to_datetime(d["id"], unit="D", utc=True),
    ],
)
def test_the_index_survives(small, tmp_path, index):
    res = common.fit("CoxMixtureCure", small.set_index(index(small)))
    res.save(tmp_path / "fit")
    assert_series_equal(cm.load(tmp_path / "fit").predict(), res.predict())


def test_the_callers_function_is_asked_for_and_not_run(small, tmp_path):
    calls = []

    def above(age, knots):
        calls.append(1)
        return np.maximum(age - knots[0], 0)

    names = {"above": above, "knots": [60], "math": math}
    res = common.fit("CoxMixtureCure", small, "1 | I(above(age, knots) / math.pi)", eval_env=names)
    res.save(tmp_path / "fit")
    with pytest.raises(cm.CureDataError, match=r"functions={'above'"):
        cm.load(tmp_path / "fit")
    calls.clear()
    loaded = cm.load(tmp_path / "fit", {"above": above})
    assert not calls
    assert_same(loaded, res, small)
    assert_same(copy.deepcopy(res), res, small)


def test_damaged_and_newer_files(tmp_path):
    path = tmp_path / "fit"
    common.fitted("CoxMixtureCure").save(path)
    whole = path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        header = json.loads(archive.read("results.json"))
    middle = len(whole) // 2
    for content in (
        whole[:middle],
        b"",
        pickle.dumps({}),
        whole[:middle] + bytes(200) + whole[middle + 200 :],
    ):
        path.write_bytes(content)
        with pytest.raises(cm.CureDataError, match="truncated or damaged"):
            cm.load(path)
    for change, message in (
        ({"version": 99}, "newer.*Upgrade"),
        ({"content": {"study": {"@": "module", "name": "os"}}}, "damaged"),
    ):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("results.json", json.dumps({**header, **change}))
        with pytest.raises(cm.CureDataError, match=message):
            cm.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(*args, **kwargs):
        raise OSError("no space left")

    (tmp_path / "fit").write_text("old")
    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="no space"):
        common.fitted("CoxMixtureCure").save(tmp_path / "fit")
    assert [p.read_text() for p in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("kind", common.REGRESSIONS)
@pytest.mark.parametrize(
    "errors",
    [
        {},
        {"cov_type": "bootstrap", "cov_kwds": {"nrep": 5}},
        {"cov_type": "cluster", "cov_kwds": {"groups": "age"}},
    ],
)
def test_remove_data(small, tmp_path, kind, errors):
    res = common.build(kind, small).fit(**errors)
    summary, cure = str(res.summary()), res.get_prediction(small).summary_frame()
    res.save(tmp_path / "fit", remove_data=True)
    assert len(res.residuals()) == len(small)
    res.remove_data()
    with np.load(tmp_path / "fit") as arrays:
        assert not [n for n in arrays.files if len(small) in np.shape(arrays[n])]
    assert small["age"].to_numpy().tobytes() not in pickle.dumps(res)
    for bare in (res, cm.load(tmp_path / "fit")):
        assert str(bare.summary()) == summary
        assert_frame_equal(bare.get_prediction(small).summary_frame(), cure)
        for ask in (bare.predict, bare.residuals, bare.bootstrap):
            with pytest.raises(NotImplementedError, match="remove_data"):
                ask()


@pytest.mark.parametrize("kind", common.KERNELS)
def test_kernel_models_need_their_rows(kind):
    with pytest.raises(NotImplementedError, match="needs the rows"):
        common.fitted(kind).remove_data()
