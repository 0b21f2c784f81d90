"""The search among exact forms. Values are recomputed from the saved files by Qhull alone."""

import numpy as np
import pytest
from scipy.spatial import ConvexHull, HalfspaceIntersection
from scipy.spatial.distance import pdist

from convexnet import BFGS, Custom, Eigenvalue, InputError, Status, hull_of, solve
from convexnet.problems.solving import prepare
from convexnet.search.driver.optima import in_words
from convexnet.search.driver.state import load_state, save_state
from convexnet.search.driver.trainer import Silent
from experiments.known_optima import ADDED, REFINED, TUNED
from experiments.optima import attempt
from tests.oracles import Saved, circle

PI = np.pi


@pytest.fixture
def saved_hull(tmp_path):
    def hull(solution):
        solution.body.save(tmp_path / "shape.npz")
        saved = Saved(tmp_path / "shape.npz")
        points = (saved.beta * saved.weight @ saved.group).reshape(-1, len(saved.center))
        if saved.kind == "gauge":
            planes = np.column_stack([points, -np.ones(len(points))])
            points = HalfspaceIntersection(planes, 0 * saved.center).intersections
        return ConvexHull(saved.center + points @ saved.transform.T)

    return hull


def least_width(hull):
    return np.ptp(hull.points @ hull.equations[:, :2].T, axis=0).min()


def test_a_triangle_is_found_exactly_and_described(command):
    run = command(
        "problem=custom", "problem.minimize=volume", 'problem.subject_to="min_width >= 1"'
    )
    metrics = run.result["metrics"]
    assert run.result["value"] == pytest.approx(3**-0.5, rel=1e-10)
    assert "3 corners of 60.000°, 3 equal sides" in run.out and "min_width >= 1" in metrics["tight"]
    assert (metrics["structure"]["corners"], metrics["structure"]["arcs"]) == (3, 0)
    assert metrics["optima"][0]["value"] == run.result["value"]
    assert 1 < metrics["optima"][0]["starts"] <= metrics["starts"]


@pytest.mark.ci
def test_arcs_and_sides_meet_both_constraints(saved_hull):
    solution = solve(Custom(**TUNED["slice-area"].keys), seed=3, restarts=2)
    hull = saved_hull(solution)
    assert hull.volume == pytest.approx(solution.value, rel=1e-10)
    assert 0 < 1 - hull.volume / TUNED["slice-area"].value < 1e-6
    assert pdist(hull.points).max() < 1 + 1e-7 and least_width(hull) < 0.5 + 1e-7
    assert solution.metrics["structure"]["radii"] == pytest.approx([0.5, 0.5], rel=1e-3)


def test_constant_width_is_exact(saved_hull):
    hull = saved_hull(solve(Custom(minimize="volume", subject_to="width == 1"), restarts=2))
    widths = np.ptp(hull.points @ circle(500).T, axis=0)
    assert hull.volume == pytest.approx((PI - 3**0.5) / 2, rel=1e-7)
    assert np.abs(widths - 1).max() < 1e-7


def test_a_limit_on_the_vertices_finds_an_irregular_optimum(saved_hull):
    solution = solve(Custom(maximize="volume", subject_to="diameter <= 1", vertices=6), restarts=2)
    hull = saved_hull(solution)
    assert len(hull.vertices) == 6 and pdist(hull.points).max() < 1 + 1e-9
    assert hull.volume == pytest.approx(0.674981, abs=1e-6)


def test_a_limit_on_the_facets_in_space(saved_hull):
    solution = solve(Custom(3, minimize="perimeter**3 / volume**2", facets=5), restarts=1)
    hull, found = saved_hull(solution), solution.metrics["structure"]
    assert hull.area**3 / hull.volume**2 == pytest.approx(162 * 3**0.5, rel=1e-9)
    assert (found["vertices"], found["facets"]) == (6, 5)


def test_an_eigenvalue_on_polygons_is_accurate():
    solution = solve(Eigenvalue(k=1, vertices=3), restarts=1)
    assert abs(solution.value - 4 * PI**2 / 3**0.5) <= solution.error < 1e-7 * solution.value


def test_an_imposed_symmetry_is_kept(saved_hull):
    solution = solve(Custom(minimize="volume * polar_volume"), symmetry="central", restarts=1)
    points = saved_hull(solution).points
    assert solution.value == pytest.approx(8, rel=1e-9)
    assert np.linalg.norm(points[:, None] + points, axis=2).min(1).max() < 1e-9


def test_a_smooth_optimum_stays_smooth():
    solution = solve(Custom(minimize="inertia / volume**2"), restarts=1)
    assert solution.metrics["structure"]["smooth"] and not solution.body.is_polytope


def test_a_bound_that_is_attained_is_no_finding():
    solution = solve(Custom(**TUNED["kubota-triangle"].keys), restarts=2)
    assert solution.status is Status.CONVERGED and solution.value == pytest.approx(0.5, rel=1e-12)


def test_init_is_a_start_for_polytopes():
    start = hull_of(circle(5) * [1.3, 1])
    solution = solve(Custom(maximize="min_width / diameter", vertices=5), init=start)
    assert solution.value == pytest.approx(np.cos(PI / 10), rel=1e-10)


@pytest.mark.parametrize("steps", [0, 5, 40])
def test_a_small_budget_gives_a_true_value(steps, saved_hull):
    problem = Custom(minimize="perimeter**2 / volume", vertices=7)
    solution = solve(problem, optimizer=BFGS(steps=steps))
    hull = saved_hull(solution)
    assert solution.status is Status.BUDGET and len(hull.vertices) <= 7
    assert hull.area**2 / hull.volume == pytest.approx(solution.value, rel=1e-10)


def test_an_interrupted_exploration_is_resumed(tmp_path):
    class Impatient(Silent):
        def log(self, row):
            self.interrupted = row["restart"] > 3

        def save(self, state):
            save_state(state, tmp_path / "checkpoint.npz")

    problem = Custom(maximize="min_width / inradius")
    assert solve(problem, restarts=1, observer=Impatient()).status is Status.INTERRUPTED
    search = prepare(problem, restarts=1)
    state = load_state(tmp_path / "checkpoint.npz", search.setup.like, search.setup.exact)
    solution = search.run(state)
    assert solution.status is Status.CONVERGED and solution.value == pytest.approx(3, rel=1e-12)


def test_a_lone_start_is_said_to_be_so():
    optima = [{"value": 1.0, "starts": 1}, {"value": 2.0, "starts": 5}]
    (line,) = in_words({"optima": optima, "starts": 6})
    assert "only one start" in line and "2 (5)" in line


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"vertices": 5, "facets": 5}, "exclude each other"),
        ({"dim": 3, "facets": 3}, "at least 4"),
        ({"vertices": 5, "subject_to": "width == 1"}, "no polytope has constant width"),
    ],
)
def test_limits_that_cannot_work_are_refused(keys, words):
    with pytest.raises(InputError, match=words):
        Custom(minimize="volume", **keys)


@pytest.mark.ci
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_refinement_that_meets_its_constraints_exactly_prints_no_warning():
    assert attempt("around-disc-and-box")["reached"] == "yes"


@pytest.mark.slow
@pytest.mark.parametrize("name", [*TUNED, *ADDED, *REFINED])
def test_the_known_optima_are_reached(name):
    row = attempt(name)
    assert row["reached"] == "yes", row
    assert float(row["violation"]) <= (2e-4 if "Meissner" in row["optimum"] else 1e-7)
