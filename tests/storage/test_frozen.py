"""Files that a release wrote keep their meaning, and between them hold every key of the schema."""

import json

import pytest
from numpy.testing import assert_allclose

import curemodels as cm
from curemodels.storage import kinds, schema
from tests.saved import combinations, features, frozen

FEATURES = [path for path in frozen.FILES if path.with_suffix(".json").exists()]


@pytest.mark.filterwarnings("ignore::curemodels.CureWarning")  # a later release may doubt more
@pytest.mark.parametrize("path", FEATURES, ids=lambda p: f"{p.parent.name}-{p.stem}")
def test_a_frozen_feature_gives_its_results(path):
    res, expected = cm.load(path), json.loads(path.with_suffix(".json").read_text())
    assert list(res.params.index) == expected["names"]
    found = features.results(res, expected["rows"])
    for name, numbers in expected["results"].items():
        assert_allclose(found[name], numbers, rtol=1e-6, atol=1e-10, err_msg=name)
    assert type(res.model).__name__ in str(res.summary())


def test_each_feature_is_frozen_and_each_file_has_its_results():
    assert {path.stem for path in FEATURES} == set(features.FITS)
    for path in set(frozen.FILES) - set(FEATURES):
        assert path.match("format*/*") and path.with_name("expected.json").exists(), path


def test_a_frozen_file_is_not_written_again(tmp_path):
    (tmp_path / "odds.curemodel").write_text("old")
    with pytest.raises(FileExistsError):
        features.freeze("odds", tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_every_key_is_in_a_frozen_file():
    lacking = [label for label, paths in frozen.holders().items() if not paths]
    assert not lacking, f"Freeze a fit that has {lacking}, as tests/saved/features.py says."


def test_a_new_key_is_found_to_be_in_no_file(monkeypatch):
    novelty = kinds.Key(kinds.optional(kinds.record(dict, part=kinds.FLAG)), default=None)
    monkeypatch.setitem(schema.PATHS.entries, "novelty", novelty)
    holders = frozen.holders()
    assert holders["rows.paths.novelty"] == holders["rows.paths.novelty.part"] == []
    assert holders["rows.paths.first"]


def test_no_record_is_hidden_from_the_list_of_keys():
    """A kind that does not say what it is made of would hide the keys within it."""
    files = schema.FILE, schema.COMBINATION
    listed = {id(entries) for file in files for entries, _ in frozen.keys(file).values()}
    for name, kind in vars(schema).items():
        if isinstance(kind, kinds.Kind) and kind.entries:
            assert id(kind.entries) in listed, name


def test_renaming_any_key_breaks_a_frozen_file(monkeypatch):
    holders = frozen.holders()
    for label, (entries, name) in frozen.keys().items():
        if not holders[label]:
            continue
        key = entries[name]
        with monkeypatch.context() as patch:
            patch.delitem(entries, name)
            patch.setitem(entries, "renamed", key._replace(attribute=key.attribute or name))
            with pytest.raises(cm.CureDataError):
                cm.load(holders[label][-1])


def test_every_name_for_what_a_transform_learns_is_in_a_frozen_file():
    found = {
        name
        for path in frozen.FILES
        if path.parent.name[:7] != "format1"  # which are given these names as they are read
        for part in ("latency", "incidence")
        for factor in frozen.content(path)["study"]["recipe"][part]["factors"].values()
        for state in factor["expression"]["learnt"].values()
        for name in state
    }
    assert found >= schema._LEARNT.keys()


@pytest.mark.parametrize("name", combinations.COMBINATIONS)
def test_a_frozen_combination_gives_what_it_gave(name):
    path = combinations.FOLDER / f"{name}.curemodel"
    expected = json.loads(path.with_suffix(".json").read_text())
    assert_allclose(combinations.results(cm.load(path), name), expected, rtol=1e-6)
