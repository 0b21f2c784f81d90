"""Asking for a launcher or a sweeper after a plain `pip install .`."""

import importlib
import shutil
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture
def without_extras(tmp_path):
    """Return a PYTHONPATH on which Hydra finds only the plugin that is always installed."""
    folders = map(Path, importlib.import_module("hydra_plugins.hydra_joblib_launcher").__path__)
    package = tmp_path / "site" / "hydra_plugins"
    package.mkdir(parents=True)
    # A regular package hides the namespace package that holds the installed plugins.
    (package / "__init__.py").touch()
    for folder in folders:
        shutil.copytree(folder, package / folder.name)
    return str(package.parent)


@pytest.mark.parametrize(
    ("choice", "extra", "plugin"),
    [
        ("hydra/launcher=slurm", "slurm", "submitit"),
        ("hydra/launcher=submitit_local", "slurm", "submitit"),
        ("hydra/sweeper=optuna", "optuna", "optuna"),
    ],
)
def test_the_missing_extra_is_named(choice, extra, plugin, without_extras, process, tmp_path):
    child = process("-m", "seed=0,1", choice, PYTHONPATH=without_extras)
    assert child.communicate()[0].splitlines() == [
        f"error: this needs an extra that is not installed; run pip install '.[{extra}]'"
    ]
    assert child.returncode == 2 and not (tmp_path / "outputs").exists()
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    assert plugin in extras[extra][0]


def test_a_mistyped_launcher_is_no_missing_extra(without_extras, process):
    child = process("-m", "seed=0,1", "hydra/launcher=jobib", PYTHONPATH=without_extras)
    assert "did you mean joblib" in child.communicate()[0] and child.returncode == 2
