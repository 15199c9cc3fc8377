"""Fits on worker processes, from sorted Parquet files."""

import logging
import os

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import medreg
from tests.distributed.frames import sorted_frame

FRAME = sorted_frame(24_000)[["y", "x", "g", "w", "firm"]]
FRAME.loc[len(FRAME) - 40 :, "g"] = "late"
FORMULA = "y ~ scale(x) + g"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("sorted")
    for number, first in enumerate(range(0, len(FRAME), 6000)):
        FRAME.iloc[first : first + 6000].to_parquet(path / f"{number}.parquet")
    return path


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    medreg.rq("y ~ x", FRAME.head(50), method=None)  # The workers load its cache.
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=tmp_path_factory.mktemp("workers"),
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def fit(frame):
    return medreg.rq(FORMULA, frame, [0.5, 0.7], weights="w", method=medreg.GHulC(6, 3))


def numbers(fits):
    return np.concatenate([[*f.params, *f.batch_params.stack()] for f in fits.values()])


@pytest.fixture(scope="module")
def fits(client, folder):
    with dask.config.set({"medreg.task-memory": "200kB"}):
        return fit(dd.read_parquet(folder))


def test_a_cluster_gives_the_fit_in_memory(fits, folder):
    known = fit(FRAME)
    pd.testing.assert_frame_equal(fits.params, known.params, rtol=1e-9)
    assert "g[T.late]" in fits.params.index
    assert fits[0.7].loss == pytest.approx(known[0.7].loss, rel=1e-12)
    np.testing.assert_allclose(fits[0.7].resid.compute(), known[0.7].resid, atol=1e-9)
    lazy = fits[0.7].get_prediction(dd.read_parquet(folder)).summary_frame()
    np.testing.assert_allclose(
        lazy.compute(), fits[0.7].get_prediction(FRAME).summary_frame()
    )


def test_one_thread_gives_the_numbers_of_two_workers(fits, folder):
    with dask.config.set(scheduler="synchronous"):
        alone = fit(dd.read_parquet(folder))
    np.testing.assert_allclose(numbers(alone), numbers(fits), rtol=1e-12)


def test_an_error_on_a_worker_reaches_the_user(client, folder):
    with pytest.raises(medreg.MedregError, match=r"log\(firm\) is infinite"):
        medreg.rq("y ~ log(firm)", dd.read_parquet(folder))


def test_many_clusters_are_counted_by_the_workers(client, folder):
    fit = medreg.rq("y ~ 1", dd.read_parquet(folder), cluster="x", method=None)
    assert "24,000 (x)" in str(fit.summary())


def test_a_worker_that_ends_in_mid_fit_changes_no_number(
    client, fits, folder, tmp_path, caplog
):
    trigger, parent = tmp_path / "trigger", os.getpid()

    def end_this_worker_once(part):
        if os.getpid() != parent and part.index[0] >= 12_000:
            try:
                trigger.unlink()
            except FileNotFoundError:
                return part
            os._exit(1)
        return part

    def arm(record):
        if "the batches' rows" in record.getMessage():
            trigger.touch()
        return True

    frame = dd.read_parquet(folder)
    frame = frame.map_partitions(end_this_worker_once, meta=frame.head(0))
    before, log = set(client.nthreads()), logging.getLogger("medreg.distributed")
    caplog.set_level(logging.INFO, log.name)
    log.addFilter(arm)
    try:
        again = fit(frame)
    finally:
        log.removeFilter(arm)
    client.wait_for_workers(2)
    assert len(before - set(client.nthreads())) == 1
    np.testing.assert_array_equal(numbers(again), numbers(fits))
