"""The methods by name. Each method's own file enters its names here."""

from collections.abc import Callable
from typing import Any, TypeVar

from medreg.arguments import check_choice
from medreg.errors import MedregError
from medreg.inference.method import Method

Settings = TypeVar("Settings", bound=type[Method])

METHODS: dict[str, Method] = {}

# Names that users bring from R and statsmodels.
_SOLVER = "picks a solver in R. medreg's solver is always exact, so leave it out"
_FOREIGN = {
    **dict.fromkeys(["br", "fn", "fnb", "pfn", "sfn"], _SOLVER),
    "boot": "is spelled 'bootstrap' here",
    "ker": "is spelled 'kernel' here",
    "robust": "is statsmodels' name for a kernel sandwich: use 'kernel'",
}


def named(name: str, **settings: Any) -> Callable[[Settings], Settings]:
    """Let ``method=name`` stand for the decorated class with these settings."""

    def enter(method: Settings) -> Settings:
        METHODS[name] = method(**settings)
        return method

    return enter


def resolve_method(method: object) -> Method:
    """The settings that a `method=` argument stands for."""
    if isinstance(method, Method):
        return method
    if isinstance(method, type) and issubclass(method, Method):
        raise MedregError(
            f"method needs an instance, not the class: write {method.__name__}()."
        )
    if isinstance(method, str) and method in _FOREIGN:
        raise MedregError(f"method={method!r} {_FOREIGN[method]}.")
    return METHODS[check_choice(method, "method", sorted(METHODS))]
