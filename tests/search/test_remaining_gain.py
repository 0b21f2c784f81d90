"""The test of the answer: what it reports as left to gain, against gaps that are known."""

import math
import re

import numpy as np
import pytest

import convexnet as cn
from convexnet.figures.plots import convergence_figure
from convexnet.problems.solving import prepare
from convexnet.search.driver.state import load_state, save_state
from convexnet.status import known_digits
from tests.oracles import circle

CHEEGER = {"minimize": "perimeter / area", "subject_to": "inside box(1, 1)"}
CHEEGER_VALUE = 2 + math.sqrt(math.pi)
ELLIPSE = {"minimize": "boundary_integral(sqrt(4 * nx^2 + ny^2))^2 / area"}


def only_tested(problem, points):
    return cn.solve(problem, init=cn.hull_of(points), optimizer=cn.BFGS(steps=0))


def test_a_curved_optimum_is_reached_and_its_digits_are_true(command):
    run = command(
        "problem=custom",
        "problem.minimize='perimeter / area'",
        "problem.subject_to='inside box(1, 1)'",
        "restarts=1",
    )
    metrics, gap = run.result["metrics"], run.result["value"] - CHEEGER_VALUE
    assert run.result["status"] == "converged" and 0 < gap < 1e-6 * CHEEGER_VALUE
    assert gap / 3 < metrics["remaining_gain"] < min(10 * gap, metrics["gain_tolerance"])
    assert abs(metrics["nearby_optimum"] - CHEEGER_VALUE) < metrics["nearby_optimum_error"]
    low, high = map(float, re.search(r"the optimum near it is (\S+) to (\S+) ", run.out).groups())
    assert high - 1e-5 < low < CHEEGER_VALUE < high == pytest.approx(run.result["value"], abs=1e-10)
    found = metrics["structure"]
    assert (found["corners"], found["sides"], found["arcs"]) == (0, 4, 4)
    assert found["radii"] == pytest.approx([1 / CHEEGER_VALUE] * 4, rel=1e-2)


def test_a_spoilt_shape_is_kept_and_its_gap_is_told():
    octagon = np.clip(0.6 * circle(8) @ [[0.924, 0.383], [-0.383, 0.924]], -0.5, 0.5)
    solution = only_tested(cn.Custom(**CHEEGER), octagon)
    gap = solution.value - CHEEGER_VALUE
    assert solution.status is cn.Status.BUDGET and gap > 1e-3
    assert solution.metrics["remaining_gain"] == pytest.approx(gap, rel=0.3)


def test_only_polygons_within_the_limit_count():
    problem = cn.Custom(minimize="perimeter^2 / area", vertices=4)
    solution = only_tested(problem, np.array([[0, 0], [2.0, 0], [2, 1], [0, 1]]))
    assert solution.metrics["nearby_optimum"] == pytest.approx(16, rel=1e-6)
    assert solution.metrics["remaining_gain"] == pytest.approx(solution.value - 16, abs=1e-5)


@pytest.mark.ci
def test_a_network_of_the_users_size_stays_and_is_not_called_converged():
    problem = cn.Custom(maximize="min_width / inradius")
    solution = cn.solve(problem, parametrization=cn.Parametrization(units=6), restarts=1)
    gap = 3 - solution.value
    assert len(solution.body.network.units) == 6 and gap > 1e-5
    assert solution.status is cn.Status.STALLED and "parametrization.units" in solution.message
    assert solution.metrics["remaining_gain"] == pytest.approx(gap, rel=0.1)


@pytest.mark.ci
def test_a_smooth_optimum_stays_a_network():
    solution = cn.solve(cn.Custom(**ELLIPSE), restarts=1)
    assert solution.body.faces is None and solution.status is cn.Status.CONVERGED
    assert solution.value == pytest.approx(8 * math.pi, rel=1e-7)


def test_a_checkpoint_keeps_the_outlook_and_the_phases(tmp_path):
    search = prepare(cn.Custom(maximize="min_width / inradius"), restarts=1)
    search.run()
    save_state(search.state, tmp_path / "checkpoint.npz")
    state = load_state(tmp_path / "checkpoint.npz", search.setup.like, search.setup.exact)
    assert [name for name, _ in state.phases][:2] == ["polytopes", "refinement"]
    assert [r.remaining for r in state.proposals] == [r.remaining for r in search.state.proposals]
    assert any(record.remaining and record.remaining.tested for record in state.proposals)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (5.36123, 8e-4, "5.361"),
        (5.36123, 2e-3, "5.36"),
        (169.646, 0.03, "169.6"),
        (123456.0, 70.0, "1.235e+05"),
        (0.01, 0.02, "0.01 ± 0.02"),
    ],
)
def test_only_known_digits_are_written(value, error, text):
    assert known_digits(value, error) == text


def test_the_figure_shows_the_best_value_so_far_and_the_phases():
    history = [{"step": n, "value": value} for n, value in enumerate([5.0, 4, 6, 1, 3.5, 3])]
    phases = [["starts", 0], ["test", 3]]
    figure = convergence_figure(history, "value", 3.0, None, phases=phases, bounded=True)
    assert list(figure.axes[0].lines[0].get_ydata()) == [5, 4, 4, 4, 3.5, 3]
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["starts", "test"]


@pytest.mark.ci
def test_the_ball_is_tested_under_a_constraint():
    solution = cn.solve(cn.Custom(maximize="area", subject_to="diameter <= 1"), restarts=1)
    assert solution.status is cn.Status.CONVERGED
    assert solution.value == pytest.approx(math.pi / 4, rel=1e-7)


@pytest.mark.ci
def test_cuts_that_gain_only_to_second_order_are_not_left_as_slivers():
    """The least area around a disc is concave in the depth of each cut."""
    problem = cn.Custom(minimize="area", subject_to=["inradius >= 1", "diameter >= 4"])
    solution = cn.solve(problem, restarts=1)
    gap = solution.value - (2 * math.sqrt(3) + math.pi / 3)
    assert 0 < gap < min(3 * solution.metrics["remaining_gain"], 1e-6 * solution.value)


def test_the_centre_of_a_symmetry_moves_where_the_place_matters():
    problem = cn.Custom(minimize="perimeter / area", subject_to="inside box(3, 1) at (1, 0.3)")
    solution = cn.solve(problem, symmetry="dihedral2", restarts=1)
    gap = solution.value - (4 - math.pi) / (4 - math.sqrt(4 + 3 * math.pi))
    assert 0 < gap < min(3 * solution.metrics["remaining_gain"], 1e-6 * solution.value)


@pytest.mark.ci
def test_slivers_grow_where_the_loss_is_convex_in_the_other_facets():
    problem = cn.Custom(minimize="integral(x^4 + y^4 - 1)")
    optimum = -8 / 3 * math.gamma(1.25) ** 2 / math.gamma(1.5)
    solution = cn.solve(problem, restarts=1)
    error = abs(solution.metrics["nearby_optimum"] - optimum)
    assert error < 3 * solution.metrics["nearby_optimum_error"]


def test_a_fine_polygon_is_imitated_by_a_small_network():
    setup = prepare(cn.Custom(**CHEEGER)).setup
    assert len(setup.adopt(cn.hull_of(circle(3000))).network.units) <= 128


def test_an_infeasible_shape_is_no_optimum_and_what_it_violates_is_not_tight():
    problem = cn.Custom(maximize="area", subject_to=["perimeter <= 5", "diameter >= 2"])
    solution = only_tested(problem, circle(30))
    violated = {text for text, size in solution.metrics["violations"].items() if size > 1e-3}
    assert violated and not violated & set(solution.metrics["tight"])
    assert solution.metrics["optima"] == [] and "budget ran out" in solution.message
