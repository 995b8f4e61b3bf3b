"""Compiled samplers on disk, found without tracing them.

JAX finds compiled code by the program's text, and it takes seconds to trace a sweep to that text. Here the
code is found by all that goes into it: the source, the packages, the settings, the machine and the model.
"""

import hashlib
import io
import os
import pickle
import platform
import re
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import numpyro
from jax.experimental import serialize_executable
from jax.stages import Compiled

from lfpt._util import lapack
from lfpt._util.messages import DataError
from lfpt._util.writing import discard, replacing
from lfpt.runtime.cache import kept_on_disk, through_cache

FOLDER, SUFFIX = "lfpt-samplers", ".program"
# Those that were used longest ago are dropped. A sweep takes a few MB.
MOST_BYTES = 2**28
# A model with a part from elsewhere, such as a user's kernel, has code that may change unseen.
KNOWN_PACKAGES = {"lfpt", "builtins", "collections", "copyreg", "datetime", "functools", "numpy"}
# The settings that say how JAX keeps or reports its work.
IDLE_SETTINGS = re.compile("cache|_log")
DIGEST_BYTES = 32


def _source_digest() -> bytes | None:
    """Taken on import, so that a later edit to the source is not taken for the code that is running."""
    paths = sorted(Path(__file__).parents[1].rglob("*.py"))
    with suppress(OSError):
        return hashlib.sha256(b"".join(map(Path.read_bytes, paths))).digest() if paths else None
    return None


SOURCE = _source_digest()


class _Describer(pickle.Pickler):
    """Nothing that it writes is loaded."""

    def reducer_override(self, part: Any) -> Any:
        home = getattr(part, "__module__", None) or type(part).__module__
        if home.partition(".")[0] not in KNOWN_PACKAGES:
            raise pickle.PicklingError(home)
        return NotImplemented


def settings() -> str:
    """Those of this thread that may change a program."""
    values = sorted((name, x) for name, x in jax.config.values.items() if not IDLE_SETTINGS.search(name))
    return repr((values, os.environ.get("XLA_FLAGS"), lapack.is_accelerator()))


def key_of(structure: Any, *others: Any) -> str | None:
    """A name for what is compiled for a tree's structure and these facts, unless none can be trusted."""
    versions = sys.version, *(each.__version__ for each in (jax, jaxlib, np, numpyro))
    describer = _Describer(file := io.BytesIO())
    describer.fast = True  # Or equal objects would be told from identical ones.
    try:
        describer.dump((SOURCE, versions, settings(), _processor(), _nodes(structure), others))
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        return None
    return hashlib.sha256(file.getvalue()).hexdigest() if SOURCE else None


def kept(key: str | None, device: Any, function: Callable[..., Any], *arguments: Any) -> Compiled:
    """A function of plain containers of arrays, compiled for the device: from the disk, if it is there."""
    with kept_on_disk():
        folder = _folder() if key else None
    if folder is None:
        return through_cache(lambda: jax.jit(function).lower(*arguments).compile())
    if found := _read(path := folder / f"{function.__name__}-{key}{SUFFIX}", device):
        return found

    def fresh(*arguments: Any) -> Any:
        return function(*arguments)

    # A program from JAX's own cache is serialised without its code. A new name is never found there.
    fresh.__name__ = f"{function.__name__}_{uuid.uuid4().hex}"
    _write(path, compiled := jax.jit(fresh).lower(*arguments).compile())
    return compiled


def _nodes(structure: Any) -> Any:
    return structure.node_data(), [*map(_nodes, structure.children())]


def _processor() -> Any:
    """Its features, or else the machine's name: unlike machines may share a folder."""
    with suppress(OSError):
        if found := re.search("^(flags|Features).*", Path("/proc/cpuinfo").read_text("utf-8"), re.M):
            return found[0]
    return tuple(platform.uname())


def _folder() -> Path | None:
    """Within JAX's cache, if that is on and is on a disk."""
    cache = jax.config.values["jax_compilation_cache_dir"]
    is_local = cache and jax.config.values["jax_enable_compilation_cache"] and "://" not in str(cache)
    return Path(cache) / FOLDER if is_local else None


def _read(path: Path, device: Any) -> Compiled | None:
    """Whatever goes wrong, JAX can still compile."""
    with suppress(Exception):
        content = path.read_bytes()
        if hashlib.sha256(content[DIGEST_BYTES:]).digest() == content[:DIGEST_BYTES]:
            with suppress(OSError):
                path.touch()
            # JAX looks LAPACK's routines up only when it lowers a call of one.
            jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
            code, inputs, outputs = pickle.loads(content[DIGEST_BYTES:])
            return serialize_executable.deserialize_and_load(code, inputs, outputs, device.client, [device])
    return None


def _write(path: Path, compiled: Compiled) -> None:
    """If JAX or the disk refuses, the next process traces again."""
    with suppress(OSError, DataError, NotImplementedError, ValueError):
        content = pickle.dumps(serialize_executable.serialize(compiled))
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        with replacing(path) as partial:
            partial.write_bytes(hashlib.sha256(content).digest() + content)
        total, files = 0, {each: each.stat() for each in path.parent.glob(f"*{SUFFIX}")}
        for each in sorted(files, key=lambda each: -files[each].st_mtime_ns):
            if (total := total + files[each].st_size) > MOST_BYTES:
                discard(each)
