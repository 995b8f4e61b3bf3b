"""Replacing a file: who may read it, and other programs that hold it."""

import errno
import os
import struct
import sys
import tempfile
from pathlib import Path

import pandas as pd
import pytest

import lfpt
from lfpt._util import permissions, writing
from lfpt.api import output
from tests.helpers import fit_of_prior

TABLE = pd.DataFrame({"a": [1]})
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs modes")


def mode(path):
    return path.stat().st_mode & 0o777


@pytest.fixture
def path(tmp_path):
    (tmp_path / "table.csv").write_text("old")
    usual = os.umask(0o022)
    yield tmp_path / "table.csv"
    os.umask(usual)


def refuse(monkeypatch, method, times, error):
    """Make a method of paths fail so many times, and give the list of the pauses that are taken."""
    pauses, real, left = [], getattr(Path, method), iter(range(times))

    def refusing(*arguments, **options):
        if next(left, None) is not None:
            raise OSError(error, os.strerror(error))
        return real(*arguments, **options)

    monkeypatch.setattr(Path, method, refusing)
    monkeypatch.setattr(writing.time, "sleep", pauses.append)
    return pauses


@posix
@pytest.mark.parametrize("kept", [0o600, 0o640, 0o664, 0o400])
def test_a_file_keeps_its_mode_and_is_never_more_open_on_the_way(path, kept):
    path.chmod(kept)
    with writing.replacing(path) as partial:
        partial.write_text("new")
        assert mode(partial) == 0o600
    assert (mode(path), path.read_text()) == (kept, "new")


@posix
def test_a_new_file_follows_the_umask_or_the_file_that_it_is_like(path):
    path.chmod(0o640)
    writing.write_table(TABLE, path.with_name("new.csv"))
    with writing.replacing(path.with_name("like.csv"), like=path):
        pass
    assert [mode(path.with_name(name)) for name in ("new.csv", "like.csv")] == [0o644, 0o640]


@posix
def test_a_saved_fit_keeps_its_mode(path):
    path.chmod(0o600)
    fit_of_prior(draws=2).save(path)
    assert (mode(path), path.read_bytes()[1:4]) == (0o600, b"HDF")


@posix
def test_a_group_is_kept_or_else_loses_its_rights(path, monkeypatch):
    others = {*os.getgroups(), *[54321] * (os.getuid() == 0)} - {path.stat().st_gid}
    if not others:
        pytest.skip("needs a second group")
    os.chown(path, -1, group := others.pop())
    path.chmod(0o640)
    writing.write_table(TABLE, path)
    assert (path.stat().st_gid, mode(path)) == (group, 0o640)
    monkeypatch.setattr(os, "chown", lambda *_: None)
    writing.write_table(TABLE, path)
    assert mode(path) == 0o600


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's access lists")
def test_an_access_list_is_kept_and_a_folders_default_is_not_added(path):
    # The owner may read and write, one other user may read, and the group and the rest may do nothing.
    entries = (1, 6, -1), (2, 4, 54321), (4, 0, -1), (16, 4, -1), (32, 0, -1)
    granted = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *each) for each in entries)
    try:
        os.setxattr(path.parent, "system.posix_acl_default", granted)
    except OSError:
        pytest.skip("this disk has no access lists")
    writing.write_table(TABLE, path)
    assert permissions.ACCESS_LIST not in os.listxattr(path)
    os.setxattr(path, permissions.ACCESS_LIST, granted)
    writing.write_table(TABLE, path)
    assert os.getxattr(path, permissions.ACCESS_LIST) == granted


@pytest.mark.parametrize("error", [errno.EACCES, errno.EPERM, errno.EBUSY])
def test_a_rename_that_is_refused_for_a_while_is_tried_again(path, monkeypatch, error):
    pauses = refuse(monkeypatch, "replace", 3, error)
    writing.write_table(TABLE, path)
    assert (path.read_text(), len(pauses), list(path.parent.iterdir())) == ("a\n1\n", 3, [path])


@pytest.mark.parametrize(
    ("error", "message", "waits"), [(errno.EACCES, "Close any program", True), (errno.EIO, "error.$", False)]
)
def test_a_lasting_failure_is_named_and_leaves_the_old_file_alone(path, monkeypatch, error, message, waits):
    pauses = refuse(monkeypatch, "replace", 1000, error)
    with pytest.raises(lfpt.DataError, match=message):
        writing.write_table(TABLE, path)
    assert (path.read_text(), list(path.parent.iterdir())) == ("old", [path])
    assert 3 < sum(pauses) < 10 if waits else not pauses


def test_a_folder_that_cannot_be_written_is_tried_once(tmp_path, monkeypatch):
    """As on Windows, `os.access` says that it can."""
    tries = []

    def forbidden(*arguments):
        tries.append(arguments)
        raise PermissionError(errno.EACCES, "Access is denied")

    monkeypatch.setattr(tempfile, "TemporaryFile", None)
    with monkeypatch.context() as patch, pytest.raises(lfpt.DataError, match=r"Cannot write in.*is denied"):
        patch.setattr(os, "open", forbidden)
        output.prepare_folder(tmp_path, (), False)
    assert len(tries) == 1
    output.prepare_folder(tmp_path, (), False)
    assert not list(tmp_path.iterdir())
