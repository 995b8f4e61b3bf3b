"""The calls in a formula that read other rows or the calendar: within, between, lag, weekday and hour.

They are never run. Each becomes a column of the design's table, which the formula then looks up.
"""

import ast
import copy
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from keyword import iskeyword
from typing import NamedTuple

from lfpt.data.parsing.formula_hints import QUOTED

MEANS, CALENDAR = ("within", "between"), ("weekday", "hour")
KINDS = (*MEANS, "lag", *CALENDAR)
CALL = re.compile(rf"{QUOTED.pattern}|([^\W\d][\w.]*)?\s*\(|\)")


class Derived(NamedTuple):
    """One call. It is of another, its `inner`, or else of a column or of an `expression` of `columns`.

    `key` is its text however it was spaced and quoted, and `name` its text as typed. `bound` is `within=`.
    """

    kind: str
    key: str
    name: str
    inner: "Derived | None"
    columns: tuple[str, ...]
    expression: str | None
    bound: float | str | None

    @property
    def kinds(self) -> tuple[str, ...]:
        """Its own kind, and those of the calls inside it."""
        return (self.kind, *(self.inner.kinds if self.inner else ()))

    @property
    def root(self) -> "Derived":
        """The innermost call."""
        return self.inner.root if self.inner else self

    @property
    def column(self) -> str | None:
        """The column at its root, unless that is an expression."""
        return None if self.root.expression else self.columns[0]


def is_derived(node: ast.AST) -> bool:
    """Whether this is such a call."""
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) in KINDS


def spelt(node: ast.AST, quoted: Mapping[str, str]) -> str:
    """An expression in one spelling. `quoted` has the column behind each name that stands for one."""
    node = copy.deepcopy(node)
    for each in ast.walk(node):
        if isinstance(each, ast.Name) and each.id in quoted:
            name = quoted[each.id]
            each.id = name if name.isidentifier() and not iskeyword(name) else f"`{name}`"
    return ast.unparse(node)


def key_of_text(text: str) -> str:
    """That spelling of some text, or the text itself if it is no expression."""
    from formulaic.utils.code import sanitize_variable_names

    quoted: dict[str, str] = {}
    with suppress(SyntaxError, ValueError, RecursionError, IndexError), warnings.catch_warnings():
        warnings.simplefilter("ignore", SyntaxWarning)
        code = sanitize_variable_names(text, {}, quoted, template="_quoted_{}")
        return spelt(ast.parse(code, mode="eval"), quoted)
    return text


def typed_calls(text: str) -> dict[str, str]:
    """As first typed, by its key, each call in a formula that is derived or holds one that is."""
    return {key_of_text(call): call for call in reversed([*_calls(text)])}


def hidden(role: str, name: str = "") -> str:
    """The name of a column that a table has for its own use."""
    return f"<{role}>{name}"


def is_hidden(name: str) -> bool:
    """Whether a name is one of those."""
    return name.startswith(tuple(map(hidden, ("state", "usual", "set", "cell", "mean", "start", "place"))))


def _calls(text: str) -> Iterator[str]:
    starts, last = list[int | None](), -1
    for found in CALL.finditer(text):
        if found[0] == ")" and starts:
            if (start := starts.pop()) is not None and start <= last:
                yield text[start : found.end()]
        elif found[0].endswith("("):
            starts.append(found.start() if found[1] else None)
            last = found.start() if found[1] in KINDS else last
