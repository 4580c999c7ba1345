"""Reads one call in a formula, such as I(a > 1 & `b c` < 2), into a label and a syntax tree.

Python's parser does the work, once the names that it would refuse or alter have stand-ins.
"""

import ast
import keyword
import re
from functools import reduce

from .mistakes import Mistake

GRAMMAR = 2
"""The version of the rules by which a formula is read. docs/file-format.md gives the earlier ones,
which a fit keeps for ever."""

STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
LETTER = r"(?:[\w.]|[^\x00-\x7f\s])"
"""A character of a name. The accents of many scripts are not matched by \\w."""

_NAMES = re.compile(
    rf"{STRING}|(?:\d+\.?\d*|\.\d+)\w*|`(?P<quoted>[^`]*)`|(?P<name>\.?[^\W\d]{LETTER}*)", re.S
)
_LOGIC = re.compile(rf"{STRING}|(&&?|\|\|?|!(?!=))", re.S)
_WORDS = {"&": " and ", "|": " or ", "!": " not "}
_RESERVED = set(keyword.kwlist) - {"and", "or", "not", "in", "is", "None", "True", "False"}
"""The keywords of Python that may be columns, such as class and yield."""

DEEPEST = 100
"""The limit on nested operations, set far below what would exhaust Python's stack."""


class Quoted(str):
    """A name that stood in backticks, and so is certainly a column."""

    __slots__ = ()


def parse_call(text: str, grammar: int = GRAMMAR) -> tuple[str, ast.expr]:
    """Returns the label and the syntax tree of an expression.

    The label is the text with the spacing and quotes that formulaic gives it. In the tree, a name
    in backticks, or a dotted one such as np.log, is a single `ast.Name`. & | and ! bind more
    loosely than comparisons, as in R.
    """
    try:
        return _parse(text if grammar > 1 else _spread_backticks(text), grammar)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise Mistake(f"{text:.80} cannot be read.", text) from None


def _parse(text: str, grammar: int) -> tuple[str, ast.expr]:
    """Returns the label and the syntax tree of an expression. Names that Python cannot parse are
    replaced by plain ones while it does so."""
    taken = set(re.findall(r"(?=(_\d{1,9}_))", text))
    prefix = next(p for k in range(len(taken) + 1) if (p := f"_{k}_") not in taken)
    names: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        name = match["name"] if match["quoted"] is None else Quoted(match["quoted"])
        if name is None or (_is_plain(name) and not isinstance(name, Quoted)):
            return match[0]
        names[key := f"{prefix}{len(names)}"] = name
        return f" {key} "

    def as_typed(match: re.Match[str]) -> str:
        return f"`{name}`" if isinstance(name := names[match[0]], Quoted) else name

    source = _NAMES.sub(stand_in, text)
    logical = grammar > 1 and any(match[1] for match in _LOGIC.finditer(source))
    tree = _parse_as_r(source) if logical else _parse_as_python(source)
    try:
        label = ast.unparse(_parse_as_python(source) if logical else tree)
    except SyntaxError:
        label = ""
    # Python drops the brackets of (a & b) > 0, which R's rules need.
    if label and (not logical or ast.dump(_parse_as_r(label)) == ast.dump(tree)):
        text = re.sub(rf"{prefix}\d+", as_typed, label)
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
        elif isinstance(node, ast.keyword) and node.arg:
            node.arg = names.get(node.arg, node.arg)
    return text.strip(), tree


def _is_plain(name: str) -> bool:
    """Tells whether Python reads `name` as it stands. It would change some letters, such as µ to
    μ."""
    return name.isascii() and name.isidentifier() and name not in _RESERVED


def _parse_as_python(source: str) -> ast.expr:
    return ast.parse(source.strip(), mode="eval").body


def _parse_as_r(source: str) -> ast.expr:
    """Parses `source` with & | and ! binding as Python's `and`, `or` and `not` do."""

    class Pairs(ast.NodeTransformer):
        def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
            sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
            return reduce(lambda a, b: ast.BinOp(a, sign, b), map(self.visit, node.values))

    words = _LOGIC.sub(lambda match: _WORDS[match[1][0]] if match[1] else match[0], source)
    return Pairs().visit(_parse_as_python(words))


def _spread_backticks(text: str) -> str:
    """Returns the text as grammar 1 saw it: a plain name that is once in backticks gets them
    wherever its letters occur, even inside a string."""
    quoted: dict[str, None] = {}

    def unquote(match: re.Match[str]) -> str:
        if not (match["quoted"] or "").isidentifier():
            return match[0]
        quoted[match["quoted"]] = None
        return f" {match['quoted']} "

    text = _parse(_NAMES.sub(unquote, text), 1)[0]
    for name in reversed(list(quoted)[:DEEPEST]):
        text = text.replace(name, f"`{name}`")
    return text


def function_of(node: ast.expr) -> str | None:
    """Returns the name of the function that `node` calls, or None.

    np.log counts as log, and factor and as.factor count as C.
    """
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
        return None
    name = re.sub(r"^(np|numpy)\.", "", node.func.id)
    return "C" if name in ("factor", "as.factor") else name
