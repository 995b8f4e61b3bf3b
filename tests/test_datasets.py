"""StudentLife from a folder, and from a server on loopback."""

import socket
import threading
from contextlib import contextmanager
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pandas as pd
import pytest

import lfpt
from benchmarks.cases import DATA
from lfpt.datasets import studentlife


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@contextmanager
def serving(folder):
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.shared
def test_a_folder_gives_the_tidy_rows_and_the_events(studentlife_folder):
    rows, events = studentlife()
    expected = pd.read_csv(DATA / "studentlife.csv", parse_dates=["date"]).drop(columns="fold")
    pd.testing.assert_frame_equal(rows, expected, check_dtype=False)
    spans = events.groupby("event", sort=False)["day"].agg(["min", "max"])
    assert spans.to_numpy().tolist() == [[21, 23], [53, 54], [61, 63], [67, 70]]
    for time in "day", "date":
        panel = lfpt.read(rows, subject="student", time=time, response="valence")
        assert [text.get_text() for text in lfpt.plots.shares(panel, events=events).texts] == list(
            spans.index
        )


@pytest.mark.shared
def test_a_download_is_cached_and_a_damaged_copy_is_fetched_again(tmp_path):
    expected = studentlife(DATA / "studentlife").rows
    (tmp_path / "binaro.RData").write_text("cut short")
    with serving(DATA / "studentlife") as address:
        pd.testing.assert_frame_equal(studentlife(address, cache=tmp_path).rows, expected)
    pd.testing.assert_frame_equal(studentlife(address, cache=tmp_path).rows, expected)


def test_offline_the_message_gives_the_way_out(tmp_path):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        with pytest.raises(lfpt.DataError, match=r"offline.*quadaro.RData.*give their folder"):
            studentlife(f"http://127.0.0.1:{unheard.getsockname()[1]}", cache=tmp_path)


def test_a_missing_or_wrong_file_is_named_and_not_kept(tmp_path):
    cache = tmp_path / "cache"
    with serving(tmp_path) as address:
        for source, message in (tmp_path, r"Cannot read.*binval"), (address, r"Cannot download.*binval"):
            with pytest.raises(lfpt.DataError, match=message):
                studentlife(source, cache=cache)
        (tmp_path / "binval.RData").write_text("<html>Sign in</html>")
        for source in tmp_path, address:
            with pytest.raises(lfpt.DataError, match="checksum differs"):
                studentlife(source, cache=cache)
    assert list(cache.iterdir()) == []
