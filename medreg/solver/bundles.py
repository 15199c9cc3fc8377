"""Named views of one block of scratch memory, which pass between kernels as one.

A bundle is declared as a class of annotations, and made from its `int` fields. Its
lines, and then its grids of `p` lines, lie one after another in the block, each line
`capacity` long. A named tuple would do the same, but takes far longer to compile.
"""

from functools import partial
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import make_attribute_wrapper, models

from medreg.solver.lanes import new_type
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
    members = [(name, _TYPES[kind]) for name, kind in bundle.__annotations__.items()]
    kind = new_type(
        f"Medreg{bundle.__name__}",
        lambda table, own: models.StructModel(table, own, members),
    )
    for name, _ in members:
        make_attribute_wrapper(type(kind), name, name)

    def emit(builder: Any, *values: Any) -> Any:
        pack = partial(cgutils.make_anonymous_struct, builder)
        fields = dict(zip(numbers, values, strict=True))
        address, p = fields["address"], fields["p"]
        line_size = builder.mul(fields["capacity"], INTEGER(8))
        for name in lines:
            fields[name], address = address, builder.add(address, line_size)
        for name in grids:
            fields[name] = pack([address, p])
            address = builder.add(address, builder.mul(line_size, p))
        return pack([fields[name] for name, _ in members])

    summary = f"View memory as {bundle.__name__}."
    return primitive(summary, [types.int64] * len(numbers), kind, emit)
