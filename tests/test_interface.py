import functools
import json
from pathlib import Path

import pytest

from tests.saved import interface

SAVED = Path(interface.__file__).parent
# The fits behind these listings are small, and some say so.
pytestmark = pytest.mark.filterwarnings("ignore::curemodels.CureWarning")
todays_interface = functools.cache(interface.interface)


@pytest.mark.parametrize("path", sorted(SAVED.glob("interface-*.json")), ids=lambda p: p.stem)
def test_calls_written_for_a_release_still_mean_the_same(path):
    today, then = todays_interface(), json.loads(path.read_text())
    assert not then.keys() - today.keys()
    for name, released in then.items():
        arguments = today[name] or []
        by_position = [a for a in released or [] if "POSITIONAL" in a[1]]
        assert arguments[: len(by_position)] == by_position, name
        assert all(argument in arguments for argument in released or []), name
        added = [a for a in arguments if a not in (released or [])]
        assert all(default or "VAR" in kind for _, kind, default in added), name


@pytest.mark.parametrize("path", sorted(SAVED.glob("tables-*.json")), ids=lambda p: p.stem)
def test_tables_keep_their_index_and_gain_columns_only_at_the_end(path):
    today = interface.tables()
    for call, released in json.loads(path.read_text()).items():
        assert today[call]["index"] == released["index"], call
        assert today[call]["columns"][: len(released["columns"])] == released["columns"], call
