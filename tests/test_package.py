import os
import subprocess
import sys
import zipfile
from pathlib import Path

import convexnet

ROOT = Path(__file__).parents[1]


def test_the_library_loads_neither_hydra_wandb_nor_matplotlib():
    code = "import sys; from convexnet import *; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "torch" in loaded and not loaded & {"hydra", "wandb", "matplotlib"}
    assert all(getattr(convexnet, name) for name in convexnet.__all__)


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
