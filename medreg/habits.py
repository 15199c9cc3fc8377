"""Errors that lead from R's and statsmodels' names to medreg's."""

import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, cast

from medreg.errors import MedregError, NotProvidedError, did_you_mean

Function = TypeVar("Function", bound=Callable[..., Any])

# Our names for an argument, of which the first that the function has is offered.
_RENAMED = {
    **dict.fromkeys(["tau", "taus", "quantile", "quantiles"], ("q",)),
    **dict.fromkeys(["se", "vcov", "cov_type"], ("method",)),
    **dict.fromkeys(["seed", "random_state"], ("rng",)),
    **dict.fromkeys(["na_action", "nan_policy"], ("missing",)),
    **dict.fromkeys(["groups", "clusters"], ("cluster",)),
    "newdata": ("data",),
    "endog": ("y",),
    "exog": ("X", "data"),
}
_OTHERWISE = {
    **dict.fromkeys(
        ["level", "conf_level", "confidence_level"],
        "Write alpha, which is one minus the level: alpha=0.05 for 95%.",
    ),
    **dict.fromkeys(
        ["se", "vcov", "cov_type"], "Choose it when you fit, as in method='nid'."
    ),
    **dict.fromkeys(["max_iter", "p_tol"], "The fit is exact, so leave it out."),
    **dict.fromkeys(
        ["kernel", "bandwidth", "hs"],
        "Pass a method with settings, such as medreg.Sandwich('kernel', 'bofinger').",
    ),
    "interval": "For intervals, call get_prediction(data).summary_frame().",
}


class UnknownArgumentError(MedregError, TypeError):
    """A keyword that the function does not take."""


def guided(**advice: str) -> Callable[[Function], Function]:
    """Answer an unknown keyword with what to write; `advice` is the function's own."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        known = frozenset(signature.parameters) - {"self"}
        name = function.__name__
        name = function.__qualname__.partition(".")[0] if name == "__init__" else name

        @functools.wraps(function)
        def checked(*args: Any, **kwargs: Any) -> Any:
            for key in kwargs:
                if key not in known:
                    instead = advice.get(key) or _instead_of(key, known)
                    message = f"{name}() has no argument {key!r}. {instead}"
                    raise UnknownArgumentError(message.rstrip())
            return function(*args, **kwargs)

        vars(checked)["__signature__"] = signature  # for tools that do not unwrap
        return cast(Function, checked)

    return decorate


def _instead_of(key: str, known: Collection[str]) -> str:
    for ours in _RENAMED.get(key, ()):
        if ours in known:
            return f"Here it is called {ours}."
    return _OTHERWISE.get(key) or did_you_mean(key, known).lstrip()


class Guiding:
    """Answers a member that users know from elsewhere with what to use instead."""

    _INSTEAD: ClassVar[Mapping[str, str]] = {}

    if not TYPE_CHECKING:  # A type checker should still find a misspelt member.

        def __getattr__(self, name: str) -> Any:
            if name in self._INSTEAD:
                kind = type(self).__name__
                raise NotProvidedError(f"{kind} has no {name}. {self._INSTEAD[name]}")
            # Python's own error, or that of the property which failed.
            return object.__getattribute__(self, name)
