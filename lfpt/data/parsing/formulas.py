"""Formulas, held to a small language. Formulaic evaluates a formula as Python, and a saved fit holds one."""

import ast
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

from lfpt._util.messages import DataError, listing
from lfpt.data.parsing import formula_algebra
from lfpt.data.parsing.derived import CALENDAR, KINDS, MEANS, Derived, is_derived, spelt, typed_calls
from lfpt.data.parsing.formula_hints import hints, syntax_hint

if TYPE_CHECKING:
    from formulaic.parser.types import Term

OPTIONS = ("covariates", "varying", "slopes")
TRANSFORMS = ("C", "I", "log", "log2", "log10", "exp", "sqrt", "center", "scale", "standardize")
CUBIC_BASES = ("cr", "cs", "cc")
# With their arguments after the first, as far as any sets a size.
BASES = {"poly": ("degree",), "bs": ("df", "knots", "degree")} | dict.fromkeys(CUBIC_BASES, ("df", "knots"))
# These keep something from the fitted rows.
LEARNING = ("center", "scale", "standardize", "Q", *BASES)
CODINGS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
MEMBERS = {
    "np": ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "sin", "cos", "minimum", "maximum", "pi"),
    "contr": ("treatment", "sum", "helmert", "diff", "poly"),
}
OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.Mod, ast.FloorDiv, ast.BitAnd, ast.BitOr)
# Bounds the degree and the number of columns that a basis may be asked for.
LARGEST_BASIS = 100
LONGEST = 20_000


class Formula(NamedTuple):
    """A checked formula's terms, with no intercept; its columns; those in `C(...)`; and its functions."""

    terms: tuple["Term", ...]
    columns: tuple[str, ...]
    factors: frozenset[str]
    functions: frozenset[str]
    # Its derived variables by their keys; and the columns and keys that each factor of a term looks up.
    derived: dict[str, Derived]
    reads: dict[str, tuple[str, ...]]


class Formulas(NamedTuple):
    """A design's formulas, in the order of `OPTIONS`, with each derived variable named as first typed."""

    each: tuple[Formula, ...]
    derived: dict[str, Derived]
    # Calls as they were typed, by their keys.
    typed: dict[str, str]

    @classmethod
    def of(cls, *texts: str | None) -> "Formulas":
        """Parse them. Nothing is run."""
        each = tuple(parse(option, text) for option, text in zip(OPTIONS, texts, strict=True))
        derived = {key: x for formula in each for key, x in formula.derived.items()}
        typed = typed_calls(" + ".join(filter(None, texts))) if derived else {}
        named = [x._replace(name=typed.get(key, key)) for key, x in derived.items()]
        found = cls(each, {x.name: x for x in named}, typed)
        if clashes := [name for name in found.columns if name in derived or name in found.derived]:
            raise DataError(f"{listing(clashes)} is both a column's name and a call. Rename the column.")
        return found

    @property
    def columns(self) -> list[str]:
        """All that are read."""
        return list(dict.fromkeys(name for formula in self.each for name in formula.columns))

    @property
    def reads(self) -> dict[str, frozenset[str]]:
        """The variables that each factor of a term looks up."""
        return {x: frozenset(self._named(own)) for formula in self.each for x, own in formula.reads.items()}

    @property
    def variables(self) -> list[str]:
        """The columns and the derived variables that are looked up, in order."""
        return list(dict.fromkeys(name for formula in self.each for name in self.variables_of(formula)))

    @property
    def factors(self) -> frozenset[str]:
        """Those that `C(...)` wraps, and the columns whose lags it wraps."""
        return frozenset(self._named([name for formula in self.each for name in formula.factors]))

    @property
    def own_row(self) -> set[str]:
        """The columns that a row must have itself."""
        calls = [x for x in self.derived.values() if x.kind not in ("lag", "between")]
        return {*self.variables, *(name for x in calls for name in x.columns)} - self.derived.keys()

    @property
    def averaged(self) -> set[str]:
        """Those that some row of each subject must have."""
        return {name for x in self.derived.values() if x.kind == "between" for name in x.columns}

    @property
    def undated(self) -> set[str]:
        """Those that are read other than for their weekday or hour."""
        calls = [x for x in self.derived.values() if x.kind not in CALENDAR]
        return {*self.variables, *(name for x in calls for name in x.columns)}

    def variables_of(self, formula: Formula) -> list[str]:
        """Those of one formula."""
        return self._named([name for own in formula.reads.values() for name in own])

    def _named(self, keys: Iterable[str]) -> list[str]:
        names = {x.key: name for name, x in self.derived.items()}
        return list(dict.fromkeys(names.get(key, key) for key in keys))


def formula_text(option: str, value: Any) -> str | None:
    """The option as a formula. A list names columns, as they are spelt."""
    if isinstance(value, list | tuple) and all(isinstance(name, str) for name in value):
        value = " + ".join(name if name.isidentifier() else f"`{name}`" for name in value) or None
    if not isinstance(value, str | None):
        raise DataError(
            f'{option}= must be a formula such as "age + sex", or a list of names; got {value!r}.'
        )
    if value is not None:
        parse(option, value, is_new=True)
        formula_algebra.refuse_idle_operators(option, value)
    return value


def parse(option: str, text: str | None, is_new: bool = False) -> Formula:
    """Parse a formula, and refuse all but columns, arithmetic and the listed functions. Nothing is run.

    Unless it `is_new`, it may be a saved fit's, and is spared the refusals that its release lacked.
    """
    if text is None:
        return Formula((), (), frozenset(), frozenset(), {}, {})
    parsed = _expanded(
        option, text, formula_algebra.MOST_NEW_PRODUCTS if is_new else formula_algebra.MOST_PRODUCTS
    )
    terms, reader = tuple(term for term in parsed if term.degree), _Reader(option, is_new)
    for factor in (factor for term in terms for factor in term.factors):
        reader.read(factor.expr, factor.eval_method.value)
    if not reader.columns:
        raise DataError(f"{option}={text!r} names no column. Leave it out: the intercept is always there.")
    columns, factors = tuple(dict.fromkeys(reader.columns)), frozenset(reader.factors)
    return Formula(terms, columns, factors, frozenset(reader.functions), reader.derived, reader.reads)


def _expanded(option: str, text: str, most_products: int) -> Any:
    import formulaic  # Slow to import, and most fits have no formula.

    if len(text) > LONGEST:
        raise DataError(f"{option}= has {len(text):,} characters, and the limit is {LONGEST:,}.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SyntaxWarning)
            size = formula_algebra.n_products(formula_algebra.syntax_tree(text))
            parsed = formulaic.Formula(text) if size <= most_products else None
    except Exception as error:  # Its parser raises Python's own errors as well as its own.
        cause = str(error).partition("\n")[0].partition(" (tip:")[0].rstrip(".")
        advice = hints(text) or f" {cause}.{syntax_hint(text)}"
        raise DataError(f"Cannot read {option}={text!r}.{advice}") from None
    if parsed is None:
        raise DataError(f"{option}={text!r} expands to too many terms. Cross fewer covariates.")
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise DataError(
            f"{option}= takes the right side of a formula, in one part; got {text!r}.{hints(text)}"
        )
    return parsed


class _Reader:
    """Walks expressions, noting their columns."""

    def __init__(self, option: str, is_new: bool) -> None:
        self.option, self.is_new, self.expression = option, is_new, ""
        self.columns: list[str] = []
        self.factors: set[str] = set()
        self.functions: set[str] = set()
        self.aliases: dict[str, str] = {}
        self.derived: dict[str, Derived] = {}
        self.reads: dict[str, tuple[str, ...]] = {}
        self.variables: list[str] = []

    def read(self, expression: str, method: str) -> None:
        from formulaic.utils.code import sanitize_variable_names

        self.expression, self.aliases, self.variables = expression, {}, []
        if method == "lookup":
            self.columns.append(expression)
            self.variables.append(expression)
        elif method == "python":
            # Formulaic's own rewriting, so that what is checked is what it will run.
            try:
                code = sanitize_variable_names(expression, {}, self.aliases, template="_quoted_{}")
                self._value(ast.parse(code, mode="eval").body)
            except (SyntaxError, RecursionError, IndexError):
                raise self._refusal() from None
        self.reads[expression] = tuple(self.variables)

    def _value(self, node: ast.expr) -> None:
        match node:
            case ast.Constant(value=int(number)) if number >= 2**63:
                raise self._refusal()
            case ast.Constant(value=float() | int()) | ast.Attribute(ast.Name("np"), "pi"):
                pass
            case ast.Name() | ast.Call(ast.Name("Q"), [ast.Constant(value=str())], []):
                self.columns.append(self._column(node))
                self.variables.append(self._column(node))
            case ast.Call() if is_derived(node):
                variables, derived = self.variables[:], self._derived(node)
                self.variables, self.derived[derived.key] = [*variables, derived.key], derived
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
                self._call(ast.unparse(function), arguments, keywords)
            case _:
                raise self._refusal()

    def _call(self, name: str, arguments: list[ast.expr], keywords: list[ast.keyword]) -> None:
        named = {keyword.arg or "_": keyword.value for keyword in keywords}
        if any(
            key.startswith("_") or (self.is_new and _is_truth_in_r(value)) for key, value in named.items()
        ):
            raise self._refusal()
        if name.startswith(("np.", "log", "exp", "sqrt")):
            # NumPy writes its result into one argument more.
            if named or len(arguments) != 1 + name.endswith("imum"):
                raise self._refusal(" It has the wrong arguments. For other bases there are log2 and log10.")
            for argument in arguments:
                self._value(argument)
        elif name in TRANSFORMS or name in BASES:
            data = arguments[0] if arguments else named.get("data", named.get("x"))
            self._value(data or ast.Constant(None))
            if name == "C" and arguments and (column := self._column(arguments[0])):
                self.factors.add(column)
            elif name == "C" and arguments and is_derived(arguments[0]):
                derived = self.derived[self.variables[-1]]
                is_lag = set(derived.kinds) == {"lag"} and derived.column
                self.factors |= {derived.key, *(derived.columns if is_lag else ())}
            rest = [each for each in (*arguments, *named.values()) if each is not data]
            if name in BASES:
                self._check_size(name, data, dict(zip(BASES[name], arguments[1:], strict=False)) | named)
            known = len(self.columns)
            for argument in rest:
                self._argument(argument)
            if self.is_new and len(self.columns) > known:
                raise self._refusal(" Only its first argument can be a column. Put quotes round a level.")
        else:
            for argument in *arguments, *named.values():
                self._argument(argument)
        self.functions.add(name)

    def _derived(self, call: Any) -> Derived:
        kind, key, bound = call.func.id, spelt(call, self.aliases), None
        if len(call.args) != 1 or [each.arg for each in call.keywords] not in (
            [],
            ["within"] * (kind == "lag"),
        ):
            more = ' and at most a bound, as in lag(stress, within="6h"). Two steps back is lag(lag(stress))'
            raise self._refusal(f" {kind}() takes one column{more * (kind == 'lag')}.")
        for each in call.keywords:
            if type(bound := getattr(each.value, "value", None)) not in (int, float, str) or bound == "":
                raise self._refusal(' within= must be a length of time above zero, such as "6h" or 2.')
            if isinstance(bound, int):
                self._value(each.value)
        (argument,) = call.args
        if is_derived(argument):
            inner = self._derived(argument)
            if kind != "lag" or inner.kind not in ("lag", "within"):
                more = " Write lag(within(x)) for within(lag(x))." * (kind in MEANS and inner.kind == "lag")
                raise self._refusal(
                    f" Of these calls only lag() can hold another: a lag() or a within().{more}"
                )
            return Derived(kind, key, key, inner, inner.columns, None, bound)
        known = len(self.columns)
        self._value(argument)
        columns, is_plain = tuple(dict.fromkeys(self.columns[known:])), bool(self._column(argument))
        calls = {getattr(x.func, "id", "") for x in ast.walk(argument) if isinstance(x, ast.Call)}
        if not columns or (kind in CALENDAR and not is_plain):
            raise self._refusal(f" {kind}() takes a column.")
        if held := sorted(calls & {*KINDS, *LEARNING, *CODINGS, "C"} - {"Q"}):
            raise self._refusal(f" Put {held[0]}() outside {kind}(), or put what {kind}() is of in a column.")
        return Derived(
            kind, key, key, None, columns, None if is_plain else spelt(argument, self.aliases), bound
        )

    def _check_size(self, name: str, data: Any, arguments: dict[str, ast.expr]) -> None:
        """A basis's size must be plain from its text."""
        if any(isinstance(x, ast.Call) and ast.unparse(x.func) in BASES for x in ast.walk(data)):
            raise self._refusal(" A basis cannot hold another.")
        for key in set(BASES[name]) & set(arguments):
            match arguments[key]:
                case ast.Constant(None):
                    size: float = 0
                case ast.List(knots) | ast.Tuple(knots) if key == "knots":
                    size = len(knots)
                case ast.Constant(int(size)) | ast.UnaryOp(ast.UAdd(), ast.Constant(int(size))):
                    pass
                case _:
                    size = float("inf")
            if size > LARGEST_BASIS:
                raise DataError(
                    f"{self.expression!r} asks for too large a basis, or for one of no plain size. Write df "
                    f"and degree as whole numbers up to {LARGEST_BASIS}, and knots as a list of as many."
                    f"{hints(self.expression)}"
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

    def _refusal(self, advice: str = "") -> DataError:
        names = [*TRANSFORMS, *BASES, *KINDS, *(f"np.{name}" for name in MEMBERS["np"])]
        allowed = (
            f" A formula may hold columns, numbers, arithmetic, comparisons and {listing(names, most=40)}. "
            "Put anything else in a column."
        )
        advice = advice or hints(self.expression) or allowed
        return DataError(f"{self.option}= cannot use {self.expression!r}.{advice}")


def _is_truth_in_r(node: ast.expr) -> bool:
    return isinstance(node, ast.Name) and node.id in ("TRUE", "FALSE", "T", "F")


def _is_listed(node: ast.expr) -> bool:
    match node:
        case ast.Name(name):
            return name in (*TRANSFORMS, *BASES, *CODINGS)
        case ast.Attribute(ast.Name(owner), name):
            return name in MEMBERS.get(owner, ())
    return False


def _is_coding(node: ast.expr) -> bool:
    """Whether this is a coding that is named and not called, as in `C(site, contr.sum)`."""
    is_member = isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "contr"
    return _is_listed(node) and (is_member or getattr(node, "id", None) in CODINGS)
