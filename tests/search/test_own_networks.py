"""A network of the user's own, from Python and from the command line."""

import functools
import inspect
import json
import math

import numpy as np
import pytest
import torch
from scipy.spatial import ConvexHull
from torch import nn

import convexnet as cn
from convexnet.bodies.coordinates import Coordinates
from convexnet.search.networks.least_squares import Pointwise
from tests.oracles import circle, directions


class Soft(nn.Module):
    def __init__(self, dim, units=8, temperature=1.0):
        super().__init__()
        self.units, self.temperature = units, temperature
        self.weight = nn.Parameter(torch.randn(units, dim))
        self.register_buffer("offsets", torch.rand(units), persistent=False)

    def forward(self, x):
        length = x.norm(dim=1, keepdim=True)
        exponents = x @ self.weight.T / length / self.temperature + self.offsets
        return length * exponents.logsumexp(1, keepdim=True)


class Star(nn.Module):
    """It is convex while the height of its waves is below 1/8."""

    def __init__(self, dim, height=0.3):
        super().__init__()
        self.height = nn.Parameter(torch.tensor(height))

    def forward(self, x):
        return x.norm(dim=1) * (1 + self.height * torch.cos(3 * torch.atan2(x[:, 1], x[:, 0])))


class Kinked(Soft):
    def forward(self, x):
        return (x @ self.weight.T).abs().amax(1)


def module_of(forward):
    return type("Mine", (Soft,), {"forward": forward})


def own(network, kind="auto", **keys):
    return cn.Parametrization(kind, network=functools.partial(network, **keys))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def mine(tmp_path):
    folder = tmp_path / "mine" / "parametrization"
    folder.mkdir(parents=True)
    (folder / "soft_net.py").write_text(
        f"import torch\nfrom torch import nn\n{inspect.getsource(Soft)}"
    )
    node = "network:\n  _target_: soft_net.Soft\n  _partial_: true\n  units: 8\n"
    (folder / "soft.yaml").write_text(node)
    return "--config-dir", "mine", "parametrization=soft"


def test_a_yaml_file_gives_a_whole_run_that_resumes(command, mine):
    problem = "problem.dim=2", "problem.curvature=2+x*x", "parametrization.network.units=12"
    first = command(*mine, *problem, "optimizer.steps=2")
    assert first.code == 0 and first.result["metrics"]["parameters"] == 24
    assert "units" not in first.result["metrics"] and "optimizer=lm" not in first.out
    assert all((first.folder / name).exists() for name in ("shape.png", "shape.csv"))
    second = command(*mine[:2], "resume=run", "optimizer.steps=30", "figures=false", folder="more")
    assert second.result["value"] < first.result["value"] / 3
    settings = json.loads((second.folder / "settings.json").read_text())
    assert settings["parametrization"] == "soft" and settings["parametrization.network.units"] == 12

    body = cn.load(second.folder / "shape.npz", network=Soft(2, 12))
    u = torch.tensor(circle(999)) @ body.transform
    errors = body.gauss_curvature(u) / (2 + body.normals(u)[:, 0] ** 2) - 1
    assert errors.square().mean().sqrt().item() == pytest.approx(second.result["value"], rel=1e-2)
    third = command(*mine, *problem, "init=more/shape.npz", "optimizer.steps=0", folder="again")
    assert third.result["value"] == pytest.approx(second.result["value"], rel=1e-6)
    for arguments in (("init=more/shape.npz", "problem.dim=2"), ("measure", "more", "volume")):
        refused = command(*arguments, folder=None)
        assert refused.code == 2 and "network=module" in refused.err


def test_its_keys_sweep_beside_the_built_in_network(command, mine):
    keys = (
        "problem=fit",
        "problem.dim=2",
        "problem.samples=60",
        "optimizer.steps=3",
        "figures=false",
    )
    assert command("-m", *mine, *keys, "parametrization.network.units=6,9").code == 0
    again = "-m", *mine, *keys, "parametrization.network.units=6"
    assert "earlier" in command(*again).out
    with open("mine/parametrization/soft_net.py", "a") as file:
        file.write("# An edit.\n")
    assert "earlier" not in command(*again).out
    run = command("-m", *keys, "parametrization.units=6")
    header, *rows = (run.folder / "summary.csv").read_text().splitlines()
    assert "parametrization.network.units" in header and len(rows) == 4
    assert sum("soft_net.Soft" in row for row in rows) == 3


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("parametrization.network._target_=os.system", "neither an nn.Module"),
        ("parametrization.network._partial_=false", "_partial_: true"),
        ("+parametrization.network.depth=2", "depth"),
        ("+parametrization.network.temperature._target_=os.getcwd", "no nn.Module"),
        ("+parametrization.units=9", "own keys"),
        ("problem=diagram", "one batch"),
    ],
)
def test_a_bad_node_gets_one_line(override, words, command, mine):
    run = command(*mine, override)
    assert run.code == 2 and words in run.err and len(run.err.splitlines()) == 1


@pytest.mark.parametrize(
    ("network", "words"),
    [
        (Star, "not convex"),
        (module_of(lambda self, x: x.square().sum(1)), "differs from"),
        (module_of(lambda self, x: x @ self.weight.T), r"values \(n,\)"),
        (module_of(lambda self, x: x.norm(dim=1) / x.abs().mean()), "other points"),
        (module_of(lambda self, x: x @ self.weight[0] + 0 * x.norm(dim=1)), "not positive"),
        (module_of(lambda self, x: x.norm(dim=1) + x[:, 7]), "IndexError"),
        (lambda dim: nn.Identity(), "nothing to train"),
        (lambda dim: 3, "must return an nn.Module"),
    ],
)
def test_a_network_that_is_not_sublinear_is_refused(network, words):
    with pytest.raises(cn.InputError, match=words):
        cn.solve(cn.Isoperimetric(), parametrization=cn.Parametrization(network=network))


def test_it_is_tested_as_a_start_in_a_measurement_and_after_training():
    star = cn.GaugeBody(Star(2).double(), dim=2)
    for call in (lambda: cn.solve(cn.Isoperimetric(), init=star), lambda: cn.measure(star, "area")):
        with pytest.raises(cn.InputError, match="Star is not sublinear"):
            call()
    problem = cn.Custom(maximize="perimeter^2 / area")
    with pytest.raises(cn.InputError, match="not sublinear after training"):
        cn.solve(problem, parametrization=own(Star, height=0.05), restarts=1)


def test_a_dent_along_one_of_many_directions_is_found():
    def dented(self, x):
        return x.norm(dim=1) - 0.6 * (x[:, 0] ** 2 + 1e-2 * x.square().sum(1)).sqrt() / 5

    with pytest.raises(cn.InputError, match="not convex"):
        cn.measure(cn.GaugeBody(module_of(dented)(12).double(), dim=12), "volume")


def test_kinks_are_named_and_never_lost_between_the_nodes():
    with pytest.raises(cn.InputError, match="use it as a gauge"):
        cn.solve(cn.Isoperimetric(), parametrization=own(Kinked, "support"))
    for _ in range(5):
        module = Kinked(2).double()
        ((area, error),) = cn.measure(cn.SupportBody(module, dim=2), "area")
        corners = module.weight.detach().numpy()
        assert abs(area - ConvexHull(np.vstack([corners, -corners])).volume) <= error < 2e-3 * area
    solution = cn.solve(cn.Isoperimetric(), parametrization=own(Kinked), optimizer=cn.BFGS(steps=3))
    assert not solution.metrics["structure"]["smooth"] and "not smooth" in str(solution)


def test_only_the_saved_architecture_takes_the_weights(tmp_path):
    file, body = tmp_path / "shape.npz", cn.GaugeBody(Soft(3), dim=3)
    body.save(file)
    with np.load(file, allow_pickle=False) as arrays:
        assert arrays["format"] == 3 and arrays["state.weight"].shape == (8, 3)
    module, points = Soft(3), directions(5, 3)
    loaded = cn.load(file, network=module)
    assert loaded.network is module and module.weight.dtype == torch.float64
    torch.testing.assert_close(loaded.gauge(points).float(), body.gauge(points))
    for other, words in ((Soft(3, 9), "its tensor"), (Soft(3, temperature=1.1), "values differ")):
        before = other.weight.detach().clone()
        with pytest.raises(cn.InputError, match=words):
            cn.load(file, network=other)
        assert torch.equal(other.weight, before)

    def forgetful(dim):
        module = Soft(dim)
        module.temperature = 1 + torch.rand(())
        return module

    with pytest.raises(cn.InputError, match="register_buffer"):
        cn.solve(cn.Isoperimetric(), parametrization=cn.Parametrization(network=forgetful))


@pytest.mark.parametrize("order", [0, 1, 2])
def test_the_jacobian_for_least_squares_is_that_of_autograd(order):
    def residual(jet, part):
        return sum(each.flatten(1).sin().sum(1) for each in jet[1 : order + 1]) + jet.value**2

    body = cn.GaugeBody(Soft(3).double(), dim=3)
    objective = Pointwise(body, torch.tensor(directions(6, 3)), order, residual)
    ((_, rows),) = objective.jacobian(start := objective.coordinates.start)
    torch.testing.assert_close(rows, torch.autograd.functional.jacobian(objective.residuals, start))


def test_a_frozen_parameter_stays():
    module = Soft(2).double()
    module.frozen = nn.Parameter(torch.ones(3), requires_grad=False)
    assert len(Coordinates(cn.GaugeBody(module, dim=2)).start) == 16


def test_the_papers_network_may_be_given_too_and_keeps_its_size_and_format(tmp_path):
    choices = {"parametrization": own(cn.SublinearNet, units=7), "optimizer": cn.BFGS(steps=40)}
    solution = cn.solve(cn.Isoperimetric(), **choices)
    solution.body.save(tmp_path / "shape.npz")
    assert solution.metrics["units"] == 7 and np.load(tmp_path / "shape.npz")["format"] == 1


@pytest.mark.usefixtures("no_estimate")
def test_another_kind_of_start_is_imitated():
    start = cn.GaugeBody(cn.SublinearNet(2, 5, sharpness=1.5))
    choices = {"parametrization": own(Soft, units=12), "optimizer": cn.BFGS(steps=0)}
    solution = cn.solve(cn.Isoperimetric(), init=start, **choices)
    deficit = start.perimeter() / (4 * math.pi * start.volume()).sqrt() - 1
    assert isinstance(solution.body.network, Soft)
    assert solution.value == pytest.approx(deficit.item(), rel=0.02)


CASES = {
    "mahler": (cn.Mahler(folds=3), "bfgs", "volume * polar_volume"),
    "poisson": (cn.Poisson(), "lbfgs", None),
    "torsion gradient": (cn.TorsionGradient(), "bfgs", "torsion_gradient / sqrt(area)"),
    "eigenvalue": (cn.Eigenvalue(), "adam", "dirichlet(2) * area"),
    "saint venant": (cn.SaintVenant(), "lbfgs", "torsion / area^2"),
    "custom": (cn.Custom(minimize="area", subject_to="min_width >= 1"), "bfgs", "area"),
    "space": (cn.Custom(dim=3, minimize="inertia^3 / volume^5"), "bfgs", "inertia^3 / volume^5"),
}


@pytest.mark.ci
@pytest.mark.usefixtures("no_estimate")
@pytest.mark.parametrize("name", CASES)
def test_the_value_is_true_of_the_saved_network(name, tmp_path):
    problem, optimizer, formula = CASES[name]
    kind = {"bfgs": cn.BFGS, "lbfgs": cn.LBFGS, "adam": cn.Adam}[optimizer]
    before, after = (
        cn.solve(problem, parametrization=own(Soft), optimizer=kind(steps=steps), restarts=1)
        for steps in (0, 20)
    )
    assert after.status.ok and problem.sense * (after.value - before.value) < 0
    after.body.save(tmp_path / "shape.npz")
    if formula:
        ((value, error),) = cn.measure(
            cn.load(tmp_path / "shape.npz", network=Soft(problem.dim)), formula
        )
        assert abs(value - after.value) <= error + after.error


@pytest.mark.parametrize("loss", ["distance", "robust"])
def test_a_fit_says_that_it_has_no_standard_errors(loss):
    points = circle(80) * [2, 1] + np.random.default_rng(0).normal(0, 0.01, (80, 2))
    solution = cn.solve(cn.Fit(data=points, loss=loss), parametrization=own(Soft))
    assert solution.metrics["area"] == pytest.approx(2 * math.pi, rel=0.01)
    assert "no standard errors" in str(solution) and solution.metrics["held_out_residual"] < 0.02


def test_a_subclass_of_minkowski_needs_no_dim(command, tmp_path):
    (folder := tmp_path / "mine" / "problem").mkdir(parents=True)
    source = "import convexnet as cn\nclass Mine(cn.Minkowski):\n    name = 'mine'\n"
    (folder / "my_minkowski.py").write_text(source)
    (folder / "mine.yaml").write_text("_target_: my_minkowski.Mine\ncurvature: '4'\n")
    run = command("--config-dir", "mine", "problem=mine", "optimizer.steps=2", "figures=false")
    assert run.code == 0 and run.result["problem"] == "mine" and run.result["setup"]["dim"] == 3
