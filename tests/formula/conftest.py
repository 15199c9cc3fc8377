from pathlib import Path

import pandas as pd
import pytest

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def data():
    return pd.read_csv(FIXTURES / "formulas_data.csv", parse_dates=["day"])


@pytest.fixture
def new():
    return pd.read_csv(FIXTURES / "formulas_new.csv", parse_dates=["day"])
