"""Expands sums and products of variables into terms, with formulaic's parser."""

from functools import reduce
from operator import mul
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.types import FormulaParser, Operator, OrderedSet, Term

from medreg.errors import MedregError
from medreg.formula.limits import MOST_COLUMNS
from medreg.formula.tokens import unreadable


def expand(skeleton: str, source: str) -> list[list[str]]:
    """The terms of a formula whose variables are plain names, without an intercept."""
    try:
        terms: Any = FormulaParser(_ROperators()).get_terms(skeleton)
    except FormulaicError as error:
        raise unreadable(source, "an operator lacks a term on one side") from error
    return [[factor.expr for factor in term.factors] for term in terms]


def _interact(left: OrderedSet[Term], right: OrderedSet[Term]) -> OrderedSet[Term]:
    products: dict[Term, None] = {}
    for term in left:
        products.update(dict.fromkeys(term * other for other in right))
        if len(products) > MOST_COLUMNS:
            raise MedregError(
                f"The formula expands to more than {MOST_COLUMNS:,} terms, which is "
                "the limit. Cross fewer variables."
            )
    return OrderedSet(products)


def _all_of(terms: OrderedSet[Term]) -> OrderedSet[Term]:
    return OrderedSet([reduce(mul, terms)] if terms else [])


def _power(terms: OrderedSet[Term], power: OrderedSet[Term]) -> OrderedSet[Term]:
    crossed = terms
    for _ in range(min(int(str(next(iter(power)))), len(terms)) - 1):
        crossed = OrderedSet([*crossed, *_interact(crossed, terms)])
    return crossed


class _ROperators(DefaultOperatorResolver):
    """R's `%in%`, and products that stop before they exhaust the memory."""

    @property
    def operators(self) -> list[Operator]:
        products: dict[str, tuple[int, Any]] = {
            "*": (200, lambda a, b: OrderedSet([*a, *b, *_interact(a, b)])),
            "/": (200, lambda a, b: OrderedSet([*a, *_interact(_all_of(a), b)])),
            "in": (250, lambda a, b: _interact(a, _all_of(b))),
            ":": (300, _interact),
            "^": (500, _power),
            "**": (500, _power),
        }
        return [op for op in super().operators if op.symbol in ("+", "-")] + [
            Operator(
                symbol, arity=2, precedence=rank, associativity="left", to_terms=rule
            )
            for symbol, (rank, rule) in products.items()
        ]
