"""A program that uses what the manual of commit 3efa305 adds to those of earlier releases."""

import importlib
import json
import math
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch

import convexnet as cn

NAMES = """ConvexSet Indirect IndirectProblem Lightcurves LocalModel Observed Parameter Pieces
Polyhedron TrialFunction construction register_solver"""
SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
TRIANGLE = [[0, 0], [1, 0], [0, 1]]


def test_every_public_name_and_every_stored_target_is_there():
    assert set(NAMES.split()) <= set(cn.__all__)
    assert all(callable(getattr(cn, name)) for name in NAMES.split())
    files = (Path(__file__).parent / "format3").rglob("config.json")
    groups = [group for file in files for group in json.loads(file.read_bytes()).values()]
    targets = {g["_target_"] for g in groups if isinstance(g, dict) and "_target_" in g}
    assert len(targets) > 8
    for target in targets:
        module, _, name = target.rpartition(".")
        kind = getattr(importlib.import_module(module), name)
        assert isinstance(kind, type) and kind is getattr(cn, name, kind)


def test_a_function_derives_bodies_and_searches_inside():
    def overlap(shape):
        K = shape.K
        assert isinstance(K, cn.ConvexSet)
        return shape.max(lambda p: K.intersection(p - K).area, p="point") / shape.area

    share, difference = cn.measure(cn.hull_of(TRIANGLE), overlap, "area(K - K) / area")
    assert (share.value, difference.value) == pytest.approx((2 / 3, 6), abs=1e-10)


def test_a_function_states_its_own_equation():
    def tone(shape):
        def stiffness(u):
            assert isinstance(u, cn.TrialFunction)
            return shape.integral(lambda x: u.gradient(x).square().sum(-1))

        return shape.eigenvalue(
            1, stiffness, lambda u: shape.integral(lambda x: u(x) ** 2), u="H10"
        )

    torsion = "at_minimum(integral(u), integral((ux^2 + uy^2)/2 - u), u=H10) / torsion"
    found, ratio = cn.measure(cn.hull_of(SQUARE), tone, torsion)
    assert abs(found.value - 2 * math.pi**2) < found.error < 1e-6
    assert ratio.value == pytest.approx(1, abs=1e-6)


def test_a_search_goes_on_for_a_given_time():
    problem = cn.Custom(maximize="area / diameter^2", vertices=4)
    solution = cn.solve(problem, restarts=1, search_seconds=1)
    assert solution.status.ok and solution.value == pytest.approx(0.5, rel=1e-7)


ANGLES = np.linspace(0, math.pi, 60, endpoint=False)
DIRECTIONS = torch.tensor(np.column_stack([np.cos(ANGLES), np.sin(ANGLES)]))
SHADOWS = 2 * np.hypot(np.cos(ANGLES), 2 * np.sin(ANGLES)) + np.random.default_rng(0).normal(
    0, 0.01, 60
)


def shadows(shape, offset=0.0):
    """The lengths of the shadows along the `DIRECTIONS`."""
    normals, lengths = shape.elements
    return (DIRECTIONS @ normals.T).abs() @ lengths / 2 + offset


@dataclass
class Shadows(cn.IndirectProblem):
    name = "shadows"

    def observed(self):
        return cn.Observed(SHADOWS, deviations=0.01)

    def unknowns(self):
        return {"offset": cn.Parameter(0.0, deviation=0.002)}

    def predicted(self, shape, offset):
        return shadows(shape, offset)


@pytest.mark.parametrize(
    "problem",
    [cn.Indirect(model=shadows, values=SHADOWS, deviations=0.01, dim=2), Shadows(dim=2)],
    ids=["function", "class"],
)
def test_a_forward_model_gives_the_shape_with_standard_errors(problem):
    """The shadows are those of an ellipse with the semi-axes 2 and 1."""
    solution = cn.solve(problem, symmetry="central")
    found = solution.metrics
    assert solution.status.ok and solution.value < 0.015
    assert abs(found["volume"] - 2 * math.pi) < 4 * found["volume_uncertainty"] < 0.5
    assert "position" in found["ignores"] and found["solutions"][0]["behind"] == 0


REGISTERING = '''
import math
from dataclasses import dataclass

import numpy as np
import torch

import convexnet as cn


@cn.construction
def midpoints(A):
    """The polygon of the midpoints of the sides."""
    return A.derived(lambda a: cn.Polyhedron.of_points((a.corners + a.corners.roll(1, 0)) / 2))


def model(polytope, argument):
    x = polytope.points.detach().numpy()[:, 0]
    slopes = np.kron(np.eye(len(x)), [1.0, 0.0])
    every, top = cn.Pieces(x, slopes), cn.Pieces(x[[x.argmax()]], slopes[[x.argmax()]])
    calls.append(len(x))
    return cn.LocalModel(x.max(), lambda above: every if above else top)


@cn.functional(1, located=True, batched=False, model=model)
def right_end(shape):
    return shape.body.support(torch.tensor([1.0, 0.0]))


class Halving(cn.Discretization):
    def half(self, body):
        return body.volume() / 2


@cn.register_solver
@dataclass
class Halver(cn.Solver):
    name = "halver"
    abilities = ("half",)
    dims = (2,)

    def discretize(self, body, level=0, variant=0):
        return Halving()


@cn.functional(0, per_dim=1, needs="half", batched=False)
def half(shape):
    return shape.solved("half")


torch.set_num_threads(1)
triangle = cn.hull_of([[0, 0], [1, 0], [0, 1]])
quarter, halved = cn.measure(triangle, "area(midpoints(K)) / area", "half")
assert abs(quarter.value - 1 / 4) < 1e-12 and abs(halved.value - 1 / 4) < 1e-9
calls, limits = [], ["right_end <= 1", "inside box(4, 1)"]
solution = cn.solve(cn.Custom(maximize="area", subject_to=limits, vertices=4), restarts=1)
assert calls and math.isclose(solution.value, 3, rel_tol=1e-9)
'''


def test_constructions_pieces_and_abilities_of_the_user_serve_in_formulas():
    """It has a process of its own, as registered names cannot be taken back."""
    root = Path(cn.__file__).parents[1]
    run = subprocess.run([sys.executable, "-c", REGISTERING], cwd=root, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()
