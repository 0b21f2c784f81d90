import contextlib
import errno
import os
import re
import signal
import time
from multiprocessing.connection import wait
from unittest import mock

import numpy as np
import pytest
import torch

import convexnet as cn
from convexnet import threads
from convexnet.io.folder import RunFolder
from convexnet.parallel import forked, forks, workers
from convexnet.runner import plot_process
from convexnet.search.driver.trainer import Silent, Trainer
from tests.emulation.helper import GPU, emulated

pytestmark = pytest.mark.skipif(not forks.AVAILABLE, reason="there are no forks here")


@contextlib.contextmanager
def cores(count):
    """Use so many, however few the machine has."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        with mock.patch.object(threads, "allowed", return_value=count):
            yield
    finally:
        torch.set_num_threads(before)


class History(Silent):
    def __init__(self):
        self.rows = []

    def log(self, row):
        self.rows.append(row | {"seconds": 0})


@pytest.mark.parametrize(
    "problem",
    [
        pytest.param(
            lambda: cn.Custom(minimize=lambda shape: shape.volume / shape.min_width**2),
            marks=pytest.mark.ci,
        ),
        lambda: cn.Mahler(folds=3),
    ],
)
def test_any_number_of_cores_gives_the_same_shape_and_history(problem):
    found = []
    for count in (1, 3):
        with cores(count):
            solution = cn.solve(problem(), restarts=2, seed=4, observer=(history := History()))
            assert torch.get_num_threads() == count
        found.append((solution.value, solution.metrics, history.rows, solution.body.arrays()))
    np.testing.assert_equal(*found)


def trainer():
    made = Trainer(cn.BFGS(), Silent())
    made.workers = workers.Workers(3)
    return made


def test_tasks_run_in_other_processes_and_end_with_the_loop(tmp_path):
    def first():
        while not (tmp_path / "pid").exists():
            time.sleep(0.01)
        return os.getpid()

    def endless():
        (tmp_path / "new").write_text(str(os.getpid()))
        (tmp_path / "new").rename(tmp_path / "pid")
        time.sleep(600)

    for pid in trainer().each([first, endless]):
        assert pid == os.getpid()
        break
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "pid").read_text()), 0)


def test_what_a_worker_cannot_deliver_is_done_again_and_an_error_comes_in_its_turn():
    parent = os.getpid()

    def dies():
        return 1 if os.getpid() == parent else os._exit(9)

    def refuses():
        raise cn.InputError("no")

    results = trainer().each([lambda: time.sleep(0.1), dies, lambda: lambda: 2, refuses, dies])
    assert [next(results), next(results), next(results)()] == [None, 1, 2]
    with pytest.raises(cn.InputError):
        next(results)


def in_a_worker(folder, act):
    """Return two tasks. A worker takes the second and calls `act`; the parent only returns 2."""
    parent, begun = os.getpid(), folder / "begun"

    def first():
        while not begun.exists():
            time.sleep(0.01)
        return 1

    def second():
        if os.getpid() == parent:
            return 2
        begun.touch()
        return act()

    return [first, second]


class Unreadable:
    def __reduce__(self):
        return int, ("two",)


@pytest.mark.parametrize(
    ("act", "words"),
    [
        (lambda: os.kill(os.getpid(), signal.SIGKILL), "killed, perhaps for lack of memory"),
        (lambda: os.kill(os.getpid(), signal.SIGUSR1), f"died of signal {signal.SIGUSR1:d}"),
        (lambda: os._exit(9), "exit code 9"),
        (lambda: 1 / 0, "ZeroDivisionError: division by zero"),
        (lambda: lambda: 2, "pickle|local object"),
        (Unreadable, "ValueError"),
        (lambda: os.kill(os.getpid(), signal.SIGSTOP), "did not answer"),
        (lambda: time.sleep(600), "did not answer"),
    ],
)
def test_a_lost_worker_is_told_of_and_its_task_is_done(act, words, tmp_path, monkeypatch):
    if words == "did not answer":
        monkeypatch.setattr(workers, "_LEAST_TIMEOUT", 0.2)
    made = trainer()
    assert list(made.each(in_a_worker(tmp_path, act))) == [1, 2]
    (note,) = made.workers.notes
    assert re.search(words, note) and note.startswith("a worker process")


def test_a_worker_that_is_stuck_within_a_message_blocks_nothing(tmp_path):
    def work(number):
        (tmp_path / "new").write_text(str(os.getpid()))
        (tmp_path / "new").rename(tmp_path / "pid")
        return bytes(2**23)  # No pipe holds it, so the worker stays in the middle of its write.

    events = []
    with contextlib.closing(forked.ForkedBatch(work, 2, 1, events.append)) as team:
        assert wait(list(team._children))
        pid = int((tmp_path / "pid").read_text())
        os.kill(pid, signal.SIGSTOP)
        os.waitpid(pid, os.WUNTRACED)
        assert team.collect(0.1) and not team.done
        os.kill(pid, signal.SIGCONT)
        while team.collect(1):
            pass
        assert team.done == {1: bytes(2**23)} and not events


def test_an_error_of_the_task_itself_is_no_loss_of_a_worker(tmp_path):
    first, second = in_a_worker(tmp_path, lambda: 1)
    made = trainer()
    with pytest.raises(ZeroDivisionError):
        list(made.each([first, lambda: second() / 0]))
    assert not made.workers.notes


def no_fork():
    raise OSError(errno.ENOMEM, "Cannot allocate memory")


def test_a_worker_that_cannot_start_is_told_of_once(monkeypatch):
    monkeypatch.setattr(os, "fork", no_fork)
    made, files = trainer(), len(os.listdir("/proc/self/fd"))
    for _ in range(2):
        assert list(made.each([lambda: 1, lambda: 2])) == [1, 2]
    (note,) = made.workers.notes
    assert "could not be started (Cannot allocate memory)" in note
    assert len(os.listdir("/proc/self/fd")) <= files


@torch.enable_grad()
def slope(device="cpu"):
    x = torch.tensor(3.0, device=device, requires_grad=True)
    return torch.autograd.grad(x * x, x)[0].item()


@emulated
def test_workers_differentiate_while_pytorch_sees_a_gpu(tmp_path):
    """The emulation switches autograd's multithreading off, which a user's machine does not."""
    with torch.autograd.set_multithreading_enabled(True):
        assert slope() == 6
        assert forks.cause_of_death(forks.fork(slope)), "a plain fork no longer shows the fault"
        assert not forks.can_differentiate()
        made = trainer()
        with contextlib.closing(made.workers):
            assert list(made.each(in_a_worker(tmp_path, slope))) == [1, 6]
        assert not made.workers.notes
    assert slope(GPU) == 6


@pytest.mark.ci
@emulated
def test_a_search_on_the_cpu_keeps_its_workers_while_pytorch_sees_a_gpu(tmp_path):
    def objective(shape):
        value = shape.volume / shape.min_width**2
        if value.requires_grad:
            value.register_hook(lambda _: (tmp_path / str(os.getpid())).touch())
        return value

    class UntilAWorkerHasHelped(Silent):
        def log(self, row):
            self.interrupted = row["restart"] > 20 and len(list(tmp_path.iterdir())) > 1

    with cores(2), torch.autograd.set_multithreading_enabled(True):
        keys = {"search_seconds": 120, "observer": UntilAWorkerHasHelped()}
        solution = cn.solve(cn.Custom(minimize=objective), restarts=2, **keys)
    assert solution.value == pytest.approx(3**-0.5)
    assert not solution.notes and len(list(tmp_path.iterdir())) > 1


@pytest.mark.parametrize(
    ("number", "size", "words"),
    [
        (signal.SIGKILL, 1, "was killed"),
        (signal.SIGSTOP, 1, "did not answer"),
        (signal.SIGSTOP, 2**23, "did not answer"),
    ],
)
def test_a_lost_plot_process_is_told_of_and_its_figure_is_drawn(
    number, size, words, tmp_path, monkeypatch
):
    plots = mock.Mock(figure=len, save=lambda figure, stem: stem.write_text(str(figure)))
    monkeypatch.setattr(plot_process, "_plots", lambda: plots)
    monkeypatch.setattr(plot_process, "_PATIENCE", 0.5 if number == signal.SIGSTOP else 60)
    with contextlib.closing(plot_process.PlotProcess(True)) as made:
        pid = made.pid
        os.kill(pid, number)
        for name in ("first", "second"):
            made.draw(tmp_path / name, "figure", bytes(size))
        made.finish()
    assert [(tmp_path / name).read_text() for name in ("first", "second")] == [str(size)] * 2
    (note,) = made.notes
    assert words in note
    with pytest.raises(ProcessLookupError):
        os.kill(pid, 0)


def test_the_command_tells_of_a_plot_process_that_cannot_start(command, monkeypatch):
    monkeypatch.setattr(os, "fork", no_fork)
    with cores(2):
        run = command("problem=mahler", "optimizer.steps=3")
    (note,) = run.result["notes"]
    assert "figures could not be started" in note and f"note: {note}" in run.out
    assert (run.folder / "shape.png").exists()


@pytest.mark.ci
def test_the_command_draws_in_another_process(process, tmp_path):
    child = process("problem=mahler", "device.threads=2", "hydra.run.dir=run", MKL_NUM_THREADS="2")
    output = child.communicate()[0]
    assert child.returncode == 0 and "note" not in output, output
    for name in ("shape", "convergence"):
        assert (tmp_path / "run" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (tmp_path / "run" / f"{name}.pdf").read_bytes().endswith(b"%%EOF\n")


@pytest.mark.ci
@pytest.mark.skipif(threads.allowed() < 2, reason="one core has no workers")
def test_no_process_outlives_a_run_that_is_killed(process, tmp_path):
    keys = ("problem=eigenvalue", "problem.k=6", "device.threads=2", "hydra.run.dir=run")
    child, copies = process(*keys), []
    while len(copies) < 2:  # The plot process, and a worker.
        assert child.poll() is None
        time.sleep(0.05)
        with open(f"/proc/{child.pid}/task/{child.pid}/children") as file:
            copies = file.read().split()
    child.kill()
    child.communicate(timeout=60)  # They hold its output open for as long as they live.
    with RunFolder(tmp_path / "run").locked():
        pass


def test_a_class_of_the_users_sees_all_its_starts():
    seeds = []

    class Counting(cn.Mahler):
        def start(self, setup, seed):
            seeds.append(seed)
            time.sleep(0.1)
            return super().start(setup, seed)

    with cores(3):
        cn.solve(Counting(folds=3), restarts=3)
    assert seeds == [0, 1, 2]
