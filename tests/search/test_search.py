from dataclasses import dataclass

import pytest
import torch

from convexnet import BFGS, Isoperimetric, Minkowski, Status, solve
from convexnet.errors import Inadmissible
from convexnet.problems.solving import prepare
from convexnet.quadrature.sphere import Gauss
from convexnet.search.driver.state import State
from convexnet.search.driver.trainer import Silent


class Recorder(Silent):
    def __init__(self):
        self.checks = []

    def log(self, row):
        if "checked" in row:
            self.checks.append(row)


@pytest.mark.ci
def test_a_rule_that_is_too_coarse_is_refined_until_the_check_agrees():
    recorder = Recorder()
    solution = solve(Isoperimetric(), quadrature=Gauss(nodes=8), observer=recorder)
    first = recorder.checks[0]
    assert abs(first["value"] - first["checked"]) > 1e-6
    assert solution.status.ok and abs(solution.value) < 1e-8


def test_a_value_that_depends_on_the_rule_is_unresolved():
    @dataclass
    class Fickle(Isoperimetric):
        def objective(self, shape):
            return super().objective(shape) + len(shape.rule) ** -0.5

    assert solve(Fickle(), optimizer=BFGS(steps=5)).status is Status.UNRESOLVED


def test_the_seed_fixes_the_result():
    values = [solve(Isoperimetric(), optimizer=BFGS(steps=4), seed=s).value for s in (1, 1, 2)]
    assert values[0] == values[1] != values[2]


def test_the_best_restart_wins():
    recorder = Recorder()
    solution = solve(Isoperimetric(), optimizer=BFGS(tolerance=1e9), restarts=3, observer=recorder)
    assert {row["restart"] for row in recorder.checks} == {0, 1, 2}
    assert solution.value == min(row["checked"] for row in recorder.checks)


def test_single_precision_trains_and_double_precision_checks():
    solution = solve(Minkowski(curvature="1+z*z"), dtype=torch.float32)
    assert solution.body.center.dtype == torch.float64 and solution.value < 1e-3


@pytest.mark.parametrize("optimizer", ["lbfgs", "adam", "bfgs"])
def test_every_optimizer_solves_a_least_squares_problem(optimizer):
    problem = Minkowski(dim=2, curvature="1+x*x", accuracy=3e-3)
    assert solve(problem, optimizer=optimizer).value < 3e-3


def test_a_stage_that_cannot_start_leaves_the_confirmed_shape():
    @dataclass
    class Brittle(Isoperimetric):
        def method(self):
            engine, stage = self.engine, self.engine.stage

            def first_only(body, setup, level):
                if level.index:
                    raise Inadmissible("too fine")
                return stage(body, setup, level)

            engine.stage = first_only
            return engine

        def plans(self, setup):
            return 2 * [super().plans(setup)[0]._replace(steps=600, tolerance=1e-11)]

    solution = solve(Brittle())
    assert solution.status is Status.CONVERGED and solution.value < 1e-8


def test_a_stage_that_is_interrupted_again_and_again_still_ends():
    class Impatient(Silent):
        def log(self, row):
            self.interrupted = row["step"] % 100 == 0

    @dataclass
    class Short(Isoperimetric):
        def plans(self, setup):
            return [super().plans(setup)[0]._replace(steps=50)]

    state, statuses = State(), []
    for _ in range(2):
        statuses.append(prepare(Short(), optimizer="adam", observer=Impatient()).run(state).status)
    assert statuses == [Status.INTERRUPTED, Status.CONVERGED] and state.phases[-1] == ["test", 150]
