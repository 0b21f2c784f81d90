import numpy as np
import pytest

from convexnet import BFGS, Custom, GaugeBody, InputError, Status, solve
from tests.oracles import Saved, box, circle

slow = pytest.mark.slow
PI = np.pi
KNOWN = {
    "isodiametric": ({"maximize": "volume", "subject_to": ["diameter <= 1"]}, PI / 4, 1e-4),
    "szego_weinberger": ({"maximize": "neumann(1) * volume"}, 10.64987, 1e-4),
    "ashbaugh_benguria": ({"maximize": "dirichlet(2) / dirichlet(1)"}, 2.53873, 1e-4),
    "pal": ({"minimize": "volume", "subject_to": ["min_width >= 1"]}, 3**-0.5, 2e-3),
    "jung": ({"maximize": "circumradius / diameter"}, 3**-0.5, 2e-3),
    "box": ({"maximize": "volume", "subject_to": ["inside box(2, 1)"]}, 2, 2e-3),
    "around": ({"minimize": "perimeter", "subject_to": ["contains box(2, 1)"]}, 6, 2e-3),
    "cheeger_set": (
        {"minimize": "perimeter / volume", "subject_to": ["inside box(1, 1)"]},
        2 + PI**0.5,
        1e-4,
    ),
    "cheeger": ({"minimize": "cheeger", "subject_to": ["inside box(1, 1)"]}, 2 + PI**0.5, 2.5e-4),
    "reuleaux": ({"minimize": "volume", "subject_to": ["width == 1"]}, (PI - 3**0.5) / 2, 1e-3),
    "reverse": ({"maximize": "neumann(1) * perimeter**2"}, 16 * PI**2, 2e-3),
    "equality": ({"maximize": "volume", "subject_to": ["perimeter == 100"]}, 2500 / PI, 1e-6),
    "space": ({"dim": 3, "maximize": "volume", "subject_to": ["diameter <= 1"]}, PI / 6, 1e-3),
    "willmore": ({"dim": 3, "minimize": "willmore"}, 4 * PI, 1e-4),
}
QUICK = ("equality",)


@pytest.mark.ci
@pytest.mark.parametrize("name", [n if n in QUICK else pytest.param(n, marks=slow) for n in KNOWN])
def test_known_optima(name, tmp_path):
    keys, exact, tolerance = KNOWN[name]
    solution = solve(Custom(**keys))
    assert solution.status.ok and solution.value == pytest.approx(exact, rel=tolerance)
    if "volume" in keys.values() and "dim" not in keys:
        solution.body.save(tmp_path / "shape.npz")
        hull = Saved(tmp_path / "shape.npz").hull(100_000)
        widths = np.ptp(hull.points[hull.vertices] @ circle(400).T, axis=0)
        assert hull.volume == pytest.approx(solution.value, rel=1e-5)
        assert name not in ("isodiametric", "reuleaux") or widths.max() < 1 + 1e-4
        assert name not in ("pal", "reuleaux") or widths.min() > 1 - 2e-4


@slow
def test_constant_width_in_space_comes_near_meissner():
    solution = solve(Custom(3, minimize="volume", subject_to=["width == 1"]))
    assert solution.status.ok and 0.4195 < solution.value < 0.43
    assert solution.metrics["violations"]["width == 1"] < 2e-3


def test_a_plain_function_is_an_objective():
    solution = solve(Custom(minimize=lambda shape: shape.inertia / shape.volume**2), restarts=1)
    assert solution.value == pytest.approx(0.5 / PI, rel=1e-6)


@slow
def test_a_saved_shape_is_a_region(tmp_path):
    box(GaugeBody, [1.0, 3.0]).save(tmp_path / "frame.npz")
    limits = [f"inside {tmp_path / 'frame.npz'} at (5, 0)"]
    solution = solve(Custom(maximize="inradius", subject_to=limits), restarts=1)
    assert solution.status.ok and solution.value == pytest.approx(0.5, rel=2e-3)
    assert solution.body.centroid()[0].item() == pytest.approx(5, abs=0.1)


@pytest.mark.ci
@pytest.mark.parametrize("vertices", [3, pytest.param(None, marks=slow)])
def test_contradicting_constraints_are_never_converged(vertices):
    limits = ["volume >= 1", "perimeter <= 1"]
    problem = Custom(minimize="inertia", subject_to=limits, vertices=vertices)
    solution = solve(problem, restarts=1, optimizer=BFGS(tolerance=1e-2))
    assert solution.status is Status.UNRESOLVED and "contradict" in solution.message
    assert max(solution.metrics["violations"].values()) > 0.1


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"maximize": "perimeter**2 / volume"}, "flattens, and the value rises"),
        pytest.param({"minimize": "neumann(1) * diameter**2"}, "flattens", marks=slow),
        ({"maximize": "volume"}, "grows without bound"),
        ({"minimize": "perimeter"}, "shrinks to nothing, and the value falls"),
    ],
)
def test_degeneration_is_a_finding(keys, words):
    solution = solve(Custom(**keys), restarts=1)
    assert words in solution.message and solution.status is not Status.CONVERGED


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "give one of"),
        ({"minimize": "volum"}, "did you mean volume"),
        ({"minimize": "dirichlet"}, "needs an index"),
        ({"minimize": "2"}, "ignores the shape"),
        ({"dim": 3, "minimize": "cheeger"}, "plane only"),
        ({"dim": 4, "minimize": "min(integral(u), u=H10)"}, "no solver|dimension"),
        ({"minimize": "volume", "subject_to": ["diameter"]}, "write a comparison"),
        ({"minimize": "volume", "subject_to": ["inside egg(1)"]}, "no region"),
        ({"minimize": "volume", "subject_to": ["inside box(1, 2, 3)"]}, "1 or 2 numbers"),
    ],
)
def test_mistakes_are_named(keys, words):
    with pytest.raises(InputError, match=words):
        Custom(**keys)
