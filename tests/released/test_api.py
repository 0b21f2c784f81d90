"""A program that uses all that the manual of the release describes."""

import importlib
import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from convexnet.problems.functional import Plan
from convexnet.problems.problem import Estimate, Problem, Reference, Stage

import convexnet as cn
from convexnet.bodies.coordinates import Coordinates
from convexnet.optimizers.objective import Objective
from convexnet.problems.picture import plain
from convexnet.solvers.solver import Discretization, Solver
from tests.oracles import Euclidean, circle

NAMES = """Adam BFGS Body Custom Diagram Eigenvalue FEM Fit FunctionalProblem GaugeBody InputError
Isoperimetric LBFGS LevenbergMarquardt MFS Mahler Measurements Minkowski PINN Parametrization
Poisson RBF SaintVenant Solution Spectral Status SublinearNet SupportBody TorsionGradient
check_gradient hull_of load measure setting solve symmetry_group"""
TARGETS = """optimizers.adam.Adam optimizers.bfgs.BFGS optimizers.lbfgs.LBFGS
optimizers.lm.LevenbergMarquardt problems.custom.Custom problems.diagram.Diagram
problems.eigenvalue.Eigenvalue problems.fit.Fit problems.isoperimetric.Isoperimetric
problems.mahler.Mahler problems.minkowski.Minkowski problems.poisson.Poisson
problems.saint_venant.SaintVenant problems.torsion_gradient.TorsionGradient
problems.setup.Parametrization quadrature.sphere.Fibonacci quadrature.sphere.Gauss
quadrature.sphere.Lebedev quadrature.sphere.MonteCarlo quadrature.sphere.Quadrature
quadrature.sphere.Sobol runner.device.Device solvers.catalogue.Automatic solvers.fem.FEM
solvers.mfs.MFS solvers.pinn.PINN solvers.rbf.RBF solvers.solver.Solver solvers.spectral.Spectral
runner.sweep.Announce problems.functional.FunctionalProblem solvers.galerkin.Space"""


def test_every_public_name_and_every_target_is_there():
    assert set(NAMES.split()) <= set(cn.__all__)
    for target in TARGETS.split():
        module, _, name = target.rpartition(".")
        kind = getattr(importlib.import_module(f"convexnet.{module}"), name)
        assert isinstance(kind, type) and kind is getattr(cn, name, kind)


def test_problems_and_methods_take_their_keys():
    problems = [
        cn.Minkowski(dim=2, curvature="2", data=None, project=False, accuracy=1e-3),
        cn.Fit(2, "ball", 0.1, 50, loss="paper", accuracy=1e-3, columns=None, decimal=None),
        cn.Isoperimetric(2, 1e-3),
        cn.Mahler(2, 4),
        cn.SaintVenant(2, accuracy=1e-3),
        cn.Poisson(2, 1e-3, "pentagon"),
        cn.TorsionGradient(2, 1e-3, "perimeter"),
        cn.Eigenvalue(2, 1e-3, 3, "neumann"),
        cn.Custom(2, 1e-3, maximize="volume", subject_to="diameter <= 1", feasibility=1e-3),
        cn.Diagram(2, "volume / diameter**2", "inradius / circumradius", 10),
    ]
    assert {problem.dim for problem in problems} == {2}
    assert (problems[7].k, problems[7].boundary, problems[3].folds) == (3, "neumann", 4)
    solvers = [
        cn.Spectral(resolution=2),
        cn.MFS(resolution=2, placement="normal", offset=3, tolerance=1e-3),
        cn.RBF(resolution=2, kernel="gaussian", degree=1, penalty=1e4),
        cn.FEM(resolution=2, mesh="ball"),
        cn.PINN(width=8, depth=2, activation="sin", points=200, warmup=2),
    ]
    assert [solver.name for solver in solvers] == ["spectral", "mfs", "rbf", "fem", "pinn"]
    optimizers = [
        cn.BFGS(steps=3, seconds=1, tolerance=0.1),
        cn.LBFGS(steps=3, lr=0.1, history=5),
        cn.Adam(steps=3, lr=0.1),
        cn.LevenbergMarquardt(steps=3, damping=1),
    ]
    assert {optimizer.steps for optimizer in optimizers} == {3}
    with pytest.raises(cn.InputError):
        cn.Eigenvalue(k=0)


def test_solve_takes_every_argument(tmp_path):
    first = cn.solve(
        cn.SaintVenant(),
        parametrization=cn.Parametrization("gauge", 12),
        solver=cn.MFS(),
        optimizer=cn.LBFGS(steps=10),
        quadrature="gauss",
        symmetry="central",
        seed=1,
        restarts=1,
        device="cpu",
        dtype=torch.float64,
    )
    first.body.save(tmp_path / "shape.npz")
    names = {"parametrization": "gauge", "solver": "spectral", "optimizer": "bfgs"}
    second = cn.solve(cn.SaintVenant(), init=tmp_path / "shape.npz", **names)
    assert isinstance(second, cn.Solution) and second.status is cn.Status.CONVERGED
    assert second.value == pytest.approx(second.reference.value) == second.training_value
    assert first.status.ok and first.value < second.value and second.error < 1e-8
    assert second.evaluations > 0 < second.seconds and second.message and second.reference.source
    assert second.metrics["deficit"] < 1e-8 and second.notes == []


def test_functions_and_arrays_state_problems():
    problem = cn.Custom(maximize=lambda s: s.volume, subject_to=[lambda s: s.perimeter - 2])
    assert cn.solve(problem, restarts=1).value == pytest.approx(1 / math.pi, rel=1e-5)
    found = cn.solve(cn.Fit(data=circle(60) * [2, 1])).metrics
    assert found["area"] == found["volume"] == pytest.approx(2 * math.pi, rel=1e-4)


@pytest.mark.parametrize("kind", [cn.GaugeBody, cn.SupportBody])
def test_a_body_has_its_methods(kind, tmp_path):
    network = cn.SublinearNet(3, units=40, group=cn.symmetry_group("central", 3))
    body, u = kind(network), torch.eye(3, dtype=torch.float64)
    assert isinstance(body, cn.Body) and isinstance(body, torch.nn.Module)
    assert body.jacobian(u).shape == (3, 3, 3) and body.weingarten(u).shape == (3, 2, 2)
    curvatures, ones = body.principal_curvatures(u), torch.ones(3, dtype=torch.float64)
    assert torch.allclose(curvatures.prod(1), body.gauss_curvature(u))
    assert torch.allclose(curvatures.mean(1), body.mean_curvature(u))
    assert torch.allclose(body.support(body.normals(u)), (body(u) * body.normals(u)).sum(1))
    assert torch.allclose(body.gauge(body(u)), ones) and body.contains(body(u / 2)).all()
    assert torch.allclose(body.polar().gauge(u), body.support(u))
    assert kind is cn.SupportBody or torch.allclose(body.inverse(body(u / 2)), u / 2)
    assert torch.allclose(body.integrate(lambda y: 1 + y[:, 0]), body.volume())
    assert torch.allclose(body.integrate_boundary(lambda y: 1 + y[:, 0]), body.perimeter())
    assert body.centroid().norm() < 1e-9
    body.mesh(200).save(tmp_path / "shape.obj")
    body.save(tmp_path / "shape.npz")
    ((value, error),) = cn.measure(cn.load(tmp_path / "shape.npz"), "volume")
    assert value == pytest.approx(body.volume().item(), abs=error + 1e-9)
    shape = cn.Measurements(body)
    (shape.perimeter**3 / shape.volume**2).backward()
    assert network.weight.grad.norm() > 0


def test_a_hull_is_a_support_body_with_every_functional(tmp_path):
    square = cn.hull_of([[0, 0], [1, 0], [1, 1], [0, 1]])
    square.save(tmp_path / "square.npz")
    assert isinstance(square, cn.SupportBody)
    assert isinstance(cn.load(tmp_path / "square.npz"), cn.SupportBody)
    assert isinstance(square.polar(), cn.GaugeBody) and square.network.weight.shape == (4, 2)
    exact = {"volume": 1, "perimeter": 4, "diameter": 2**0.5, "min_width": 1, "inertia": 1 / 6}
    exact |= {"mean_width": 4 / math.pi, "inradius": 0.5, "circumradius": 0.5**0.5}
    exact |= {"polar_volume": 8, "mean_curvature_integral": 2 * math.pi, "willmore": math.inf}
    exact |= {"cheeger": 2 + math.pi**0.5, "torsion": 0.035144, "torsion_max": 0.073671}
    exact |= {"torsion_gradient": 0.33766}
    shape = cn.Measurements(square)
    assert {name: getattr(shape, name).item() for name in exact} == pytest.approx(exact, rel=1e-3)
    assert (shape.dirichlet(1) / shape.neumann(1)).item() == pytest.approx(2, rel=1e-4)


def test_a_module_stands_in_for_the_network():
    start = cn.GaugeBody(Euclidean([[2.0, 0.3], [0, 1]]), dim=2)
    assert abs(cn.solve(cn.Isoperimetric(), init=start).value) < 1e-9
    assert cn.check_gradient(lambda x: (x**3).sum(), torch.ones(3, dtype=torch.float64)) < 1e-6


def test_a_functional_problem_is_asked_for_every_hook(command, tmp_path, monkeypatch):
    seen = {"seeds": [], "units": set(), "nodes": set()}

    @dataclass
    class Roundest(cn.FunctionalProblem):
        name = "roundest"
        maximize = True
        power: float = cn.setting(1.0, least=0)

        def objective(self, shape):
            if torch.is_grad_enabled():
                seen["units"].add(len(shape.body.network.units))
            return (shape.volume / shape.perimeter**2) ** self.power

        def plans(self, setup):
            return [Plan(10, 128, 20), Plan(units=20, nodes=256, steps=60, level=1, softness=1e-4)]

        def start(self, setup, seed):
            seen["seeds"].append(seed)
            return super().start(setup, seed).scaled(2.0)

        def restarts(self):
            return 2

        def symmetry(self, requested):
            return cn.symmetry_group("central", 2) if requested is None else requested

        def reference(self):
            return Reference((4 * math.pi) ** -self.power, "the disc")

        def panels(self, body, setup):
            seen["drawn"] = setup.dim
            return [plain(body, "Mine"), *super().panels(body, setup)]

        def details(self, metrics):
            return [f"my volume is {metrics['volume']:.3f}"]

    monkeypatch.setattr(np, "Roundest", Roundest, raising=False)
    (tmp_path / "mine" / "problem").mkdir(parents=True)
    (tmp_path / "mine/problem/roundest.yaml").write_text("_target_: numpy.Roundest\npower: 1.0\n")
    run = command("--config-dir", "mine", "problem=roundest", "problem.power=2")
    assert run.code == 0 and run.result["value"] == pytest.approx((4 * math.pi) ** -2, rel=1e-6)
    assert "my volume is 1.000" in run.out and "(the disc)" in run.out
    assert run.result["setup"]["symmetries"] == run.result["setup"]["restarts"] == 2
    assert len(set(seen["seeds"])) == 2 and {10, 20} <= seen["units"] and seen["drawn"] == 2


def test_a_problem_may_see_size_and_position():
    @dataclass
    class Placed(cn.FunctionalProblem):
        scale_free = False
        translation_free = False

        def objective(self, shape):
            away = (shape.body.center - shape.body.center.new_tensor([1.0, 2.0])).square().sum()
            return 3 + shape.perimeter**2 / (4 * math.pi) - 2 * shape.volume.log() + away

    solution = cn.solve(Placed())
    assert solution.body.volume().item() == pytest.approx(2, rel=1e-3)
    assert solution.body.center.tolist() == pytest.approx([1, 2], abs=1e-3)


def test_a_problem_may_write_its_own_stage_and_check():
    def misfit(body, count):
        return (body.gauge(torch.tensor(circle(count)) * 2) - 1).square().mean()

    @dataclass
    class Circle(Problem):
        name = "circle"
        dim: int = 2

        def start(self, setup, seed):
            return setup.random(setup.units(12), seed)

        def stage(self, body, setup, level):
            level.memory["visits"] = level.memory.get("visits", 0) + 1
            coordinates = Coordinates(body)
            objective = Objective(lambda x: misfit(coordinates(x), 64))
            return Stage(
                objective,
                coordinates.start,
                coordinates,
                objective.value,
                lambda best: {"value": best.loss},
                60,
            )

        def check(self, body, setup, level):
            coarse, fine = (float(misfit(body, count)) for count in (101, 303))
            return Estimate(fine, abs(fine - coarse), {"visits": level.memory["visits"]})

        def tolerance(self, value, setup):
            return 1e-6

    solution = cn.solve(Circle())
    assert solution.status.ok and solution.value < 1e-6 and solution.metrics["visits"] == 1
    assert solution.body.volume().item() == pytest.approx(4 * math.pi, rel=1e-2)


def test_a_solver_of_the_user_serves():
    levels = []

    class Borrowed(Discretization):
        def __init__(self, inner):
            self.inner = inner

        def poisson(self, body, source=None):
            return self.inner.poisson(body, source)

        def spectrum(self, body, count, boundary="dirichlet"):
            return self.inner.spectrum(body, count, boundary)

    @dataclass
    class Mine(Solver):
        name = "mine"
        abilities = ("dirichlet",)
        dims = (2,)

        def discretize(self, body, level=0, variant=0):
            levels.append(level)
            return Borrowed(cn.Spectral().discretize(body, level, variant))

    solution = cn.solve(cn.Eigenvalue(k=1), solver=Mine())
    assert solution.status.ok and solution.value == pytest.approx(18.168415, rel=1e-5)
    assert len(set(levels)) > 2
