import signal

import pytest

from convexnet import load
from convexnet.io.folder import RunFolder
from tests.oracles import wait_for

ENDLESS = ("optimizer=adam", "optimizer.lr=1e-4", "problem.dim=2", "hydra.run.dir=run")


@pytest.mark.ci
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_run_resumes(number, process, command, tmp_path):
    child, folder = process(*ENDLESS), RunFolder(tmp_path / "run")
    wait_for(lambda: len(folder.history()) > 5, child)
    assert "another run" in command("resume=run", folder=None).err
    child.send_signal(number)
    assert child.wait() != 0
    if number != signal.SIGKILL:
        assert folder.result()["status"] == "interrupted" and load(folder.shape).dim == 2
    assert "resume=" in command().err
    start = folder.history()[0]["value"]
    resumed = command("resume=run", "optimizer.steps=10", folder=None)
    steps = [row["step"] for row in folder.history()]
    assert resumed.code == 0 and folder.history()[-2]["value"] < start and steps == sorted(steps)
    assert resumed.result["setup"]["optimizer"] == "adam"


def test_another_optimizer_gets_its_own_steps_after_an_interruption(command, monkeypatch):
    from convexnet.runner.job import Job

    log = Job.log

    def interrupting(job, row):
        log(job, row)
        job.interrupted = row["step"] >= 80

    keys = "problem.dim=2", "problem.curvature=2+x*x", "parametrization.units=24", "figures=false"
    with monkeypatch.context() as patch:
        patch.setattr(Job, "log", interrupting)
        first = command(*keys, "optimizer=adam")
    second = command("resume=run", "optimizer=lm", folder="more")
    assert first.code == 130 and second.result["value"] < first.result["value"] / 10
