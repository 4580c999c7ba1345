"""Expands the operators of a formula, such as * and /, into a list of terms.

The labels and the order are those of formulaic. Each product is counted before it is formed, since
a short formula can stand for a vast number of terms.
"""

import ast
import dataclasses
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from .expressions import CROSS, Expression
from .mistakes import POWER_CURE, Mistake
from .options import arguments, as_flag, option
from .sides import INSTRUMENTS, Sides, sides_of
from .syntax import Quoted, function_of, parse_call
from .tokens import NUMBER, Token, tokens_of

_MOST_TERMS, _MOST_WORK = 10_000, 1_500_000
"""The limits on the terms of any part of a formula, and on the operands that all its products and
sums go through."""

CORRELATED = "|"
"""The function that stands for (x | g). Its arguments are the operand re(g), whether there is an
intercept, and the slopes' operands."""

_WORK_OF_A_CALL = 500
_HIGHEST_POWER = 20

_PRECEDENCE = {"|": 1, "||": 1, "+": 2, "-": 2, "*": 3, "/": 3, "%in%": 3, ":": 4, "**": 5}
_OPENER = {")": "(", "]": "["}
_CURE = "Arithmetic and comparisons go inside I(...), and odd names inside backticks."


@dataclass(frozen=True)
class Operand:
    """A column, a call or a number that the operators of a formula combine."""

    label: str
    source: str = dataclasses.field(compare=False)
    """The label as it would be typed, with any backticks."""
    tree: Any = dataclasses.field(compare=False)
    column: bool = False
    """Whether it is known to be a plain column, which tells `log(x)` in backticks from the call."""


_ONE = Operand("1", "1", ast.Constant(1))
"""In grammar 1 the 1 is an operand like any other, so that subtracting b leaves 1:b."""

Product = tuple[Operand, ...]
"""One term. The intercept has no operands."""

_Terms = dict[frozenset[int], tuple[int, ...]]
"""Terms in order. Each is the indices of its operands, found by the set of them."""


class Expansion(NamedTuple):
    left: list[Product]
    right: list[Product]
    idle: list[Product]
    """The terms that are subtracted, but are not there to be taken out."""
    numbers: set[Operand]
    """The operands that cannot be factors, since `poly` takes their powers."""
    after_bar: list[Product]
    """The calls of `fe`, among the `right`, that the columns after a | stand for."""
    endogenous: list[Product]
    instruments: list[Product]


def expand(text: str, grammar: int) -> Expansion:
    """Returns the terms on each side of ~, with those of fewer operands first."""
    parts, algebra = sides_of(text), _Algebra(grammar)
    left = algebra.evaluate(parts.response)
    right = algebra.with_powers(algebra.evaluate(_with_intercept(parts.terms)))
    effects = algebra.fixed_effects(parts, right)
    stages = [algebra.with_powers(algebra.evaluate(own)) if own else {} for own in parts[3:]]
    if twice := algebra.products(stages[0][k] for k in stages[0] if k in right or k in stages[1]):
        label = ":".join(operand.source for operand in twice[0]) or "1"
        raise Mistake(
            f"{label:.80} is endogenous, so leave it out of the other terms and the instruments.",
            label,
        )
    excluded = [term for key, term in stages[1].items() if key and key not in right]
    sides = (
        left.values(),
        (right | effects).values(),
        algebra.idle,
        effects.values(),
        stages[0].values(),
        excluded,
    )
    response, terms, idle, *others = (
        [tuple(o for o in t if o is not _ONE) for t in algebra.products(side)] for side in sides
    )
    if grammar == 1 and () in terms:  # It took a column named 1 for the intercept.
        terms = [term for term in terms if [operand.label for operand in term] != ["1"]]
    ordered = (sorted(own, key=len) for own in others)
    return Expansion(response, sorted(terms, key=len), idle, algebra.numbers, *ordered)


def _with_intercept(tokens: list[Token]) -> list[Token]:
    """Puts "1 +" at the start, and at the start of each bracket like lme4's (x | g)."""
    opened, starts = [0], {0}
    for k, token in enumerate(tokens):
        if token.kind in _OPENER.values():
            opened.append(k + 1)
        elif token.kind in _OPENER and len(opened) > 1:
            opened.pop()
        elif token.kind in ("|", "||"):
            if len(opened) == 1:
                raise Mistake("A || must stand in brackets, as in (x || g).", "||")
            starts.add(opened[-1])
    one = [Token("word", "1"), Token("+", "+")]
    return [t for k, token in enumerate(tokens) for t in [*one * (k in starts), token]] or one[:1]


def _merge_signs(tokens: list[Token]) -> list[Token]:
    """Reads 0 as −1, and makes one sign of each run of + and −."""
    merged: list[Token] = []
    for token in tokens:
        zero = token[:2] == ("word", "0")
        for part in [Token("-", "0"), Token("word", "1")] if zero else [token]:
            if part.kind in ("+", "-") and merged and merged[-1].kind in ("+", "-"):
                sign = "+" if merged.pop().kind == part.kind else "-"
                part = Token(sign, part.text)
            merged.append(part)
    return merged


def _unexpected(token: Token) -> Mistake:
    if token.kind == "^":
        return Mistake(f"{POWER_CURE} For all pairs of terms, write (a + b + c) ** 2.", "^")
    return Mistake(
        f"This formula cannot be read: {token.text!r:.80} is out of place. {_CURE}", token.text
    )


class _Algebra:
    """Evaluates tokens to sets of terms, and counts the work."""

    def __init__(self, grammar: int) -> None:
        self.grammar, self.work = grammar, 0
        self.operands: list[Operand] = []
        self.indices: dict[Operand, int] = {}
        self.idle: list[tuple[int, ...]] = []
        self.numbers: set[Operand] = set()

    def products(self, terms: Iterable[tuple[int, ...]]) -> list[Product]:
        return [tuple(self.operands[k] for k in term) for term in terms]

    def evaluate(self, tokens: list[Token]) -> _Terms:
        """Returns the terms of `tokens`, by the shunting-yard method, which needs no recursion."""
        values: list[_Terms] = []
        signs: list[str] = []
        last = None

        def apply_down_to(precedence: int) -> None:
            while signs and _PRECEDENCE.get(signs[-1], 0) >= precedence:
                right = values.pop()
                values.append(self._apply(signs.pop(), values.pop(), right))

        for token in _merge_signs(tokens):
            kind, starting = token.kind, last is None or last.kind in _OPENER.values()
            if starting and kind in ("+", "-"):
                values.append({})
                signs.append(kind)
            elif starting or (last and last.kind in _PRECEDENCE):
                if kind in _OPENER.values():
                    signs.append(kind)
                else:
                    values.append(self._operand(token))
            elif kind in _PRECEDENCE:
                apply_down_to(_PRECEDENCE[kind] + (kind == "**"))
                signs.append(kind)
            else:
                apply_down_to(1)
                if not signs or signs.pop() != _OPENER.get(kind):
                    raise _unexpected(token)
            last = token
        if last is None or last.kind in _PRECEDENCE or set(signs) & set(_OPENER.values()):
            raise Mistake("This formula cannot be read: a term or a bracket is missing.", "")
        apply_down_to(1)
        return values[0]

    def _single(self, operand: Operand) -> _Terms:
        if (k := self.indices.setdefault(operand, len(self.operands))) == len(self.operands):
            self.operands.append(operand)
        return {frozenset([k]): (k,)}

    def _call(self, label: str, tree: ast.expr) -> _Terms:
        column = self.grammar > 1 and isinstance(tree, ast.Name)
        return self._single(Operand(label, label, tree, column))

    def _operand(self, token: Token) -> _Terms:
        """Returns the terms that one token stands for: a column, a call, or the constant."""
        kind, text, _ = token
        if kind == "call":
            self._charge(_WORK_OF_A_CALL)
            return self._nest(text) or self._call(*parse_call(text, self.grammar))
        if kind not in ("word", "quoted"):
            raise _unexpected(token)
        if (kind, text) == ("word", "."):
            raise Mistake(
                "A stream's columns are not known ahead. Name them in place of the dot, as with "
                '"y ~ " + " + ".join(names).',
                ".",
            )
        if (kind, text) == ("word", "1"):
            return {frozenset(): ()} if self.grammar > 1 else self._single(_ONE)
        if kind == "word" and NUMBER.fullmatch(text):
            return self._single(Operand(text, text, ast.Constant(text)))
        tree = ast.Name(Quoted(text) if kind == "quoted" else text)
        source = f"`{text}`" if kind == "quoted" else text
        return self._single(Operand(text, source, tree, self.grammar > 1 or text == "1"))

    def _charge(self, work: int, terms: int = 0) -> None:
        self.work += work
        if self.work > _MOST_WORK or terms > _MOST_TERMS:
            raise Mistake(
                "This formula expands to too many terms. A model may have 2,000 coefficients.", ""
            )

    def _apply(self, sign: str, left: _Terms, right: _Terms) -> _Terms:
        """Returns `left` combined with `right`. It may reuse `left`, so a long sum is linear."""
        if sign == "+":
            return self._add(left, right)
        if sign == "-":
            self._charge(len(right))
            self.idle += [term for key, term in right.items() if left.pop(key, None) is None]
            return left
        if sign == ":":
            return self._multiply(left, right)
        if sign == "*":
            products = self._multiply(left, right)
            return self._add(self._add(left, right), products)
        if sign == "**":
            return self._power(left, right)
        if sign in ("|", "||"):
            return self._random_terms(left, right, correlated=sign == "|")
        outer, inner = (left, right) if sign == "/" else (right, left)
        self._charge(sum(map(len, outer)))
        common = tuple(dict.fromkeys(k for term in outer.values() for k in term))
        return self._add(outer, self._multiply({frozenset(common): common}, inner))

    def _add(self, left: _Terms, right: _Terms) -> _Terms:
        for key, term in right.items():
            left.setdefault(key, term)
        self._charge(len(right), len(left))
        return left

    def _multiply(self, left: _Terms, right: _Terms) -> _Terms:
        """Returns the interaction of each term on the left with each on the right, as `:` does."""
        sizes = [sum(map(len, side)) + len(side) for side in (left, right)]
        self._charge(sizes[0] * len(right) + sizes[1] * len(left))
        found: _Terms = {}
        for a, first in left.items():
            for b, second in right.items():
                if (key := a | b) not in found:
                    found[key] = (*first, *(k for k in second if k not in a))
            self._charge(0, len(found))
        return found

    def _power(self, base: _Terms, power: _Terms) -> _Terms:
        """Returns the terms of base ** power, which crosses the base with itself."""
        text = " + ".join(
            ":".join(o.source for o in t) or "1" for t in self.products(power.values())
        )
        if not (text.isascii() and text.isdigit() and len(text) < 10 and int(text)):
            raise Mistake("The right of ** must be a whole number, as in (a + b + c) ** 2.", "**")
        if len(base) == 1 and self.grammar > 1:
            raise Mistake("Outside I(...), ** crosses terms. Write I(x ** 2) for a square.", "**")
        found = base
        for _ in range(int(text) - 1):
            found, before = self._multiply(found, base), found
            if list(found.values()) == list(before.values()):
                break
        return found

    def _nest(self, text: str) -> _Terms | None:
        """Returns the terms of re(a/b), fe(a:b) and the like, or None for any other call."""
        call = re.fullmatch(r"[rf]e\s*\((.*)\)", text, re.S)
        if not call or self.grammar == 1:
            return None
        tokens = list(tokens_of(call[1]))
        comma = next((k for k, token in enumerate(tokens) if token.kind == ","), len(tokens))
        signs = {t.kind for t in tokens[:comma]} - {"word", "quoted", "call", "(", ")"}
        numbers = any(t.kind == "word" and NUMBER.fullmatch(t.text) for t in tokens[:comma])
        if not (signs & {"/", ":", "%in%"} or (signs and signs <= {"+", "*"} and not numbers)):
            return None
        if numbers or any(t.kind == "call" and re.match(r"[rf]e\b", t.text) for t in tokens):
            raise Mistake(f"Inside {text[:2]}, / nests groups and : crosses them. {_CURE}", text)
        rest = call[1][tokens[comma].start :] if tokens[comma:] else ""
        return self._groups(self.evaluate(tokens[:comma]), rest, text[:2])

    def _groups(self, groups: _Terms, keywords: str, function: str = "re") -> _Terms:
        """Returns a call of `function` for each of the `groups`. `keywords` is like ", by=x"."""
        found: _Terms = {}
        label, template = parse_call(f"{function}(g{keywords})")
        assert isinstance(template, ast.Call)
        for group in self.products(groups.values()):
            if not group:
                raise Mistake("The right of | must be a column of groups, as in (1 | g).", "|")
            trees = [without_c(operand.tree) for operand in group]
            inner = ast.Call(ast.Name(CROSS), trees, []) if trees[1:] else trees[0]
            tree = ast.Call(template.func, [inner, *template.args[1:]], template.keywords)
            name = f"{function}({CROSS.join(operand.source for operand in group)}{label[4:]}"
            self._charge(10 * len(name))
            self._add(found, self._call(name, tree))
        return found

    def fixed_effects(self, parts: Sides, terms: _Terms) -> _Terms:
        """Returns a call of `fe` for each term after the |. Refuses ivreg's list of instruments,
        which repeats some of the `terms`, or has functions."""
        if [token[:2] for token in parts.effects] in ([], [("word", "0")], [("word", "1")]):
            return {}
        if any(token[:2] == ("word", ".") for token in parts.effects):
            raise Mistake(INSTRUMENTS, "|")
        groups = self.evaluate(parts.effects)

        def spelt(first: _Terms, second: _Terms, *, shared: bool) -> list[str]:
            own = (term for key, term in first.items() if key and (key in second) == shared)
            return [":".join(o.source for o in term) for term in self.products(own)]

        if both := spelt(terms, groups, shared=True):
            d, z = (
                " + ".join(spelt(*pair, shared=False))
                for pair in ((terms, groups), (groups, terms))
            )
            right = f"{' + '.join(both):.200} + [{d or 'd':.200} ~ {z or 'z':.200}]"
            raise Mistake(
                f"{both[0]:.80} is on both sides of the |, and what follows a | is fixed effects. "
                f"For instruments, write the right of ~ as {right}.",
                "|",
            )
        calls = {function_of(o.tree) for term in self.products(groups.values()) for o in term}
        if calls - {None, "C", "cut"} or frozenset() in groups:
            raise Mistake(INSTRUMENTS, "|")
        return self._groups(groups, "", "fe")

    def _random_terms(self, effects: _Terms, groups: _Terms, *, correlated: bool) -> _Terms:
        """Returns the calls of `re` that lme4's (effects | groups) stands for."""
        slopes, found = self.products(effects.values()), {}  # type: ignore[var-annotated]
        if not slopes or max(map(len, slopes)) > 1:
            raise Mistake("The left of | must be 1 or single variables, as in (x || g).", "|")
        if correlated and slopes[1:]:
            if len(groups) != 1:
                raise Mistake("Correlated slopes take one column of groups, as in (x | g).", "|")
            (group,) = self.products(self._groups(groups, "").values())[0]
            left = " + ".join(
                ["0"] * (() not in slopes) + [term[0].source for term in slopes if term]
            )
            parts: Any = group, () in slopes, [term[0] for term in slopes if term]
            label = f"({left} | {group.source[3:-1]})"
            return self._single(Operand(label, label, ast.Call(ast.Name(CORRELATED), parts, [])))
        for slope in slopes:
            self._add(found, self._groups(groups, f", by={slope[0].source}" if slope else ""))
        return found

    def with_powers(self, terms: _Terms) -> _Terms:
        """Returns the terms with each poly(x, 3) replaced by x + I(x ** 2) + I(x ** 3)."""
        found: _Terms = {}
        polynomials = {k for k, o in enumerate(self.operands) if function_of(o.tree) == "poly"}
        for key, term in terms.items():
            product = {key: term}
            if key & polynomials:
                product = {frozenset(): ()}
                for k in term:
                    own = self._powers(k) if k in polynomials else self._single(self.operands[k])
                    product = self._multiply(product, own)
            self._add(found, product)
        return found

    def _powers(self, k: int) -> _Terms:
        """Expands the call of `poly` that is operand k into x, I(x ** 2) and so on."""
        (x,), keywords = arguments(self.operands[k].tree)
        degree = option(
            {"degree": ast.Constant(1)} | keywords,
            "degree",
            f"a whole number from 1 to {_HIGHEST_POWER}",
            lambda value: value if type(value) is int and 0 < value <= _HIGHEST_POWER else None,
        )
        if option(keywords, "raw", "True or False", as_flag) is False:
            raise Mistake(
                "Orthogonal polynomials need all the rows ahead. Leave out raw: plain powers give "
                "the same predictions.",
                "raw",
            )
        self._charge(10 * degree * len(self.operands[k].label))
        Expression.of(x)
        plain = isinstance(x, ast.Name | ast.Call)
        first = x if plain else ast.Call(ast.Name("I"), [x], [])
        source = f"`{x.id}`" if isinstance(getattr(x, "id", ""), Quoted) else ast.unparse(x)  # type: ignore[attr-defined]
        found = self._call(ast.unparse(first), first)
        self.numbers.update(*self.products(found.values()))
        for power in range(2, degree + 1):
            tree = ast.Call(ast.Name("I"), [ast.BinOp(x, ast.Pow(), ast.Constant(power))], [])
            self._add(
                found, self._call(f"I({source if plain else f'({source})'} ** {power})", tree)
            )
        return found


def without_c(tree: ast.expr) -> ast.expr:
    """Returns the variable inside a call of C, and any other tree as it is."""
    return arguments(tree)[0][0] if function_of(tree) == "C" else tree
