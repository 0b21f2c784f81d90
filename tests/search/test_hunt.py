"""Polytopes with a limit on their units, and searches that are given more time."""

import csv
import itertools
import math

import numpy as np
import pytest
from scipy.spatial import ConvexHull
from scipy.spatial.distance import pdist

import convexnet as cn
from convexnet.bodies.structure import structure
from convexnet.optimizers.programmes import pivoted, programme
from convexnet.problems.solving import prepare
from convexnet.search.driver.rounds import Rounds
from convexnet.search.driver.state import load_state, save_state
from convexnet.search.driver.trainer import Silent
from convexnet.search.polytopes.coordinates.orbits import orbits
from convexnet.search.polytopes.patterns import arranged, point_groups, spread_out
from tests.oracles import circle

HEXAGON = {"maximize": "area", "subject_to": "diameter <= 1", "vertices": 6}


def vertices_of(body):
    points = (body.center + body.faces.points).numpy()
    return points[ConvexHull(points).vertices]


@pytest.mark.parametrize("seed", range(8))
def test_pivoting_agrees_with_the_interior_point_method(seed):
    """Some rows are repeated, as under a symmetry, and the guess is a poor one."""
    random = np.random.default_rng(seed)
    root, free = random.standard_normal((12, 12)) + 4 * np.eye(12), 5 * random.standard_normal(12)
    rows = random.standard_normal((30, 12))[random.integers(30, size=40)]
    most, curvature = np.abs(rows[:, 0]), root @ root.T
    active, _, multipliers, x = pivoted(np.linalg.inv(curvature), free, rows, most, np.arange(5))
    expected = programme(curvature, -curvature @ free, -rows, -most).x
    np.testing.assert_allclose(x, expected, atol=1e-7)
    np.testing.assert_allclose(curvature @ (free - x), multipliers @ rows[active], atol=1e-6)


@pytest.mark.parametrize(("dim", "count"), [(2, 12), (3, 14), (3, 62), (4, 10)])
def test_a_symmetric_arrangement_has_the_number_of_units_asked_for(dim, count):
    random, found = np.random.default_rng(0), 0
    for group in point_groups(dim):
        if (seeds := arranged(group, count, random)) is not None:
            found += 1
            assert len(orbits(spread_out(seeds, group, 5), group)) == count
    assert found > len(point_groups(dim)) / 3


@pytest.mark.parametrize(
    ("keys", "value"),
    [
        ({"dim": 3, "subject_to": "inside ball(1)", "vertices": 12}, 2.536150710120409),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ({"dim": 3, "subject_to": "inside ball(1)", "vertices": 30}, 3.455125752),
                ({"dim": 2, "subject_to": "diameter <= 1", "vertices": 32}, 0.7821325597),
            ]
        ),
    ],
)
def test_the_saved_polytope_has_the_greatest_known_volume(keys, value):
    solution = cn.solve(cn.Custom(maximize="volume", **keys))
    points = vertices_of(solution.body)
    size = np.linalg.norm(points, axis=1).max() if keys["dim"] == 3 else pdist(points).max()
    assert len(points) == keys["vertices"] and size < 1 + 1e-9
    assert ConvexHull(points).volume == pytest.approx(value, rel=1e-8)
    assert solution.value == pytest.approx(value, rel=1e-8)


def test_one_more_vertex_on_a_regular_polygon_leaves_a_mirror():
    regular = circle(63)
    extra = 1.0002 * (regular[0] + regular[1]) / 2
    assert structure(cn.hull_of(np.vstack([regular, extra])), True)["symmetry"] == "mirror"
    assert structure(cn.hull_of(regular), True)["symmetry"] == "dihedral63"
    assert structure(cn.hull_of(regular))["ambiguous"]


@pytest.mark.ci
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("keys", [HEXAGON, {"minimize": "area / min_width^2"}])
def test_further_rounds_add_their_starts(keys, monkeypatch):
    plain = cn.solve(cn.Custom(**keys), restarts=1)
    monkeypatch.setattr(Rounds, "over", property(lambda self: self.trainer.state.rounds >= 1))
    longer = cn.solve(cn.Custom(**keys), restarts=1, search_seconds=1e6)
    assert longer.status is cn.Status.CONVERGED
    assert longer.value == pytest.approx(plain.value, rel=1e-9)
    reached = [each.metrics["optima"][0]["starts"] for each in (plain, longer)]
    assert reached[0] < reached[1] <= longer.metrics["starts"]


@pytest.mark.ci
def test_a_long_search_that_is_interrupted_goes_on_from_its_checkpoint(tmp_path):
    class Impatient(Silent):
        steps = []

        def log(self, row):
            self.steps.append(row["step"])

        def save(self, state):
            save_state(state, tmp_path / "checkpoint.npz")
            self.interrupted = state.rounds >= 2

    watcher = Impatient()
    first = cn.solve(cn.Custom(**HEXAGON), restarts=1, search_seconds=1e6, observer=watcher)
    assert first.status is cn.Status.INTERRUPTED
    assert all(a <= b for a, b in itertools.pairwise(watcher.steps))
    search = prepare(cn.Custom(**HEXAGON), restarts=1, search_seconds=first.seconds + 1)
    second = search.run(load_state(tmp_path / "checkpoint.npz", *[search.setup.like] * 2))
    assert second.status is cn.Status.CONVERGED and second.seconds >= first.seconds + 1
    assert second.metrics["starts"] >= first.metrics["starts"]
    assert second.value == pytest.approx(0.674981, abs=1e-6)


def test_a_hunt_is_saved_as_it_goes_and_is_not_repeated_after_a_kill(tmp_path):
    class Killed(Silent):
        def __init__(self, deadly):
            self.deadly, self.values = deadly, []

        def log(self, row):
            self.values.append(row["value"])

        def save(self, state):
            if self.deadly:
                save_state(state, tmp_path / "checkpoint.npz")
                raise SystemExit

    before, after = Killed(True), Killed(False)
    with pytest.raises(SystemExit):
        cn.solve(cn.Custom(**HEXAGON), restarts=1, observer=before)
    search = prepare(cn.Custom(**HEXAGON), restarts=1, observer=after)
    state = load_state(tmp_path / "checkpoint.npz", *[search.setup.like] * 2)
    assert not state.explored and state.proposals[0].estimate.value > 0.64
    assert search.run(state).value == pytest.approx(0.674981, abs=1e-6)
    assert before.values[:3] != after.values[:3]


def test_orbits_that_cannot_fill_the_limit_fill_as_much_as_they_can():
    problem = cn.Custom(3, maximize="volume", subject_to="inside ball(1)", vertices=16)
    solution = cn.solve(problem, symmetry="octahedral", restarts=1)
    assert len(vertices_of(solution.body)) == 14
    assert solution.value == pytest.approx(8 / 3, rel=1e-9)


def test_a_hunt_that_is_cut_short_blames_the_budget():
    problem = cn.Custom(3, maximize="volume", subject_to="inside ball(1)", vertices=20)
    assert "the budget ran out" in cn.solve(problem, optimizer=cn.BFGS(steps=3)).message


def test_more_time_is_refused_where_it_has_no_use():
    with pytest.raises(cn.InputError, match="no rival optima"):
        prepare(cn.Minkowski(), search_seconds=5)
    with pytest.raises(cn.InputError, match="cut it short"):
        prepare(cn.Custom(**HEXAGON), search_seconds=5, optimizer=cn.BFGS(seconds=1))


@pytest.mark.ci
def test_a_hunt_over_sizes_and_seeds_marks_the_best_of_each_size(command):
    run = command(
        "-m",
        "problem=custom",
        "problem.maximize=area",
        "problem.subject_to='inside ball(1)'",
        "problem.vertices=3,4",
        "seed=0,1",
        "restarts=1",
        "search_seconds=0.5",
        "figures=false",
    )
    rows = csv.DictReader((run.folder / "summary.csv").read_text("utf-8-sig").splitlines())
    best = [float(row["value"]) for row in rows if row["best"] == "True"]
    assert best == pytest.approx([3 * math.sqrt(3) / 4, 2])
