"""The default fit on Parquet files larger than the workers' memory, beside pandas.

    python benchmarks/dask_scale.py 60_000_000

It writes sorted files to a temporary folder (80 bytes a row), fits a quarter of them
and then all on a cluster on this machine, fits all in memory, and removes the files.
The fit in memory needs about 260 bytes a row.
Peak memory is read from the system's accounting, so it runs on Linux.
"""

import argparse
import logging
import os
import re
import tempfile
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import medreg

PREDICTORS = [f"x{k}" for k in range(1, 10)]
FORMULA = f"y ~ {' + '.join(PREDICTORS)}"
ROWS_PER_FILE = 125_000
WORKERS = 2
HEAD = (
    "| Where | Rows | GB | Batches | Passes | Seconds | CPU seconds | Worker MB "
    "| Client MB | Load |"
)


def write_files(folder, rows):
    """x1 rises from file to file, and the errors are skewed and of unequal spread."""
    paths = []
    for number, first in enumerate(range(0, rows, ROWS_PER_FILE)):
        rng, count = np.random.default_rng(number), min(ROWS_PER_FILE, rows - first)
        frame = pd.DataFrame({name: rng.normal(size=count) for name in PREDICTORS})
        frame["x1"] = (first + np.arange(count)) / rows
        frame["y"] = frame.sum(axis=1) + (1 + frame.x1) * rng.exponential(size=count)
        paths.append(folder / f"{number:05}.parquet")
        frame.to_parquet(paths[-1], compression=None, use_dictionary=False)
    return paths


def peak_megabytes():
    status = Path("/proc/self/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) * 1024 / 1e6


class Passes(logging.Handler):
    count = 0

    def emit(self, record):
        self.count += record.getMessage().startswith("Pass")


def timed(work, processor_time=time.process_time):
    """The result, the seconds on the clock, and those of all processors."""
    start, used = time.perf_counter(), processor_time()
    return work(), time.perf_counter() - start, processor_time() - used


@contextmanager
def local_client(folder, memory):
    with (
        LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            memory_limit=memory,
            host="127.0.0.1",
            dashboard_address=None,
            local_directory=folder,
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster) as client,
    ):
        client.run(warm_up)
        yield client


def against_a_shuffle(paths, folder, memory):
    """All the splits with their fits, beside what moving the rows costs for one."""
    frame = dd.read_parquet(paths)
    model = medreg.quantreg(FORMULA, frame)
    shuffled = frame.assign(batch=(frame.y * 1e9 % 96).astype(int)).shuffle("batch")
    with local_client(folder, memory):
        model.fit(method=None)
        _, alone, _ = timed(partial(model.fit, method=None))
        fit, whole, _ = timed(model.fit)
        _, moving, _ = timed(shuffled.map_partitions(np.shape).compute)
    print(f"{fit.method.repeats} splits and their fits: {whole - alone:.1f} s")
    print(f"One shuffle, with no fit: {moving:.1f} s")


def on_cluster(paths, folder, memory):
    passes, log = Passes(), logging.getLogger("medreg.distributed")
    log.addHandler(passes)
    log.setLevel(logging.INFO)
    with local_client(folder, memory) as client:
        workers = set(client.nthreads())
        idle = max(client.run(peak_megabytes).values())
        print(
            f"Before any data: worker {idle:.0f} MB, client {peak_megabytes():.0f} MB"
        )

        def processor_time():
            return time.process_time() + sum(client.run(time.process_time).values())

        print(HEAD)
        for chosen in (paths[: max(len(paths) // 4, 1)], paths):
            passes.count = 0
            work = partial(medreg.rq, FORMULA, dd.read_parquet(chosen))
            fit, seconds, used = timed(work, processor_time)
            peak = max(client.run(peak_megabytes).values())
            report("Dask", fit, seconds, used, passes.count, f"{peak:,.0f}")
        print(f"Workers restarted: {len(workers - set(client.nthreads()))}")
    return fit, seconds, used


def in_memory(paths, rows):
    """Reading is not timed, and the frame is freed before the fit, to save memory."""
    names = [*PREDICTORS, "y"]
    values = np.empty((rows, len(names)), order="F")
    for number, path in enumerate(paths):
        first = number * ROWS_PER_FILE
        values[first : first + ROWS_PER_FILE] = pd.read_parquet(path)[names]
    frame = pd.DataFrame(values, columns=names, copy=False)
    model, *building = timed(partial(medreg.quantreg, FORMULA, frame))
    del frame, values
    fit, *fitting = timed(partial(model.fit, n_jobs=WORKERS))
    seconds, used = np.add(building, fitting)
    report("memory", fit, seconds, used, "", "")
    return fit, seconds, used


def report(where, fit, seconds, used, passes, worker):
    cells = [
        where,
        f"{fit.nobs:,}",
        f"{80e-9 * fit.nobs:.1f}",
        fit.method.batches,
        passes,
        f"{seconds:.0f}",
        f"{used:.0f}",
        worker,
        f"{peak_megabytes():,.0f}",
        f"{os.getloadavg()[0]:.1f}",
    ]
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def warm_up():
    medreg.rq("y ~ x", {"y": [1, 3, 2, 5], "x": [1, 2, 3, 4]}, method=None)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", type=int)
    parser.add_argument("--memory", default="800MB", help="of each worker")
    parser.add_argument("--shuffle", action="store_true", help="time a shuffle instead")
    arguments = parser.parse_args()
    warm_up()  # The workers then load the solver from its cache.
    print(f"{WORKERS} workers of {arguments.memory}; load {os.getloadavg()[0]:.1f}")
    with tempfile.TemporaryDirectory() as name:
        paths = write_files(Path(name), arguments.rows)
        if arguments.shuffle:
            against_a_shuffle(paths, name, arguments.memory)
            return
        fit, seconds, used = on_cluster(paths, name, arguments.memory)
        known, known_seconds, known_used = in_memory(paths, arguments.rows)
    print(
        f"Dask against memory: {seconds / known_seconds:.2f} times the seconds, "
        f"{used / known_used:.2f} times the CPU seconds"
    )
    print(f"Relative difference in loss: {abs(fit.loss / known.loss - 1):.1e}")


if __name__ == "__main__":
    main()
