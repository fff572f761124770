"""Saving over a file changes its content, and nothing else about it."""

import os
import stat
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import curemodels as cm
from tests import common

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs links and modes")


def save(path):
    common.fitted("ParametricCure").save(path)


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("wanted", [0o600, 0o640, 0o666, 0o444], ids=oct)
def test_the_mode_is_kept_and_the_draft_is_no_more_open(tmp_path, monkeypatch, wanted):
    path, seen, write = tmp_path / "fit", set(), np.lib.format.write_array
    path.write_text("old")
    path.chmod(wanted)
    os.utime(path, (0, 0))

    def watched(*args, **kwargs):
        seen.update(map(mode, tmp_path.iterdir()))
        write(*args, **kwargs)

    monkeypatch.setattr(np.lib.format, "write_array", watched)
    save(path)
    assert seen == {mode(path)} == {wanted}
    assert path.stat().st_mtime > 0 and cm.load(path).converged


def test_a_new_file_has_the_usual_mode(tmp_path):
    (tmp_path / "other").touch()
    save(tmp_path / "fit")
    assert mode(tmp_path / "fit") == mode(tmp_path / "other")


def test_the_group_is_kept(tmp_path):
    (path := tmp_path / "fit").touch()
    others = ({1, 2} if os.geteuid() == 0 else set(os.getgroups())) - {path.stat().st_gid}
    if not others:
        pytest.skip("needs a second group")
    os.chown(path, -1, min(others))
    save(path)
    assert path.stat().st_gid == min(others)


@pytest.mark.parametrize("exists", [True, False])
def test_links_are_followed(tmp_path, exists):
    (tmp_path / "store").mkdir()
    real, near, far = tmp_path / "store" / "fit", tmp_path / "near", tmp_path / "far"
    if exists:
        real.touch(0o600)
    near.symlink_to("store/fit")
    far.symlink_to(near)
    save(far)
    assert near.is_symlink() and far.is_symlink() and cm.load(real).converged
    assert list(real.parent.iterdir()) == [real] and (not exists or mode(real) == 0o600)


def test_a_circle_of_links_is_an_error(tmp_path):
    (path := tmp_path / "fit").symlink_to("fit")
    with pytest.raises(OSError, match="symbolic links"):
        save(path)
    assert path.is_symlink()


def test_a_pipe_is_written_to(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    # With both ends open, nothing waits for a writer that may never come.
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    os.set_blocking(reader, True)
    with open(reader, "rb") as stream, ThreadPoolExecutor(1) as pool:
        with pipe.open("wb"):
            received = pool.submit(stream.read)
            save(pipe)
        (tmp_path / "copy").write_bytes(received.result())
    assert pipe.is_fifo() and cm.load(tmp_path / "copy").converged
