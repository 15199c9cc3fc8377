"""Eight numbers at once: a vector type for the kernels.

Most loops here are a few dozen rows long. Left to itself, the compiler spends longer
entering and leaving such a loop than inside it, and takes long to compile it too. So
the kernels say what they mean. `Lanes` have arithmetic and comparisons, a plain number
counts as eight of itself, and LLVM maps them to whatever registers the processor has.

The functions of this module exist in compiled code only.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

Lanes: TypeAlias = Any

WIDTH = 8
DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)


def new_type(name: str, model: Callable[..., Any]) -> Any:
    """A new numba type, stored as `model` says."""
    kind = type(name, (types.Type,), {"__module__": __name__})
    globals()[name] = kind  # where the cache's pickles will look for it
    register_model(kind)(model)
    return kind(name)


def native_type(name: str, stored_as: ir.Type) -> Any:
    """A new numba type that is one LLVM value."""
    return new_type(
        name, lambda table, own: models.PrimitiveModel(table, own, stored_as)
    )


LANES = native_type("MedregLanes", DOUBLES)
MASK = native_type("MedregMask", ir.VectorType(ir.IntType(1), WIDTH))


def compiled_only(summary: str) -> Any:
    """A name that only compiled code can call."""

    def function(*arguments: Any) -> Any:
        raise TypeError(f"Only compiled code can call this. {summary}")

    function.__doc__ = summary
    return function


def typing_rule(function: Any, arity: int, rule: Callable[..., Any]) -> None:
    """Tell numba the result type of `function`; `rule` gives None if it has none."""
    typers: dict[int, Any] = {
        1: lambda a: rule(a),
        2: lambda a, b: rule(a, b),
        3: lambda a, b, c: rule(a, b, c),
        4: lambda a, b, c, d: rule(a, b, c, d),
    }
    type_callable(function)(lambda context: typers[arity])


def call_llvm(builder: Any, name: str, result: ir.Type, *arguments: Any) -> Any:
    """Emit a call of one of LLVM's own functions."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, arguments)


def widen(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Emit a number as eight of itself, and pass anything else through."""
    if not isinstance(kind, types.Number):
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(DOUBLES(ir.Undefined), number, ir.IntType(32)(0))
    return _shuffle(builder, first, [0] * WIDTH)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    positions = ir.VectorType(ir.IntType(32), WIDTH)(order)
    return builder.shuffle_vector(vector, vector, positions)


def _define(function: Any, takes: list[Any], gives: Any, emit: Any) -> Any:
    """Define `function` on lanes and masks; `emit` gets a builder and the operands."""
    is_ours = getattr(function, "__module__", None) == __name__

    def rule(*kinds: Any) -> Any:
        fits = all(
            kind == taken or (taken == LANES and isinstance(kind, types.Number))
            for kind, taken in zip(kinds, takes, strict=True)
        )
        return gives if fits and (is_ours or takes[0] in kinds) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        return emit(builder, *(widen(context, builder, *pair) for pair in pairs))

    typing_rule(function, len(takes), rule)
    if is_ours:
        lower_builtin(function, *[types.Any] * len(takes))(lower)
        return function
    lower_builtin(function, *takes)(lower)
    if takes == [LANES, LANES]:
        lower_builtin(function, LANES, types.Number)(lower)
        lower_builtin(function, types.Number, LANES)(lower)
    return function


def _comparison(symbol: str) -> Any:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


def _choice(symbol: str) -> Any:
    return lambda builder, a, b: builder.select(
        builder.fcmp_ordered(symbol, a, b), a, b
    )


def _llvm(name: str) -> Any:
    full_name = f"llvm.{name}.v{WIDTH}f64"
    return lambda builder, *values: call_llvm(builder, full_name, DOUBLES, *values)


def _reduction(combine: Any) -> Any:
    def emit(builder: Any, vector: Any) -> Any:
        for half in (4, 2, 1):
            partners = _shuffle(builder, vector, [k ^ half for k in range(WIDTH)])
            vector = combine(builder, vector, partners)
        return builder.extract_element(vector, ir.IntType(32)(0))

    return emit


for _function, _gives, _emit in [
    (operator.add, LANES, ir.IRBuilder.fadd),
    (operator.iadd, LANES, ir.IRBuilder.fadd),
    (operator.sub, LANES, ir.IRBuilder.fsub),
    (operator.mul, LANES, ir.IRBuilder.fmul),
    (operator.truediv, LANES, ir.IRBuilder.fdiv),
    (operator.lt, MASK, _comparison("<")),
    (operator.le, MASK, _comparison("<=")),
    (operator.gt, MASK, _comparison(">")),
    (operator.eq, MASK, _comparison("==")),
    (operator.ne, MASK, _comparison("!=")),
]:
    _define(_function, [LANES, LANES], _gives, _emit)
_define(operator.and_, [MASK, MASK], MASK, ir.IRBuilder.and_)
_define(operator.neg, [LANES], LANES, ir.IRBuilder.fneg)
_define(abs, [LANES], LANES, _llvm("fabs"))


def _new(summary: str, takes: list[Any], gives: Any, emit: Any) -> Any:
    return _define(compiled_only(summary), takes, gives, emit)


lanes = _new("Eight of one number.", [LANES], LANES, lambda builder, a: a)
where = _new("As np.where.", [MASK, LANES, LANES], LANES, ir.IRBuilder.select)
minimum = _new("As np.minimum.", [LANES] * 2, LANES, _choice("<"))
maximum = _new("As np.maximum.", [LANES] * 2, LANES, _choice(">"))
sqrt = _new("As np.sqrt.", [LANES], LANES, _llvm("sqrt"))
fused = _new("a * b + c, rounded once.", [LANES] * 3, LANES, _llvm("fma"))
total = _new("The sum.", [LANES], types.float64, _reduction(ir.IRBuilder.fadd))
least = _new("The smallest.", [LANES], types.float64, _reduction(_choice("<")))
greatest = _new("The largest.", [LANES], types.float64, _reduction(_choice(">")))
