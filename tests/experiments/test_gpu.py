"""`make test-gpu`, as far as it can be tried without one."""

import os
import subprocess
import sys

import pytest
import torch

from experiments import gpu
from experiments.pages import ROOT
from tests.emulation.helper import GPU, emulated


def run(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "experiments.gpu", *arguments]
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)


def test_it_skips_without_a_gpu_and_imports_only_the_library():
    done = run()
    assert done.returncode == 0 and done.stdout.startswith("skipped")
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "torch" in imported and not imported & {"pytest", "hydra", "wandb", "matplotlib"}


@pytest.mark.ci
def test_it_ends_at_its_time_limit_and_says_what_is_left():
    done = run("--device=cpu", "--seconds=0.5")
    assert done.returncode == 1 and "the time ended before" in done.stdout


def test_each_verdict():
    def trial(there, error=0.0):
        def outcome(device):
            value = 1.0 if device == "cpu" else there()
            return gpu.Outcome(torch.tensor([value]), error, 1.0)

        return gpu.compared(gpu.Trial("case", outcome, 0.01), "other")[0]

    assert [trial(lambda x=x: x) for x in (1.001, 1.1, torch.nan)] == ["agrees", *["differs"] * 2]
    assert trial(lambda: 1 / 0) == "failed" and trial(lambda: 2.0, torch.inf) == "timed only"
    assert trial(lambda: __import__("no_such_package")) == "skipped"


@pytest.mark.ci
@emulated
def test_the_emulated_device_passes_each_kind_of_case():
    names = ("minkowski, short", "project, smooth gauge", "minkowski, one", "fit, one")
    chosen = [trial for trial in gpu.trials() if trial.name.startswith(names)]
    assert [gpu.compared(trial, GPU)[0] for trial in chosen] == ["agrees"] * 6
