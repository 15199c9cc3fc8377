import logging

import dask
import pytest


@pytest.fixture(autouse=True)
def little_memory():
    """So little that a few thousand rows must be fitted in passes."""
    with dask.config.set({"medreg.task-memory": "200kB"}):
        yield


@pytest.fixture
def passes(caplog):
    """A function that lists what the passes so far were for."""
    caplog.set_level(logging.INFO, "medreg.distributed")
    return lambda: [text for text in caplog.messages if text.startswith("Pass")]
