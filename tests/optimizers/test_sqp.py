"""The one SQP loop with each pair of its parts, on textbook problems with known multipliers."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytest
from scipy import sparse

from convexnet.errors import Inadmissible
from convexnet.optimizers.sqp.hessians import BundleBFGS, InverseBFGS
from convexnet.optimizers.sqp.loop import SQP, Stop
from convexnet.optimizers.sqp.model import HessianModel, Model, Subproblem
from convexnet.optimizers.sqp.solvers import (
    ActiveSet,
    InteriorPoint,
    LiftedHessian,
    SparseInteriorPoint,
)


def differentiated(function, x):
    """Return values and their Jacobian, by complex steps, which are exact to rounding."""
    columns = [np.imag(function(x + 1e-30j * row)) / 1e-30 for row in np.eye(len(x))]
    return np.real(function(x)), np.array(columns).T.reshape(-1, len(x))


@dataclass
class Point:
    """Minimise the maximum of the `pieces` where the `limits` are at most 0."""

    pieces: object
    limits: object
    x: np.ndarray

    @cached_property
    def model(self):
        return Model.of(differentiated(self.pieces, self.x), differentiated(self.limits, self.x))

    def moved(self, d):
        return type(self)(self.pieces, self.limits, self.x + d)


class Identity(HessianModel):
    def subproblem(self, point, radius):
        model = point.model
        parts = (
            model.levels,
            model.owners,
            model.gaps,
            sparse.csr_array(model.jacobian),
            model.links,
        )
        return Subproblem(Model(*parts), LiftedHessian(4 * sparse.eye_array(len(point.x))), radius)


PARTS = {
    "active set": lambda: (InverseBFGS(), ActiveSet()),
    "bundle": lambda: (BundleBFGS(), InteriorPoint()),
    "sparse": lambda: (Identity(), SparseInteriorPoint(1e-11, 1e-11, far=1e3)),
}


def free(x):
    return np.zeros(0)


def rosen_suzuki(x):
    return np.array([x @ (x * [1, 1, 2, 1]) + x @ [-5, -5, -21, 7]])


def rosen_suzuki_limits(x):
    return np.array(
        [
            x @ x + x @ [1, -1, 1, -1] - 8,
            x @ (x * [1, 2, 1, 2]) - x[0] - x[3] - 10,
            x @ (x * [2, 1, 1, 0]) + x @ [2, -1, 0, -1] - 5,
        ]
    )


CORNERS = np.array([[1.0, 0], [-1, 0], [0, 1.5], [0.2, 0.1]])
# The pieces, the limits, a start, the solution, and the multipliers of all rows but the last.
PROBLEMS = {
    "line on a disc": (
        lambda x: x[:1] + x[1:],
        lambda x: np.array([x @ x - 2]),
        [0.9, 0.3],
        [-1, -1],
        [1, 0.5],
    ),
    "Maratos": (
        lambda x: np.array([2 * (x @ x - 1) - x[0]]),
        lambda x: np.array([1 - x @ x]),
        [math.cos(1), math.sin(1)],
        [1, 0],
        [1, 1.5],
    ),
    "Rosen and Suzuki": (
        rosen_suzuki,
        rosen_suzuki_limits,
        [0, 0, 0, 0],
        [0, 1, 2, -1],
        [1, 1, 0, 2],
    ),
    "smallest circle": (
        lambda x: ((x - CORNERS) ** 2).sum(1),
        free,
        [0.7, -0.4],
        [0, 5 / 12],
        [13 / 36, 13 / 36, 5 / 18, 0],
    ),
    "a multiplier above the first penalty": (
        lambda x: np.array([40 * x[0] + x[1] ** 2]),
        lambda x: 1 - x[:1],
        [0.5, 0.5],
        [1, 0],
        [1, 40],
    ),
}


def solved(pieces, limits, start, parts, **settings):
    method = SQP(**{"steps": 300, "tolerance": 1e-13} | settings)
    return method.minimize(Point(pieces, limits, np.array(start, float)), *PARTS[parts]())


@pytest.mark.parametrize("parts", PARTS)
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_solution_and_its_multipliers_are_found(name, parts):
    *problem, x, multipliers = PROBLEMS[name]
    _, last, reason, _ = solved(*problem, parts)
    assert reason is Stop.STATIONARY
    assert last.point.x == pytest.approx(x, abs=2e-6)
    assert last.step.multipliers[:-1] == pytest.approx(multipliers, abs=2e-5)
    assert max(last.kkt.stationarity / 1e-4, last.kkt.complementarity / 1e-9) < 1
    assert last.kkt.violation < 1e-9


@pytest.mark.parametrize("parts", ["active set", "bundle"])
def test_a_curved_constraint_does_not_slow_the_last_steps(parts):
    assert solved(*PROBLEMS["Maratos"][:3], parts).steps <= 12


def test_the_bundle_finds_a_kink_that_no_piece_tells_of():
    def hidden(x):
        return np.array([x[0] * np.sign(x[0].real) + (x[1] - x[0] / 2 - 1) ** 2])

    result = solved(hidden, free, [0.83, -0.4], "bundle", tolerance=1e-10)
    assert result.best.merit < 1e-8 and result.last.kkt.gain < 1e-6


@pytest.mark.parametrize("parts", PARTS)
def test_a_collapsed_trust_region_is_no_stationary_point(parts):
    def with_a_wrong_gradient(x):
        return np.array([x.real @ x.real + 1j * x.imag.sum()])

    result = solved(with_a_wrong_gradient, free, [0.3, -0.9], parts)
    assert result.reason is Stop.COLLAPSED and result.last.kkt.gain > 1e-3


@pytest.mark.parametrize("parts", PARTS)
def test_constraints_that_contradict_each_other_are_named(parts):
    result = solved(
        lambda x: x[1:] ** 2,
        lambda x: np.array([1 + x[0], 1 - x[0]]),
        [0.4, 1],
        parts,
        tolerance=1e-9,
    )
    assert result.reason is Stop.INFEASIBLE and result.last.kkt.violation == pytest.approx(1)


def test_the_other_reasons_for_stopping():
    def unsolvable(*_):
        raise Inadmissible("not solved")

    problem = PROBLEMS["Rosen and Suzuki"][:3]
    start = Point(*problem[:2], np.zeros(4))
    assert solved(*problem, "bundle", steps=2)[2:] == (Stop.STEPS, 2)
    assert solved(*problem, "active set", cutoff=-50).reason is Stop.HOPELESS
    assert SQP().minimize(start, *PARTS["bundle"](), lambda *_: True)[2:] == (Stop.CALLER, 1)
    result = SQP().minimize(start, BundleBFGS(), unsolvable)
    assert result.reason is Stop.UNSOLVED and result.last.kkt.gain == math.inf


def test_a_step_to_where_there_is_no_value_is_shortened():
    class Walled(Point):
        def moved(self, d):
            return super().moved(d) if self.x[0] + d[0] > -0.01 else None

    start = Walled(lambda x: 20 * x[:1] ** 2, free, np.array([0.05]))
    result = SQP().minimize(start, *PARTS["bundle"]())
    assert result.reason is Stop.STATIONARY and abs(result.last.point.x[0]) < 1e-6
