"""Every problem and solver on an emulated GPU, and on a real one if there is one."""

import contextlib
import json
import sys
import warnings
from unittest import mock

import numpy as np
import pytest
import torch

import convexnet as cn
from convexnet.functionals.names import functional_names
from convexnet.problems.solving import prepare
from convexnet.runner.command import CONFIG_FOLDER, run
from convexnet.runner.device import Device
from convexnet.search.driver.state import load_state, save_state
from convexnet.solvers.catalogue import SOLVERS
from experiments.device_cases import ELLIPSE, QUICK, short
from tests.emulation.helper import GPU, emulated
from tests.oracles import directions

LM = cn.LevenbergMarquardt
SUPPORT = np.column_stack([directions(40, 2), np.linalg.norm(directions(40, 2) * [2, 1], axis=1)])
MODES = "integral((2 + sin(x)) * (ux^2 + uy^2)), boundary_integral(u^2)"
SLOW = {
    "meridian modes": (cn.Eigenvalue, {"dim": 5, "k": 3}, {"symmetry": "revolution"}),
    "meridian slope": (cn.TorsionGradient, {"dim": 3}, {"symmetry": "revolution"}),
    "rings": (
        cn.Custom,
        {"dim": 3, "minimize": "drag(0, 0, 1)^3 / volume"},
        {"symmetry": "revolution"},
    ),
    "drag": (cn.Custom, {"dim": 3, "minimize": "drag(1, 0, 0)^3 / volume"}, {}),
    "modes": (cn.Custom, {"minimize": f"eigenvalue(2, {MODES}, u=H1) * area"}, {}),
    "minkowski 3D": (cn.Minkowski, {"curvature": "1+z*z"}, {"optimizer": LM(steps=2)}),
    "fit 3D": (cn.Fit, {"samples": 200}, {"optimizer": LM(steps=30)}),
    "robust fit": (cn.Fit, {"dim": 2, "loss": "robust"}, {"optimizer": LM(steps=10)}),
    "support fit": (cn.Fit, {"data": SUPPORT, "measurement": "support"}, {}),
    "sobol": (cn.Isoperimetric, {"dim": 3}, {"parametrization": "support", "quadrature": "sobol"}),
    "4D": (cn.Isoperimetric, {"dim": 4}, {}),
    "restarts": (cn.Isoperimetric, {}, {"restarts": 3, "optimizer": "auto"}),
    "mahler 3D": (cn.Mahler, {"dim": 3}, {"symmetry": "full_octahedral"}),
    **{f"{s} 3D": (cn.SaintVenant, {"dim": 3}, {"solver": s}) for s in ("mfs", "rbf", "fem")},
    "pinn 3D": (cn.SaintVenant, {"dim": 3}, {"solver": "pinn"}),
    "poisson 3D": (cn.Poisson, {"dim": 3}, {}),
    "torsion gradient 3D": (cn.TorsionGradient, {"dim": 3}, {}),
    **{f"dirichlet {s}": (cn.Eigenvalue, {}, {"solver": s}) for s in ("spectral", "rbf", "fem")},
    "steklov": (cn.Eigenvalue, {"boundary": "steklov"}, {}),
    "robin": (cn.Eigenvalue, {"boundary": "robin"}, {}),
    "integral": (cn.Custom, {"minimize": "integral((x-3)^2 + y^2 - 1)"}, {}),
    "dirichlet 3D": (cn.Eigenvalue, {"dim": 3, "k": 1}, {}),
    "width 3D": (cn.Custom, {"dim": 3, "minimize": "volume", "subject_to": "width == 1"}, {}),
    "inner": (cn.Custom, {"minimize": "max(area(intersection(K, p-K)), p=point) / area"}, {}),
    "derived 3D": (cn.Custom, {"dim": 3, "maximize": "volume(K - K) / volume(john(K))"}, {}),
    "cheeger": (cn.Custom, {"minimize": "cheeger * inradius", "subject_to": "inside box(1)"}, {}),
    "torsion max": (cn.Custom, {"maximize": "torsion_max", "subject_to": "diameter <= 1"}, {}),
}
EXAMPLES = {None: "", "index": "(1)", "index and coefficient": "(1,2)", "direction": "(1,2)"}
EVERY = [name + EXAMPLES.get(kind, "(exp(x))") for name, kind in functional_names().items()]
EVERY = [formula for formula in EVERY if formula not in ("drag(1,2)", "inertia_z")]
EVERY += [
    "at_minimum(integral(u^2),integral(ux^4+ux^2+uy^2-u),u=H10)",
    "area(hull(polar(K - centroid), turned(john(K), 1)) + box(1)) * diameter(loewner(K) - K)",
    "area(inscribed(K, 3)) * area(circumscribed(intersection(K, cylinder(9, 9)), 4))",
    "min(volume(shadow(mirrored(K, u), (1, 0))) + volume(section(K - centroid, u)), u=direction)",
]
SIZES = ["volume", "perimeter", "mean_width", "inertia"]
CASES = QUICK | SLOW
NAMES = [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


def lives_on(body, device):
    return {tensor.device for tensor in body.state_dict().values()} == {torch.device(device)}


def no_estimate():
    """Leave out the closing estimate of the remaining gain, which changes no value here."""
    return mock.patch("convexnet.search.driver.search.Search.test")


def agrees_with_the_cpu(name, device):
    kind, keys, choices = CASES[name]
    choices = short(choices)
    search = prepare(kind(**keys), device=device, **choices)
    there = search.run()
    with no_estimate() if getattr(choices["optimizer"], "steps", 0) else contextlib.nullcontext():
        here = cn.solve(kind(**keys), **choices)
    assert lives_on(there.body, device)
    assert there.value == pytest.approx(here.value, rel=1e-2, abs=1e-6), (there.value, here.value)
    with torch.no_grad():
        panels = search.problem.panels(search.problem.members(there.body)[0], search.setup)
    assert panels and not any(torch.is_tensor(x) for p in panels for x in vars(p).values())


@pytest.mark.parametrize("name", ["minkowski", "fit", "float32", "mahler", "spectral", "region"])
@emulated
def test_the_emulated_gpu_trains_as_the_cpu_does(name):
    with no_estimate():
        agrees_with_the_cpu(name, GPU)


@pytest.mark.ci
@pytest.mark.parametrize("name", NAMES)
@emulated
def test_the_emulated_gpu_agrees_with_the_cpu(name):
    agrees_with_the_cpu(name, GPU)


@needs_cuda
@pytest.mark.parametrize("name", NAMES)
def test_cuda_agrees_with_the_cpu(name):
    agrees_with_the_cpu(name, "cuda:0")


def test_the_quick_cases_leave_out_no_problem_solver_or_optimizer():
    def options(group):
        return {file.stem for file in (CONFIG_FOLDER / group).glob("*.yaml")}

    def chosen(group):
        given = [choices[group] for *_, choices in QUICK.values() if group in choices]
        return {getattr(choice, "name", choice) for choice in given}

    assert {kind.name for kind, *_ in QUICK.values()} == options("problem")
    assert chosen("solver") == set(SOLVERS) - {"none"}
    assert chosen("optimizer") | {"bfgs"} >= options("optimizer")


@pytest.mark.ci
@pytest.mark.parametrize(
    ("dim", "formulas"),
    [
        (2, [*SIZES, "diameter", "min_width", "polar_volume"]),
        pytest.param(2, EVERY, marks=pytest.mark.slow),
        pytest.param(3, [*SIZES, "inradius"], marks=pytest.mark.slow),
    ],
    ids=["geometry", "plane", "space"],
)
@pytest.mark.parametrize("kind", ["gauge", "support", "polytope"])
@emulated
def test_a_shape_is_loaded_measured_and_saved(kind, dim, formulas, tmp_path):
    if kind == "polytope":
        here = cn.hull_of(torch.tensor(directions(6, dim)).to(GPU))
    else:
        here = (cn.GaugeBody if kind == "gauge" else cn.SupportBody)(cn.SublinearNet(dim, 12))
    here.save(tmp_path / "here.npz")
    there = cn.load(tmp_path / "here.npz", device=GPU)
    assert lives_on(there, GPU)
    values = [[value for value, _ in cn.measure(body, *formulas)] for body in (there, here)]
    np.testing.assert_allclose(*values, rtol=1e-5)
    np.testing.assert_allclose(there.mesh(50).vertices, here.mesh(50).vertices, atol=1e-9)
    there.save(tmp_path / "there.npz")
    torch.testing.assert_close(cn.load(tmp_path / "there.npz").volume(), here.volume())


@emulated
def test_vectors_and_data_may_be_on_either_side():
    u = torch.tensor(directions(5, 3))
    common = "forward normals weingarten principal_curvatures gauss_curvature jacobian support"
    for kind, own in ((cn.GaugeBody, "inverse"), (cn.SupportBody, "radii")):
        here, there = (kind(cn.SublinearNet(3, device=device)) for device in ("cpu", GPU))
        for name in f"{common} gauge contains {own}".split():
            expected = getattr(here, name)(u / 2)
            torch.testing.assert_close(getattr(here, name)(u.to(GPU) / 2), expected)
            for given in (u / 2, u.numpy() / 2, (u / 2).tolist()):
                torch.testing.assert_close(getattr(there, name)(given).cpu(), expected)
    data = torch.tensor(ELLIPSE, device=GPU, requires_grad=True)
    solution = cn.solve(cn.Fit(data=data, accuracy=1e-3))
    assert solution.body.volume().item() == pytest.approx(2 * np.pi, rel=1e-2)


class Ellipse(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.matrix = torch.nn.Parameter(torch.tensor([[1.0, 0.2], [0.0, 1.5]]))
        self.swap = torch.eye(2).flip(0)

    def forward(self, x):
        return (x @ self.swap @ self.matrix).norm(dim=1)


@emulated
def test_a_module_of_the_user_goes_there_and_back_as_a_copy():
    start = cn.GaugeBody(Ellipse(), dim=2)
    there = cn.solve(cn.Isoperimetric(), init=start, device=GPU, optimizer=cn.BFGS(steps=3))
    back = cn.solve(cn.Isoperimetric(), init=there.body, optimizer=cn.BFGS(steps=0))
    assert lives_on(start, "cpu") and lives_on(there.body, GPU) and lives_on(back.body, "cpu")
    assert torch.equal(start.network.matrix, Ellipse().matrix)
    assert not torch.allclose(back.body.network.matrix.float(), start.network.matrix)
    assert back.value == pytest.approx(there.value)


@pytest.mark.parametrize("kind", ["gauge", "support"])
@emulated
def test_init_is_moved_or_imitated(kind, tmp_path):
    cn.GaugeBody(cn.SublinearNet(2, 12)).save(tmp_path / "start.npz")
    choices = {"parametrization": kind, "optimizer": cn.BFGS(steps=1)}
    there = cn.solve(cn.Isoperimetric(), init=tmp_path / "start.npz", device=GPU, **choices)
    here = cn.solve(cn.Isoperimetric(), init=cn.load(tmp_path / "start.npz", GPU), **choices)
    assert lives_on(there.body, GPU) and lives_on(here.body, "cpu")
    assert there.value == pytest.approx(here.value)


@pytest.mark.ci
@emulated
def test_a_checkpoint_goes_from_one_device_to_the_other(tmp_path):
    file, values = tmp_path / "checkpoint.npz", []
    for device in (GPU, "cpu", GPU):
        search = prepare(cn.Isoperimetric(), device=device, optimizer=cn.BFGS(steps=2), restarts=1)
        state = load_state(file, search.setup.like, search.setup.exact) if values else None
        solution = search.run(state)
        save_state(search.state, file)
        values.append(solution.value)
        assert lives_on(solution.body, device) and search.state.steps == 2 * len(values)
    assert values[0] > values[1] > values[2], values


@pytest.mark.ci
@emulated
def test_the_command_writes_its_files_and_resumes(tmp_path):
    def command(folder, *arguments):
        with (
            contextlib.chdir(tmp_path),
            mock.patch.object(sys, "argv", ["convexnet", *arguments, f"hydra.run.dir={folder}"]),
            mock.patch.object(Device, "resolve", return_value=(GPU, torch.float64)),
        ):
            run()
        return json.loads((tmp_path / folder / "result.json").read_text())

    first = command("first", "problem=isoperimetric", "optimizer.steps=2")
    second = command("second", "resume=first", "figures=false")
    assert first["setup"]["device"] == second["setup"]["device"] == torch.device(GPU).type
    assert second["value"] < first["value"] and not first["notes"], first["notes"]
    assert all((tmp_path / "first" / name).exists() for name in ("shape.npz", "shape.png"))


@pytest.mark.parametrize(
    ("optimizer", "most"), [(cn.Adam, 7), (cn.LBFGS, 10), (cn.BFGS, 9), (LM, 4)]
)
@emulated
def test_an_evaluation_makes_the_host_wait_only_a_few_times(optimizer, most, monkeypatch):
    from tests.emulation.backend import watched

    # The test of the answer works on polytopes, on the host, and is no step of training.
    monkeypatch.setattr("convexnet.search.driver.search.Search.test", lambda self: None)
    # Nor is the standard position, which only a confirmed answer gets.
    monkeypatch.setattr("convexnet.search.engine.Engine.placed", lambda *given: None)
    counts = []
    for steps in (2, 8):
        problem = cn.Minkowski(dim=2, curvature="2+x*x") if optimizer is LM else cn.Isoperimetric()
        with watched() as log:
            solution = cn.solve(problem, optimizer=optimizer(steps=steps), restarts=1, device=GPU)
        counts.append((log.waits, solution.evaluations))
    waits, evaluations = np.subtract(counts[1], counts[0])
    assert 0 < waits <= most * evaluations, counts


@pytest.mark.ci
@pytest.mark.parametrize("formula", ["cheeger * inradius * torsion_max", "dirichlet(2) * diameter"])
@emulated
def test_maxima_and_solves_make_it_wait_a_few_dozen_times_at_most(formula):
    from experiments.bench.costs import _waits

    assert 0 < _waits(formula) <= 48


@pytest.fixture
def build(monkeypatch):
    """Pretend to have another build of PyTorch, which finds this many GPUs."""

    def pretend(cuda=None, hip=None, count=0, warning=None, platform="linux"):
        def available():
            if warning:
                warnings.warn(warning, stacklevel=1)
            return count > 0

        monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
        monkeypatch.setattr("convexnet.bodies.device.sys", mock.Mock(platform=platform))
        monkeypatch.setattr(torch.version, "cuda", cuda)
        monkeypatch.setattr(torch.version, "hip", hip)
        monkeypatch.setattr(torch.cuda, "is_available", available)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: count)

    return pretend


OLD_DRIVER = "The NVIDIA driver on your system is too old (found version 12040). Please update"


@pytest.mark.filterwarnings("error:The NVIDIA")
@pytest.mark.parametrize(
    ("installed", "expected"),
    [
        ({}, ["CPU-only build", "pip uninstall torch"]),
        ({"cuda": "13.0"}, ["built for CUDA 13.0", "driver 580 or newer", "gpus_per_node=1"]),
        ({"cuda": "12.6"}, ["built for CUDA 12.6", "driver 525 or newer"]),
        ({"cuda": "14.1"}, ["a driver for CUDA 14.1"]),
        ({"cuda": "13.0", "warning": OLD_DRIVER}, ["too old (found version 12040)", "older CUDA"]),
        ({"hip": "6.4"}, ["ROCm 6.4"]),
        ({"platform": "darwin"}, ["device=mps"]),
    ],
)
def test_a_missing_gpu_is_explained_in_one_line(installed, expected, build, command, tmp_path):
    cn.hull_of(ELLIPSE).save(tmp_path / "shape.npz")
    build(**installed)
    refused = command("device=cuda")
    assert refused.code == 2 and len(refused.err.splitlines()) == 1
    assert all(part in refused.err for part in [torch.__version__, "device=cpu", *expected])
    for call, first in ((cn.solve, cn.Mahler()), (cn.load, "shape.npz")):
        with pytest.raises(cn.InputError) as error:
            call(first, device="cuda")
        assert str(error.value) in refused.err


def test_other_devices_that_cannot_be_had_are_refused(build, monkeypatch):
    def refusal(**choices):
        with pytest.raises(cn.InputError) as error:
            cn.solve(cn.Mahler(), **choices)
        return str(error.value)

    assert "cannot be 'gpu'" in refusal(device="gpu")
    assert "torch.float32" in refusal(dtype=torch.float16)
    build(cuda="13.0", count=2)
    assert "finds 2 CUDA device(s)" in refusal(device="cuda:2")
    build(cuda="13.0")
    assert Device("auto").resolve() == ("cpu", torch.float64)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert "CUDA_VISIBLE_DEVICES=''" in refusal(device=torch.device("cuda"))
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    assert "no Apple GPU" in refusal(device="mps")
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert "no float64" in refusal(device="mps")
