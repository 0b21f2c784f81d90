"""Problems with derived bodies and bound variables, wherever a formula goes."""

import json
import math

import numpy as np
import pytest
from scipy.spatial import ConvexHull

import convexnet as cn
from experiments.derived import CLASSICS

PI = math.pi
OVERLAP = "max(area(intersection(K, p - K)), p=point) / area"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", CLASSICS)
def test_the_classical_optima_are_reached(name, seed):
    classic = CLASSICS[name]
    solution = classic.solved(seed)
    assert solution.value == pytest.approx(classic.optimum, rel=classic.gap)
    assert solution.status.value == "converged"


def test_the_value_is_that_of_the_saved_shape_and_the_figure_shows_the_derived_body():
    solution = cn.solve(cn.Custom(maximize="volume(K - K) / volume"), restarts=1)
    v = solution.body.mesh().vertices
    differences = ConvexHull((v[:, None] - v).reshape(-1, 2)).volume
    assert solution.value == pytest.approx(differences / ConvexHull(v).volume, rel=1e-12)
    assert solution.value == pytest.approx(6, rel=1e-9)
    assert ConvexHull(solution.panels()[0].curves["K - K"]).volume == pytest.approx(differences)


@pytest.mark.ci
def test_a_bound_variable_in_a_constraint_with_one_pair_of_quotes(command):
    """Of the triangles of least width 1, the equilateral one has the least area."""
    width = "min(support(u) + support(-u), u=direction)"
    keys = "problem.minimize=area", f"problem.subject_to={width} >= 1", "problem.vertices=3"
    run = command("problem=custom", *keys, "restarts=1", "optimizer.steps=60")
    assert run.result["value"] == pytest.approx(3**-0.5, rel=1e-6), run.out + run.err
    found = run.result["metrics"]["inner_optima"][width]
    assert found["places"] == 6 and np.linalg.norm(found["at"]["u"]) == pytest.approx(1)
    assert f"{width} has u = (" in run.out


def test_a_function_in_python_gets_the_same_pieces():
    """The regular pentagon has the smallest such triangle, and five that are equal."""
    problem = cn.Custom(minimize=lambda shape: shape.K.inscribed(3).area / shape.area, vertices=5)
    solution = cn.solve(problem, restarts=1, optimizer=cn.BFGS(steps=150))
    assert solution.value == pytest.approx(5**-0.5, rel=1e-8)


def test_measure_tells_the_inner_optimisers(command, tmp_path):
    (tmp_path / "t.csv").write_text("x,y\n0,0\n3,0\n0,3\n")
    run = command("measure", "t.csv", OVERLAP, "area(john(K))", folder=None)
    assert "has p = (2, 2)" in run.out and "john(K) has centre = (1, 1)" in run.out
    found = json.loads(
        command("measure", "t.csv", "area(inscribed(K, 3))", "--json", folder=None).out
    )
    assert (
        len(found["area(inscribed(K, 3))"]["inner_optima"]["inscribed(K, 3)"]["at"]["corners"]) == 3
    )


@pytest.mark.parametrize(
    ("objective", "words"),
    [
        ("area(K - K) / K", "body where a number"),
        ("area(intersection(K, K + (diameter, diameter))) / area", "is empty"),
        ("area(polar(K - centroid + (diameter, 0)))", "origin is not inside"),
    ],
)
def test_an_objective_without_a_value_gets_one_message(objective, words, command):
    run = command("problem=custom", f"problem.minimize={objective}")
    assert run.code and words in run.err and run.err.count("error:") == 1


def test_certify_refuses_a_derived_body_by_name(command, tmp_path):
    (tmp_path / "t.csv").write_text("x,y\n0,0\n3,0\n0,3\n")
    assert "cannot bound area(K - K)" in command("certify", "t.csv", "area(K-K)", folder=None).err


@pytest.mark.slow
def test_a_diagram_of_derived_bodies():
    problem = cn.Diagram(x="area(K - K) / area", y="area / area(john(K))", shapes=8)
    x, y = np.transpose(cn.solve(problem).metrics["points"])
    assert 4 - 1e-4 < x.min() < 4.1 and x.max() == pytest.approx(6, rel=1e-6)
    assert 1 - 1e-4 < y.min() < 1.1 and y.max() == pytest.approx(27**0.5 / PI, rel=1e-6)


@pytest.mark.ci
def test_the_search_does_not_exploit_a_basin_that_opens_on_the_way():
    """A quadrilateral's shortest chord through the origin moves to another side as it changes."""
    chords = "min(volume(section(K, u)), u=direction) >= 1"
    problem = cn.Custom(minimize="perimeter", subject_to=chords, vertices=4)
    solution = cn.solve(problem, restarts=1, optimizer=cn.BFGS(steps=60))
    assert solution.status.ok and PI < solution.value < 3.99
    assert solution.value == pytest.approx(solution.training_value, rel=1e-6)
