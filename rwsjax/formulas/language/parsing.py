"""Parses a formula's text into the variables and terms of a `Specification`."""

import ast
import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple

from ...regression.columns import DEGREE
from .expressions import Expression
from .mistakes import Mistake
from .options import (
    CONSTANTS,
    Keywords,
    arguments,
    as_domain,
    as_period,
    as_points,
    as_sizes,
    option,
    reference_level,
)
from .sides import parted
from .syntax import GRAMMAR, Quoted, function_of
from .terms import CORRELATED, Expansion, Operand, Product, expand, without_c

MAX_COEFFICIENTS = 2000

_LONGEST_TEXT, _LONGEST_LABELS = 100_000, 5_000_000
"""The most characters in a formula, and in the labels of all its terms."""

_SMOOTH_SIZE, _TENSOR_SIZE = 20, 8
"""The default k of `s` and of `te`."""

_DIRECTIONS = {"increasing": 1, "decreasing": -1}

_OWN_TERMS = ("s", "te", "re", "fe", "offset", "strata", CORRELATED)
"""The functions that cannot be part of an interaction."""


@dataclass(frozen=True)
class Variable:
    """An expression in the frame's columns, with the way in which a term uses it."""

    label: str
    expression: Expression
    use: Literal["either", "number", "factor", "random", "fixed", "smooth"] = "either"
    """With "either", the first rows decide whether the variable is a number or a factor."""
    reference: Any = None
    k: int = 0
    domain: tuple[float, float] | None = None
    period: float | None = None
    knots: tuple[float, ...] | None = None
    """A smooth's interior knots, if they were given."""
    monotone: int = 0
    """1 for a smooth that may only rise, and −1 for one that may only fall."""
    part: int = 0
    """The component of θ whose formula it is in."""


class Survival(NamedTuple):
    """The times of a response Surv(start, stop, event), and the strata."""

    start: Expression | None
    stop: Expression
    strata: tuple[Expression, ...]


class Correlated(NamedTuple):
    """A term (x | g)."""

    label: str
    groups: Expression
    intercept: bool
    variables: tuple[int, ...]


class Term(NamedTuple):
    """One term of a formula. Smooths and random effects are the penalised terms."""

    label: str
    variables: tuple[int, ...]
    """Indices into `Specification.variables`. A `by` variable comes first."""
    penalised: bool = False
    role: Literal["", "endogenous", "instrument"] = ""


@dataclass(frozen=True)
class Specification:
    """A parsed formula: all that is known about the model before any data are seen."""

    response: Expression
    failures: Expression | None
    """The second column of a cbind, whose first is `response`."""
    variables: tuple[Variable, ...]
    terms: tuple[Term, ...]
    """The intercept is a term with no variables."""
    offsets: tuple[Expression, ...]
    idle: tuple[str, ...]
    """The labels of the terms that are subtracted to no effect."""
    after_bar: tuple[int, ...] = ()
    """The variables of the fixed effects that follow a |."""
    survival: Survival | None = None
    correlated: Correlated | None = None
    components: tuple[str, ...] = ()
    """The names of θ's later components, if each has its own formula."""

    @cached_property
    def keyed(self) -> tuple[Expression, ...]:
        """The strata, or the groups of a correlated term. Their levels are known only by keys."""
        return (
            self.survival.strata
            if self.survival
            else (self.correlated.groups,)
            if self.correlated
            else ()
        )

    @property
    def marks(self) -> int:
        """The number of columns with which x ends: a row's start, stop and stratum, or its
        group."""
        return 3 if self.survival else int(bool(self.correlated))

    def part_of(self, variables: Iterable[int]) -> int:
        """Returns the component of θ that a term of these variables belongs to."""
        return max((self.variables[v].part for v in variables), default=0)

    @cached_property
    def expressions(self) -> list[Expression]:
        every = (self.response, self.failures, *(v.expression for v in self.variables))
        times = self.survival[:2] if self.survival else ()
        return [own for own in (*every, *self.offsets, *times, *self.keyed) if own]

    @cached_property
    def columns(self) -> list[str]:
        """The names of the frame's columns that the formula reads, each listed once."""
        return list(dict.fromkeys(name for e in self.expressions for name in e.columns))

    @cached_property
    def constants(self) -> list[str]:
        """Those of the `columns`, such as pi, that are constants if the data have no such column.

        A name is a column for certain if it is in backticks, or with no other column beside it.
        """
        certain = {
            name
            for e in self.expressions
            for name in e.columns
            if isinstance(name, Quoted) or CONSTANTS.keys() >= set(e.columns)
        }
        return [name for name in self.columns if name in CONSTANTS and name not in certain]

    @cached_property
    def texts(self) -> list[tuple[str, str]]:
        """Each column that is tested for equality with a quoted text, and that text."""
        return list(dict.fromkeys(pair for e in self.expressions for pair in e.texts))

    @cached_property
    def groupings(self) -> list[int]:
        """The variables that may be a large term's: each is in one `re` or `fe`, and alone."""
        each = (v for v, own in enumerate(self.variables) if own.use in ("random", "fixed"))
        return [v for v in each if [t.variables for t in self.terms if v in t.variables] == [(v,)]]

    @cached_property
    def predictors(self) -> list[int]:
        """The variables on which a prediction depends, which are all but the instruments' own."""
        own = {v for t in self.terms if t.role != "instrument" for v in t.variables}
        return sorted(own.union(self.correlated.variables if self.correlated else ()))

    def is_fixed(self, term: Term) -> bool:
        """Tells whether a term is an `fe`."""
        return any(self.variables[v].use == "fixed" for v in term.variables)

    @property
    def meaning(self) -> Any:
        """All that the fit depends on, which leaves out the labels."""
        uses = [(v.use, v.reference) for v in self.variables]
        return self.expressions, uses, [term.variables for term in self.terms]


@functools.lru_cache(256)
def parse(text: str, grammar: int = GRAMMAR) -> Specification:
    """Parses a formula, or raises a ValueError that points at the mistake in `text`."""
    try:
        if len(text) > _LONGEST_TEXT:
            raise Mistake(f"A formula may have {_LONGEST_TEXT:,} characters. This has more.", "")
        first, *later = (expand(own, grammar) for own in parted(text))
        whole = _Reader(first, grammar).specification()
        for expansion in later:
            whole = _Reader(expansion, grammar, whole).with_a_component()
        return whole
    except Mistake as mistake:
        raise mistake.within(text[:_LONGEST_TEXT]) from None
    except RecursionError:
        raise ValueError("An expression in this formula is nested too deeply.") from None


def _label(term: Product) -> str:
    return ":".join(operand.label for operand in term) or "Intercept"


def _unnamed(call: Any, least: int, most: int) -> list[ast.expr]:
    """Returns the arguments of a call of Surv or strata."""
    if call.keywords or not least <= len(call.args) <= most:
        usage = "Surv(time, event) or Surv(start, stop, event)" if least > 1 else "strata(g)"
        raise Mistake(f"Write {usage}.", str(function_of(call)))
    return call.args


def _responses(
    left: list[Product], strata: tuple[Expression, ...]
) -> tuple[Expression, Expression | None, Survival | None]:
    """Returns the response, and the failures if the left of ~ is a cbind, or the times if a
    Surv."""
    if [len(term) for term in left] == [1, 1]:
        a, b = (term[0].source for term in left)
        raise Mistake(
            f"The left of ~ must be one response. For successes and failures, write "
            f"cbind({a:.60}, {b:.60}) with equations.binomial(). For a sum, write I(...).",
            "~",
        )
    if [len(term) for term in left] != [1]:
        raise Mistake("The left of ~ must be one response. Arithmetic goes inside I(...).", "~")
    if function_of(tree := _tree(left[0][0])) == "Surv":
        *start, stop, event = map(Expression.of, _unnamed(tree, 2, 3))
        return event, None, Survival(next(iter(start), None), stop, strata)
    if strata:
        raise Mistake("strata is for a response such as Surv(time, event). Write fe(g).", "strata")
    if function_of(tree) != "cbind":
        return Expression.of(tree), None, None
    successes, failures = map(Expression.of, arguments(tree)[0])
    return successes, failures, None


def _tree(operand: Operand) -> ast.expr:
    """Returns an operand's expression, and refuses one that is only a constant."""
    if isinstance(operand.tree, ast.Constant):
        raise Mistake(
            f"{operand.label:.80} reads no column. Arithmetic goes inside I(...), and a name "
            "that is a number inside backticks.",
            operand.label,
        )
    return operand.tree


class _Reader:
    """Turns expanded terms into a `Specification`, numbering the variables as they occur."""

    def __init__(self, expansion: Expansion, grammar: int, earlier: Any = None) -> None:
        self.expansion, self.grammar, self.earlier = expansion, grammar, earlier
        self.part = len(earlier.components) + 1 if earlier else 0
        self.variables: dict[Variable, int] = (
            {v: k for k, v in enumerate(earlier.variables)} if earlier else {}
        )
        self.plain: dict[Operand, int] = {}
        self.plain_uses: dict[Expression, dict[str, int]] = {}

    def specification(self) -> Specification:
        """Builds the specification, with the plain terms before the penalised ones."""
        expansion, plain, special, offsets = self.expansion, [], [], []
        strata: list[Expression] = []
        correlated: list[Correlated] = []
        letters = sum(len(operand.label) for term in expansion.right for operand in term)
        if len(expansion.right) > MAX_COEFFICIENTS + 1 or letters > _LONGEST_LABELS:
            raise Mistake(
                f"This formula expands to too many terms: {len(expansion.right):,}, whose labels "
                f"have {letters:,} characters. A model may have {MAX_COEFFICIENTS:,} coefficients.",
                "",
            )
        for term in expansion.right:
            names = [function_of(operand.tree) for operand in term]
            if not (own := [name for name in names if name in _OWN_TERMS]):
                plain.append(Term(_label(term), tuple(map(self._plain_variable, term))))
            elif len(term) > 1:
                cures = {
                    "s": " For a curve at each level of g, write g + s(x, by=g).",
                    "re": " For random slopes, write re(g, by=x), and for pairs, re(a:b).",
                    "fe": " For pairs of levels, write fe(a:b).",
                }
                cure = cures.get(own[0], "")
                raise Mistake(f"{own[0]}(...) cannot be part of an interaction.{cure}", own[0])
            elif own[0] == "fe":
                groups = Expression.of(without_c(arguments(term[0].tree)[0][0]))
                index = self._add_variable(Variable(groups.text, groups, "fixed"))
                plain.append(Term(term[0].label, (index,)))
            elif own[0] == "offset":
                offsets.append(Expression.of(arguments(term[0].tree)[0][0]))
            elif own[0] == "strata":
                strata += (Expression.of(without_c(tree)) for tree in _unnamed(term[0].tree, 1, 9))
            elif own[0] == CORRELATED:
                correlated.append(self._correlated(term[0]))
            else:
                special.append(term[0])
        plain += self._stages([term[0] for term in expansion.right if term])
        penalised = [self._penalised_term(operand) for operand in special]
        response, failures, survival = _responses(expansion.left, tuple(strata))
        if correlated[1:] or (correlated and (survival or expansion.endogenous)):
            raise Mistake(
                "A formula may have one term of correlated slopes, and none beside Surv or "
                "instruments. For independent ones, write (x || g).",
                "|",
            )
        if survival and all(term.variables for term in plain):
            plain.insert(0, Term("Intercept", ()))  # The baseline hazard holds it.
        if not plain + penalised:
            raise Mistake("This formula has nothing to fit. For a constant, write y ~ 1.", "~")
        terms = (*plain, *penalised)
        return Specification(
            response,
            failures,
            tuple(self.variables),
            terms,
            tuple(offsets),
            self._idle(expansion),
            tuple(t.variables[0] for t in plain if t.label in map(_label, expansion.after_bar)),
            survival,
            next(iter(correlated), None),
        )

    def with_a_component(self) -> Specification:
        """Returns the earlier specification with this formula's terms, for θ's next component."""
        own, earlier = self.specification(), self.earlier
        name, special = (
            own.response.columns[0],
            own.offsets or own.correlated or self.expansion.endogenous,
        )
        if special or () not in self.expansion.right or any(map(own.is_fixed, own.terms)):
            raise Mistake(
                "A formula after the first has an intercept, and no offset, fe, instruments or "
                "correlated slopes.",
                name,
            )
        terms = (
            term._replace(label=f"{term.label}[{name}]") for term in own.terms if term.variables
        )
        return replace(
            earlier,
            variables=own.variables,
            terms=tuple(sorted((*earlier.terms, *terms), key=lambda term: term.penalised)),
            idle=earlier.idle + own.idle,
            components=(*earlier.components, str(name)),
        )

    def _correlated(self, operand: Operand) -> Correlated:
        group, intercept, slopes = operand.tree.args
        if calls := {function_of(own.tree) for own in slopes}.intersection([*_OWN_TERMS, "poly"]):
            raise Mistake(f"{calls.pop()}(...) cannot be a random slope.", "|")
        variables = tuple(map(self._plain_variable, slopes))
        return Correlated(operand.label, Expression.of(group.tree.args[0]), intercept, variables)

    def _stages(self, others: list[Operand]) -> list[Term]:
        """Returns the endogenous terms, and then their instruments."""
        endogenous, instruments = self.expansion.endogenous, self.expansion.instruments
        if endogenous and not instruments:
            raise Mistake("There are too few instruments: each must be left out of the terms.", "~")
        own = {function_of(o.tree) for term in endogenous + instruments for o in term}
        random = {function_of(o.tree) for o in others if endogenous} & {"re"}
        for name in sorted(own.intersection(_OWN_TERMS) | random):  # type: ignore[type-var]
            place = "be beside" if name == "re" else "be endogenous, or one of"
            raise Mistake(f"{name}(...) cannot {place} the instruments.", str(name))
        roles: Any = {"endogenous": endogenous, "instrument": instruments}
        return [
            Term(_label(term), tuple(map(self._plain_variable, term)), role=role)
            for role, terms in roles.items()
            for term in terms
        ]

    def _idle(self, expansion: Expansion) -> tuple[str, ...]:
        """Returns the labels of the subtractions that do nothing, but refuses that of an offset."""
        for operand in (operand for term in expansion.idle for operand in term):
            if function_of(operand.tree) == "offset" and self.grammar > 1:
                inner = Expression.of(arguments(operand.tree)[0][0]).tree
                negative = ast.unparse(ast.UnaryOp(ast.USub(), inner))
                raise Mistake(
                    "A minus sign takes a term out of a formula, so this offset would be lost. To "
                    f"subtract it from θ, write + offset({negative:.80}).",
                    "offset",
                )
        return tuple(_label(term) for term in expansion.idle if term or () in expansion.right)

    def _add_variable(self, variable: Variable) -> int:
        """Returns the index of `variable`, and adds it to the list if it is new."""
        index = self.variables.setdefault(replace(variable, part=self.part), len(self.variables))
        self.plain_uses.setdefault(variable.expression, {}).setdefault(variable.use, index)
        return index

    def _plain_variable(self, operand: Operand) -> int:
        """Returns the index of the variable for one operand of a plain term, such as x or C(g)."""
        if operand not in self.plain:
            variable = _plain(operand.label, _tree(operand))
            if operand in self.expansion.numbers:
                variable = replace(variable, use="number")
            self.plain[operand] = self._add_variable(variable)
        return self.plain[operand]

    def _by_variable(self, tree: ast.expr) -> int:
        """Returns the index of a smooth's `by` variable.

        It reuses a variable with the same expression if there is one, so that `C(g) + s(x, by=g)`
        treats g as the same factor in both terms.
        """
        uses = self.plain_uses.get(Expression.of(without_c(tree)), {})
        allowed = ("factor",) if function_of(tree) == "C" else ("factor", "either")
        if found := [uses[use] for use in allowed if use in uses]:
            return min(found)
        return self._add_variable(_plain(ast.unparse(tree), tree))

    def _penalised_term(self, operand: Operand) -> Term:
        """Builds the term for a call of `s`, `te` or `re`, and checks its options."""
        name, (inputs, keywords) = function_of(operand.tree), arguments(operand.tree)
        if name == "re":
            indices = list(map(self._add_variable, _random_variables(inputs[0], keywords)))
        else:
            indices = [self._by_variable(keywords["by"])] if "by" in keywords else []
            indices += map(self._add_variable, _smooth_variables(inputs, keywords))
        if len(set(indices)) < len(indices):
            raise Mistake("te needs two different variables.", "te")
        return Term(operand.label, tuple(indices), True)


def _plain(label: str, tree: ast.expr) -> Variable:
    if function_of(tree) != "C":
        return Variable(label, Expression.of(tree))
    (inner,), keywords = arguments(tree)
    return Variable(label, Expression.of(inner), "factor", reference_level(keywords))


def _random_variables(groups: ast.expr, keywords: Keywords) -> list[Variable]:
    """Returns the number that has random slopes, if there is one, and then the groups."""
    expression = Expression.of(without_c(groups))
    found = [Variable(expression.text, expression, "random")]
    if "by" not in keywords:
        return found
    if function_of(keywords["by"]) in ("C", "cut"):
        raise Mistake("A random slope needs a number. For pairs of levels, write re(a:b).", "by")
    slope = Expression.of(keywords["by"])
    return [Variable(slope.text, slope, "number"), *found]


def _smooth_variables(inputs: list[ast.expr], keywords: Keywords) -> list[Variable]:
    """Returns the variables of a call of `s` or `te`, each with its size and its knots."""
    sizes = option(keywords, "k", "a whole number from 4 to 1000", partial(as_sizes, len(inputs)))
    domain = option(keywords, "domain", "(low, high), as numbers or dates", as_domain)
    period = option(keywords, "period", 'a number above 0, or a time such as "24h"', as_period)
    knots = option(keywords, "knots", "a list of increasing numbers or dates", as_points)
    sign = option(keywords, "monotone", '"increasing" or "decreasing"', _DIRECTIONS.get) or 0
    if sign and period:
        raise Mistake("A smooth with a period cannot be monotone.", "monotone")
    if domain and period:
        raise Mistake("A smooth has a domain or a period, not both.", "domain")
    if knots:
        if not (domain and domain[0] < knots[0] and knots[-1] < domain[1]):
            raise Mistake(
                "The knots are the interior ones, so they need a domain that lies beyond them, as "
                "in s(x, knots=[1, 2, 5], domain=(0, 10)).",
                "knots",
            )
        if sizes not in (None, own := (len(knots) + DEGREE + 1,)):
            raise Mistake(f"These knots give k={own[0]}. Leave out k.", "k")
        sizes = own
    sizes = sizes or ((_SMOOTH_SIZE,) if len(inputs) == 1 else (_TENSOR_SIZE,) * 2)
    return [
        Variable(e.text, e, "smooth", k=k, domain=domain, period=period, knots=knots, monotone=sign)
        for e, k in zip(map(Expression.of, inputs), sizes, strict=True)
    ]
