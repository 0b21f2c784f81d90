"""Each statement of a summary, against what happened."""

import numpy as np
import pytest

import convexnet as cn
from convexnet.errors import Inadmissible
from convexnet.optimizers.programmes import programme
from convexnet.optimizers.sqp import solvers
from convexnet.problems.solving import prepare
from convexnet.search.driver.trainer import Silent

slow = pytest.mark.slow


class Endings(Silent):
    """The last value in each line of the history."""

    def __init__(self):
        self.values = {}

    def log(self, row):
        if "loss" in row:
            self.values[row["restart"]] = row["value"]


@pytest.mark.ci
@pytest.mark.parametrize(
    ("keys", "restarts"),
    [
        ({"maximize": "perimeter", "subject_to": "diameter <= 1", "vertices": 8}, 2),
        pytest.param(
            {"maximize": "perimeter", "subject_to": "diameter <= 1", "vertices": 16}, 4, marks=slow
        ),
        pytest.param(
            {"dim": 3, "maximize": "volume", "subject_to": "circumradius <= 1", "vertices": 20},
            3,
            marks=slow,
        ),
    ],
)
def test_only_starts_that_ended_at_a_value_count_for_it(keys, restarts):
    solution = cn.solve(cn.Custom(**keys), restarts=restarts, observer=(endings := Endings()))
    values = np.array([endings.values[line] for line in sorted(endings.values)])
    # A start takes one line of the history, or more if its penalty was raised.
    for optimum in solution.metrics["optima"]:
        assert optimum["starts"] <= (np.abs(values / optimum["value"] - 1) < 1e-5).sum()
    reached = solution.metrics["optima"][0]["starts"]
    assert reached < solution.metrics["starts"] / 2
    assert ("by moves from one start" in str(solution)) == (reached == 0)


def test_starts_that_all_reach_the_optimum_are_all_counted():
    metrics = cn.solve(cn.Custom(minimize="perimeter^2 / area", vertices=3), restarts=1).metrics
    assert metrics["optima"][0]["starts"] == metrics["starts"] > 10


@slow
@pytest.mark.parametrize(
    ("limits", "volume"),
    [
        (["contains cylinder(1, 0)", "inside box(4, 4, 4) at (1, 0, 0)"], 64),
        (["contains cylinder(1, 2)", "inside box(3, 3, 2.2)"], 19.8),
    ],
)
def test_a_cylinder_inside_does_not_decide_the_form(limits, volume):
    solution = cn.solve(cn.Custom(3, maximize="volume", subject_to=limits))
    assert solution.status is cn.Status.CONVERGED
    assert solution.value == pytest.approx(volume, rel=1e-7)


def test_a_formula_that_only_real_bodies_define_keeps_its_size():
    problem = cn.Custom(minimize="sqrt(perimeter^2 - 4*pi*volume + 1) + (volume - 2)^2")
    solution = cn.solve(problem, restarts=1)
    assert solution.value == pytest.approx(1, abs=1e-7)
    assert solution.metrics["ignores"] == ["position", "rotation"]


def test_a_programme_without_a_solution_is_refused():
    rows, least = np.array([[1.0], [-1.0]]), np.array([1.0, 1.0])
    with pytest.raises(Inadmissible, match="not solved"):
        programme(np.eye(1), np.zeros(1), rows, least)


def test_a_descent_whose_programmes_fail_has_not_converged(monkeypatch):
    def fail(*arguments, **keys):
        raise Inadmissible("not solved")

    monkeypatch.setattr(solvers, "programme", fail)
    monkeypatch.setattr(solvers, "pivoted", fail)
    solution = cn.solve(cn.Custom(maximize="area / diameter^2", vertices=6), restarts=1)
    assert solution.status is not cn.Status.CONVERGED and solution.value < 0.674


@slow
def test_parts_that_gain_nothing_are_dropped():
    solution = cn.solve(cn.Custom(3, maximize="dirichlet(1) * min_width^2"))
    assert "4 vertices, 4 facets (4 with 3 vertices); symmetry: group of order 24" in str(solution)


@pytest.mark.parametrize("kind", ["vertices", "facets"])
@pytest.mark.parametrize("count", [32, 200])
def test_a_polygon_may_have_many_sides(kind, count):
    problem = cn.Custom(minimize="perimeter^2 / area", **{kind: count})
    solution = cn.solve(problem, optimizer=cn.BFGS(steps=3))
    assert 0.7 * count <= solution.metrics["structure"]["vertices"] <= count
    assert 4 * count * np.tan(np.pi / count) <= solution.value < 13


def test_a_solve_does_not_inherit_the_symmetry_of_the_one_before():
    problem = cn.Mahler()
    assert prepare(problem, symmetry="central").reference.value == 8
    search = prepare(problem)
    assert len(search.setup.group) == 1 and search.reference.value == 27 / 4
