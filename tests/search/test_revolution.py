"""The search among bodies of revolution: imposed, found by itself, and left again."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

import convexnet as cn
from convexnet.quadrature.sphere import rotation
from convexnet.search.checking.judge import Judge
from convexnet.search.checking.leaving import Leaving
from convexnet.search.driver.state import RemainingGain
from convexnet.search.revolution.section import imposed_section, natural_section
from experiments.calibration import FALSE_CLAIM, REVOLVED, measured
from experiments.known_optima import PROBLEMS

TWO_CAPS = {"dim": 3, "minimize": "volume", "subject_to": ["inradius >= 1", "diameter >= 4"]}


def described(dim, formula, *constraints):
    return cn.Custom(dim=dim, minimize=formula, subject_to=list(constraints)).engine.description


def listed(vector):
    return "(" + ", ".join(repr(float(x)) for x in vector) + ")"


def volume_of(rows, dim):
    """Return the volume of the frusta between the rows (radius, height)."""
    (r, s), heights = (rows[:-1, 0], rows[1:, 0]), np.diff(rows[:, 1])
    means = sum(r**k * s ** (dim - 1 - k) for k in range(dim)) / dim
    return math.pi ** ((dim - 1) / 2) / math.gamma((dim + 1) / 2) * heights @ means


@pytest.mark.parametrize("dim", [3, 4, 8])
def test_an_axis_is_found_wherever_it_lies(dim):
    direction, point = rotation(dim, dim)[0], np.random.default_rng(dim).normal(0, 5, dim)
    ball = f"contains ball(1) at {listed(point)}"
    along = " + ".join(f"{float(a)!r} * n{i}" for i, a in enumerate(direction, 1))
    squares = " + ".join(f"(x{i} - {float(x)!r})^2" for i, x in enumerate(point, 1))
    for problem in (
        described(dim, "volume", ball, f"contains ball(2) at {listed(point + 3 * direction)}"),
        described(dim, "volume", ball, f"support{listed(direction)} >= 30"),
        described(dim, f"boundary_integral(2 + {along}) - integral(exp(-1e4 * ({squares})))"),
    ):
        axis = natural_section(problem).axis
        assert axis.is_along(direction) and axis.passes(point, 1.0)


@pytest.mark.parametrize(
    "stated",
    [
        ("volume", "contains box(1, 1, 1)"),
        ("volume", "contains cylinder(1, 1)", "contains ball(1) at (0.01, 0, 0)"),
        ("volume", *(f"contains ball(1) at {x}" for x in ((0, 0, 0), (3, 0, 0), (0, 3, 0)))),
        ("boundary_integral(1 + abs(nx) + abs(nz))^3 / volume^2",),
        ("integral(x^2 + 1.001 * y^2 + 2 * z^2 - 1)",),
        ("integral(x^2 + y^2 + 2 * z^2 - 1 - exp(-1e6 * ((x - 0.3)^2 + y^2 + z^2)))",),
    ],
)
def test_no_axis_is_found_where_there_is_none(stated):
    assert natural_section(described(3, *stated)) is None


def test_an_imposed_axis_goes_through_the_regions_and_the_integrand():
    for stated in (
        ("volume", "contains box(1, 2, 3) at (4, 5, 6)"),
        ("integral((x - 4)^2 + (y - 5)^2 + z^2 - 1)",),
        ("integral(-exp(-90 * (x - 4)^2 - 200 * (y - 5)^2 - z^2))",),
        ("integral((x - 4)^2 + 3 * (y - 5)^2)", "contains ball(1) at (4, 5, 0)"),
    ):
        assert imposed_section(described(3, *stated)).axis.foot == pytest.approx([4, 5, 0])


@pytest.mark.parametrize(
    ("problem", "choices", "words"),
    [
        (cn.Isoperimetric, {}, "3 to 12 dimensions"),
        (lambda: cn.Fit(dim=3), {}, "not for problem=fit"),
        (lambda: cn.Custom(**TWO_CAPS, vertices=8), {}, "limit on the vertices"),
        (lambda: cn.Custom(dim=3, minimize="willmore"), {}, "willmore"),
        (lambda: cn.Custom(dim=3, maximize="volume(K - K) / volume"), {}, "derived bodies"),
        (lambda: cn.Custom(dim=3, minimize="drag(1, 0, 1)^3 / volume"), {}, r"drag\(1, 0, 1\)"),
        (
            lambda: cn.Custom(
                dim=3,
                minimize="volume",
                subject_to=["contains ball(1)", "contains ball(1) at (1, 0, 0)"],
            ),
            {},
            r"ball\(1\) at \(1, 0, 0\) is not symmetric",
        ),
        (lambda: cn.Custom(**TWO_CAPS), {"parametrization": "gauge"}, "trains no network"),
        (lambda: cn.SaintVenant(dim=3), {"solver": "mfs"}, "its own solvers"),
        (lambda: cn.Custom(**TWO_CAPS), {"symmetry": ["revolution", "octahedral"]}, "only balls"),
        (lambda: cn.Eigenvalue(dim=4), {"symmetry": "auto"}, "no solver.*symmetry=revolution"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(problem, choices, words):
    with pytest.raises(cn.InputError, match=words):
        cn.solve(problem(), **{"symmetry": "revolution"} | choices)


def test_a_run_saves_the_exact_body_and_its_meridian(command):
    regions = "['contains ball(1) at (1,2,3,4,5)','contains cylinder(0.1,4) at (1,2,3,4,5)']"
    keys = "problem=custom", "problem.dim=5", "problem.minimize=volume", "symmetry=revolution"
    run = command(*keys, f"problem.subject_to={regions}")
    rows = np.loadtxt(run.folder / "meridian.csv", delimiter=",", skiprows=1)
    assert run.code == 0 and (run.folder / "shape.png").exists()
    angles = np.linspace(0, math.atan2(2, 0.1) - math.acos(1 / math.hypot(2, 0.1)), 20_000)
    half = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [0.1, 2], [0, 2]])
    optimum = volume_of(np.vstack([half[::-1] * [1, -1], half[1:]]), 5)
    assert 0 <= run.result["value"] / optimum - 1 < 1e-6
    assert volume_of(rows, 5) == pytest.approx(run.result["value"], rel=1e-12)
    assert rows[[0, -1]] == pytest.approx(np.array([[0, 3], [0, 7]]), abs=1e-3)
    assert "through (1, 2, 3, 4, " in run.out and "the symmetry was imposed" in run.out
    printed = command("measure", run.folder, "volume", folder=None).out
    assert float(printed.split()[2]) == pytest.approx(run.result["value"], rel=1e-10)


def test_central_symmetry_and_a_box():
    problem = cn.Custom(
        dim=4, maximize="volume", subject_to="inside box(2, 3, 4, 5) at (0, 1, 0, 7)"
    )
    solution = cn.solve(problem, symmetry=["revolution", "central"], restarts=1)
    assert solution.value == pytest.approx(20 * math.pi / 3, rel=1e-9)
    assert solution.body.rows() == pytest.approx(np.array([[0, 4.5], [1, 4.5], [1, 9.5], [0, 9.5]]))


def test_a_saved_body_serves_as_a_region_and_as_a_start(tmp_path):
    cone = cn.revolved([(1, 0), (0, 2)], 4)
    cone.save(tmp_path / "cone.npz")
    problem = cn.Custom(dim=4, maximize="perimeter", subject_to=f"inside {tmp_path / 'cone.npz'}")
    simplex = cn.hull_of(0.2 * np.vstack([np.eye(4), -np.ones(4)]) + [0, 0, 0, 0.5])
    for init in (None, cone, simplex):
        solution = cn.solve(problem, symmetry="revolution", init=init, restarts=1)
        assert solution.value == pytest.approx(float(cone.perimeter()), rel=1e-7)


@pytest.mark.ci
def test_a_flat_optimum_is_not_taken_for_none():
    problem = cn.Custom(dim=3, maximize="volume", subject_to=["diameter <= 1", "min_width <= 0.05"])
    solution = cn.solve(problem, symmetry="revolution", restarts=1)
    assert solution.status is cn.Status.CONVERGED
    assert solution.value == pytest.approx(math.pi * (0.05 / 4 - 0.05**3 / 12), rel=1e-6)


@pytest.mark.ci
def test_a_wrong_gradient_is_named():
    problem = cn.Custom(dim=4, maximize=lambda s: s.volume / s.diameter.detach() ** 4)
    solution = cn.solve(problem, symmetry="revolution", restarts=1)
    assert solution.status is not cn.Status.CONVERGED and "gradient" in solution.message


def test_a_default_run_leaves_the_symmetry_for_steinhagens_tetrahedron():
    solution = cn.solve(cn.Custom(dim=3, maximize="min_width / inradius"))
    assert solution.value == pytest.approx(2 * math.sqrt(3), rel=1e-9)
    assert solution.metrics["revolution"]["value"] == pytest.approx(3, rel=1e-7)
    assert solution.metrics["nearby_optimum_bound"] == pytest.approx(solution.value, rel=1e-3)
    assert "tried first; they reached 3," in str(solution)
    general = cn.solve(cn.Custom(dim=3, maximize="min_width / inradius"), symmetry="none")
    assert "revolution" not in general.metrics


@pytest.mark.ci
def test_a_default_run_finds_an_oblique_axis_and_tests_leaving_it():
    regions = ["contains ball(1) at (1, 2, 3)", "contains ball(1) at (2, 0, 1)"]
    solution = cn.solve(cn.Custom(dim=3, minimize="volume", subject_to=regions))
    assert solution.status is cn.Status.CONVERGED
    assert 0 <= solution.value / (13 * math.pi / 3) - 1 < 1e-6
    assert solution.body.support([[1, -2, -2], [-1, 2, 2]]).tolist() == pytest.approx([3, 12], 1e-4)
    known = solution.metrics["revolution"]
    assert abs(known["general_limit"] - solution.value) < 3 * known["general_limit_error"] < 0.1


@pytest.mark.slow
def test_a_gain_that_only_the_test_sees_is_taken(monkeypatch):
    """Without general starts, only the polytopes around the body of revolution can find that the
    greatest least width for a given inradius is not a cone's."""
    from convexnet.search.engine import Engine

    own = Engine.proposals
    monkeypatch.setattr(
        Engine, "proposals", lambda self, setup, *rest: own(self, setup, *rest) * (setup.dim == 2)
    )
    solution = cn.solve(cn.Custom(dim=3, maximize="min_width / inradius"))
    assert solution.body.meridian is None and solution.value > 3.1


@pytest.mark.ci
@pytest.mark.parametrize("symmetry", ["revolution", "auto"])
def test_a_run_that_was_cut_short_is_resumed(symmetry, command):
    keys = "problem=custom", "problem.dim=3", "problem.minimize=volume", f"symmetry={symmetry}"
    limits = "problem.subject_to=[inradius >= 1, diameter >= 4]"
    first = command(*keys, limits, "optimizer.steps=150", "figures=false")
    assert first.result["status"] == "budget"
    second = command(f"resume={first.folder}", "optimizer.steps=null", folder="on")
    assert second.result["status"] == "converged"
    assert second.result["value"] == pytest.approx(5 * math.pi / 3, rel=1e-6)


@pytest.mark.ci
@pytest.mark.parametrize("name", ["width-of-revolution", "two-caps-5", "ball-and-disc"])
def test_known_optima_come_to_six_digits(name):
    known = PROBLEMS[name]
    solution = cn.solve(cn.Custom(**known.keys), symmetry=known.symmetry)
    assert solution.status is cn.Status.CONVERGED and known.reached(solution.value, "converged")


@pytest.mark.ci
@pytest.mark.parametrize("number", (501, 502, 504))
def test_a_manufactured_problem_is_not_overclaimed(number):
    run = measured(REVOLVED, number)
    assert -0.1 < run.gap <= (FALSE_CLAIM if run.status == "converged" else 100)


@pytest.mark.slow
def test_a_multiple_eigenvalue_is_followed_to_the_ball():
    """The ball has the greatest first Neumann eigenvalue, where two harmonics meet."""
    solution = cn.solve(cn.Eigenvalue(dim=3, k=1, boundary="neumann"), symmetry="revolution")
    assert solution.value == pytest.approx(solution.reference.value, rel=1e-6)
    assert solution.metrics["second_value"] == pytest.approx(solution.value, rel=1e-6)


@pytest.mark.slow
def test_the_least_drag_has_pointed_ends():
    problem = cn.Custom(dim=3, minimize="drag(0, 0, 1) / (3 * volume / (4 * pi))^(1/3)")
    solution = cn.solve(problem, symmetry="revolution")
    assert solution.status is cn.Status.CONVERGED and 0.95425 < solution.value < 0.95426
    assert solution.metrics["structure"]["tips"] == pytest.approx([120, 120], abs=15)


@pytest.mark.parametrize(
    ("value", "gain", "resolution", "doubted"),
    [(1.001, 0.08, 0.07, False), (1.001, 0.08, 0.01, True), (0.99, 0.08, 0.07, True)],
)
def test_only_a_significant_gain_speaks_against_the_symmetry(value, gain, resolution, doubted):
    def record(value, remaining):
        return SimpleNamespace(
            body=None, estimate=SimpleNamespace(value=value), remaining=remaining
        )

    goal = SimpleNamespace(tolerance=1e-4)
    judge = SimpleNamespace(setup=None, method=SimpleNamespace(goal_for=lambda *_: goal))
    judge.method_for = lambda body: "of revolution"
    judge.score = lambda each: (0.0, each.estimate.value)
    judge.prospect = lambda each: Judge.prospect(judge, each)
    leaving = Leaving(judge)
    leaving._sound = lambda of_revolution: [record(value, RemainingGain(gain, resolution))]
    assert bool(leaving.doubt(record(1.0, None))) is doubted
