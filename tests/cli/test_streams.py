"""Labels that the encoding of standard output or standard error lacks."""

import io
import sys

import pytest

import lfpt
from lfpt.cli import app
from lfpt.runtime import progress
from tests.helpers import posterior_of_prior, study

LEVELS = ["źle", "très", "良い"]
pytestmark = pytest.mark.versions


class Terminal(io.BytesIO):
    def isatty(self):
        return True


def run(monkeypatch, encoding, *arguments, kind=io.BytesIO):
    """The exit status, and the bytes of both streams."""
    streams = {name: io.TextIOWrapper(kind(), encoding) for name in ("stdout", "stderr")}
    with monkeypatch.context() as patch, pytest.raises(SystemExit) as stopped:
        for name, stream in streams.items():
            patch.setattr(sys, name, stream)
        app([*map(str, arguments)])
    return stopped.value.code, *(each.flush() or each.buffer.getvalue() for each in streams.values())


@pytest.fixture
def file(tmp_path):
    rows = study(3)
    rows["response"] = rows["response"].map(dict(enumerate(LEVELS)))
    rows.to_csv(tmp_path / "rows.csv", index=False)
    return tmp_path / "rows.csv"


@pytest.mark.parametrize("encoding", ["cp1252", "cp932", "ascii"])
def test_redirected_text_is_utf_8(monkeypatch, file, encoding):
    status, printed, _ = run(monkeypatch, encoding, "describe", file, "--levels", ",".join(LEVELS))
    assert status == 0 and all(level in printed.decode() for level in LEVELS)
    status, _, error = run(monkeypatch, encoding, "describe", file, "--response", "良い")
    assert status == 2 and "良い" in error.decode()


def test_a_redirected_table_is_the_one_that_is_written(monkeypatch, file):
    saved, table = file.with_name("fit.nc"), file.with_name("curves.csv")
    lfpt.Fit(posterior_of_prior(lfpt.read(file, levels=LEVELS), 1, 4)).save(saved)
    run(monkeypatch, "cp1252", "curves", saved, "-o", table)
    assert run(monkeypatch, "cp1252", "curves", saved)[1].decode() == table.read_bytes().decode("utf-8-sig")


def test_a_terminal_keeps_its_encoding(monkeypatch, file):
    _, printed, _ = run(monkeypatch, "cp1252", "describe", file, "--levels", ",".join(LEVELS), kind=Terminal)
    assert "très" in printed.decode("cp1252") and rb"\u017ale" in printed


def test_no_standard_error_is_needed_for_progress(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    with progress.open_bar(10, True) as bar:
        progress.move_end(bar, 20, "R-hat 1.5")
        progress.show(bar, 5, "Sampling")
    assert bar.total == 20
