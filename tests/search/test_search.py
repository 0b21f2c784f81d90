import itertools
import signal
from dataclasses import dataclass

import numpy as np
import pytest
import torch

from convexnet import BFGS, Custom, InputError, Isoperimetric, Minkowski, Status, measure, solve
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


def test_a_key_that_is_changed_later_counts():
    problem = Custom(minimize="perimeter^2 / area", vertices=3)
    problem.vertices = 4
    assert solve(problem, restarts=1).value == pytest.approx(16)
    problem.minimize, problem.maximize, problem.subject_to = None, "area", ["perimeter <= 4"]
    assert solve(problem, restarts=1).value == pytest.approx(1)
    problem.subject_to.append("perimeter <= 2")
    assert solve(problem, restarts=1).value == pytest.approx(0.25)
    problem.vertices = 2
    with pytest.raises(InputError, match="at least 3"):
        solve(problem)


@pytest.mark.parametrize(
    "limit",
    [
        "diameter - 1e-6 <= 0",
        "0 <= 1e-6 - diameter",
        "-1e-12 + diameter^2 <= 0.0e0",
        "(diameter - 1e-6) / 2 <= 0",
        lambda shape: shape.diameter - 1e-6,
    ],
)
def test_a_difference_that_is_compared_with_zero_keeps_its_scale(limit):
    solution = solve(Custom(maximize="area", subject_to=[limit], vertices=4), restarts=1)
    assert solution.status is Status.CONVERGED
    assert solution.value == pytest.approx(0.5e-12, rel=1e-8, abs=0)


@pytest.mark.parametrize("error", [torch.linalg.LinAlgError, np.linalg.LinAlgError])
def test_a_refinement_survives_a_failed_factorisation(error):
    calls = itertools.count()

    def brittle(shape):
        value = shape.perimeter / shape.area
        if value.requires_grad and len(shape.corners()) > 30 and next(calls) % 9 == 4:
            raise error("the matrix is singular")
        return value

    solution = solve(Custom(minimize=brittle, subject_to="inside box(1, 1)"), restarts=1)
    assert next(calls) > 9 and solution.status.ok
    assert solution.value == pytest.approx(2 + np.pi**0.5, rel=1e-3)


def test_ctrl_c_in_python_returns_the_best_shape_so_far():
    class Impatient(Silent):
        def log(self, row):
            if row["step"] == 40 and "loss" in row:
                signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        solution = solve(Custom(maximize="area / diameter^2", vertices=7), observer=Impatient())
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert solution.status is Status.INTERRUPTED and "init=solution.body" in solution.message
    assert solution.value == pytest.approx(measure(solution.body, "area / diameter^2")[0][0])
    assert solution.value > 0.65


def test_ctrl_c_during_the_test_keeps_what_that_has_gained():
    class Watching(Silent):
        def __init__(self, last=None):
            self.last, self.steps = last, []

        def log(self, row):
            self.steps.append(row["step"])
            self.interrupted = row["step"] == self.last or self.interrupted

    problem, whole = Custom(minimize="perimeter / area", subject_to="inside box(1, 1)"), Watching()
    assert solve(problem, restarts=1, observer=whole).status is Status.CONVERGED
    solution = solve(problem, restarts=1, observer=Watching(whole.steps[-1] - 2))
    assert solution.status is Status.INTERRUPTED
    assert solution.value == pytest.approx(2 + np.pi**0.5, rel=5e-6)


@pytest.mark.ci
def test_a_network_finds_an_optimum_that_is_too_thin_for_polytopes():
    solution = solve(Custom(maximize="integral(1 - x^2 - 1089 * y^2)"), restarts=1)
    assert solution.status.ok and "no optimum" not in solution.message
    assert solution.value == pytest.approx(np.pi / 66, rel=1e-4)


@pytest.mark.ci
def test_networks_far_behind_a_degenerate_polytope_end_after_one_stage():
    search = prepare(Custom(minimize="neumann(1) * diameter^2"), restarts=2)
    assert "no optimum" in search.run().message
    assert not all(each.latest.estimate.finding for each in search.state.candidates)
    assert "descent" not in dict(search.state.phases)


@pytest.mark.parametrize(
    ("choices", "trained"),
    [({}, False), ({"parametrization": "gauge"}, True), ({"optimizer": "lbfgs"}, True)],
)
def test_networks_start_only_where_they_are_needed_or_named(choices, trained):
    search = prepare(Custom(maximize="min_width / inradius"), restarts=1, **choices)
    assert search.run().value == pytest.approx(3, rel=1e-12)
    assert bool(search.state.candidates) == trained
