import numpy as np
import pandas as pd
import pytest
from statsmodels import datasets


def pytest_addoption(parser):
    parser.addoption(
        "--refresh-pages",
        action="store_true",
        help="rewrite the outputs and figures of the README, docs and vignettes",
    )


@pytest.fixture
def engel():
    return datasets.engel.load_pandas().data


@pytest.fixture
def stackloss():
    return datasets.stackloss.load_pandas().data.rename(columns=str.lower)


@pytest.fixture
def grunfeld():
    return datasets.grunfeld.load_pandas().data


@pytest.fixture
def plane():
    """y = 1 + 2 x1 + 0 x2 + noise, with a factor that has no effect."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(600, 2)), columns=["x1", "x2"])
    frame["g"] = rng.choice(list("abc"), size=600)
    frame["y"] = 1 + 2 * frame.x1 + rng.normal(size=600)
    return frame
