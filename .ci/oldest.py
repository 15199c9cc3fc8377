"""Prints pyproject.toml's lower bounds as pins, for pip's --constraint."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"].values()
for requirement in project["dependencies"] + [r for extra in extras for r in extra]:
    name, is_bounded, version = requirement.partition(">=")
    if is_bounded:
        print(f"{name.partition('[')[0]}=={version}")
