"""Public data, fetched on first use. None is distributed with lfpt."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pooch
import rdata

from lfpt._util.messages import DataError

__all__ = ["StudentLife", "studentlife"]

_ADDRESS = (
    "https://raw.githubusercontent.com/gzerokang/BNP-Longitudinal-Binary-Ordinal-STCO24/"
    "9d980da6a30dd9dfb371822168d36bdcfd672c99/data/"
)
# Each column's file, the file's SHA-256, and what its codes 1, 2 and so on stand for.
_FILES = {
    "valence": ("binval.RData", "a1623aaa444b7435809f5b9fd4c72b0ed78b98102dc40237ae809f4ca1560d25", (1, 0)),
    "arousal": ("binaro.RData", "37dc2d69d70ed690db70f87c1e7c6388c523fcc700f57990214951a680c684ae", (1, 0)),
    "arousal_score": (
        "quadaro.RData",
        "e8bbf70648aac1d9d3ac83bdd146c98275645338dd17e2c7f2e3ce305411b750",
        (2, 1, -1, -2),
    ),
}
_FIRST_DAY = pd.Timestamp("2013-03-25")
_EVENTS = {
    "Boston marathon bombing": ("2013-04-15", "2013-04-17"),
    "Green Key": ("2013-05-17", "2013-05-18"),
    "Memorial Day": ("2013-05-25", "2013-05-27"),
    "Final exams": ("2013-05-31", "2013-06-03"),
}
_TIMEOUT_SECONDS = 30


class StudentLife(NamedTuple):
    """The answered `rows`, and the `events` of the term with a row for each of their days."""

    rows: pd.DataFrame
    events: pd.DataFrame


def studentlife(
    source: str | os.PathLike[str] | None = None, *, cache: str | os.PathLike[str] | None = None
) -> StudentLife:
    """The daily moods of 45 students over a term of 72 days (Wang et al., 2014), as Kang and Kottas had them.

    `rows` has `student`, `day` (from 0), `date`, `valence` and `arousal` (1 if positive, else 0), and
    `arousal_score` (-2, -1, 1 or 2). `events` has `event`, `day` and `date`, and suits the plots' `events=`.

    Args:
        source: A folder with the authors' three files, or the address of one. By default, the environment
            variable LFPT_STUDENTLIFE or else the authors' repository on GitHub.
        cache: Where downloads are kept. The user's cache folder by default.

    Returns:
        The `rows` and the `events`.

    Raises:
        DataError: If a file cannot be fetched, or is not the authors'.

    Examples:
        >>> lfpt.datasets.studentlife().rows["student"].nunique()
        45
    """
    place = str(source or os.environ.get("LFPT_STUDENTLIFE") or _ADDRESS)
    columns = {}
    for column, (name, checksum, values) in _FILES.items():
        remote = place.startswith(("http://", "https://"))
        path = _download(place, name, checksum, cache) if remote else _local(place, name, checksum)
        codes = np.asarray(next(iter(rdata.read_rda(path).values())), float)
        columns[column] = pd.Series(codes.ravel()).map(dict(enumerate(values, 1)))
    student, day = np.indices(codes.shape).reshape(2, -1)
    cells = pd.DataFrame({"student": [f"s{number + 1:02}" for number in student], **_days(day), **columns})
    events = [
        pd.DataFrame({"event": name, **_days((pd.date_range(*span) - _FIRST_DAY).days.to_numpy())})
        for name, span in _EVENTS.items()
    ]
    rows = cells.dropna(ignore_index=True).astype(dict.fromkeys(_FILES, np.int64))
    return StudentLife(rows, pd.concat(events, ignore_index=True))


def _days(day: np.ndarray) -> dict[str, np.ndarray]:
    return {"day": day, "date": (_FIRST_DAY + pd.to_timedelta(day, "D")).to_numpy()}


def _local(folder: str, name: str, checksum: str) -> Path:
    path = Path(folder).expanduser() / name
    try:
        found = pooch.file_hash(path)
    except OSError as error:
        raise DataError(f"Cannot read '{path}': {error.strerror}. Get it from {_ADDRESS}{name}") from None
    if found != checksum:
        raise DataError(f"'{path}' is not the authors' file: its checksum differs. Get {_ADDRESS}{name}")
    return path


def _download(address: str, name: str, checksum: str, cache: str | os.PathLike[str] | None) -> Path:
    url, folder = f"{address.rstrip('/')}/{name}", cache or pooch.os_cache("lfpt")
    downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)
    try:
        return Path(pooch.retrieve(url, checksum, name, folder, downloader=downloader))
    except OSError as error:
        raise DataError(
            f"Cannot download {url} to '{folder}' ({type(error).__name__}). If you are offline, fetch "
            f"{', '.join(file for file, _, _ in _FILES.values())} elsewhere, and give their folder: "
            'lfpt.datasets.studentlife("folder").'
        ) from error
    except ValueError as error:
        raise DataError(f"{url} is not the authors' file: its checksum differs. It was not kept.") from error
