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
from lfpt.data import cycles
from lfpt.data.parsing.derived import is_derived, is_hidden, key_of_text, spelt
from lfpt.data.parsing.formulas import CUBIC_BASES, LEARNING

if TYPE_CHECKING:
    from formulaic.parser.types import Term


class Lookups(NamedTuple):
    """By its key, each derived variable's column and each call as typed; and the waves of each `hour`."""

    names: dict[str, str]
    typed: dict[str, str]
    waves: dict[str, tuple[str, ...]]


class Alias(NamedTuple):
    """A column of the table under another name. With `waves`, it stands for those of its hours."""

    column: str
    waves: tuple[str, ...] = ()


class ModelMatrix(NamedTuple):
    """Fitted terms. The intercept comes first in `spec`, and is in none of the rest."""

    spec: Any
    names: list[str]
    # Each term's columns.
    places: dict["Term", list[int]]
    # The table's column behind each name that stands for a quoted or a derived one.
    aliases: dict[str, Alias]
    # The user's expression behind each that was respelt.
    spellings: dict[str, str]

    @classmethod
    def fit(
        cls,
        terms: Sequence["Term"],
        table: pd.DataFrame,
        centre_splines: bool = False,
        lookups: Lookups | None = None,
    ) -> tuple["ModelMatrix", np.ndarray]:
        """Learn the factors' levels and the transforms from a table. Gives its columns too."""
        import formulaic
        from formulaic.parser.types import Factor, Term

        aliases: dict[str, Alias] = {}
        factors = {factor: factor for term in terms for factor in term.factors}
        for factor in factors:
            if factor.eval_method.value == "python" and (
                text := _respelt(factor.expr, aliases, centre_splines, lookups)
            ):
                factors[factor] = Factor(text, eval_method="python")
        respelt = {term: Term([factors[factor] for factor in term.factors]) for term in terms}
        formula = formulaic.Formula([*formulaic.Formula("1"), *respelt.values()])
        spellings = {new.expr: old.expr for old, new in factors.items() if new != old}
        if lookups:
            spellings = {new: lookups.typed.get(key_of_text(old), old) for new, old in spellings.items()}
        matrix = _evaluate(formula, table, aliases, spellings, "fitted")
        spec = matrix.model_spec
        names = [_as_written(name, spellings) for name in spec.column_names[1:]]
        places = {term: [place - 1 for place in spec.term_indices[new]] for term, new in respelt.items()}
        for new, own in zip(respelt.values(), places.values(), strict=True):
            text = spellings.get(new.factors[0].expr, "")
            if lookups and len(new.factors) == len(own) == 1 and text in lookups.names.values():
                names[own[0]] = text
        fitted = cls(spec, names, places, aliases, spellings)
        return fitted, fitted._finite(matrix, table)

    def values(self, table: pd.DataFrame) -> np.ndarray:
        """The columns for further rows."""
        return self._finite(_evaluate(self.spec, table, self.aliases, self.spellings, "given"), table)

    def _finite(self, matrix: np.ndarray, table: pd.DataFrame) -> np.ndarray:
        values = np.asarray(matrix, float)[:, 1:]
        for row, column in np.argwhere(~np.isfinite(values))[:1]:
            where = ", ".join(f"{name} = {table[name].iloc[row]}" for name in table if not is_hidden(name))
            raise DataError(f"{self.names[column]!r} is not a finite number where {where}.")
        return values


def _respelt(
    expression: str, aliases: dict[str, Alias], centre_splines: bool, lookups: Lookups | None
) -> str | None:
    """The expression with no two learning calls alike, if it needs a change. Adds to `aliases`."""
    from formulaic.utils.code import sanitize_variable_names

    quoted: dict[str, str] = {}
    tree = ast.parse(sanitize_variable_names(expression, {}, quoted, template="_quoted_{}"), mode="eval")
    calls = [x for x in ast.walk(tree) if isinstance(x, ast.Call) and getattr(x.func, "id", "") in LEARNING]
    has_derived = any(map(is_derived, ast.walk(tree)))
    if not calls and not has_derived:
        return None
    if has_derived:
        tree = _LookedUp(lookups or Lookups({}, {}, {}), quoted, aliases, tree.body).visit(tree)
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id in quoted:
            column = quoted[node.id]
            node.id = f"_quoted_{column.encode(errors='replace').hex()}"
            aliases[node.id] = Alias(column)
    is_changed, seen = bool(quoted) or has_derived, Counter[str]()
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


class _LookedUp(ast.NodeTransformer):
    """Puts a name in place of each derived call. An hour that is the `whole` factor is a cycle."""

    def __init__(
        self, lookups: Lookups, quoted: dict[str, str], aliases: dict[str, Alias], whole: ast.AST
    ) -> None:
        self.lookups, self.quoted, self.aliases, self.whole = lookups, quoted, aliases, whole

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not is_derived(node):
            return self.generic_visit(node)
        column = self.lookups.names[spelt(node, self.quoted)]
        waves = self.lookups.waves.get(column, ()) if node is self.whole else ()
        name = f"_{'waves' if waves else 'derived'}_{column.encode(errors='replace').hex()}"
        self.aliases[name] = Alias(column, waves)
        return ast.Name(name, ast.Load())


def _as_written(text: str, spellings: dict[str, str]) -> str:
    for respelt in sorted(spellings, key=len, reverse=True):
        text = text.replace(respelt, spellings[respelt])
    return text


def _evaluate(
    spec: Any, table: pd.DataFrame, aliases: dict[str, Alias], spellings: dict[str, str], which: str
) -> Any:
    from formulaic.errors import DataMismatchWarning

    options = {"output": "numpy", "na_action": "ignore"} if which == "fitted" else {}
    table = table.reset_index(drop=True)
    context = {"sqrt": np.sqrt} | {
        alias: cycles.waves(table[name], waves) if waves else table[name]
        for alias, (name, waves) in aliases.items()
    }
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
