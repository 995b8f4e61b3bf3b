"""Formulaic's evaluation of some terms, such that a row's columns never depend on the rows given with it.

Formulaic keeps what a transform learned, such as a mean, under the text of its call. A second call with the
same text gets nothing kept, and nor does one whose `quoted name` it has respelt at random. Each then learns
afresh from later rows. So it is given respelt expressions, and the columns get the user's names back.
"""

import ast
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError
from lfpt.data.parsing.formulas import CUBIC_BASES, LEARNING

if TYPE_CHECKING:
    from formulaic.parser.types import Term


class ModelMatrix(NamedTuple):
    """Fitted terms. The intercept comes first in `spec`, and is in none of the rest."""

    spec: Any
    names: list[str]
    # Each term's columns.
    places: dict["Term", list[int]]
    # The table's column behind each name that stands for a quoted one.
    aliases: dict[str, str]
    # The user's expression behind each that was respelt.
    spellings: dict[str, str]

    @classmethod
    def fit(
        cls, terms: Sequence["Term"], table: pd.DataFrame, centre_splines: bool = False
    ) -> tuple["ModelMatrix", np.ndarray]:
        """Learn the factors' levels and the transforms from a table. Gives its columns too."""
        import formulaic
        from formulaic.parser.types import Factor, Term

        aliases: dict[str, str] = {}
        factors = {factor: factor for term in terms for factor in term.factors}
        for factor in factors:
            if factor.eval_method.value == "python" and (
                text := _respelt(factor.expr, aliases, centre_splines)
            ):
                factors[factor] = Factor(text, eval_method="python")
        respelt = {term: Term([factors[factor] for factor in term.factors]) for term in terms}
        formula = formulaic.Formula([*formulaic.Formula("1"), *respelt.values()])
        spellings = {new.expr: old.expr for old, new in factors.items() if new != old}
        matrix = _evaluate(formula, table, aliases, spellings, "fitted")
        spec = matrix.model_spec
        names = [_as_written(name, spellings) for name in spec.column_names[1:]]
        places = {term: [place - 1 for place in spec.term_indices[new]] for term, new in respelt.items()}
        fitted = cls(spec, names, places, aliases, spellings)
        return fitted, fitted._finite(matrix, table)

    def values(self, table: pd.DataFrame) -> np.ndarray:
        """The columns for further rows."""
        return self._finite(_evaluate(self.spec, table, self.aliases, self.spellings, "given"), table)

    def _finite(self, matrix: np.ndarray, table: pd.DataFrame) -> np.ndarray:
        values = np.asarray(matrix, float)[:, 1:]
        for row, column in np.argwhere(~np.isfinite(values))[:1]:
            where = ", ".join(f"{name} = {table[name].iloc[row]}" for name in table)
            raise DataError(f"{self.names[column]!r} is not a finite number where {where}.")
        return values


def _respelt(expression: str, aliases: dict[str, str], centre_splines: bool) -> str | None:
    """The expression with no two learning calls alike, if it needs a change. Adds to `aliases`."""
    from formulaic.utils.code import sanitize_variable_names

    quoted: dict[str, str] = {}
    tree = ast.parse(sanitize_variable_names(expression, {}, quoted, template="_quoted_{}"), mode="eval")
    calls = [x for x in ast.walk(tree) if isinstance(x, ast.Call) and getattr(x.func, "id", "") in LEARNING]
    if not calls:
        return None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id in quoted:
            column = quoted[node.id]
            node.id = f"_quoted_{column.encode(errors='replace').hex()}"
            aliases[node.id] = column
    is_changed, seen = bool(quoted), Counter[str]()
    for call in reversed(calls):
        is_free = len(call.args) < 6 and all(keyword.arg != "constraints" for keyword in call.keywords)
        if centre_splines and is_free and getattr(call.func, "id", "") in CUBIC_BASES:
            call.keywords.append(ast.keyword("constraints", ast.Constant("center")))
            is_changed = True
        text = ast.unparse(call)
        # Unpacking nothing changes a call's text alone.
        call.args += [ast.Starred(ast.Tuple([], ast.Load()), ast.Load())] * seen[text]
        is_changed |= text in seen
        seen[text] += 1
    # The brackets keep it apart from any that the user wrote, which formulaic strips of theirs.
    return f"(({ast.unparse(tree)}))" if is_changed else None


def _as_written(text: str, spellings: dict[str, str]) -> str:
    for respelt in sorted(spellings, key=len, reverse=True):
        text = text.replace(respelt, spellings[respelt])
    return text


def _evaluate(
    spec: Any, table: pd.DataFrame, aliases: dict[str, str], spellings: dict[str, str], which: str
) -> Any:
    from formulaic.errors import DataMismatchWarning

    options = {"output": "numpy", "na_action": "ignore"} if which == "fitted" else {}
    table = table.reset_index(drop=True)
    context = {"sqrt": np.sqrt} | {alias: table[name] for alias, name in aliases.items()}
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            warnings.simplefilter("error", np.exceptions.ComplexWarning)
            matrix = spec.get_model_matrix(table, context=context, **options)
            np.asarray(matrix, float)
    except Exception as error:  # Formulaic passes on whatever a transform raises.
        cause = _as_written(str(error), spellings)
        raise DataError(f"The formula cannot be applied to the {which} covariates: {cause}") from None
    return matrix
