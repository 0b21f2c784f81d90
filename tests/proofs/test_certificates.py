import copy
import itertools
import json
import math
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull
from scipy.spatial.distance import pdist

import convexnet as cn
from convexnet.proofs import verifier
from convexnet.proofs.certificate import certify
from convexnet.proofs.verifier import Rejected, evaluate, verify
from tests.oracles import directions

ROOT3, PI2 = math.sqrt(3), math.pi**2
TURN = np.array([[0.6, 0.8], [-0.8, 0.6]])
CUBE = np.array(list(itertools.product((0, 1), repeat=3)), float)


def rectangle(a, b):
    return np.array([[0, 0], [a, 0], [a, b], [0, b]], float)


def bounds(points, formula, *constraints):
    content = certify(cn.hull_of(points), formula, constraints).content
    verify(json.dumps(content))
    return [content[side] and float(content[side]) for side in ("lower", "upper")]


def spectrum(values):
    return sorted(PI2 * x for m in range(1, 30) for n in range(1, 30) if (x := values(m, n)))


POLYGONS = {
    "square": (rectangle(1, 1), spectrum(lambda m, n: m * m + n * n)),
    "turned": (rectangle(3, 1) @ TURN + 1000, spectrum(lambda m, n: m * m / 9 + n * n)),
    "long": (rectangle(1e5, 1) @ TURN, spectrum(lambda m, n: m * m / 1e10 + n * n)),
    "tiny": (rectangle(2e-9, 1e-9), spectrum(lambda m, n: 1e18 * (m * m / 4 + n * n))),
    "right": ([[0, 0], [1, 0], [0, 1]], spectrum(lambda m, n: (m * m + n * n) * (m > n))),
    "equilateral": (
        [[0, 0], [1, 0], [0.5, ROOT3 / 2]],
        spectrum(lambda m, n: 16 / 9 * (m * m + m * n + n * n)),
    ),
}


@pytest.mark.parametrize("name", POLYGONS)
@pytest.mark.parametrize("k", [1, 5])
def test_an_eigenvalue_is_bounded_closely_from_above_alone(name, k):
    points, values = POLYGONS[name]
    lower, upper = bounds(points, f"dirichlet({k})")
    assert lower is None and values[k - 1] <= upper <= values[k - 1] * (1 + 1e-6)


def test_the_torsion_is_bounded_closely_from_below_alone():
    series = sum(math.tanh(n * math.pi) / n**5 for n in range(1, 999, 2))
    exact = {"equilateral": ROOT3 / 320, "rectangle": (2 - 192 / math.pi**5 * series) / 12}
    for name, points in (
        ("equilateral", POLYGONS["equilateral"][0]),
        ("rectangle", rectangle(2, 1)),
    ):
        lower, upper = bounds(points, "torsion")
        assert upper is None and exact[name] * (1 - 1e-6) <= lower <= exact[name]


@pytest.mark.parametrize(
    "points, formula, value",
    [
        (rectangle(2, 1), "area", 2),
        (rectangle(2, 1) + 7, "inertia", 5 / 6),
        (rectangle(0.3, 0.1), "perimeter^2 / (4*pi*area)", 16 / 3 / math.pi),
        (rectangle(2, 1) @ TURN, "diameter - min_width", math.sqrt(5) - 1),
        ([[0, 0], [3, 0], [0, 4]], "min_width", 2.4),
        ([[0, 0], [3, 0], [0, 4]], "inertia", 25 / 3),
        (CUBE * [1, 2, 3], "volume + area", 28),
        (CUBE * [1, 2, 3] + 5, "inertia", 7),
        (CUBE, "diameter / min_width", ROOT3),
        (CUBE[[0, 3, 5, 6]], "min_width", 1),
    ],
)
def test_geometry_is_enclosed_from_both_sides(points, formula, value):
    lower, upper = bounds(points, formula)
    assert lower <= value <= upper and upper - lower <= 2e-9 * value


@given(st.integers(0, 999), st.integers(4, 14), st.booleans())
def test_a_polytope_in_space_agrees_with_brute_force(seed, count, lattice):
    random = np.random.default_rng(seed)
    points = random.integers(-2, 3, (count, 3)) if lattice else random.standard_normal((count, 3))
    points = np.vstack([points, CUBE[[0, 3, 5, 6]]])
    edges = np.array([a - b for a, b in itertools.combinations(points, 2)])
    normals = np.cross(edges[:, None], edges).reshape(-1, 3)
    normals = normals[np.linalg.norm(normals, axis=1) > 1e-9]
    width = (np.ptp(points @ normals.T, axis=0) / np.linalg.norm(normals, axis=1)).min()
    hull, proof = ConvexHull(points), verifier.Proof(certify(cn.hull_of(points), "area").content)
    exact = dict(volume=hull.volume, area=hull.area, diameter=pdist(points).max(), min_width=width)
    assert {name: float(proof.value(name)[0]) for name in exact} == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize("dim, formula, value", [(2, "area", 2 * math.pi), (3, "volume", 8.37758)])
def test_a_curved_body_gets_a_polytope_just_inside(dim, formula, value):
    ball = cn.GaugeBody(lambda x: x.norm(dim=-1), dim=dim)
    stretched = ball.replace(transform=ball.transform * ball.center.new_tensor([2, 1, 1][:dim]))
    content = certify(stretched, formula, vertices=300).content
    assert len(content["vertices"]) <= 300
    assert value * (1 - (2e-4, 4e-2)[dim - 2]) < float(content["upper"]) < value


@pytest.mark.parametrize(
    "formula, sides",
    [
        ("dirichlet(1) + perimeter", [False, True]),
        ("1 / dirichlet(2)", [True, False]),
        ("torsion / dirichlet(1)", [True, False]),
        ("sqrt(dirichlet(1)) - log(torsion)", [False, True]),
        ("-torsion^2", [False, True]),
        ("dirichlet(2) / dirichlet(1)", [False, False]),
        ("dirichlet(1) * torsion", [False, False]),
        ("1 / (dirichlet(1) - 12)", [False, False]),
    ],
)
def test_a_side_that_is_not_proved_is_null(formula, sides):
    content = certify(cn.hull_of(rectangle(2, 1)), formula).content
    assert [content[side] is not None for side in ("lower", "upper")] == sides


@given(st.floats(-3, 3), st.floats(0, 2), st.floats(0, 1))
def test_an_interval_holds_every_value(low, width, share):
    x = Fraction(low), Fraction(low) + Fraction(width)
    point = float(x[0] + Fraction(share) * (x[1] - x[0]))
    formulas = {
        "x^2 - x^3": point**2 - point**3,
        "abs(x) * -x": -abs(point) * point,
        "cos(x) + cosh(x) - sin(2*x)": math.cos(point) + math.cosh(point) - math.sin(2 * point),
        "(x + 4)^(x / 3) / (x - 6)": (point + 4) ** (point / 3) / (point - 6),
        "max(exp(x), e) - min(atan(x), 0.1)": max(math.exp(point), math.e)
        - min(math.atan(point), 0.1),
    }
    for formula, value in formulas.items():
        lower, upper = evaluate(formula, {"x": x}.__getitem__)
        assert lower - 1e-12 <= value <= upper + 1e-12, formula


@pytest.mark.parametrize(
    "formula", ["1/x", "x^-2", "sqrt(x)", "log(x)", "x^0.5", "tan(x)", "9^9^9"]
)
def test_a_formula_that_may_be_undefined_has_no_bound(formula):
    with pytest.raises(Rejected):
        evaluate(formula, lambda _: (Fraction(-1), Fraction(2)))


@pytest.mark.parametrize(
    "points, constraints, unproved, area",
    [
        (rectangle(2, 0.9999), ["width >= 1"], [], 2 / 0.9999),
        (rectangle(1, 1.001), ["perimeter <= 4", "area >= 0.5"], [], 1.001 * (4 / 4.002) ** 2),
        (rectangle(1.3, 1.51), ["area == 2", "diameter <= 3"], [], 2),
        (rectangle(1, 1), ["dirichlet(1) <= 19.7"], [], 2 * PI2 / 19.7),
        (rectangle(2.002, 1) + [3.999, 6.5], ["inside box(2, 1) at (5, 7)"], [], 2 / 1.001),
        (rectangle(1.99, 1.99) - 0.995, ["contains ball(1)", "inside(ball(2))"], [], 4),
        (rectangle(1.99, 1.99) - 0.995, ["contains box(2)", "area <= 3.97"], ["box(2)"], 3.9601),
        (rectangle(1, 1), ["torsion <= 0.12"], ["torsion"], 1),
        (rectangle(1, 1), ["width == 1", "inradius >= 0.1"], ["width", "inradius"], 1),
        (rectangle(1, 1), ["min_width >= 2", "inside part.stl"], ["min_width", "part"], 1),
    ],
)
def test_constraints_are_proved_after_a_dilation_or_disowned(points, constraints, unproved, area):
    content, statement, _ = certify(cn.hull_of(points), "area", constraints)
    assert verify(json.dumps(content)) == statement
    disowned = [line for line in statement.splitlines() if line.startswith("Not proved")]
    assert all(word in line for word, line in zip(unproved, disowned, strict=True))
    assert statement.count("It meets") == len(constraints) - len(unproved)
    written = ConvexHull(np.array(content["vertices"], float)).volume
    assert [float(content["upper"]), written] == pytest.approx([area, area], rel=1e-7)


@pytest.fixture(scope="module")
def sound():
    pentagon = cn.hull_of([[0, 0], [2, 0], [2.5, 1], [1, 2], [-0.5, 1]])
    solid = cn.hull_of(directions(9, 3))
    return {
        2: certify(pentagon, "dirichlet(2) * area / torsion", ["diameter <= 3"]).content,
        3: certify(solid, "volume").content,
    }


def put(path, change):
    def damage(content):
        *way, last = path
        for key in way:
            content = content[key]
        content[last] = change(content[last])

    return damage


def on_triangles(change):
    def damage(content):
        for key in ("triangles", "functions"):
            content["mesh"][key] = change(content["mesh"][key])

    return damage


def lifted(content):
    """Add a constant to a function: it stays continuous."""
    monomials = itertools.combinations_with_replacement(range(3), 5)
    for m, monomial in enumerate(monomials):
        for block in content["mesh"]["functions"]:
            block[m][0] += 120 // math.prod(math.factorial(monomial.count(i)) for i in range(3))


def repeated(content):
    for row in itertools.chain(*content["mesh"]["functions"]):
        row[1] = 2 * row[0]
    content["eigenvalues"]["2"] = content["upper"] = "1e9"


def mirrored(content):
    """Turn a triangle over, with its functions."""
    mesh, names = content["mesh"], list(itertools.combinations_with_replacement(range(3), 5))
    order = [names.index(tuple(sorted(2 - i for i in name))) for name in names]
    mesh["triangles"][7], mesh["functions"][7] = (
        mesh["triangles"][7][::-1],
        [mesh["functions"][7][i] for i in order],
    )


def folded(content):
    """Move an inner node out of the polygon: the edges still pair up."""
    mesh = content["mesh"]
    nodes = np.array(mesh["nodes"], float)
    mesh["nodes"][np.linalg.norm(nodes - [1, 0.8], axis=1).argmin()] = ["9", "9"]


def twice_around(content):
    """Cover the surface a second time, with its faces cut in four."""
    points = [[Fraction(x) for x in v] for v in content["vertices"]]
    index = {}

    def middle(a, b):
        point = [f"{round((x + y) / 2 * 10**20)}e-20" for x, y in zip(points[a], points[b])]  # noqa: B905
        if index.setdefault(frozenset((a, b)), len(content["vertices"])) == len(
            content["vertices"]
        ):
            content["vertices"].append(point)
        return index[frozenset((a, b))]

    for a, b, c in list(content["faces"]):
        x, y, z = middle(a, b), middle(b, c), middle(c, a)
        content["faces"] += [[a, x, z], [b, y, x], [c, z, y], [x, y, z]]
    content |= {"lower": content["upper"], "upper": None}


def scaled(factor):
    return lambda text: f"{float(text) * factor:.15e}"


@pytest.mark.parametrize(
    "dim, damage, reason",
    [
        (2, put(("vertices", 2, 1), lambda x: f"{float(x) + 1e-9:.12f}"), "does not tile"),
        (2, put(("vertices", 2), lambda _: ["1", "1"]), "not convex"),
        (2, put(("vertices",), lambda v: v[::-1]), "not convex"),
        (2, put(("vertices",), lambda v: v[::2] + v[1::2]), "not convex"),
        (2, put(("vertices",), lambda v: v + v), "twice"),
        (2, put(("mesh", "nodes", 1, 1), lambda _: "1e-30"), "does not tile"),
        (2, folded, "flipped"),
        (2, mirrored, "same side"),
        (2, on_triangles(lambda rows: rows[:7] + rows[8:]), "does not tile"),
        (2, on_triangles(lambda rows: rows + rows[7:8]), "same side"),
        (2, put(("mesh", "functions"), lambda rows: rows[1:]), "do not fit"),
        (2, put(("mesh", "functions", 7, 1, 0), lambda x: x + 1), "jumps"),
        (2, lifted, "not zero on the boundary"),
        (2, repeated, "do not bound"),
        (2, put(("eigenvalues", "2"), scaled(1 - 1e-11)), "do not bound"),
        (2, put(("eigenvalues",), lambda old: old | {"4": "99"}), "too few"),
        (2, put(("upper",), scaled(1 - 1e-8)), "upper bound"),
        (2, put(("lower",), lambda _: "100"), "lower bound"),
        (2, put(("upper",), lambda _: None), "no bound"),
        (2, put(("upper",), lambda _: math.nan), "neither an integer"),
        (2, put(("formula",), lambda f: f.replace("2", "3")), "nothing here bounds"),
        (2, put(("formula",), lambda f: f + " # * 9"), "no formula"),
        (2, put(("formula",), lambda _: "statement"), "nothing here bounds"),
        (2, put(("constraints",), lambda _: ["diameter <= 2.999"]), "does not follow"),
        (2, put(("constraints",), lambda _: ["inside ball(2) at (0, 0)"]), "does not follow"),
        (2, put(("constraints",), lambda _: ["contains box(3, 1) at (1, 1)"]), "does not follow"),
        (2, put(("constraints",), lambda _: ["dirichlet(2) == 9"]), "does not follow"),
        (2, put(("dilation",), lambda _: "area == 0.1"), "upper bound"),
        (2, put(("dilation",), lambda _: "diameter == -3"), "no dilation"),
        (2, put(("mesh",), lambda _: None), "no mesh"),
        (2, put(("upper",), lambda _: "17\u06605"), "no number"),
        (2, put(("format",), lambda _: 2), "format"),
        (3, put(("vertices", 0, 0), scaled(1 + 1e-6)), "bound"),
        (3, put(("vertices", 0), lambda _: ["0", "0", "0"]), "not convex"),
        (3, put(("faces",), lambda faces: faces[1:]), "hole"),
        (3, put(("faces",), lambda faces: faces + faces), "same side"),
        (3, put(("faces", 0), lambda face: face[::-1]), "not convex"),
        (3, twice_around, "covered twice"),
    ],
)
def test_damage_is_rejected(sound, dim, damage, reason):
    content = copy.deepcopy(sound[dim])
    damage(content)
    with pytest.raises(Rejected, match=reason):
        verify(json.dumps(content))


def test_the_verifier_needs_nothing_but_flint(sound, tmp_path):
    (tmp_path / "proof.json").write_text(json.dumps(sound[2]))
    hidden = (
        "import runpy, sys; sys.modules.update(dict.fromkeys(['torch', 'numpy', 'scipy', {}]));"
    )
    for code in (
        hidden.format("'convexnet'") + f"runpy.run_path({verifier.__file__!r}, None, '__main__')",
        hidden.format("")
        + "sys.argv[1:1] = ['verify']; from convexnet.runner.command import run; run()",
    ):
        command = [sys.executable, "-X", "utf8", "-c", code, tmp_path / "proof.json"]
        assert (
            "convex polygon with λ₂ × area / torsion ≤" in subprocess.check_output(command).decode()
        )


def test_a_run_is_certified_with_its_constraints_and_verified(command, tmp_path):
    keys = ("problem.maximize=area", "problem.subject_to=diameter <= 1", "problem.vertices=5")
    assert command("problem=custom", *keys, "restarts=1", "figures=false").code == 0
    found = json.loads(command("certify", "run", "area", "-o", "p.json", "--json", folder=None).out)
    assert found["constraints"] == ["diameter <= 1"] and found["vertices"] == 5
    assert (
        found["lower"] <= 2.5 * (math.sin(math.pi / 5) - math.tan(math.pi / 10)) <= found["upper"]
    )
    checked = command("verify", "p.json", folder=None)
    assert (checked.code, checked.out.strip()) == (0, found["statement"])
    assert command("certify", "run/shape.npz", "perimeter", "-o", "p.json", folder=None).code == 0
    (tmp_path / "p.json").write_bytes((tmp_path / "p.json").read_bytes()[:-9])
    cut = command("verify", "p.json", folder=None)
    assert cut.code == 1 and "proves nothing" in cut.err and not cut.out


@pytest.mark.parametrize(
    "arguments, words",
    [
        (("square.csv", "neumann(1) * area"), "cannot bound neumann(1)"),
        (("cube.csv", "torsion"), "cannot bound torsion in 3D"),
        (("square.csv", "dirichlet(2) / dirichlet(1)"), "neither side"),
        (("square.csv", "1 / (area - 1)"), "divide by zero"),
        (("square.csv", "area", "-o", "cube.csv"), "is no certificate"),
        (("square.csv", "area", "--vertices=2"), "at least 3"),
        (("square.csv", "area", "--subject-to=area"), "--subject-to: cannot read"),
    ],
)
def test_what_cannot_be_proved_is_refused(arguments, words, command):
    np.savetxt("square.csv", rectangle(1, 1), delimiter=",")
    np.savetxt("cube.csv", CUBE, delimiter=",")
    run = command("certify", *arguments, folder=None)
    assert run.code == 2 and words in run.err and len(np.loadtxt("cube.csv", delimiter=",")) == 8


def test_json_weakens_a_bound_that_no_float_holds(command):
    np.savetxt("square.csv", rectangle(1, 1), delimiter=",")
    tiny, huge = (
        json.loads(command("certify", "square.csv", f"exp({x}*area)", "--json", folder=None).out)
        for x in (-800, 800)
    )
    assert tiny["lower"] <= 0 < tiny["upper"] and (huge["lower"], huge["upper"]) == (1e300, None)


@pytest.mark.slow
def test_every_record_is_proved(tmp_path):
    from experiments import proofs

    assert proofs.main(["--folder", str(tmp_path)]) == 0
