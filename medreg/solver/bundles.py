"""Named views of one block of scratch memory, which pass between kernels as one.

A bundle is declared as a class of annotations. Its `int` fields travel with it. Its
lines, and then its grids of `p` lines, lie one after another in the block, each line
`capacity` long. A named tuple would do the same, but takes far longer to compile.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic

from medreg.solver.lanes import native_type
from medreg.solver.memory import GRID, INTEGER, INTEGER_LINE, LINE, primitive

_TYPES = {"int": types.int64, "Line": LINE, "Indices": INTEGER_LINE, "Grid": GRID}


def _fields(bundle: type, *kinds: str) -> list[str]:
    return [name for name, kind in bundle.__annotations__.items() if kind in kinds]


def height(bundle: type) -> tuple[int, int]:
    """How many lines and how many grids a bundle has."""
    return len(_fields(bundle, "Line", "Indices")), len(_fields(bundle, "Grid"))


def maker(bundle: type) -> Any:
    """The compiled function that makes the bundle from its `int` fields.

    Among these are `address`, `capacity` and `p`. Annotations must be strings.
    """
    numbers = _fields(bundle, "int")
    lines, grids = _fields(bundle, "Line", "Indices"), _fields(bundle, "Grid")
    stored_as = ir.LiteralStructType([INTEGER] * len(numbers))
    kind = native_type(f"Medreg{bundle.__name__}", stored_as)

    @infer_getattr
    class Fields(AttributeTemplate):
        key = kind

        def resolve(self, value: Any, attr: str) -> Any:
            return _TYPES.get(bundle.__annotations__.get(attr, ""))

    @lower_getattr_generic(kind)
    def field(context: Any, builder: Any, owner: Any, value: Any, name: str) -> Any:
        def number(name: str) -> Any:
            return builder.extract_value(value, numbers.index(name))

        if name in numbers:
            return number(name)
        if name in lines:
            position = INTEGER(lines.index(name))
        else:
            position = builder.mul(number("p"), INTEGER(grids.index(name)))
            position = builder.add(position, INTEGER(len(lines)))
        offset = builder.mul(builder.mul(position, INTEGER(8)), number("capacity"))
        address = builder.add(number("address"), offset)
        if name in lines:
            return address
        return cgutils.make_anonymous_struct(builder, [address, number("p")])

    return primitive(
        f"View memory as {bundle.__name__}.",
        [types.int64] * len(numbers),
        kind,
        lambda builder, *values: cgutils.make_anonymous_struct(builder, values),
    )
