"""What holds for the public names as a whole."""

import ast
import json
import subprocess
import sys
from pathlib import Path

import pytest

import medreg
from tests.public_objects import instances, surface

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="module")
def objects():
    return instances()


def positional(parameters):
    return [name for name, (kind, _) in parameters.items() if "POSITIONAL" in kind]


def test_released_names_arguments_and_defaults_are_kept(objects):
    current = surface(objects)
    released = json.loads((ROOT / "tests" / "fixtures" / "released.json").read_text())
    for name, before in released.items():
        assert name in current
        now = current[name]
        assert (before is None) == (now is None), name
        if before is not None:
            assert before.items() <= now.items(), name
            assert positional(now)[: len(positional(before))] == positional(before), (
                name
            )
            assert all(now[new][1] for new in now.keys() - before.keys()), name


def test_an_idea_has_one_argument_name_wherever_it_occurs(objects):
    # R's and SciPy's names are taken too, but never alone.
    ours = {"tau": "q", "nan_policy": "missing", "scatter": "points"}
    foreign = {"level", "seed", "random_state", "quantile", "newdata", "exog", "groups"}
    for name, parameters in surface(objects).items():
        names = set(parameters or ())
        assert not names & foreign, name
        assert {ours[each] for each in names & ours.keys()} <= names, name
        if "rng" in names:
            assert parameters["rng"] == ["KEYWORD_ONLY", "0"], name


@pytest.mark.parametrize(
    ("label", "shown"),
    [
        ("model", "<QuantReg: foodexp ~ income, 235 rows, 2 terms>"),
        ("fit", "<QuantRegResults: foodexp ~ income, q=0.5, 235 rows, G-HulC>"),
        ("fits", "<QuantileProcess: foodexp ~ income, q=0.25 and 0.75, 235 rows"),
        ("summary", "0.5602"),
        ("table", "q = 0.75"),
        ("prediction", "<Prediction of 235 rows at q=0.5>"),
        ("predictions", "<ProcessPrediction at q=0.25 and 0.75>"),
        ("conformal", "<ConformalResults: foodexp ~ income, q=0.5, 235 rows"),
        ("conformal prediction", "<ConformalPrediction of 235 rows at q=0.5>"),
        ("hulc", "<HulCResults: 2 numbers, 235 rows, HulC>"),
        ("hull", "<Region: 95% convex hull for income and foodexp>"),
        ("box", "<Region: 95% box for income and foodexp>"),
        ("band", "<MonotoneBand: 95%, foodexp rising with income, 235 rows"),
        ("interval", "QuantileInterval(estimate=883.985, "),
    ],
)
def test_a_repr_says_what_the_object_holds(objects, label, shown):
    assert shown in repr(objects[label])


def test_whatever_was_fitted_tells_its_alpha(objects):
    labels = ["fit", "fits", "hulc", "hull", "band", "interval", "conformal"]
    assert [objects[label].alpha for label in labels] == [0.05] * 6 + [0.1]
    assert [objects[label].nobs for label in labels if label != "hull"] == [235] * 6


def test_every_public_member_has_a_docstring(objects):
    for name in surface(objects):
        label, _, member = name.rpartition(".")
        owner = type(objects[label]) if label else medreg
        assert not hasattr(owner, member) or getattr(owner, member).__doc__, name


def test_type_checkers_see_the_names_that_are_imported_lazily():
    tree = ast.parse(Path(medreg.__file__).read_text())
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    seen = {a.name for node in imports for a in node.names if "medreg" in node.module}
    assert seen == set(medreg.__all__)


def test_importing_medreg_loads_nothing_heavy():
    code = "import sys, medreg; print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, cwd=ROOT)
    loaded = set(run.stdout.decode().split())
    assert "medreg" in loaded
    assert not loaded & {"numba", "pandas", "scipy", "formulaic", "statsmodels"}


def test_every_public_name_exists_and_has_an_example():
    for name in medreg.__all__:
        assert ">>>" in getattr(medreg, name).__doc__, name
        assert f"::: medreg.{name}\n" in (ROOT / "docs" / "api.md").read_text(), name
