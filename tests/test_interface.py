import json
from pathlib import Path

from tests.saved import interface

RELEASED = json.loads(Path(interface.__file__).with_name("interface-0.1.json").read_text())


def test_calls_written_for_the_release_still_mean_the_same():
    today = interface.interface()
    assert not RELEASED.keys() - today.keys()
    for name, released in RELEASED.items():
        arguments = today[name] or []
        by_position = [a for a in released or [] if "POSITIONAL" in a[1]]
        assert arguments[: len(by_position)] == by_position, name
        assert all(argument in arguments for argument in released or []), name
        added = [a for a in arguments if a not in (released or [])]
        assert all(default or "VAR" in kind for _, kind, default in added), name
