"""Evaluates an expression on the rows of a fit, and records a plan for new rows."""

import ast
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from medreg.errors import MedregError, did_you_mean
from medreg.formula import operators
from medreg.formula.columns import is_temporal, plain
from medreg.formula.functions import FUNCTIONS, NUMERIC, OWN
from medreg.formula.functions.transform import Transform
from medreg.formula.plan import (
    Apply,
    Column,
    Constant,
    Plan,
    Unavailable,
    as_rows,
    is_per_row,
)
from medreg.formula.rowwise import acts_row_by_row
from medreg.formula.scope import UNKNOWN, look_up
from medreg.formula.syntax import Alias, Expression
from medreg.formula.table import Table

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.MatMult: operator.matmul,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_SUMMARIES = (np.ndarray, pd.Series, pd.DataFrame, pd.Index, list, tuple, dict, set)


class Fitted(NamedTuple):
    """A value on the rows of the fit, and how to get it for other rows."""

    plan: Plan
    value: Any


def _constant(value: Any, name: str = "") -> Fitted:
    return Fitted(Constant(value, name), value)


def _pack(container: type, *items: Any) -> Any:
    return container(items)


def _run(source: str, /, **names: Any) -> Any:
    return eval(source, names)


class Evaluator:
    """Evaluates one expression, and notes which columns it read."""

    def __init__(
        self, expression: Expression, table: Table, context: Mapping[str, Any]
    ) -> None:
        self.aliases, self.table, self.context = expression.aliases, table, context
        self.columns: dict[str, pd.Series] = {}
        self.read_as_days: dict[str, pd.Series] = {}
        # Names that are no column. If the expression fails, one may be a misspelling.
        self.other_names: dict[str, Any] = {}

    def visit(self, node: ast.expr) -> Fitted:
        if name := self.dotted(node):
            return self.resolve(name, called=False)
        match node:
            case ast.Constant(value):
                return _constant(value)
            case ast.Call():
                return self.call(node)
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return self.apply(operators.negate, [self.visit(operand)])
            case ast.UnaryOp(op, operand):
                return self.arithmetic(op, [self.visit(operand)])
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                return self.arithmetic(op, [self.visit(left), self.visit(right)])
            case ast.BoolOp(op, values):
                join = operators.both if isinstance(op, ast.And) else operators.either
                return self.join(join, [self.visit(value) for value in values])
            case ast.Compare(left, ops, others):
                sides = [self.visit(side) for side in (left, *others)]
                links = [self.compare(op, sides[k : k + 2]) for k, op in enumerate(ops)]
                return self.join(operators.both, links)
            case ast.IfExp(test, yes, no):
                return self.apply(operators.ifelse, [*map(self.visit, (test, yes, no))])
            case ast.Attribute(owner, attribute):
                return self.attribute(self.visit(owner), attribute)
            case ast.Subscript(owner, key):
                args = [self.visit(owner), self.visit(key)]
                return self.foreign(operators.subscript, args, {}, self.source(node))
            case ast.List(items) | ast.Tuple(items):
                pack = partial(_pack, list if isinstance(node, ast.List) else tuple)
                return self.apply(pack, [*map(self.visit, items)], freeze=False)
            case ast.Slice(lower, upper, step):
                ends = [end or ast.Constant(None) for end in (lower, upper, step)]
                return self.apply(slice, [*map(self.visit, ends)])
        return self.python(node)

    def source(self, node: ast.expr) -> str:
        text = ast.unparse(node)
        for stand_in, alias in self.aliases.items():
            text = text.replace(stand_in, alias.name)
        return text

    def dotted(self, node: ast.expr) -> Alias | None:
        """`a.b.c` as one name, since in R that is what it is."""
        if isinstance(node, ast.Name):
            return self.aliases.get(node.id) or Alias(node.id)
        if isinstance(node, ast.Attribute):
            owner = self.dotted(node.value)
            if owner and owner.only is None:
                return Alias(f"{owner.name}.{node.attr}")
        return None

    def resolve(self, alias: Alias, called: bool) -> Fitted:
        """A column, else the caller's, else ours; else an attribute of one of them."""
        name = alias.name
        if alias.only == "built in":
            return _constant(FUNCTIONS[name], name)
        if name in self.table and not called and alias.only != "caller":
            return self.column(name, self.table[name])
        value = look_up(name, self.context, called)
        if value is not UNKNOWN:
            return self.outside(name, value, called)
        owner, _, attribute = name.rpartition(".")
        if owner and alias.only != "whole":
            try:
                found = self.resolve(Alias(owner, alias.only), called=False)
            except MedregError:
                if owner in self.table:
                    raise
            else:
                if hasattr(found.value, attribute):
                    self.other_names.pop(owner, None)
                    return self.attribute(found, attribute, name)
        if name == "index":
            return self.column(name, self.table.index.to_series())
        if called:
            raise MedregError(
                f"There is no function {name!r}.{did_you_mean(name, FUNCTIONS)} "
                "Define or import it where you make the model, or compute the term "
                "as a column."
            )
        raise self.table.absent(name)

    def column(self, name: str, column: pd.Series) -> Fitted:
        self.columns[name] = column
        return Fitted(Column.of(name, column), column)

    def outside(self, name: str, value: Any, called: bool) -> Fitted:
        """A caller's vector with a value for each row counts as a column."""
        rows = len(self.table)
        listed = isinstance(value, list | tuple | range) and len(value) == rows
        if listed or (is_per_row(value, rows) and len(value.shape) == 1):
            column = self.table.align(value, f"The variable {name!r}")
            return self.column(name, plain(column.rename(name)))
        if isinstance(value, np.ndarray) and is_per_row(value, rows):
            return self.unavailable(value)
        if not called:
            self.other_names[name] = value
        return _constant(value, name)

    def unavailable(self, value: Any) -> Fitted:
        if isinstance(value, pd.Series):
            value = plain(self.table.align(value, "A variable in the formula"))
        reason = (
            "its values came from outside the data. Make them a column of the data "
            "and fit again."
        )
        return Fitted(Unavailable(reason), as_rows(value, self.table))

    def attribute(self, owner: Fitted, name: str, title: str = "") -> Fitted:
        if isinstance(owner.plan, Constant):
            value = getattr(owner.value, name)
            if is_per_row(value, len(self.table)):
                return self.unavailable(value)
            return _constant(value, title or name)
        return self.foreign(operators.attribute, [owner, _constant(name)], {}, name)

    def note_days(self, args: Sequence[Fitted]) -> None:
        if any(is_temporal(arg.value) for arg in args):
            dated = {k: v for k, v in self.columns.items() if is_temporal(v)}
            self.read_as_days.update(dated)

    def arithmetic(self, op: ast.AST, args: list[Fitted]) -> Fitted:
        if len(args) == 1 or not all(is_temporal(arg.value) for arg in args):
            self.note_days(args)
        return self.apply(partial(operators.arithmetic, _ARITHMETIC[type(op)]), args)

    def compare(self, op: ast.cmpop, sides: list[Fitted]) -> Fitted:
        if type(op) in _COMPARISONS:
            return self.apply(partial(operators.compare, _COMPARISONS[type(op)]), sides)
        if isinstance(op, ast.Is | ast.IsNot):
            raise MedregError("'is' cannot compare columns. Write == or is.na(x).")
        found = self.apply(operators.is_in, sides)
        return (
            found if isinstance(op, ast.In) else self.apply(operators.negate, [found])
        )

    def join(self, function: Callable[..., Any], args: list[Fitted]) -> Fitted:
        return reduce(lambda left, right: self.apply(function, [left, right]), args)

    def call(self, node: ast.Call) -> Fitted:
        if any(isinstance(a, ast.Starred) for a in node.args) or not all(
            keyword.arg for keyword in node.keywords
        ):
            return self.python(node)
        name = self.dotted(node.func)
        callee = self.resolve(name, called=True) if name else self.visit(node.func)
        args = [self.visit(arg) for arg in node.args]
        kwargs = {str(key.arg): self.visit(key.value) for key in node.keywords}
        function, title = callee.value, self.source(node.func)
        if (
            isinstance(callee.plan, Apply)
            and callee.plan.function is operators.attribute
        ):
            owner = Fitted(callee.plan.args[0], getattr(function, "__self__", None))
            if isinstance(owner.value, pd.Series):
                method = _constant(title.rpartition(".")[2])
                args = [owner, method, *args]
                return self.foreign(operators.call_method, args, kwargs, title)
        if function is np.where and len(args) == 3:
            function = operators.ifelse
        if id(function) in NUMERIC or isinstance(function, np.ufunc):
            self.note_days(args)
        if id(function) not in OWN:
            if isinstance(function, np.ufunc) and function.signature is None:
                return self.apply(operators.call, [callee, *args], kwargs)
            return self.foreign(operators.call, [callee, *args], kwargs, title)
        kwargs = {key.lower(): value for key, value in kwargs.items()}
        if function is FUNCTIONS["Q"]:
            return self.resolve(Alias(function(*_values(args)), "whole"), called=False)
        if function is FUNCTIONS["I"] and len(args) == 1:
            return args[0]
        return self.apply(function, args, kwargs, freeze=function is not FUNCTIONS["c"])

    def apply(
        self,
        function: Callable[..., Any],
        args: Sequence[Fitted],
        kwargs: Mapping[str, Fitted] | None = None,
        freeze: bool = True,
    ) -> Fitted:
        """Call `function`. A summary of the rows, such as a mean, is kept as it is."""
        kwargs = kwargs or {}
        value = function(*_values(args), **{k: v.value for k, v in kwargs.items()})
        if isinstance(value, Transform):
            # Its other arguments have done their work, and live on in its state.
            inputs = [*args, *(v for k, v in kwargs.items() if k == "x")]
            function, args, kwargs = value, inputs[: value.inputs], {}
            value = function(*_values(args))
        per_row = is_per_row(value, len(self.table))
        if all(isinstance(arg.plan, Constant) for arg in (*args, *kwargs.values())):
            return self.unavailable(value) if per_row and freeze else _constant(value)
        is_summary = pd.api.types.is_scalar(value) or isinstance(value, _SUMMARIES)
        if freeze and is_summary and not per_row:
            return _constant(value)
        plans = {key: _kept(arg) for key, arg in kwargs.items()}
        plan = Apply(function, tuple(map(_kept, args)), plans)
        return Fitted(plan, as_rows(value, self.table))

    def foreign(
        self,
        function: Callable[..., Any],
        args: Sequence[Fitted],
        kwargs: Mapping[str, Fitted],
        title: str,
    ) -> Fitted:
        """Apply code that is not ours, and find out if new rows can be given to it."""
        plan, value = self.apply(function, args, kwargs)
        if not isinstance(plan, Apply) or not is_per_row(value, len(self.table)):
            return Fitted(plan, value)
        if not acts_row_by_row(plan, value, self.columns):
            plan = Unavailable(
                f"the value of {title} in one row depends on the other rows. Compute "
                "it as a column of both frames, or use scale, center, poly, bs, ns or "
                "cut, which remember what they learned from the fit."
            )
        return Fitted(plan, value)

    def python(self, node: ast.expr) -> Fitted:
        """Leave lambdas, comprehensions, dicts and the like to Python itself."""
        inner = list(ast.walk(node))
        names = [n for n in inner if isinstance(n, ast.Name)]
        bound = {n.id for n in names if isinstance(n.ctx, ast.Store)}
        bound |= {n.arg for n in inner if isinstance(n, ast.arg)}
        free = {n.id: self.visit(n) for n in names if n.id not in bound}
        run = partial(_run, ast.unparse(node))
        if isinstance(node, ast.ListComp) and any(
            not isinstance(arg.plan, Constant) for arg in free.values()
        ):
            run = partial(_run, f"__import__('pandas').Series({run.args[0]}).array")
        if isinstance(node, ast.Lambda):
            # A lambda cannot be pickled, but its source can.
            plans = {key: _kept(arg) for key, arg in free.items()}
            value = run(**{key: arg.value for key, arg in free.items()})
            return Fitted(Apply(run, (), plans), value)
        return self.foreign(run, [], free, self.source(node))

    def misspelling(self) -> str | None:
        """A name that was probably meant as a column, but means a function instead."""
        for name, value in self.other_names.items():
            if isinstance(value, ModuleType) or (callable(value) and name.islower()):
                return name
        return None


def _values(args: Sequence[Fitted]) -> list[Any]:
    return [arg.value for arg in args]


def _kept(arg: Fitted) -> Plan:
    return arg.plan.detached() if isinstance(arg.plan, Constant) else arg.plan
