"""The bytes that R saves, to plain objects. No R code is run.

The format records no sizes, so the way to a data frame leads through whatever was saved before it. Functions,
environments and compiled code are therefore stepped over in full, which `rdata` cannot do for all of them.
"""

import codecs
import io
import re
from collections.abc import Generator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

# A workspace has the first line, and a single object does not. The letter says how numbers are written.
START = re.compile(
    rb"(RD[XBA][23]\r?\n)?(X\n(?=\0\0\0[\2\3])|B\n(?=[\2\3]\0\0\0)|A\r?\n(?=[23]\r?\n\d{6}\r?\n))"
)
NA_INTEGER = -(2**31)

# R's numbers for its types, and for the marks that stand in a file for a shared or special object.
SYMBOL, PAIRS, ENVIRONMENT, CALL, LOGICAL, INTEGER, DOUBLE, COMPLEX = 1, 2, 4, 6, 10, 13, 14, 15
TEXT, LIST, EXPRESSIONS, BYTECODE, POINTER, WEAK, RAW, S4 = 16, 19, 20, 21, 22, 23, 24, 25
COMPACT, SHARED_CALL, NEW_SHARED_CALL, NULL, REFERENCE = 238, 243, 244, 254, 255
CHAINS, BUILTINS, WITH_ATTRIBUTES = (PAIRS, 3, 5, CALL, 17), (7, 8), (239, 240)
BY_NAME, SINGLETONS = (247, 248, 249), (241, 242, 250, 251, 252, 253, NULL)
NUMBERS = {LOGICAL: "i4", INTEGER: "i4", DOUBLE: "f8", COMPLEX: "f8", RAW: "u1"}
# Bits of the integer that begins each object.
HAS_ATTRIBUTES, HAS_NAME, IS_LATIN1, IS_UTF8 = 1 << 9, 1 << 10, 1 << 14, 1 << 15


@dataclass(eq=False)
class RObject:
    """A type, by R's number for it; values, as an array or a list; and attributes."""

    kind: int
    values: Any = ()
    attributes: dict[str, "RObject"] = field(default_factory=dict)

    def get(self, attribute: str) -> list[Any]:
        """An attribute's values, or none."""
        return list(self.attributes[attribute].whole().values) if attribute in self.attributes else []

    def is_a(self, *classes: str) -> bool:
        """Whether it inherits from any of these."""
        return any(name in classes for name in self.get("class") + self.get(".S3Class"))

    def items(self) -> list[tuple[str, "RObject"]]:
        """A list's elements by their names, or else by their places from 1."""
        names = self.get("names") or [""] * len(self.values)
        return [(names[k] or str(k + 1), element) for k, element in enumerate(self.values)]

    def whole(self) -> "RObject":
        """With the values of a vector that R saved as a recipe, such as `1:1e9`, if the recipe is known."""
        if self.kind != COMPACT:
            return self
        recipe, state = self.values
        if recipe in ("compact_intseq", "compact_realseq"):
            size, first, step = state.values
            kind = INTEGER if recipe == "compact_intseq" else DOUBLE
            values = (first + step * np.arange(int(size))).astype(NUMBERS[kind])
            return RObject(kind, values, self.attributes)
        if recipe == "deferred_string":
            numbers, penalty = state.values[0].whole(), state.values[1].values[0]
            penalty = penalty if numbers.kind == DOUBLE else np.inf
            return RObject(TEXT, [_printed(x, penalty) for x in numbers.floats()], self.attributes)
        if recipe.startswith(("wrap_", "arrow::")):
            inner = (state.values[0] if recipe.startswith("wrap_") else state).whole()
            return RObject(inner.kind, inner.values, self.attributes)
        return self

    def floats(self) -> np.ndarray:
        """A vector of numbers, with NaN for NA."""
        is_missing = np.isnan(self.values) if self.kind == DOUBLE else self.values == NA_INTEGER
        return np.where(is_missing, np.nan, self.values)


# Reading an object asks, by `yield`, for those within it. So nesting is not bound by Python's stack.
Reading = Generator[Any, Any, Any]


def saved_objects(raw: bytes, encoding: str | None) -> tuple[RObject, bool]:
    """What a file holds, and whether that is a workspace: a list of objects by name."""
    if not (start := START.match(raw)):
        raise ValueError("it does not begin as R's files do")
    stream = (_Lines if start[2][:1] == b"A" else _Bytes)(raw, start)
    version = stream.numbers("i4", 3)[0]
    native = stream.text(stream.integer()).decode() if version == 3 else None
    stack, result = [_Reader(stream, encoding or native).item()], None
    while stack:
        try:
            stack.append(stack[-1].send(result))
            result = None
        except StopIteration as done:
            stack.pop()
            result = done.value
    return result, bool(start[1])  # type: ignore[return-value]


class _Bytes:
    def __init__(self, raw: bytes, start: re.Match[bytes]) -> None:
        self.file, self.is_big_endian = io.BytesIO(raw), start[2] == b"X\n"
        self.file.seek(start.end())

    def text(self, size: int) -> bytes:
        if len(found := self.file.read(size)) != size:
            raise EOFError("it ends early")
        return found

    def integer(self) -> int:
        return int.from_bytes(self.text(4), "big" if self.is_big_endian else "little", signed=True)

    def numbers(self, code: str, size: int) -> np.ndarray:
        dtype = np.dtype(code).newbyteorder(">" if self.is_big_endian else "<")
        return np.frombuffer(self.text(size * dtype.itemsize), dtype).astype(code)


class _Lines(_Bytes):
    """What `ascii=TRUE` writes: a value to a line."""

    def line(self) -> bytes:
        if not (found := self.file.readline()).endswith(b"\n"):
            raise EOFError("it ends early")
        return found.rstrip(b"\r\n")

    def text(self, size: int) -> bytes:
        unescaped = re.sub(rb"\\(.)", lambda x: b"?" if x[1] == b"?" else x[0], self.line())
        return unescaped.decode("unicode_escape").encode("latin-1")

    def integer(self) -> int:
        return NA_INTEGER if (word := self.line()) == b"NA" else int(word)

    def double(self) -> float:
        word = self.line().decode()
        return np.nan if word == "NA" else float.fromhex(word) if "x" in word else float(word)

    def numbers(self, code: str, size: int) -> np.ndarray:
        read = {"i4": self.integer, "f8": self.double, "u1": lambda: int(self.line(), 16)}[code]
        return np.array([read() for _ in range(size)], code)


class _Reader:
    def __init__(self, stream: _Bytes, encoding: str | None) -> None:
        self.stream, self.encoding = stream, "utf-8"
        # The objects that a later reference may stand for.
        self.shared: list[RObject] = []
        with suppress(LookupError):
            self.encoding = codecs.lookup(encoding or "utf-8").name.replace("ascii", "utf-8")

    def item(self, flags: int | None = None) -> Reading:
        flags = self.stream.integer() if flags is None else flags
        found = RObject(kind := flags & 0xFF)
        if kind == REFERENCE:
            return self.shared[(flags >> 8 or self.stream.integer()) - 1]
        if kind in CHAINS:
            return (yield self.chain(flags))
        if kind in (SYMBOL, ENVIRONMENT, POINTER, WEAK, *BY_NAME):
            self.shared.append(found)
        if kind in NUMBERS:
            found.values = self.stream.numbers(NUMBERS[kind], self.length() * (1 + (kind == COMPLEX)))
        elif kind in (TEXT, SYMBOL):
            found.values = [self.string() for _ in range(self.length() if kind == TEXT else 1)]
        elif kind in (LIST, EXPRESSIONS):
            found.values = yield self.several(self.length())
        elif kind == COMPACT:
            maker, state, attributes = yield self.several(3)
            return RObject(kind, (maker.values[0].values[0], state), dict(attributes.items()))
        else:
            yield self.step_over(kind)
        if flags & HAS_ATTRIBUTES:
            found.attributes = dict((yield self.item()).items())
        return found

    def several(self, size: int) -> Reading:
        found = []
        for _ in range(size):
            found.append((yield self.item()))
        return found

    def chain(self, flags: int) -> Reading:
        """Linked pairs, of which attributes, workspaces, calls and functions are made."""
        kind, names, values = flags & 0xFF, [], []
        while flags & 0xFF in CHAINS:
            if flags & HAS_ATTRIBUTES:
                yield self.item()
            name = (yield self.item()) if flags & HAS_NAME else None
            names.append(name.values[0] if name and name.kind == SYMBOL else "")
            values.append((yield self.item()))
            flags = self.stream.integer()
        if (last := (yield self.item(flags))).kind != NULL:
            names, values = [*names, ""], [*values, last]
        return RObject(kind, values, {"names": RObject(TEXT, names)})

    def step_over(self, kind: int) -> Reading:
        if kind == ENVIRONMENT:
            self.stream.integer()  # Whether it is locked. Then its parent, two tables and its attributes.
            yield self.several(4)
        elif kind == POINTER:
            yield self.several(2)
        elif kind in BY_NAME:
            for _ in range(self.stream.numbers("i4", 2)[1]):
                self.string()
        elif kind in BUILTINS:
            self.stream.text(self.stream.integer())
        elif kind == BYTECODE:
            self.stream.integer()  # How many calls it shares.
            yield self.compiled(BYTECODE)
        elif kind not in (WEAK, S4, *SINGLETONS):
            raise ValueError(f"R has no type {kind}")

    def compiled(self, kind: int) -> Reading:
        """A part of compiled code, whose type is written before it."""
        if kind == NEW_SHARED_CALL:
            kind = self.stream.numbers("i4", 2)[1]
        if kind == SHARED_CALL:
            self.stream.integer()
            return
        yield self.several(2 if kind in WITH_ATTRIBUTES else 1)
        is_call = kind in (PAIRS, CALL, *WITH_ATTRIBUTES)
        for _ in range(self.stream.integer() if kind == BYTECODE else 2 * is_call):
            yield self.compiled(self.stream.integer())

    def length(self) -> int:
        if (size := self.stream.integer()) == -1:
            return self.stream.integer() << 32 | self.stream.integer() % 2**32
        return size

    def string(self) -> str | None:
        flags, size = self.stream.integer(), self.stream.integer()
        if size == -1:
            return None
        encoding = "utf-8" if flags & IS_UTF8 else "cp1252" if flags & IS_LATIN1 else self.encoding
        return self.stream.text(size).decode(encoding, "backslashreplace")


def _printed(number: float, penalty: float) -> str | None:
    """As `as.character` writes a number: to 15 digits, in the shorter notation."""
    if not np.isfinite(number):
        return None if np.isnan(number) else str(number).title()
    number = float(f"{number:.15g}") + 0.0
    fixed, scientific = (
        write(number, trim="-") for write in (np.format_float_positional, np.format_float_scientific)
    )
    return fixed if len(fixed) <= len(scientific) + penalty else scientific
