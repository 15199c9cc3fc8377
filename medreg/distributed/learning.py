"""Knots, centres, levels and summaries from all rows, for a formula run on a sample.

The formula's own functions do the learning. Each is called on a short stand-in for its
column, which has the levels, range or quantiles of the whole. A summary that has no
stand-in is refused, and never taken from the sample.
"""

import inspect
import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from medreg.distributed.partitions import Partitions
from medreg.distributed.picking import MOST_LEVELS, Picker
from medreg.distributed.reading import columns_of, compute, refuse_unavailable
from medreg.distributed.summaries import Summaries, Values
from medreg.errors import MedregError
from medreg.formula import operators
from medreg.formula.columns import factorize, kind_of, numbers
from medreg.formula.functions import FUNCTIONS
from medreg.formula.functions.transform import Transform
from medreg.formula.plan import Constant, Plan, is_per_row
from medreg.formula.recorder import Fitted, is_summary
from medreg.formula.table import Table

_LARGEST = float(np.finfo(np.float64).max)
_NAMES = {id(function): name for name, function in reversed(FUNCTIONS.items())}
_OF_LEVELS = ("C", "factor", "ordered", "relevel", "as.numeric", "as.integer")
_SUMMARIES = ("min", "max", "range", "sum", "mean", "median", "sd", "var")
_METHODS = ("min", "max", "sum", "mean", "median", "std", "var")
_FROM_NUMPY = {id(getattr(np, n)): n for n in ("min", "max", "sum", "mean", "median")}


class Learner:
    """Makes the passes that a formula's functions need, each once."""

    def __init__(self, partitions: Partitions) -> None:
        self._partitions = partitions
        self._learned: dict[bytes, Any] = {}
        self.notes: list[str] = []

    def call(
        self,
        function: Callable[..., Any],
        args: Sequence[Fitted],
        kwargs: Mapping[str, Fitted],
        rows: int,
    ) -> Any:
        """What `function` would give if its arguments held all the rows."""
        every = [*args, *kwargs.values()]
        values = [arg.value for arg in args]
        settings = {key: arg.value for key, arg in kwargs.items()}
        for arg in every:
            if isinstance(arg.plan, Constant) and is_per_row(arg.value, rows):
                raise _whole_column()
        columns = [arg for arg in every if columns_of(arg.plan)]
        if not columns:
            return function(*values, **settings)

        name = _NAMES.get(id(function), "")
        first = columns[0]
        if name.startswith("as.") and name in _OF_LEVELS and not _is_factor(first):
            name = ""
        if _learner(name) or _foreign_summary(function, every):
            for column in columns:
                refuse_unavailable("An argument", column.plan)
            # The formula is evaluated twice, on different samples.
            key = pickle.dumps((id(function), list(kwargs), [a.plan for a in every]))
            if key not in self._learned:
                call = _Call(self, name, function, args, kwargs, columns)
                self._learned[key] = call.learn()
            return self._learned[key]
        value = function(*values, **settings)
        if isinstance(value, Transform) or (
            is_summary(value) and not is_per_row(value, rows)
        ):
            raise _whole_column()
        return value

    def summaries(self, plan: Plan, column: int = 0, **ends: float) -> Summaries:
        names = columns_of(plan)
        values = Values(plan, ", ".join(names), column, **ends)
        return Summaries(self._partitions.only(names), values)

    def levels(self, plan: Plan) -> pd.Series:
        """The expression on one row for each of its values."""
        names = columns_of(plan)
        marks = partial(_marks, ", ".join(names), plan)
        partitions = self._partitions.only(names)
        picked = Picker(0, marks).pick(f"levels of {', '.join(names)}", partitions)
        (column,) = marks(picked.frame)
        if len(factorize(column)[1]) > MOST_LEVELS:
            raise MedregError(
                f"It has over {MOST_LEVELS:,} levels, so it looks like an identifier "
                "or a measurement. Leave it out, or pass it as cluster=."
            )
        return column


def _marks(title: str, plan: Plan, frame: pd.DataFrame) -> list[pd.Series]:
    return [compute(title, plan, Table(frame))]


def _is_factor(arg: Fitted) -> bool:
    return isinstance(arg.value, pd.Series) and kind_of(arg.value) == "category"


def _whole_column() -> MedregError:
    return MedregError(
        "It depends on a whole column, which no partition of a Dask frame holds. "
        "Compute that part first, as in m = data.x.mean().compute(), and write m in "
        "the formula; or use mean, sd, median, quantile, min, max or scale."
    )


def _foreign_summary(function: Callable[..., Any], args: Sequence[Fitted]) -> str:
    """The name of a plain `x.mean()`, `np.mean(x)` or the like; otherwise nothing."""
    if len(args) != 2:
        return ""
    first, second = (arg.value for arg in args)
    if function is operators.call_method and second in _METHODS:
        column, name = first, second
    elif function is operators.call:
        column, name = second, _FROM_NUMPY.get(id(first), "")
    else:
        return ""
    return name if isinstance(column, pd.Series) and kind_of(column) == "number" else ""


def _learner(name: str) -> Callable[["_Call"], Any] | None:
    if name in _OF_LEVELS:
        return _Call.levels
    if name in _SUMMARIES:
        return _Call.summary
    return {
        **dict.fromkeys(["scale", "center", "standardize"], _Call.scaling),
        **dict.fromkeys(["bs", "ns"], _Call.spline),
        **dict.fromkeys(["cr", "cc"], _Call.regression_spline),
        "cut": _Call.cut,
        "poly": _Call.polynomial,
        "quantile": _Call.quantile,
    }.get(name)


class _Call:
    """One call in a formula. `columns` are its arguments that read the data."""

    def __init__(
        self,
        learner: Learner,
        name: str,
        function: Callable[..., Any],
        args: Sequence[Fitted],
        kwargs: Mapping[str, Fitted],
        columns: list[Fitted],
    ) -> None:
        self.learner, self.function, self.columns = learner, function, columns
        self.name = name or _foreign_summary(function, args)
        self.args, self.kwargs = args, kwargs

    def learn(self) -> Any:
        x = self.columns[0]
        if len(self.columns) > 1 and self.name != "poly":
            raise _whole_column()
        if np.ndim(x.value) != 1 and _learner(self.name) is not _Call.scaling:
            raise MedregError("Its first argument must be one column.")
        return (_learner(self.name) or _Call.summary)(self)

    def arguments(self, *stand_ins: Any) -> tuple[list[Any], dict[str, Any]]:
        swaps = dict(zip(map(id, self.columns), stand_ins, strict=False))
        args = [swaps.get(id(arg), arg.value) for arg in self.args]
        return args, {
            k: swaps.get(id(arg), arg.value) for k, arg in self.kwargs.items()
        }

    def on(self, *stand_ins: Any) -> Any:
        args, kwargs = self.arguments(*map(pd.Series, stand_ins))
        return self.function(*args, **kwargs)

    def settings(self) -> dict[str, Any]:
        args, kwargs = self.arguments()
        bound = inspect.signature(self.function).bind(*args, **kwargs)
        bound.apply_defaults()
        return bound.arguments

    def finite(self, which: int = 0, column: int = 0) -> Summaries:
        plan = self.columns[which].plan
        return self.learner.summaries(plan, column, low=-_LARGEST, high=_LARGEST)

    def ends(self) -> list[float]:
        moments = self.finite().moments
        return [moments.low, moments.high]

    def levels(self) -> Any:
        return self.on(self.learner.levels(self.columns[0].plan))

    def summary(self) -> Any:
        summaries = self.learner.summaries(self.columns[0].plan)
        if self.name == "median":
            return self.on(summaries.quantiles([0.5]))
        size, mean, squares, low, high = summaries.moments
        if self.name in ("sd", "std", "var"):
            half = np.sqrt(squares / (size - 1) / 2)
            return self.on([-half, half])
        stand_ins = {"mean": [mean], "sum": [size * mean]}
        return self.on(stand_ins.get(self.name, [low, high]))

    def quantile(self) -> Any:
        summaries = self.learner.summaries(self.columns[0].plan)
        return summaries.quantiles(self.settings()["probs"])[()]

    def cut(self) -> Any:
        by_count = np.size(self.settings()["breaks"]) == 1
        return self.on(self.ends()) if by_count else self.on()

    def scaling(self) -> Any:
        settings, x = self.settings(), self.columns[0].value
        width = x.shape[1] if x.ndim == 2 else 1
        each = [self.finite(0, column).moments for column in range(width)]
        size, mean, squares, low, high = np.array(each).T
        mean = np.where(low == high, low, mean)  # No round-off may pass for a spread.
        centre = settings["center"] if self.name == "scale" else True
        spread = settings.get("scale", bool(settings.get("rescale")))
        if isinstance(centre, bool | np.bool_):
            centre = mean if centre else np.zeros(width)
        if isinstance(spread, bool | np.bool_) and spread:
            about = (low < high) * squares + size * (mean - numbers(centre)) ** 2
            spread = np.sqrt(about / np.maximum(size - settings["ddof"], 1))
        if self.name == "standardize" and not settings["center"]:
            centre = False
        return FUNCTIONS["scale"](x, centre, spread)

    def spline(self) -> Any:
        ends, settings = self.ends(), self.settings()
        rough = self.on(np.r_[ends, numbers(self.columns[0].value)])
        inner = len(rough.knots) - 2 * (rough.degree + 1)
        if settings["knots"] is not None or not inner:
            return rough
        plan = self.columns[0].plan
        within = self.learner.summaries(plan, low=rough.low, high=rough.high)
        # The quantiles of these few values are the values themselves.
        return self.on(within.quantiles(np.linspace(0, 1, inner + 2)))

    def regression_spline(self) -> Any:
        settings = self.settings()["settings"]
        if settings.get("knots") is None or settings.get("constraints") is not None:
            names = ", ".join(columns_of(self.columns[0].plan))
            self.learner.notes.append(
                f"{self.name}() of {names} learned its knots or centring from a "
                "sample of the rows, so the fit differs a little from that in memory. "
                "bs() and ns() learn from all rows."
            )
        return self.on(np.r_[self.ends(), numbers(self.columns[0].value)])

    def polynomial(self) -> Any:
        if self.settings()["raw"]:
            return self.on()
        summaries = [self.finite(which) for which in range(len(self.columns))]
        rough = self.on(
            *(
                np.r_[each.moments.low, each.moments.high, numbers(column.value)]
                for each, column in zip(summaries, self.columns, strict=True)
            )
        )
        exact = map(Summaries.recurrence, summaries, rough.recurrences)
        return replace(rough, recurrences=tuple(exact))
