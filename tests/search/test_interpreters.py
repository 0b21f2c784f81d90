"""Workers that are new interpreters, as on macOS and Windows."""

import contextlib
import os
import threading
import time

import numpy as np
import pytest

import convexnet as cn
from convexnet.functionals.functional import FUNCTIONALS
from convexnet.parallel import forks, interpreters, workers
from convexnet.search.driver.trainer import Silent, Trainer
from tests.search.test_workers import History, cores


def waited_for(hire):
    """Return `hire`, but such that an interpreter is ready and has the first free task."""

    def patient(self, *arguments):
        batch = hire(self, *arguments)
        free, deadline = len(batch._free), time.monotonic() + 120
        while free and len(batch._free) == free and time.monotonic() < deadline:
            time.sleep(0.01)
        return batch

    return patient


@pytest.fixture
def trainer(monkeypatch):
    monkeypatch.setattr(
        interpreters.Interpreters, "__call__", waited_for(interpreters.Interpreters.__call__)
    )
    monkeypatch.setattr(forks, "AVAILABLE", False)
    made = Trainer(cn.BFGS(), Silent())
    with contextlib.closing(workers.Workers(2)) as made.workers:
        yield made


@pytest.mark.ci
@pytest.mark.parametrize("keys", [{"vertices": 6}, {"subject_to": "inradius >= 1"}])
def test_they_give_the_same_shape_and_history_with_a_users_functional(trainer, monkeypatch, keys):
    monkeypatch.setitem(FUNCTIONALS, "slimness", None)

    @cn.functional(0)
    def slimness(shape):
        return shape.area / shape.min_width**2

    found = []
    for count in (1, 2):
        with cores(count):
            problem = cn.Custom(minimize="slimness", **keys)
            solution = cn.solve(problem, restarts=2, observer=(history := History()))
        found.append((solution.value, solution.metrics, solution.notes, history.rows))
    np.testing.assert_equal(*found)
    assert solution.value == pytest.approx(3**-0.5, rel=1e-9)


def test_one_that_prints_is_understood_and_one_that_dies_is_told_of(trainer):
    parent = os.getpid()
    first, second = trainer.each([lambda: os.getpid(), lambda: print("noise") or os.getpid()])
    assert first == parent != second and not trainer.workers.notes
    deadly = [lambda: 1, lambda: 2 if os.getpid() == parent else os._exit(3)]
    assert list(trainer.each(deadly)) == [1, 2]
    assert "it has ended" in trainer.workers.notes[0]


def test_what_cannot_be_sent_is_done_here_with_a_note(trainer):
    lock = threading.Lock()
    assert list(trainer.each([lambda: 1, lambda: lock.locked()])) == [1, False]
    assert (
        "could not be started" in trainer.workers.notes[0] and "pickle" in trainer.workers.notes[0]
    )
