"""Compressed bytes to plain ones."""

import io
import sys
from importlib import import_module
from pathlib import Path

from lfpt._util.memory import require_memory
from lfpt.data.formats.source import parsing

# By a file's first bytes: the name of its compression, and the module that undoes it.
COMPRESSIONS = {
    b"\x1f\x8b": ("gzip", "gzip"),
    **{b"BZh%d1AY&SY" % level: ("bzip2", "bz2") for level in range(1, 10)},
    b"\xfd7zXZ\0": ("xz", "lzma"),
    b"\x28\xb5\x2f\xfd": ("zstd", "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"),
}
PIECE = 2**26


def unpacked(raw: bytes, path: Path) -> bytes:
    """A small file may unpack to more than memory holds, so it is taken a piece at a time."""
    found = next((found for start, found in COMPRESSIONS.items() if raw.startswith(start)), None)
    if found is None:
        return raw
    module, pieces = import_module(found[1]), []
    with parsing(path, f"a file compressed by {found[0]}"), module.open(io.BytesIO(raw)) as file:
        while piece := file.read(PIECE):
            pieces.append(piece)
            require_memory(sum(map(len, pieces)), f"Unpacking '{path}'", "Save only the data that you need.")
    return b"".join(pieces)
