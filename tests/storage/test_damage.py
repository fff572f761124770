"""A file that has been changed fails on loading, not in some later computation."""

import copy
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import curemodels as cm

SAVED = Path(__file__).parent.parent / "saved"
FILES = [
    SAVED / form / f"{name}.curemodel"
    for form in ("format1", "format2")
    for name in ("CoxMixtureCure", "ParametricCure", "KernelMixtureCure", "splines-bootstrap")
]


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def assert_refused(content, path, message="damaged"):
    with zipfile.ZipFile(path, "w") as archive:
        for name, value in content.items():
            archive.writestr(name, value)
    with pytest.raises(cm.CureDataError, match=message):
        cm.load(path)


def as_bytes(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


@pytest.mark.parametrize("path", FILES, ids=lambda p: f"{p.parent.name}-{p.stem}")
def test_an_array_cut_short(path, tmp_path):
    content = members(path)
    arrays = {n: np.load(io.BytesIO(v)) for n, v in content.items() if n.endswith(".npy")}
    if path.parent.name == "format1":  # it recorded no shapes, so only those that must agree
        fit = json.loads(content["results.json"])["content"]["fit"]["estimate"]
        wanted = {f"{fit[key]['$array']}.npy" for key in ("params", "nuisance")}
        arrays = {n: a for n, a in arrays.items() if n in wanted or len(a.T) > 290}
    for name, array in arrays.items():
        if array.size:
            assert_refused({**content, name: as_bytes(array[..., :-1])}, tmp_path / "fit")


def test_a_key_that_is_lost_changed_or_new(tmp_path):
    content = members(SAVED / "format2" / "CoxMixtureCure.curemodel")
    header = json.loads(content["results.json"])
    for section in ("study", "rows", "fit"):
        for key in [*header["content"][section], "novelty"]:
            changed, lost = copy.deepcopy(header), copy.deepcopy(header)
            changed["content"][section][key] = [[7]]
            message = "newer" if key == "novelty" else "damaged"
            assert_refused(
                {**content, "results.json": json.dumps(changed)}, tmp_path / "a", message
            )
            if lost["content"][section].pop(key, None) is not None:
                assert_refused({**content, "results.json": json.dumps(lost)}, tmp_path / "a")


def test_a_huge_declared_size_takes_no_memory(tmp_path):
    file = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
    np.lib.format.write_array_header_1_0(file, header)
    content = {**members(FILES[0]), "0.npy": file.getvalue()}
    assert_refused(content, tmp_path / "fit", "declares the shape")
