import ast
import graphlib
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import convexnet

ROOT = Path(__file__).parents[1]


def test_the_library_loads_neither_hydra_wandb_nor_matplotlib():
    code = "import sys; from convexnet import *; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "torch" in loaded and not loaded & {"hydra", "wandb", "matplotlib"}
    assert all(getattr(convexnet, name) for name in convexnet.__all__)


def test_no_two_files_import_each_other():
    """Not even inside a function, or for types alone."""
    files = {
        ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
        for file in (ROOT / "convexnet").rglob("*.py")
    }
    graph = {name: set() for name in files}
    for name, file in files.items():
        for node in ast.walk(ast.parse(file.read_bytes())):
            for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
                module = getattr(node, "module", alias.name)
                inner = f"{module}.{alias.name}"
                graph[name] |= {inner if inner in files else module} & files.keys()
        if file.name == "__init__.py":
            assert "class " not in file.read_text("utf-8"), name
    assert sum(map(len, graph.values())) > 500
    graphlib.TopologicalSorter(graph).prepare()


@pytest.mark.ci
def test_a_type_checker_sees_the_public_names(tmp_path):
    lines = [
        "import convexnet as cn",
        "shape = cn.Measurements(cn.hull_of([[0, 0], [1, 0], [0, 1]]))",
        "value: float = cn.solve(cn.Custom(minimize='volume'), seed=1).value",
        "(shape.volume * shape.dirichlet(2)).backward()",
        "cn.Custom(minimise='volume')",
        "cn.solve(cn.Mahler(), sead=1)",
        "shape.volum",
        "shape.dirichlet('2')",
    ]
    (tmp_path / "mine.py").write_text("\n".join(lines))
    check = [sys.executable, "-m", "mypy", tmp_path / "mine.py"]
    output = subprocess.run(check, cwd=ROOT, capture_output=True, text=True).stdout
    assert set(re.findall(r"mine.py:(\d+): error", output)) == {"5", "6", "7", "8"}, output


@pytest.mark.ci
def test_the_wheel_runs_from_another_folder(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    code = "from convexnet.runner import command as c; print(c.CONFIG_FOLDER); c.run()"
    output = subprocess.check_output(
        [sys.executable, "-c", code, "problem.dim=2", "problem.curvature=2"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
        text=True,
    )
    assert str(tmp_path / "site" / "convexnet" / "conf") in output and "converged" in output
