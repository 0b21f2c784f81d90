import json
import subprocess
import sys

import pytest

from convexnet.tracking.options import Tracking
from convexnet.tracking.tracker import chosen_mode


def records(folder):
    (run,) = (folder / "wandb").glob("offline-run-*")
    command = [sys.executable, "-m", "wandb", "leet", "inspect", "--json", run]
    return [json.loads(line) for line in subprocess.check_output(command, text=True).splitlines()]


def test_an_offline_run_holds_config_metrics_figures_and_shape(command):
    run = command("problem.curvature=1+z*z", "wandb.mode=offline", "wandb.project=trial")
    found = records(run.folder)
    text = json.dumps(found)
    for expected in ("trial", "1+z*z", "checked", "image-file", "object3D-file", "shape.npz"):
        assert expected in text
    assert str(run.result["value"])[:12] in text and run.err == ""


def test_a_broken_wandb_costs_the_run_nothing(command, tmp_path, monkeypatch):
    (tmp_path / "wandb.py").write_text("raise RuntimeError('out of order')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    run = command("problem=isoperimetric", "optimizer.steps=3", "wandb.mode=offline")
    assert run.code == 0 and "out of order" in run.err


@pytest.mark.parametrize(
    ("key", "logged_in", "expected"),
    [
        ("auto", False, "offline"),
        ("online", False, "offline"),
        ("auto", True, "online"),
        ("disabled", True, "disabled"),
    ],
)
def test_only_a_user_who_logged_in_goes_online(key, logged_in, expected, monkeypatch, tmp_path):
    (tmp_path / "netrc").write_text("machine api.wandb.ai login user password x\n" * logged_in)
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.delenv("WANDB_MODE")
    assert chosen_mode(Tracking(mode=key)) == expected
