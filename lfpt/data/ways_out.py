"""A way out keeps what the call has already: advice to give `missing=[-88]` must not lose its -99."""

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import wraps
from typing import Any, ParamSpec

from lfpt._util.messages import DataError
from lfpt.data.cells import folded
from lfpt.data.editing.edits import Edits, as_typed
from lfpt.data.panel import Panel
from lfpt.data.parsing.levels import missing_codes

Options = ParamSpec("Options")
TEXT = r'"(?:[^"\\]|\\.)*"'
ADVICE = re.compile(
    rf'\b(missing|where|blank|carry)=(\{{(?:{TEXT}|[^{{}}"])*\}}|\[(?:{TEXT}|[^][{{}}"])*\]|{TEXT})'
)


def keeping_options(read: Callable[Options, Panel]) -> Callable[Options, Panel]:
    """Have each option that a reader's errors and notes spell out include the one that it was given."""

    @wraps(read)
    def reading(*data: Options.args, **options: Options.kwargs) -> Panel:
        def completed(message: str) -> str:
            return ADVICE.sub(lambda advice: _completed(advice, options), message)

        try:
            panel = read(*data, **options)
        except DataError as error:
            error.args = (completed(str(error)),)
            raise
        return replace(panel, notes=tuple(map(completed, panel.notes)))

    return reading


def _completed(advice: re.Match[str], options: Mapping[str, Any]) -> str:
    name = advice[1]
    if (given := options.get(name)) is None:
        return advice[0]
    try:
        advised, edits = ast.literal_eval(advice[2]), Edits.of(**{name: given})
        codes = missing_codes(given) if name == "missing" and not isinstance(given, Mapping) else ()
    except (SyntaxError, ValueError):  # The option is itself the fault, or the text was a cell's.
        return advice[0]
    if "..." in advice[2]:
        return advice[0]
    if name == "carry":
        names = [*dict.fromkeys([*edits.carry, *([advised] if isinstance(advised, str) else advised)])]
        return f"carry={as_typed(names)}"
    if name == "missing":
        response = str(options.get("response", "response"))
        return f"missing={as_typed(_missing(advised, edits.missing, list(codes), response))}"
    if not isinstance(advised, dict):
        return advice[0]
    where = {column: list(x) if len(x) > 1 else x[0] for column, x in edits.where.items()}
    return f"{name}={as_typed(_without(where | edits.blank, advised) | advised)}"


def _missing(advised: Any, by_column: Mapping[str, Any], codes: list[Any], response: str) -> Any:
    """A list is the response's codes. Advice that names the response's column is there to replace them."""
    if not isinstance(advised, dict):
        if not by_column:
            return [*dict.fromkeys([*codes, *advised])]
        advised = {response: advised}
    elif folded(response) in map(folded, advised):
        return advised
    given = {column: list(x) for column, x in by_column.items()} | ({response: codes} if codes else {})
    old = {folded(column): x for column, x in given.items()}
    both = {column: [*dict.fromkeys([*old.get(folded(column), []), *x])] for column, x in advised.items()}
    return _without(given, advised) | both


def _without(given: Mapping[str, Any], advised: Mapping[str, Any]) -> dict[str, Any]:
    return {column: x for column, x in given.items() if folded(column) not in map(folded, advised)}
