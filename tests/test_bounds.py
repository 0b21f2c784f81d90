import subprocess
import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]


def lowest(folder):
    command = [sys.executable, ROOT / ".ci" / "lowest.py"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def test_every_dependency_is_pinned_to_its_lower_bound():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert lowest(ROOT).stdout.split() == [
        f"{requirement.name}=={bound.version}"
        for requirement in map(Requirement, declared)
        for bound in requirement.specifier
        if bound.operator == ">="
    ]


def test_a_dependency_without_a_lower_bound_is_refused(tmp_path):
    (tmp_path / "pyproject.toml").write_text('project.dependencies = ["scipy>=1", "numpy<3"]')
    run = lowest(tmp_path)
    assert run.returncode == 1 and "numpy<3 has no lower bound" in run.stderr
