"""A formula's own operators, which combine terms and not numbers: `age**2` is `age`, and so is `age - 50`."""

from collections.abc import Iterator
from typing import Any

from lfpt._util.messages import DataError

# Formulaic lists every product before it merges the equal ones.
MOST_PRODUCTS, MOST_NEW_PRODUCTS = 500_000, 20_000


def syntax_tree(text: str) -> Any:
    """Formulaic's tree of operators and tokens, before any is applied."""
    from formulaic.parser import DefaultFormulaParser

    return DefaultFormulaParser().get_ast(text)


def n_products(node: Any) -> int:
    """A bound on the terms that expanding a tree lists. Past the limit, it stops counting."""
    if not hasattr(node, "operator"):
        return 1
    symbol, sizes = node.operator.symbol, [n_products(each) for each in node.args]
    size = sum(sizes)
    if symbol in ("**", "^"):
        digits = [str(token) for token in _tokens(node.args[1]) if str(token).isdecimal()]
        power = max((int(each[:9]) for each in digits), default=1)
        size = max(size, power, sizes[0] ** min(power, 20))
    elif symbol in ("*", ":"):
        size = sizes[0] * sizes[1] + size * (symbol == "*")
    return min(size, MOST_PRODUCTS + 1)


def refuse_idle_operators(option: str, text: str) -> None:
    """Refuse an operator that changes nothing in a formula that parses: it was meant as arithmetic."""
    for node in _nodes(syntax_tree(text)):
        symbol = node.operator.symbol
        if len(node.args) < 2 or symbol not in ("**", "^", "*", ":", "-", "/"):
            continue
        left, right = (set(each.to_terms()) for each in node.args)
        # Of a sum, what is meant is the last term's arithmetic.
        own = _shown(node.args[0] if len(left) == 1 else list(_tokens(node.args[0]))[-1])
        other = _shown(node.args[1])
        if symbol in ("**", "^") and len(left) == 1 and other != "1":
            meant, effect = f"{own}**{other}", f"is {own} alone, since a power crosses terms"
        elif symbol in ("*", ":", "/") and len(left) == 1 and left == right:
            meant, effect = f"{own}**2", f"is {own} alone, since a term is not crossed with itself"
        elif symbol == "-" and other not in ("0", "1") and left.isdisjoint(right):
            meant, effect = f"{own} - {other}", "takes nothing away, since - removes terms"
        else:
            continue
        raise DataError(
            f"In {option}={text!r}, {own} {symbol} {other} {effect}. For arithmetic, write I({meant})."
        )


def _nodes(node: Any) -> Iterator[Any]:
    waiting = [node]
    while waiting:
        if hasattr(node := waiting.pop(), "operator"):
            yield node
            waiting += node.args


def _tokens(node: Any) -> Iterator[Any]:
    if hasattr(node, "operator"):
        for each in node.args:
            yield from _tokens(each)
    else:
        yield node


def _shown(node: Any) -> str:
    if hasattr(node, "operator"):
        return f"({f' {node.operator.symbol} '.join(map(_shown, node.args))})"
    is_odd_name = node.kind.value == "name" and not node.token.isidentifier()
    return f"`{node.token}`" if is_odd_name else node.token
