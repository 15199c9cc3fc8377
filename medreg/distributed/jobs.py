"""Several computations that share their passes over the data.

A computation is a generator. It yields the job of its next pass, and is sent that
job's result. `together` runs many in step, so they cost the passes of the longest.
"""

from collections.abc import Callable, Generator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

Result = TypeVar("Result")


class Job(NamedTuple):
    purpose: str
    work: Callable[[Any], Any]  # on what was read of one partition
    merge: Callable[[list[Any]], Any]


Steps: TypeAlias = Generator[Job, Any, Result]


def once(job: Job) -> Steps[Any]:
    return (yield job)


def together(all_steps: Sequence[Steps[Any]], at_once: int = 0) -> Steps[list[Any]]:
    """The results of the computations, of which `at_once` run at a time, or all."""
    results: list[Any] = [None] * len(all_steps)
    waiting = list(range(len(all_steps)))[::-1]
    running: dict[int, Job] = {}

    def advance(which: int, value: Any) -> None:
        try:
            running[which] = all_steps[which].send(value)
        except StopIteration as stop:
            running.pop(which, None)
            results[which] = stop.value

    while True:
        while waiting and len(running) < (at_once or len(all_steps)):
            advance(waiting.pop(), None)
        if not running:
            return results
        purposes, works, merges = zip(*running.values(), strict=True)
        purpose = ", ".join(dict.fromkeys(", ".join(purposes).split(", ")))
        values = yield Job(purpose, partial(_work, works), partial(_merge, merges))
        for which in list(running):
            advance(which, values.pop(0))


def through(view: Callable[[Any], Any], steps: Steps[Result]) -> Steps[Result]:
    """The computation, with each partition seen through `view`."""
    value = None
    while True:
        try:
            job = steps.send(value)
        except StopIteration as stop:
            result: Result = stop.value
            return result
        value = None  # It may be large, and the pass is long.
        value = yield job._replace(work=partial(_viewed, view, job.work))


def _viewed(view: Callable[[Any], Any], work: Callable[[Any], Any], data: Any) -> Any:
    return work(view(data))


def _work(works: Sequence[Callable[[Any], Any]], data: Any) -> list[Any]:
    return [work(data) for work in works]


def _merge(merges: Sequence[Any], results: list[list[Any]]) -> list[Any]:
    return [merge([each[k] for each in results]) for k, merge in enumerate(merges)]
