"""Our simulated figures beside a paper's, with the error of the simulation."""

import argparse
import csv
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

# A figure further than this many standard errors from the paper's gets a star.
STARRED_BEYOND = 3


@dataclass(frozen=True)
class Figure:
    """A simulated number, and the paper's as it is printed, if there is one.

    `published_error` is the paper's own simulation error; 0 for a figure from theory.
    """

    ours: float
    error: float
    published: str | None = None
    published_error: float = 0.0

    @property
    def distance(self) -> float:
        """The difference that rounding leaves, in standard errors of the difference."""
        if self.published is None:
            return 0.0
        rounding = 0.5 * 10.0 ** -len(self.published.partition(".")[2])
        difference = self.ours - float(self.published)
        excess = max(abs(difference) - rounding, 0.0)
        if excess == 0:
            return 0.0
        error = math.hypot(self.error, self.published_error)
        return math.copysign(excess / error if error else math.inf, difference)

    @property
    def agrees(self) -> bool:
        return abs(self.distance) <= STARRED_BEYOND

    def __str__(self) -> str:
        ours = f"{self.ours:8.3f} ± {self.error:<6.3f}"
        if self.published is None:
            return ours
        return f"{ours} [{self.published:>6}]{' ' if self.agrees else '*'}"


def mean_of(
    values: ArrayLike, published: str | None = None, replications: float = math.inf
) -> Figure:
    """The mean over our replications, beside the paper's over its `replications`."""
    values = np.asarray(values, dtype=float)
    spread = float(values.std(ddof=1))
    return Figure(
        float(values.mean()),
        spread / math.sqrt(len(values)),
        published,
        spread / math.sqrt(replications),
    )


def share_of(
    hits: ArrayLike,
    published: str | None = None,
    replications: float = math.inf,
    whole: int = 100,
) -> Figure:
    """As `mean_of`, for a share of hits out of `whole`.

    Errors come from the share that both simulations have in common if they agree. Our
    own share would understate them whenever it came out near 0 or 1.
    """
    hits = np.asarray(hits, dtype=float)
    common = ours = float(hits.mean())
    if published is not None:
        weight = len(hits) / (len(hits) + replications)
        common = weight * ours + (1 - weight) * float(published) / whole
    spread = whole * math.sqrt(common * (1 - common))
    errors = spread / math.sqrt(len(hits)), spread / math.sqrt(replications)
    return Figure(whole * ours, errors[0], published, errors[1])


def quantile_of(values: np.ndarray, q: float, published: str | None = None) -> Figure:
    """A quantile over the replications, with an error from its neighbours."""
    reach = 2 * math.sqrt(q * (1 - q) / len(values))
    low, middle, high = np.quantile(values, np.clip([q - reach, q, q + reach], 0, 1))
    return Figure(middle, (high - low) / 4, published)


def read_published(name: str) -> list[dict[str, str]]:
    """The rows of a table in this folder, as text so that their rounding is kept."""
    lines = Path(__file__).with_name(name).read_text(encoding="utf-8").splitlines()
    return list(csv.DictReader(line for line in lines if not line.startswith("#")))


def print_table(title: str, rows: Mapping[str, Mapping[str, Figure]]) -> list[Figure]:
    """Print a figure for each row and column, and return them all."""
    print(f"\n{title}")
    indent = max(map(len, rows))
    columns = next(iter(rows.values()))
    print(" " * indent, *(f"   {column:<25}" for column in columns))
    for label, row in rows.items():
        cells = (f"{figure!s:<28}" for figure in row.values())
        print(f"{label:<{indent}}", *cells, flush=True)
    return [figure for row in rows.values() for figure in row.values()]


def print_verdict(figures: list[Figure]) -> None:
    compared = [figure for figure in figures if figure.published is not None]
    print(
        f"\n{sum(figure.agrees for figure in compared)} of {len(compared)} figures "
        f"are within {STARRED_BEYOND} standard errors of the paper's [in brackets], "
        "beyond its rounding. A star marks the others."
    )


def options(description: str | None, replications: int) -> argparse.ArgumentParser:
    """The command line that the scripts share."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--replications", type=int, default=replications)
    parser.add_argument("--seed", type=int, default=0)
    return parser


def run_studies(
    description: str | None,
    studies: Mapping[str, Callable[[int, int], list[Figure]]],
    replications: int,
) -> None:
    """Run the studies that the command line names, on its replications and seed."""
    parser = options(description, replications)
    parser.add_argument("--studies", nargs="+", choices=studies, default=studies)
    args = parser.parse_args()
    figures = []
    for study in args.studies:
        figures += studies[study](args.replications, args.seed)
    print_verdict(figures)
