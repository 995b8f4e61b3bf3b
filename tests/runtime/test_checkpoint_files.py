"""A checkpoint's files, when another program holds them, and who may read them."""

import errno
import sys
from pathlib import Path

import numpy as np
import pytest

from lfpt._util import writing
from lfpt.runtime import checkpoint
from lfpt.runtime.snapshot import Snapshot
from lfpt.runtime.store import Run, Store

DRAWS = np.arange(20.0).reshape(2, 10)
pytestmark = pytest.mark.filterwarnings("error")


def run_of(size):
    return Run({"Z": DRAWS[:, :size]}, size, 1, 0.0, Snapshot({"x": np.zeros(2)}, 0))


@pytest.fixture
def kept(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "PAUSES", (0, 0))
    with checkpoint.open_checkpoint(tmp_path / "kept", {}, True, False) as opened:
        opened.save(run_of(2))
        yield opened


def stored(kept):
    return checkpoint.Checkpoint(kept.folder, {}, False, False).load(Store(10)).values["Z"]


def hold(patch, method, start):
    real = getattr(Path, method)

    def held(*paths, **options):
        if paths[-1].name.startswith(start):
            raise PermissionError(errno.EACCES, "It is being used by another process")
        return real(*paths, **options)

    patch.setattr(Path, method, held)


@pytest.mark.parametrize("name", ["state", "draws"])
def test_a_save_that_is_refused_warns_once_and_the_next_catches_up(kept, monkeypatch, name):
    monkeypatch.setattr(checkpoint, "SECONDS_APART", -1)
    with monkeypatch.context() as patch:
        hold(patch, "replace", name)
        with pytest.warns(UserWarning, match="behind the run.*another process"):
            kept.save(run_of(4))
        kept.save(run_of(6))
    assert not kept.is_due
    np.testing.assert_array_equal(stored(kept), DRAWS[:, :2])
    kept.save(run_of(8))
    assert kept.is_due
    np.testing.assert_array_equal(stored(kept), DRAWS[:, :8])


def test_an_outdated_file_that_cannot_be_deleted_ends_no_run(kept, monkeypatch):
    hold(monkeypatch, "unlink", "draws")
    kept.save(Run({"Z": DRAWS[:, ::2]}, 10, 2, 0.0, run_of(0).snapshot))
    np.testing.assert_array_equal(stored(kept), DRAWS[:, ::2])


def test_a_checkpoint_that_cannot_be_deleted_is_left_whole(kept, monkeypatch):
    hold(monkeypatch, "unlink", "state")
    with pytest.warns(UserWarning, match="could not be deleted"):
        kept.discard()
    np.testing.assert_array_equal(stored(kept), DRAWS[:, :2])


@pytest.mark.skipif(sys.platform == "win32", reason="needs modes")
def test_a_new_folder_is_its_owners_and_later_files_are_as_private_as_the_state(kept):
    (kept.folder / checkpoint.STATE).chmod(0o600)
    kept.save(run_of(4))
    paths = kept.folder, kept.folder / checkpoint.STATE, kept.folder / "draws-1-2.npz"
    assert [path.stat().st_mode & 0o777 for path in paths] == [0o700, 0o600, 0o600]
