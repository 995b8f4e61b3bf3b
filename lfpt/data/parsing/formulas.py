"""Formulas, held to a small language. Formulaic evaluates a formula as Python, and a saved fit holds one."""

import ast
from typing import TYPE_CHECKING, Any, NamedTuple

from lfpt._util.messages import DataError, listing

if TYPE_CHECKING:
    from formulaic.parser.types import Term

TRANSFORMS = ("C", "I", "log", "log2", "log10", "exp", "sqrt", "center", "scale", "standardize")
BASES = ("poly", "bs", "cr", "cs", "cc")
CODINGS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
MEMBERS = {
    "np": ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "sin", "cos", "minimum", "maximum", "pi"),
    "contr": ("treatment", "sum", "helmert", "diff", "poly"),
}
OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.Mod, ast.FloorDiv, ast.BitAnd, ast.BitOr)
# Bounds the degree and the number of columns that a basis may be asked for.
LARGEST_BASIS = 100


class Formula(NamedTuple):
    """A checked formula's terms, with no intercept; the columns that it reads; and those inside `C(...)`."""

    terms: tuple["Term", ...]
    columns: tuple[str, ...]
    factors: frozenset[str]


def formula_text(option: str, value: Any) -> str | None:
    """The option as a formula. A list names columns, as they are spelt."""
    if isinstance(value, list | tuple) and all(isinstance(name, str) for name in value):
        value = " + ".join(name if name.isidentifier() else f"`{name}`" for name in value) or None
    if not isinstance(value, str | None):
        raise DataError(
            f'{option}= must be a formula such as "age + sex", or a list of names; got {value!r}.'
        )
    return value


def parse(option: str, text: str | None) -> Formula:
    """Parse a formula, and refuse all but columns, arithmetic and the listed functions. Nothing is run."""
    if text is None:
        return Formula((), (), frozenset())
    import formulaic  # Slow to import, and most fits have no formula.

    try:
        parsed = formulaic.Formula(text)
    except Exception as error:  # Its parser raises Python's own errors as well as its own.
        cause = str(error).partition("\n")[0].rstrip(".")
        raise DataError(
            f"Cannot read {option}={text!r}: {cause}. Put `backticks` round a name with spaces."
        ) from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise DataError(
            f'{option}= takes the right side of a formula alone, as in "age + sex"; got {text!r}.'
        )
    terms, reader = tuple(term for term in parsed if term.degree), _Reader(option)
    for factor in (factor for term in terms for factor in term.factors):
        reader.read(factor.expr, factor.eval_method.value)
    if not terms:
        raise DataError(f"{option}={text!r} names no column. Leave it out: the intercept is always there.")
    return Formula(terms, tuple(dict.fromkeys(reader.columns)), frozenset(reader.factors))


class _Reader:
    """Walks expressions, noting their columns."""

    def __init__(self, option: str) -> None:
        self.option, self.expression = option, ""
        self.columns: list[str] = []
        self.factors: set[str] = set()
        self.aliases: dict[str, str] = {}

    def read(self, expression: str, method: str) -> None:
        from formulaic.utils.code import sanitize_variable_names

        self.expression, self.aliases = expression, {}
        if method == "lookup":
            self.columns.append(expression)
        elif method == "python":
            # Formulaic's own rewriting, so that what is checked is what it will run.
            code = sanitize_variable_names(expression, {}, self.aliases)
            try:
                self._value(ast.parse(code, mode="eval").body)
            except (SyntaxError, RecursionError):
                raise self._refusal() from None

    def _value(self, node: ast.expr) -> None:
        match node:
            case ast.Constant(value=float() | int()) | ast.Attribute(ast.Name("np"), "pi"):
                pass
            case ast.Name() | ast.Call(ast.Name("Q"), [ast.Constant(value=str())], []):
                self.columns.append(self._column(node))
            case ast.UnaryOp(operand=operand):
                self._value(operand)
            case ast.BinOp(left, operator, right) if isinstance(operator, OPERATORS):
                known = len(self.columns)
                self._value(left)
                self._value(right)
                if isinstance(operator, ast.Pow) and len(self.columns) == known:
                    raise self._refusal()  # Python would work at 9**9**9 for hours.
            case ast.Compare(left, _, others):
                for each in left, *others:
                    self._argument(each)
            case ast.Call(function, arguments, keywords) if _is_listed(function):
                self._call(function, [*arguments, *(keyword.value for keyword in keywords)])
            case _:
                raise self._refusal()

    def _call(self, function: ast.expr, arguments: list[ast.expr]) -> None:
        name = getattr(function, "id", None)
        if name == "C" and arguments and (column := self._column(arguments[0])):
            self.factors.add(column)
        for argument in arguments:
            self._argument(argument)
        for size in arguments[1:] if name in BASES else ():
            whole = isinstance(size, ast.Constant) and isinstance(size.value, int)
            if isinstance(size, ast.BinOp) or (whole and ast.literal_eval(size) > LARGEST_BASIS):
                raise DataError(
                    f"{self.expression!r} asks for too large a basis. Whole numbers in it can be "
                    f"{LARGEST_BASIS} at most: write a larger bound with a decimal point."
                )

    def _argument(self, node: ast.expr) -> None:
        if isinstance(node, ast.List | ast.Tuple):
            for each in node.elts:
                self._argument(each)
        elif not (isinstance(node, ast.Constant) or _is_coding(node)):
            self._value(node)

    def _column(self, node: ast.expr) -> str:
        match node:
            case ast.Name(name):
                return self.aliases.get(name, name)
            case ast.Call(ast.Name("Q"), [ast.Constant(value=str(name))]):
                return name
        return ""

    def _refusal(self) -> DataError:
        names = [*TRANSFORMS, *BASES, *(f"np.{name}" for name in MEMBERS["np"])]
        return DataError(
            f"{self.option}= cannot use {self.expression!r}. A formula may hold columns, numbers, "
            f"arithmetic, comparisons and {listing(names, most=40)}. Put anything else in a column."
        )


def _is_listed(node: ast.expr) -> bool:
    match node:
        case ast.Name(name):
            return name in TRANSFORMS + BASES + CODINGS
        case ast.Attribute(ast.Name(owner), name):
            return name in MEMBERS.get(owner, ())
    return False


def _is_coding(node: ast.expr) -> bool:
    """Whether this is a coding that is named and not called, as in `C(site, contr.sum)`."""
    is_member = isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "contr"
    return _is_listed(node) and (is_member or getattr(node, "id", None) in CODINGS)
