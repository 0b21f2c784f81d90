import contextlib
import os
import time

import numpy as np
import pytest
import torch

import convexnet as cn
from convexnet.io.folder import RunFolder
from convexnet.search import workers
from convexnet.search.trainer import Silent, Trainer

pytestmark = pytest.mark.skipif(not workers.AVAILABLE, reason="there are no forks here")


@contextlib.contextmanager
def cores(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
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
        lambda: cn.Custom(minimize=lambda shape: shape.volume / shape.min_width**2),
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
    made.cores = 3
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


def test_the_command_draws_in_another_process(process, tmp_path):
    child = process("problem=mahler", "device.threads=2", "hydra.run.dir=run", MKL_NUM_THREADS="2")
    output = child.communicate()[0]
    assert child.returncode == 0 and "note" not in output, output
    for name in ("shape", "convergence"):
        assert (tmp_path / "run" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (tmp_path / "run" / f"{name}.pdf").read_bytes().endswith(b"%%EOF\n")


def test_no_process_outlives_a_run_that_is_killed(process, tmp_path):
    keys = ("problem=eigenvalue", "problem.k=6", "device.threads=2", "hydra.run.dir=run")
    child, forks = process(*keys), []
    while len(forks) < 2:  # The painter, and a worker.
        assert child.poll() is None
        time.sleep(0.05)
        with open(f"/proc/{child.pid}/task/{child.pid}/children") as file:
            forks = file.read().split()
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
