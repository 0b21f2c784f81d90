"""Sets from samples, against closed forms and points that they have not seen."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.spatial import ConvexHull

import convexnet as cn
from convexnet.fitting.sets import conformal
from convexnet.io.samples import read_samples
from experiments import sets
from experiments.device_cases import Ellipsoids
from tests.oracles import need


def exponential(count, dim, seed=0):
    return np.random.default_rng(seed).exponential(size=(count, dim))


def share(body, points):
    return body.contains(points).double().mean().item()


def write(path, header, rows):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows), ""]))
    return path


@pytest.mark.parametrize(
    ("coverage", "count", "rank", "fewest"),
    [(0.9, 9, 9, 9), (0.9, 19, 18, 9), (0.7, 9, 7, 3), (0.99, 99, 99, 99), (0.55, 19, 11, 2)],
)
def test_rounding_never_costs_a_rank(coverage, count, rank, fewest):
    assert (conformal.rank_for(coverage, count), conformal.fewest_for(coverage)) == (rank, fewest)


def test_the_mean_coverage_and_its_range_are_those_stated():
    """So few rows get no network, which makes many trials cheap; `make sets` has trained ones."""
    shares, within = [], []
    for seed in range(200):
        rows = exponential(1030, 2, seed)
        solution = cn.solve(cn.Enclosure(rows[:30], coverage=0.8), seed=seed)
        shares.append(share(solution.body, rows[30:]))
        low, high = solution.metrics["coverage_range"]
        within.append(low <= shares[-1] <= high)
    assert solution.metrics["calibration_points"] == 9
    assert abs(np.mean(shares) - 0.8) < 3.5 * np.std(shares) / 200**0.5 and np.mean(within) > 0.89


def test_the_calibration_rows_change_nothing_but_the_size():
    rows = exponential(400, 2)
    first = cn.solve(problem := cn.Enclosure(rows))
    held = problem.method().calibration
    assert math.ceil(0.9 * 121) == int(first.body.contains(rows[held]).sum()) and len(held) == 120
    rows[held] = exponential(120, 2, 1) * [3, 1]
    second = cn.solve(cn.Enclosure(rows))
    assert first.metrics["chosen"] == second.metrics["chosen"] != "covariance ellipsoid"
    assert torch.equal(first.body.network.weight, second.body.network.weight)
    ratios = first.body.transform / second.body.transform
    assert torch.equal(first.body.center, second.body.center) and ratios.std() < 1e-12


def test_a_table_in_any_units_gives_an_ordinary_body(command, tmp_path):
    cp, units = need("cvxpy"), np.array([1e-4, 1e5])
    rows = (exponential(1200, 2) + [0, 1e3]) * units
    cells = [(number, f"2020-01-{number % 9 + 10}", *row) for number, row in enumerate(rows)]
    write(tmp_path / "a.csv", "id,date,flow $a,time", cells)
    run = command("problem=enclosure", "problem.data=a.csv")
    metrics, body = run.result["metrics"], cn.load(run.folder / "shape.npz")
    assert run.code == 0 and metrics["columns"] == ["flow $a", "time"]
    assert all(word in run.out for word in ("exchangeable", "left out id, date", "box's"))
    assert (run.folder / "shape.png").exists() and len(run.result["notes"]) == 1
    outline = body.mesh().vertices / units
    assert ConvexHull(outline).volume * units.prod() == pytest.approx(run.result["value"], rel=1e-4)
    assert run.result["value"] < 0.85 * metrics["ellipsoid_volume"]
    assert 0.85 < share(body, (exponential(4000, 2, 1) + [0, 1e3]) * units) < 0.95

    assert (body.gauge(body.project(rows)) < 1 + 1e-6).all()
    normals, heights = body.halfspaces(12)
    assert (torch.tensor(body.mesh().vertices) @ normals.mT <= heights + 1e-9 * heights.abs()).all()
    x = cp.Variable(2)
    found = cp.Problem(cp.Maximize(cp.sum(x)), body.constraints(cp.multiply(units, x))).solve()
    assert found == pytest.approx(body.support(1 / units).item(), abs=1e-3)


@pytest.mark.parametrize("dim", [2, 4, pytest.param(7, marks=pytest.mark.ci)])
def test_a_coverage_of_one_holds_all_and_promises_nothing(dim):
    rows = np.random.default_rng(0).uniform(size=(600, dim))
    solution = cn.solve(cn.Enclosure(rows, 1))
    assert share(solution.body, rows) == 1 and "guarantee" not in str(solution)
    assert solution.value <= solution.metrics["ellipsoid_volume"] / 1.4
    assert solution.metrics["box_volume"] == pytest.approx(np.ptp(rows, axis=0).prod())
    assert dim > 4 or solution.value == pytest.approx(ConvexHull(rows).volume)


@pytest.mark.ci
def test_exponential_points_get_their_simplex():
    seen, unseen = exponential(10_000, 3), exponential(50_000, 3, 1)
    own, _ = sets.on_unseen(cn.solve(cn.Enclosure(seen)), seen, unseen)
    assert own < 1.1 * stats.gamma(3).ppf(0.9) ** 3 / 6


@pytest.mark.ci
@pytest.mark.parametrize("dim", [6, pytest.param(24, marks=pytest.mark.slow)])
def test_gaussian_points_keep_their_ellipsoid(dim):
    seen, unseen = np.split(np.random.default_rng(0).normal(size=(60_000, dim)), [10_000])
    own, usual = sets.on_unseen(cn.solve(cn.Enclosure(seen)), seen, unseen)
    assert own < 1.1 * usual


@pytest.mark.ci
def test_air_pollutants_need_a_third_of_the_ellipsoid(shared_data):
    rows = np.loadtxt(shared_data / "air_pollutants.csv", delimiter=",", skiprows=1)
    seen, unseen = np.split(np.random.default_rng(0).permutation(rows), 2)
    own, usual = sets.on_unseen(cn.solve(cn.Enclosure(seen)), seen, unseen)
    assert own < 0.4 * usual


@pytest.mark.ci
def test_a_high_coverage_and_wild_outliers():
    rows = np.random.default_rng(0).uniform(size=(60_000, 2))
    rows[:20] *= 1e6
    solution = cn.solve(cn.Enclosure(rows, coverage=0.995))
    assert 0.98 < solution.value < 1.05


@pytest.mark.parametrize("name", ["cube", "simplex", "ellipsoid"])
@pytest.mark.parametrize("dim", [4, *(pytest.param(d, marks=pytest.mark.ci) for d in (12, 24))])
def test_volumes_are_within_their_error_bars(name, dim):
    body, exact = sets.known_body(name, dim, 0)
    ((value, error),) = cn.measure(body, "volume")
    assert abs(value - exact) <= error < 0.3 * exact


def test_a_polytope_in_many_dimensions_has_a_volume_and_says_what_is_not_known():
    rows = torch.tensor(np.vstack([np.eye(10), -np.eye(10)]))
    cube, soft = (
        cn.GaugeBody(cn.SublinearNet.from_weights(s * rows, 1 / s)) for s in (2.0**42, 99)
    )
    ((side, error),) = cn.measure(cube, "volume^0.1")
    assert abs(side - 2) <= error < 0.01 and cn.measure(soft, "perimeter")[0].error == math.inf
    with pytest.raises(cn.InputError, match="only its volume"):
        cn.measure(cube, "perimeter")


def changed(column):
    rows = exponential(100, 3)
    rows[:, 2] = column(rows)
    return rows


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: cn.Enclosure(), "needs samples"),
        (lambda: cn.Enclosure(changed(lambda x: 0.1)), "column 3 is constant"),
        (lambda: cn.Enclosure(changed(lambda x: 1e9 * x[:, 0] + 7)), "column 1, column 3 depend"),
        (
            lambda: cn.Enclosure(changed(lambda x: np.where(x[:, 0] > 3, np.nan, 1 / x[:, 0]))),
            "skip_nan",
        ),
        (lambda: cn.Enclosure(exponential(104, 2), 0.99), "at least 105"),
        (lambda: cn.Enclosure(exponential(100, 25)), "2 to 24"),
        (lambda: cn.Enclosure(exponential(100, 24) * 1e20), "other units"),
        (lambda: cn.solve(cn.Enclosure(exponential(50, 2)), symmetry="central"), "no symmetry"),
        (lambda: cn.solve(cn.Enclosure(exponential(50, 2)), init=cn.hull_of(np.eye(3, 2))), "init"),
        (lambda: cn.Membership(exponential(50, 2)), "needs labels"),
        (lambda: cn.Membership(exponential(50, 2), np.ones(50)), "both kinds"),
        (lambda: cn.Membership(exponential(50, 2), np.ones(49)), "one label for each"),
        (lambda: cn.Membership(exponential(50, 2), np.arange(50) % 2 + 1), "problem.inside=2"),
        (lambda: cn.Membership(exponential(50, 2), np.arange(50) < 3), "at least 8"),
        (lambda: cn.Membership(exponential(50, 2), np.arange(50) % 2, false_inside=0.01), "104"),
    ],
)
def test_bad_samples_get_one_message(make, words):
    with pytest.raises(cn.InputError, match=words):
        make()


def test_the_number_of_rows_that_a_refusal_asks_for_is_enough():
    assert cn.solve(cn.Enclosure(exponential(105, 2), 0.99)).status.ok
    assert cn.solve(cn.Enclosure(exponential(3, 2), 1)).status.ok
    rows = np.vstack([exponential(8, 2), 9 + exponential(104, 2)])
    assert cn.solve(cn.Membership(rows, np.arange(112) < 8, false_inside=0.01)).status.ok


def test_labels_are_read_as_people_write_them(tmp_path):
    rows = exponential(12, 2).round(3).tolist()
    for words, keys in (
        (("TRUE", "false"), {}),
        (("1", "-1"), {}),
        (("feasible", "infeasible"), {}),
        (("good", "bad"), {"inside": "Good"}),
        (("2", "1.0"), {"inside": 2}),
    ):
        cells = [(*row, words[number % 2]) for number, row in enumerate(rows)]
        cells[4], cells[7] = ("", *cells[4][1:]), (*cells[7][:2], "")
        file = write(tmp_path / "a.csv", "a,b,state", cells)
        found = read_samples(file, labels="state", skip_nan=True, **keys)
        kept = [n for n in range(12) if n not in (4, 7)]
        assert found.points.tolist() == [rows[n] for n in kept] and found.names == ["a", "b"]
        assert found.inside.tolist() == [n % 2 == 0 for n in kept] and len(found.notes) == 2
    columns = {"site": list("abcdefghijkl"), "p": np.array(rows)[:, 0], "q": np.array(rows)[:, 1]}
    columns["ok"] = np.arange(12) < 5
    kind = {"columns": list(columns), "__getitem__": lambda _, name: columns[name], "__array__": id}
    found = read_samples(type("Frame", (SimpleNamespace,), kind)(), labels="ok")
    assert found.names == ["p", "q"] and found.inside.sum() == 5


def test_membership_reports_what_new_points_show(command, tmp_path):
    points, inside = sets.labelled(5, 2, 10_600, 0)
    write(tmp_path / "a.csv", "p,q,ok", np.column_stack([points, inside])[:600])
    run = command("problem=membership", "problem.data=a.csv", "problem.labels=ok")
    taken, metrics = (
        cn.load(run.folder / "shape.npz").contains(points[600:]).numpy(),
        run.result["metrics"],
    )
    assert (taken != inside[600:]).mean() < 0.03 and "convex" not in " ".join(run.result["notes"])
    wrong = metrics["false_inside_counts"][0] + metrics["false_outside_counts"][0]
    assert run.result["value"] == wrong / 120 and (run.folder / "shape.png").exists()
    assert taken[~inside[600:]].mean() <= metrics["false_inside_range"][1]


def test_a_region_that_is_not_convex_gets_its_note():
    points = np.random.default_rng(0).uniform(-1, 1, (500, 2))
    radii = np.linalg.norm(points, axis=1)
    notes = " ".join(cn.solve(cn.Membership(points, (radii > 0.5) & (radii < 0.9))).notes)
    assert "no convex set fits" in notes and "nearest points" in notes


def test_the_bound_on_false_insides_holds_on_average():
    """The classes overlap so much that only the calibration can keep the bound."""
    shares = []
    for seed in range(100):
        random = np.random.default_rng(seed)
        rows = random.normal(size=(2060, 2)) * np.where(np.arange(2060) < 15, 1, 1.5)[:, None]
        problem = cn.Membership(rows[:60], np.arange(60) < 15, false_inside=0.1)
        body = cn.solve(problem, seed=seed, optimizer=cn.Adam(steps=1)).body
        shares.append(share(body, rows[60:]))
    assert 0.05 < np.mean(shares) < 0.1 + 3.5 * np.std(shares) / 10


@pytest.mark.ci
def test_a_polytope_in_5d_is_learnt_from_4000_labels():
    points, inside = sets.labelled(16, 5, 54_000, 0)
    body = cn.solve(cn.Membership(points[:4000], inside[:4000])).body
    assert (body.contains(points[4000:]).numpy() != inside[4000:]).mean() < 0.03


def test_a_given_size_or_network_replaces_the_choice():
    rows = exponential(200, 2)
    for given, name in (
        (cn.Parametrization(units=5), "5 units"),
        (cn.Parametrization(network=Ellipsoids), "your network"),
    ):
        solution = cn.solve(cn.Enclosure(rows), parametrization=given)
        assert list(solution.metrics["candidates"]) == [name]


def test_a_run_that_is_cut_short_keeps_its_guarantee_and_resumes(command, tmp_path):
    np.save(tmp_path / "a.npy", exponential(400, 2))
    first = command("problem=enclosure", "problem.data=a.npy", "optimizer.steps=2", "figures=false")
    assert first.result["status"] == "budget" and "guarantee" in first.out
    second = command("resume=run", "optimizer.steps=null", folder="more")
    assert second.result["status"] == "converged" and second.result["value"] < first.result["value"]


@pytest.mark.parametrize("columns", [slice(1), slice(None)])
def test_far_outliers_change_little(columns):
    points = np.random.default_rng(0).normal(size=(500, 3))
    points[5:8, columns] = 1e12
    assert cn.solve(cn.Enclosure(points)).value < 1.4 * 4 / 3 * math.pi * stats.chi.ppf(0.9, 3) ** 3


def test_a_value_that_most_rows_share_is_refused():
    points = exponential(1000, 2)
    points[70:, 1] = 0
    with pytest.raises(cn.InputError, match="93.0% of the rows have the value 0 in column 2"):
        cn.Enclosure(points)


@pytest.mark.ci
def test_a_network_of_few_units_stays_bounded_in_many_dimensions():
    solution = cn.solve(cn.Enclosure(exponential(6000, 20, 1), accuracy=0.3))
    assert solution.value < 0.01 * solution.metrics["ellipsoid_volume"] and not solution.notes


def test_a_header_of_numbers_and_a_label_called_none(tmp_path):
    rows = [[f"2024-01-{n + 1:02}", *row] for n, row in enumerate(exponential(20, 3))]
    assert read_samples(write(tmp_path / "a.csv", "time,6,12,24", rows)).names == ["6", "12", "24"]
    labels = ["none", "overheat"] * 10
    assert read_samples(exponential(20, 2), labels=labels, inside="none").inside.sum() == 10


@pytest.mark.ci
def test_a_report_recommends_no_set(command, tmp_path):
    write(tmp_path / "a.csv", "a,b", exponential(60, 2))
    command("-m", "problem=enclosure", "problem.data=a.csv", "seed=0,1", "figures=false")
    page = (tmp_path / "run" / "report.html").read_text()
    assert "★" not in page and "break its guarantee" in page
