"""Views of memory for the kernels: bare addresses, read by the number or by the strip.

A `Line` is a vector of floats, `Indices` one of integers, and a `Grid` several lines.
Index them with an integer for one number, or with a strip for eight (see lanes.py)::

    for i in strips(n):
        for row in flagged(i, residual[i] < 0):
            ...

A grid stores the first strip of each of its lines, then the second, so a pass over
the design reads memory in order. Lengths are padded to whole strips. Unlike an array,
a view counts no references, checks no bounds, and does not keep its memory alive.
"""

import operator
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model

from medreg.solver.lanes import (
    DOUBLES,
    LANES,
    MASK,
    WIDTH,
    call_llvm,
    compiled_only,
    native_type,
    typing_rule,
    widen,
)

Line: TypeAlias = Any
Indices: TypeAlias = Any
Grid: TypeAlias = Any
Strip: TypeAlias = Any

INTEGER, _DOUBLE = ir.IntType(64), ir.DoubleType()
_PAIR = ir.LiteralStructType([INTEGER, INTEGER])

LINE = native_type("MedregLine", INTEGER)
INTEGER_LINE = native_type("MedregIntegerLine", INTEGER)
GRID = native_type("MedregGrid", _PAIR)  # the address and the number of lines
INTEGERS = native_type("MedregIntegers", ir.VectorType(INTEGER, WIDTH))
STRIP = native_type("MedregStrip", INTEGER)  # the index of the first of eight


def primitive(summary: str, takes: list[Any], gives: Any, emit: Any) -> Any:
    """A compiled function that `emit` writes, given a builder and the operands."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        triples = zip(values, signature.args, takes, strict=True)
        return emit(builder, *(context.cast(builder, *triple) for triple in triples))

    function = compiled_only(summary)
    typing_rule(function, len(takes), lambda *kinds: gives)
    lower_builtin(function, *[types.Any] * len(takes))(lower)
    return function


def _same(builder: Any, value: Any) -> Any:
    return value


def _element(builder: Any, line: Any, index: Any) -> Any:
    return builder.gep(builder.inttoptr(line, _DOUBLE.as_pointer()), [index])


def _prefetch(builder: Any, line: Any, index: Any) -> Any:
    pointer = builder.bitcast(_element(builder, line, index), cgutils.voidptr_t)
    read, keep, data = (ir.IntType(32)(flag) for flag in (0, 3, 1))
    call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, read, keep, data)
    return index


def _take(builder: Any, line: Any, ids: Any, step: Any, offset: Any) -> Any:
    taken = DOUBLES(ir.Undefined)
    for lane in map(ir.IntType(32), range(WIDTH)):
        index = builder.mul(builder.extract_element(ids, lane), step)
        number = builder.load(_element(builder, line, builder.add(index, offset)))
        taken = builder.insert_element(taken, number, lane)
    return taken


line_at = primitive("The floats at an address.", [types.int64], LINE, _same)
indices_at = primitive(
    "The integers at an address.", [types.int64], INTEGER_LINE, _same
)
strip_at = primitive("The strip from an index on.", [types.int64], STRIP, _same)
prefetch = primitive(
    "Start to load an item.", [LINE, types.int64], types.int64, _prefetch
)
take = primitive(
    "line[ids * step + offset] for a strip of ids.",
    [LINE, INTEGERS, types.int64, types.int64],
    LANES,
    _take,
)

address_of = compiled_only("Where an array's first element is.")
typing_rule(address_of, 1, lambda array: types.int64)


@lower_builtin(address_of, types.Array)
def _address_of(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = cgutils.create_struct_proxy(signature.args[0])(context, builder, values[0])
    return builder.ptrtoint(array.data, INTEGER)


def _item_type(view: Any, index: Any) -> Any:
    if view == GRID:
        view, index = LINE, index[1]
    if view == LINE:
        return LANES if index == STRIP else types.float64
    if view == INTEGER_LINE:
        return INTEGERS if index == STRIP else types.int64
    return None


def _pointer(context: Any, builder: Any, kinds: Any, view: Any, index: Any) -> Any:
    """Emit the address of an item."""
    item = _item_type(kinds[0], kinds[1])
    if kinds[0] == GRID:
        view, lines = cgutils.unpack_tuple(builder, view, 2)
        line, index = cgutils.unpack_tuple(builder, index, 2)
        offset = builder.mul(line, INTEGER(WIDTH))
        if item != LANES:
            lane = builder.and_(index, INTEGER(WIDTH - 1))
            offset, index = builder.add(offset, lane), builder.sub(index, lane)
        index = builder.add(offset, builder.mul(index, lines))
    stored_as = context.get_value_type(item)
    return builder.bitcast(_element(builder, view, index), stored_as.as_pointer())


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_pointer(context, builder, signature.args, *values), align=8)


def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kinds = signature.args
    item = _item_type(kinds[0], kinds[1])
    if item == LANES:
        value = widen(context, builder, kinds[2], values[2])
    else:
        value = context.cast(builder, values[2], kinds[2], item)
    builder.store(value, _pointer(context, builder, kinds, *values[:2]), align=8)
    return context.get_dummy_value()


typing_rule(operator.getitem, 2, _item_type)
typing_rule(
    operator.setitem,
    3,
    lambda view, index, value: _item_type(view, index) and types.none,
)
for _view in (LINE, INTEGER_LINE, GRID):
    lower_builtin(operator.getitem, _view, types.Any)(_load)
    lower_builtin(operator.setitem, _view, types.Any, types.Any)(_store)


class _Loop(types.SimpleIteratorType):
    """An iterator that holds the address of a counter, and a constant."""


_LOOP = ir.LiteralStructType([INTEGER.as_pointer(), INTEGER])
register_model(_Loop)(lambda table, own: models.PrimitiveModel(table, own, _LOOP))


def _start_loop(builder: Any, counter: Any, constant: Any) -> Any:
    slot = cgutils.alloca_once_value(builder, counter)
    return cgutils.make_anonymous_struct(builder, [slot, constant])


def _start_flagged(builder: Any, strip: Any, mask: Any) -> Any:
    bits = builder.zext(builder.bitcast(mask, ir.IntType(WIDTH)), INTEGER)
    return _start_loop(builder, bits, strip)


@lower_builtin("iternext", _Loop)
def _next(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit the pair of the next item and whether there is one."""
    slot, constant = cgutils.unpack_tuple(builder, values[0], 2)
    counter = builder.load(slot)
    if signature.args[0].yield_type == STRIP:
        item, is_valid = counter, builder.icmp_signed("<", counter, constant)
        builder.store(builder.add(counter, INTEGER(WIDTH)), slot)
    else:  # the counter holds a bit for each lane that is still to come
        item = builder.add(constant, builder.cttz(counter, cgutils.false_bit))
        is_valid = builder.icmp_signed("!=", counter, INTEGER(0))
        builder.store(builder.and_(counter, builder.sub(counter, INTEGER(1))), slot)
    return cgutils.make_anonymous_struct(builder, [item, is_valid])


strips = primitive(
    "Loop over the strips that hold n numbers.",
    [types.int64],
    _Loop("MedregStrips", STRIP),
    lambda builder, n: _start_loop(builder, INTEGER(0), n),
)
flagged = primitive(
    "Loop over the indices of a strip at which a mask is true.",
    [STRIP, MASK],
    _Loop("MedregFlagged", types.int64),
    _start_flagged,
)
