"""How the kernels are compiled, and cached where there is a folder to cache them in."""

import sys
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

NOTICE = "medreg is compiling its solver, which takes a few seconds on first use."
# Nothing calls the kernels from C, and wrappers for that add a second of compiling.
_BARE: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Make a function callable from compiled code; a * b + c may round once."""
    return register_jitable(**_BARE, fastmath={"contract"})(function)


def strict_kernel(function: Function) -> Function:
    """Like `kernel`, with every floating-point operation done as written."""
    return register_jitable(**_BARE, fastmath=False)(function)


def inlined(function: Function) -> Function:
    """Like `kernel`, but pasted into its caller.

    numba optimizes a function again for each level of calls above it, so this keeps
    the layers of the search from multiplying the time to compile it.
    """
    return cast(Function, numba.njit(inline="always")(function))


def entry_point(*argument_types: Any) -> Callable[[Function], Function]:
    """Compile a function that Python calls, once, for these types, without the GIL."""

    def compile_now(function: Function) -> Function:
        # numba would miss a change to a kernel in another file, and load stale code.
        function.__qualname__ += f"_{_SOURCES:08x}"
        jit: Any = partial(
            numba.njit,
            [argument_types],
            nogil=True,
            **_BARE,
            fastmath={"contract"},
        )
        with event.install_listener("numba:compile", _ANNOUNCER):
            try:
                return jit(cache=True)(function)
            # No folder is writable, the disk is full, or the cache is someone else's.
            except (RuntimeError, OSError):
                return jit()(function)

    return compile_now


def reads(dtype: Any, dimensions: int, layout: Literal["A", "C"] = "C") -> Any:
    """The type of an array that an entry point only reads; layout "A" is any."""
    return numba.types.Array(dtype, dimensions, layout, readonly=True)


class _Announcer(event.Listener):
    """Explains the wait, once, to someone at a terminal."""

    announced = False

    def on_start(self, started: event.Event) -> None:
        if not self.announced and sys.stderr is not None and sys.stderr.isatty():
            print(NOTICE, file=sys.stderr, flush=True)
        self.announced = True

    def on_end(self, ended: event.Event) -> None:
        pass


_ANNOUNCER = _Announcer()
_SOURCES = zlib.crc32(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
)
